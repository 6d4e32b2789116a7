"""The one look-up, for clients' questions and for our own: cache, Redis, source, store."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from namesieve.cache.entry import CacheTerms, Entry, Limits, entry_from
from namesieve.cache.memory import Cache, cache_key, question_in, subnet_in
from namesieve.config.schema import Config
from namesieve.errors import BudgetError, UpstreamTimeoutError, WireError
from namesieve.pipeline.counters import Counters
from namesieve.pipeline.failures import Failure, Failures, error_for, stale, stand_in
from namesieve.pipeline.result import LookupResult
from namesieve.querylog.events import CACHED, FORWARDED
from namesieve.rules.rule import Route
from namesieve.system.budget import Budget
from namesieve.system.clock import Clock, Timer
from namesieve.upstream.pool import Pool
from namesieve.upstream.replies import failure_in
from namesieve.upstream.resolution import Result
from namesieve.wire import codes
from namesieve.wire.codes import AD, CD, RD, SERVFAIL
from namesieve.wire.query import Request
from namesieve.wire.reply import failure
from namesieve.wire.scan import Message, scan

if TYPE_CHECKING:
    from namesieve.cache.shared import SharedCache

STALE_AFTER = 1.8  # RFC 8767 section 5
# A name asked for again this often is fetched anew in the last tenth of its life.
POPULAR = 2

_NOT_KEPT = CacheTerms(keep_for=0)
_OVERLOADED = Failure(failure(SERVFAIL, codes.EDE_OTHER, "too many queries in flight"))
_CYCLE = Failure(failure(SERVFAIL, codes.EDE_OTHER, "the answer depends on itself"))


class Waiter:
    """Whoever asks. It gets one call of `take`, perhaps before `ask` has returned."""

    __slots__ = ("budget", "parent", "stale_at")

    budget: Budget | None  # of its client's query; None until that needs a second look-up
    parent: PendingLookup | None  # the look-up that cannot end without this answer
    stale_at: float  # when its client has waited long enough for all its look-ups; 0 before any

    def take(self, result: LookupResult) -> None:
        raise NotImplementedError


class _FutureWaiter(Waiter):
    """Lets a coroutine wait for the result."""

    def __init__(self, budget: Budget, parent: PendingLookup | None) -> None:
        self.budget, self.parent, self.stale_at = budget, parent, 0.0
        self.future: asyncio.Future[LookupResult] = asyncio.get_running_loop().create_future()

    def take(self, result: LookupResult) -> None:
        if not self.future.done():
            self.future.set_result(result)


class Lookups:
    """Equal questions share one look-up, and every answer enters the cache through `admit`.

    A cycle or too much work ends in SERVFAIL, never in a wait without end.
    """

    def __init__(self, clock: Clock, counters: Counters, pool: Pool) -> None:
        self.clock = clock
        self.pool = pool
        self.cache = Cache()
        self.shared: SharedCache | None = None
        self.failures = Failures(pool)
        self.pending: dict[bytes, PendingLookup] = {}
        self.waiting = self.flushes = 0
        # For routes that recurse or validate.
        self.new_nested: Callable[..., PendingLookup] = PendingLookup
        self.on_flush: Callable[[], None] | None = None
        self.fails_sentinel: Callable[[str], bool] | None = None
        self._counters = counters
        self._limits = Limits(0, 0, 0)
        self._believes_ad = True

    def configure(self, config: Config) -> None:
        cache, old = config.cache, self._limits
        ttls = (int(cache.min_ttl), int(cache.max_ttl), int(cache.max_negative_ttl))
        self._limits = Limits(*ttls, config.forwarding.rebind_protection)
        self._prefetches = cache.prefetch
        self._max_waiting = config.limits.queries_in_flight
        self.cache.resize(cache.size, int(cache.max_bytes), int(cache.serve_stale))
        self.failures.clear()
        believed_ad, self._believes_ad = self._believes_ad, not config.dnssec.validate
        if believed_ad and not self._believes_ad:
            for key, entry in list(self.cache.items()):
                if entry.answer.flags & AD and not entry.security:
                    self.cache.drop(key)
        if self._limits.is_stricter_than(old):
            for key, entry in list(self.cache.items()):
                self.restore(key, entry)

    def flush(self) -> None:
        self.cache.clear()
        self.failures.clear()
        self.flushes += 1
        if self.on_flush is not None:
            self.on_flush()

    def close(self) -> None:
        for lookup in self.pending.values():
            lookup.stop()

    def ask(
        self,
        route: Route,
        question: bytes,
        flags: int,
        dnssec_ok: bool,
        subnet: bytes,
        waiter: Waiter,
        now: int,
    ) -> None:
        """The question must be folded."""
        key = cache_key(route.tag, question, flags, dnssec_ok, subnet)
        old = self.cache.get(key, now)
        is_hit = old is not None and now < old.expires
        if old is not None and is_hit:
            waiter.take(LookupResult(old, CACHED, now))
            if not self._wants_prefetch(old, now):
                return
        lookup = self.pending.get(key)
        error = self._obstacle(key, route, question, old, lookup, waiter, now)
        if error is not None:
            if not is_hit:
                waiter.take(stand_in(old, error, now))
            return
        is_new = lookup is None
        if lookup is None:
            # AD is always asked for, and then shown only to clients that asked (RFC 6840 5.7).
            request = Request(question, RD | AD | flags & CD, dnssec_ok, subnet)
            if route.recurses or route.trust is not None:
                lookup = self.new_nested(self, key, route, request, old)
            else:
                lookup = PendingLookup(self, key, route, request, old)
            self.pending[key] = lookup
        if not is_hit:
            lookup.join(waiter, old)
        if is_new:
            lookup.start()

    async def answer(
        self,
        route: Route,
        question: bytes,
        budget: Budget,
        flags: int = 0,
        dnssec_ok: bool = False,
        parent: PendingLookup | None = None,
    ) -> LookupResult:
        """`ask`, for a question of our own."""
        waiter = _FutureWaiter(budget, parent)
        self.ask(route, question, flags, dnssec_ok, b"", waiter, int(self.clock.now()))
        return await waiter.future

    def admit(
        self, key: bytes, reply: Message, received: int, may_keep: bool, terms: CacheTerms | None
    ) -> Entry:
        """The one way into the cache, for sources, Redis and the snapshot alike."""
        has_subnet = bool(reply.options and subnet_in(key))
        limits = self._limits if terms is None else self._limits.within(terms.valid_for)
        entry = entry_from(reply, received, limits, has_subnet)
        if terms is not None:
            entry.security = terms.security
            entry.expires = max(min(entry.expires, received + terms.keep_for), received)
            if terms.is_denial:  # without its SOA it is not kept (RFC 2308 section 5)
                entry.is_partial, entry.expires = False, received
        if not self._believes_ad and not entry.security:  # its route is not validated
            entry.answer.flags &= ~AD
        if may_keep:
            self.cache.put(key, entry)
        return entry

    def restore(self, key: bytes, old: Entry) -> None:
        """Admit again an answer that came in under other limits, or under another release."""
        lifetime = old.expires - old.stored
        terms = CacheTerms(old.security, lifetime if old.security else 2**31, lifetime)
        try:
            self.admit(key, scan(old.answer.to_wire(question_in(key))), old.stored, True, terms)
        except WireError:
            self.cache.drop(key)

    def _wants_prefetch(self, entry: Entry, now: int) -> bool:
        """Count a hit. A prefetch is tried once for each entry."""
        entry.hits += 1
        if now < entry.prefetch_time() or entry.hits < POPULAR:
            return False
        entry.hits = -(1 << 40)
        return self._prefetches

    def _obstacle(
        self,
        key: bytes,
        route: Route,
        question: bytes,
        old: Entry | None,
        lookup: PendingLookup | None,
        waiter: Waiter,
        now: int,
    ) -> Failure | None:
        # New queries must leave room for the further questions of those that were let in.
        room = self._max_waiting if waiter.parent is None else 2 * self._max_waiting
        if self.waiting >= room or (lookup is None and len(self.pending) >= room):
            self._counters.drops["in_flight"] += 1
            if waiter.budget is not None:
                waiter.budget.is_cut_short = True
            return _OVERLOADED
        if waiter.budget is not None:
            try:
                waiter.budget.spend("look-ups")
            except BudgetError as error:
                return Failure(failure(SERVFAIL, error.code, str(error)))
        if lookup is not None:
            return _CYCLE if waiter.parent is not None and waiter.parent.holds_up(lookup) else None
        return None if self.failures.is_empty else self.failures.find(key, question, old, now)


class PendingLookup:
    """One question on its way to a source, with everyone who waits for it.

    Its steps stand in order: it asks Redis, then its source, and ends with `finish` or `fail`.
    """

    __slots__ = (
        *("_flushes", "_is_overdue", "_joined", "key", "lookups", "old"),
        *("request", "route", "_shared_name", "_timer", "waiters"),
    )

    def __init__(
        self, lookups: Lookups, key: bytes, route: Route, request: Request, old: Entry | None
    ) -> None:
        self.lookups = lookups
        self.key = key
        self.route = route
        self.request = request
        self.old = old  # the cache's entry, which serves if the source does not
        self.waiters: list[Waiter] = []
        self._shared_name = b""
        self._joined = 0
        self._timer: Timer | None = None
        self._is_overdue = False
        self._flushes = lookups.flushes  # after one more, the answer may be from before it

    def join(self, waiter: Waiter, old: Entry | None) -> None:
        self.old = old  # a prefetch's entry may have grown too old to stand in
        self._joined += 1
        self.waiters.append(waiter)
        self.lookups.waiting += 1
        now = self.lookups.clock.now()
        waiter.stale_at = waiter.stale_at or now + STALE_AFTER
        if old is None or waiter.parent is not None:
            return
        if self._is_overdue or now >= waiter.stale_at or self.is_outage():
            self._serve_stale()
        elif self._timer is None:
            self._timer = self.lookups.clock.call_later(waiter.stale_at - now, self._serve_stale)

    def is_outage(self) -> bool:
        return self.lookups.pool.is_down(self.route.upstreams + self.route.fallbacks)

    def holds_up(self, other: PendingLookup) -> bool:
        """Whether `other` is this look-up, or waits for it through any number of others."""
        seen, left = {self}, [self]
        while left and other not in seen:
            for parent in left.pop().parents():
                if parent not in seen:
                    seen.add(parent)
                    left.append(parent)
        return other in seen

    def parents(self) -> list[PendingLookup]:
        return [waiter.parent for waiter in self.waiters if waiter.parent is not None]

    def start(self) -> None:
        shared = self.lookups.shared
        if shared is None:
            self.ask_source()
        else:
            self._shared_name = shared.name_for(self.key)
            shared.look_up(self._shared_name, self._read_redis_entry)

    def _read_redis_entry(self, found: tuple[bytes, int] | None) -> None:
        """What Redis holds meets the same checks as an upstream's reply."""
        if found is not None and self.request.is_answered_by(found[0]):
            with contextlib.suppress(WireError):
                if failure_in(reply := scan(found[0])) is None and reply.questions:
                    self.try_redis_reply(reply, int(self.lookups.clock.now()) - found[1])
                    return
        self.ask_source()

    def try_redis_reply(self, reply: Message, received: int) -> None:
        if not self.finish_if_fresh(reply, received, None):
            self.ask_source()

    def finish_if_fresh(self, reply: Message, received: int, terms: CacheTerms | None) -> bool:
        lookups, now = self.lookups, int(self.lookups.clock.now())
        # A prefetch gains nothing from another copy of the entry that it is to replace.
        least = max(now, self.old.expires + 1 if self.old else 0)
        if lookups.admit(self.key, reply, received, False, terms).expires <= least:
            return False
        self._end()
        entry = lookups.admit(self.key, reply, received, self._flushes == lookups.flushes, terms)
        self._release(LookupResult(entry, CACHED, now))
        return True

    def ask_source(self) -> None:
        route = self.route
        try:
            self.lookups.pool.ask(route.upstreams, route.fallbacks, self.request, self.conclude)
        except Exception:  # later questions must not join a look-up that will never end
            self._end()
            self.lookups.waiting -= len(self.waiters)
            self.waiters = []
            raise

    def conclude(self, result: Result, upstream: str) -> None:
        """With what the pool gives. After a failure a late answer may follow, and is cached."""
        raw = b""
        if isinstance(result, Message):
            reply = result
            raw = reply.data
            if failure_in(reply) is None:
                # A reply without EDNS is not one to a query with DO.
                is_as_asked = reply.opt is not None or not self.request.dnssec_ok
                self.finish(reply, None if is_as_asked else _NOT_KEPT, FORWARDED, upstream, raw)
                return
        if isinstance(result, UpstreamTimeoutError) and self._joined > 1:
            now = int(self.lookups.clock.now())
            self.lookups.failures.check_for_loop(self.route, self.request.question, now)
        self.fail(Failure(error_for(result)), upstream, raw)

    def finish(
        self, reply: Message, terms: CacheTerms | None, outcome: str, upstream: str, raw: bytes
    ) -> None:
        """`raw` is the reply as its source gave it, which is what Redis gets."""
        lookups, now = self.lookups, int(self.lookups.clock.now())
        self._end()
        if not lookups.failures.is_empty:
            lookups.failures.note_answer(self.key)
        may_keep = self._flushes == lookups.flushes
        entry = lookups.admit(self.key, reply, now, may_keep, terms)
        if may_keep and lookups.shared is not None and self._shared_name and raw:
            lookups.shared.store(self._shared_name, raw, entry.expires - now)
        self._release(LookupResult(entry, outcome, now, upstream, raw))

    def fail(self, error: Failure, upstream: str = "", raw: bytes = b"") -> None:
        now = int(self.lookups.clock.now())
        self._end()
        self.lookups.failures.hold(self.key, error, self.is_outage, now)
        result = stand_in(self.old, error, now)
        result.upstream, result.raw = upstream, raw
        self._release(result)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _end(self) -> None:
        if self.lookups.pending.get(self.key) is self:
            del self.lookups.pending[self.key]
        self.stop()

    def _serve_stale(self) -> None:
        self._is_overdue = True
        if self.old is not None:  # a flush may have come between
            now = int(self.lookups.clock.now())
            # A further question waits on: no chain of trust may rest on a stale answer.
            further = [waiter for waiter in self.waiters if waiter.parent is not None]
            self.waiters = [waiter for waiter in self.waiters if waiter.parent is None]
            self._release(stale(self.old, now))
            self.waiters += further

    def _release(self, result: LookupResult) -> None:
        waiters, self.waiters = self.waiters, []
        self.lookups.waiting -= len(waiters)
        for waiter in waiters:
            waiter.take(result)
