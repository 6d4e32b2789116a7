"""Local records."""

from typing import Any

import tomlkit

from namesieve.errors import ConfigError
from namesieve.web.edits.tables import path_of_name, stored_path, value_at


def add_record(document: Any, pattern: str, value: str) -> None:
    document.setdefault("records", tomlkit.table())
    *path, key = path_of_name(document, "records", pattern)
    table = value_at(document, path)
    if key not in table:
        table[key] = value
    elif isinstance(table[key], str):
        table[key] = list(dict.fromkeys([str(table[key]), value]))
    elif value not in table[key]:
        table[key].append(value)


def remove_record(document: Any, pattern: str, value: str) -> None:
    *path, key = stored_path(document.get("records", {}), pattern) or (pattern,)
    table = value_at(document, ("records", *path))
    if table.get(key) in (value, [value]):
        del table[key]
    elif isinstance(table.get(key), list) and value in table[key]:
        table[key].remove(value)
    else:
        raise ConfigError("the config has no such record")
