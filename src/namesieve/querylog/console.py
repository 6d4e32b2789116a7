"""The lines of -d and -dd."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable

import click

from namesieve.errors import WireError, without_passwords
from namesieve.querylog import events
from namesieve.querylog.events import Event
from namesieve.querylog.rows import client_text, question_and_answer
from namesieve.wire import text
from namesieve.wire.display import full_text
from namesieve.wire.scan import scan

_BACKLOG = 10_000
_COLOURS = {
    events.LOCAL: "cyan",
    events.BLOCKED: "red",
    events.CACHED: "green",
    events.FORWARDED: "blue",
}


class Console:
    """Decodes in a thread, so that no answer waits for its line."""

    def __init__(self, write: Callable[[str], None], level: int) -> None:
        self.level = level
        self._write = write
        self._events: queue.Queue[Event | None] = queue.Queue(_BACKLOG)
        self._dropped = 0
        self._thread = threading.Thread(target=self._run, name="namesieve-console", daemon=True)
        self._thread.start()

    def note(self, event: Event) -> None:
        try:
            self._events.put_nowait(event)
        except queue.Full:
            self._dropped += 1

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._events.put_nowait(None)
        self._thread.join(0.5)

    def _run(self) -> None:
        reported = 0
        while event := self._events.get():
            with contextlib.suppress(OSError, ValueError):
                self._write(describe(event, self.level))
                if self._dropped > reported and self._events.empty():
                    self._write(f"({self._dropped - reported} lines were dropped to keep up)")
                    reported = self._dropped


def line(
    when: float, client: str, name: str, qtype: str, verdict: str, answer: str, seconds: float
) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(when)) + f".{int(when % 1 * 1000):03d}"
    return " ".join(
        (
            click.style(clock, dim=True),
            client,
            click.style(name, bold=True),
            qtype,
            click.style(verdict, fg=_COLOURS.get(verdict, "yellow")),
            answer,
            click.style(f"{seconds * 1000:.1f}ms", dim=True),
        )
    )


def findings(dnssec: str | None, cause: str | None) -> list[str]:
    """The note on a reply's validation and on the cause of its failure, if it has either."""
    return [": ".join(filter(None, (dnssec, cause)))] if dnssec or cause else []


def describe(event: Event, level: int) -> str:
    reason = event.reason
    name, qtype, answer = question_and_answer(event.reply)
    client = client_text(event.client, event.client_name)
    result = line(event.time, client, name, qtype, reason.outcome, answer, event.seconds)
    notes = [f"via {without_passwords(reason.upstream)}"] if reason.upstream else []
    if reason.rule and reason.outcome != events.LOCAL:
        notes.append(f"{reason.rule.place}: {reason.rule.text}")
    if reason.audit:
        notes.append(f"audit {reason.audit.place}: {reason.audit.text}")
    notes += findings(reason.dnssec, reason.cause)
    if notes:
        result += " " + click.style(text.printable(f"[{'; '.join(notes)}]"), dim=True)
    if level < 2:
        return result
    ids = f"client ID {int.from_bytes(event.query[:2])}"
    if reason.upstream_reply:
        ids += f", upstream ID {int.from_bytes(reason.upstream_reply[:2])}"
    lines = [ids]
    messages = {
        "query": event.query,
        "upstream's reply": reason.upstream_reply,
        "reply": event.reply,
    }
    for title, data in messages.items():
        if data:
            try:
                lines += [f"{title}:", *(f"  {row}" for row in full_text(scan(data)) if row)]
            except WireError as error:
                lines.append(f"{title}: {error}")
    return "\n    ".join([result, *lines])
