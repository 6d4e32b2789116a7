"""What traffic has taught us about one upstream.

Any name can be lame or bogus, so one name's failure only starts a check. The check asks questions
that should work: the last that the upstream answered in two domains, or else the root's servers.
"""

from __future__ import annotations

import logging
from collections.abc import Callable

from namesieve.errors import UpstreamError
from namesieve.system.address import Address
from namesieve.system.clock import Clock, Timer
from namesieve.upstream.link import BadReplyError, Transaction, Transport
from namesieve.upstream.replies import failure_in, plainer_request
from namesieve.wire.codes import NS, RD
from namesieve.wire.query import Request, question_for
from namesieve.wire.scan import Message

log = logging.getLogger("namesieve")

# An upstream that is set aside gets a copy of a query after a pause, which doubles.
FIRST_PROBE = 1.0
LAST_PROBE = 8.0
# How often an upstream that is up, but not the fastest, gets a copy of a query to be timed.
REMEASURE = 30.0
# A link is lossy if more than this share of the answers took a second datagram.
LOSSY = 0.04
# However slow the link, an upstream is down after this many timeouts of silence.
MAX_PATIENCE = 5.0

_CHECK_STEPS = 6
_ROOT = Request(question_for("", NS), RD)


class Upstream:
    """One server's state, and the waits that follow from its round trip.

    It is *set aside*, behind its equals, once two names go unanswered. It is *down*, which brings
    in fall-backs and stale answers, after a network error or a failed check.
    """

    def __init__(self, transport: Transport, clock: Clock, timeout: float) -> None:
        self.transport = transport
        self.address: Address = transport.address
        self.label = str(self.address)
        self.clock = clock
        self.timeout = timeout
        self.round_trip = transport.round_trip
        self.is_set_aside = False
        self.is_down = False
        self.trouble: str | None = None  # why it is down
        self.replies = self.queries = self.failures = 0
        self.next_probe = float("inf")
        self.check: HealthCheck | None = None
        self._loss = 0.0
        self._probe_pause = FIRST_PROBE
        self._last_answered = self._answered_before = _ROOT
        self._last_domain = b"-"
        self._last_answered_sent = float("-inf")
        self._refused_name = b""  # since its last answer

    def close(self) -> None:
        if self.check is not None:
            self.check.stop()
        self.transport.close()

    def reply_limit(self) -> float:
        """After this long, a reply is overdue."""
        if not self.round_trip.smoothed:
            return self.timeout / 5
        return min(self.round_trip.limit(), max(self.timeout, self.round_trip.smoothed * 1.25))

    def resend_after(self, resends: int, is_stream: bool) -> float:
        limit = self.reply_limit()
        if is_stream:  # it loses nothing, but may be dead, or the server may drop a query
            return max(self.timeout / 2, 2 * limit)
        if self.is_down:
            return max(self.timeout / 2, limit)
        if not resends:
            return limit
        growth = 1.3 if self._loss > LOSSY else 2.0
        return max(min(limit * growth ** min(resends, 16), self.timeout), limit)

    def patience(self) -> float:
        """How long a working upstream may stay silent: the timeout, or more on a slow link."""
        trips = (4 + self.transport.handshake_trips) * (2 if self._loss > LOSSY else 1)
        needed = trips * self.round_trip.smoothed + 4 * self.round_trip.variation
        return min(max(needed, self.timeout), MAX_PATIENCE * self.timeout)

    def note_query(self, now: float) -> None:
        self.queries += 1
        if not self.is_set_aside:
            self.next_probe = now + REMEASURE
        elif now >= self.next_probe:
            self._probe_pause = min(self._probe_pause * 2, LAST_PROBE)
            self.next_probe = now + self._probe_pause

    def note_answer(self, transaction: Transaction, now: float, was_lost: bool) -> None:
        self.replies += 1
        self._measure(transaction, now)
        self._loss += (was_lost - self._loss) / 32
        if not transaction.request.question.endswith(self._last_domain, 0, -4):
            self._answered_before = self._last_answered
            self._last_domain = _domain_of(transaction.request.question)
        self._last_answered = transaction.request
        self._last_answered_sent = max(transaction.sent, self._last_answered_sent)
        self._refused_name = b""
        if self.is_set_aside:
            if self.is_down:
                log.info("upstream %s answers again", self.address)
            self.is_set_aside = self.is_down = False
            self.trouble = None
            self.next_probe = now + REMEASURE
        if self.check is not None:
            self.check.end()

    def note_refusal(self, transaction: Transaction, now: float, wants_verdict: bool) -> None:
        """It replied, but with no answer. `wants_verdict`: a fall-back may have one."""
        self.replies += 1
        self.failures += 1
        if transaction.sent:
            self._measure(transaction, now)
        name = transaction.request.question[:-4]
        is_proven = now - self._last_answered_sent <= self.patience()
        if self._refused_name not in (b"", name) or (wants_verdict and not is_proven):
            self.start_check(now)
        self._refused_name = name

    def start_check(self, silent_since: float) -> None:
        if self.check is None and not self.is_down:
            known = (self._last_answered, self._answered_before)
            requests = list({request.question: request for request in known}.values())
            self.check = HealthCheck(self, requests, silent_since)
            self.check.step()

    def set_aside(self) -> None:
        if not self.is_set_aside:
            self.is_set_aside = True
            self._probe_pause = FIRST_PROBE
            self.next_probe = self.clock.now() + FIRST_PROBE

    def mark_down(self, cause: str) -> None:
        self.set_aside()
        if not self.is_down:
            log.warning("upstream %s is down: %s", self.address, cause)
        self.is_down, self.trouble = True, cause
        if self.check is not None:
            self.check.end()

    def _measure(self, transaction: Transaction, now: float) -> None:
        seconds = now - transaction.sent
        if seconds > MAX_PATIENCE * self.timeout:  # the machine has slept
            return
        if transaction.sent < self._last_answered_sent:  # overtaken, so the name was slow
            seconds = min(seconds, 2 * self.reply_limit())
        self.round_trip.measure(seconds)


def _domain_of(question: bytes) -> bytes:
    """The last two labels, since the names of one zone fail together."""
    offset = last = before = 0
    while question[offset]:
        before, last = last, offset
        offset += question[offset] + 1
    return question[before:-4] if offset else b"-"


class HealthCheck:
    """Finds out whether an upstream fails every name. Any answer from it ends the check."""

    def __init__(self, upstream: Upstream, requests: list[Request], silent_since: float) -> None:
        self.on_end: dict[Callable[[], None], None] = {}
        self._upstream = upstream
        self._requests = requests  # those that it has not refused
        self._silent_since = silent_since
        self._replies_before = upstream.replies
        self._steps = 0
        self._sent: list[_CheckQuery] = []
        self._timer: Timer | None = None

    def step(self) -> None:
        upstream = self._upstream
        is_silent = upstream.replies == self._replies_before
        # Of one that has never replied, we do not know how slow its link is.
        patience = max(upstream.patience(), 0 if upstream.replies else 1.5 * upstream.timeout)
        left = self._silent_since + patience - upstream.clock.now()
        if self._steps >= _CHECK_STEPS and left < 0.01:
            if is_silent:
                what = "reply" if any(query.sent for query in self._sent) else "connection"
                upstream.mark_down(f"no {what} within {patience:.2g} s")
            self.end()
            return
        self._steps += 1
        self._timer = upstream.clock.call_later(patience / 8, self.step)
        if self._steps == 3 and is_silent:
            upstream.set_aside()
        if self._steps in (1, 3) or not upstream.transport.handshake_trips:
            if self._sent and upstream.clock.now() - self._sent[-1].sent >= upstream.reply_limit():
                self._sent[-1].distrust_link()
            self._ask()

    def take(self, query: _CheckQuery, result: Message | UpstreamError) -> None:
        upstream = self._upstream
        cause = failure_in(result) if isinstance(result, Message) else str(result)
        if cause is None:
            upstream.note_answer(query, upstream.clock.now(), False)
        elif isinstance(result, Message | BadReplyError):
            upstream.replies += 1
            refused = query.request.question
            self._requests = [item for item in self._requests if item.question != refused]
            if isinstance(result, Message) and (plainer := plainer_request(query.request, result)):
                self._requests.append(plainer)
            if self._requests:
                self._ask()
            else:
                upstream.mark_down(f"for every name, {cause}")
        elif upstream.replies == self._replies_before:
            upstream.mark_down(cause)

    def stop(self) -> None:
        if self._upstream.check is self:
            self._upstream.check = None
        if self._timer:
            self._timer.cancel()
        for query in self._sent:
            query.cancel()
        self._sent.clear()

    def end(self) -> None:
        self.stop()
        callbacks, self.on_end = self.on_end, {}
        for callback in callbacks:
            callback()

    def _ask(self) -> None:
        query = _CheckQuery(self, self._requests[len(self._sent) % len(self._requests)])
        self._sent.append(query)
        self._upstream.transport.send(query)


class _CheckQuery(Transaction):
    """A transaction whose result goes to a health check."""

    def __init__(self, check: HealthCheck, request: Request) -> None:
        super().__init__(request)
        self._check = check

    def finish(self, result: Message | UpstreamError) -> None:
        self._check.take(self, result)

    def note_malformed(self) -> None:
        if (plain := self.request.without_edns()) and (link := self.link):
            self.cancel()
            self.request = plain
            link.transport.send(self)
