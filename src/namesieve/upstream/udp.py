"""UDP, with TCP for replies that do not fit."""

from __future__ import annotations

import asyncio
import socket

from namesieve.errors import WireError
from namesieve.system.address import Address, socket_address
from namesieve.system.clock import Timer
from namesieve.system.host import descriptor_limit
from namesieve.system.tls import describe_failure
from namesieve.upstream.link import Dialer, Link, Transaction, Transport, random_id
from namesieve.upstream.readers import add_reader, remove_reader
from namesieve.upstream.stream import StreamTransport
from namesieve.wire.scan import scan

# We offer less than a third of this. A server that sends more is treated as if it had set TC.
MAX_REPLY = 4097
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


def connected_socket(ip: str, port: int) -> socket.socket:
    """The kernel picks a random port, and passes on only what comes from that server."""
    family, peer = socket_address(ip, port)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.connect(peer)
    except OSError:
        sock.close()
        raise
    return sock


class UdpTransport(Transport):
    """DNS over UDP, with a TCP transport beside it for truncated replies."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        super().__init__(address, dialer)
        self.tcp = StreamTransport(address, dialer)
        self.now = dialer.clock.now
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


class UdpLink(Link):
    """One source port. Unless it is shared, it carries one query, and closes after that."""

    def __init__(self, transport: UdpTransport, ip: str) -> None:
        Link.__init__(self, transport, ip)
        self.is_shared = False
        self._udp = transport
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None

    def add(self, transaction: Transaction) -> None:
        transaction.link = self
        transaction.sent, transaction.heard_before = self._udp.now(), self.heard
        transaction.key = self.new_id()
        self.pending[transaction.key] = transaction
        if not self.is_shared:
            self.retire()
        is_old = self._socket is not None
        try:
            (self._socket or self._open()).send(transaction.request.to_wire(transaction.key))
        except BlockingIOError:
            pass  # as good as lost on the way, and sent again in the same manner
        except OSError as error:
            cause, chances = describe_failure(error), len(self._udp.ips)
            if is_old:  # its address may have left this machine, so new ports get a chance
                self._udp.retire_shared()
                self._loop.call_soon(self.fail, cause, chances + 1)  # it ends others' queries too
            else:
                self.fail(cause, chances)

    def release(self) -> None:
        if self._socket is not None:
            remove_reader(self._loop, self._socket.fileno())
            self._socket.close()
            self._socket = None

    def _open(self) -> socket.socket:
        self._socket = sock = connected_socket(self.ip, self._udp.address.port)
        add_reader(self._loop, sock.fileno(), self._read)
        self._udp.has_descriptors = sock.fileno() < self._udp.most_descriptors
        return sock

    def _read(self) -> None:
        for _ in range(len(self.pending)):
            if self._socket is None:
                return
            try:
                data = self._socket.recv(MAX_REPLY)
            except BlockingIOError:
                return
            except OSError as error:
                self.fail(describe_failure(error), len(self.transport.ips))
                return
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
