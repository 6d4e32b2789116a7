"""The state folder when root shares it, a process is killed, or it cannot be written."""

import os
import pathlib
import re
import signal
import subprocess
import sys

import pytest

from namesieve.service import control
from namesieve.system import files, statefolder
from tests.support.messages import errors, until
from tests.support.programs import in_namespace
from tests.support.running import COMMAND, children_of, is_running, run
from tests.support.site import Site
from tests.support.upstream import free_port

NOBODY = 65534
LARGE_LIST = b"".join(b"a%d.example\n" % n for n in range(6000))

as_root = pytest.mark.skipif(not files.is_root(), reason="needs root")


@pytest.fixture
def site():
    with Site() as running:
        yield running


def owners():
    return {str(path): path.lstat().st_uid for path in pathlib.Path("state").rglob("*")}


@as_root
@pytest.mark.parametrize("command", ["check", "check for a user", "serve", "init"])
def test_root_leaves_nothing_that_the_owner_cannot_use(command, site, write, launch):
    site.page = LARGE_LIST
    flags = ("-s", "127.0.0.1:9", "--state-dir", "state")
    if command != "check for a user":
        os.mkdir("state")
        os.chown("state", NOBODY, NOBODY)
    if command == "serve":
        config = write("c.toml", 'query_log = {enabled = true, jsonl = "state/lines"}')
        server = launch(*flags, "-p0", "-f", site.url, "-c", config)
        until(lambda: errors(server.ask("a1.example")) == [15] and os.path.exists("state/lines"))
        children = children_of(server.process.pid)
        server.end(signal.SIGKILL)
        until(lambda: not any(map(is_running, children)))  # the writer still removes its WAL
    else:
        words = {
            "check": ("check", *flags, "-f", site.url),
            "check for a user": ("check", *flags, "-f", site.url, "--user", NOBODY),
            "init": ("init", "state/etc/namesieve.toml"),
        }
        assert run(*words[command]).returncode == 0
    assert len(owners()) >= 2
    assert {*owners().values(), os.stat("state").st_uid} == {NOBODY}, owners()


@as_root
def test_only_our_own_files_are_handed_back(write):
    os.makedirs("state/lists")
    os.chown("state", NOBODY, NOBODY)
    ours, outside = write(f"state/lists/{'0' * 24}.list", ""), write("outside", "")
    notes = write("state/lists/notes.txt", "")
    os.symlink(outside, f"state/lists/{'1' * 24}.list")
    os.link(outside, f"state/lists/{'2' * 24}.list")
    statefolder.hand_back("state")
    assert [path.stat().st_uid for path in (ours, outside, notes)] == [NOBODY, 0, 0]


def test_a_start_clears_abandoned_parts_and_no_other_file(site, launch, serve, write):
    def parts():
        return {path.name for path in pathlib.Path("state").rglob("*.part")}

    site.page = lambda _: site.released.wait()
    killed = launch("-p0", "-s127.0.0.1:9", "--state-dir", "state", "-f", site.url)
    until(lambda: site.requests)
    killed.end(signal.SIGKILL)
    assert len(parts()) == 1
    os.mkdir("state/indexes")
    for name in ("indexes/tmpabcd_123.part", ".token.abcd_123.part", "film.part"):
        write(f"state/{name}", "")
    with files.part_file("state/lists") as (_, in_use):
        serve(state_dir="state")
        assert parts() == {"film.part", os.path.basename(in_use)}


def test_a_server_that_cannot_be_steered_says_so_until_it_can(serve, write, caplog, monkeypatch):
    monkeypatch.setattr(control, "RETRY_SECONDS", 0.02)
    os.mkdir("state")
    obstacle = write("state/running", "")
    serve(state_dir="state")
    assert caplog.text.count("cannot reach this server") == 1
    obstacle.unlink()
    assert until(lambda: control.contacts("state"))[0].call("ping")


def test_a_config_mounted_as_one_file_is_shown_as_read_only(tmp_path, write):
    write("outside.toml", ""), write("my config.toml", "")
    code = (
        "from namesieve.web.editor import Editor, Source; "
        'print(Editor(Source("my config.toml")).describe()["locked"])'
    )
    look = f"{sys.executable} -c '{code}'"
    output = in_namespace(f"{look}; mount --bind outside.toml 'my config.toml'; {look}", tmp_path)
    assert re.fullmatch(r"None\n.* read-only .* mount its folder.*\n", output)


def test_the_images_health_check_passes_whoever_may_ask(serve):
    text = (pathlib.Path(__file__).parents[2] / "deploy/Dockerfile").read_text()
    server = serve(allow_from=["192.0.2.0/24"], listen=[f"127.0.0.1:{free_port()}"])
    check = re.search("HEALTHCHECK CMD (.*)", text)[1].replace("5300", str(server.address[1]))
    check = check.replace("namesieve", " ".join(COMMAND))
    assert subprocess.run(["sh", "-c", check], capture_output=True).returncode == 0
    server.stop()
    assert subprocess.run(["sh", "-c", check], capture_output=True).returncode == 1
