"""Write rows to the query log, and keep what is derived from them."""

import contextlib
import itertools
import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any

from namesieve.querylog import database, postings
from namesieve.querylog.database import BYTES_PER_CHANGE, Columns, room_for, size_of, transaction
from namesieve.querylog.gaps import GapSweeper
from namesieve.querylog.pruning import Pruner
from namesieve.querylog.rows import Row
from namesieve.querylog.summaries import Summariser

# So many rows gather before they are summed up, and before they are indexed. Readers go through
# them one by one, but fewer would have the same pages written more often.
SUMMARY_ROWS = 2048
INDEX_ROWS = 16_384
_MAX_CAUGHT_UP = 20_000  # at once, after an upgrade
_ROWS_AT_ONCE = 1000  # so that they stay in the CPU's cache
_NAMES_INDEXED_AT_ONCE = 1000
_NAMES_NOTED_AT_ONCE = 1 << 15  # as a rule a whole segment's, so that no page is written twice
# Deleting rows needs room too, so a log that took the disk's last byte could never shrink.
_RESERVE_BYTES = 32 << 20

_Part = dict[str, tuple[Any, ...]]  # some rows, by column


class LogStore:
    """One writer's connection. Others write and delete too, so it assumes nothing of the rows."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._db, self._identity = database.open_to_write(path)
        try:
            self._sweeper = GapSweeper(self._db, path, self._identity)
        except BaseException:
            self._db.close()
            raise
        self._pruner = Pruner(self._db, path, self._sweeper)
        self._summariser = Summariser(self._db)

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error, OSError):
            if self.is_at(self.path):
                self._pruner.erase()
        self._db.close()
        self._sweeper.close()

    def is_at(self, path: str) -> bool:
        """Whether the files at this path are the ones that we have open."""
        return path == self.path and database.identity_of(path) == self._identity

    def has_room(self, rows: int) -> bool:
        total = shutil.disk_usage(os.path.dirname(os.path.realpath(self.path))).total
        size = size_of(self._db, with_free_pages=True)
        # A row is written twice, and may change a page of two indexes that were there before.
        reserve = min(_RESERVE_BYTES, total // 4) + rows * 1024 + min(rows * BYTES_PER_CHANGE, size)
        if room_for(self._db, self.path) >= reserve:
            return True
        database.empty_wal(self._db)  # first, as the next step needs room itself
        self._db.executescript("PRAGMA incremental_vacuum(100)")
        database.empty_wal(self._db)
        return room_for(self._db, self.path) >= reserve

    def add(self, rows: Iterable[Row]) -> None:
        parts = list(_in_columns(iter(rows)))  # before the lock, as the rows may be made only now
        with transaction(self._db) as db:
            new = _append(db, parts)
            if due := self._advance("summarised", SUMMARY_ROWS, new):
                self._summariser.add(due)
            if due := self._advance("indexed", INDEX_ROWS, new):
                postings.add(db, due)

    def tidy(self, now: float, max_age: float, max_size: int) -> None:
        if size_of(self._db) > max_size:  # rows that go early still count in the overview
            with contextlib.suppress(sqlite3.OperationalError), transaction(self._db) as db:
                (done,) = db.execute("SELECT summarised FROM progress").fetchone()
                if (due := database.columns_where(db, "id > ?", (done,), _MAX_CAUGHT_UP)).id:
                    self._summariser.add(due)
                    db.execute("UPDATE progress SET summarised = ?", (due.id[-1],))
        self._pruner.prune(now, max_age, max_size)

    def index_names(self) -> bool:
        """Make more names quick to search. Return whether some were left."""
        if not self.has_room(_NAMES_INDEXED_AT_ONCE):
            return False
        most = min(room_for(self._db, self.path) // BYTES_PER_CHANGE + 1, _NAMES_NOTED_AT_ONCE)
        with transaction(self._db) as db:
            if postings.note_names(db, most):
                return True
            (done,) = db.execute("SELECT last_name FROM searchable").fetchone()
            query = "SELECT id, name FROM names WHERE id > ? ORDER BY id LIMIT ?"
            new = db.execute(query, (done, _NAMES_INDEXED_AT_ONCE)).fetchall()
            if new:
                db.executemany("INSERT INTO name_search (rowid, name) VALUES (?, ?)", new)
                db.execute("UPDATE searchable SET last_name = ?", (new[-1][0],))
        return len(new) == _NAMES_INDEXED_AT_ONCE

    def _advance(self, step: str, least: int, new: Columns) -> Columns | None:
        """Once enough rows await a step, return them and note them as done."""
        (done,) = self._db.execute(f"SELECT {step} FROM progress").fetchone()
        if not new.id or new.id[-1] - done < least:
            return None
        most = _MAX_CAUGHT_UP
        due = database.columns_where(self._db, "id > ? AND id < ?", (done, new.id[0]), most)
        if not due.id:
            due = new
        elif len(due.id) < most:
            due = Columns._make([*old, *more] for old, more in zip(due, new, strict=True))
        self._db.execute(f"UPDATE progress SET {step} = ?", (due.id[-1],))
        return due


def _in_columns(rows: Iterator[Row]) -> Iterator[_Part]:
    """Python's sqlite3 is slow to bind None, so columns that hold nothing else are left out."""
    while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        columns = zip(Row._fields, zip(*part, strict=True), strict=True)
        yield {name: cells for name, cells in columns if not database.is_null(cells)}


def _append(db: sqlite3.Connection, parts: list[_Part]) -> Columns:
    new: dict[str, list[Any]] = {name: [] for name in Columns._fields}
    for part in parts:
        first, count = database.last_id(db) + 1, len(part["id"])
        part["id"] = tuple(range(first, first + count))
        names = ", ".join(f'"{name}"' for name in part)
        database.insert(db, f"INSERT OR FAIL INTO queries ({names}) VALUES {{}}", [*part.values()])
        for name, cells in new.items():
            cells += part.get(name) or [None] * count
    return Columns(**new)
