"""The way of a query: access, ready reply, validity, decision and look-ups, reply."""

from __future__ import annotations

from namesieve.cache.entry import Entry
from namesieve.config.schema import Config
from namesieve.pipeline.access import Access
from namesieve.pipeline.counters import Counters
from namesieve.pipeline.decision import Decision
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.query import Channel, ClientQuery
from namesieve.pipeline.ready import ReadyReplies
from namesieve.pipeline.replies import Replies
from namesieve.pipeline.reporter import Reporter
from namesieve.pipeline.result import LookupResult
from namesieve.querylog.events import FAILED, INVALID, LIMITED, REFUSED, SECURE
from namesieve.rules.policy import Policy
from namesieve.rules.validity import DENIED, deserves_reply, read_query
from namesieve.system.budget import Budget
from namesieve.system.clock import Clock
from namesieve.wire import codes
from namesieve.wire.answer import Answer
from namesieve.wire.reply import DATAGRAM, failure

NO_REPLY = b""

_USE_TCP = Answer(codes.NOERROR, codes.TC)
_SENTINEL = failure(codes.SERVFAIL, codes.EDE_OTHER, "as the root key sentinel asks (RFC 8509)")


class Resolver:
    """Takes each query through the stages, in the order in which they stand here.

    Every query that deserves a reply gets exactly one, whatever goes wrong on the way.
    """

    def __init__(self, clock: Clock, counters: Counters, lookups: Lookups) -> None:
        self.clock = clock
        self.counters = counters
        self.lookups = lookups
        self.access = Access(clock)
        self.reporter = Reporter(clock, counters)
        self._ready = ReadyReplies(lookups.cache, self.reporter)
        self._replies = Replies(self.reporter, self._ready)
        self._resume = self._take_result
        self._now = clock.now
        self._second = 0

    def answer(
        self, data: bytes, address: str, channel: Channel, carrier: int, token: object, now: int
    ) -> bytes | None:
        """Return the reply, NO_REPLY, or None if `channel.deliver` will get it."""
        client = self.access.client(address)
        if client.is_forwarder:
            client, data = self.access.behind(client, data)
        is_limited = carrier == DATAGRAM and self.access.is_over_limit(client)
        reply = None if is_limited else self._ready.reply_to(data, client, carrier, now)
        if reply is not None:
            return reply
        if not deserves_reply(data, self._is_strict):
            self.counters.drops["not_a_query"] += 1
            return NO_REPLY
        query = ClientQuery(data, client, channel, carrier, token, self._resume)
        self.reporter.begin(query)
        try:
            self._decide(query, is_limited, now)
        except Exception as error:
            self._replies.fail(query, error)
        return query.reply if query.reply is not None else query.wait()

    def _decide(self, query: ClientQuery, is_limited: bool, now: int) -> None:
        asked, view = query.asked, query.client.view
        error = read_query(asked, query.data, self._is_strict)
        if view is None:
            self._replies.reject(query, DENIED, REFUSED)
        elif is_limited:  # a real client comes back over TCP; a forged one gains nothing
            self._replies.reject(query, _USE_TCP, LIMITED)
        elif error is not None:
            self._replies.reject(query, error, INVALID)
        else:  # policy comes before the cache, so that a new rule applies at once
            query.decision = Decision(asked, view)
            self._look_up_or_reply(query, b"", now)

    def _look_up_or_reply(self, query: ClientQuery, raw: bytes, now: int) -> None:
        asked, decision = query.asked, query.decision
        if decision.route is None:
            self._replies.send(query, raw, now)
        else:
            subnet = asked.subnet if self._passes_subnet and not query.client.is_forwarder else b""
            self.lookups.ask(
                decision.route, decision.question, asked.flags, asked.dnssec_ok, subnet, query, now
            )

    def _take_result(self, query: ClientQuery, result: LookupResult) -> None:
        """The look-up has ended, at once or later."""
        decision = query.decision
        try:
            decision.take(result)
            if decision.route is None and decision.security == SECURE:
                self._apply_sentinel(query, result.now)
            elif decision.route is not None and query.budget is None:
                query.budget = Budget()
            self._look_up_or_reply(query, result.raw, result.now)
        except Exception as error:
            self._replies.fail(query, error)

    def _apply_sentinel(self, query: ClientQuery, now: int) -> None:
        """Only the name asked counts, and only if the whole answer is secure (RFC 8509 2.1)."""
        asked, decision, fails = query.asked, query.decision, self.lookups.fails_sentinel
        is_sentinel = asked.name.startswith("root-key-") and asked.qtype in (codes.A, codes.AAAA)
        if is_sentinel and fails is not None and fails(asked.name):
            decision.take(LookupResult(Entry(_SENTINEL, (), False, now, now), FAILED, now))

    def handle(self, data: bytes, address: str, channel: Channel, token: object) -> bytes | None:
        """`answer`, for a caller that has one query and not a batch."""
        return self.answer(data, address, channel, channel.carrier, token, self.second())

    def second(self) -> int:
        """Read the clock. A batch of queries needs that only once."""
        now = int(self._now())
        if now != self._second:
            self._second = now
            if self.access.start_second():
                self._ready.clear()
        return now

    def configure(self, config: Config, policy: Policy) -> None:
        self.config, self.policy = config, policy
        self._is_strict = config.profile == "filter"
        self._passes_subnet = config.forwarding.client_subnet
        self._replies.shows_upstream_replies = config.debug > 1
        self.access.configure(policy, config.limits.rate_limit)
        self.forget_replies()

    def forget_replies(self) -> None:
        """Call after any change to what the next query should get."""
        self.access.forget_clients()
        self._ready.clear()
