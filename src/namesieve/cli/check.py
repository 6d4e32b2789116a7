"""namesieve check"""

import asyncio

import click

from namesieve.cli import summary
from namesieve.cli.options import json_option, with_source
from namesieve.cli.replay import replay_text, replayed
from namesieve.cli.terminal import Progress, counted, echo, echo_json, flush_log
from namesieve.config.lists import LoadedList
from namesieve.config.settings import Settings, load_to_serve
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists.store import ListStore
from namesieve.reports.lists import list_report, other_warnings, scope_of
from namesieve.service.refresh import download_missing
from namesieve.wire.text import printable

_SHOWN_LINES = 20


@click.command("check", short_help="Validate a configuration, and report on its lists.")
@click.option("--all", "shows_all", is_flag=True, help="Show up to 1,000 skipped lines a list.")
@click.option(
    "--replay", is_flag=True, help="Show which logged queries this would answer differently."
)
@json_option
@with_source
def command(source: Source, shows_all: bool, replay: bool, as_json: bool) -> None:
    """Validate what `serve` would run with these flags, and report on each list.

    A list by URL that has no stored copy yet is downloaded.
    """
    store = ListStore()
    try:
        settings = load_to_serve(source, store)
        errors = asyncio.run(download_missing(settings.lists, settings, store, Progress()))
        flush_log()
        if not all(item.compiled for item in settings.lists):
            settings = load_to_serve(source, store, previous=settings)
        changes = replayed(settings) if replay and not errors else None
    except ConfigError as error:
        if as_json:
            echo_json({"ok": False, "errors": [str(error)], "warnings": [], "lists": []})
        raise
    barren = [item for item in settings.lists if item.compiled and not item.report.rules]
    errors += [_why_no_rule(item) for item in barren if item.report.skipped]
    warnings = other_warnings(settings)
    # An empty file may be waiting for its first rule, so it fails nothing.
    warnings += [f"{item.source} has no rule in it" for item in barren if not item.report.skipped]
    if as_json:
        lists = [list_report(item, settings) for item in settings.lists]
        echo_json(
            {
                "ok": not errors,
                "errors": errors,
                "warnings": warnings,
                "lists": lists,
                "replay": changes,
            }
        )
    else:
        for item in settings.lists:
            echo("\n".join(map(printable, _list_text(item, settings, shows_all))))
        for warning in warnings:
            echo(f"warning: {printable(warning)}")
        if not errors:
            verdict = f"valid, but for {counted(len(barren), 'empty list')}" if barren else "ok"
            verdict = click.style(verdict, fg="yellow" if barren else "green", bold=True)
            echo(f"{verdict}: {summary.rule_counts(settings)}")
        if changes:
            echo("\n".join(replay_text(changes)))
    if errors:
        raise ConfigError("; ".join(errors))


def _why_no_rule(item: LoadedList) -> str:
    report = item.report
    cause = report.hints[0] if report.hints else max(report.reasons, key=report.reasons.__getitem__)
    return printable(f"{item.source} gave no rule: {cause}")


def _list_text(item: LoadedList, settings: Settings, shows_all: bool) -> list[str]:
    report = item.report
    if not item.compiled:
        return [f"{item.source}: not downloaded"]
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in report.kinds.items())
    facts = (
        " and ".join(report.syntaxes) and " and ".join(report.syntaxes) + " syntax",
        counted(report.rules, "rule") + (f" ({kinds})" if kinds else ""),
        counted(report.skipped, "line") + " skipped",
        scope_of(item, settings),
    )
    lines = [f"{item.source}: {', '.join(filter(None, facts))}"]
    shown = [row for row in report.skipped_lines if shows_all or not row.is_expected]
    shown = shown if shows_all else shown[:_SHOWN_LINES]
    lines += [f"  {item.source}:{row.line}: {row.text[:80]}: {row.reason}" for row in shown]
    if report.skipped > len(shown):
        lines.append(
            "  skipped in all (--all shows lines):" if not shows_all else "  skipped in all:"
        )
        by_count = sorted(report.reasons.items(), key=lambda pair: -pair[1])
        lines += [f"  {count:>8,}  {reason}" for reason, count in by_count]
    if report.left_out:
        lines.append(f"  options left out: {', '.join(report.left_out)}")
    return lines + [f"  hint: {hint}" for hint in report.hints]
