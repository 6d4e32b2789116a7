"""What a question gets when its sources fail: a stale answer, or an error that names the cause."""

import logging
import secrets
from collections.abc import Callable

import msgspec

from namesieve.cache.entry import Entry
from namesieve.errors import UpstreamTimeoutError
from namesieve.pipeline.result import LookupResult
from namesieve.querylog.events import BOGUS, FAILED, STALE
from namesieve.rules.rule import Route
from namesieve.upstream.pool import Pool
from namesieve.upstream.resolution import Result
from namesieve.wire import codes, edns
from namesieve.wire.answer import Answer
from namesieve.wire.codes import NXDOMAIN, RD, SERVFAIL
from namesieve.wire.query import Request
from namesieve.wire.reply import failure, with_age, with_ttl
from namesieve.wire.scan import Message

log = logging.getLogger("namesieve")

# RFC 8767 section 5
STALE_TTL = 30
FAILURE_RECHECK = 30
# A failure is repeated to clients for between one and two seconds (RFC 9520 section 3.2).
FAILURE_HELD = 2
# A recursion that fails again and again is held twice as long each time, up to this.
LONGEST_HELD = 60

_MAX_HELD = 10_000
_LOOP_CHECK_EVERY = 60
_KEY_TYPES = (codes.DS, codes.DNSKEY)


class Failure(msgspec.Struct, frozen=True):
    answer: Answer
    held: int = FAILURE_HELD
    security: str = ""
    is_repeated: bool = False


_LOOPED = Failure(failure(codes.REFUSED, codes.EDE_OTHER, "forwarding loop"))


class Failures:
    """Questions that need not be sent: they have just failed, or have come round a loop."""

    def __init__(self, pool: Pool) -> None:
        self.is_empty = True
        self._pool = pool
        # With when it failed and, if all its sources were down, how to see whether they still are.
        self._held: dict[bytes, tuple[Failure, int, Callable[[], bool] | None]] = {}
        self._loop_label = b"\x10" + secrets.token_hex(8).encode()
        self._next_loop_check = 0
        self._has_loop = False

    def clear(self) -> None:
        self._held.clear()

    def hold(self, key: bytes, error: Failure, is_outage: Callable[[], bool], now: int) -> None:
        if len(self._held) >= _MAX_HELD:
            self._held.clear()
        if error.held > FAILURE_HELD and not error.security and key in self._held:
            last, when, _ = self._held[key]
            if now < when + last.held + LONGEST_HELD and not is_outage():
                held = min(2 * last.held, LONGEST_HELD)
                error = Failure(error.answer, held, is_repeated=True)
        if error.held:
            self._held[key] = error, now, is_outage if is_outage() else None
        self.is_empty = False

    def note_answer(self, key: bytes) -> None:
        """The next failure is a first one again."""
        if key in self._held and self._held[key][0].held > FAILURE_HELD:
            del self._held[key]

    def find(self, key: bytes, question: bytes, old: Entry | None, now: int) -> Failure | None:
        if question.startswith(self._loop_label):
            if not self._has_loop:
                self._has_loop = True
                log.error(
                    "forwarding loop: an upstream sends our queries back to us; "
                    "choose upstreams that do not use this server"
                )
            return _LOOPED
        if key not in self._held:
            return None
        error, when, is_outage = self._held[key]
        if is_outage and not is_outage():
            return None
        seconds = error.held
        # In an outage a stale answer comes at once anyway, and the query finds the outage's end.
        if old is not None and not is_outage and not error.security:
            if int.from_bytes(question[-4:-2]) not in _KEY_TYPES:
                seconds = max(seconds, FAILURE_RECHECK)
            elif error.held > FAILURE_HELD and not error.is_repeated:
                return None  # stale keys are of no use, and all names below them would fail
        return error if now < when + seconds and (old is None or old.stored < when) else None

    def check_for_loop(self, route: Route, question: bytes, now: int) -> None:
        """Merging ends a loop, as a time-out. A name that only we know shows that it was one."""
        if (
            now >= self._next_loop_check
            and not route.recurses
            and len(question) < 240
            and not self._has_loop
        ):
            self._next_loop_check = now + _LOOP_CHECK_EVERY
            probe = Request(self._loop_label + question, RD)
            self._pool.ask(route.upstreams, route.fallbacks, probe, lambda *_: None)


def error_for(result: Result) -> Answer:
    if isinstance(result, UpstreamTimeoutError):
        return failure(SERVFAIL, codes.EDE_NO_REACHABLE_AUTHORITY, "no upstream replied")
    if not isinstance(result, Message):
        return failure(SERVFAIL, codes.EDE_NETWORK_ERROR, f"upstream: {result}")
    # FORMERR and the extended codes are about our query, not about the client's.
    rcode = result.rcode if result.rcode in (codes.REFUSED, codes.NOTIMP) else SERVFAIL
    if options := edns.relayed(result.options, False):
        return Answer(rcode, options=options)
    return failure(rcode, codes.EDE_OTHER, f"the upstream replied with RCODE {result.rcode}")


def stand_in(old: Entry | None, error: Failure, now: int) -> LookupResult:
    """What to serve instead of an answer. Nothing keeps such an entry."""
    if old is not None and error.security != BOGUS:
        return stale(old, now)
    entry = Entry(error.answer, (), False, now, now)
    entry.security = error.security
    return LookupResult(entry, FAILED, now)


def stale(old: Entry, now: int) -> LookupResult:
    code = codes.EDE_STALE_NXDOMAIN if old.answer.rcode == NXDOMAIN else codes.EDE_STALE
    answer = with_ttl(with_age(old.answer, now - old.stored), STALE_TTL, edns.extended_error(code))
    if old.security:
        answer.flags &= ~codes.AD  # its signatures may have expired
    entry = Entry(answer, old.targets, old.is_private, now, now)
    entry.is_partial = old.is_partial
    return LookupResult(entry, STALE, now)
