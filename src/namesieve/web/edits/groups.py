"""Groups, their bedtimes, and schedules."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

from msgspec import UNSET

from namesieve.errors import ConfigError, shown_url
from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP
from namesieve.web.changes import AddGroup, SetBedtime, SetGroup, SetSchedule
from namesieve.web.edits.bedtimes import (
    SHARED_KEYS,
    admit_allowlists,
    bedtime_schedule,
    convert_twin,
    owner_of,
    restore_twin,
    twin_of,
)
from namesieve.web.edits.ruletables import (
    EVERY_NAME,
    Scope,
    forget_exceptions,
    put_rules,
    tables_of,
)
from namesieve.web.edits.tables import drop, prune, put, table_at


def require_group(document: Any, name: str) -> None:
    if name not in (DEFAULT_GROUP, *_groups(document)):
        raise ConfigError(f"no group is named {name!r}")


def put_in_group(document: Any, name: str, key: str, value: Any, inline: bool) -> None:
    """Its bedtime follows."""
    twin = twin_of(_groups(document), name) if key in SHARED_KEYS else None
    for each in filter(None, (name, twin)):
        if value is not None:
            put(table_at(document, ("groups", each), inline), key, value)
        else:
            drop(document, "groups", each, key)


def named_lists(document: Any, name: str) -> list[str]:
    """Those that a group gets, as `config.groups.lists_of` has it."""
    groups = _groups(document)
    for holder in (name, DEFAULT_GROUP):
        if "lists" in groups.get(holder, {}):
            return list(map(str, groups[holder]["lists"]))
    claimed = {str(item) for group in groups.values() for item in group.get("lists", ())}
    names = [str(item["name"]) for item in document.get("lists", ()) if item.get("name")]
    return [item for item in names if item not in claimed]


def give_lists(document: Any, name: str, lists: list[str], inline: bool) -> None:
    require_group(document, name)
    put_in_group(document, name, "lists", list(dict.fromkeys(lists)), inline)


@contextlib.contextmanager
def keeping_others_lists(document: Any, name: str, inline: bool) -> Iterator[None]:
    """Unless they are written down, the default lists are those that no group names."""
    before = named_lists(document, DEFAULT_GROUP)
    yield
    if name != DEFAULT_GROUP and named_lists(document, DEFAULT_GROUP) != before:
        give_lists(document, DEFAULT_GROUP, before, inline)


def add_group(document: Any, change: AddGroup, inline: bool) -> None:
    name = _plain_name(change.name, "group")
    if name.lower() in map(str.lower, (DEFAULT_GROUP, *_groups(document))):
        raise ConfigError(f"a group is named {name!r} already; choose another name")
    if name.endswith(BEDTIME_SUFFIX):
        raise ConfigError(f"names that end in {BEDTIME_SUFFIX} are for bedtimes; choose another")
    set_clients(document, name, change.clients, inline)


def set_clients(document: Any, name: str, clients: list[str], inline: bool) -> None:
    clients = list(dict.fromkeys(filter(None, map(str.strip, clients))))
    put_in_group(document, name, "clients", clients, inline)


def set_group(document: Any, change: SetGroup, inline: bool) -> None:
    name = change.name
    restore_twin(document, name, inline)
    require_group(document, name)
    if change.clients is not UNSET:
        set_clients(document, name, change.clients, inline)
    if change.lists is not UNSET and set(change.lists) != set(named_lists(document, name)):
        admit_allowlists(document, name, set(change.lists) - set(named_lists(document, name)))
        with keeping_others_lists(document, name, inline):
            give_lists(document, name, change.lists, inline)
    if change.skip_lists is not UNSET:
        skipped = [_as_named(document, source) for source in change.skip_lists]
        put_in_group(document, name, "skip_lists", skipped or None, inline)
    has_bedtime = twin_of(_groups(document), name) or bedtime_schedule(document, name)
    if change.schedule and has_bedtime:
        raise ConfigError("a group with a bedtime applies at all times; remove its bedtime first")
    for key, value in (("safe_search", change.safe_search), ("schedule", change.schedule)):
        if value is not UNSET:
            put_in_group(document, name, key, value, inline)


def remove_group(document: Any, name: str, inline: bool) -> None:
    if name == DEFAULT_GROUP:
        raise ConfigError("the default group is for all other clients, so it cannot be removed")
    if name not in _groups(document) and (owner := owner_of(document, name)):
        _remove_bedtime(document, owner)
        return
    require_group(document, name)
    with keeping_others_lists(document, name, inline):
        convert_twin(document, name)
        _remove_bedtime(document, name)
        drop(document, "groups", name)
        forget_exceptions(document, name)
        for key in ("temporary", "rules"):
            prune(document, key, lambda item: item.get("group") == name)


def convert_bedtime(document: Any, name: str, inline: bool) -> None:
    with keeping_others_lists(document, name + BEDTIME_SUFFIX, inline):
        convert_twin(document, name)


def set_bedtime(document: Any, change: SetBedtime, inline: bool) -> None:
    name = change.group
    require_group(document, name)
    if change.times and (name == DEFAULT_GROUP or "schedule" in _groups(document)[name]):
        raise ConfigError("a bedtime needs a group that has devices and applies at all times")
    convert_bedtime(document, name, inline)
    old = bedtime_schedule(document, name)
    if not change.times:
        _remove_bedtime(document, name)
        return
    # A schedule that something else uses must not move with this bedtime.
    schedule, number = old or name + BEDTIME_SUFFIX, 1
    while _users(document, schedule) - {f"the bedtime of {name}"} or (
        schedule in document.get("schedules", {}) and not _users(document, schedule)
    ):
        schedule = f"{name}{BEDTIME_SUFFIX}-{(number := number + 1)}"
    for table in tables_of(document, name):
        if old and table.get("schedule") == old:
            put(table, "schedule", schedule)
    put_rules(document, Scope(name, None, schedule), "block", [EVERY_NAME])
    _write_schedule(document, schedule, change, inline)


def set_schedule(document: Any, name: str, change: SetSchedule, inline: bool) -> None:
    if name not in document.get("schedules", {}):
        _plain_name(name, "schedule")
    if not change.times:
        raise ConfigError("a schedule needs at least one time")
    _write_schedule(document, name, change, inline)


def remove_schedule(document: Any, name: str) -> None:
    if name not in document.get("schedules", {}):
        raise ConfigError(f"no schedule is named {name!r}")
    if users := _users(document, name):
        raise ConfigError(f"{name} is used by {', '.join(sorted(users))}; change that first")
    drop(document, "schedules", name)


def _groups(document: Any) -> Any:
    return document.get("groups", {})


def _as_named(document: Any, shown: str) -> str:
    """A list's name or source in the file, from its source as it is shown, or from its name."""
    for item in document.get("lists", ()):
        source = str(item["source"])
        is_file = shown.endswith(os.sep + os.path.normpath(source).lstrip("~" + os.sep))
        if shown in (item.get("name"), source, shown_url(source)) or is_file:
            return str(item.get("name") or source)
    return shown


def _plain_name(typed: str, kind: str) -> str:
    if not re.fullmatch(r"\w[\w -]{0,39}", name := typed.strip()):
        raise ConfigError(f"name the {kind} with up to 40 letters, digits, spaces and hyphens")
    return name


def _write_schedule(
    document: Any, name: str, change: SetBedtime | SetSchedule, inline: bool
) -> None:
    for key, value in (("timezone", change.timezone.strip()), ("times", change.times)):
        put(table_at(document, ("schedules", name), inline), key, value)


def _users(document: Any, schedule: str) -> set[str]:
    holders = [(f"the group {name}", group) for name, group in _groups(document).items()]
    holders += [("a list", item) for item in document.get("lists", ())]
    for table in document.get("rules", ()):
        group = table.get("group")
        is_bedtime = group and bedtime_schedule(document, group) == schedule
        holders.append((f"the bedtime of {group}" if is_bedtime else "a rule", table))
    return {title for title, holder in holders if holder.get("schedule") == schedule}


def _remove_bedtime(document: Any, name: str) -> None:
    if schedule := bedtime_schedule(document, name):
        prune(document, "rules", lambda t: (t.get("group"), t.get("schedule")) == (name, schedule))
        if schedule.startswith(name + BEDTIME_SUFFIX) and not _users(document, schedule):
            drop(document, "schedules", schedule)
