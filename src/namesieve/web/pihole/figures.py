"""Our counts in Pi-hole's shapes. One that we lack is null or left out, never zero."""

import itertools
import threading
from collections import Counter
from typing import Annotated, Any

import msgspec

from namesieve.errors import ConfigError
from namesieve.querylog.events import BLOCKED, CACHED, FORWARDED, LOCAL, STALE
from namesieve.querylog.reader import Search, reading
from namesieve.system.address import RECURSIVE, parse_upstream
from namesieve.system.build import __version__
from namesieve.web.api import Api, Period

MOST_ROWS = 20_000  # for one request, since clients give up after 5 s
MOST_NAMES = 100_000


class TopList(msgspec.Struct, frozen=True):
    blocked: bool = False
    count: Annotated[int, msgspec.Meta(ge=0)] = 10


def version() -> dict[str, Any]:
    unknown = {"version": None, "hash": None}
    part = {"local": {"version": f"namesieve {__version__}", "hash": None}, "remote": unknown}
    return {"version": dict.fromkeys(("core", "web", "ftl"), part)}


class Figures:
    """Those of the last day come from the query log. Without one, they are since the start."""

    def __init__(self, api: Api, database: str) -> None:
        self._api, self._names = api, DistinctNames(database)

    def summary(self) -> dict[str, Any]:
        stats = self._api.call("stats")
        day = self._day(stats)
        total, verdicts = day["queries"], Counter(day["verdicts"])
        seen = [
            row["last_seen"] for row in self._api.call("devices")["devices"] if row["last_seen"]
        ]
        lists = [item for item in self._api.call("lists") if item["action"] != "audit"]
        return {
            "queries": {
                "total": total,
                "blocked": verdicts[BLOCKED],
                "percent_blocked": 100 * verdicts[BLOCKED] / (total or 1),
                "unique_domains": self._names.count(day["since"]) if "since" in day else None,
                "forwarded": verdicts[FORWARDED],
                "cached": _cached(verdicts),
            },
            "clients": {"active": sum(t > stats["now"] - 86400 for t in seen), "total": len(seen)},
            "gravity": {"domains_being_blocked": sum(i["kinds"].get("block", 0) for i in lists)},
        }

    def top_domains(self, wanted: TopList) -> dict[str, Any]:
        top, totals = self._top("top_blocked" if wanted.blocked else "top_names", wanted.count)
        return {"domains": [{"domain": i["name"], "count": i["count"]} for i in top], **totals}

    def top_clients(self, wanted: TopList) -> dict[str, Any]:
        if wanted.blocked:
            raise ConfigError("clients are ranked only by all their queries; leave out `blocked`")
        top, totals = self._top("top_clients", wanted.count)
        rows = [{"ip": i["name"], "name": i["client_name"] or "", "count": i["count"]} for i in top]
        return {"clients": rows, **totals}

    def upstreams(self) -> dict[str, Any]:
        stats = self._api.call("stats")
        verdicts = Counter(stats["verdicts"])
        rows = [_upstream("blocklist", verdicts[BLOCKED]), _upstream("cache", _cached(verdicts))]
        for item in sorted(stats["upstreams"], key=lambda item: -item["queries"]):
            is_recursion = item["address"] == str(RECURSIVE)
            address = RECURSIVE if is_recursion else parse_upstream(item["address"])
            host, seconds = address.host or address.scheme, item["round_trip_ms"] / 1000
            rows.append(_upstream(host, item["queries"], address.port, seconds))
        totals = {"forwarded_queries": verdicts[FORWARDED], "total_queries": stats["queries"]}
        return {"upstreams": rows, **totals}

    def _day(self, stats: Any) -> Any:
        return self._api.overview(Period()) if stats["has_query_log"] else stats

    def _top(self, kind: str, count: int) -> tuple[list[Any], dict[str, int]]:
        day = self._day(self._api.call("stats"))
        blocked = day["verdicts"].get(BLOCKED, 0)
        totals = {"total_queries": day["queries"], "blocked_queries": blocked}
        return day.get(kind, [])[:count], totals


def _cached(verdicts: Counter[str]) -> int:
    return verdicts[CACHED] + verdicts[STALE] + verdicts[LOCAL]  # as Pi-hole counts


def _upstream(host: str, count: int, port: int = 0, seconds: float = 0) -> dict[str, Any]:
    statistics = {"response": seconds or None, "variance": None}
    return {"ip": host, "name": host, "port": port or -1, "count": count, "statistics": statistics}


class DistinctNames:
    """Home Assistant's sensor fails without this count. Each row of the log is read only once."""

    def __init__(self, database: str) -> None:
        self._database, self._turn = database, threading.Lock()
        self._last_id = 0
        self._unread: list[tuple[int, int]] = []  # the IDs around each run of rows
        self._times: dict[int, float] = {}  # of the latest query, by the hash of its name

    def count(self, since: float) -> int:
        """It is too low until enough calls have caught up with the log."""
        with self._turn, reading(self._database) as log:
            if (last_id := log.last_id()) < self._last_id:  # the file was replaced
                self._last_id, self._unread, self._times = 0, [], {}
            self._unread = [*self._unread[-100:], (self._last_id, last_id + 1)]
            self._last_id, left = last_id, MOST_ROWS
            times = self._times = {key: t for key, t in self._times.items() if t >= since}
            while self._unread and left:
                after, before = self._unread.pop()
                rows = log.rows(Search(since=since, after=after, before=before))
                for row in itertools.islice(rows, left):
                    if (key := hash(row.name)) in times or len(times) < MOST_NAMES:
                        times[key] = max(row.time, times.get(key, 0))
                    before, left = row.id, left - 1
                if not left:
                    self._unread.append((after, before))
            return len(times)
