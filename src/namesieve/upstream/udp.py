"""UDP, with TCP for replies that do not fit."""

import asyncio

from namesieve.errors import WireError
from namesieve.system.address import Address
from namesieve.system.tls import describe_failure
from namesieve.upstream.link import Dialer, Link, Transaction, Transport
from namesieve.upstream.ports import MAX_REPLY, Port
from namesieve.upstream.readers import add_reader, remove_reader
from namesieve.upstream.stream import StreamTransport
from namesieve.wire.scan import scan

try:
    from namesieve.upstream.rawports import RawPort
except ImportError:  # not compiled, or not Linux
    RawPort = Port

# A forger must guess the port as well as the ID (RFC 5452 section 9.2), so no port lasts long.
QUERIES_PER_PORT = 64


class UdpTransport(Transport):
    """DNS over UDP, with a TCP transport beside it for truncated replies."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        super().__init__(address, dialer)
        self.tcp = StreamTransport(address, dialer)

    def open(self, ip: str) -> Link:
        return UdpLink(self, ip)

    def close(self) -> None:
        super().close()
        self.tcp.close()


class UdpLink(Link):
    """One source port. It carries few queries, and closes once none is open."""

    def __init__(self, transport: UdpTransport, ip: str) -> None:
        Link.__init__(self, transport, ip)
        self._tcp = transport.tcp
        self._loop = asyncio.get_running_loop()
        self._port: Port | None = None
        self._unsent: list[bytes] = []
        self._now = transport.dialer.clock.now
        self._count = 0

    def add(self, transaction: Transaction) -> None:
        transaction.link = self
        transaction.sent, transaction.heard_before = self._now(), self.heard
        transaction.key = self.new_id()
        self.pending[transaction.key] = transaction
        self._unsent.append(transaction.request.to_wire(transaction.key))
        self._count += 1
        if self._count == QUERIES_PER_PORT:
            self.retire()
        if self._port is None:
            self._send()
        elif len(self._unsent) == 1:  # the rest of this turn's queries go with it, in one call
            self._loop.call_soon(self._send)

    def on_idle(self) -> None:
        self.close()

    def release(self) -> None:
        if self._port is not None:
            remove_reader(self._loop, self._port.descriptor)
            self._port.close()
            self._port = None

    def _send(self) -> None:
        if self.is_closed:
            return
        datagrams, self._unsent = self._unsent, []
        try:
            if self._port is None:
                number = self.transport.address.port
                self._port = (Port if "%" in self.ip else RawPort)(self.ip, number)
                add_reader(self._loop, self._port.descriptor, self._read)
            self._port.send(datagrams)
        except OSError as error:
            self._lose(error)

    def _lose(self, error: OSError) -> None:
        self.fail(describe_failure(error), len(self.transport.ips))

    def _read(self) -> None:
        try:
            datagrams = [] if self._port is None else self._port.receive(len(self.pending))
        except OSError as error:
            self._lose(error)
            return
        for data in datagrams:
            transaction = self.pending.get(data[0] << 8 | data[1] if len(data) > 1 else -1)
            if transaction is not None and transaction.request.is_answered_by(data):
                self._take(transaction, data)

    def _take(self, transaction: Transaction, data: bytes) -> None:
        if data[2] & 0x02 or len(data) == MAX_REPLY:  # TC, perhaps in the middle of a record
            self.heard += 1
            self.forget(transaction)
            transaction.note_life()
            transaction.context = "its reply needs TCP, which failed: "
            self._tcp.send(transaction)
            return
        try:
            message = scan(data)
        except WireError as error:  # anyone can send a datagram, so the true reply may still come
            transaction.context = f"after a {error}, "
            transaction.note_malformed()
            return
        if transaction.request.has_subnet_of(message):
            self.settle(transaction, message)
