"""The query log's file: its schema and how it is opened.

Version 3. `queries` holds the rows. Everything else is derived from them, to keep reading quick
however many there are. That is done in bulk, so that most commits write a single page, and
`progress` says how far it has come. Whoever reads must go through the later rows themselves.

Version 1 had SQLite's indexes instead of `postings`, and lacked `progress`, `spans` and the last
five columns. Version 2 lacked the last two columns of `progress`. Each is read as it is, and a
writer upgrades it.
"""

import bisect
import contextlib
import os
import pathlib
import shutil
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from namesieve.errors import ConfigError
from namesieve.system import files

VERSION = 3
# The first with ON CONFLICT ... DO UPDATE.
OLDEST_SQLITE = (3, 24)
HAS_TRIGRAMS = sqlite3.sqlite_version_info >= (3, 34)
# A database is these files together.
SUFFIXES = ("", "-wal", "-shm")
_MAX_PARAMETERS = 999  # before SQLite 3.32

# The most that a change to one row or name may add to the WAL: it can touch pages of its own.
BYTES_PER_CHANGE = 8192

# The index starts with the row's segment, so that new rows touch only its last few pages.
SEGMENT_BITS = 16

# A clock can jump either way, so each run of 1,024 IDs has its earliest and latest time noted.
SPAN_BITS = 10

# For each period of the overview: its length, the step of its chart and that of its top lists.
PERIODS = {"1h": (3600, 60, 600), "24h": (86400, 600, 3600), "7d": (604800, 3600, 21600)}

_SCHEMA = (
    """CREATE TABLE queries (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, client TEXT NOT NULL,
        "group" TEXT NOT NULL, name TEXT NOT NULL, type TEXT NOT NULL, verdict TEXT NOT NULL,
        answer TEXT NOT NULL, duration_ms REAL NOT NULL, upstream TEXT, route TEXT, cnames TEXT,
        rule_effect TEXT, rule_source TEXT, rule_line INTEGER, rule_text TEXT)""",
    """CREATE TABLE names (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
        first_segment INTEGER NOT NULL, last_segment INTEGER NOT NULL)""",
    """CREATE TABLE totals (
        step INTEGER, start INTEGER, verdict TEXT, count INTEGER NOT NULL,
        PRIMARY KEY (step, start, verdict)) WITHOUT ROWID""",
    """CREATE TABLE tops (
        step INTEGER, kind TEXT, start INTEGER, key TEXT, count INTEGER NOT NULL,
        PRIMARY KEY (step, kind, start, key)) WITHOUT ROWID""",
    # The names up to this one are in name_search. NULL: this SQLite has no such index.
    "CREATE TABLE searchable (last_name INTEGER)",
)
_SEARCH = """CREATE VIRTUAL TABLE name_search USING fts5(
    name, content=names, content_rowid=id, tokenize='trigram', columnsize=0, detail=none)"""
_ADDED_TABLES = (
    "CREATE TABLE spans (span INTEGER PRIMARY KEY, earliest REAL NOT NULL, latest REAL NOT NULL)",
    """CREATE TABLE postings (
        segment INTEGER, field INTEGER, value TEXT, last INTEGER, ids BLOB NOT NULL,
        PRIMARY KEY (segment, field, value, last)) WITHOUT ROWID""",
    # The highest ID that is in `postings`, that is in the summaries, and that was deleted.
    """CREATE TABLE progress (
        indexed INTEGER NOT NULL, summarised INTEGER NOT NULL, deleted INTEGER NOT NULL)""",
)
_ADDED_COLUMNS = ("dnssec", "cause", "client_name", "client_mac", "client_id")

NOTE_SPAN = """INSERT INTO spans VALUES (?1, ?2, ?3) ON CONFLICT (span) DO UPDATE
    SET earliest = min(earliest, ?2), latest = max(latest, ?3)"""
LAST_ID_OF_VERSION_1 = "SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'queries'"

Identity = list[tuple[int, ...] | None]


class Columns(NamedTuple):
    """Of some rows, in the order of their IDs, the columns that other tables are derived from."""

    id: Sequence[int] = ()
    time: Sequence[float] = ()
    client: Sequence[str] = ()
    name: Sequence[str] = ()
    verdict: Sequence[str] = ()
    dnssec: Sequence[str | None] = ()


def columns_where(db: sqlite3.Connection, test: str, values: Sequence[Any], most: int) -> Columns:
    query = f"SELECT {', '.join(Columns._fields)} FROM queries WHERE {test} ORDER BY id LIMIT ?"
    return Columns(*zip(*db.execute(query, (*values, most)), strict=True))


def insert(db: sqlite3.Connection, statement: str, columns: Sequence[Sequence[Any]]) -> None:
    """Put many rows at a time in the statement's {}, which is faster than one by one.

    With OR FAIL, SQLite keeps no journal to undo each statement; the transaction does that.
    """
    width = len(columns)
    cells: list[Any] = [None] * (width * len(columns[0]))
    for number, column in enumerate(columns):
        cells[number::width] = column
    row, start = f"({', '.join('?' * width)})", 0
    for count in (_MAX_PARAMETERS // width, 1):  # two sizes, as each is compiled and cached
        query, size = statement.format(", ".join([row] * count)), count * width
        starts = range(start, len(cells) - size + 1, size)
        db.executemany(query, (cells[at : at + size] for at in starts))
        start += len(starts) * size


def is_null(column: Sequence[object]) -> bool:
    return column[0] is None and column.count(None) == len(column)


def split(ids: Sequence[int], bits: int) -> Iterator[tuple[int, slice]]:
    """Group rising IDs by their high bits."""
    start = 0
    while start < len(ids):
        high = ids[start] >> bits
        end = bisect.bisect_left(ids, high + 1 << bits, start)
        yield high, slice(start, end)
        start = end


def last_id(db: sqlite3.Connection) -> int:
    """The highest ever given. AUTOINCREMENT would know it too, but writes a page at each commit."""
    query = "SELECT max(deleted, ifnull((SELECT max(id) FROM queries), 0)) FROM progress"
    return int(db.execute(query).fetchone()[0])


def oldest_segment(db: sqlite3.Connection) -> int:
    """That of the first row, or of the next one if there is none."""
    (first,) = db.execute("SELECT min(id) FROM queries").fetchone()
    return int(first or last_id(db) + 1) >> SEGMENT_BITS


def note_spans(db: sqlite3.Connection, first: int, last: int) -> None:
    times = "SELECT min(time), max(time) FROM queries WHERE id >= ? AND id < ?"
    for span in range(first >> SPAN_BITS, (last >> SPAN_BITS) + 1):
        found = db.execute(times, (span << SPAN_BITS, span + 1 << SPAN_BITS)).fetchone()
        if found[0] is not None:
            db.execute(NOTE_SPAN, (span, *found))


def identity_of(path: str) -> Identity:
    """Differs once one of the database's files is deleted or replaced."""
    return [stamp and stamp[:2] for stamp in (files.stamp_of(path + s) for s in SUFFIXES)]


def open_to_write(path: str) -> tuple[sqlite3.Connection, Identity]:
    _require_sqlite()
    files.make_folder(folder := os.path.dirname(path) or ".")
    with files.locked(folder):  # each worker has a writer
        if not os.path.exists(path):
            # Another writer may still hold those of a deleted log, and they would damage this one.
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
    _check_version(db, path)
    for pragma in (
        "page_size = 2048",  # a commit writes whole pages, however few its rows
        *("auto_vacuum = INCREMENTAL", "journal_mode = WAL", "synchronous = NORMAL"),
        "cache_size = -16000",
        "secure_delete = OFF",  # or an upgrade would need as much room as the indexes that it drops
        "temp_store = MEMORY",  # the state folder may be the only one that can be written
    ):
        db.execute(f"PRAGMA {pragma}")
    with transaction(db):
        if not (version := _check_version(db, path)):
            _create(db)
        if version < 2:
            _upgrade_to_2(db)
        if version < 3:
            _upgrade_to_3(db)
        if not HAS_TRIGRAMS:  # the file may come from a machine with a newer SQLite
            db.execute("UPDATE searchable SET last_name = NULL")
    db.execute("PRAGMA secure_delete = ON")
    if not db.execute("SELECT indexed FROM progress").fetchone()[0]:
        # Version 1 and its upgrade leave names in free pages. Small steps need little room.
        for _ in range(0, db.execute("PRAGMA freelist_count").fetchone()[0], 500):
            db.executescript("PRAGMA incremental_vacuum(500)")


def open_to_read(path: str) -> sqlite3.Connection | None:
    """Return None if nothing has been logged yet."""
    if not os.path.exists(path):
        return None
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


def _open_read_only(path: str, options: str) -> sqlite3.Connection | None:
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
    return None


@contextlib.contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield db


def size_of(db: sqlite3.Connection, with_free_pages: bool = False) -> int:
    pages, free, size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages if with_free_pages else pages - free) * size


def room_for(db: sqlite3.Connection, path: str) -> int:
    """The disk's free bytes, less those that the file needs to take in its WAL."""
    disk = shutil.disk_usage(os.path.dirname(os.path.realpath(path)))
    owed = max(size_of(db, with_free_pages=True) - os.path.getsize(path), 0)
    return disk.free - owed if disk.total else sys.maxsize  # some file systems do not tell


def empty_wal(db: sqlite3.Connection) -> bool:
    """Return False, without waiting, if another process is using it."""
    (patience,) = db.execute("PRAGMA busy_timeout").fetchone()
    db.execute("PRAGMA busy_timeout = 0")
    try:
        return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
    finally:
        db.execute(f"PRAGMA busy_timeout = {patience}")


def _require_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise ConfigError(
            f"the query log needs SQLite {'.'.join(map(str, OLDEST_SQLITE))} or later, and this "
            f"Python has {sqlite3.sqlite_version}; upgrade it, or log to query_log.jsonl alone"
        )


def _check_version(db: sqlite3.Connection, path: str) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise ConfigError(f"{path} is from a newer namesieve; upgrade, or move the file away")
    return version


def _create(db: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        db.execute(statement)
    db.execute("INSERT INTO searchable VALUES (NULL)")
    if HAS_TRIGRAMS:
        with contextlib.suppress(sqlite3.OperationalError):  # a build without FTS5
            db.execute(_SEARCH)
            db.execute("UPDATE searchable SET last_name = 0")


def _upgrade_to_2(db: sqlite3.Connection) -> None:
    for column in _ADDED_COLUMNS:
        db.execute(f"ALTER TABLE queries ADD COLUMN {column} TEXT")
    for index in ("by_name", "by_client", "by_verdict"):
        db.execute(f"DROP INDEX IF EXISTS {index}")
    for statement in _ADDED_TABLES:
        db.execute(statement)
    (last,) = db.execute(LAST_ID_OF_VERSION_1).fetchone()
    db.execute("INSERT INTO progress VALUES (0, ?1, ?1)", (last,))
    # The table keeps its AUTOINCREMENT, which writes nothing while the IDs stay below its count.
    db.execute("UPDATE sqlite_sequence SET seq = 1 << 62 WHERE name = 'queries'")
    note_spans(db, db.execute("SELECT min(id) FROM queries").fetchone()[0] or last, last)


def _upgrade_to_3(db: sqlite3.Connection) -> None:
    """The postings' names are in `names` up to this segment, and in it up to this name."""
    db.execute("ALTER TABLE progress ADD COLUMN named_segment INTEGER NOT NULL DEFAULT 0")
    db.execute("ALTER TABLE progress ADD COLUMN named_up_to TEXT NOT NULL DEFAULT ''")
    db.execute("PRAGMA user_version = 3")
