"""A program for release 0.1 may treat the bedtime that it has set as a group."""

import tomllib

import pytest

from namesieve.errors import ConfigError
from namesieve.web import changes
from namesieve.web.edits.document import edited
from tests.support.messages import errors

START = """
rules = [{ group = "kids", allow = ["games.example"] }]
groups.kids = { clients = ["127.0.0.2"], safe_search = true }
"""
NAME = "kids-bedtime"


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (changes.SetGroup(NAME, safe_search=False), "safe_search"),
        (changes.SetGroup(NAME, clients=["127.0.0.2", "127.0.0.3"]), "clients"),
        (changes.SetUpstreams(["127.0.0.1:9"], "group", NAME), "upstreams"),
        (changes.AddList("http://127.0.0.1:9/list", "allow", group=NAME), "lists"),
    ],
)
def test_a_bedtime_takes_settings_of_its_own_and_still_blocks(serve, change, key):
    text = edited(START, changes.SetBedtime("kids", ["mon-sun"]), [], 0)
    text = edited(text, changes.AddRule("allow", "school.example", NAME), [], 0)
    text = edited(text, change, [], 0)
    groups = tomllib.loads(text)["groups"]
    assert groups["kids"] == tomllib.loads(START)["groups"]["kids"]
    assert groups[NAME][key] != groups["kids"].get(key)
    server = serve(text, state_dir="state")
    names = ("games.example", "school.example", "a.example")
    closed = [name for name in names if errors(server.ask(name, source="127.0.0.2")) == [15]]
    assert closed == ["games.example", "a.example"]


HOUSEHOLD = """
allow = ["listed.example"]
groups.kids = { clients = ["127.0.0.2"], block = ["spared.example"] }
groups.other = { clients = [], lists = ["open"] }
schedules.night = { timezone = "UTC", times = ["mon-sun"] }
lists = [{ name = "open", source = "open.txt", action = "allow" }]

[[rules]]
allow = ["shop.example"]

[[rules]]
except_groups = ["kids"]
allow = ["spared.example"]

[[rules]]
group = "kids"
schedule = "night"
block = ["*", "chat.school.example"]
allow = ["school.example"]

[[rules]]
group = "kids"
schedule = "night"
until = 2999-01-01T00:00:00Z
allow = ["film.example"]
"""


@pytest.mark.parametrize(
    ("change", "opened"),
    [
        (changes.SetGroup(NAME, safe_search=True), set()),
        (changes.AddList("http://127.0.0.1:9/list", group=NAME), set()),
        # An allowlist can only open what a list has closed, and the top-level `allow` is one too.
        (changes.SetGroup(NAME, lists=["open"]), {"open", "listed"}),
        (changes.AddList("http://127.0.0.1:9/list", "allow", group=NAME), {"listed"}),
    ],
)
def test_a_bedtime_that_becomes_a_group_closes_what_it_did(serve, tmp_path, change, opened):
    (tmp_path / "open.txt").write_text("open.example\n")
    server = serve(edited(HOUSEHOLD, change, [], 0), state_dir="state")
    names = ("listed", "open", "shop", "spared", "school", "chat.school", "film")
    found = {n for n in names if errors(server.ask(f"{n}.example", source="127.0.0.2")) != [15]}
    assert found == {"school", "film", *opened}


def test_saving_the_bedtime_again_gives_back_its_rules():
    text = edited(HOUSEHOLD, changes.SetGroup(NAME, safe_search=True), [], 0)
    text = edited(text, changes.SetBedtime("kids", ["mon-sun"]), [], 0)
    assert tomllib.loads(text)["rules"] == tomllib.loads(HOUSEHOLD)["rules"]


def test_a_group_with_a_schedule_gets_no_second_group_that_it_would_hide():
    text = HOUSEHOLD.replace("groups.kids = {", 'groups.kids = { schedule = "night",')
    with pytest.raises(ConfigError, match="no group is named"):
        edited(text, changes.SetGroup(NAME, safe_search=True), [], 0)
