"""What the commands write: logs, progress and JSON."""

import contextlib
import json
import logging
import os
import queue
import shutil
import threading
import time

import click
import msgspec

from namesieve.errors import without_passwords
from namesieve.wire.text import printable

_COLOURS = {logging.WARNING: "yellow", logging.ERROR: "red"}
_BACKLOG = 10_000
_CLEAR_LINE = "\r\x1b[K"


def echo(text: str = "", err: bool = False) -> None:
    """Colours go only to a terminal, and not with NO_COLOR."""
    click.echo(text, err=err, color=False if os.environ.get("NO_COLOR") else None)


def echo_json(value: object) -> None:
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show_status(text: str) -> None:
    """Replace the line that a terminal's cursor is in, and write nothing elsewhere."""
    if os.isatty(2):
        click.echo(_CLEAR_LINE + text[: shutil.get_terminal_size().columns - 1], nl=False, err=True)


class Progress:
    """One line on a terminal for the downloads under way, and nothing elsewhere."""

    def __init__(self) -> None:
        self._parts: dict[str, str] = {}
        self._drawn = 0.0

    def __call__(self, source: str, done: int | None, total: int | None) -> None:
        if done is None:
            self._parts.pop(source, None)
        else:
            amount = f"{100 * done // total}%" if total else f"{done / 1e6:.1f} MB"
            self._parts[source] = f"{printable(source.rpartition('/')[2][:30])} {amount}"
        if os.isatty(2) and (done is None or time.monotonic() - self._drawn > 0.1):
            self._drawn = time.monotonic()
            line = "downloading " + ", ".join(self._parts.values()) if self._parts else ""
            # The cursor goes back to the start, where a log line will replace this one.
            _stderr.write(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1] + "\r")


class _Stderr:
    """Writes from a thread, so that a full pipe or a stopped terminal never stops a server."""

    def __init__(self) -> None:
        self._texts: queue.Queue[str | threading.Event] = queue.Queue(_BACKLOG)
        self._thread: threading.Thread | None = None
        self._dropped = 0

    def write(self, text: str | threading.Event) -> None:
        if not self._thread:
            self._thread = threading.Thread(target=self._run, daemon=True)
            self._thread.start()
        try:
            self._texts.put_nowait(text)
        except queue.Full:
            self._dropped += 1

    def flush(self) -> None:
        if self._thread:
            self.write(written := threading.Event())
            written.wait(0.5)

    def _run(self) -> None:
        is_coloured = os.isatty(2) and not os.environ.get("NO_COLOR")
        while True:
            text = self._texts.get()
            if isinstance(text, threading.Event):
                text.set()
                continue
            if self._dropped and self._texts.empty():
                text += f"({self._dropped} lines were dropped to keep up)\n"
                self._dropped = 0
            data = (text if is_coloured else click.unstyle(text)).encode(errors="backslashreplace")
            with contextlib.suppress(OSError):  # with nowhere to log, keep serving
                while data:
                    data = data[os.write(2, data) :]


_stderr = _Stderr()
flush_log = _stderr.flush


def log_line(text: str) -> None:
    _stderr.write((_CLEAR_LINE if os.isatty(2) else "") + text + "\n")


class _Handler(logging.Handler):
    """Writes log records to the terminal as safe text, without passwords."""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(without_passwords(record.getMessage()))
        if colour := _COLOURS.get(record.levelno):
            text = click.style(record.levelname.lower() + ": ", fg=colour, bold=True) + text
        if record.exc_info:
            trace = without_passwords(logging.Formatter().formatException(record.exc_info))
            text += "".join("\n  " + printable(line) for line in trace.split("\n"))
        log_line(text)


def start_logging() -> logging.Logger:
    log = logging.getLogger("namesieve")
    log.addHandler(_Handler())
    log.setLevel(logging.INFO)
    log.propagate = False
    return log
