"""namesieve log"""

import csv
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import click
from msgspec.structs import replace

from namesieve.cli.options import config_of, with_server
from namesieve.cli.terminal import echo, show_status
from namesieve.config.schema import Config
from namesieve.config.source import Source
from namesieve.config.units import Duration
from namesieve.errors import ConfigError
from namesieve.querylog import console
from namesieve.querylog.events import OUTCOMES, SECURITIES
from namesieve.querylog.reader import STEP_FINDS, SearchStep, reading, typed_search
from namesieve.querylog.rows import Row, client_text
from namesieve.wire.text import printable

_POLL_SECONDS = 0.25
_PATIENCE_SECONDS = 0.5


def require_log(config: Config) -> str:
    if not os.path.exists(config.query_log_path):
        raise ConfigError(
            f"there is no query log in {config.state_dir}; give the server's --state-dir or -c, "
            "and switch the log on with --web or with enabled = true under [query_log]"
        )
    return config.query_log_path


@click.command("log", short_help="Show or follow the query log.")
@click.argument("text", required=False)
@click.option("-f", "--follow", is_flag=True, help="Keep printing new queries.")
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(0, 1_000_000_000),
    default=100,
    metavar="N",
    show_default=True,
    help="Only the last N; 0 for all.",
)
@click.option("--name", metavar="TEXT", help="The same as TEXT.")
@click.option("--client", metavar="WHO", help="Only an address, a MAC, id:ID or a name.")
@click.option(
    "--verdict", type=click.Choice(OUTCOMES), metavar="WORD", help=", ".join(OUTCOMES) + "."
)
@click.option(
    "--dnssec",
    "security",
    type=click.Choice(SECURITIES),
    metavar="WORD",
    help=", ".join(SECURITIES) + ".",
)
@click.option("--type", "qtype", metavar="TYPE", help="Only this type.")
@click.option("--since", type=Duration.parse, metavar="TIME", help="Only the last 10m, 2h, 1d...")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object a line.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV that is safe in a spreadsheet.")
@with_server
def command(
    source: Source, follow: bool, limit: int, as_json: bool, as_csv: bool, **wanted: Any
) -> int:
    """Print the logged queries whose name holds TEXT, the newest last."""
    if as_json and as_csv:
        raise click.UsageError("choose one of --json and --csv")
    since = 0 if wanted["since"] is None else time.time() - wanted["since"]
    client, verdict, qtype = (wanted[key] or "" for key in ("client", "verdict", "qtype"))
    name = wanted["text"] or wanted["name"] or ""
    search = typed_search(name, client, verdict, qtype, since, wanted["security"] or "")
    path = require_log(config_of(source))
    show = _csv_printer() if as_csv else _print_json if as_json else _print_line
    while True:
        with reading(path) as log:
            if log.last_id() < search.after:  # the file was deleted, and IDs start again
                search = replace(search, after=0)
            rows = _with_progress(log.steps(search, in_order=not limit), limit or sys.maxsize)
            for row in reversed(list(rows)) if limit else rows:
                show(row)
            search, limit = replace(search, after=log.last_id()), 0
        sys.stdout.flush()
        if not follow:
            return 0
        time.sleep(_POLL_SECONDS)


def _with_progress(steps: Iterator[SearchStep], limit: int) -> Iterator[Row]:
    """Once a search has kept its user waiting, a terminal shows how much is left."""
    waited, is_shown = 0.0, False
    try:
        while limit > 0:
            started = time.monotonic()
            if not (step := next(steps, None)):
                break
            waited += time.monotonic() - started
            if is_shown and step.rows:
                show_status("")
                is_shown = False
            yield from step.rows[:limit]
            limit -= len(step.rows)
            if waited >= _PATIENCE_SECONDS and len(step.rows) < STEP_FINDS:
                sys.stdout.flush()
                is_shown = True
                show_status(f"searching, {step.left:,} rows left (Ctrl-C stops)")
    finally:
        if is_shown:
            show_status("")


def _print_line(row: Row) -> None:
    client = client_text(row.client, row.client_name)
    line = console.line(
        row.time, client, row.name, row.type, row.verdict, row.answer, row.duration_ms / 1000
    )
    notes = [f"{row.rule_effect}: {row.rule_text or ''}"] if row.rule_effect else []
    notes += console.findings(row.dnssec, row.cause)
    echo(
        click.style(time.strftime("%Y-%m-%d ", time.localtime(row.time)), dim=True)
        + line
        + click.style(printable(f" [{'; '.join(notes)}]") if notes else "", dim=True)
    )


def _print_json(row: Row) -> None:
    sys.stdout.write(json.dumps(row.to_json()) + "\n")


def _csv_printer() -> Callable[[Row], object]:
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    sys.stdout.write(",".join(Row._fields) + "\n")
    return lambda row: writer.writerow(map(_inert, row._replace(time=row.to_json()["time"])))


def _inert(value: object) -> object:
    """A spreadsheet runs a cell that starts with one of these as a formula."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if is_formula else value
