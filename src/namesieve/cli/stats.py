"""namesieve stats"""

from typing import Any

import click

from namesieve.cli.control import call, running_servers
from namesieve.cli.options import json_option, with_server
from namesieve.cli.terminal import counted, echo, echo_json
from namesieve.config.source import Source
from namesieve.config.units import is_endless, short_duration
from namesieve.errors import without_secrets
from namesieve.wire.text import printable


@click.command("stats", short_help="Show the counts and health of a running server.")
@json_option
@with_server
def command(source: Source, as_json: bool) -> None:
    """Show a running server's queries by verdict, its cache, upstreams and lists."""
    for contact in running_servers(source):
        stats = without_secrets(call(contact, "stats"))
        if as_json:
            echo_json(stats)
        else:
            age = short_duration(stats["now"] - stats["started"])
            echo(f"namesieve {stats['version']} on {', '.join(stats['listen'])}, up {age}")
            for title, value in _rows(stats):
                echo(f"  {title:<10} {printable(value)}")


def _rows(stats: dict[str, Any]) -> list[tuple[str, str]]:
    total, now = stats["queries"], stats["now"]
    rows = [("queries", f"{total:,}")]
    rows += [(verdict, f"{n:,} ({n / total:.0%})") for verdict, n in stats["verdicts"].items() if n]
    if stats.get("validates"):  # an older server may still be running
        rows.append(("dnssec", ", ".join(f"{n:,} {word}" for word, n in stats["dnssec"].items())))
    if until := stats["paused_until"]:
        left = f"for another {short_duration(until - now)}"
        rows.append(("paused", "until it is resumed" if is_endless(until - now) else left))
    rows.append(("cache", f"{stats['cache_entries']:,} of {stats['cache_size']:,} entries"))
    if redis := stats["redis"]:
        state = "in use" if redis["is_up"] else "unusable"
        rows.append(
            ("redis", f"{redis['address']}: {state}, {stats['shared_cache']['found']:,} found")
        )
    for item in stats["upstreams"]:
        state = (
            f"up, {item['round_trip_ms']:.1f} ms" if item["is_up"] else f"down ({item['trouble']})"
        )
        counts = f"{item['queries']:,} asked"
        if item["failures"] is not None:
            counts += f", {item['failures']:,} failed"
        rows.append(
            (
                "upstream",
                f"{item['address']}: "
                + (f"{state}, {counts}" if item["queries"] or item["trouble"] else "not asked yet"),
            )
        )
    for item in stats["lists"]:
        age = (
            f"{short_duration(max(now - item['updated'], 0))} old"
            if item["updated"]
            else "not downloaded"
        )
        rows.append(("list", f"{item['source']}: {counted(item['rules'], 'rule')}, {age}"))
    if drops := [f"{n:,} {kind}" for kind, n in stats["drops"].items() if n]:
        rows.append(("dropped", ", ".join(drops)))
    return rows + [("error", stats["reload_error"])] * bool(stats["reload_error"])
