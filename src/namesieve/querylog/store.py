"""Append rows to the query log, and trim it from the front."""

import contextlib
import itertools
import os
import shutil
import sqlite3
from collections.abc import Iterable

from namesieve.querylog import database
from namesieve.querylog.database import one, room_for, size_of, transaction
from namesieve.querylog.rows import Row
from namesieve.querylog.summaries import Summariser
from namesieve.system import files

# So many rows gather before they are summed up. The overview goes through them one by one, but
# fewer would have the same pages written more often.
SUMMARY_ROWS = 2048
_ROWS_AT_ONCE = 999 // len(Row._fields)  # a statement has 999 parameters before SQLite 3.32
_MAX_DELETED_AT_ONCE = 50_000
BYTES_PER_ROW = 1024  # of the disk, that it may take to add or delete one
# Deleting rows needs room too, so a log that took the disk's last byte could never shrink.
_RESERVE_BYTES = 32 << 20
# A row that is dated further ahead than this was written by a clock that has since gone back.
_AHEAD_SECONDS = 60
# Emptying the WAL waits for the disk, and a log in use may lose rows all the time.
_ERASE_SECONDS = 60

_DELETE = "DELETE FROM queries WHERE id IN (SELECT id FROM queries WHERE {} ORDER BY id LIMIT ?)"


class LogStore:
    """The writer's connection. The log's owner may delete any rows meanwhile."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._db, self._identity = database.open_to_write(path)
        self._summariser = Summariser(self._db)
        self._expired_to: float | None = None
        self._erased_at = 0.0
        self._has_traces = True  # of deleted rows; the last writer may have been killed

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error, OSError):
            if self.is_at(self.path):
                database.empty_wal(self._db)
            elif self._is_emptied():  # closing would copy stray pages into it from the WAL
                os.unlink(os.path.realpath(self.path))
        self._db.close()

    def is_at(self, path: str) -> bool:
        """Whether the files at this path are the ones that we have open."""
        is_same = path == self.path and database.identity_of(path) == self._identity
        return is_same and not self._is_emptied()

    def _is_emptied(self) -> bool:
        """As by `> queries.sqlite`, which SQLite does not notice."""
        stamp = files.stamp_of(self.path)
        return stamp is not None and stamp[:2] == self._identity[0] and not stamp[2]

    def has_room(self, rows: int) -> bool:
        total = shutil.disk_usage(os.path.dirname(os.path.realpath(self.path))).total
        needed = min(_RESERVE_BYTES, total // 4) + rows * BYTES_PER_ROW
        if room_for(self._db, self.path) < needed:
            database.release_free_pages(self._db, self.path)
        return room_for(self._db, self.path) >= needed

    def add(self, rows: Iterable[Row]) -> None:
        rows = iter(rows)
        with transaction(self._db) as db:
            last = database.last_id(db)
            while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
                _insert(db, part, last + 1)
                last += len(part)
            if last - database.last_summarised(db) >= SUMMARY_ROWS:
                self._summariser.catch_up()

    def tidy(self, now: float, max_age: float, max_size: int) -> None:
        """Each call deletes a bounded number of rows, and no more than the disk has room for."""
        db, cutoff = self._db, round(now - max_age, 3)
        db.execute(f"PRAGMA journal_size_limit = {min(max_size // 4, 16 << 20)}")
        db.execute(f"PRAGMA wal_autocheckpoint = {max(min(max_size >> 14, 4000), 16)}")
        if cutoff != self._expired_to or size_of(db) > max_size:
            try:
                with transaction(db):  # so that all rows are in `minutes`, and still count
                    self._summariser.catch_up()
            except sqlite3.OperationalError:  # deleting may make the room for it
                self._summariser = Summariser(db)
            self._trim(now, cutoff, max_size)
        if size_of(db) < size_of(db, with_free_pages=True) > max_size:
            database.release_free_pages(db, self.path)
        is_due = self._has_traces and abs(now - self._erased_at) >= _ERASE_SECONDS
        if is_due and database.empty_wal(db):
            self._has_traces, self._erased_at = False, now

    def _trim(self, now: float, cutoff: float, max_size: int) -> None:
        db, changes = self._db, self._db.total_changes
        most = min(max(room_for(db, self.path) // BYTES_PER_ROW, 1), _MAX_DELETED_AT_ONCE)
        while True:
            try:
                with transaction(db):
                    expired = self._expire(cutoff, now + _AHEAD_SECONDS, most)
                    self._shrink(max_size, most)
                    self._summariser.trim(now, cutoff, now + _AHEAD_SECONDS)
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorname != "SQLITE_FULL" or not (most := most // 8):
                    raise
                database.empty_wal(db)
        self._expired_to = cutoff if expired < most else None
        self._has_traces |= db.total_changes > changes
        if most < _MAX_DELETED_AT_ONCE:  # the next step needs the room
            database.empty_wal(db)

    def _expire(self, cutoff: float, ahead: float, most: int) -> int:
        """Return how many rows went."""
        db = self._db
        end = one(db, "SELECT max(last_id) FROM minutes WHERE start < ?", cutoff)
        last = one(db, "SELECT max(id) FROM queries WHERE id <= ? AND time < ?", end or 0, cutoff)
        # A row from the future that was written before an expired one is at least as old.
        delete = _DELETE.format("id <= ? AND time NOT BETWEEN ? AND ?")
        count = db.execute(delete, (last or 0, cutoff, ahead, most)).rowcount
        if count < most:
            emptied = "start + 60 <= ? OR (start > ? AND last_id <= ?)"
            db.execute(f"DELETE FROM minutes WHERE {emptied}", (cutoff, ahead, last))
        return count

    def _shrink(self, max_size: int, most: int) -> None:
        """Go a tenth below the limit, so that this is not due again at once."""
        db, step = self._db, min(most, 100)
        for _ in range(most // step if size_of(db) > max_size else 0):
            if not db.execute(_DELETE.format("1"), (step,)).rowcount:
                break
            if size_of(db) <= 0.9 * max_size:
                break


def _insert(db: sqlite3.Connection, rows: list[Row], first_id: int) -> None:
    """One statement for many rows is quicker. Python is slow to bind None, so we leave it out."""
    columns = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
    columns["id"] = tuple(range(first_id, first_id + len(rows)))
    nulls = (None,) * len(rows)
    columns = {f'"{name}"': cells for name, cells in columns.items() if cells != nulls}
    values = ", ".join([f"({', '.join('?' * len(columns))})"] * len(rows))
    cells = list(itertools.chain.from_iterable(zip(*columns.values(), strict=True)))
    # With OR FAIL, SQLite keeps no journal to undo the statement; the transaction does that.
    db.execute(f"INSERT OR FAIL INTO queries ({', '.join(columns)}) VALUES {values}", cells)
