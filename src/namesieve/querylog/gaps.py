"""Overwrite the copies of rows that SQLite leaves in the unused parts of its pages.

When it moves cells between pages, it leaves their old bytes between a page's cell pointers and its
cells. `secure_delete` misses those, and the only SQL that reaches them, VACUUM, rewrites the whole
file. The layout is that of https://www.sqlite.org/fileformat2.html#b_tree_pages.
"""

import os
import sqlite3
import struct

from namesieve.querylog import database

PAGES_AT_ONCE = 16384
# After a deletion. New rows leave copies too, so a log in use may never have a clean pass.
MAX_PASSES = 3
_HEADER_SIZES = {2: 12, 5: 12, 10: 8, 13: 8}  # by the type of a B-tree page
_LOCK_BYTE = 1 << 30
# Other pages start with a page's number, which from here on could be taken for a type.
_MAX_PAGES = 2 << 24


class GapSweeper:
    """Reads the file part by part, and writes only zeros, only to bytes that SQLite never reads.

    So a pass that is cut short at any point leaves the same database, and needs no journal.

    Close it after the connection: closing a file ends all of the process's POSIX locks on it.
    """

    def __init__(self, db: sqlite3.Connection, path: str, identity: database.Identity) -> None:
        self._db, self._path, self._identity = db, path, identity
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        self._size = self._pragma("page_size")
        self._next = 0  # a pass goes down, as pages do when the file shrinks
        self._passes = MAX_PASSES  # that may still begin
        self._owes_pass = True  # the last writer may have been killed

    def close(self) -> None:
        self._file.close()

    @property
    def has_work(self) -> bool:
        return self._owes_pass or self._next > 0

    def note_deletion(self) -> None:
        self._owes_pass, self._passes = True, MAX_PASSES

    def sweep(self) -> bool:
        """Do the next part, once the WAL is empty. Return False if another writer got in first."""
        if (pages := self._pragma("page_count")) >= _MAX_PAGES:
            return True
        if not self._next:
            self._next, self._owes_pass, self._passes = pages, False, self._passes - 1
        end = max(self._next - PAGES_AT_ONCE, 0)
        if stained := [n for n in range(self._next, end, -1) if self._stains(n)]:
            if not self._overwrite(stained):
                return False
            self._owes_pass |= self._passes > 0  # pages can swap places behind a pass
        self._next = end
        return True

    def _overwrite(self, pages: list[int]) -> bool:
        with database.transaction(self._db) as db:
            # With the write lock held and the WAL empty, no checkpoint can change the file.
            is_settled = not os.path.getsize(os.path.realpath(self._path) + "-wal")
            if not is_settled or database.identity_of(self._path) != self._identity:
                return False
            for number in pages:
                for offset, length in self._stains(number):
                    self._file.seek(offset)
                    self._file.write(bytes(length))
            os.fsync(self._file.fileno())
            # A cached page would bring its bytes back. A commit makes other writers drop theirs.
            db.execute(f"PRAGMA user_version = {self._pragma('user_version')}")
        db.execute("PRAGMA shrink_memory")
        return True

    def _stains(self, number: int) -> list[tuple[int, int]]:
        """The offset in the file and the length of each of a page's gaps that is not all zeros."""
        if not _may_hold_rows(number, self._size):
            return []
        self._file.seek(offset := (number - 1) * self._size)
        if len(page := self._file.read(self._size)) < self._size:
            return []
        gaps = [(a, b) for a, b in _gaps(page) if page[a:b] != bytes(b - a)]
        if gaps:  # a damaged page is left as it is
            cells = struct.unpack_from(f">{_short(page, 3)}H", page, _HEADER_SIZES[page[0]])
            if any(a <= cell < b for a, b in gaps for cell in cells):
                return []
        return [(offset + a, b - a) for a, b in gaps]

    def _pragma(self, name: str) -> int:
        return int(self._db.execute(f"PRAGMA {name}").fetchone()[0])


def _may_hold_rows(number: int, size: int) -> bool:
    """Not the schema's page, the locked one, or a pointer map, whose first byte is like a type."""
    locked = _LOCK_BYTE // size + 1
    pointer_map = number - (number - 2) % (size // 5 + 1)
    return number not in (1, locked, pointer_map + (pointer_map == locked))


def _gaps(page: bytes) -> list[tuple[int, int]]:
    """A B-tree page's unallocated region, and its freeblocks less their headers."""
    if page[0] not in _HEADER_SIZES:
        return []
    start, end = _HEADER_SIZES[page[0]] + 2 * _short(page, 3), _short(page, 5) or 1 << 16
    gaps, block = [(start, end)], _short(page, 1)
    while block >= end >= start:
        start, end = block + 4, block + _short(page, block + 2)
        gaps.append((start, end))
        block = _short(page, block)
    return [] if block or not start <= end <= len(page) else gaps


def _short(page: bytes, offset: int) -> int:
    return int.from_bytes(page[offset : offset + 2])
