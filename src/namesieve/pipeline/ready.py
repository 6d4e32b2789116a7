"""The shortcut past all stages: replies that are ready for the next client who asks the same.

A repeated query differs only in its ID, the case of its name and its cookie, and its reply only in
those, in how far the TTLs have run down, and in the order of its addresses.
"""

from msgspec.structs import replace

from namesieve.cache.entry import Entry
from namesieve.cache.memory import Cache
from namesieve.pipeline.access import Client
from namesieve.pipeline.counters import Tally
from namesieve.pipeline.query import ClientQuery
from namesieve.pipeline.reporter import Reporter
from namesieve.querylog.events import CACHED, FORWARDED, Reason
from namesieve.rules.view import View
from namesieve.wire.octets import aged, name_end, readdressed, ready_key
from namesieve.wire.reply import rotated

MAX_READY = 20_000
# A forwarded reply may never be asked for again, so such replies get only part of the room.
MAX_READY_AHEAD = 10_000
MAX_READY_SIZE = 1500
FOREVER = 2**62

_NO_RECORDS = bytes(4)


class ReadyReply:
    """One reply, and until when it holds."""

    __slots__ = (
        *("addresses", "cache_key", "made", "reason", "reply"),
        *("serial", "tally", "ttl_offsets", "until"),
    )

    def __init__(self, reply: bytes, reason: Reason, tally: Tally, now: int) -> None:
        self.reply = reply
        self.reason = reason
        self.tally = tally
        self.made = now
        self.until = FOREVER
        # These are empty unless the answer came from the cache.
        self.cache_key = b""
        self.serial = 0
        self.ttl_offsets: tuple[int, ...] = ()
        self.addresses: tuple[int, ...] = ()

    def for_query(self, query: bytes, end: int, now: int) -> bytes:
        if now != self.made and self.ttl_offsets:
            # The records follow the name's last byte, the type and the class.
            self.reply = aged(self.reply, end + 5, self.ttl_offsets, now - self.made)
            if self.addresses:
                self.reply = rotated(self.reply, end + 5, self.addresses, now - self.made)
            self.made = now
        return readdressed(self.reply, query, end)


class ReadyReplies:
    """Gives only what the stages would give. Each view has its own, so none reaches another group.

    Only replies to sound queries are kept, so a query need not be checked before it is sought.
    """

    def __init__(self, cache: Cache, reporter: Reporter) -> None:
        self._cache = cache
        self._reporter = reporter
        self._tables: dict[View | None, tuple[dict[bytes, ReadyReply], ...]] = {}  # by carrier
        self._count = 0

    def clear(self) -> None:
        self._tables.clear()
        self._count = 0

    def reply_to(self, data: bytes, client: Client, carrier: int, now: int) -> bytes | None:
        tables = self._tables.get(client.view)
        if tables is None:
            return None
        end, table = name_end(data), tables[carrier]
        ready = table.get(ready_key(data, end))
        if ready is None or now >= ready.until:
            return None
        if ready.cache_key and not self._cache.touch(ready.cache_key, ready.serial):
            return None
        reply = ready.for_query(data, end, now)
        ready.tally.count += 1
        if self._reporter.observers:
            self._reporter.publish(client.device, data, reply, ready.reason, 0.0)
        return reply

    def keep(self, query: ClientQuery, reason: Reason, now: int) -> None:
        """Keep a query's reply, if the same query would get it again."""
        decision = query.decision
        entry = decision.entry
        is_joined = decision.alias_chain is not None and bool(decision.alias_chain.targets)
        if decision.hop.varies or (entry is not None and not entry.serial):
            return
        if query.is_waiting:
            if is_joined or reason.outcome != FORWARDED or self._count >= MAX_READY_AHEAD:
                return
            reason = replace(reason, outcome=CACHED, upstream="", upstream_reply=b"")
        elif reason.upstream:
            return
        reply, end = query.reply, name_end(query.data)
        # The key holds only if the first zero byte is the end of the name.
        if reply is None or end != len(query.asked.question) + 7:
            return
        tables = self._tables.get(decision.view)
        if tables is None:
            tables = self._tables[decision.view] = ({}, {}, {})
        key, table = ready_key(query.data, end), tables[query.carrier]
        is_new = key not in table
        if (is_new and self._count >= MAX_READY) or len(reply) + len(key) > MAX_READY_SIZE:
            return
        self._count += is_new
        tally = self._reporter.counters.tally(reason.outcome, query.asked.qtype, reason.dnssec)
        ready = table[key] = ReadyReply(reply, reason, tally, now)
        if entry is not None or is_joined:
            ready.until = now + 1
        if entry is not None:
            ready.cache_key, ready.serial = entry.key, entry.serial
            # A reply that holds the entry's records as they are can count down by itself.
            if (
                reason.outcome == CACHED
                and decision.answer is entry.answer
                and _is_whole(reply, query, entry)
            ):
                ready.ttl_offsets, ready.until = entry.answer.ttl_offsets, entry.prefetch_time()
                ready.addresses = entry.answer.addresses


def _is_whole(reply: bytes, query: ClientQuery, entry: Entry) -> bool:
    additionals = entry.answer.counts[2] + (query.asked.edns_version >= 0)
    return not reply.startswith(_NO_RECORDS, 6) and reply[10] << 8 | reply[11] == additionals
