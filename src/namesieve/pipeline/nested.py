"""A look-up that asks further questions: for keys and DS records, and for servers' addresses."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from functools import partial
from typing import TYPE_CHECKING, Any

from namesieve.cache.entry import Entry, Terms
from namesieve.errors import BogusError, BudgetError, ResolutionError, UpstreamError
from namesieve.pipeline.failures import Failure
from namesieve.pipeline.found import Found
from namesieve.pipeline.lookup import FutureWaiter, Lookups, PendingLookup
from namesieve.pipeline.sources import Sources, forwarded, is_mixed
from namesieve.querylog.events import BOGUS, CACHED, FAILED, FORWARDED, SECURE
from namesieve.rules.rule import Route
from namesieve.system.budget import Budget
from namesieve.system.tasks import start_task
from namesieve.upstream.resolution import Result
from namesieve.wire import codes, edns
from namesieve.wire.answer import build
from namesieve.wire.codes import ANSWER, CD, NSEC, NSEC3, NXDOMAIN, RD, RRSIG, SERVFAIL
from namesieve.wire.plain import cut_down, is_ordinary, plain_answer
from namesieve.wire.query import Request, question_for
from namesieve.wire.reply import failure
from namesieve.wire.scan import Message, ResourceRecord, Span, scan
from namesieve.wire.text import address_text, rcode_name

if TYPE_CHECKING:
    from namesieve.recursion.headstart import HeadStart
    from namesieve.recursion.zone import Step

MAX_SOURCES = 3  # that are asked in turn while the answer is bogus
# For how long a bogus answer or a failed recursion is not tried again (RFC 9520 section 3).
FAILURE_HELD = 5
_MAX_SERVER_ALIASES = 4
_INTERNAL = Failure(failure(SERVFAIL, codes.EDE_OTHER, "internal error"))
# Its answer would be taken as one for class IN, which no signature or proof can bear out.
_CLASS_ANY = b"\0\xff"
_NO_CLASS_ANY = Failure(
    failure(codes.REFUSED, codes.EDE_NOT_SUPPORTED, "class ANY cannot be validated"), 0
)


class NestedLookup(PendingLookup):
    """Its further questions spend its client's budget, and have it as parent.

    It begins with callbacks, and becomes a task only if its first reply is no plain answer.
    """

    def __init__(
        self,
        sources: Sources,
        lookups: Lookups,
        key: bytes,
        route: Route,
        request: Request,
        old: Entry | None,
    ) -> None:
        PendingLookup.__init__(self, lookups, key, route, request, old)
        self.budget = Budget()
        self._sources = sources
        self._validator = None if request.flags & CD else sources.validator_for(route)
        self._is_for_client = True
        self._head: HeadStart | None = None
        self._sent = request
        if self._validator is not None:  # RFC 6840 section 5.9
            self._sent = Request(request.question, RD | CD, True, request.options)

    def start(self) -> None:
        if self.waiters:
            waiter = self.waiters[0]
            self.budget = waiter.budget = waiter.budget or self.budget
            self._is_for_client = waiter.parent is None
        if self._validator is not None and self.request.question.endswith(_CLASS_ANY):
            self.fail(_NO_CLASS_ANY, "", b"")
        else:
            PendingLookup.start(self)

    def is_outage(self) -> bool:
        return self._sources.is_down(self.route)

    def stop(self) -> None:
        PendingLookup.stop(self)
        head, self._head = self._head, None  # a walk that took it over points back at us
        if head is not None:
            head.release()

    def ask_source(self) -> None:
        self._guard(self._ask_first)

    def _ask_first(self) -> None:
        route, sources = self.route, self._sources
        if route.recurses:
            self._recurse()
        elif self._validator is not None and route.trust and not route.trust.is_for_recursion_only:
            done = partial(self._guard, self._take_forwarded)
            upstreams = sources.usable(route.upstreams)
            self.lookups.pool.ask(upstreams, route.fallbacks, self._sent, done)
        else:
            self._run(self._find())

    def _recurse(self) -> None:
        """An ordinary question, by recursion alone, may need no walk."""
        recursor, question, proven = self._sources.recursor, self.request.question, None
        if recursor is not None and is_ordinary(question) and not is_mixed(self.route):
            if self._validator is not None:
                proven = self._validator.from_proofs(question)
            if proven is None and not recursor.trouble:
                now = self.lookups.clock.now()
                self._head = recursor.head_start(question, self.budget, now)
                if self._head is not None:
                    self._head.send(partial(self._guard, self._take_head_start), now)
                    return
        self._run(self._find(proven))

    def take_shared(self, reply: Message, received: int) -> None:
        async def check() -> None:
            try:
                found = Found(reply.rcode, list(reply.records), reply, "")
                answer, terms = await self._checked(found)
                if self.accept_shared(answer, received, terms):
                    return
            except ResolutionError:
                pass
            await self._find()

        # Redis does not say whether recursion or an upstream gave it.
        trust = self.route.trust
        is_unclear = trust and trust.is_for_recursion_only and is_mixed(self.route)
        self._run(self._find() if is_unclear else check())

    async def ask(self, route: Route, name: str, rtype: int, flags: int) -> tuple[Entry, str, int]:
        """A further question. Return the entry, its outcome and the time.

        Raises ResolutionError.
        """
        waiter, lookups = FutureWaiter(self.budget, self), self.lookups
        question, wants_dnssec = question_for(name, rtype), not flags & CD
        lookups.ask(route, question, flags, wants_dnssec, b"", waiter, int(lookups.clock.now()))
        entry, outcome, now = await waiter.future
        if outcome == FAILED:
            self.budget.check()
            code, text = edns.extended_error_in(entry.answer.options)
            text = text or f"the upstream replied with {rcode_name(entry.answer.rcode)}"
            raise (BogusError if entry.security == BOGUS else ResolutionError)(code, text, True)
        return entry, outcome, now

    async def ask_apart(self, question: bytes) -> Found | None:
        """A further question whose answer is neither validated nor kept. None if it fails."""
        request = Request(question, RD | CD, True, self.request.options)
        apart = NestedLookup(self._sources, self.lookups, b"", self.route, request, None)
        apart.budget = self.budget
        try:
            self.budget.spend("look-ups")
            found = await self._sources.fetch(apart, request, [], lambda _: None)
        except ResolutionError:
            return None
        return found if isinstance(found, Found) else None

    async def addresses(self, name: str, rtype: int) -> tuple[list[str], int] | None:
        """They are not validated: a server at a wrong address cannot forge a signed zone."""
        route, ttl = self._sources.recursive_route, 2**31
        for _ in range(_MAX_SERVER_ALIASES):
            entry, _, now = await self.ask(route, name, rtype, CD)
            ttl = min(ttl, entry.expires - now)
            if not entry.is_partial:
                break
            name = entry.targets[-1]
        records = entry.answer.records(question_for(name, rtype))
        ips = [address_text(r.rdata) for r in records if (r.section, r.type) == (ANSWER, rtype)]
        return None if entry.answer.rcode == NXDOMAIN else (ips, ttl)

    def note_step(self, step: Step) -> None:
        pass

    def _take_head_start(self) -> None:
        head = self._head
        assert head is not None
        if (plain := head.plain_reply()) is None:
            self._run(self._find())
            return
        self._head, delegation, (reply, records) = None, head.delegation, plain
        found = Found(
            0, list(records), None, head.query.server.ip, delegation.zone, delegation.expires
        )
        self._take_plain(reply, records, found)

    def _take_forwarded(self, result: Result, label: str) -> None:
        found = forwarded(result, label)
        if found is None or found.reply is None:
            self.take(result, label)
        elif records := plain_answer(found.reply):
            self._take_plain(found.reply, records, found)
        else:
            self._run(self._find(found))

    def _take_plain(self, reply: Message, records: list[Span], found: Found) -> None:
        """The usual cases need no task: a zone that is known to be insecure, or known keys."""
        validator, terms = self._validator, self._terms(found)
        if validator is None or validator.check_insecure(self.request.question, terms):
            self._accept_plain(reply, records, found, terms)
        elif records[-1].type == RRSIG:
            validator.pacer.run(partial(self._guard, self._verify, reply, records, found, terms))
        else:
            self._run(self._find(found))

    def _verify(self, reply: Message, records: list[Span], found: Found, terms: Terms) -> None:
        if self._validator is not None and self._validator.check_signed(
            records, terms, self.budget
        ):
            self._accept_plain(reply, records, found, terms)
        else:
            self._run(self._find(found))

    def _accept_plain(
        self, reply: Message, records: list[Span], found: Found, terms: Terms
    ) -> None:
        flags = codes.AD if terms.security == SECURE else 0
        answer = cut_down(reply, records, self.request.dnssec_ok, flags)
        if not found.is_forwarded:
            answer.options = []
        self.accept(answer, self._raw(found), FORWARDED, found.source, terms)

    def _guard(self, step: Callable[..., None], *arguments: Any) -> None:
        """As `_guarded`, for a callback."""
        try:
            step(*arguments)
        except Exception:
            self.fail(_INTERNAL, "", b"")
            raise

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        task = start_task(self._guarded(work), "a look-up")
        task.add_done_callback(lambda _: work.close())  # if it was cancelled before its start
        self._sources.keep(task)

    async def _guarded(self, work: Coroutine[Any, Any, None]) -> None:
        """Whatever happens, nobody is left waiting."""
        try:
            await work
        except ResolutionError as error:
            # Another query with a fresh budget may well get what this one could not.
            held = FAILURE_HELD if self._is_for_client or not isinstance(error, BudgetError) else 0
            held = 0 if self.budget.is_cut_short else held
            security = BOGUS if isinstance(error, BogusError) else ""
            self.fail(Failure(failure(SERVFAIL, error.code, str(error)), held, security), "", b"")
        except Exception:
            self.fail(_INTERNAL, "", b"")
            raise

    async def _find(self, first: Found | None = None) -> None:
        rejected: list[Found] = []
        bogus: BogusError | None = None
        while len(rejected) < MAX_SOURCES:
            try:
                found = first if first and not rejected else await self._fetch(rejected)
            except ResolutionError:
                if bogus is None:
                    raise
                break
            if not isinstance(found, Found):
                if bogus is None:
                    self.take(found[0], found[1])
                    return
                break
            try:
                await self._accept(found)
                return
            except BogusError as error:
                bogus = bogus or error
                if error.is_inherited:  # that look-up has tried the other sources itself
                    break
                rejected.append(found)
                if better := await self._sources.note_bogus(self.route, found, error):
                    bogus = better
        assert bogus
        raise bogus

    async def _fetch(self, rejected: list[Found]) -> Found | tuple[Message | UpstreamError, str]:
        recursor = self._sources.recursor
        if self._head is not None and recursor is not None and not rejected:
            return await self._sources.recurse(recursor, self, rejected, self._head)
        if not rejected and self._validator is not None:
            is_for_keys = not self._is_for_client and all(w.parent for w in self.waiters)
            if found := self._sources.at_hand(self, self._validator, is_for_keys):
                return found
        return await self._sources.fetch(self, self._sent, rejected, self._take_late)

    def _take_late(self, found: Found) -> None:
        self._run(self._accept(found))

    async def _accept(self, found: Found) -> None:
        reply, terms = await self._checked(found)
        outcome = CACHED if found.is_derived else FORWARDED
        self.accept(reply, self._raw(found), outcome, found.source, terms)

    def _raw(self, found: Found) -> bytes:
        """For Redis, whose readers check it for themselves."""
        if found.reply or found.is_derived or self.lookups.shared is None:
            return found.reply.data if found.reply else b""
        question = self.request.question
        return build(question, found.records, found.rcode).to_wire(question)

    def _terms(self, found: Found) -> Terms:
        return Terms("", 2**31, int(min(found.expires - self.lookups.clock.now() + 1, 2**31)))

    async def _checked(self, found: Found) -> tuple[Message, Terms]:
        """Validation comes first, before any TTL is changed or any record dropped."""
        request, trust = self.request, self.route.trust
        terms = self._terms(found)
        is_exempt = trust is None or (trust.is_for_recursion_only and found.is_forwarded)
        if is_exempt and found.is_forwarded and found.reply and self._validator is None:
            return found.reply, terms
        rcode, records, flags = found.rcode, found.records, 0
        if self._validator is not None and not is_exempt:
            rcode, records, flags = await self._validator.check(self, found, terms)
        if not request.dnssec_ok:
            records = _without_dnssec(records, int.from_bytes(request.question[-4:-2]))
        options = edns.relayed(found.reply.options, True) if found.reply else b""
        answer = build(request.question, records, rcode, flags, options)
        return scan(answer.to_wire(request.question)), terms


def _without_dnssec(records: list[ResourceRecord], qtype: int) -> list[ResourceRecord]:
    """RFC 4035 section 3.2.1"""
    return [
        record
        for record in records
        if record.type not in (RRSIG, NSEC, NSEC3)
        or (record.section, record.type) == (ANSWER, qtype)
    ]
