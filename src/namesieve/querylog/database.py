"""The query log's file: its schema and how it is opened.

Version 4. `queries` holds the rows, and has no index. The other tables sum them up. That is done
in bulk, so that most commits write a single page, and `progress` says how far it has come.

Versions 1 to 3 had indexes, and lacked `minutes`. Version 1 also lacked `progress` and the last
five columns. Each is read as it is, and the writer upgrades it.
"""

import contextlib
import os
import pathlib
import shutil
import sqlite3
import sys
from collections.abc import Iterator
from typing import Any

from namesieve.errors import ConfigError
from namesieve.system import files

VERSION = 4
# The first with ON CONFLICT ... DO UPDATE.
OLDEST_SQLITE = (3, 24)
# A database is these files together.
SUFFIXES = ("", "-wal", "-shm")
# What moving a page may add to the WAL, with the pages that point to it.
_BYTES_PER_MOVE = 8192

# For each period of the overview: its length, the step of its chart and that of its top lists.
PERIODS = {"1h": (3600, 60, 600), "24h": (86400, 600, 3600), "7d": (604800, 3600, 21600)}

LATER_COLUMNS = ("dnssec", "cause", "client_name", "client_mac", "client_id")
_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS queries (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, client TEXT NOT NULL,
        "group" TEXT NOT NULL, name TEXT NOT NULL, type TEXT NOT NULL, verdict TEXT NOT NULL,
        answer TEXT NOT NULL, duration_ms REAL NOT NULL, upstream TEXT, route TEXT, cnames TEXT,
        rule_effect TEXT, rule_source TEXT, rule_line INTEGER, rule_text TEXT,
        dnssec TEXT, cause TEXT, client_name TEXT, client_mac TEXT, client_id TEXT)""",
    """CREATE TABLE IF NOT EXISTS totals (
        step INTEGER, start INTEGER, verdict TEXT, count INTEGER NOT NULL,
        PRIMARY KEY (step, start, verdict)) WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS tops (
        step INTEGER, kind TEXT, start INTEGER, key TEXT, count INTEGER NOT NULL,
        PRIMARY KEY (step, kind, start, key)) WITHOUT ROWID""",
    # A clock can jump either way, so the order of the rows does not tell where a time is.
    """CREATE TABLE minutes (
        start INTEGER PRIMARY KEY, first_id INTEGER NOT NULL, last_id INTEGER NOT NULL)""",
    # The highest ID that is in the summaries, and one that no deleted row is above.
    "CREATE TABLE progress (summarised INTEGER NOT NULL, deleted INTEGER NOT NULL)",
    # No ID comes twice, whoever deletes rows. AUTOINCREMENT would write a page at each commit.
    """CREATE TRIGGER keep_last_id BEFORE DELETE ON queries
        WHEN old.id > (SELECT deleted FROM progress)
        BEGIN UPDATE progress SET deleted = (SELECT max(id) FROM queries); END""",
)
_OLD_INDEXES = ("by_name", "by_client", "by_verdict")
_OLD_TABLES = ("names", "searchable", "postings", "spans", "progress")

NOTE_MINUTES = "INSERT INTO minutes {} ON CONFLICT (start) DO UPDATE SET last_id = excluded.last_id"

Identity = list[tuple[int, ...] | None]


def one(db: sqlite3.Connection, query: str, *values: object) -> Any:
    """The first cell of the result, or None."""
    return next((row[0] for row in db.execute(query, values).fetchall()), None)


def last_id(db: sqlite3.Connection) -> int:
    """The highest ever given."""
    if one(db, "PRAGMA user_version") < 2:
        return int(one(db, "SELECT seq FROM sqlite_sequence WHERE name = 'queries'") or 0)
    query = "SELECT max(summarised, deleted, ifnull((SELECT max(id) FROM queries), 0))"
    return int(one(db, f"{query} FROM progress"))


def last_summarised(db: sqlite3.Connection) -> int:
    if one(db, "PRAGMA user_version") < 2:
        return last_id(db)
    return int(one(db, "SELECT summarised FROM progress"))


def identity_of(path: str) -> Identity:
    """Differs once one of the database's files is deleted or replaced."""
    return [stamp and stamp[:2] for stamp in (files.stamp_of(path + s) for s in SUFFIXES)]


def open_to_write(path: str) -> tuple[sqlite3.Connection, Identity]:
    _require_sqlite()
    files.make_folder(folder := os.path.dirname(path) or ".")
    with files.locked(folder):  # two servers may have been given the same one
        if not os.path.exists(path):
            # A reader may still hold those of a deleted log, and they would damage this one.
            for suffix in SUFFIXES[1:]:
                pathlib.Path(path + suffix).unlink(missing_ok=True)
            files.create(os.path.realpath(path), 0o600)  # it tells what people browse
        db = sqlite3.connect(path, timeout=5, isolation_level=None)
        try:
            _prepare(db, path)
        except BaseException:
            db.close()
            raise
        return db, identity_of(path)


def _prepare(db: sqlite3.Connection, path: str) -> None:
    version = _check_version(db, path)
    for pragma in (
        "page_size = 2048",  # a commit writes whole pages, however few its rows
        *("auto_vacuum = INCREMENTAL", "journal_mode = WAL", "synchronous = NORMAL"),
        "temp_store = MEMORY",  # the state folder may be the only one that can be written
    ):
        db.execute(f"PRAGMA {pragma}")
    if version < VERSION:
        db.execute("PRAGMA secure_delete = FAST")  # ON would need as much room as it frees
        with transaction(db):
            _upgrade(db, version)
    db.execute("PRAGMA secure_delete = ON")
    # An upgrade leaves names in free pages, and the last writer may have been killed after one.
    with contextlib.suppress(sqlite3.OperationalError):  # on a full disk, deleting comes first
        while release_free_pages(db, path):
            pass


def _upgrade(db: sqlite3.Connection, version: int) -> None:
    """A new file has version 0."""
    summarised, last = (last_summarised(db), last_id(db)) if version else (0, 0)
    if version == 1:
        for column in LATER_COLUMNS:
            db.execute(f"ALTER TABLE queries ADD COLUMN {column} TEXT")
        # The table keeps its AUTOINCREMENT, which writes nothing while IDs stay below its count.
        db.execute("UPDATE sqlite_sequence SET seq = 1 << 62 WHERE name = 'queries'")
    try:
        db.execute("DROP TABLE IF EXISTS name_search")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname != "SQLITE_ERROR":
            raise
        for part in ("data", "idx"):  # it was made by an SQLite with FTS5's trigrams, unlike this
            db.execute(f"DROP TABLE IF EXISTS name_search_{part}")
    for index in _OLD_INDEXES:
        db.execute(f"DROP INDEX IF EXISTS {index}")
    for table in _OLD_TABLES:
        db.execute(f"DROP TABLE IF EXISTS {table}")
    for statement in _SCHEMA:
        db.execute(statement)
    db.execute("INSERT INTO progress VALUES (?, ?)", (summarised, last))
    if summarised:
        rows = "SELECT CAST(time AS INTEGER) / 60 * 60, id, id FROM queries WHERE id <= ?"
        db.execute(NOTE_MINUTES.format(f"{rows} ORDER BY id"), (summarised,))
    db.execute(f"PRAGMA user_version = {VERSION}")


def open_to_read(path: str) -> sqlite3.Connection:
    """If nothing has been logged yet, it is an empty log in memory."""
    if not os.path.exists(path):
        return _empty_log()
    _require_sqlite()
    try:
        return _open_read_only(path, "")
    except sqlite3.OperationalError as error:
        # Reading in WAL mode makes a file beside the log, which a full or read-only disk refuses.
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise
        wal = os.path.realpath(path) + "-wal"
        if not (os.path.exists(wal) and os.path.getsize(wal)):  # so the log itself has every row
            return _open_read_only(path, "&immutable=1")
        if shutil.disk_usage(os.path.dirname(wal)).free < 1 << 20:
            raise sqlite3.OperationalError("its disk is full; free a megabyte or more") from None
        raise


def _open_read_only(path: str, options: str) -> sqlite3.Connection:
    uri = f"{pathlib.Path(path).absolute().as_uri()}?mode=ro{options}"
    db = sqlite3.connect(uri, uri=True, timeout=5)
    try:
        if _check_version(db, path):
            db.execute("PRAGMA temp_store = MEMORY")
            return db
    except BaseException:
        db.close()
        raise
    db.close()
    return _empty_log()


def _empty_log() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None)
    _upgrade(db, 0)
    return db


@contextlib.contextmanager
def transaction(db: sqlite3.Connection, kind: str = "IMMEDIATE") -> Iterator[sqlite3.Connection]:
    db.execute(f"BEGIN {kind}")
    with db:
        yield db


def size_of(db: sqlite3.Connection, with_free_pages: bool = False) -> int:
    free = 0 if with_free_pages else one(db, "PRAGMA freelist_count")
    return int((one(db, "PRAGMA page_count") - free) * one(db, "PRAGMA page_size"))


def room_for(db: sqlite3.Connection, path: str) -> int:
    """The disk's free bytes, less those that the file needs to take in its WAL."""
    disk = shutil.disk_usage(os.path.dirname(os.path.realpath(path)))
    owed = max(size_of(db, with_free_pages=True) - os.path.getsize(path), 0)
    return disk.free - owed if disk.total else sys.maxsize  # some file systems do not tell


def release_free_pages(db: sqlite3.Connection, path: str) -> bool:
    """Shorten the file by a step that the disk has room for. Return whether to go on."""
    empty_wal(db)  # first, as the step needs room itself
    free = one(db, "PRAGMA freelist_count")
    pages = min(max(room_for(db, path) // _BYTES_PER_MOVE, 1), 5000)
    db.executescript(f"PRAGMA incremental_vacuum({pages})")
    empty_wal(db)
    return bool(0 < one(db, "PRAGMA freelist_count") < free)


def empty_wal(db: sqlite3.Connection) -> bool:
    """Return False, without waiting, if another process is using it."""
    patience = one(db, "PRAGMA busy_timeout")
    db.execute("PRAGMA busy_timeout = 0")
    try:
        return not one(db, "PRAGMA wal_checkpoint(TRUNCATE)")
    finally:
        db.execute(f"PRAGMA busy_timeout = {patience}")


def _require_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise ConfigError(
            f"the query log needs SQLite {'.'.join(map(str, OLDEST_SQLITE))} or later, and this "
            f"Python has {sqlite3.sqlite_version}; upgrade it, or log to query_log.jsonl alone"
        )


def _check_version(db: sqlite3.Connection, path: str) -> int:
    version: int = one(db, "PRAGMA user_version")
    if version > VERSION:
        raise ConfigError(f"{path} is from a newer namesieve; upgrade, or move the file away")
    return version
