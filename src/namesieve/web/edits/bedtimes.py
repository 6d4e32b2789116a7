"""A bedtime is a group's rule that blocks `*` during a schedule.

An older one is a second group, `kids-bedtime`, with the same clients, a schedule and the rule `*`.
The API names both kinds so, and an edit turns the older into the newer.
"""

from collections.abc import Mapping
from typing import Any

from namesieve.rules.policy import DEFAULT_GROUP
from namesieve.web.edits.ruletables import (
    EFFECTS,
    EVERY_NAME,
    Scope,
    put_rules,
    scope_of,
    spelt,
    tables_of,
)
from namesieve.web.edits.tables import drop, plain

SUFFIX = "-bedtime"


def twin_of(groups: Mapping[str, Any], name: str) -> str | None:
    """The name of the group that is this one's bedtime, if it has one of the older kind."""
    twin = groups.get(name + SUFFIX, {})
    is_bedtime = name in groups and twin.get("schedule") and EVERY_NAME in twin.get("block", ())
    return name + SUFFIX if is_bedtime and name != DEFAULT_GROUP else None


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
    groups, owner = document.get("groups", {}), name.removesuffix(SUFFIX)
    if owner == name:
        return None
    has_rule = name not in groups and bedtime_schedule(document, owner)
    return owner if has_rule or twin_of(groups, owner) else None


def convert_twin(document: Any, name: str) -> None:
    groups = document.get("groups", {})
    if not (twin := twin_of(groups, name)):
        return
    old, own = plain(groups[twin]), set(map(spelt, groups[name].get("clients", ())))
    schedule = old["schedule"]
    others = [client for client in map(spelt, old.get("clients", ())) if client not in own]
    drop(document, "groups", twin)
    for scope in (Scope(name, None, schedule), *(Scope(None, c, schedule) for c in others)):
        for effect in EFFECTS:
            put_rules(document, scope, effect, old.get(effect, []))
    move_timed_rules(document, twin, Scope(name, None, schedule))
    for table in list(tables_of(document, twin)):
        table["group"] = name
        table.setdefault("schedule", schedule)


def move_timed_rules(document: Any, group: str, scope: Scope) -> None:
    """From a group's `[[temporary]]` tables, which are then empty, to `[[rules]]`."""
    for table in [item for item in document.get("temporary", ()) if item.get("group") == group]:
        for effect in filter(table.__contains__, EFFECTS):
            timed = scope._replace(until=scope_of(table).until)
            put_rules(document, timed, effect, plain(table[effect]))
            del table[effect]
