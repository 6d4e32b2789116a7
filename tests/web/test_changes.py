import tomllib

import pytest

from namesieve.config.schema import ListConfig
from namesieve.web.changes import (
    AddList,
    AddRecord,
    AddRule,
    RemoveList,
    RemoveRecord,
    RemoveRule,
)
from namesieve.web.edits.document import edited

LAYOUTS = [
    """# a
[records]
"a.test" = "10.0.0.1" # b
[[lists]]
name = "x"
source = "x"
# c
[groups.g]
lists = ["x"]
""",
    """# a
records = {"a.test" = "10.0.0.1"} # b
lists = [{name = "x", source = "x"}]
# c
groups = {g = {lists = ["x"]}}""",
    """# a
records.a.test = "10.0.0.1" # b
groups.g.lists = ["x"]
[[lists]]
name = "x"
source = "x"
# c""",
]


@pytest.mark.parametrize("text", LAYOUTS)
def test_edits_fit_any_layout_and_keep_its_comments(text):
    for change in [
        AddRule("allow", "a.example"),
        AddRule("block", "b.example", "g"),
        AddRule("block", "c.example", "default"),
        AddRule("allow", "d.example", duration="1h"),
        AddRecord("*.b.test", "10.0.0.3"),
        AddRecord("a.test", "10.0.0.2"),
        RemoveRecord("a.test", "10.0.0.1"),
        RemoveList("x"),
        AddList("https://lists.example/y"),
    ]:
        text = edited(text, change, [ListConfig("x", "x")], 0)
    config = tomllib.loads(text)
    assert config["groups"] == {"g": {"lists": []}}
    assert config["rules"][-1].pop("until").timestamp() == 3600
    assert config["rules"] == [
        {"allow": ["a.example"]},
        {"group": "g", "block": ["b.example"]},
        {"group": "default", "block": ["c.example"]},
        {"allow": ["d.example"]},
    ]
    assert config["lists"] == [{"source": "https://lists.example/y"}]
    assert config["records"].pop("*.b.test") == "10.0.0.3"
    assert config["records"] in ({"a.test": ["10.0.0.2"]}, {"a": {"test": ["10.0.0.2"]}})
    assert [text.count(f"# {letter}") for letter in "abc"] == [1, 1, 1]


def test_the_next_edit_drops_a_rule_that_has_ended():
    text = edited("", AddRule("allow", "a.example", duration="1h"), [], 0)
    text = edited(text, AddRule("block", "b.example"), [], 3601)
    assert tomllib.loads(text) == {"rules": [{"block": ["b.example"]}]}


def test_a_removal_takes_only_its_own_entry_and_no_comment():
    text = """block = [
        "a.example", "b.example", # both "are" trackers
    ]
    [[temporary]] # a ticket
    until = 1970-01-01T01:00:00Z # an hour
    block = ["a.example"]
    [[lists]]
    name = "one"
    source = "x"
    [[lists]]
    name = "two"
    source = "x"
    """
    lists = [ListConfig("x", "one"), ListConfig("x", "two")]
    for change in (
        RemoveRule("block", "a.example", until=3600),
        RemoveRule("block", "b.example"),
        RemoveList("x", "two"),
    ):
        text = edited(text, change, lists, 0)
    assert tomllib.loads(text) == {
        "block": ["a.example"],
        "lists": [{"name": "one", "source": "x"}],
    }
    assert [
        text.count(words) for words in ('# both "are" trackers', "# a ticket", "# an hour")
    ] == [1] * 3
