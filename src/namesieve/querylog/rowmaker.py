"""From events to rows, in the writer's process."""

import functools
import ipaddress
from collections.abc import Iterator

from namesieve.errors import WireError, without_passwords
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.rows import MAX_ANSWER, UNREADABLE, Row, describe
from namesieve.rules.rule import EFFECT_NAMES
from namesieve.system.address import parse_ip
from namesieve.wire import text
from namesieve.wire.codes import HEADER_SIZE
from namesieve.wire.scan import Message, scan

_MAX_DECODED = 20_000  # of some 700 bytes each
_NO_DEVICE: tuple[str | None, ...] = (None, None, None)

_new_tuple = tuple.__new__


class RowMaker:
    """Most replies repeat, so each is decoded once."""

    def __init__(self) -> None:
        # By question and length: the bits that matter, their value, and the reply's text.
        self._decoded: dict[tuple[bytes, int], tuple[int, int, tuple[str, str, str]]] = {}

    def rows(self, events: list[Event], mask_clients: bool) -> Iterator[Row]:
        if len(self._decoded) > _MAX_DECODED:
            self._decoded.clear()
        for event in events:
            reason, seconds = event.reason, event.seconds
            name, qtype, answer = self._decode(event.reply)
            client = _masked(event.client) if mask_clients else event.client
            duration = seconds and round(seconds * 1000, 2)
            device = _NO_DEVICE
            if not mask_clients and (event.client_name or event.client_mac or event.client_id):
                device = _device_cells(event.client_name, event.client_mac, event.client_id)
            cells = (0, event.time, client, reason.group, name, qtype, reason.outcome, answer)
            # This is much quicker than Row(...).
            yield _new_tuple(Row, cells + (duration,) + _reason_cells(reason) + device)  # noqa: RUF005

    def _decode(self, reply: bytes) -> tuple[str, str, str]:
        key = reply[HEADER_SIZE : reply.find(0, HEADER_SIZE) + 3], len(reply)
        bits, known = int.from_bytes(reply), self._decoded.get(key)
        if known is None or bits & known[0] != known[1]:
            try:
                message = scan(reply)
            except WireError:
                return UNREADABLE
            mask = _bits_that_matter(message)
            known = self._decoded[key] = mask, bits & mask, describe(message)
        return known[2]


def _bits_that_matter(message: Message) -> int:
    """A reply's text is the same whatever its ID, its TTLs and its EDNS options."""
    skipped = [(0, 2), *((r.rdata_start - 6, r.rdata_start - 2) for r in message.records)]
    if message.opt is not None:
        skipped.append((message.opt.rdata_start, message.opt.end))
    mask = bytearray(b"\xff" * len(message.data))
    for start, end in skipped:
        mask[start:end] = bytes(end - start)
    return int.from_bytes(mask)


@functools.lru_cache(4096)
def _masked(client: str) -> str:
    """The /24 or the /48 that an address is in."""
    ip = parse_ip(client.partition("%")[0])
    prefix = 24 if ip and ip.version == 4 else 48
    return str(ipaddress.ip_network((ip, prefix), strict=False).network_address) if ip else client


@functools.lru_cache(4096)
def _device_cells(name: str, mac: str, ident: str) -> tuple[str | None, ...]:
    return text.printable(name) or None, mac or None, ident or None


@functools.lru_cache(4096)
def _reason_cells(reason: Reason) -> tuple[str | int | None, ...]:
    """A row from `upstream` to `cause`."""
    rule = reason.audit or reason.rule
    return (
        without_passwords(reason.upstream) or None,
        without_passwords(reason.route) or None,
        " ".join(reason.targets) or None,
        *((EFFECT_NAMES[rule.effect], rule.source, rule.line, rule.text) if rule else [None] * 4),
        reason.dnssec or None,
        text.printable(without_passwords(reason.cause)[:MAX_ANSWER]) or None,
    )
