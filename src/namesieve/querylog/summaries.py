"""What the overview reads instead of the rows, and which rows each minute has."""

import itertools
import operator
import sqlite3
from collections import Counter
from collections.abc import Sequence
from typing import Any

from namesieve.querylog import database
from namesieve.querylog.database import PERIODS
from namesieve.querylog.events import BLOCKED

# Only the leaders of each step are stored, so the top lists are exact at their top alone.
LEADERS = 50
_MAX_COUNTED = 20_000


class _Top:
    """Counts within one step of time, and how much of each is in the file already."""

    def __init__(self, start: int) -> None:
        self.start = start
        self.counts: Counter[str] = Counter()
        self.stored: dict[str, int] = {}

    def add(self, keys: Sequence[str]) -> list[tuple[str, int]]:
        self.counts.update(keys)
        if len(self.counts) > _MAX_COUNTED:
            kept = dict(self.counts.most_common(_MAX_COUNTED // 4))
            self.counts = Counter(kept | {key: self.counts[key] for key in self.stored})
        leaders = self.counts.most_common(LEADERS)
        news = [(key, count - self.stored.get(key, 0)) for key, count in leaders]
        self.stored.update(leaders)
        return [(key, gain) for key, gain in news if gain]


class Summariser:
    """Keeps `totals`, `tops` and `minutes`. After a rollback, make a new one."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._tops: dict[tuple[int, str], _Top] = {}

    def catch_up(self) -> None:
        query = """SELECT CAST(time AS INTEGER) / 60 * 60, id, verdict, name, client FROM queries
            WHERE id > ? ORDER BY id"""
        rows = self._db.execute(query, (database.last_summarised(self._db),))
        for minute, run in itertools.groupby(rows, operator.itemgetter(0)):
            self._add_minute(minute, list(run))

    def trim(self, now: float, cutoff: float, ahead: float) -> None:
        """Summaries stay while their period or their rows do, for the clock may return to those."""
        db = self._db
        first = database.one(db, "SELECT min(id) FROM queries") or database.last_id(db) + 1
        db.execute("DELETE FROM minutes WHERE last_id < ?", (first,))
        earliest, latest = db.execute("SELECT min(start), max(start) FROM minutes").fetchone()
        end = max(ahead, latest or 0)
        for length, chart_step, top_step in PERIODS.values():
            start = min(now - length, now if earliest is None else earliest)
            unused = "step = ? AND start NOT BETWEEN ? AND ?"
            totals = (chart_step, max(start, cutoff) - chart_step, end)
            db.execute(f"DELETE FROM totals WHERE {unused}", totals)
            tops = (top_step, max(start - top_step, cutoff), end)  # no name outlasts max_age
            db.execute(f"DELETE FROM tops WHERE {unused}", tops)

    def _add_minute(self, minute: int, rows: list[Any]) -> None:
        db = self._db
        _, ids, verdicts, names, clients = zip(*rows, strict=True)
        db.execute(database.NOTE_MINUTES.format("VALUES (?, ?, ?)"), (minute, ids[0], ids[-1]))
        db.execute("UPDATE progress SET summarised = ?", (ids[-1],))
        totals = Counter(verdicts).items()
        is_blocked = [verdict == BLOCKED for verdict in verdicts]
        keys = {
            "names": list(itertools.compress(names, map(operator.not_, is_blocked))),
            "blocked": list(itertools.compress(names, is_blocked)),
            "clients": clients,
        }
        add = "DO UPDATE SET count = count + excluded.count"
        for _, chart_step, top_step in PERIODS.values():
            db.executemany(
                f"INSERT INTO totals VALUES (?, ?, ?, ?) ON CONFLICT (step, start, verdict) {add}",
                [(chart_step, minute - minute % chart_step, *pair) for pair in totals],
            )
            start = minute - minute % top_step
            for kind, values in keys.items():
                top = self._tops.get((top_step, kind))
                if top is None or top.start != start:
                    top = self._tops[top_step, kind] = _Top(start)
                db.executemany(
                    "INSERT INTO tops VALUES (?, ?, ?, ?, ?) "
                    f"ON CONFLICT (step, kind, start, key) {add}",
                    [(top_step, kind, start, *pair) for pair in top.add(values)],
                )
