"""Blocklists and allowlists."""

import itertools
import re
from typing import Any
from urllib.parse import urlsplit

from namesieve.config.schema import ListConfig
from namesieve.errors import ConfigError, shown_url
from namesieve.web.changes import AddList, RemoveList, ScheduleList
from namesieve.web.edits.bedtimes import admit_allowlists, restore_twin
from namesieve.web.edits.groups import give_lists, keeping_others_lists, named_lists
from namesieve.web.edits.tables import append_table, prune, put


def add_list(document: Any, change: AddList, lists: list[ListConfig], inline: bool) -> None:
    source, group = change.source.strip(), change.group
    if not ListConfig(source).is_url:
        raise ConfigError("give an http:// or https:// URL; a file is added in the config itself")
    if any(item.source == source for item in lists):
        raise ConfigError("that list is there already")
    name = change.name or (_free_name(source, lists) if group else None)
    values = {
        "name": name,
        "source": source,
        "action": change.action != "auto" and change.action,
        "schedule": change.schedule,
    }
    values = {key: value for key, value in values.items() if value}
    if not (group and name):
        append_table(document, "lists", values)
        return
    restore_twin(document, group, inline)
    wanted = [*named_lists(document, group), name]
    with keeping_others_lists(document, group, inline):
        append_table(document, "lists", values)
        give_lists(document, group, wanted, inline)
    admit_allowlists(document, group, [name])


def remove_list(document: Any, change: RemoveList, lists: list[ListConfig]) -> None:
    position = _position(change, lists)
    table, name = document["lists"][position], lists[position].name
    source = str(table["source"])
    prune(document, "lists", lambda item: item is table)
    for group in document.get("groups", {}).values():
        if name in group.get("lists", ()):
            group["lists"].remove(name)
        for skipped in {name, source}.intersection(map(str, group.get("skip_lists", ()))):
            group["skip_lists"].remove(skipped)


def schedule_list(document: Any, change: ScheduleList, lists: list[ListConfig]) -> None:
    position = _position(change, lists)
    put(document["lists"][position], "schedule", change.schedule)


def _position(change: RemoveList | ScheduleList, lists: list[ListConfig]) -> int:
    found = [n for n, item in enumerate(lists) if item.source == change.source] or [
        n for n, item in enumerate(lists) if shown_url(item.source) == shown_url(change.source)
    ]
    if len(found) > 1:
        found = [n for n in found if lists[n].name == change.name]
        if len(found) != 1:
            raise ConfigError("several lists have this source; give the name of one")
    if not found:
        raise ConfigError("the config has no such list; one given by a flag is changed there")
    return found[0]


def _free_name(source: str, lists: list[ListConfig]) -> str:
    """Only a named list can be for one group. It is named by its host: a path may be a secret."""
    try:
        host = re.sub(r"[^\w.-]", "", urlsplit(source).hostname or "") or "list"
    except ValueError:
        host = "list"
    taken = {item.name for item in lists}
    names = itertools.chain([host], (f"{host}-{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)
