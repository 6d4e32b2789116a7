"""The validators of all routes, and the test for upstreams that strip signatures."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Sequence

from namesieve.config.schema import Config
from namesieve.dnssec.rollover import RootAnchors
from namesieve.errors import BogusError
from namesieve.pipeline.found import Found
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.pacer import Pacer
from namesieve.pipeline.validation import RouteValidator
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


class Validators:
    """One validator for each route that validates, and what they share: the root's keys, the
    loop's time, and the knowledge of which upstreams strip signatures.
    """

    def __init__(self, lookups: Lookups) -> None:
        self.root = RootAnchors([])
        self.on_root: Callable[[RootAnchors], None] = lambda _: None  # is told of a new one
        self._lookups = lookups
        lookups.fails_sentinel = lambda name: self.root.fails_sentinel(name)
        self._pacer = Pacer()
        self._by_tag: dict[bytes, RouteValidator] = {}
        self._tests: Lru[Address, asyncio.Future[bool]] = Lru(1000)
        self._strippers: set[Address] = set()
        self._longest = 0

    def configure(self, routes: list[Route], config: Config) -> None:
        anchors = [
            ds for route in routes if route.trust for ds in dict(route.trust.anchors).get("", ())
        ]
        root = RootAnchors(set(anchors))
        longest = int(min(config.cache.max_negative_ttl, config.cache.max_ttl))
        if (root.state.configured, longest) != (self.root.state.configured, self._longest):
            self._by_tag, self._longest = {}, longest
        if root.state.configured != self.root.state.configured:
            self.root = root
            self.on_root(root)
        tags = {route.tag for route in routes}
        self._by_tag = {tag: item for tag, item in self._by_tag.items() if tag in tags}

    def flush(self) -> None:
        self._by_tag = {}

    def close(self) -> None:
        self._pacer.close()

    def for_route(self, route: Route) -> RouteValidator:
        validator = self._by_tag.get(route.tag)
        if validator is None:
            parts = (self.root, self._lookups.clock, self._pacer, self._longest)
            validator = self._by_tag[route.tag] = RouteValidator(route, *parts)
        return validator

    def without_strippers(self, upstreams: Sequence[Address]) -> Sequence[Address]:
        if not self._strippers:
            return upstreams
        now = self._lookups.clock.now()
        good = [a for a in upstreams if a not in self._strippers or not self._tests.get(a, now)]
        return upstreams if self._lookups.pool.is_down(good) else good

    async def test_upstream(
        self, route: Route, address: Address, found: Found
    ) -> BogusError | None:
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
