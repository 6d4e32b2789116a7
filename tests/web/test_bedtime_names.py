"""A program for release 0.1 may treat the bedtime that it has set as a group."""

import tomllib

import pytest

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
