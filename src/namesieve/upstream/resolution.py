"""Which upstream to ask, when to ask again, and when to give up."""

from __future__ import annotations

from collections.abc import Callable

from namesieve.errors import UpstreamError, UpstreamTimeoutError
from namesieve.system.clock import Clock
from namesieve.upstream.health import MAX_PATIENCE, Upstream
from namesieve.upstream.link import BadReplyError, Transaction
from namesieve.upstream.replies import failure_in, plainer_request
from namesieve.upstream.timers import Scheduled, TimerWheel
from namesieve.wire.query import Request
from namesieve.wire.scan import Message

# In units of the timeout. A query fails this long after an upstream's patience has run out: by
# default after 3.5 s on a fast link, before a stub resolver gives up on us.
GRACE = 0.75
# The least that `fastest` and `ordered` wait before they ask the next upstream too.
NEXT_FASTEST_AFTER = 0.125
NEXT_ORDERED_AFTER = 0.6
# Of the questions that nobody waits for, so many still listen for a late reply.
MAX_LISTENING = 1000
NEVER = float("inf")

Result = Message | UpstreamError
Done = Callable[[Result, str], None]  # with the label of the upstream


class ResolutionContext:
    """The settings and the timers that all of a pool's questions share."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.strategy = "fastest"
        self.timeout = 2.0
        self.timers = TimerWheel(clock)
        self.listening: dict[Resolution, None] = {}  # the oldest first


class Resolution(Scheduled):
    """One question, from its first query until no reply can still be of use.

    Every query stays open beside the later ones, so whichever reply comes first counts. Every
    event leads to `_proceed`, which works out what is due from the state alone.
    """

    __slots__ = (
        "_done",
        "_failed",
        "_failure",
        "_fallbacks",
        "_is_busy",
        "_is_refused",
        "_is_settled",
        "_next_upstream",
        "_pool",
        "_queries",
        "_request",
        "_started",
        "_upstreams",
    )

    def __init__(
        self,
        pool: ResolutionContext,
        upstreams: list[Upstream],
        fallbacks: list[Upstream],
        request: Request,
        done: Done,
    ) -> None:
        self.due = 0.0
        self._pool = pool
        self._upstreams = upstreams
        self._fallbacks = fallbacks
        self._request = request
        self._done: Done | None = done  # until it has had an answer
        self._queries: list[UpstreamQuery] = []
        self._failed: tuple[Upstream, ...] = ()  # not worth asking again
        self._failure: tuple[Result, str] | None = None
        self._started = self._next_upstream = 0.0
        self._is_settled = False  # nobody waits any more
        self._is_busy = self._is_refused = False

    def start(self) -> None:
        now = self._started = self._pool.clock.now()
        self._proceed(now)
        # An upstream that is set aside or seldom used gets a copy, for which nobody waits.
        for upstream in self._upstreams:
            if now < upstream.next_probe or self._is_settled or self._latest(upstream) is not None:
                continue
            if upstream.is_set_aside or self._pool.strategy == "fastest":
                self._send(upstream, self._request, now, False)

    def wake(self, now: float) -> None:
        self._proceed(now)

    def take(self, query: UpstreamQuery, result: Result) -> None:
        upstream, now = query.upstream, self._pool.clock.now()
        if isinstance(result, Message):
            reply = result
            cause = failure_in(reply)
            if cause is None:
                self._take_answer(query, reply, now)
                return
            if self.ask_plainer(query, plainer_request(query.request, reply)):
                return
            if not reply.rcode:
                result = BadReplyError(cause)
        if self._latest(upstream).request is not query.request:  # type: ignore[union-attr]
            return  # a plainer query has taken its place
        was_busy, self._is_busy = self._is_busy, True
        self._failed += (upstream,)
        if self._failure is None or not isinstance(self._failure[0], Message):
            self._failure = (result, upstream.label)
        if isinstance(result, Message | BadReplyError):
            self._is_refused = True
            self._cancel(upstream)
            upstream.note_refusal(query, now, bool(self._fallbacks))
        else:
            upstream.failures += 1
            if upstream.replies == query.replies_before:
                upstream.mark_down(str(result))
        self._is_busy = was_busy
        self._proceed(now)

    def ask_plainer(self, query: UpstreamQuery, request: Request | None) -> bool:
        """Return whether there is a plainer request, which later queries then use too."""
        latest = self._latest(query.upstream)
        if request is not None and latest is not None and latest.request is query.request:
            query.upstream.replies += 1
            self._send(query.upstream, request, self._pool.clock.now(), False)
        return request is not None

    def stop(self) -> None:
        self._is_settled, self._done = True, None
        for query in self._queries:
            if query.link is not None:
                query.cancel()
        self._queries = []  # they point back at us
        self._pool.timers.cancel(self)
        if self._pool.listening:
            self._pool.listening.pop(self, None)

    def _take_answer(self, query: UpstreamQuery, reply: Message, now: float) -> None:
        upstream = query.upstream
        done, self._done, self._is_settled = self._done, None, True
        if len(self._queries) == 1:
            was_lost = False
            self.stop()
        else:  # queries to other upstreams stay open, as their end tells of their health
            was_lost = self._cancel(upstream) < self._queries.index(query)
            self._proceed(now)
        upstream.note_answer(query, now, was_lost)
        if done is not None:
            done(reply, upstream.label)

    def _cancel(self, upstream: Upstream) -> int:
        """End the open queries to an upstream, and return the position of the first."""
        first = len(self._queries)
        for position, query in enumerate(self._queries):
            if query.upstream is upstream and query.link is not None:
                query.cancel()
                if query.request is self._queries[-1].request:
                    first = min(first, position)
        return first

    def _on_verdict(self) -> None:
        self._proceed(self._pool.clock.now())

    def _proceed(self, now: float) -> None:
        """A query can fail while it is being sent. Then the state is looked at again."""
        if self._is_busy:
            return
        self._is_busy = True
        try:
            while True:
                failures = len(self._failed)
                wake = self._watch_silence(now)
                due = 0.0 if self._is_settled else self._send_due(now)
                if failures == len(self._failed):
                    break
        finally:
            self._is_busy = False
        if due:
            self._pool.timers.schedule(self, min(due, wake), now)
        else:
            self._settle(now, wake)

    def _watch_silence(self, now: float) -> float:
        """Check on upstreams that have said nothing since we asked. Return when to look again."""
        wake = NEVER
        for query in self._queries:
            upstream = query.upstream
            if query.link is not None and upstream.replies == query.replies_before:
                due = query.started + upstream.patience() / 4
                if now < due:
                    wake = min(wake, due)
                else:
                    upstream.start_check(query.started)
        return wake

    def _send_due(self, now: float) -> float:
        """Return when more is due, or 0 if it is time to give up."""
        candidates = self._candidates()
        is_undecided = bool(self._fallbacks) and self._await_verdicts()
        deadline = self._deadline()
        if now >= deadline or not (candidates or is_undecided):
            return 0.0
        unasked = []
        is_awaiting = False
        for upstream in candidates:
            latest = self._latest(upstream)
            if latest is None:
                unasked.append(upstream)
                continue
            is_awaiting = is_awaiting or not upstream.is_set_aside
            if now >= self._resend_time(latest):
                self._resend(latest, now)
        if unasked and (now >= self._next_upstream or not is_awaiting):
            self._ask_next(unasked, now)
        wake = deadline
        for upstream in candidates:
            latest = self._latest(upstream)
            wake = min(wake, self._next_upstream if latest is None else self._resend_time(latest))
        return wake

    def _candidates(self) -> list[Upstream]:
        in_use = self._upstreams
        if self._fallbacks and are_down(in_use):
            in_use = in_use + self._fallbacks
        left = [upstream for upstream in in_use if upstream not in self._failed]
        working = [upstream for upstream in left if not upstream.is_down]
        # If a working upstream has said no, nobody waits for a dead one.
        return working if working or self._is_refused else left

    def _await_verdicts(self) -> bool:
        """Return whether a check may yet bring in the fall-backs."""
        checks = [upstream.check for upstream in self._upstreams if upstream.check is not None]
        for check in checks:
            check.on_end[self._on_verdict] = None
        return bool(checks)

    def _deadline(self) -> float:
        patience = self._pool.timeout
        for query in self._queries:
            upstream = query.upstream
            patience = max(patience, upstream.patience())
        return self._started + patience + GRACE * self._pool.timeout

    def _latest(self, upstream: Upstream) -> UpstreamQuery | None:
        for query in reversed(self._queries):
            if query.upstream is upstream:
                return query
        return None

    def _resend_time(self, query: UpstreamQuery) -> float:
        link, upstream = query.link, query.upstream
        is_stream = link is None or link.is_established or not query.sent
        wait = upstream.resend_after(query.earlier, is_stream)
        return max(query.sent, query.paused) + wait

    def _resend(self, query: UpstreamQuery, now: float) -> None:
        if query.link is not None and not query.sent:
            query.paused = now  # the transport is still at work on a handshake
        else:
            self._send(query.upstream, query.request, now, query.distrust_link())

    def _ask_next(self, unasked: list[Upstream], now: float) -> None:
        pool = self._pool
        best = unasked[0]
        for upstream in unasked:
            if upstream.is_set_aside != best.is_set_aside:
                best = best if upstream.is_set_aside else upstream
            elif pool.strategy == "fastest" and (
                upstream.round_trip.smoothed < best.round_trip.smoothed
            ):
                best = upstream
        if best in self._fallbacks:  # the wait for a verdict must not use up its time
            self._started = max(self._started, now - pool.timeout)
        least = NEXT_ORDERED_AFTER if pool.strategy == "ordered" else NEXT_FASTEST_AFTER
        share = (1 + GRACE) / (len(self._upstreams) + 0.5)  # so that all get their turn
        self._next_upstream = now + max(min(least, share) * pool.timeout, best.reply_limit())
        for upstream in unasked:
            if upstream is best or best.is_set_aside or pool.strategy == "race":
                self._send(upstream, self._request, now, False)

    def _send(self, upstream: Upstream, request: Request, now: float, is_alone: bool) -> None:
        query, latest = UpstreamQuery(self, upstream, request, now), self._latest(upstream)
        query.earlier = 0 if latest is None else latest.earlier + 1
        self._queries.append(query)
        upstream.note_query(now)
        if is_alone:
            upstream.transport.send_alone(query)
        else:
            upstream.transport.send(query)

    def _settle(self, now: float, wake: float) -> None:
        """Tell of the failure, if nobody has been told anything, and listen for late replies."""
        pool, done = self._pool, None if self._is_settled else self._done
        self._is_settled = True
        unanswered = [query for query in self._queries if query.link is not None]
        failure = self._failure
        if done is not None and failure is None:
            last = self._queries[-1]
            cause = f"{last.context}no reply within {now - self._started:.2g} s"
            failure = (UpstreamTimeoutError(cause), last.upstream.label)
        end = self._started + MAX_PATIENCE * pool.timeout
        if unanswered and now < end:
            pool.listening[self] = None
            pool.timers.schedule(self, min(wake, end), now)
            if len(pool.listening) > MAX_LISTENING:
                next(iter(pool.listening)).stop()
        else:
            for upstream in {query.upstream for query in unanswered}:
                upstream.failures += 1
            self.stop()
        if done is not None and failure is not None:
            done(*failure)


class UpstreamQuery(Transaction):
    """One sending of a question to one upstream, with an ID of its own."""

    __slots__ = ("_resolution", "earlier", "paused", "replies_before", "started", "upstream")

    def __init__(
        self, resolution: Resolution, upstream: Upstream, request: Request, now: float
    ) -> None:
        self.begin(request)
        self._resolution = resolution
        self.upstream = upstream
        self.earlier = 0  # sendings to this upstream; those to another say nothing of its link
        self.started = self.paused = now
        self.replies_before = upstream.replies

    def finish(self, result: Result) -> None:
        self._resolution.take(self, result)

    def note_life(self) -> None:
        self.upstream.replies += 1

    def note_malformed(self) -> None:
        """Some routers garble only their replies to EDNS."""
        self._resolution.ask_plainer(self, self.request.without_edns())


def are_down(upstreams: list[Upstream]) -> bool:
    return all(upstream.is_down for upstream in upstreams)
