"""UDP, with TCP for replies that do not fit."""

from __future__ import annotations

import asyncio

from namesieve.errors import WireError
from namesieve.system.address import Address
from namesieve.system.clock import Timer
from namesieve.system.host import descriptor_limit
from namesieve.system.tls import describe_failure
from namesieve.upstream.link import Dialer, Link, Transaction, Transport, random_id
from namesieve.upstream.ports import MAX_REPLY, Port
from namesieve.upstream.readers import add_reader, remove_reader
from namesieve.upstream.stream import StreamTransport
from namesieve.wire.scan import scan

try:
    from namesieve.upstream.rawports import RawPort
except ImportError:  # not compiled, or not Linux
    RawPort = Port

# A forger must guess the port as well as the ID (RFC 5452 section 9.2). So each query has a port
# of its own, up to this many a second: 1,000 misses, and their repeats.
OWN_PORTS = 1500
# The rest are spread at random over these, each of which takes queries for so many seconds.
SHARED_PORTS = 16
SHARED_FOR = 0.9
# More replies at once might not fit a port's buffer.
OPEN_PER_PORT = 64
# Once a new port's descriptor is this high, few descriptors or port numbers are left.
_MOST_DESCRIPTORS = 16_000


class UdpTransport(Transport):
    """DNS over UDP, with a TCP transport beside it for truncated replies."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        super().__init__(address, dialer)
        self.tcp = StreamTransport(address, dialer)
        self.now = dialer.clock.now
        self.unsent: list[UdpLink] = []
        self.has_descriptors = True
        self.most_descriptors = min(descriptor_limit() * 3 // 4, _MOST_DESCRIPTORS)
        self._second_ends = self._sharing_ends = 0.0
        self._own_ports = 0
        self._shared: list[UdpLink | None] = []
        self._timer: Timer | None = None

    def open(self, ip: str) -> Link:
        return UdpLink(self, ip)

    def send(self, transaction: Transaction) -> None:
        now = self.now()
        if now >= self._second_ends:
            self._second_ends, self._own_ports = now + 1, 0
        if not self.ips or (self._own_ports < OWN_PORTS and self.has_descriptors):
            self._own_ports += 1
            Transport.send(self, transaction)
        else:
            link = self._shared_link(now)
            link.add(transaction)

    def send_later(self, link: UdpLink) -> None:
        """One turn's queries on a shared port go in one call."""
        if not self.unsent:
            asyncio.get_running_loop().call_soon(self._send_unsent)
        self.unsent.append(link)

    def retire_shared(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        links, self._shared, self._timer = self._shared, [], None
        for link in links:
            if link is not None:
                link.retire()

    def close(self) -> None:
        self.retire_shared()
        super().close()
        self.tcp.close()

    def _shared_link(self, now: float) -> UdpLink:
        if now >= self._sharing_ends or not self._shared:
            self.retire_shared()
            self._shared, self._sharing_ends = [None] * SHARED_PORTS, now + SHARED_FOR
            self._timer = self.dialer.clock.call_later(SHARED_FOR, self.retire_shared)
        slot = random_id() % SHARED_PORTS
        link = self._shared[slot]
        if link is not None and not link.is_retired:
            if len(link.pending) < OPEN_PER_PORT:
                return link
            link.retire()
        link = self._shared[slot] = UdpLink(self, self.ips[0])
        link.is_shared = True
        self.links.add(link)
        return link

    def _send_unsent(self) -> None:
        links, self.unsent = self.unsent, []
        for link in links:
            link.flush()


class UdpLink(Link):
    """One source port. Unless it is shared, it carries one query, and closes after that."""

    def __init__(self, transport: UdpTransport, ip: str) -> None:
        Link.__init__(self, transport, ip)
        self.is_shared = False
        self._udp = transport
        self._loop = asyncio.get_running_loop()
        self._port: Port | None = None
        self._unsent: list[bytes] = []

    def add(self, transaction: Transaction) -> None:
        transaction.link = self
        transaction.sent, transaction.heard_before = self._udp.now(), self.heard
        transaction.key = self.new_id()
        self.pending[transaction.key] = transaction
        self._unsent.append(transaction.request.to_wire(transaction.key))
        if not self.is_shared:
            self.retire()
        if self._port is None:
            self.flush()
        elif len(self._unsent) == 1:
            self._udp.send_later(self)

    def release(self) -> None:
        if self._port is not None:
            remove_reader(self._loop, self._port.descriptor)
            self._port.close()
            self._port = None

    def flush(self) -> None:
        if self.is_closed:
            return
        datagrams, self._unsent = self._unsent, []
        udp, is_old = self._udp, self._port is not None
        try:
            if self._port is None:
                self._port = (Port if "%" in self.ip else RawPort)(self.ip, udp.address.port)
                add_reader(self._loop, self._port.descriptor, self._read)
                udp.has_descriptors = self._port.descriptor < udp.most_descriptors
            self._port.send(datagrams)
        except OSError as error:
            if is_old:  # its address may have left this machine, so new ports get a chance
                udp.retire_shared()
            self.fail(describe_failure(error), len(udp.ips) + is_old)

    def _read(self) -> None:
        try:
            datagrams = [] if self._port is None else self._port.receive(len(self.pending))
        except OSError as error:
            self.fail(describe_failure(error), len(self.transport.ips))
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
            self._udp.tcp.send(transaction)
            return
        try:
            message = scan(data)
        except WireError as error:  # anyone can send a datagram, so the true reply may still come
            transaction.context = f"after a {error}, "
            transaction.note_malformed()
            return
        if transaction.request.has_subnet_of(message):
            self.settle(transaction, message)
