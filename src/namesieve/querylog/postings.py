"""The query log's index: the IDs of the rows that have a name, a client, a verdict or a security.

SQLite would update indexes of its own at each commit, at the cost of several pages. This one is
written in bulk, with one entry for many rows.

Two things spare the disk. The oldest segment has no index, which would be written again whenever
some of its rows expire. And `names`, where a change can fall on any page, takes in a segment only
once that is complete.
"""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from namesieve.querylog import database

FIELDS = ("name", "client", "verdict", "dnssec")
_NAME = FIELDS.index("name")
_MAX_IDS = 64  # so that an entry needs no overflow page

_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(list[int]).decode

_NOTE_NAMES = """INSERT OR FAIL INTO names (name, first_segment, last_segment) VALUES {}
    ON CONFLICT (name) DO UPDATE SET
        first_segment = min(first_segment, excluded.first_segment),
        last_segment = max(last_segment, excluded.last_segment)
    WHERE excluded.last_segment NOT BETWEEN first_segment AND last_segment"""
_KEY = "segment = ? AND field = ? AND value = ?"


def add(db: sqlite3.Connection, rows: database.Columns) -> None:
    for segment, field, ids_by_value in _grouped(rows, database.oldest_segment(db)):
        entries = [
            (segment, field, value, part[-1], _pack(part))
            for value in sorted(ids_by_value)
            for part in _parts(ids_by_value[value])
        ]
        insert = "INSERT OR FAIL INTO postings VALUES {}"
        database.insert(db, insert, list(zip(*entries, strict=True)))


def note_names(db: sqlite3.Connection, most: int) -> bool:
    """Put more names of a complete segment in `names`. Return False if none was due."""
    progress = "SELECT named_segment, named_up_to, indexed FROM progress"
    segment, after, indexed = db.execute(progress).fetchone()
    segment, after = max((segment, after), (database.oldest_segment(db) + 1, ""))
    if segment >= indexed + 1 >> database.SEGMENT_BITS:
        return False
    query = """SELECT DISTINCT value FROM postings
        WHERE segment = ? AND field = ? AND value > ? ORDER BY value LIMIT ?"""
    names = [name for (name,) in db.execute(query, (segment, _NAME, after, most))]
    database.insert(db, _NOTE_NAMES, [names, [segment] * len(names), [segment] * len(names)])
    done = (segment, names[-1]) if len(names) == most else (segment + 1, "")
    db.execute("UPDATE progress SET named_segment = ?, named_up_to = ?", done)
    return True


def drop_oldest(db: sqlite3.Connection, most: int) -> bool:
    """Delete entries up to those of the oldest segment. Return whether there were any."""
    key = "segment, field, value, last"
    some = f"SELECT {key} FROM postings WHERE segment <= ? LIMIT ?"
    values = (database.oldest_segment(db), most)
    return db.execute(f"DELETE FROM postings WHERE ({key}) IN ({some})", values).rowcount > 0


def names_with(db: sqlite3.Connection, segment: int, part: str, most: int) -> list[str]:
    query = """SELECT DISTINCT value FROM postings
        WHERE segment = ? AND field = ? AND instr(value, ?) LIMIT ?"""
    return [name for (name,) in db.execute(query, (segment, _NAME, part, most))]


def remove(db: sqlite3.Connection, rows: database.Columns) -> None:
    entries = f"SELECT last, ids FROM postings WHERE {_KEY} AND last >= ?"
    for segment, field, ids_by_value in _grouped(rows, database.oldest_segment(db)):
        for value, ids in ids_by_value.items():
            key, gone = (segment, field, value), set(ids)
            for last, packed in db.execute(entries, (*key, ids[0])).fetchall():
                if not (kept := [number for number in _unpack(packed) if number not in gone]):
                    db.execute(f"DELETE FROM postings WHERE {_KEY} AND last = ?", (*key, last))
                elif (rest := _pack(kept)) != packed:
                    update = f"UPDATE postings SET ids = ? WHERE {_KEY} AND last = ?"
                    db.execute(update, (rest, *key, last))
                if last >= ids[-1]:
                    break


def has_name(db: sqlite3.Connection, segment: int, name: str) -> bool:
    key = (segment, _NAME, name)
    return bool(db.execute(f"SELECT 1 FROM postings WHERE {_KEY} LIMIT 1", key).fetchone())


def find(
    db: sqlite3.Connection, segment: int, field: str, values: list[str], first: int, last: int
) -> Iterator[list[int]]:
    """Yield the IDs from `first` to `last` that have any of the values, the latest parts first."""
    if not values:
        return
    query = f"""SELECT ids FROM postings WHERE segment = ? AND field = ?
        AND value IN ({", ".join("?" * len(values))}) AND last >= ? ORDER BY last DESC"""
    entries = db.execute(query, (segment, FIELDS.index(field), *values, first))
    parts: Iterable[list[int]] = (_unpack(packed) for (packed,) in entries)
    if len(values) > 1:  # their rows lie between each other's
        parts = reversed(_parts(sorted(itertools.chain.from_iterable(parts))))
    for part in parts:
        if ids := [number for number in part if first <= number <= last]:
            yield ids


def _grouped(
    rows: database.Columns, oldest: int
) -> Iterator[tuple[int, int, dict[str, list[int]]]]:
    """For each segment after the oldest, and each field, the IDs of each value."""
    for segment, part in database.split(rows.id, database.SEGMENT_BITS):
        for number, field in enumerate(FIELDS) if segment > oldest else ():
            values: Sequence[str | None] = getattr(rows, field)[part]
            if not database.is_null(values):
                yield segment, number, _by_value(list(rows.id[part]), values)


def _by_value(ids: list[int], values: Sequence[str | None]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for position, value in enumerate(values):
        if (known := found.get(value)) is not None:  # type: ignore[arg-type]
            known.append(ids[position])
        elif value is not None:
            found[value] = [ids[position]]
    return found


def _parts(ids: list[int]) -> list[list[int]]:
    if len(ids) <= _MAX_IDS:
        return [ids] if ids else []
    return [ids[start : start + _MAX_IDS] for start in range(0, len(ids), _MAX_IDS)]
