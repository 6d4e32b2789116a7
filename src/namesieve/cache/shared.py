"""The second level of the cache, in Redis, and the orders that instances pass on through it.

Format 1. An answer's key is `namesieve:1:answer:UPSTREAMS:NAME:REST`. Its value is 8 bytes of the
SHA-256 of key and rest, the Unix time of the reply in 8 bytes, and the upstream's reply as it came.
"""

import asyncio
import contextlib
import hashlib
import logging
import math
import secrets
from collections.abc import AsyncIterator, Callable
from typing import Any

import redis.asyncio as redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError, RedisError, ResponseError

from namesieve.cache.memory import DEFAULT_TAG
from namesieve.cache.redis_url import RedisTarget
from namesieve.errors import NamesieveError
from namesieve.system.clock import Clock
from namesieve.system.tasks import start_task
from namesieve.system.tls import VERIFY_FLAGS_OFF, VERIFY_FLAGS_ON
from namesieve.wire import names
from namesieve.wire.text import printable

log = logging.getLogger("namesieve")

PREFIX = b"namesieve:1:"
ANSWERS = PREFIX + b"answer:"
PAUSE = PREFIX + b"pause"  # "UNTIL NONCE", in Unix time, and optionally " WHEN" it was ordered
FLUSH = PREFIX + b"flush"  # "WHEN NONCE"

# Orders are polled, not pushed, so that an instance that was cut off still learns of them.
POLL_SECONDS = 0.2
RETRY_SECONDS = 0.5
SOCKET_TIMEOUT = 1.0

_ORDER_LIFETIME = 86400
_MAX_UNSENT = 5000
# A full Redis takes some writes and refuses others. It counts as mended after this long.
_REFUSAL_SECONDS = 60
_FAILURES = (RedisError, OSError, ValueError, TypeError)

# The upstream's reply and its age in seconds, or None.
OnFound = Callable[[tuple[bytes, int] | None], None]


class _SoughtKey:
    """One key that is sought. Its callback is called once, by the reply or by the timeout."""

    def __init__(self, key: bytes, found: OnFound) -> None:
        self.key = key
        self.found: OnFound | None = found

    def finish(self, result: tuple[bytes, int] | None) -> None:
        found, self.found = self.found, None
        if found:
            found(result)


class SharedCache:
    """One connection to Redis, made again whenever it fails. No answer depends on it.

    An order that Redis could not take is kept, and sent as soon as it can.
    """

    def __init__(
        self, target: RedisTarget, clock: Clock, counts: dict[str, int], cached_since: float
    ) -> None:
        self.target = target
        self.default_tag = DEFAULT_TAG
        self.is_up = False
        # Told of another instance's order: a new end of the pause, and whether to flush.
        self.on_order: Callable[[float | None, bool], None] = lambda *_: None
        self._clock = clock
        self._counts = counts
        self._lookups: list[_SoughtKey] = []
        self._writes: list[tuple[bytes, bytes, int]] = []
        self._wake = asyncio.Event()
        self._is_late = False
        self._seen: dict[bytes, bytes | None] = {}
        self._trouble = ""
        self._cached_since = cached_since
        self._refused_at: float | None = None  # when a write last was
        self._unsent_pause: tuple[float, float] | None = None  # its end, and when it was ordered
        self._has_unsent_flush = False
        self._ordering = asyncio.Lock()
        self._task = start_task(self._keep_connected(), "the connection to Redis")

    def stop(self) -> None:
        self.is_up = False
        self._task.cancel()

    async def close(self) -> None:
        self.stop()
        await asyncio.wait([self._task], timeout=SOCKET_TIMEOUT)

    def look_up(self, name: bytes, found: OnFound) -> None:
        """`found` is called within the timeout. While Redis is behind, nobody else waits for it."""
        if not self.is_up or self._is_late or self._has_unsent_flush:
            self._counts["skipped"] += 1
            found(None)
            return
        self._lookups.append(lookup := _SoughtKey(name, found))
        self._clock.call_later(self.target.timeout, lambda: self._give_up(lookup))
        self._wake.set()

    def store(self, name: bytes, reply: bytes, lifetime: int) -> None:
        if self.is_up and lifetime > 0 and len(self._writes) < _MAX_UNSENT:
            rest = int(self._clock.wall()).to_bytes(8) + reply
            self._writes.append((name, _checksum(name, rest) + rest, lifetime))
            self._wake.set()

    async def announce(self, paused_until: float | None, flush: bool) -> None:
        """Raises NamesieveError if the order has to wait for Redis."""
        self._writes.clear()
        now = self._clock.wall()
        async with self._ordering:
            if paused_until is not None:
                self._unsent_pause = None
            try:
                await announce(self.target, paused_until, flush, now, self._seen)
            except NamesieveError:
                self._has_unsent_flush |= flush
                if paused_until is not None:
                    self._unsent_pause = (paused_until, now)
                raise

    def name_for(self, key: bytes) -> bytes:
        """Call as a question departs: by its landing the default upstreams may be others."""
        tag = self.default_tag if key.startswith(DEFAULT_TAG) else key[: len(DEFAULT_TAG)]
        name, end = names.read(bytes(4) + key, 12)
        return ANSWERS + f"{tag.hex()}:{names.to_text(name)}:{key[end - 4 :].hex()}".encode()

    def _give_up(self, lookup: _SoughtKey) -> None:
        if lookup.found:
            self._counts["late"] += 1
            self._is_late = True
            lookup.finish(None)

    async def _keep_connected(self) -> None:
        while True:
            try:
                async with _connected(self.target) as client:
                    await self._serve(client)
                continue
            except Exception as error:
                cause = _cause(error, self.target)
                if not self._trouble:
                    log.warning(
                        "Redis %r is unusable: %s; serving on without it",
                        *(self.target, cause),
                        exc_info=not isinstance(error, _FAILURES),
                    )
                self._trouble = cause
            self.is_up = False
            self._writes.clear()
            lookups, self._lookups = self._lookups, []
            for lookup in lookups:
                lookup.finish(None)
            await asyncio.sleep(RETRY_SECONDS)

    async def _serve(self, client: Any) -> None:
        """One round trip carries all that has gathered since the last.

        Returns if the server is a replica, since its address may lead to the master by now.
        """
        loop = asyncio.get_running_loop()
        opened = resend_at = loop.time()
        while True:
            self._wake.clear()
            refusals: list[ResponseError] = []
            if (self._unsent_pause or self._has_unsent_flush) and loop.time() >= resend_at:
                try:
                    await self._send_unsent(client)
                except ResponseError as error:
                    refusals.append(error)
                    resend_at = loop.time() + RETRY_SECONDS
            lookups, self._lookups = self._lookups, []
            writes, self._writes = self._writes, []
            seen = dict(self._seen)
            pipeline = client.pipeline(transaction=False)
            pipeline.mget(PAUSE, FLUSH, *(lookup.key for lookup in lookups))
            for key, value, lifetime in writes:
                pipeline.set(key, value, ex=lifetime)
            try:
                values, *results = await pipeline.execute(raise_on_error=False)
                if isinstance(values, Exception):
                    raise values
                pause, flush, *values = values
                for lookup, value in zip(lookups, values, strict=True):
                    self._deliver(lookup, value)
            finally:
                for lookup in lookups:
                    lookup.finish(None)
            refusals += [result for result in results if isinstance(result, ResponseError)]
            if refusals:
                self._note_refusal(refusals[0])
            elif writes and self._clock.now() - (self._refused_at or math.inf) > _REFUSAL_SECONDS:
                self._refused_at = None
                log.info("Redis %r takes writes again", self.target)
            if seen == self._seen:  # else our own order crossed this reading
                self._follow(pause, flush)
            if self._trouble:
                log.info("Redis %r is in use again", self.target)
            self.is_up, self._is_late, self._trouble = True, False, ""
            is_replica = any(isinstance(error, ReadOnlyError) for error in refusals)
            if is_replica and loop.time() - opened > RETRY_SECONDS:
                return
            timer = loop.call_later(POLL_SECONDS, self._wake.set)
            await self._wake.wait()
            timer.cancel()

    async def _send_unsent(self, client: Any) -> None:
        if self._ordering.locked():  # a newer order is on its way
            return
        async with self._ordering:
            if self._unsent_pause:
                until, when = self._unsent_pause
                if _when_ordered(await client.get(PAUSE)) <= when:  # else a later one stands
                    await _send(client, until, False, when, self._seen)
                self._unsent_pause = None
            if self._has_unsent_flush:
                await _send(client, None, True, self._clock.wall(), self._seen)
                self._has_unsent_flush = False

    def _note_refusal(self, error: ResponseError) -> None:
        """A replica or a full Redis still answers, so it stays in use."""
        if self._refused_at is None:
            cause = _cause(error, self.target)
            log.warning("Redis %r takes no writes: %s; it is only read", self.target, cause)
        self._refused_at = self._clock.now()

    def _deliver(self, lookup: _SoughtKey, value: object) -> None:
        if not lookup.found:
            return
        if isinstance(value, bytes) and value[:8] == _checksum(lookup.key, value[8:]):
            self._counts["found"] += 1
            age = int(self._clock.wall()) - int.from_bytes(value[8:16])
            lookup.finish((value[16:], max(age, 0)))
        else:
            self._counts["missing" if value is None else "damaged"] += 1
            lookup.finish(None)

    def _follow(self, pause: bytes | None, flush: bytes | None) -> None:
        is_flush = flush not in (None, self._seen.get(FLUSH))
        if FLUSH not in self._seen:  # one from before our cache's time is not for us
            is_flush = (_time_in(flush) or 0) >= int(self._cached_since)
        until = _time_in(pause) if pause != self._seen.get(PAUSE) else None
        self._seen = {PAUSE: pause, FLUSH: flush}
        if is_flush or until is not None:
            self.on_order(until, is_flush)


async def announce(
    target: RedisTarget,
    paused_until: float | None,
    flush: bool,
    now: float,
    seen: dict[bytes, bytes | None] | None = None,
) -> None:
    """Pass an order to every instance. Raises NamesieveError if Redis cannot be reached."""
    try:
        async with _connected(target) as client:
            await _send(client, paused_until, flush, now, {} if seen is None else seen)
    except _FAILURES as error:
        cause = _cause(error, target)
        raise NamesieveError(
            f"other instances were not told, as Redis is unusable: {cause}"
        ) from None
    await asyncio.sleep(POLL_SECONDS * 1.5)  # by when they have all looked


async def _send(
    client: Any, until: float | None, flush: bool, when: float, seen: dict[bytes, bytes | None]
) -> None:
    nonce = secrets.token_hex(8).encode()
    orders = {FLUSH: b"%d %s" % (when, nonce)} if flush else {}
    if until is not None:
        orders[PAUSE] = b"%d %s %.3f" % (-(-until // 1), nonce, when)
    lifetime = int(max((until or 0) - when, 0)) + _ORDER_LIFETIME
    cursor = None
    while flush and cursor != 0:
        cursor, keys = await client.scan(cursor or 0, ANSWERS + b"*", 1000)
        if keys:
            await client.unlink(*keys)
    for key, value in orders.items():
        await client.set(key, value, ex=lifetime)
        seen[key] = value


@contextlib.asynccontextmanager
async def _connected(target: RedisTarget) -> AsyncIterator[Any]:
    options: dict[str, Any] = {
        "socket_timeout": SOCKET_TIMEOUT,
        "socket_connect_timeout": SOCKET_TIMEOUT,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
    }
    if target.uses_tls:
        options |= {"ssl": True, "ssl_ca_certs": target.ca_file, "ssl_check_hostname": True}
        options["ssl_include_verify_flags"] = [VERIFY_FLAGS_ON]
        options["ssl_exclude_verify_flags"] = [VERIFY_FLAGS_OFF]
    host, port = target.hosts[0] if target.hosts else ("", 0)
    if target.service:
        host, port = await _find_master(target, options)
    client = redis.Redis(
        host=host,
        port=port,
        unix_socket_path=target.path,
        db=target.database,
        username=target.username,
        password=target.password,
        **options,
    )
    try:
        yield client
    finally:
        await client.aclose()


async def _find_master(target: RedisTarget, options: dict[str, Any]) -> tuple[str, int]:
    failure: Exception = ResponseError(f"no sentinel knows {target.service}")
    for host, port in target.hosts:
        try:
            async with redis.Redis(
                host=host, port=port, password=target.sentinel_password, **options
            ) as sentinel:
                command: Any = sentinel.execute_command
                if found := await command("SENTINEL", "get-master-addr-by-name", target.service):
                    return found[0].decode(), int(found[1])
        except _FAILURES as error:
            failure = error
    raise failure


def _time_in(order: bytes | None) -> float | None:
    digits = (order or b"").partition(b" ")[0][:12]
    return float(digits) if digits.isdigit() else None


def _when_ordered(pause: bytes | None) -> float:
    try:
        return float((pause or b"").split()[2])
    except (IndexError, ValueError):
        return 0.0


def _checksum(key: bytes, rest: bytes) -> bytes:
    return hashlib.sha256(key + rest).digest()[:8]


def _cause(error: Exception, target: RedisTarget) -> str:
    """A server may quote the command that it did not like."""
    text = (str(error) or type(error).__name__).rstrip(".")
    for secret in filter(None, (target.password, target.sentinel_password)):
        text = text.replace(secret, "***")
    return printable(text)
