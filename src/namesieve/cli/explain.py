"""namesieve explain"""

import time
from datetime import datetime
from typing import Any

import click
from msgspec.structs import replace

from namesieve.cli.arguments import client_option, name_and_type
from namesieve.cli.options import json_option, with_source
from namesieve.cli.terminal import echo, echo_json
from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.errors import without_secrets
from namesieve.lists.store import ListStore
from namesieve.reports.directory import directory_of
from namesieve.reports.explain import explain
from namesieve.wire.text import pack_address, printable

_HEADLINES = {
    "local": ("is answered locally", "cyan"),
    "blocked": ("is blocked", "red"),
    "forward": ("is forwarded", "green"),
    "refused": ("is refused", "yellow"),
}


@click.command("explain", short_help="Say what would happen to a name, and why.")
@click.argument("words", nargs=-1, metavar="NAME [TYPE]")
@click.option(
    "--client",
    default="127.0.0.1",
    metavar="WHO",
    show_default=True,
    help="Who asks: an address, a MAC, id:ID or a name.",
)
@click.option(
    "--at", type=datetime.fromisoformat, metavar="TIME", help="When, like 2030-01-31T21:30."
)
@click.option("--answer", multiple=True, metavar="IP", help="An address that the upstream gives.")
@json_option
@with_source
def command(
    source: Source,
    words: tuple[str, ...],
    client: str,
    at: datetime | None,
    answer: tuple[str, ...],
    as_json: bool,
) -> None:
    """Say what a server with these flags would do with NAME, down to file and line.

    It needs no running server and sends nothing.
    """
    name, qtype = name_and_type(words)
    client_option(client)
    if at and not 1971 <= at.year <= 9000:
        raise click.UsageError("--at needs a year from 1971 to 9000")
    addresses = []
    for typed in answer:
        if not (packed := pack_address(typed)):
            raise click.UsageError(f"--answer needs an IP address, not {typed!r}")
        addresses.append(packed)
    settings = load(source, ListStore())
    now, devices = time.time(), settings.devices
    device = directory_of(settings, now).find(client)
    settings = replace(settings, policy=devices.policy_at(settings.policy, now))
    result = explain(
        settings, name, qtype, device, at.timestamp() if at else now, addresses=addresses
    )
    result["route"] = without_secrets(result["route"])
    if as_json:
        echo_json(result)
        return
    words_for, colour = _HEADLINES[result["action"]]
    echo(f"{result['name']} {result['type']} " + click.style(words_for, fg=colour, bold=True))
    for title, value in _rows(result):
        echo(f"  {title:<9} {printable(value)}")
    if result["screens_addresses"] and not answer:
        echo(f"  {'note':<9} an address in the answer may still block it; try one with --answer")


def _rule(rule: dict[str, Any]) -> str:
    place = f"{rule['source']}:{rule['line']}" if rule["line"] else rule["source"]
    effect = " ".join(filter(None, (rule["effect"], rule.get("scope"))))
    return f"{rule['text']}  ({effect}, {place})"


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    device = result["device"]
    known = [device["name"], device["mac"], device["id"] and f"id:{device['id']}"]
    more = ", ".join(item for item in known if item and not result["client"].endswith(item))
    who = f"{result['client']} ({more})" if more else result["client"]
    rows = [("client", f"{who}, in the group {result['group']}")]
    if result["rule"]:
        rows.append(("rule", _rule({**result["rule"], "scope": result["scope"]})))
    else:
        rows.append(("rule", result["reason"] or "none decides"))
    told = [result["rule"]]
    for rule in result["overruled"]:
        step = f"step {rule['step']}: " if rule["step"] else ""
        rows += [("overrules", _rule(rule)), ("", f"{step}{rule['why']}")]
        told.append({key: rule[key] for key in result["rule"]})
    rows += [("also", _rule(rule)) for rule in result["matches"] if rule not in told]
    if result["audit"]:
        rows.append(("audit", "an audit list would block it"))
    if result["target"] and result["action"] == "blocked":
        rows.append(("target", f"the rule is for {result['target']}, of which this is an alias"))
    rows += [("answer", "{name} {ttl} {type} {data}".format(**item)) for item in result["answer"]]
    if route := result["route"]:
        fallback = f" (fallback: {', '.join(route['fallback'])})" if route["fallback"] else ""
        rows.append(("route", ", ".join(route["upstreams"]) + fallback))
        rows.append(("how", route["manner"]))
    elif not result["answer"]:
        rows.append(("answer", result["rcode"].replace("NOERROR", "no record of this type")))
    return rows + [("note", f"{url} is not downloaded yet") for url in result["not_downloaded"]]
