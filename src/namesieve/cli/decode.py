"""namesieve decode"""

import os
import re
import sys

import click

from namesieve.cli.terminal import echo, echo_json
from namesieve.errors import ConfigError, WireError
from namesieve.lists.decode import read_bytes, read_text
from namesieve.wire import display
from namesieve.wire.dissect import Field, dissect
from namesieve.wire.scan import Message, scan

_SHOWN_BYTES = 8


@click.command("decode", short_help="Show a DNS message field by field.")
@click.argument("words", nargs=-1, metavar="[HEX | FILE | -]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(words: tuple[str, ...], as_json: bool) -> None:
    """Show a DNS message field by field, with offsets and compression pointers.

    A file or standard input holds hex digits or the message's own bytes.
    Several messages may come one to a line.
    """
    messages = _messages(words)
    for number, data in enumerate(messages):
        try:
            message = _scan_whole(data)
        except WireError as error:
            if as_json:
                echo_json({"error": error.cause, "offset": error.offset})
            raise
        fields = list(dissect(message))
        if as_json:
            echo_json({**display.to_json(message), "fields": fields})
        else:
            echo(("\n" if number else "") + _table(data, fields))


def _scan_whole(data: bytes) -> Message:
    message = scan(data)
    if message.end < len(data):
        raise WireError(message.end, f"{len(data) - message.end} bytes follow the last record")
    return message


def _is_sound(data: bytes) -> bool:
    try:
        _scan_whole(data)
    except WireError:
        return False
    return True


def _messages(words: tuple[str, ...]) -> list[bytes]:
    text = " ".join(words)
    is_piped = text in ("", "-")
    if is_piped or os.path.isfile(text):
        if not text and sys.stdin.isatty():
            raise click.UsageError("give the message as hex digits, a file or standard input")
        raw = sys.stdin.buffer.read() if is_piped else read_bytes(text)
        # Each of a header's four counts starts with a zero byte, and hex digits hold none.
        is_marked = raw.startswith((b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b"))
        is_wide = re.fullmatch(rb"\0?([\s!-~]\0)*[\s!-~]?", raw)
        if b"\0" in raw and (_is_sound(raw) or not (is_marked or is_wide)):
            return [raw]
        text = _piped_text(raw) if is_piped else read_text(text)
    lines = [digits for line in text.splitlines() if (digits := _digits(line))]
    if not lines:
        raise ConfigError("there is no message; give it as hex digits")
    # A dump is one message over many lines, and its first line is no message.
    if len(lines[0]) % 2 == 0 and _is_sound(_from_hex(lines[0])):
        return list(map(_from_hex, lines))
    return [_from_hex("".join(lines))]


def _piped_text(raw: bytes) -> str:
    """PowerShell pipes UTF-16."""
    return raw.lstrip(b"\xff\xfe\xef\xbb\xbf").replace(b"\0", b"").decode(errors="replace")


def _digits(line: str) -> str:
    digits = re.sub(r"0[xX]|\\x|[\s:,]", "", line.partition("#")[0])
    if stray := re.search(r"[^0-9a-fA-F]", digits):
        raise ConfigError(f"{line[:40]!r} is neither a file nor hex digits: it has {stray[0]!r}")
    return digits


def _from_hex(digits: str) -> bytes:
    if len(digits) % 2:
        raise ConfigError(f"the hex digits end in half a byte, at offset {len(digits) // 2}")
    return bytes.fromhex(digits)


def _table(data: bytes, fields: list[Field]) -> str:
    lines = []
    part = None
    for field in fields:
        if field.part != part:
            lines.append(click.style(part := field.part, bold=True))
        shown = data[field.offset : field.offset + min(field.length, _SHOWN_BYTES)].hex()
        shown += ".." if field.length > _SHOWN_BYTES else ""
        pointers = "".join(f" (pointer to offset {target})" for target in field.pointers)
        lines.append(f"{field.offset:6}  {shown:<18}  {field.field:<16}  {field.value}{pointers}")
    return "\n".join(lines)
