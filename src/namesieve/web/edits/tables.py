"""Small edits that work alike on a tomlkit document and on plain dicts."""

from collections.abc import Sequence
from typing import Any

import tomlkit

from namesieve.errors import ConfigError


def table_at(document: Any, path: Sequence[str], inline: bool) -> Any:
    """Make it if it is missing. `inline` is for a layout that can take no new [table]."""
    for depth, key in enumerate(path, 1):
        if key not in document:
            if isinstance(document, tomlkit.items.InlineTable) or inline:
                document[key] = tomlkit.inline_table()
            else:
                document[key] = tomlkit.table(is_super_table=depth < len(path))
        document = document[key]
    return document


def value_at(document: Any, path: Sequence[str]) -> Any:
    """An empty table if it is missing."""
    for key in path:
        document = document.get(key, {})
    return document


def path_of_name(document: Any, key: str, name: str) -> tuple[str, ...]:
    """Where a domain name is or will be, in `[records]` or `[routes]`."""
    table = document.get(key, {})
    if path := stored_path(table, name):
        return (key, *path)
    if name in table:
        raise ConfigError(f"put the {key} below {name} in quotes in the config first")
    return key, name


def stored_path(table: Any, name: str) -> tuple[str, ...]:
    """A name without quotes is stored as nested tables."""
    for key, value in table.items():
        if key == name and not isinstance(value, dict):
            return (key,)
        is_on_the_way = isinstance(value, dict) and name.startswith(f"{key}.")
        if is_on_the_way and (path := stored_path(value, name[len(key) + 1 :])):
            return (key, *path)
    return ()


def plain(value: Any) -> Any:
    return value.unwrap() if hasattr(value, "unwrap") else value


def put(table: Any, key: str, value: Any) -> None:
    """None removes the key. An array is changed in place if it can be, to keep its layout."""
    old = table.get(key)
    if value is None:
        if old is not None:
            del table[key]
    elif isinstance(old, list) and isinstance(value, list):
        for item in [item for item in old if item not in value]:
            old.remove(item)
        if list(old) == value[: len(old)]:
            old.extend(value[len(old) :])
        else:
            table[key] = list(value)
    elif old != value:
        table[key] = list(value) if isinstance(value, list) else value


def drop(document: Any, *path: str) -> None:
    """Remove a key, and each table that this leaves empty."""
    if path[0] in document:
        if path[1:]:
            drop(document[path[0]], *path[1:])
        if path[0] in document and not (path[1:] and document[path[0]]):
            del document[path[0]]


def append_table(document: Any, key: str, values: dict[str, Any]) -> None:
    tables = document.setdefault(key, tomlkit.aot())
    table = tomlkit.table() if isinstance(tables, tomlkit.items.AoT) else tomlkit.inline_table()
    table.update(values)
    tables.append(table)


def prune(document: Any, key: str, is_unwanted: Any) -> None:
    tables = document.get(key, [])
    unwanted = [position for position, item in enumerate(tables) if is_unwanted(item)]
    for position in reversed(unwanted):
        del tables[position]
    if unwanted and not tables:
        del document[key]
