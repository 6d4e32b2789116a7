"""The tables of Pi-hole's gravity database: as SQLite, its SQL dump, Teleporter's JSON or text."""

import contextlib
import itertools
import json
import os
import pathlib
import re
import sqlite3
from collections.abc import Iterator
from typing import Any

from namesieve.errors import ConfigError
from namesieve.migrate.bundle import MAX_TEXT, Bundle

MAX_ROWS = 200_000  # in a table
MAX_STEPS = 50_000_000  # of SQLite's machine

Row = dict[str, Any]
Tables = dict[str, list[Row]]

_TABLES = (
    *("group", "adlist", "domainlist", "client"),
    *("adlist_by_group", "domainlist_by_group", "client_by_group"),
)
# In the order of `domainlist.type`.
_DOMAIN_FILES = ("whitelist.exact", "blacklist.exact", "whitelist.regex", "blacklist.regex")
# Pi-hole 4's files, each with the type of its rows in `domainlist`.
TEXT_FILES = {"adlists.list": None, "whitelist.txt": 0, "blacklist.txt": 1, "regex.list": 3}
_STEPS_A_CALL = 10_000
_FOR_A_DUMP = (
    *(sqlite3.SQLITE_CREATE_TABLE, sqlite3.SQLITE_CREATE_INDEX, sqlite3.SQLITE_CREATE_VIEW),
    *(sqlite3.SQLITE_CREATE_TRIGGER, sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE),
    *(sqlite3.SQLITE_DELETE, sqlite3.SQLITE_READ, sqlite3.SQLITE_TRANSACTION),
    *(sqlite3.SQLITE_REINDEX, sqlite3.SQLITE_FUNCTION),
)


def has_tables(files: Bundle) -> bool:
    stems = (*_TABLES, *_DOMAIN_FILES)
    names = ("gravity.db", "gravity.db.sql", *(f"{stem}.json" for stem in stems), *TEXT_FILES)
    return any(map(files.find, names))


def read_tables(files: Bundle) -> Tables:
    """A table that is not there has no key."""
    if key := files.find("gravity.db") or files.find("gravity.db.sql"):
        try:
            with _database(files, key) as database:
                return _from_database(key, database)
        except (sqlite3.Error, ValueError, MemoryError) as error:
            cause = "it takes too much work" if "interrupted" in str(error) else str(error)[:80]
            raise ConfigError(f"cannot read {key} ({cause}); export it again") from None
    tables = {name: _json(files, key) for name in _TABLES if (key := files.find(f"{name}.json"))}
    for kind, name in enumerate(_DOMAIN_FILES):
        if key := files.find(f"{name}.json"):
            rows = [row | {"type": kind} for row in _json(files, key)]
            tables.setdefault("domainlist", []).extend(rows)
    return tables or _from_texts(files)


def _from_texts(files: Bundle) -> Tables:
    tables: Tables = {"adlist": [], "domainlist": []}
    for name, kind in TEXT_FILES.items():
        key = files.find(name)
        for line in map(str.strip, files.text(key).split("\n")) if key else ():
            if kind is None and (url := re.fullmatch(r"(#\s*)?(\w+://\S+)(\s.*)?", line)):
                tables["adlist"].append({"address": url[2], "enabled": int(not url[1])})
            elif kind is not None and line[:1] not in ("", "#"):
                tables["domainlist"].append({"domain": re.split(r"\s+#", line)[0], "type": kind})
        if len(tables["adlist"] + tables["domainlist"]) > MAX_ROWS:
            raise _too_many(name)
    return tables


def _json(files: Bundle, key: str) -> list[Row]:
    try:
        rows = json.loads(files.text(key).strip() or "[]")
    except (ValueError, RecursionError):
        rows = None
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ConfigError(f"{key} is not a JSON list of rows; export it again")
    if len(rows) > MAX_ROWS:
        raise _too_many(key)
    return rows


@contextlib.contextmanager
def _database(files: Bundle, key: str) -> Iterator[sqlite3.Connection]:
    content, target = files.content(key), ":memory:"
    is_dump = key.endswith(".sql")
    if isinstance(content, str) and not is_dump:
        if os.path.isfile(log := f"{content}-wal") and os.path.getsize(log):
            raise ConfigError(f"{content} has changes that are not saved; stop Pi-hole first")
        # Immutable, so that SQLite makes no lock or journal beside it.
        target = pathlib.Path(content).absolute().as_uri() + "?mode=ro&immutable=1"
    with contextlib.closing(sqlite3.connect(target, uri=True)) as database:
        if isinstance(content, bytes) and not is_dump:
            database.deserialize(content[:18] + b"\1\1" + content[20:])  # memory has no WAL
        calls = itertools.count()
        database.set_progress_handler(
            lambda: next(calls) > MAX_STEPS // _STEPS_A_CALL, _STEPS_A_CALL
        )
        database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 1 << 16)
        database.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)
        database.text_factory = lambda data: data.decode(errors="replace")
        database.executescript("PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON")
        if is_dump:
            database.execute("PRAGMA max_page_count = 32768")
            database.set_authorizer(_judge_dump)
            database.executescript(files.text(key))
            database.set_authorizer(None)
        yield database


def _judge_dump(action: int, *_: str | None) -> int:
    if action == sqlite3.SQLITE_PRAGMA:
        return sqlite3.SQLITE_IGNORE
    return sqlite3.SQLITE_OK if action in _FOR_A_DUMP else sqlite3.SQLITE_DENY


def _from_database(key: str, database: sqlite3.Connection) -> Tables:
    """Only real tables are read: a view or a virtual table is code."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND sql LIKE 'CREATE TABLE%'"
    present = {name for (name,) in database.execute(query)}
    if present.isdisjoint(("adlist", "domainlist")):
        raise ConfigError(f"{key} is not Pi-hole's gravity.db; import that, or its folder")
    tables: Tables = {}
    size = 0
    for name in filter(present.__contains__, _TABLES):
        cursor = database.execute(f'SELECT * FROM "{name}"')
        columns, rows = [column[0] for column in cursor.description], tables.setdefault(name, [])
        for row in cursor:
            rows.append(dict(zip(columns, row, strict=True)))
            size += sum(len(value) if isinstance(value, str | bytes) else 1 for value in row)
            if len(rows) > MAX_ROWS or size > MAX_TEXT:
                raise _too_many(key)
    return tables


def _too_many(key: str) -> ConfigError:
    limits = f"{MAX_ROWS:,} rows in a table or {MAX_TEXT >> 20} MB of text"
    return ConfigError(f"{key} has over {limits}, which is the limit")
