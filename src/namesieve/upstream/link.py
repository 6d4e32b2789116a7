"""What every transport shares: transactions, the links that carry them, and a host's addresses."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable

import msgspec

from namesieve.errors import UpstreamError, WireError
from namesieve.system.address import Address
from namesieve.system.clock import Clock
from namesieve.system.tasks import start_task
from namesieve.system.tls import Trust
from namesieve.upstream.roundtrip import RoundTrip
from namesieve.wire.query import Request
from namesieve.wire.scan import Message, scan

# A server gets more connections than this only if each is full.
MAX_LINKS = 64

_ADDRESS_LIFETIME = 300.0
# While a host's addresses fail, it is looked up again after a pause that doubles up to this.
_LONGEST_LOOKUP_PAUSE = 30.0

_random_ids: list[int] = []


def random_id() -> int:
    """Sixteen bits that nobody can foresee."""
    if not _random_ids:
        _random_ids.extend(memoryview(os.urandom(1024)).cast("H"))
    return _random_ids.pop()


class BadReplyError(UpstreamError):
    """The server is there, but failed this one request."""


class Dialer(msgspec.Struct, frozen=True):
    clock: Clock
    trust: Trust
    locate: Callable[[str], Awaitable[list[str]]]  # raises UpstreamError


class Transaction:
    """One request to one server. It ends with a call of `finish`, unless it is cancelled."""

    __slots__ = ("context", "failures", "heard_before", "key", "link", "request", "sent")

    def __init__(self, request: Request) -> None:
        self.begin(request)

    def begin(self, request: Request) -> None:
        """What a subclass calls in place of `__init__`, which is slow to call when compiled."""
        self.request = request
        self.link: Link | None = None
        self.key = -1
        self.sent = 0.0  # 0 while it waits for an address or a handshake
        self.heard_before = 0
        self.failures = 0  # of links that carried it
        self.context = ""  # goes before the cause of a failure

    def finish(self, result: Message | UpstreamError) -> None:
        raise NotImplementedError

    def note_life(self) -> None:
        """The server has sent something for this request, though not yet the answer."""

    def note_malformed(self) -> None:
        """What came with this request's ID and question cannot be read."""

    def cancel(self) -> None:
        link = self.link  # compiled, nothing else would keep it alive while it closes
        if link is not None:
            link.forget(self)

    def distrust_link(self) -> bool:
        """Leave a link that has been silent since we asked: after sleep, on a new network.

        Return whether this request may be what holds the link up.
        """
        link = self.link
        if link is None or not self.sent or link.heard != self.heard_before:
            return False
        link.transport.pass_over(link.ip)
        link.retire()
        return link.is_established and next(iter(link.pending.values())) is self


class Link:
    """A socket or a connection, with the transactions that wait on it.

    Each transaction is on one link at most. A retired link closes after its last.
    """

    def __init__(self, transport: Transport, ip: str) -> None:
        self.transport = transport
        self.ip = ip
        self.pending: dict[int, Transaction] = {}  # sent, by ID or stream
        self.waiting: dict[Transaction, None] = {}  # not sent yet
        self.heard = 0
        self.is_established = False  # by a handshake, so never for UDP
        self.is_retired = False
        self.is_closed = False

    def has_room(self) -> bool:
        return True

    def add(self, transaction: Transaction) -> None:
        transaction.link = self
        transaction.sent = 0.0
        self.waiting[transaction] = None

    def on_idle(self) -> None:
        pass

    def release(self) -> None:
        """Give back the socket."""

    def new_id(self) -> int:
        while True:
            ident = random_id()
            if ident not in self.pending:
                return ident

    def forget(self, transaction: Transaction) -> None:
        transaction.link = None
        if self.pending.get(transaction.key) is transaction:
            del self.pending[transaction.key]
        else:
            self.waiting.pop(transaction, None)
        if not self.pending and not self.waiting:
            if self.is_retired:
                self.close()
            else:
                self.on_idle()

    def settle(self, transaction: Transaction, result: Message | UpstreamError) -> None:
        self.heard += 1
        self.forget(transaction)
        transaction.finish(result if isinstance(result, Message) else BadReplyError(str(result)))

    def settle_with(self, transaction: Transaction, data: bytes) -> None:
        """End a transaction with the one reply that it will get."""
        result: Message | UpstreamError = UpstreamError("the reply is not for the question asked")
        try:
            if transaction.request.is_answered_by(data):
                reply = scan(data)
                is_ours = transaction.request.has_subnet_of(reply)
                result = reply if is_ours else UpstreamError("the reply is for another subnet")
        except WireError as error:
            result = UpstreamError(f"it sent a {error}")
            transaction.note_malformed()
        if transaction.link is self:
            self.settle(transaction, result)

    def retire(self) -> None:
        """Take no more transactions, and close after the last."""
        self.is_retired = True
        if self in self.transport.open_links:
            self.transport.open_links.remove(self)
        if not self.pending and not self.waiting:
            self.close()

    def close(self) -> list[Transaction]:
        """Return the transactions that are left without a link."""
        if self.is_closed:
            return []
        self.is_closed = True
        orphans = [*self.pending.values(), *self.waiting] if self.pending or self.waiting else []
        self.pending.clear()
        self.waiting.clear()
        for transaction in orphans:
            transaction.link = None
        self.retire()
        self.transport.links.discard(self)
        self.release()
        return orphans

    def evacuate(self) -> Link:
        """Close, and return a stand-in that holds the transactions until each has moved.

        What is done for one of them may cancel another, which then leaves the stand-in.
        """
        holder = Link(self.transport, self.ip)
        for transaction in self.close():
            holder.add(transaction)
        return holder

    def take_next(self) -> Transaction | None:
        transaction = next(iter(self.waiting), None)
        if transaction is not None:
            self.forget(transaction)
        return transaction

    def fail(self, cause: str, chances: int) -> None:
        """The server cannot be reached. Each transaction may try this many links."""
        transport = self.transport
        transport.pass_over(self.ip)
        orphans = self.evacuate()
        while (transaction := orphans.take_next()) is not None:
            transaction.failures += 1
            if transaction.failures < chances:
                transport.send(transaction)
            elif transaction.failures > chances or not transport.await_addresses(transaction):
                transaction.finish(UpstreamError(transaction.context + cause))


class Transport:
    """All traffic to one server. It knows the server's addresses, the best one first."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        self.address = address
        self.dialer = dialer
        self.round_trip = RoundTrip()
        self.handshake_trips = 0  # the round trips before a new link can carry a query
        self.links: set[Link] = set()
        self.open_links: list[Link] = []  # those that take new transactions
        self._is_named = address.ip is None
        self.ips = [] if self._is_named else [address.host]
        self._looked_up = float("-inf")
        self._lookup_pause = 1.0
        self._lookup: asyncio.Task[None] | None = None
        self._unaddressed = Link(self, "")  # holds transactions until a look-up ends
        self.postponed = Link(self, "")  # and until the server has room for a connection

    def open(self, ip: str) -> Link:
        raise NotImplementedError

    def send(self, transaction: Transaction) -> None:
        for link in self.open_links:
            if link.has_room():
                link.add(transaction)
                return
        if self._is_named:
            self._look_up_after(_ADDRESS_LIFETIME if self.ips else 0.0)
        if not self.ips:
            self._unaddressed.add(transaction)
            return
        link = self.new_link()
        self.open_links.append(link)
        link.add(transaction)

    def send_alone(self, transaction: Transaction) -> None:
        """For a request that may hold up those behind it, on a server that replies in order."""
        if self.ips and self.handshake_trips and len(self.links) < MAX_LINKS:
            self.new_link().add(transaction)
        else:
            self.send(transaction)

    def new_link(self) -> Link:
        """A link that carries only what the caller adds."""
        link = self.open(self.ips[0])
        self.links.add(link)
        return link

    def prefer(self, ip: str) -> None:
        self.ips.sort(key=ip.__ne__)

    def pass_over(self, ip: str) -> None:
        """Prefer the host's next address, and see whether the host has moved."""
        if self.ips and self.ips[0] == ip:
            self.ips.append(self.ips.pop(0))
        if self._is_named:
            self._look_up_after(self._lookup_pause)

    def await_addresses(self, transaction: Transaction) -> bool:
        """Send it once the look-up ends. Return False if none is under way."""
        if self._lookup is not None:
            self._unaddressed.add(transaction)
        return self._lookup is not None

    def close(self) -> None:
        if self._lookup:
            self._lookup.cancel()
        for link in [self._unaddressed, self.postponed, *self.links]:
            link.close()

    def _look_up_after(self, pause: float) -> None:
        age = self.dialer.clock.now() - self._looked_up
        if self._lookup is None and age >= pause:
            is_repeat = age < 2 * _LONGEST_LOOKUP_PAUSE
            longer = min(self._lookup_pause * 2, _LONGEST_LOOKUP_PAUSE)
            self._lookup_pause = longer if is_repeat else 1.0
            self._lookup = start_task(self._look_up(), f"the look-up of {self.address.host}")

    async def _look_up(self) -> None:
        """Old addresses serve meanwhile, and stay if this fails."""
        failure = None
        try:
            found = await self.dialer.locate(self.address.host)
            self.ips = [ip for ip in self.ips if ip in found]
            self.ips += [ip for ip in found if ip not in self.ips]
        except UpstreamError as error:
            failure = error
        finally:
            self._looked_up, self._lookup = self.dialer.clock.now(), None
        waiting, self._unaddressed = self._unaddressed, Link(self, "")
        while (transaction := waiting.take_next()) is not None:
            if failure and not self.ips:
                transaction.finish(failure)
            else:
                self.send(transaction)
