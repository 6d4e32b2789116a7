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
from namesieve.wire.octets import cut, name_end
from namesieve.wire.scan import Message, scan

_MAX_DECODED = 20_000  # of some 700 bytes each
_NO_DEVICE: tuple[str | None, ...] = (None, None, None)

_new_tuple = tuple.__new__


class _DecodedReply:
    """A reply's name, type and answer as text, which hold for all that differ from it only in the
    ID, the TTLs and the EDNS options.
    """

    def __init__(self, message: Message) -> None:
        self.cells = describe(message)
        self._data = message.data
        self._parts: list[tuple[int, int]] = []  # where the bytes that matter start and end
        start = 2
        skipped = [(record.rdata_start - 6, record.rdata_start - 2) for record in message.records]
        if message.opt is not None:
            skipped.append((message.opt.rdata_start, message.opt.end))
        for skip_from, skip_to in sorted(skipped):
            self._parts.append((start, skip_from))
            start = skip_to
        self._parts.append((start, len(message.data)))

    def fits(self, reply: bytes) -> bool:
        for start, end in self._parts:
            if cut(reply, start, end) != cut(self._data, start, end):
                return False
        return len(reply) == len(self._data)


class RowMaker:
    """Most replies repeat, so each is decoded once."""

    def __init__(self) -> None:
        self._decoded: dict[tuple[bytes, int], _DecodedReply] = {}  # by question and length

    def rows(self, events: list[Event], mask_clients: bool) -> Iterator[Row]:
        if len(self._decoded) > _MAX_DECODED:
            self._decoded.clear()
        for event in events:
            yield self._row(event, mask_clients)

    def _row(self, event: Event, mask_clients: bool) -> Row:
        reason, seconds = event.reason, event.seconds
        name, qtype, answer = self._decode(event.reply)
        client = _masked(event.client) if mask_clients else event.client
        cells = (0, event.time, client, reason.group, name, qtype, reason.outcome, answer)
        duration = seconds and round(seconds * 1000, 2)
        device = _NO_DEVICE
        if not mask_clients and (event.client_name or event.client_mac or event.client_id):
            device = _device_cells(event.client_name, event.client_mac, event.client_id)
        # This is much quicker than Row(...).
        return _new_tuple(Row, cells + (duration,) + _reason_cells(reason) + device)  # noqa: RUF005

    def _decode(self, reply: bytes) -> tuple[str, str, str]:
        key = cut(reply, HEADER_SIZE, name_end(reply) + 3), len(reply)
        known = self._decoded.get(key)
        if known is None or not known.fits(reply):
            try:
                known = self._decoded[key] = _DecodedReply(scan(reply))
            except WireError:
                return UNREADABLE
        return known.cells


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
