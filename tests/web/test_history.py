"""The history of the config, and undoing one change of it."""

import os
import pathlib
import random
import tomllib

import pytest

from namesieve.config.history import ConfigHistory
from namesieve.errors import ConfigError
from namesieve.system.files import is_root
from namesieve.web import changes as ops
from namesieve.web.edits.document import edited
from namesieve.web.history import Changes
from namesieve.web.obstacles import obstacle_to_editing
from tests.support.messages import errors, until
from tests.support.running import put

BASE = '# Mine.\nblock = ["old.example"]\n\n[groups.kids]\nclients = ["10.0.0.2"]\n'


def history(server):
    return server.http.get("history").json()["changes"]


def kept(*texts):
    for text in texts:
        ConfigHistory("state", "c.toml").keep(text, 1000)
    pathlib.Path("c.toml").write_text(texts[-1])
    return Changes("state", "c.toml")


def test_edits_by_hand_and_on_the_dashboard_are_listed_and_undone(with_web):
    server = with_web(BASE)
    for name in ("one.example", "two.example"):
        server.http.post(
            "change", json={"change": {"op": "add_rule", "effect": "block", "name": name}}
        )
    secret = 'routes.lan = "https://me:s3cret@127.0.0.1/dns-query"\n'
    put(server.path, secret + server.path.read_text())
    hand, two, one = until(lambda: len(found := history(server)) == 3 and found)
    assert (one["summary"], two["summary"]) == ("Blocked one.example.", "Blocked two.example.")
    assert hand["summary"].startswith("Added the route lan")
    assert ("\n+routes.lan" in hand["diff"], "s3cret" in str(hand)) == (True, False)
    assert server.http.post("undo", json={"id": one["id"], "revision": "stale"}).status_code == 409
    assert server.http.post("undo", json={"id": one["id"]}).json()["warning"] is None
    assert [errors(server.ask(f"{name}.example")) for name in ("one", "two")] == [[], [15]]
    assert server.path.read_text().startswith(secret + "# Mine.")
    assert history(server)[0]["summary"] == "Removed the block of one.example."
    for number, words in ((one["id"], "no setting of this change"), (99, "has no change")):
        assert words in server.http.post("undo", json={"id": number}).json()["error"]


def test_a_broken_edit_is_shown_and_can_be_undone(with_web):
    server = with_web(BASE)
    put(server.path, BASE + "nonsense")
    (refused,) = until(lambda: history(server))
    assert (refused["is_in_force"], refused["diff"].endswith("+nonsense")) == (False, True)
    for page in ("groups", "devices", "upstreams", "config", "lists"):
        assert server.http.get(page).status_code == 200
    assert server.http.post("undo", json={"id": refused["id"]}).json()["warning"] is None
    assert server.path.read_text() == BASE
    assert pathlib.Path(f"{server.path}.refused-1~").read_text() == BASE + "nonsense"
    assert history(server) == []


def test_an_undo_that_would_break_the_config_is_refused(with_web):
    server = with_web(BASE)
    schedule = {"op": "set_schedule", "name": "night", "times": ["21:00-07:00"]}
    for change in (schedule, {"op": "set_group", "name": "kids", "schedule": "night"}):
        assert server.http.post("change", json={"change": change}).status_code == 200
    before = server.path.read_text()
    reply = server.http.post("undo", json={"id": history(server)[-1]["id"]})
    assert ("no schedule is named" in reply.text, server.path.read_text()) == (True, before)


EDITS = {
    "Allowed a.example.": ops.AddRule("allow", "a.example"),
    "Blocked b.example for the group kids.": ops.AddRule("block", "b.example", "kids"),
    "Blocked c.example until": ops.AddRule("block", "c.example", duration="1h"),
    "Removed the block of old.example.": ops.RemoveRule("block", "old.example"),
    "Added the list https://l.example/a.": ops.AddList("https://l.example/a"),
    "Added the list https://l.example/b.": ops.AddList("https://l.example/b"),
    "Added the record nas.test = 10.0.0.5.": ops.AddRecord("nas.test", "10.0.0.5"),
    "Added the record nas.test = fd00::5.": ops.AddRecord("nas.test", "fd00::5"),
    "Named 10.0.0.7 tablet.": ops.SetDevice("10.0.0.7", name="tablet"),
    "Added 10.0.0.8 to the group kids.": ops.SetDevice("10.0.0.8", group="kids"),
    "Added the group guests.": ops.AddGroup("guests", ["10.0.1.0/24"]),
    "Added the schedule day.": ops.SetSchedule("day", ["08:00-12:00"]),
    "Set a bedtime for the group kids.": ops.SetBedtime("kids", ["sat"]),
    "Gave extra time for 10.0.0.2 until": ops.GiveTime(device="10.0.0.2"),
    "Blocked d.example for the group kids.": ops.AddRule("block", "d.example", "kids"),
    "Switched safe search on.": ops.SetFilter("safe_search", True),
    "Added 10.9.9.9 to upstreams.": ops.SetUpstreams(["10.9.9.9"]),
    "Switched DNSSEC validation on.": ops.SetDnssec(True),
}


def texts_after(text, sentences):
    texts = [text]
    for sentence in sentences:
        texts.append(edited(texts[-1], EDITS[sentence], [], 1000))
    return texts


def meaning(value):
    if isinstance(value, dict):
        return {key: meaning(item) for key, item in value.items() if item not in ([], {})}
    if isinstance(value, list) and len(value) > 1 and "source" not in str(value[0]):
        return sorted(map(str, map(meaning, value)))  # rules have no order
    return meaning(value[0]) if isinstance(value, list) and len(value) == 1 else value


@pytest.mark.parametrize("seed", range(8))
def test_undoing_a_change_gives_what_never_making_it_would(seed):
    sentences = random.Random(seed).sample(list(EDITS), len(EDITS))
    texts = texts_after(BASE, sentences)
    changes = kept(*texts)
    for step, (sentence, row) in enumerate(
        zip(sentences, changes.report(False)[::-1], strict=True)
    ):
        assert row["summary"].startswith(sentence)
        expected = texts_after(texts[step], sentences[step + 1 :])[-1]
        text = changes.without(row["id"])
        assert meaning(tomllib.loads(text)) == meaning(tomllib.loads(expected))
        assert "# Mine." in text


def test_what_was_removed_comes_back_in_its_place():
    lists = [f'[[lists]]\nsource = "{name}"\n' for name in "abc"]
    whole = 'upstreams = ["1", "2", "3"]\n' + "".join(lists)
    less = 'upstreams = ["1", "3"]\n' + lists[0] + lists[2]
    text = kept(whole, less, "port = 1\n" + less).without(2)
    assert tomllib.loads(text) == {**tomllib.loads(whole), "port": 1}


@pytest.mark.parametrize("form", ["port = {}", 'records.nas = "10.0.0.{}"'])
def test_a_setting_that_was_changed_again_is_not_overwritten(form):
    with pytest.raises(ConfigError, match="changed again later"):
        kept(*map(form.format, (1, 2, 3))).without(2)


@pytest.mark.skipif(not is_root(), reason="only root can become another user")
def test_a_config_that_root_owns_gets_its_mend(tmp_path, monkeypatch):
    os.mkdir(folder := tmp_path / "namesieve")
    (path := folder / "c.toml").touch()
    assert obstacle_to_editing(str(path)) is None
    path.chmod(0o444)
    assert obstacle_to_editing(str(path)).endswith(f"sudo chmod u+rw {path}")
    monkeypatch.setattr(os, "geteuid", lambda: 65534)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert obstacle_to_editing(str(path)).endswith(f"sudo chown nobody {path} {folder}")


def test_a_backup_is_restored_and_is_in_the_history(with_web, write):
    write("ads.txt", "ads.example")
    server = with_web('[[lists]]\nsource = "ads.txt"')
    backup = server.http.get("backup")
    assert backup.headers["content-type"] == "application/zip"
    write("ads.txt", "other.example")
    server.reload('block = ["third.example"]')
    assert server.http.post("restore", content=b"PK\3\4").status_code == 400
    assert server.http.post("restore", content=backup.content).json()["warning"] is None
    assert [errors(server.ask(f"{name}.example")) for name in ("ads", "third")] == [[15], []]
    assert "added the list ads.txt" in server.http.get("history").json()["changes"][0]["summary"]
