"""Prometheus metrics. No label holds a name that was asked, a client, or a URL's path."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from namesieve.pipeline.counters import BUCKETS

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Samples = Iterable[tuple[Any, ...]]  # the labels' values, then the number


def render(stats: dict[str, Any]) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Metrics(stats))
    return generate_latest(registry)


def _family(name: str, text: str, labels: str, samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"namesieve_{name}", text, labels=labels.split())
    for *values, number in samples:
        family.add_metric(values, number)
    return family


def _distinct(labels: Iterable[str]) -> list[str]:
    seen: list[str] = []
    for label in labels:
        seen.append(f"{label} ({len(seen) + 1})" if label in seen else label)
    return seen


def _list_label(item: dict[str, Any]) -> str:
    url = re.match(r"\w+://([^/?#]*)", item["source"])
    return str(item["name"] or (url[1] if url else os.path.basename(item["source"])))


class _Metrics(Collector):
    """The server's statistics at one moment, as Prometheus wants them."""

    def __init__(self, stats: dict[str, Any]) -> None:
        self._stats = stats

    def collect(self) -> Iterator[Metric]:
        stats = self._stats
        queries = [
            (verdict, qtype, count)
            for verdict, types in stats["types"].items()
            for qtype, count in {"A": 0, **types}.items()
        ]
        yield _family("queries_total", "Queries answered.", "verdict type", queries)
        yield _family(
            "validated_total", "Replies, by their validation.", "dnssec", stats["dnssec"].items()
        )
        yield self._durations()
        yield _family("drops_total", "What was dropped.", "reason", stats["drops"].items())
        yield _family("reloads_total", "Reloads of the config.", "result", stats["reloads"].items())
        yield _family(
            "redis_lookups_total", "Look-ups in Redis.", "result", stats["shared_cache"].items()
        )
        verdicts = stats["verdicts"]
        for name, text, number in (
            ("cache_hits_total", "Answers from the cache.", verdicts["cached"]),
            (
                "cache_misses_total",
                "Answers that needed an upstream.",
                sum(verdicts[key] for key in ("forwarded", "stale", "failed")),
            ),
            ("cache_entries", "Entries in the cache.", stats["cache_entries"]),
            ("cache_bytes", "The cache's estimated size.", stats["cache_bytes"]),
            ("queries_in_flight", "Queries that wait for an upstream.", stats["in_flight"]),
            ("connections", "Open connections of clients.", stats["connections"]),
            ("workers", "Serving processes.", stats["workers"]),
            ("paused", "Whether blocking is paused.", bool(stats["paused_until"])),
            ("config_ok", "Whether the last reload worked.", not stats["reload_error"]),
            ("start_time_seconds", "When the server started.", stats["started"]),
            *(
                [("redis_up", "Whether Redis is in use.", stats["redis"]["is_up"])]
                if stats["redis"]
                else []
            ),
        ):
            yield _family(name, text, "", [(number,)])

        if following := stats["following"]:
            is_in_step = bool(following["in_step_since"])
            yield _family(
                "in_step", "Whether it has the first server's config.", "", [(is_in_step,)]
            )
        else:
            states = [item["state"] for item in stats["followers"]]
            counts = [(s.replace(" ", "_"), states.count(s)) for s in ("in step", "behind", "gone")]
            yield _family("followers", "Servers that follow this one.", "state", counts)

        addresses = (re.sub(r"(?<=\d)/[^#]*", "", item["address"]) for item in stats["upstreams"])
        upstreams = list(zip(_distinct(addresses), stats["upstreams"], strict=True))
        for name, text, key, scale in (
            ("up", "Whether it answers.", "is_up", 1),
            ("queries_total", "Queries sent to it.", "queries", 1),
            ("failures_total", "Queries that it failed.", "failures", 1),
            ("round_trip_seconds", "Its smoothed time to answer.", "round_trip_ms", 0.001),
        ):
            yield _family(
                f"upstream_{name}",
                text,
                "upstream",
                [(label, item[key] * scale) for label, item in upstreams if item[key] is not None],
            )

        lists = list(zip(_distinct(map(_list_label, stats["lists"])), stats["lists"], strict=True))
        yield _family(
            "list_rules", "Rules in a list.", "list", [(n, item["rules"]) for n, item in lists]
        )
        yield _family(
            "list_skipped_lines",
            "Lines skipped.",
            "list",
            [(n, item["skipped"]) for n, item in lists],
        )
        ages = [(n, max(stats["now"] - item["updated"], 0)) for n, item in lists if item["updated"]]
        yield _family("list_age_seconds", "Since it was written, or found current.", "list", ages)

    def _durations(self) -> Metric:
        waits = list(self._stats["waits"])
        waits[0] += self._stats["queries"] - sum(waits)  # those answered at once are not timed
        bounds = [*map(str, BUCKETS), "+Inf"]
        return HistogramMetricFamily(
            "namesieve_query_duration_seconds",
            "From a query to its reply.",
            buckets=list(zip(bounds, itertools.accumulate(waits), strict=True)),
            sum_value=self._stats["seconds_waited"],
        )
