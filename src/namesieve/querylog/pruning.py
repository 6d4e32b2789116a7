"""Hold the query log within its limits, and erase what has gone."""

import sqlite3
from collections.abc import Iterable

from namesieve.querylog import database, postings
from namesieve.querylog.database import (
    PERIODS,
    SPAN_BITS,
    Columns,
    columns_where,
    size_of,
    transaction,
)
from namesieve.querylog.gaps import GapSweeper

_MAX_DELETED_AT_ONCE = 50_000
# A row that is dated further ahead than this was written by a clock that has since gone back.
_AHEAD_SECONDS = 60
# Erasing waits for the disk, and a log in use loses rows all the time.
_ERASE_SECONDS = 60


class Pruner:
    """Deletes rows that are too old or too many. It never assumes that they are in order of time.

    No name outlasts its rows, and deleted bytes are overwritten within a minute. Stray copies
    go as the sweeper reaches them, which in a large file takes several minutes.
    """

    def __init__(self, db: sqlite3.Connection, sweeper: GapSweeper) -> None:
        self._db = db
        self._sweeper = sweeper
        self._erased_at: float | None = None
        self._has_traces = True  # the last writer may have been killed
        self._is_merging = True
        self._has_oldest = True  # names that only the oldest segment has may be in `names`

    def prune(self, now: float, max_age: float, max_size: int) -> None:
        """Each call does a bounded amount of work."""
        db, most = self._db, _MAX_DELETED_AT_ONCE
        db.execute(f"PRAGMA journal_size_limit = {min(max_size // 4, 16 << 20)}")
        db.execute(f"PRAGMA wal_autocheckpoint = {max(min(max_size >> 14, 4000), 16)}")
        while True:
            try:
                with transaction(db):
                    names = self._expire(now, max_age, most) | self._shrink(max_size, most)
                    is_dropped = postings.drop_oldest(db, most * len(postings.FIELDS))
                    oldest = self._oldest_names(most) if is_dropped or self._has_oldest else set()
                    indexed = self._forget(names | oldest)
                self._has_oldest = len(oldest) == most
                self._has_traces |= is_dropped or bool(oldest)
                break
            except sqlite3.OperationalError as error:  # deleting needs room too
                if error.sqlite_errorname != "SQLITE_FULL" or not (most := most // 8):
                    raise
        self._merge(indexed)
        if size_of(db, with_free_pages=True) > max_size:
            db.executescript("PRAGMA incremental_vacuum(5000)")
        if self._erased_at is None or abs(now - self._erased_at) >= _ERASE_SECONDS:
            self._erased_at = now if self.erase() else None

    def erase(self) -> bool:
        """Drop the earlier states of pages, and stray copies of rows. Return whether it ran."""
        if self._has_traces:
            self._sweeper.note_deletion()
        if not (self._sweeper.has_work and database.empty_wal(self._db)):
            return False
        self._has_traces = False
        return self._sweeper.sweep()

    def _expire(self, now: float, max_age: float, most: int) -> set[str]:
        db, cutoff, ahead = self._db, now - max_age, now + _AHEAD_SECONDS
        names: set[str] = set()
        last = 0
        summarised = self._one("SELECT summarised FROM progress")
        if self._one("SELECT 1 FROM queries WHERE id > ? AND time < ?", summarised, cutoff):
            database.note_spans(db, summarised + 1, database.last_id(db))
        spans = "SELECT span FROM spans WHERE earliest < ? ORDER BY span LIMIT ?"
        for (span,) in db.execute(spans, (cutoff, (most >> SPAN_BITS) + 1)).fetchall():
            old = "id BETWEEN ? AND ? AND time < ?"
            if (rows := columns_where(db, old, (*_ids_of(span), cutoff), most)).id:
                names |= self._delete(rows)
                last = rows.id[-1]
        # Whatever its date, a row that was written before an expired one is at least as old.
        spans = "SELECT span FROM spans WHERE span <= ? AND latest > ?"
        for (span,) in db.execute(spans, (last >> SPAN_BITS, ahead)).fetchall() if last else ():
            first, end = _ids_of(span)
            early = "id BETWEEN ? AND ? AND time > ?"
            if (rows := columns_where(db, early, (first, min(end, last), ahead), -1)).id:
                names |= self._delete(rows)
                db.execute("DELETE FROM totals WHERE start > ?", (ahead,))
                db.execute("DELETE FROM tops WHERE start > ?", (ahead,))
        for step in {step for _, *steps in PERIODS.values() for step in steps}:
            db.execute("DELETE FROM totals WHERE step = ? AND start < ?", (step, cutoff - step))
        for length, _, step in PERIODS.values():
            for kind in ("names", "blocked", "clients"):
                tops = "DELETE FROM tops WHERE step = ? AND kind = ? AND start < ?"
                db.execute(tops, (step, kind, now - min(max_age, length + step)))
        return names

    def _shrink(self, max_size: int, most: int) -> set[str]:
        db = self._db
        if (size := size_of(db)) <= max_size:
            return set()
        (spans,) = db.execute("SELECT count(*) FROM spans").fetchone()
        first, last = (self._one(f"SELECT {f}(id) FROM queries") for f in ("min", "max"))
        count = min(last - first, spans + 1 << SPAN_BITS)  # the latest rows are in no span yet
        surplus = int(count * (1 - 0.9 * max_size / size)) + 1
        return self._delete(columns_where(db, "1", (), min(surplus, most)))

    def _delete(self, rows: Columns) -> set[str]:
        """Return their names."""
        db = self._db
        db.executemany("DELETE FROM queries WHERE id = ?", zip(rows.id))
        postings.remove(db, rows)
        for span, part in database.split(rows.id, SPAN_BITS):
            db.execute("UPDATE progress SET deleted = ?1 WHERE deleted < ?1", rows.id[part][-1:])
            db.execute("DELETE FROM spans WHERE span = ?", (span,))
            database.note_spans(db, *_ids_of(span))
            self._has_traces = True
        return set(rows.name)

    def _oldest_names(self, most: int) -> set[str]:
        """They go together, because each deletion has the whole search index written again."""
        query = "SELECT name FROM names WHERE last_segment <= ? LIMIT ?"
        values = (database.oldest_segment(self._db), most)
        return {name for (name,) in self._db.execute(query, values)}

    def _forget(self, names: Iterable[str]) -> int:
        """Delete those that no indexed row has. Return how many were in the search index."""
        db = self._db
        oldest = database.oldest_segment(db)
        known = "SELECT id, first_segment, last_segment FROM names WHERE name = ?"
        gone = [
            (number, name)
            for name in names
            for number, first, last in db.execute(known, (name,)).fetchall()
            if not any(
                postings.has_name(db, n, name) for n in range(last, max(first - 1, oldest), -1)
            )
        ]
        searchable = self._one("SELECT last_name FROM searchable")
        if indexed := sorted(row for row in gone if row[0] <= searchable):
            db.executemany(
                "INSERT INTO name_search (name_search, rowid, name) VALUES ('delete', ?, ?)",
                indexed,
            )
        db.executemany("DELETE FROM names WHERE id = ?", [row[:1] for row in gone])
        return len(indexed)

    def _merge(self, deleted: int) -> None:
        """The search index only notes a deletion, and keeps the name's parts until it merges."""
        if (deleted or self._is_merging) and self._one("SELECT last_name FROM searchable"):
            before = self._db.total_changes
            pages = -(100 + deleted) if deleted else 1000  # begin with all levels, or go on
            merge = "INSERT INTO name_search (name_search, rank) VALUES ('merge', ?)"
            with transaction(self._db):
                self._db.execute(merge, (pages,))
            self._is_merging = self._db.total_changes - before > 1
            self._has_traces |= self._is_merging

    def _one(self, query: str, *values: object) -> int:
        return int(next(iter(self._db.execute(query, values).fetchone() or ()), 0) or 0)


def _ids_of(span: int) -> tuple[int, int]:
    return span << SPAN_BITS, (span + 1 << SPAN_BITS) - 1
