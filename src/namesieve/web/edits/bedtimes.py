"""A bedtime is a group's rule that blocks `*` during a schedule.

An older one is a second group, `kids-bedtime`, with the same clients, a schedule and the rule `*`.
The API names both kinds so, and editing it turns the older into the newer. Only the older has
lists and settings of its own, so giving it any turns it back.
"""

from collections.abc import Collection, Mapping
from typing import Any

from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP
from namesieve.web.edits.ruletables import (
    EFFECTS,
    EVERY_NAME,
    Scope,
    forget_exceptions,
    put_rules,
    scope_of,
    tables_of,
    take_rules,
)
from namesieve.web.edits.tables import drop, plain, put, table_at
from namesieve.wire import names

# What an older bedtime takes over from its group, for the names that stay allowed.
SHARED_KEYS = ("clients", "lists", "skip_lists", "upstreams", "safe_search", "block_answers")


def twin_of(groups: Mapping[str, Any], name: str) -> str | None:
    """The name of the group that is this one's bedtime, if it has one of the older kind."""
    twin = groups.get(name + BEDTIME_SUFFIX, {})
    is_bedtime = name in groups and twin.get("schedule") and EVERY_NAME in twin.get("block", ())
    return name + BEDTIME_SUFFIX if is_bedtime and name != DEFAULT_GROUP else None


def without_twins(groups: Mapping[str, Any]) -> list[str]:
    twins = {twin_of(groups, name) for name in groups}
    return [str(name) for name in groups if name not in twins]


def bedtime_schedule(document: Any, group: str) -> str | None:
    for table in tables_of(document, group):
        if table.get("schedule") and "until" not in table and EVERY_NAME in table.get("block", ()):
            return str(table["schedule"])
    return None


def owner_of(document: Any, name: str) -> str | None:
    """The group whose bedtime, of either kind, has this name."""
    groups, owner = document.get("groups", {}), name.removesuffix(BEDTIME_SUFFIX)
    if owner == name:
        return None
    has_rule = name not in groups and bedtime_schedule(document, owner)
    return owner if has_rule or twin_of(groups, owner) else None


def is_plain_copy(document: Any, name: str) -> bool:
    """Whether an older bedtime has nothing of its own but its rules, as the dashboard made it."""
    groups = document.get("groups", {})
    twin = twin_of(groups, name)
    return bool(twin) and all(groups[twin].get(key) == groups[name].get(key) for key in SHARED_KEYS)


def convert_twin(document: Any, name: str) -> None:
    """It then has the group's devices and settings, as saving a bedtime has always given it."""
    groups = document.get("groups", {})
    if not (twin := twin_of(groups, name)):
        return
    old = plain(groups[twin])
    drop(document, "groups", twin)
    forget_exceptions(document, twin)
    scope = Scope(name, None, old["schedule"])
    for table in list(tables_of(document, twin)):
        table["group"] = name
        table.setdefault("schedule", scope.schedule)
    # In [[rules]], $important no longer beats an allow.
    firm = [rule[2:].partition("^")[0] for rule in old["block"] if rule.endswith("^$important")]
    allows = [r for r in old.get("allow", []) if not any(names.is_within(r, end) for end in firm)]
    put_rules(document, scope, "block", old["block"])
    put_rules(document, scope, "allow", allows)
    for table in [item for item in document.get("temporary", ()) if item.get("group") == twin]:
        timed = scope._replace(until=scope_of(table).until)
        for effect in filter(table.__contains__, EFFECTS):
            put_rules(document, timed, effect, plain(table[effect]))
            del table[effect]


def restore_twin(document: Any, name: str, inline: bool) -> None:
    """Make a bedtime of this name a group again. Its rules stay in [[rules]], to rank as before."""
    groups, owner = document.get("groups", {}), owner_of(document, name)
    if name in groups or owner == DEFAULT_GROUP or owner not in groups:
        return
    if "schedule" in groups[owner]:  # it would win over its bedtime
        return
    schedule = bedtime_schedule(document, str(owner))
    for table in [t for t in tables_of(document, owner) if t.get("schedule") == schedule]:
        table["group"] = name
        del table["schedule"]
    values = {key: plain(groups[owner].get(key)) for key in SHARED_KEYS}
    for key, value in {**values, "block": [EVERY_NAME], "schedule": schedule}.items():
        put(table_at(document, ("groups", name), inline), key, value)


def admit_allowlists(document: Any, name: str, gained: Collection[str]) -> None:
    """No list beats [[rules]], so a bedtime that gains an allowlist keeps only its group's `*`."""
    actions = [
        item.get("action") for item in document.get("lists", ()) if item.get("name") in gained
    ]
    lasting = [table for table in tables_of(document, name) if "until" not in table]
    is_due = "allow" in actions and owner_of(document, name)
    if is_due and take_rules(lasting, "block", [EVERY_NAME]):
        for table in tables_of(document, None):  # what is allowed for everyone stays closed
            if table.get("allow"):
                put(table, "except_groups", [*plain(table.get("except_groups", [])), name])
