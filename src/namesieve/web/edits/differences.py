"""How two configs differ, setting by setting, and how to take that back in a later one."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from namesieve.config.places import key_text
from namesieve.errors import ConfigError
from namesieve.web.edits.ruletables import EFFECTS, is_spent, put_rules, scope_of, take_rules
from namesieve.web.edits.tables import append_table, drop, plain, prune, put, table_at

# An entry of these comes and goes whole.
_NAMED = ("groups", "schedules")
# Here one text is short for a list of one.
_ONE_OR_MANY = ("records", "routes")


class Difference(NamedTuple):
    """None is a value that is not there."""

    key: tuple[str, ...]
    old: Any
    new: Any
    position: int | None = None  # if it is one item of a list: where that is or was
    is_new_key: bool = False  # whether that list was not there before


def differences(old: dict[str, Any], new: dict[str, Any], time: float) -> list[Difference]:
    """What had run out by `time` is no part of the change, though an edit clears it away."""
    old, new = ({**values, "rules": _single_rules(values)} for values in (old, new))
    return [item for item in _between(old, new, ()) if not _had_ended(item.old, time)]


def _single_rules(values: dict[str, Any]) -> list[dict[str, Any]]:
    """A table for each rule, since later rules join the table of an earlier one."""
    found: list[dict[str, Any]] = []
    for table in values.get("rules", ()):
        scope = scope_of(table).keys()
        found += [{**scope, effect: [rule]} for effect in EFFECTS for rule in table.get(effect, ())]
        found += [{**scope, "extra_time": True}] * bool(table.get("extra_time"))
    return found


def _had_ended(value: object, time: float) -> bool:
    until = value.get("until") if isinstance(value, dict) else None
    return isinstance(until, datetime) and until.timestamp() <= time


def _between(old: Any, new: Any, key: tuple[str, ...]) -> Iterator[Difference]:
    old, new = _listed(key, old), _listed(key, new)
    if old == new:
        return
    kinds = {type(value) for value in (old, new) if value is not None}
    is_whole = len(key) == 2 and key[0] in _NAMED and None in (old, new)
    if kinds == {dict} and not is_whole:
        old, new = old or {}, new or {}
        for name in {**old, **new}:
            yield from _between(old.get(name), new.get(name), (*key, name))
        return
    items = []
    if kinds == {list}:
        items += [Difference(key, item, None, n) for n, item in _missing(old, new)]
        items += [Difference(key, None, item, n, old is None) for n, item in _missing(new, old)]
    yield from items or [Difference(key, old, new)]


def _missing(these: list[Any] | None, there: list[Any] | None) -> list[tuple[int, Any]]:
    known = set(map(_comparable, there or ()))
    return [(n, item) for n, item in enumerate(these or ()) if _comparable(item) not in known]


def _comparable(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def _listed(key: tuple[str, ...], value: Any) -> Any:
    return [value] if key and key[0] in _ONE_OR_MANY and isinstance(value, str) else value


def take_back(document: Any, changes: list[Difference], inline: bool) -> None:
    """Raises ConfigError if a later change has built on one of them."""
    for change in sorted(changes, key=lambda item: item.new is None):  # removals keep positions
        if change.key == ("rules",):
            _take_back_rule(document, change)
            continue
        *path, name = change.key
        is_in_entry = len(path) == 2 and path[0] in _NAMED
        if is_in_entry and path[1] not in document.get(path[0], ()):
            raise _changed_again(change._replace(key=tuple(path)))
        table = table_at(document, path, inline)
        now = _listed(change.key, plain(table.get(name)))
        if change.position is None:
            if now not in (change.old, change.new):
                raise _changed_again(change)
            put(table, name, change.old)
        elif change.new is None:
            if change.old not in (now or ()):
                _insert(table, name, now or [], change)
        elif change.new in (now or ()):
            if isinstance(table[name], str):
                table[name] = []
            else:
                del table[name][now.index(change.new)]
            if change.is_new_key and not table[name]:
                del table[name]
        elif any(item.key == change.key and item.new is None for item in changes):
            raise _changed_again(change)  # the old value would stand beside a third
        if path and not table and not is_in_entry:
            drop(document, *path)


def _take_back_rule(document: Any, change: Difference) -> None:
    if change.position is None:  # only their order has changed
        return
    single = change.old or change.new
    scope = scope_of(single)
    tables = [table for table in document.get("rules", ()) if scope_of(table) == scope]
    effect = next(filter(single.__contains__, EFFECTS), None)
    if effect and change.old:
        put_rules(document, scope, effect, single[effect])
    elif effect:
        take_rules(tables, effect, single[effect])
    elif change.old:
        append_table(document, "rules", single)
    else:
        for table in tables:
            table.pop("extra_time", None)
    prune(document, "rules", lambda table: is_spent(table, 0))


def _insert(table: Any, name: str, now: list[Any], change: Difference) -> None:
    position = change.position or 0
    if not isinstance(change.old, dict) or name == "zones":
        put(table, name, [*now[:position], change.old, *now[position:]])
        return
    append_table(table, name, change.old)
    if position < len(now):
        table[name].insert(position, table[name].pop())


def _changed_again(change: Difference) -> ConfigError:
    return ConfigError(f"{key_text(change.key)} was changed again later; undo that change first")
