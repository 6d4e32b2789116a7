"""What one device has asked for, summed up from the query log."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

from namesieve.lists import services
from namesieve.querylog.events import BLOCKED
from namesieve.querylog.reader import LogReader, typed_search
from namesieve.querylog.rows import Row

MOST_ROWS = 20_000

_TOP_LENGTH = 10


def activity(log: LogReader, clients: Sequence[str], since: float) -> dict[str, Any]:
    """`clients` are the device's ID, its MAC or its address. Only its latest rows are read."""
    rows: dict[int, Row] = {}
    for client in clients:
        found = log.rows(typed_search("", client, "", "", since))
        rows |= {row.id: row for row in itertools.islice(found, MOST_ROWS)}
    latest = [rows[id] for id in sorted(rows, reverse=True)[:MOST_ROWS]]
    asked = Counter(row.name for row in latest)
    blocked = Counter(row.name for row in latest if row.verdict == BLOCKED)  # the latest first
    used: Counter[str] = Counter()
    stopped: Counter[str] = Counter()
    for name, count in asked.items():
        if service := services.owner_of(name):
            used[service.name] += count
            stopped[service.name] += blocked[name]
    return {
        "since": latest[-1].time if len(latest) == MOST_ROWS else since,
        "queries": len(latest),
        "blocked": blocked.total(),
        "top_names": _listed((asked - blocked).most_common(_TOP_LENGTH)),
        "last_blocked": _listed(list(blocked.items())[:_TOP_LENGTH]),
        "services": [
            {"name": name, "count": count, "blocked": stopped[name]}
            for name, count in used.most_common()
        ],
    }


def _listed(pairs: list[tuple[str, int]]) -> list[dict[str, Any]]:
    return [{"name": name, "count": count} for name, count in pairs]
