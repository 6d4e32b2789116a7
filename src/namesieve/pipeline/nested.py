"""A look-up that asks further questions: for keys and DS records, and for servers' addresses."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING

from namesieve.cache.entry import CacheTerms, Entry
from namesieve.errors import BogusError, BudgetError, ResolutionError
from namesieve.pipeline.asker import SourceAnswer
from namesieve.pipeline.failures import Failure
from namesieve.pipeline.lookup import Lookups, PendingLookup
from namesieve.pipeline.result import LookupResult
from namesieve.pipeline.sources import Sources, is_mixed
from namesieve.querylog.events import BOGUS, CACHED, FAILED, FORWARDED
from namesieve.rules.rule import Route
from namesieve.system.budget import Budget
from namesieve.wire import codes, edns
from namesieve.wire.answer import build
from namesieve.wire.codes import ANSWER, CD, NSEC, NSEC3, NXDOMAIN, RD, RRSIG, SERVFAIL
from namesieve.wire.query import Request, question_for
from namesieve.wire.reply import failure
from namesieve.wire.scan import Message, ResourceRecord, scan
from namesieve.wire.text import address_text, rcode_name

if TYPE_CHECKING:
    from namesieve.recursion.zone import Step

MAX_SOURCES = 3  # that are asked in turn while the answer is bogus
# For how long a bogus answer or a failed recursion is not tried again (RFC 9520 section 3).
FAILURE_HELD = 5
_MAX_SERVER_ALIASES = 8
_KEY_TYPES = (codes.DS.to_bytes(2), codes.DNSKEY.to_bytes(2))
_INTERNAL = Failure(failure(SERVFAIL, codes.EDE_OTHER, "internal error"))
# Its answer would be taken as one for class IN, which no signature or proof can bear out.
_CLASS_ANY = b"\0\xff"
_NO_CLASS_ANY = Failure(
    failure(codes.REFUSED, codes.EDE_NOT_SUPPORTED, "class ANY cannot be validated"), 0
)


class NestedLookup(PendingLookup):
    """A task that finds an answer, has it validated, and finishes with it.

    Its further questions spend its client's budget, and have it as parent.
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
        super().__init__(lookups, key, route, request, old)
        self.budget = Budget()
        self._sources = sources
        self._validator = None if request.flags & CD else sources.validator_for(route)
        self._is_for_client = True
        self._place = next(sources.pacer.places)

    def is_outage(self) -> bool:
        return self._sources.is_down(self.route)

    def start(self) -> None:
        if self.waiters:
            waiter = self.waiters[0]
            self.budget = waiter.budget = waiter.budget or self.budget
            self._is_for_client = waiter.parent is None
        if not self._is_for_client or self.request.question[-4:-2] in _KEY_TYPES:
            self._place -= 2**60  # older look-ups wait for this one
        if self._validator is not None and self.request.question.endswith(_CLASS_ANY):
            self.fail(_NO_CLASS_ANY)
        else:
            super().start()

    def try_redis_reply(self, reply: Message, received: int) -> None:
        async def validate() -> None:
            try:
                found = SourceAnswer(reply.rcode, list(reply.records), reply, "")
                answer, terms = await self._validated(found)
                if self.finish_if_fresh(answer, received, terms):
                    return
            except ResolutionError:
                pass
            await self._find()

        # Redis does not say whether recursion or an upstream gave it.
        trust = self.route.trust
        is_unclear = trust and trust.is_for_recursion_only and is_mixed(self.route)
        self._sources.run(self._guarded(self._find if is_unclear else validate))

    def ask_source(self) -> None:
        self._sources.run(self._guarded(self._find))

    async def _guarded(self, step: Callable[[], Awaitable[None]]) -> None:
        """Whatever happens, nobody is left waiting."""
        try:
            await self.take_turn()
            await step()
        except ResolutionError as error:
            # Another query with a fresh budget may well get what this one could not.
            held = FAILURE_HELD if self._is_for_client or not isinstance(error, BudgetError) else 0
            held = 0 if self.budget.is_cut_short else held
            security = BOGUS if isinstance(error, BogusError) else ""
            self.fail(Failure(failure(SERVFAIL, error.code, str(error)), held, security))
        except Exception:
            self.fail(_INTERNAL)
            raise

    async def _find(self) -> None:
        """Ask one source after another, for as long as their answers are bogus."""
        rejected: list[SourceAnswer] = []
        bogus: BogusError | None = None
        request, trust, at_hand = self.request, self.route.trust, None
        if self._validator is not None:
            # CD leaves the check to us (RFC 6840 section 5.9), so only if we will make it.
            if trust and not trust.is_for_recursion_only:
                request = Request(request.question, RD | CD, True, request.options)
            is_for_keys = not self._is_for_client and all(w.parent for w in self.waiters)
            at_hand = self._sources.at_hand(self, self._validator, is_for_keys)
        while len(rejected) < MAX_SOURCES:
            try:
                found = at_hand or await self._sources.fetch(self, request, rejected, self._late)
            except ResolutionError:
                if bogus is None:
                    raise
                break
            if not isinstance(found, SourceAnswer):
                if bogus is None:
                    self.conclude(*found)
                    return
                break
            try:
                await self._finish_with(found)
                return
            except BogusError as error:
                bogus, at_hand = bogus or error, None
                if error.is_inherited:  # that look-up has tried the other sources itself
                    break
                rejected.append(found)
                bogus = await self._sources.note_bogus(self.route, found, error) or bogus
        assert bogus
        raise bogus

    def _late(self, found: SourceAnswer) -> None:
        """An upstream has answered after it was given up."""
        self._sources.run(self._guarded(partial(self._finish_with, found)))

    async def _finish_with(self, found: SourceAnswer) -> None:
        reply, terms = await self._validated(found)
        question, raw = self.request.question, found.reply.data if found.reply else b""
        if not (raw or found.is_derived or self.lookups.shared is None):  # for Redis's readers
            raw = build(question, found.records, found.rcode).to_wire(question)
        self.finish(reply, terms, CACHED if found.is_derived else FORWARDED, found.source, raw)

    async def _validated(self, found: SourceAnswer) -> tuple[Message, CacheTerms]:
        """Validation comes first, before any TTL is changed or any record dropped."""
        request, trust = self.request, self.route.trust
        terms = CacheTerms(keep_for=int(min(found.expires - self.lookups.clock.now() + 1, 2**31)))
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

    # The rest is for the recursor and the validator, which see this look-up as an `Asker`.

    def take_turn(self) -> Awaitable[None]:
        return self._sources.pacer.take_turn(self._place)

    async def ask(self, route: Route, name: str, rtype: int, flags: int) -> LookupResult:
        """A further question. Raises ResolutionError."""
        question, wants_dnssec = question_for(name, rtype), not flags & CD
        result = await self.lookups.answer(route, question, self.budget, flags, wants_dnssec, self)
        if result.outcome == FAILED:
            self.budget.check()
            answer, is_bogus = result.entry.answer, result.entry.security == BOGUS
            code, text = edns.extended_error_in(answer.options)
            text = text or f"the upstream replied with {rcode_name(answer.rcode)}"
            raise (BogusError if is_bogus else ResolutionError)(code, text, True)
        return result

    async def ask_apart(self, question: bytes) -> SourceAnswer | None:
        """A further question whose answer is neither validated nor kept. None if it fails."""
        request = Request(question, RD | CD, True, self.request.options)
        apart = NestedLookup(self._sources, self.lookups, b"", self.route, request, None)
        apart.budget = self.budget
        try:
            self.budget.spend("look-ups")
            found = await self._sources.fetch(apart, request, [], lambda _: None)
        except ResolutionError:
            return None
        return found if isinstance(found, SourceAnswer) else None

    async def addresses(self, name: str, rtype: int) -> tuple[list[str], int] | None:
        """They are not validated: a server at a wrong address cannot forge a signed zone."""
        route, ttl = self._sources.recursive_route, 2**31
        for _ in range(_MAX_SERVER_ALIASES):
            result = await self.ask(route, name, rtype, CD)
            entry = result.entry
            ttl = min(ttl, entry.expires - result.now)
            if not entry.is_partial:
                break
            name = entry.targets[-1]
        else:
            raise ResolutionError(codes.EDE_OTHER, "its name has too many aliases")
        records = entry.answer.records(question_for(name, rtype))
        ips = [address_text(r.rdata) for r in records if (r.section, r.type) == (ANSWER, rtype)]
        return None if entry.answer.rcode == NXDOMAIN else (ips, ttl)

    def note_step(self, step: Step) -> None:
        pass


def _without_dnssec(records: list[ResourceRecord], qtype: int) -> list[ResourceRecord]:
    """RFC 4035 section 3.2.1"""
    return [
        record
        for record in records
        if record.type not in (RRSIG, NSEC, NSEC3)
        or (record.section, record.type) == (ANSWER, qtype)
    ]
