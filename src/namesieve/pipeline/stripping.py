"""The test for upstreams that strip signatures."""

from __future__ import annotations

import asyncio
import logging

from namesieve.errors import BogusError
from namesieve.pipeline.asker import SourceAnswer
from namesieve.pipeline.lookup import Lookups
from namesieve.rules.rule import Route
from namesieve.system.address import Address
from namesieve.system.lru import Lru
from namesieve.upstream.replies import failure_in
from namesieve.upstream.resolution import Result
from namesieve.wire import codes
from namesieve.wire.codes import CD, DNSKEY, RD, RRSIG
from namesieve.wire.query import Request, question_for
from namesieve.wire.scan import Message

log = logging.getLogger("namesieve")

# For how long an upstream's handling of signatures is taken as known.
TESTED_FOR = 300.0


class Strippers:
    """Which upstreams are known to strip signatures, as no answer of theirs can be validated."""

    def __init__(self, lookups: Lookups) -> None:
        self._lookups = lookups
        self._tests: Lru[Address, asyncio.Future[bool]] = Lru(1000)
        self._strippers: set[Address] = set()

    def left_out_of(self, upstreams: list[Address]) -> list[Address]:
        """They stay in if all the others are down."""
        if not self._strippers:
            return upstreams
        now = self._lookups.clock.now()
        good = [a for a in upstreams if a not in self._strippers or not self._tests.get(a, now)]
        return upstreams if self._lookups.pool.is_down(good) else good

    async def test(self, route: Route, address: Address, found: SourceAnswer) -> BogusError | None:
        """After a bogus reply without signatures: does it also drop those of the anchor's keys?"""
        if route.trust is None or any(record.type == RRSIG for record in found.records):
            return None
        now = self._lookups.clock.now()
        test = self._tests.get(address, now)
        if test is None:
            test = self._start_test(
                address, min((zone for zone, _ in route.trust.anchors), key=len)
            )
            self._tests.put(address, test, now + TESTED_FOR)
        if not await asyncio.shield(test):
            return None
        return BogusError(
            codes.EDE_RRSIGS_MISSING, f"the upstream {address} strips DNSSEC signatures"
        )

    def _start_test(self, address: Address, zone: str) -> asyncio.Future[bool]:
        test: asyncio.Future[bool] = asyncio.get_running_loop().create_future()

        def done(result: Result, _: str) -> None:
            if test.done():
                return
            strips = (
                isinstance(result, Message)
                and failure_in(result) is None
                and all(record.type != RRSIG for record in result.records)
            )
            if strips and address not in self._strippers:
                log.warning(
                    "upstream %s strips DNSSEC signatures, so its answers cannot be validated; "
                    "use another, or switch dnssec.validate off",
                    address,
                )
            (self._strippers.add if strips else self._strippers.discard)(address)
            test.set_result(strips)

        self._lookups.pool.ask(
            [address], (), Request(question_for(zone, DNSKEY), RD | CD, True), done
        )
        return test
