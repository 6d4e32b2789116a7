"""namesieve query --trace"""

from collections.abc import Callable
from typing import Any

import click

from namesieve.cli.terminal import echo, echo_json
from namesieve.config.recursion import read_hints
from namesieve.errors import ResolutionError
from namesieve.recursion.choice import LOOP
from namesieve.recursion.options import ROOT_SERVERS, RecursionOptions, Stepwise
from namesieve.recursion.responses import DOUBTFUL, FINAL, LAME, REFERRAL
from namesieve.recursion.walk import Recursor
from namesieve.recursion.zone import FAILED, NO_GLUE, Step
from namesieve.rules.view import MAX_ALIASES
from namesieve.system.address import PLAIN, Address
from namesieve.system.budget import Budget
from namesieve.upstream.link import Dialer
from namesieve.wire import codes, display, names, text
from namesieve.wire.codes import ANSWER, CNAME, IN
from namesieve.wire.scan import Message, Span

_ALIAS = "alias"
_WORDS = {REFERRAL: "referral to {}.", _ALIAS: "alias of {}.", FINAL: "answer, {}"}
_WORDS |= {LAME: "lame: {}", FAILED: "failed: {}", NO_GLUE: "no glue; {}"}


async def show_trace(
    name: str,
    qtype: int,
    given: list[Address],
    port: int | None,
    dialer: Dialer,
    options: dict[str, Any],
) -> Message:
    """A server given with @ stands for the root. Every server is asked on the one port."""
    if options["hex"] or any(server.scheme != PLAIN or not server.ip for server in given):
        raise click.UsageError(
            "--trace takes no --hex, and after @ only a root server's IP address"
        )
    roots = {server.host: [server.host] for server in given} or ROOT_SERVERS
    if options["root_hints"]:
        roots = read_hints(options["root_hints"], lambda _: None)
    wants_dnssec = options["dnssec"] or options["validate"]
    walk = RecursionOptions(
        roots,
        minimise=False,
        allow_private=True,
        port=port or (given[0].port if given else 53),
        stepwise=Stepwise(options["timeout"], options["retries"] + 1, options["tcp"], wants_dnssec),
    )
    steps: list[dict[str, Any]] = []

    def show(step: Step, depth: int) -> None:
        if options["json"]:
            steps.append(_as_json(step, depth))
        elif not options["short"]:
            _print(step, depth, options["full"] or options["dnssec"])

    reply = check = None
    if options["validate"]:
        from namesieve.cli.validate import ChainCheck

        check = ChainCheck(Recursor(walk, dialer, primes=False), dialer, options, show)
    try:
        reply = await (check or Tracer(walk, dialer, show)).ask(name, qtype)
    finally:
        if options["json"]:
            chain = check.as_json() if check else {}
            echo_json({"steps": steps, "reply": reply and display.to_json(reply), **chain})
    for record in reply.records if options["short"] else ():
        if record.section == ANSWER:
            echo(text.rdata_text(record))
    return reply


class Tracer:
    """Watches the recursor's walk. It keeps no cache, so each name is followed from the root."""

    def __init__(
        self, options: RecursionOptions, dialer: Dialer, show: Callable[[Step, int], None]
    ) -> None:
        self.budget = Budget()
        self._options, self._dialer = options, dialer
        self._show = show
        self._sought: list[str] = []  # the servers whose addresses we are after

    async def ask(self, name: str, qtype: int) -> Message:
        """Return the last reply. Raises ResolutionError if the walk cannot reach one."""
        seen = [name]
        while True:
            recursor = Recursor(self._options, self._dialer, primes=False)
            zone = (await recursor.resolve(name, qtype, self)).zone
            step = self._last
            if step.outcome != FINAL or step.reply is None:
                message = f"no server of the zone {zone}. gave an answer"
                raise ResolutionError(codes.EDE_NO_REACHABLE_AUTHORITY, message)
            target = _alias(step)
            if target is None:
                return step.reply
            if target in seen or len(seen) > MAX_ALIASES:
                raise ResolutionError(
                    codes.EDE_OTHER, f"CNAME loop: {' -> '.join([*seen, target])}"
                )
            seen.append(name := target)

    async def addresses(self, name: str, rtype: int) -> tuple[list[str], int] | None:
        if name in self._sought:
            raise ResolutionError(codes.EDE_OTHER, LOOP)
        self._sought.append(name)
        try:
            reply = await self.ask(name, rtype)
        finally:
            self._sought.pop()
        return None if reply.rcode else (text.addresses_in(reply.records, rtype), 0)

    def note_step(self, step: Step) -> None:
        self._last = step
        if step.outcome != NO_GLUE or step.server not in self._sought:
            self._show(step, len(self._sought))


def _alias(step: Step) -> str | None:
    for record in step.reply.records if step.reply and step.qtype not in (CNAME, codes.ANY) else ():
        is_alias = (record.section, record.type, record.rclass) == (ANSWER, CNAME, IN)
        if is_alias and names.to_text(record.name) == step.name:
            return names.to_text(record.rdata)
    return None


def _outcome(step: Step) -> tuple[str, str, list[Span]]:
    """What to call a step, its detail, and the records to show."""
    reply = step.reply
    if reply is None or step.outcome in (LAME, DOUBTFUL):
        return LAME if reply else step.outcome, step.detail, []
    if step.outcome == REFERRAL:
        return REFERRAL, step.detail, reply.records
    if (target := _alias(step)) is not None:
        return _ALIAS, target, reply.records
    is_empty = not reply.rcode and all(record.section != ANSWER for record in reply.records)
    return FINAL, "NODATA" if is_empty else text.rcode_name(reply.rcode), reply.records


def _as_json(step: Step, depth: int) -> dict[str, Any]:
    outcome, detail, records = _outcome(step)
    return {
        "depth": depth,
        "name": step.name + ".",
        "type": text.type_name(step.qtype),
        "zone": step.zone + ".",
        "server": step.server,
        "address": step.ip,
        "outcome": outcome,
        "detail": detail,
        "records": list(map(display.record_json, records)),
    }


def _print(step: Step, depth: int, is_full: bool) -> None:
    outcome, detail, records = _outcome(step)
    indent = "    " * depth
    server = f"{step.server} ({step.ip})" if step.ip not in (None, step.server) else step.server
    question = f"{step.name}. {text.type_name(step.qtype)}"
    words = _WORDS[outcome].format(text.printable(detail))
    echo(
        indent
        + click.style(f";; {question} at {server}, for zone {step.zone}.: {words}", bold=True)
    )
    has_answer = any(record.section == ANSWER for record in records)
    for record in records:
        if is_full or record.section == ANSWER or not has_answer:
            echo(indent + display.record_line(record))
