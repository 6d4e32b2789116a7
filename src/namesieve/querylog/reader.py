"""Search the query log, and sum it up."""

import contextlib
import functools
import sqlite3
from collections.abc import Iterator
from itertools import starmap
from typing import Any

import msgspec

from namesieve.errors import ConfigError
from namesieve.querylog import database, postings
from namesieve.querylog.database import HAS_TRIGRAMS, PERIODS, SEGMENT_BITS, SPAN_BITS, open_to_read
from namesieve.querylog.events import BLOCKED, OUTCOMES, SECURITIES
from namesieve.querylog.rows import Row
from namesieve.rules.clients import ID, NAME, name_matches, typed_client
from namesieve.system.address import parse_ip
from namesieve.wire import text

# A text that is in more names than this is common, and soon met by simply reading backwards.
_FEW_NAMES = 200
_MAX_NAME_TEXT = 100  # of which the index is asked
_TOP_LENGTH = 10
_NO_END = 2**62
_BETWEEN = "id BETWEEN ? AND ?"
_INDEXED = ("client", "dnssec", "verdict")  # the first that is given chooses the index
_EXACT = (*_INDEXED, "type", "client_mac", "client_id")
# For each top list, its column and which rows count.
_TOPS = {
    "names": ("name", f"verdict != '{BLOCKED}'"),
    "blocked": ("name", f"verdict = '{BLOCKED}'"),
    "clients": ("client", "1"),
}


class Search(msgspec.Struct, frozen=True):
    name: str = ""  # any part of it
    client: str = ""
    verdict: str = ""
    type: str = ""
    since: float = 0.0
    after: int = 0  # IDs
    before: int = _NO_END
    dnssec: str = ""
    client_mac: str = ""
    client_id: str = ""
    client_name: str = ""  # a glob


def typed_search(
    name: str, client: str, verdict: str, qtype: str, since: float, dnssec: str = ""
) -> Search:
    """Spell what someone typed as the log spells it."""
    name, number = name.strip(), text.type_number(qtype)
    who = _client_fields(client) if client else {}
    if verdict and verdict not in OUTCOMES:
        raise ConfigError(f"the verdicts are {', '.join(OUTCOMES)}")
    if dnssec and dnssec not in SECURITIES:
        raise ConfigError(f"dnssec is one of {', '.join(SECURITIES)}")
    if qtype and number is None:
        raise ConfigError(f"{qtype!r} is not a record type")
    if "://" in name or not name.isascii():
        with contextlib.suppress(ConfigError):
            name = text.name_as_typed(name)
    name = name.lower().removesuffix(".").replace(" ", "\\032").encode(errors="replace").decode()
    qtype = "" if number is None else text.type_name(number)
    return Search(name, verdict=verdict, type=qtype, since=since, dnssec=dnssec, **who)


def _client_fields(typed: str) -> dict[str, Any]:
    if ip := parse_ip(typed.strip()):
        return {"client": str(ip)}
    with contextlib.suppress(ConfigError):
        if isinstance(client := typed_client(typed), str):
            kind = next((kind for kind in (ID, NAME) if client.startswith(kind)), "")
            field = {ID: "client_id", NAME: "client_name", "": "client_mac"}[kind]
            return {field: client.removeprefix(kind)}
    raise ConfigError(f"the client {typed!r} is not a whole IP address, a MAC, id:ID or a name")


class LogReader:
    """Reads a log of any version. With no database it reads as an empty one."""

    def __init__(self, db: sqlite3.Connection | None) -> None:
        self._db = db
        if db:
            db.create_function("name_matches", 2, functools.lru_cache(1024)(name_matches))

    def last_id(self) -> int:
        """It only falls when the file is replaced."""
        if self._db and not self._is_version_1():
            return database.last_id(self._db)
        return int(self._one(database.LAST_ID_OF_VERSION_1) or 0)

    def rows(self, search: Search) -> Iterator[Row]:
        """The newest come first, and no more are read than are taken."""
        for first, last in reversed(self._ranges(search)):
            yield from self._rows_between(first, last, search)

    def _rows_between(self, first: int, last: int, search: Search) -> Iterator[Row]:
        """The latest rows and the oldest segment have no index, and are simply read."""
        assert self._db
        end = min(self._progress("indexed"), last)
        yield from self._matching(search, _BETWEEN, max(first, end + 1), last)
        if first <= end:
            start = max(first, database.oldest_segment(self._db) + 1 << SEGMENT_BITS)
            if start <= end:
                yield from self._indexed_rows(start, end, search)
            yield from self._matching(search, _BETWEEN, first, min(start - 1, end))

    def _indexed_rows(self, first: int, last: int, search: Search) -> Iterator[Row]:
        assert self._db
        few = self._names_with(search.name) if search.name else None
        field = next((key for key in _INDEXED if getattr(search, key)), None)
        if few is not None:
            field = "name"
        if field is None:  # a vague search
            yield from self._matching(search, _BETWEEN, first, last)
            return
        for segment in range(last >> SEGMENT_BITS, (first >> SEGMENT_BITS) - 1, -1):
            values = [getattr(search, field)]
            if few is not None:
                values = list({name for name, start, end in few if start <= segment <= end})
            for ids in postings.find(self._db, segment, field, values, first, last):
                yield from self._matching(search, f"id IN ({', '.join('?' * len(ids))})", *ids)

    def _matching(self, search: Search, among: str, *ids: int) -> Iterator[Row]:
        assert self._db
        tests = {f"{key} = ?": getattr(search, key) for key in _EXACT}
        tests |= {"time >= ?": search.since, "instr(name, ?)": search.name}
        tests["client_name IS NOT NULL AND name_matches(?, client_name)"] = search.client_name
        tests = {test: value for test, value in tests.items() if value}
        query = f"SELECT * FROM queries WHERE {' AND '.join([among, *tests])} ORDER BY id DESC"
        return starmap(Row, self._db.execute(query, (*ids, *tests.values())))

    def rows_in_order(self, search: Search) -> Iterator[Row]:
        """The oldest come first. One segment at a time is held in memory."""
        for first, last in self._ranges(search):
            for start in range(first, last + 1, 1 << SEGMENT_BITS):
                end = min(start + (1 << SEGMENT_BITS) - 1, last)
                yield from reversed(list(self._rows_between(start, end, search)))

    def overview(self, period: str, now: float) -> dict[str, Any]:
        length, step, top_step = PERIODS[period]
        since = (int(now) - length) // top_step * top_step + top_step
        points = {
            start: {"time": start, "queries": 0, "blocked": 0}
            for start in range(since, int(now) + 1, step)
        }
        verdicts: dict[str, int] = {}
        summarised = self._progress("summarised")
        totals = """SELECT start, verdict, count FROM totals
            WHERE step = ?1 AND start BETWEEN ?2 AND ?3
            UNION ALL SELECT CAST(time AS INTEGER) / ?1 * ?1 AS start, verdict, count(*)
            FROM queries WHERE id > ?4 AND start BETWEEN ?2 AND ?3 GROUP BY start, verdict"""
        for start, verdict, count in self._all(totals, step, since, now, summarised):
            verdicts[verdict] = verdicts.get(verdict, 0) + count
            points[start]["queries"] += count
            points[start]["blocked"] += count if verdict == BLOCKED else 0
        tops = {f"top_{kind}": self._top(kind, top_step, since, now) for kind in _TOPS}
        for item in tops["top_clients"]:
            item["client_name"] = self._client_name(item["name"])
        head = {"period": period, "since": since, "step": step, "queries": sum(verdicts.values())}
        return {**head, "verdicts": verdicts, "points": list(points.values()), **tops}

    def _top(self, kind: str, step: int, since: int, now: float) -> list[dict[str, Any]]:
        column, test = _TOPS[kind]
        query = f"""SELECT key, sum(count) AS total FROM (
            SELECT key, count FROM tops WHERE step = ?1 AND kind = ?2 AND start BETWEEN ?3 AND ?4
            UNION ALL SELECT {column}, 1 FROM queries
            WHERE id > ?5 AND {test} AND CAST(time AS INTEGER) / ?1 * ?1 BETWEEN ?3 AND ?4
            ) GROUP BY key ORDER BY total DESC, key LIMIT {_TOP_LENGTH}"""
        found = self._all(query, step, kind, since, now, self._progress("summarised"))
        return [{"name": key, "count": count} for key, count in found]

    def _progress(self, step: str) -> int:
        if self._is_version_1():  # we cannot use its indexes, and its summaries lack no row
            return 0 if step == "indexed" else _NO_END
        return int(self._one(f"SELECT {step} FROM progress"))

    def _client_name(self, client: str) -> str | None:
        """As its latest row has it."""
        if self._is_version_1():
            return None
        return next((row.client_name for row in self.rows(Search(client=client))), None)

    def _is_version_1(self) -> bool:
        return (self._one("PRAGMA user_version") or 0) < 2

    def _all(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall() if self._db else []

    def _one(self, query: str, *values: object) -> Any:
        return next((row[0] for row in self._all(query, *values)), None)

    def _ranges(self, search: Search) -> list[tuple[int, int]]:
        """The first and last ID of each run of rows that may match, in order."""
        first = max(self._one("SELECT min(id) FROM queries") or _NO_END, search.after + 1)
        last = min(self.last_id(), search.before - 1)
        ranges = [(first, last)]
        is_newer = search.dnssec or search.client_mac or search.client_id or search.client_name
        if is_newer and self._is_version_1():
            return []
        if search.since and not self._is_version_1():
            ranges = []
            recent = "SELECT span FROM spans WHERE latest >= ? AND span < ? ORDER BY span"
            unsummarised = self._progress("summarised") + 1 >> SPAN_BITS
            spans = [span for (span,) in self._all(recent, search.since, unsummarised)]
            for span in (*spans, *range(unsummarised, (last >> SPAN_BITS) + 1)):
                start = span << SPAN_BITS
                if ranges and ranges[-1][1] + 1 == start:
                    start = ranges.pop()[0]
                ranges.append((start, (span + 1 << SPAN_BITS) - 1))
        ranges = [(max(start, first), min(end, last)) for start, end in ranges]
        return [(start, end) for start, end in ranges if start <= end]

    def _names_with(self, part: str) -> list[tuple[str, int, int]] | None:
        """Return the names that hold a text, with their segments, or None if there are many."""
        columns = "SELECT name, first_segment, last_segment FROM names"
        can_use_index = HAS_TRIGRAMS and len(part) >= 3
        indexed = self._one("SELECT last_name FROM searchable") if can_use_index else None
        found = self._all(
            f"{columns} WHERE id > ? AND instr(name, ?) LIMIT ?", indexed or 0, part, _FEW_NAMES + 1
        )
        if indexed:
            matching = f"""{columns} WHERE id IN (SELECT rowid FROM name_search
                WHERE name_search MATCH ? AND instr(name, ?) LIMIT {_FEW_NAMES + 1})"""
            found += self._all(matching, _trigrams(part), part)
        assert self._db
        for segment in self._unnamed_segments():
            if len(found) <= _FEW_NAMES:
                latest = postings.names_with(self._db, segment, part, _FEW_NAMES + 1)
                found += [(name, segment, segment) for name in latest]
        return found if len(found) <= _FEW_NAMES else None

    def _unnamed_segments(self) -> range:
        """Those that are indexed, and whose names are not all in `names` yet."""
        assert self._db
        if self._one("PRAGMA user_version") < 3:
            return range(0)
        first = max(self._progress("named_segment"), database.oldest_segment(self._db) + 1)
        return range(first, (self._progress("indexed") >> SEGMENT_BITS) + 1)


def _trigrams(part: str) -> str:
    """The search index has no positions, which would triple it, so each is sought by itself."""
    text = part[:_MAX_NAME_TEXT].replace("\0", " ")
    found = dict.fromkeys(text[start : start + 3] for start in range(len(text) - 2))
    return " AND ".join('"' + trigram.replace('"', '""') + '"' for trigram in found)


@contextlib.contextmanager
def reading(path: str) -> Iterator[LogReader]:
    """One consistent view of the log, whatever is written meanwhile."""
    db = None
    try:
        if db := open_to_read(path):
            db.execute("BEGIN")
        yield LogReader(db)
    except sqlite3.Error as error:
        raise ConfigError(f"cannot read the query log {path}: {error}") from None
    finally:
        if db:
            db.close()
