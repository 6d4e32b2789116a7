"""One question to one zone: its servers in turn, until one gives a useful reply."""

import asyncio
from collections.abc import Callable
from typing import Protocol

import msgspec

from namesieve.errors import BudgetError, ResolutionError, UpstreamError
from namesieve.recursion import responses
from namesieve.recursion.choice import NO_ROUTE, TCP_AT, UDP_TRIES, AddressChoice
from namesieve.recursion.delegations import Delegation
from namesieve.recursion.network import MAX_IN_FLIGHT, TIME_LIMIT, TIME_LIMIT_TRIPS, Network
from namesieve.recursion.responses import DOUBTFUL, LAME
from namesieve.recursion.servers import NameServer
from namesieve.system.budget import Budget
from namesieve.system.tasks import start_task
from namesieve.upstream.link import Transaction
from namesieve.wire import codes
from namesieve.wire.query import Request, question_for
from namesieve.wire.scan import Message

# For one question to one zone. On a slow link it grows to so many round trips.
PATIENCE, PATIENCE_TRIPS = 4.0, 8
MAX_OPEN = 5  # queries of one question

FAILED, NO_GLUE = "failed", "no-glue"


class Step(msgspec.Struct):
    """What one server said, or why it was not asked."""

    name: str
    qtype: int
    zone: str
    server: str
    ip: str | None
    outcome: str  # a kind of reply, or FAILED or NO_GLUE
    detail: str = ""
    reply: Message | None = None

    def signed_zones(self) -> list[str]:
        """Those of a referral's two zones whose keys it shows to be needed."""
        if self.outcome != responses.REFERRAL or self.reply is None:
            return []
        types = {record.type for record in self.reply.records}
        return [self.zone] * (codes.RRSIG in types) + [self.detail] * (codes.DS in types)


class WalkContext(Protocol):
    """What one walk may use."""

    budget: Budget

    async def addresses(self, name: str, rtype: int) -> tuple[list[str], int] | None:
        """A server's addresses and their TTL; None if it does not exist. Raises ResolutionError."""

    def note_step(self, step: Step) -> None: ...


# Has the parent asked about a zone again. It returns the task for that, if there is one.
Renew = Callable[[WalkContext, Delegation], "asyncio.Task[None] | None"]


class ServerQuery(Transaction):
    """One query, from a port of its own."""

    __slots__ = ("_owner", "is_last_resort", "server")

    def __init__(
        self, owner: "ZoneQuestion", server: NameServer, request: Request, is_last_resort: bool
    ) -> None:
        super().__init__(request)
        self._owner = owner
        self.server = server
        self.is_last_resort = is_last_resort  # over TCP, as UDP stays silent

    def finish(self, result: Message | UpstreamError) -> None:
        self._owner.take(self, result)

    def note_life(self) -> None:
        self._owner.note_reply(self)

    def note_malformed(self) -> None:
        if self.request.use_edns:
            self._owner.take(self, None)


class ZoneQuestion:
    """Earlier queries and look-ups stay open while the next server is tried, so a late reply
    counts and no one server holds the question up. All of them end with it.
    """

    def __init__(
        self,
        network: Network,
        context: WalkContext,
        delegation: Delegation,
        name: str,
        qtype: int,
        renew: Renew | None = None,
        avoided: frozenset[str] = frozenset(),
    ) -> None:
        self.has_replies = False
        self.is_resolver = False  # whether a reply that was no use had RA and no AA
        self._network = network
        self._context = context
        self._delegation = delegation
        self._renew = renew
        self._renewal: asyncio.Task[None] | None = None
        self._zone, self._name, self._qtype = delegation.zone, name, qtype
        self._choice = AddressChoice(network, delegation, avoided)
        self._plain: tuple[str, ...] = ()  # addresses to ask without EDNS
        self._sent: list[ServerQuery] = []
        self._searches: list[asyncio.Task[None]] = []
        self._inbox: list[tuple[ServerQuery, Message | UpstreamError | None]] = []
        self._doubtful: Step | None = None
        self._woken: asyncio.Future[None] | None = None
        self._has_slot = self._has_queued = False
        self._started = network.clock.now()  # or when a server's address was last sought

    async def ask(self, is_probe: bool = False) -> Step:
        """Return a final reply or a referral. For a probe, an error is returned too.

        Raises ResolutionError, as it does when the delegation has been replaced.
        """
        try:
            while self._inbox or (self._time_left() > 0 and await self._advance(is_probe)):
                while self._inbox:
                    if step := self._read(*self._inbox.pop(0), is_probe):
                        return step
        finally:
            self._close()
        doubtful = None if self._delegation.is_replaced else self._doubtful
        if doubtful is not None and not self._is_unconvincing(doubtful):
            return doubtful
        raise self._error()

    def may_have_been_dropped(self) -> bool:
        """Some load balancers drop what they have no record for. No root or TLD does."""
        return "." in self._zone and bool(self._choice.silent())

    def note_reply(self, query: ServerQuery) -> None:
        self._network.servers.note_reply(query.server, self._network.clock.now() - query.sent)

    def take(self, query: ServerQuery, result: Message | UpstreamError | None) -> None:
        """`result` is None for a reply that cannot be read."""
        if isinstance(result, Message):
            query.server.has_edns |= result.opt is not None and not result.rcode
            if not query.context:  # after TC, TCP's stalls say nothing of how long UDP takes
                self.note_reply(query)
        self._inbox.append((query, result))
        self._wake()

    async def _advance(self, is_probe: bool) -> bool:
        """Do the next thing, and wait for what comes of it. Return False if nothing is left."""
        choice = self._choice
        if self._delegation.is_replaced:
            return False
        server, is_good = choice.next_server()
        if server is not None and is_good and not choice.tries:
            await self._query(server, False)
            return True
        if not is_good:
            if search := choice.next_search():
                if await self._search(*search):
                    return True
                server, is_good = choice.next_server()
            elif choice.has_no_hope():
                if is_probe and self.may_have_been_dropped():
                    return False
                if await self._ask_the_parent() or choice.widen():
                    return True
        is_searching = any(task and not task.done() for task in (*self._searches, self._renewal))
        repeat = choice.next_repeat(-self._time_until(0) / self._patience())
        doubtful = None if is_searching or repeat else self._doubtful
        if doubtful and choice.has_no_hope() and not self._is_unconvincing(doubtful):
            return False
        wait = self._time_until(repeat.due) if repeat else 1.0
        # However many addresses are untried, one try goes over TCP.
        if repeat and wait <= 0 and (server is None or (repeat.is_tcp and not choice.over_tcp)):
            await self._query(repeat.server, repeat.is_tcp)
        elif server is not None:
            await self._query(server, False)
        elif not (repeat or is_searching or any(query.link for query in self._sent)):
            return False
        elif not search:
            await self._sleep(min(wait, 1.0))  # by then a server may have shown that it lives
        return True

    async def _ask_the_parent(self) -> bool:
        """Once, as the zone may have moved. Return whether any time has passed."""
        renew, self._renew = self._renew, None
        self._renewal = renew(self._context, self._delegation) if renew else None
        if self._renewal is None:
            return False
        self._renewal.add_done_callback(self._wake)
        await self._sleep(self._network.servers.round_trip.limit())
        return True

    def _is_unconvincing(self, doubtful: Step) -> bool:
        """An empty reply must not pass for NODATA just because another server is slow or busy."""
        is_empty = doubtful.reply is None or all(r.type == codes.NS for r in doubtful.reply.records)
        return is_empty and bool(self._choice.silent() or self._choice.forgiven)

    async def _search(self, name: str, rtype: int) -> bool:
        """Look a server up. Return False if that takes so long that others should be tried."""

        async def search() -> None:
            found, cause = None, "it has no address"
            try:
                self._context.budget.spend("server names")
                found = await self._context.addresses(name, rtype)
            except ResolutionError as error:
                cause = str(error)
            if self._choice.end_search(name, rtype, found, cause):
                self._note(name, None, FAILED, self._choice.unfound[name])
            if found:
                self._started = network.clock.now()
            self._wake()

        network = self._network
        self._note(name, None, NO_GLUE, "looking up its address")
        self._started = network.clock.now()
        self._searches.append(task := start_task(search(), "the look-up of a name server"))
        if network.options.stepwise:
            await task
        else:
            await self._sleep(max(1.0, 2 * network.servers.slowness))
        return task.done() or bool(self._inbox)

    async def _query(self, server: NameServer, is_tcp: bool) -> None:
        """Send, and wait for as long as this server should take."""
        network, stepwise = self._network, self._network.options.stepwise
        try:
            self._has_slot = self._has_slot or network.slots.take(self._zone)
        except BudgetError:
            self._context.budget.is_cut_short = True
            raise
        if not self._has_slot:
            await self._wait_for_slot()
            return
        self._context.budget.spend("queries")
        tries = self._choice.note_try(server.ip, is_tcp)
        query, wait = self._send(server, tries, is_tcp), network.servers.wait_for(server)
        if stepwise:
            wait = stepwise.timeout
        elif tries > 1 and not is_tcp:
            wait = max(wait, min(2 * wait, self._time_until(TCP_AT)))
        overdue = network.clock.now() + wait
        is_silent = await self._sleep(wait)
        if is_silent and query.context:  # it has moved to TCP, which takes a handshake
            self._choice.over_tcp.add(server.ip)
            is_silent = await self._sleep(2 * wait)
        if is_silent and network.clock.now() > overdue - wait / 4:  # unless we cut the wait short
            server.note_silence(network.clock.now(), False)
        if is_silent and stepwise and tries == stepwise.tries:
            count = f"{tries} tries of " if tries > 1 else ""
            self._fail(server, f"timed out after {count}{wait:g} s")

    def _send(self, server: NameServer, tries: int, is_tcp: bool) -> ServerQuery:
        stepwise = self._network.options.stepwise
        if (is_tcp or tries == UDP_TRIES) and not stepwise:  # some firewalls drop EDNS
            self._doubt_edns(server)
        # What another zone's question concluded may have been a guess.
        lacks_edns = server.lacks_edns and not self._delegation.is_signed
        use_edns = not (lacks_edns or server.ip in self._plain)
        wants_dnssec = use_edns and (stepwise is None or stepwise.dnssec_ok)
        request = Request(question_for(self._name, self._qtype), 0, wants_dnssec, b"", use_edns)
        if len(self._sent) >= MAX_OPEN:
            still_open = [query for query in self._sent if query.link]
            if len(still_open) >= MAX_OPEN:
                still_open[1].cancel()  # the first stays, as the link may just be slow
        self._sent.append(query := ServerQuery(self, server, request, is_tcp))
        self._network.queries += 1
        if is_tcp or (stepwise and stepwise.tcp):
            server.transport.tcp.send(query)
        else:
            server.transport.new_link().add(query)
        return query

    def _doubt_edns(self, server: NameServer) -> None:
        """A mere guess must not cost us a zone's signatures."""
        if not server.has_edns and not self._delegation.is_signed:
            self._plain += (server.ip,)

    async def _wait_for_slot(self) -> None:
        turn, slots = asyncio.get_running_loop().create_future(), self._network.slots
        self._has_queued = True
        slots.join_queue(self._zone, turn)
        try:
            await self._sleep(self._time_left(), turn)
        finally:
            slots.leave_queue(self._zone, turn)

    def _time_left(self) -> float:
        if self._network.options.stepwise:
            return float("inf")
        extra = max(TIME_LIMIT_TRIPS * self._network.servers.slowness - TIME_LIMIT, 0)
        overall = self._context.budget.deadline + extra - self._network.clock.now()
        return min(self._time_until(1), overall)

    def _patience(self) -> float:
        return max(PATIENCE, PATIENCE_TRIPS * self._network.servers.slowness)

    def _time_until(self, share: float) -> float:
        return self._started + share * self._patience() - self._network.clock.now()

    async def _sleep(self, seconds: float, woken: "asyncio.Future[None] | None" = None) -> bool:
        """Return whether nothing has come from a server meanwhile."""
        if not self._inbox:
            self._woken = woken or asyncio.get_running_loop().create_future()
            seconds = max(min(seconds, self._time_left()), 0.001)
            timer = self._network.clock.call_later(seconds, self._wake)
            try:
                await self._woken
            finally:
                timer.cancel()
        return not self._inbox

    def _wake(self, _: object = None) -> None:
        if self._woken is not None and not self._woken.done():
            self._woken.set_result(None)

    def _close(self) -> None:
        for task in self._searches:
            task.cancel()
        for query in self._sent:
            query.cancel()
            for link in query.server.transport.tcp.open_links[:]:
                link.retire()  # we ask too many servers to keep connections to them
        self._sent.clear()
        if self._has_slot:
            self._network.slots.give_back(self._zone)
        elif self._has_queued:
            self._network.slots.call_next(self._zone)  # in case it was our turn

    def _read(
        self, query: ServerQuery, result: Message | UpstreamError | None, is_probe: bool
    ) -> Step | None:
        server, servers, choice = query.server, self._network.servers, self._choice
        if isinstance(result, UpstreamError):
            if not query.is_last_resort:
                if str(result).startswith(NO_ROUTE):
                    servers.note_no_route(server.ip, self._network.clock.now())
                server.note_silence(self._network.clock.now(), True)
                self._fail(server, str(result))
            server.needs_tcp = False
            return None
        server.needs_tcp |= query.is_last_resort
        if result is None or (query.request.use_edns and _rejects_edns(result)):
            if server.ip not in self._plain:
                self._plain += (server.ip,)
                del choice.tries[server.ip]  # so that it is asked again at once
                choice.over_tcp.discard(server.ip)
            return None
        kind, detail = responses.classify(result, self._zone, self._name, self._qtype)
        self.has_replies = True
        step = self._note(choice.names[server.ip], server.ip, kind, detail, result)
        if kind not in (LAME, DOUBTFUL):
            server.lacks_edns = not (query.request.use_edns or server.has_edns)
            servers.note_useful(server.ip, self._zone)
            self._delegation.renewals = 0
            return step
        if is_probe and result.rcode:  # it may only mishandle a name that has no records
            return step
        if kind == DOUBTFUL:
            self._doubtful = self._doubtful or step
        self.is_resolver |= result.flags & (codes.RA | codes.AA) == codes.RA
        may_pass = servers.note_lame(server.ip, self._zone, self._network.clock.now())
        if may_pass and result.rcode in (codes.SERVFAIL, codes.REFUSED):
            choice.passing.add(server.ip)
            if result.opt is None:
                self._doubt_edns(server)
        self._give_up_on(server, detail)
        return None

    def _note(
        self, server: str, ip: str | None, outcome: str, detail: str, reply: Message | None = None
    ) -> Step:
        step = Step(self._name, self._qtype, self._zone, server, ip, outcome, detail, reply)
        self._context.note_step(step)
        return step

    def _fail(self, server: NameServer, cause: str) -> None:
        self._note(self._choice.names[server.ip], server.ip, FAILED, cause)
        self._give_up_on(server, cause)

    def _give_up_on(self, server: NameServer, cause: str) -> None:
        self._choice.failures[server.ip] = cause
        for query in self._sent:
            if query.server is server:
                query.cancel()

    def _error(self) -> ResolutionError:
        choice, budget = self._choice, self._context.budget
        budget.check()
        code, start = codes.EDE_NO_REACHABLE_AUTHORITY, f"no server of the zone {self._zone}."
        is_late = self._time_left() <= 0 and (self._has_queued or self._time_until(1) > 0)
        if is_late and not choice.failures and all(n < 2 for n in choice.tries.values()):
            budget.is_cut_short = True
        if not choice.tries and self._has_queued:
            return BudgetError(
                code, f"{start} was asked, as {MAX_IN_FLIGHT} questions wait for them"
            )
        if not choice.tries and not self._searches and self._time_left() <= 0:
            return BudgetError(code, f"{start} was asked, as the query's time was up")
        silent = dict.fromkeys(choice.silent(), "no reply")
        for ip, cause in silent.items():
            self._note(choice.names[ip], ip, FAILED, cause)
        for name, cause in choice.unreachable_names().items():
            self._note(name, None, FAILED, choice.unfound.setdefault(name, cause))
        by_cause: dict[str, list[str]] = {}
        for server, cause in (choice.failures | silent | choice.unfound).items():
            by_cause.setdefault(cause, []).append(server)
        causes = "; ".join(f"{', '.join(who[:4])}: {cause}" for cause, who in by_cause.items())
        # A cause may quote another zone's failure, and so on down a chain of glueless zones.
        causes = causes if len(causes) <= 300 else causes[:297] + "..."
        return ResolutionError(
            code, f"{start} gave an answer ({causes or 'none was found in time'})"
        )


def _rejects_edns(reply: Message) -> bool:
    is_old = reply.rcode == codes.NOTIMP and reply.opt is None
    return is_old or reply.rcode in (codes.FORMERR, codes.BADVERS)
