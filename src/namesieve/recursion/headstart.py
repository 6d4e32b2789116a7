"""The first query for a name in a known zone, sent before any walk begins.

Its reply is nearly always a plain answer, and then no walk is needed. If not, the walk takes the
query over, so nothing is sent twice.
"""

from collections.abc import Callable
from typing import Protocol

from namesieve.errors import UpstreamError
from namesieve.recursion.delegations import Delegation
from namesieve.recursion.network import MAX_IN_ALL, TIME_LIMIT, Network
from namesieve.recursion.servers import NameServer
from namesieve.system.budget import Budget
from namesieve.upstream.link import Transaction
from namesieve.upstream.timers import Scheduled
from namesieve.wire.codes import AA
from namesieve.wire.names import parent, to_text
from namesieve.wire.plain import plain_answer
from namesieve.wire.query import Request
from namesieve.wire.scan import Message, Span

ServerResult = Message | UpstreamError | None  # None for a reply that cannot be read


class QueryOwner(Protocol):
    """Whoever is told of a query's fate."""

    def take(self, query: "ServerQuery", result: ServerResult) -> None: ...

    def note_reply(self, query: "ServerQuery") -> None: ...


class ServerQuery(Transaction):
    """One query, from a port of its own."""

    __slots__ = ("is_last_resort", "owner", "server")

    def __init__(self, owner: QueryOwner, server: NameServer, request: Request) -> None:
        self.begin(request)
        self.owner: QueryOwner | None = owner
        self.server = server
        self.is_last_resort = False  # over TCP, as UDP stays silent

    def finish(self, result: Message | UpstreamError) -> None:
        if self.owner is not None:
            self.owner.take(self, result)

    def note_life(self) -> None:
        if self.owner is not None:
            self.owner.note_reply(self)

    def note_malformed(self) -> None:
        if self.owner is not None and self.request.use_edns:
            self.owner.take(self, None)


class HeadStart(Scheduled):
    """Holds one of its zone's slots, until it is released or a walk becomes its query's owner."""

    __slots__ = ("_has_tcp_time", "_on_news", "delegation", "network", "query", "results")

    def __init__(
        self, network: Network, delegation: Delegation, server: NameServer, question: bytes
    ) -> None:
        self.due = 0.0
        self.delegation = delegation
        self.query = ServerQuery(self, server, Request(question, 0, True))
        self.results: list[ServerResult] = []
        self.network = network
        self._on_news: Callable[[], None] | None = None
        self._has_tcp_time = False

    def send(self, on_news: Callable[[], None], now: float) -> None:
        """`on_news` is called once: at the first result, or when the reply is overdue."""
        self._on_news = on_news
        self._wait(1, now)
        self.network.queries += 1
        self.query.server.transport.new_link().add(self.query)

    def plain_reply(self) -> tuple[Message, list[Span]] | None:
        """If the first result is a plain answer, release the query and return that."""
        reply = self.results[0] if self.results else None
        if not isinstance(reply, Message) or not reply.flags & AA or self.query.context:
            return None
        if (records := plain_answer(reply)) is None:
            return None
        self.note_reply(self.query)
        self.release()
        return reply, records

    def take(self, query: ServerQuery, result: ServerResult) -> None:
        self.results.append(result)
        self._tell()

    def note_reply(self, query: ServerQuery) -> None:
        self.network.servers.note_reply(query.server, self.network.clock.now() - query.sent)

    def release(self) -> None:
        query = self.query
        if query.owner is self:
            query.owner = self._on_news = None
            if self.due:
                self.network.wheel.cancel(self)
            if query.link is not None:
                query.cancel()
            self.network.slots.give_back(self.delegation.zone)

    def wake(self, now: float) -> None:
        if self.query.context and not self._has_tcp_time:  # it has moved to TCP, with a handshake
            self._has_tcp_time = True
            self._wait(2, now)
        else:
            self.query.server.note_silence(now, False)
            self._tell()

    def _wait(self, round_trips: int, now: float) -> None:
        wait = round_trips * self.network.servers.wait_for(self.query.server)
        self.network.wheel.schedule(self, now + wait, now)

    def _tell(self) -> None:
        on_news, self._on_news = self._on_news, None
        if on_news is not None:
            if self.due:
                self.network.wheel.cancel(self)
            on_news()


def head_start(network: Network, question: bytes, budget: Budget, now: float) -> HeadStart | None:
    """A client's first query, ready to send, if the walk would begin with the same one."""
    name = to_text(question)
    delegation = network.delegations.closest(name, now)
    if delegation is None or budget.deadline or network.slots.in_all >= MAX_IN_ALL:
        return None
    above = parent(name) if network.options.minimise else ""
    while len(above) > len(delegation.zone):
        if not network.delegations.is_plain(above, now):
            return None
        above = parent(above)
    server, is_good = network.servers.best(delegation.addresses(now), delegation.zone, now)
    if server is None or not is_good or not server.has_edns:
        return None
    if not network.slots.take(delegation.zone):
        return None
    budget.deadline = now + TIME_LIMIT
    budget.spend("queries")
    return HeadStart(network, delegation, server, question)
