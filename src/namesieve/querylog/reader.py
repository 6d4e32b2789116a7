"""Search the query log, and sum it up."""

import contextlib
import functools
import re
import sqlite3
from collections.abc import Iterator
from itertools import starmap
from typing import Any, NamedTuple

import msgspec

from namesieve.errors import ConfigError
from namesieve.querylog import database
from namesieve.querylog.database import LATER_COLUMNS, PERIODS, one, transaction
from namesieve.querylog.events import BLOCKED, OUTCOMES, SECURITIES
from namesieve.querylog.rows import Row
from namesieve.rules.clients import ID, NAME, name_matches, typed_client
from namesieve.system.address import parse_ip
from namesieve.wire import text

# A step of a search ends when it has read so many rows, or found so many.
STEP_READS, STEP_FINDS = 50_000, 200
_TOP_LENGTH = 10
_NO_END = 2**62
_EXACT = ("client", "verdict", "type", "dnssec", "client_mac", "client_id")
# For each field of a search, what it asks of a row.
_TESTS = {key: f"{key} = :{key}" for key in _EXACT} | {
    "since": "time >= :since",
    "name": "instr(name, :name)",
    # A call into Python for each row would take most of the time, so LIKE rules out the most.
    "client_name": """(client_name LIKE :like OR client_name LIKE :like || '.%')
        AND name_matches(:client_name, client_name)""",
}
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


class SearchStep(NamedTuple):
    """A part of a search."""

    rows: list[Row]
    reached: int  # the last ID that was read
    left: int  # how many IDs are still to be read


class LogReader:
    """Reads a log of any version.

    It holds no transaction between two steps, as that would keep the writer from reusing its WAL.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        db.create_function("name_matches", 2, functools.lru_cache(1024)(name_matches))
        with transaction(db, "DEFERRED"):
            self._version, self._last_id = one(db, "PRAGMA user_version"), database.last_id(db)
            self._summarised = database.last_summarised(db)

    def last_id(self) -> int:
        """As it was at the opening; no later row is read. It only falls with a new file."""
        return self._last_id

    def rows(self, search: Search, in_order: bool = False) -> Iterator[Row]:
        """The newest come first, unless `in_order`. Few more are read than are taken."""
        return (row for step in self.steps(search, in_order) for row in step.rows)

    def steps(self, search: Search, in_order: bool = False) -> Iterator[SearchStep]:
        """Each takes a moment, however large the log is and however few rows match."""
        values = msgspec.structs.asdict(search)
        # LIKE knows the cases of ASCII alone. A Turkish dotted I is lowered to an i and a dot.
        values["like"] = re.sub(r"\*|i?[^ -~]", "%", search.client_name)
        tests = ["id BETWEEN :low AND :high", *(_TESTS[key] for key in _TESTS if values[key])]
        query = f"""SELECT * FROM queries WHERE {" AND ".join(tests)}
            ORDER BY id {"ASC" if in_order else "DESC"} LIMIT {STEP_FINDS}"""
        ids = self._ids(search) if in_order else self._ids(search)[::-1]
        while part := ids[:STEP_READS]:
            values["low"], values["high"] = sorted((part[0], part[-1]))
            found = self._db.execute(query, values).fetchall()
            reached = found[-1][0] if len(found) == STEP_FINDS else part[-1]
            ids = ids[ids.index(reached) + 1 :]
            yield SearchStep(list(starmap(Row, found)), reached, len(ids))

    def overview(self, period: str, now: float) -> dict[str, Any]:
        length, step, top_step = PERIODS[period]
        since = (int(now) - length) // top_step * top_step + top_step
        points = {
            start: {"time": start, "queries": 0, "blocked": 0}
            for start in range(since, int(now) + 1, step)
        }
        query = """SELECT start, verdict, count FROM totals
            WHERE step = ?1 AND start BETWEEN ?2 AND ?3
            UNION ALL SELECT CAST(time AS INTEGER) / ?1 * ?1 AS start, verdict, count(*)
            FROM queries WHERE id > ?4 AND start BETWEEN ?2 AND ?3 GROUP BY start, verdict"""
        with transaction(self._db, "DEFERRED") as db:
            summarised = database.last_summarised(db)
            totals = self._all(query, step, since, now, summarised)
            leaders = {kind: self._top(kind, top_step, since, now, summarised) for kind in _TOPS}
        verdicts: dict[str, int] = {}
        for start, verdict, count in totals:
            verdicts[verdict] = verdicts.get(verdict, 0) + count
            points[start]["queries"] += count
            points[start]["blocked"] += count if verdict == BLOCKED else 0
        tops = {
            f"top_{kind}": [{"name": key, "count": count} for key, count, _ in found]
            for kind, found in leaders.items()
        }
        for item, (client, _, start) in zip(tops["top_clients"], leaders["clients"], strict=True):
            item["client_name"] = self._client_name(client, start, start + top_step)
        head = {"period": period, "since": since, "step": step, "queries": sum(verdicts.values())}
        return {**head, "verdicts": verdicts, "points": list(points.values()), **tops}

    def _top(self, kind: str, step: int, since: int, now: float, summarised: int) -> list[Any]:
        """Each leader, with its count and the start of its latest step."""
        column, test = _TOPS[kind]
        query = f"""SELECT key, sum(count) AS total, max(start) FROM (
            SELECT key, count, start FROM tops
            WHERE step = ?1 AND kind = ?2 AND start BETWEEN ?3 AND ?4
            UNION ALL SELECT {column}, 1, CAST(time AS INTEGER) / ?1 * ?1 AS start FROM queries
            WHERE id > ?5 AND {test} AND start BETWEEN ?3 AND ?4
            ) GROUP BY key ORDER BY total DESC, key LIMIT {_TOP_LENGTH}"""
        return self._all(query, step, kind, since, now, summarised)

    def _client_name(self, client: str, start: int, end: int) -> str | None:
        """As its latest row has it, which is not summed up yet or else is between these times."""
        if self._version < 2:
            return None
        ranges = [(self._summarised + 1, self._last_id), self._summarised_ids(start, end)]
        query = """SELECT client_name FROM queries WHERE id BETWEEN ? AND ? AND client = ?
            ORDER BY id DESC LIMIT 1"""
        return next((name for ids in ranges for (name,) in self._all(query, *ids, client)), None)

    def _ids(self, search: Search) -> range:
        """Those of the rows that may match."""
        if self._version < 2 and any(getattr(search, key, "") for key in LATER_COLUMNS):
            return range(0)
        if not (first := one(self._db, "SELECT min(id) FROM queries")):
            return range(0)
        if search.since:
            first = max(first, self._summarised_ids(search.since, _NO_END)[0])
        return range(max(first, search.after + 1), min(self._last_id + 1, search.before))

    def _summarised_ids(self, start: float, end: float) -> tuple[int, int]:
        """The first and the last that a row between two times may have, if it is summed up."""
        if self._version < 4:
            return 1, self._summarised
        query = "SELECT min(first_id), max(last_id) FROM minutes WHERE start > ? AND start < ?"
        ((first, last),) = self._all(query, start - 60, end)
        return min(first or _NO_END, self._summarised + 1), last or 0

    def _all(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall()


@contextlib.contextmanager
def reading(path: str) -> Iterator[LogReader]:
    try:
        with contextlib.closing(database.open_to_read(path)) as db:
            yield LogReader(db)
    except sqlite3.Error as error:
        raise ConfigError(f"cannot read the query log {path}: {error}") from None
