"""Hold the query log within its limits, and erase what has gone."""

import sqlite3
from collections.abc import Iterable

from namesieve.querylog import database, postings
from namesieve.querylog.database import (
    BYTES_PER_CHANGE,
    PERIODS,
    SPAN_BITS,
    Columns,
    columns_where,
    room_for,
    size_of,
    transaction,
)
from namesieve.querylog.gaps import GapSweeper

_MAX_DELETED_AT_ONCE = 50_000
_MAX_FORGOTTEN_AT_ONCE = 10_000
# A step of merging the search index, in its pages of 4 KB, and how many steps one call takes.
_MERGE_PAGES, _MERGE_STEPS = 250, 12
_BYTES_PER_MERGED_PAGE = 32768  # the new page and the zeroed one, in the WAL and the file
# A row that is dated further ahead than this was written by a clock that has since gone back.
_AHEAD_SECONDS = 60
# Erasing waits for the disk, and a log in use loses rows all the time.
_ERASE_SECONDS = 60


class Pruner:
    """Deletes rows that are too old or too many. It never assumes that they are in order of time.

    Only the top lists keep a name longer than its rows, and none for longer than `max_age`.
    Deleted bytes are overwritten within a minute. Stray copies go as the sweeper reaches them,
    which in a large file takes several minutes.
    """

    def __init__(self, db: sqlite3.Connection, path: str, sweeper: GapSweeper) -> None:
        self._db, self._path = db, path
        self._sweeper = sweeper
        self._erased_at: float | None = None
        self._has_traces = True  # the last writer may have been killed
        self._is_merging = self._owes_merge = True
        self._has_oldest = True  # names that only the oldest segment has may be in `names`

    def prune(self, now: float, max_age: float, max_size: int) -> None:
        """Each call does a bounded amount of work, and no more than the disk has room for."""
        db = self._db
        most = min(max(room_for(db, self._path) // BYTES_PER_CHANGE, 1), _MAX_DELETED_AT_ONCE)
        db.execute(f"PRAGMA journal_size_limit = {min(max_size // 4, 16 << 20)}")
        db.execute(f"PRAGMA wal_autocheckpoint = {max(min(max_size >> 14, 4000), 16)}")
        while True:
            try:
                most_names = min(most, _MAX_FORGOTTEN_AT_ONCE)
                with transaction(db):
                    names = self._expire(now, max_age, most) | self._shrink(max_size, most)
                    is_dropped = postings.drop_oldest(db, most * len(postings.FIELDS))
                    is_due = is_dropped or self._has_oldest
                    oldest = self._oldest_names(most_names) if is_due else set()
                    self._owes_merge |= self._forget(names | oldest)
                self._has_oldest = len(oldest) == most_names
                self._has_traces |= is_dropped or bool(oldest)
                break
            except sqlite3.OperationalError as error:  # deleting needs room too
                if error.sqlite_errorname != "SQLITE_FULL" or not (most := most // 8):
                    raise
                database.empty_wal(db)
        if most < _MAX_DELETED_AT_ONCE and (names or oldest):
            database.empty_wal(db)
        self._merge()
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
        for length, chart_step, step in PERIODS.values():
            unused = max(cutoff, (now - length) // 3600 * 3600) - chart_step
            db.execute("DELETE FROM totals WHERE step = ? AND start < ?", (chart_step, unused))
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
        query = "SELECT name FROM names WHERE last_segment <= ? ORDER BY +name LIMIT ?"
        values = (database.oldest_segment(self._db), most)
        return {name for (name,) in self._db.execute(query, values)}

    def _forget(self, names: Iterable[str]) -> bool:
        """Delete those that no indexed row has. Return whether any was in the search index."""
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
        return bool(indexed)

    def _merge(self) -> None:
        """The search index only notes a deletion, and keeps the name's parts until it merges.

        A merge ends before the next begins. One that is begun anew keeps what it had written.
        """
        for _ in range(_MERGE_STEPS):
            is_due = self._is_merging or self._owes_merge
            if not (is_due and self._one("SELECT last_name FROM searchable")):
                return
            if room_for(self._db, self._path) < _MERGE_PAGES * _BYTES_PER_MERGED_PAGE:
                database.empty_wal(self._db)
            pages = min(room_for(self._db, self._path) // _BYTES_PER_MERGED_PAGE, _MERGE_PAGES)
            if pages < 1:
                return
            if self._is_merging:
                self._is_merging = self._merge_pages(pages)
            else:  # a negative number begins to merge all levels
                self._is_merging, self._owes_merge = self._merge_pages(-pages), False

    def _merge_pages(self, pages: int) -> bool:
        """Return whether there was work."""
        before = self._db.total_changes
        with transaction(self._db) as db:
            db.execute("INSERT INTO name_search (name_search, rank) VALUES ('merge', ?)", (pages,))
        has_merged = self._db.total_changes - before > 1
        self._has_traces |= has_merged
        return has_merged

    def _one(self, query: str, *values: object) -> int:
        return int(next(iter(self._db.execute(query, values).fetchone() or ()), 0) or 0)


def _ids_of(span: int) -> tuple[int, int]:
    return span << SPAN_BITS, (span + 1 << SPAN_BITS) - 1
