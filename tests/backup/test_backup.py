"""`backup` and `restore`, on the command line and through the API."""

import io
import json
import os
import pathlib
import shutil
import tomllib
import zipfile

import pytest

from namesieve.backup.restoring import restore_from
from namesieve.config.history import ConfigHistory
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.service import password
from namesieve.system import archives
from tests.support.lists import Loaded
from tests.support.running import run

CONFIG = """# Mine.\r
upstreams = ["127.0.0.1:9"]\r
state_dir = "state"\r
zones = ["zones/lab.zone"]\r
[[lists]]\r
source = "ads.txt"\r
[[lists]]\r
source = "dnsmasq.conf"\r
[[lists]]\r
source = "http://127.0.0.1:9/list"\r
"""
FILES = {
    "namesieve.toml": CONFIG,
    "ads.txt": "ads.example\n",
    "zones/lab.zone": "$ORIGIN lab.\n$INCLUDE more\n",
    "zones/more": "nas A 10.0.0.5\n",
    "dnsmasq.conf": "addn-hosts=hosts.d\n",
    "hosts.d/one": "10.0.0.6 printer\n",
}


def put(folder, files):
    for name, text in files.items():
        (path := pathlib.Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())


def tree(folder="."):
    paths = pathlib.Path(folder).rglob("*")
    return {str(p.relative_to(folder)): p.read_bytes() for p in paths if p.is_file()}


def zip_of(config="", members=(), manifest=(), method=zipfile.ZIP_DEFLATED):
    head = {"version": 1, "made_by": "0.2.0", "members": {}, **dict(manifest)}
    files = {"backup.json": json.dumps(head), "namesieve.toml": config, **dict(members)}
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def restore(content, is_local=True):
    source = Source("new/namesieve.toml", overrides={"state_dir": "kept"}, flags={"state_dir": ""})
    return restore_from("b.zip", io.BytesIO(content), source, True, is_local)


def test_a_set_up_moves_whole_and_without_its_log():
    put("old", {**FILES, "notes.txt": "", "state/queries.sqlite": "", "state/token": ""})
    run("password", "-c", "old/namesieve.toml", input="my password")
    assert run("backup", "b.zip", "-c", "old/namesieve.toml").returncode == 0
    assert os.stat("b.zip").st_mode & 0o777 == 0o600
    shutil.rmtree("old")
    result = run("restore", "b.zip", "-c", "new/namesieve.toml")
    assert result.returncode == 0, result.stderr
    found = tree("new")
    assert found.pop("state/password.json")
    assert found == {name: text.encode() for name, text in FILES.items()}
    assert password.load("new/state").matches("my password")


def test_a_config_is_replaced_only_by_force_and_nothing_is_lost():
    put("old", FILES)
    flags = ("b.zip", "-c", "old/namesieve.toml")
    run("backup", *flags)
    put("old", {"namesieve.toml": 'state_dir = "state"\nbroken', "ads.txt": "newer.example"})
    before = tree()
    result = run("restore", *flags)
    assert (result.returncode, "--force" in result.stderr, tree()) == (1, True, before)
    assert run("backup", *flags).returncode == 1
    assert run("restore", *flags, "--force").returncode == 0
    assert Loaded("old/namesieve.toml").blocked("ads.example", "newer.example") == ["ads.example"]
    assert tree("old")["ads.txt.before-restore-1~"] == b"newer.example"
    assert "is no backup" in run("backup", "old/ads.txt", *flags[1:]).stderr


@pytest.mark.parametrize("fate", ["gone", "same", "renewed"])
def test_files_outside_the_folder(tmp_path, certificates, fate):
    put("far", {"ads.txt": "ads.example"})
    shutil.copy(certificates.cert, "far/cert"), shutil.copy(certificates.key, "far/key")
    text = f'tls_cert = "../far/cert"\ntls_key = "{tmp_path}/far/key"\nupstreams = []\n'
    put("old", {"namesieve.toml": text + f'[[lists]]\nsource = "{tmp_path}/far/ads.txt" # why\n'})
    original = tree("old")
    run("backup", "b.zip", "-c", "old/namesieve.toml")
    if fate == "gone":
        shutil.rmtree("far")
    elif fate == "renewed":
        put("far", {"ads.txt": "ads.example\nmore.example"})
    outside = tree("far")
    result = run("restore", "b.zip", "-c", "old/namesieve.toml", "--force")
    assert (result.returncode, tree("far")) == (0, outside), result.stderr
    assert Loaded("old/namesieve.toml").blocked("ads.example") == ["ads.example"]
    assert (tree("old") == original) == (fate != "gone")
    assert result.stdout.count("note:") == {"gone": 4, "same": 0, "renewed": 1}[fate]
    assert b"# why" in tree("old")["namesieve.toml"]


REFUSED = {
    "text": (b"hello", "is no backup"),
    "cut": (zip_of()[:-30], "damaged"),
    "newer": (zip_of(manifest={"version": 2}), "upgrade"),
    "manifest": (zip_of(members={"backup.json": "[]"}), "damaged"),
    "config": (zip_of("blok = []"), "namesieve.toml:1: blok"),
    "binary": (zip_of(b"\0\0\0\1" * 99 + b"\0" * 99), "not a text file"),
    "missing": (zip_of('[[lists]]\nsource = "a"'), "no such file"),
    "hidden": (zip_of('[[lists]]\nsource = ".profile"', {"files/.profile": "a"}), "no such file"),
    "climbing": (zip_of('[[lists]]\nsource = "../a"', {"files/../../a": "a"}), "no such file"),
    "clash": (zip_of("", {"files/a": "", "files/a/b": ""}), "cannot restore"),
    "bomb": (zip_of("", {"files/a": "0" * (2 << 20)}), "the limit"),
    "crowd": (zip_of("", {f"files/{n}": "" for n in range(1000)}), "the limit"),
    "method": (zip_of(method=zipfile.ZIP_LZMA), "deflate"),
    "costly": (zip_of("", {"password.json": '{"salt": "", "hash": "", "p": 9999}'}), "damaged"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_backup_gets_a_message_and_changes_nothing(monkeypatch, case):
    monkeypatch.setattr(archives, "MAX_BYTES", 1 << 20)
    put("new", {"namesieve.toml": "port = 1"})
    content, words = REFUSED[case]
    with pytest.raises(ConfigError, match=words):
        restore(content)
    assert tree() == {"new/namesieve.toml": b"port = 1"}


def test_a_backup_chooses_neither_where_we_write_nor_as_whom(tmp_path):
    put("new", {"namesieve.toml": ""})
    config = f'state_dir = "{tmp_path}/x"\nuser = "root"\nquery_log.jsonl = "{tmp_path}/.profile"'
    hashed = {"password.json": json.dumps({"salt": "A" * 24, "hash": ""})}
    unasked = {"files/unasked": "", "../up": "", "/top": "", "outside/etc/x": ""}
    assert len(restore(zip_of(config, hashed | unasked))) == 5
    assert tree().keys() == {
        "kept/password.json",
        *(f"new/namesieve.toml{end}" for end in ("", ".before-restore-1~")),
    }
    assert tomllib.loads(tree()["new/namesieve.toml"].decode()) == {
        "state_dir": f"{tmp_path}/kept",
        "query_log": {"jsonl": f"{tmp_path}/kept/queries.jsonl"},
    }


def test_no_link_leads_a_file_out_of_the_folder(tmp_path):
    put("far", {"target": "mine"})
    os.mkdir("new"), os.symlink("../far", "new/sub"), os.symlink("../far/target", "new/a")
    with pytest.raises(ConfigError, match="a link leads"):
        restore(zip_of('[[lists]]\nsource = "sub/target"', {"files/sub/target": "a.example"}))
    restore(zip_of('[[lists]]\nsource = "a"', {"files/a": "a.example"}))
    assert (tree("far"), tree("new")["a"]) == ({"target": b"mine"}, b"a.example")


@pytest.mark.parametrize(
    ("config", "file"),
    [
        ('[[lists]]\nsource = "{}"', ""),
        ('ca_file = "{}"', ""),
        ('zones = ["f"]', "$ORIGIN a.\n$INCLUDE {}"),
        ('[[lists]]\nsource = "f"', "addn-hosts={}"),
        ('[[lists]]\nsource = "f"', "addn-hosts=beside"),
        ('[[lists]]\nsource = "f"', "addn-hosts=../secret"),
    ],
)
def test_the_dashboard_cannot_make_the_server_read_another_file(write, config, file):
    secret = write("secret", "hunter2 is the secret")
    put("new", {"beside": "hunter2"})
    with pytest.raises(ConfigError, match="would make the server read") as caught:
        restore(zip_of(config.format(secret), {"files/f": file.format(secret)}), is_local=False)
    assert ("hunter2" in str(caught.value), os.listdir("new")) == (False, ["beside"])


def test_files_that_are_named_by_their_whole_path_come_back(tmp_path):
    zone, hosts = (
        f"$ORIGIN lab.\n$INCLUDE {tmp_path}/old/zones/more\n",
        f"addn-hosts={tmp_path}/old/hosts.d",
    )
    put("old", {**FILES, "zones/lab.zone": zone, "dnsmasq.conf": hosts})
    before = tree("old")
    piped = run("backup", "-", "-c", "old/namesieve.toml", text=False).stdout
    shutil.rmtree("old")
    assert run("restore", "-", "-c", "old/namesieve.toml", input=piped, text=False).returncode == 0
    assert tree("old") == before


@pytest.mark.parametrize("broken", ["", "typo"])
def test_a_broken_config_never_replaces_a_good_backup(broken):
    put("old", FILES)
    flags = ("b.zip", "-c", "old/namesieve.toml", "--state-dir", "state")
    run("backup", *flags)
    put("old", {"namesieve.toml": broken})
    assert run("backup", *flags).returncode == 1
    ConfigHistory("state", "old/namesieve.toml").keep("port = 1", 0)
    assert "last good" in run("backup", *flags).stderr
    assert zipfile.ZipFile("b.zip").read("namesieve.toml") == b"port = 1"
    zipfile.ZipFile("other.zip", "w").close()
    assert "is no backup" in run("backup", "other.zip", *flags[1:]).stderr


@pytest.mark.parametrize(
    ("config", "is_local"),
    [
        ("", False),
        ('web = "127.0.0.1:1"', False),
        ('listen = ["::1", "203.0.113.9"]\nweb = "203.0.113.9:1"', True),
    ],
)
def test_another_machines_backup_cuts_nobody_off(config, is_local):
    here = {"listen": ["0.0.0.0"], "web": "0.0.0.0:8053"}
    put("new", {"namesieve.toml": 'listen = ["0.0.0.0"]\nweb = "0.0.0.0:8053"'})
    restore(zip_of(f"port = 5\n{config}"), is_local)
    assert tomllib.loads(tree("new")["namesieve.toml"].decode()) == {"port": 5, **here}
