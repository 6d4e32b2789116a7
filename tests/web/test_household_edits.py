"""Edits of devices, groups, schedules and upstreams, on the config's text."""

import tomllib

import msgspec
import pytest

from namesieve.config.schema import ListConfig
from namesieve.errors import ConfigError
from namesieve.web.changes import Change
from namesieve.web.edits.document import edited
from namesieve.web.edits.upstreams import masked

MAC = "02:00:00:00:00:01"
NIGHT = {"times": ["21:00-07:00"], "timezone": "UTC"}
LAYOUTS = [
    "# a\n# b\n# c\n",
    """# a
[groups.g]
clients = [
    "10.0.0.1", # b
    "10.0.0.2",
]
[devices.names]
"10.0.0.1" = "old"
[routes]
"a.lan" = "10.0.0.9" # c
[groups.h]
clients = ["10.0.0.3"]
[dnssec]
insecure = ["x.example"]
""",
    """# a
groups = {g = {clients = ["10.0.0.1", "10.0.0.2"]}} # b
devices = {names = {"10.0.0.1" = "old"}}
routes = {"a.lan" = ["10.0.0.9"]}
forwarding = {timeout = "1s"} # c""",
    """# a
groups.g.clients = ["10.0.0.1", "10.0.0.2"] # b
devices.names."10.0.0.1" = "old"
routes.a.lan = "10.0.0.9"
devices.domain = "lan"
groups.g.block = ["x.example"]
dnssec.validate = false
# c""",
]


def edit(text, op, **fields):
    change = msgspec.convert({"op": op, **fields}, Change)
    lists = [ListConfig(**item) for item in tomllib.loads(text).get("lists", ())]
    return edited(text, change, lists, 0)


def after(text, op, **fields):
    return tomllib.loads(edit(text, op, **fields))


@pytest.mark.parametrize("text", LAYOUTS, ids=["empty", "tables", "inline", "dotted"])
def test_edits_fit_any_layout_and_keep_its_comments(text):
    text = edit(text, "set_device", client=MAC, aliases=["10.0.0.1"], name='a "#" b', group="kids")
    text = edit(text, "set_bedtime", group="kids", **NIGHT)
    text = edit(text, "set_device", client="ID:Phone", group="kids")
    text = edit(text, "set_group", name="kids", safe_search=True)
    text = edit(text, "add_list", source="https://lists.example/games", group="kids")
    text = edit(text, "set_schedule", name="study time", **NIGHT)
    text = edit(text, "schedule_list", source="https://lists.example/games", schedule="study time")
    text = edit(text, "set_filter", key="block_bypass", value=True)
    text = edit(text, "set_dnssec", validate=True)
    text = edit(text, "set_upstreams", upstreams=["recursive://"])
    for of, name in (("fallback", ""), ("route", "a.lan"), ("route", "b.lan"), ("group", "kids")):
        text = edit(text, "set_upstreams", of=of, name=name, upstreams=["10.0.0.8"])
    config = tomllib.loads(text)
    kids = {
        "clients": [MAC, "id:phone"],
        "safe_search": True,
        "lists": ["lists.example"],
        "upstreams": ["10.0.0.8"],
    }
    assert config["groups"]["kids"] == kids
    assert config["rules"] == [{"group": "kids", "schedule": "kids-bedtime", "block": ["*"]}]
    assert config["schedules"] == {"kids-bedtime": NIGHT, "study time": NIGHT}
    assert config["devices"]["names"] == {MAC: 'a "#" b'}
    assert (config["block_bypass"], config["dnssec"]["validate"]) == (True, True)
    assert config["forwarding"]["fallback"] == config["routes"]["b.lan"] == ["10.0.0.8"]
    assert "10.0.0.1" not in text
    assert "10.0.0.9" not in text

    text = edit(text, "remove_group", name="kids")
    text = edit(text, "set_device", client=MAC, name=None)
    text = edit(text, "schedule_list", source="https://lists.example/games", schedule=None)
    text = edit(text, "remove_schedule", name="study time")
    text = edit(text, "set_dnssec", validate=None)
    for of, name in (("default", ""), ("fallback", ""), ("route", "a.lan"), ("route", "b.lan")):
        text = edit(text, "set_upstreams", of=of, name=name, upstreams=None)
    assert [word for word in ("kids", MAC, "schedule", "validate", "0.8") if word in text] == []
    assert tomllib.loads(text)["groups"]["default"] == {"lists": []}  # nobody inherits the list
    assert [text.count(f"# {letter}") for letter in "abc"] == [1, 1, 1]


def test_a_groups_lists_leave_everyone_elses_as_they_are():
    text = """lists = [{name = "ads", source = "a"}, {name = "games", source = "g"}]
    groups.kids.clients = ["10.0.0.1"]"""
    assert edit(text, "set_group", name="kids", lists=["games", "ads"]) == text
    groups = after(text, "set_group", name="kids", lists=["games"])["groups"]
    assert (groups["kids"]["lists"], groups["default"]["lists"]) == (["games"], ["ads", "games"])
    groups = after(text, "add_list", source="http://x.example", name="x", group="kids")["groups"]
    assert groups["kids"]["lists"] == ["ads", "games", "x"]
    assert groups["default"]["lists"] == ["ads", "games"]


def test_a_device_moves_in_any_spelling_and_stays_in_a_scheduled_group():
    text = """[groups]
    a.clients = ["02-00-00-00-00-01", "10.0.0.1/32", "10.0.0.0/24"]
    b.clients = ["10.0.0.2"]
    study = {clients = ["10.0.0.1"], schedule = "s"}"""
    for group, in_b in (("b", [MAC]), (None, [])):
        groups = after(text, "set_device", client=MAC, aliases=["10.0.0.1"], group=group)["groups"]
        clients = [item["clients"] for item in groups.values()]
        assert clients == [["10.0.0.0/24"], ["10.0.0.2", *in_b], [MAC]]


@pytest.mark.parametrize("text", LAYOUTS[1:], ids=["tables", "inline", "dotted"])
def test_a_group_and_its_bedtime_outlast_their_last_device(text):
    text = edit(text, "set_bedtime", group="g", **NIGHT)
    for client in ("10.0.0.1", "10.0.0.2"):
        text = edit(text, "set_device", client=client, group=None)
    assert all(f"# {letter}" in text for letter in "abc")
    assert tomllib.loads(text)["groups"]["g"]["clients"] == []
    again = after(text, "set_device", client=MAC, group="g")
    assert (again["groups"]["g"]["clients"], again["rules"][0]["group"]) == ([MAC], "g")


OLD_BEDTIME = """
groups.kids = {clients = ["10.0.0.1"], block = ["games.example"]}
schedules.night = {times = ["21:00-07:00"], timezone = "UTC"}
temporary = [{group = "kids-bedtime", until = 2030-01-01T00:00:00Z, allow = ["late.example"]}]
[groups.kids-bedtime]
clients = ["10.0.0.1", "10.0.0.2"]
schedule = "night"
block = ["*"]
allow = ["school.example"]
"""


def test_an_older_bedtime_follows_its_group_until_it_is_edited():
    groups = after(OLD_BEDTIME, "set_device", client=MAC, group="kids")["groups"]
    assert MAC in groups["kids-bedtime"]["clients"]
    assert (
        "kids-bedtime" in after(OLD_BEDTIME, "add_rule", effect="block", name="a.example")["groups"]
    )
    config = after(OLD_BEDTIME, "set_bedtime", group="kids", times=["sat"])
    rules = {"block": ["*"], "allow": ["school.example"]}
    assert config["rules"][0] == {"group": "kids", "schedule": "night", **rules}
    assert config["rules"][1].keys() == {"group", "schedule", "until", "allow"}
    assert (list(config["groups"]), "temporary" in config) == (["kids"], False)
    assert ["sat"] in [item["times"] for item in config["schedules"].values()]


def test_a_bedtime_moves_no_schedule_that_something_else_uses():
    text = edit('groups.kids.clients = ["10.0.0.1"]', "set_bedtime", group="kids", **NIGHT)
    later = after(text, "set_bedtime", group="kids", times=["sat"])
    assert later["schedules"] == {"kids-bedtime": {"timezone": "UTC", "times": ["sat"]}}
    text = edit(text, "add_list", source="http://x.example", schedule="kids-bedtime")
    for times in (["sat"], []):
        later = after(text, "set_bedtime", group="kids", times=times)
        assert later["schedules"]["kids-bedtime"] == NIGHT


@pytest.mark.parametrize(
    ("op", "fields", "words"),
    [
        ("set_device", {"client": "10.0.0.0/24", "name": "x"}, "several devices"),
        ("set_device", {"client": MAC, "group": "kids-bedtime"}, "for bedtimes"),
        ("add_group", {"name": "Kids", "clients": [MAC]}, "already"),
        ("add_group", {"name": "a\nb", "clients": [MAC]}, "letters"),
        ("add_group", {"name": "x-bedtime", "clients": [MAC]}, "for bedtimes"),
        ("set_group", {"name": "kid", "safe_search": True}, "no group"),
        ("set_group", {"name": "kids", "schedule": "kids-bedtime"}, "remove its bedtime"),
        ("remove_group", {"name": "default"}, "cannot be removed"),
        ("set_bedtime", {"group": "default", **NIGHT}, "has devices"),
        ("remove_schedule", {"name": "kids-bedtime"}, "used by the bedtime"),
        ("add_list", {"source": "http://x.example", "group": "kid"}, "no group"),
        ("set_upstreams", {"of": "route", "upstreams": []}, "needs a name"),
    ],
)
def test_what_cannot_be_done_says_why(op, fields, words):
    text = edit('groups.kids.clients = ["10.0.0.1"]', "set_bedtime", group="kids", **NIGHT)
    with pytest.raises(ConfigError, match=words):
        edit(text, op, **fields)


def test_a_secret_stays_with_its_own_server():
    stored = [
        "https://me:s3cret@a.example/q",
        "https://you:s3cret2@a.example/q",
        "https://b.example/q?token=s3cret3",
    ]
    text, shown = f"upstreams = {stored}", list(map(masked, stored))
    assert "s3cret" not in str(shown)
    for sent, kept in (
        (["10.0.0.1", *shown], ["10.0.0.1", *stored]),
        ([shown[2], shown[0]], [stored[2], stored[0]]),
        (["https://a.example/q"], stored[:1]),
        (["https://***@a.example:443/new"], ["https://me:s3cret@a.example:443/new"]),
        (["https://me:new@a.example/q"], ["https://me:new@a.example/q"]),
    ):
        assert after(text, "set_upstreams", upstreams=sent)["upstreams"] == kept
    for elsewhere in (
        "https://***@c.example/q",
        "https://***@a.example:8443/q",
        "https://***@a.example@c.example/q",
        "https://***@a.example/q#c.example",
        "https://c.example/q?token=***",
    ):
        with pytest.raises(ConfigError, match="no secret is stored"):
            edit(text, "set_upstreams", upstreams=[elsewhere])


@pytest.mark.parametrize(
    ("table", "op", "fields"),
    [
        ("records", "add_record", {"pattern": "nas", "value": "10.0.0.2"}),
        ("routes", "set_upstreams", {"of": "route", "name": "nas", "upstreams": ["10.0.0.2"]}),
    ],
)
def test_a_name_that_starts_an_unquoted_one_is_refused_with_the_mend(table, op, fields):
    with pytest.raises(ConfigError, match=f"put the {table} below nas in quotes"):
        edit(f'[{table}]\nnas.home = "10.0.0.1"', op, **fields)
