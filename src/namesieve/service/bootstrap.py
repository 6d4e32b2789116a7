"""The server's own look-ups. They never pass through the system first: that may be us."""

import asyncio
from functools import partial
from typing import TYPE_CHECKING

from namesieve.cache.entry import Entry
from namesieve.cache.memory import cache_key
from namesieve.config.settings import Settings
from namesieve.pipeline.lookup import Lookups
from namesieve.rules.rule import Route
from namesieve.rules.view import MAX_ALIASES
from namesieve.system.address import RECURSIVE, parse_ip
from namesieve.system.budget import Budget
from namesieve.upstream.link import Dialer
from namesieve.upstream.locate import by_system, by_upstreams
from namesieve.wire.answer import Answer
from namesieve.wire.codes import AAAA, A
from namesieve.wire.query import question_for
from namesieve.wire.text import addresses_in

if TYPE_CHECKING:
    from namesieve.pipeline.sources import Sources


class Bootstrap:
    """Keeps the look-up and its sources on the settings, and finds the hosts that they need."""

    def __init__(self, lookups: Lookups) -> None:
        self.sources: Sources | None = None  # until a route recurses or validates
        self._lookups = lookups
        self._pool = lookups.pool

    def configure(self, settings: Settings) -> None:
        self._bootstrap = settings.bootstrap
        self._view = settings.policy.own_view()
        forwarding = settings.config.forwarding
        dialer = Dialer(self._pool.clock, settings.trust, self.upstream_host)
        addresses = [item for item in settings.upstreams + settings.bootstrap if item != RECURSIVE]
        self._pool.configure(addresses, dialer, forwarding.strategy, forwarding.timeout)
        self._lookups.configure(settings.config)
        if self.sources is None and settings.asks_further:
            from namesieve.pipeline.nested import NestedLookup
            from namesieve.pipeline.sources import Sources

            self.sources = Sources(self._lookups)
            self._lookups.new_nested = partial(NestedLookup, self.sources)
            self._lookups.on_flush = self.sources.flush
        if self.sources is not None:
            self.sources.configure(settings, dialer)

    def close(self) -> None:
        if self.sources is not None:
            self.sources.close()
        self._lookups.close()
        self._pool.close()

    async def upstream_host(self, host: str) -> list[str]:
        found = self._local(host)
        if not found and self._bootstrap:
            found = await by_upstreams(host, self._pool, self._bootstrap)
        elif not found and self.sources is not None and self.sources.recursor is not None:
            found = await self._look_up(host, A, self.sources.recursive_route)
        return found or await by_system(host)

    async def list_host(self, host: str) -> list[str]:
        found = [host] if parse_ip(host) else self._local(host)
        if not found:
            four, six = await asyncio.gather(*(self._look_up(host, rtype) for rtype in (A, AAAA)))
            found = four + six
        return found or await self.upstream_host(host)

    async def ask(self, route: Route, name: str, rtype: int, budget: Budget) -> Entry:
        return (await self._lookups.answer(route, question_for(name, rtype), budget)).entry

    def forget(self, route: Route, name: str, rtype: int) -> None:
        """Drop the cached answer that `ask` would give."""
        self._lookups.cache.drop(cache_key(route.tag, question_for(name, rtype), 0, False, b""))

    async def _look_up(self, name: str, rtype: int, route: Route | None = None) -> list[str]:
        budget = Budget()
        for _ in range(MAX_ALIASES):
            verdict = self._view.decide(name, rtype)
            name = verdict.target or name
            if verdict.route is None:
                break
            entry = await self.ask(route or verdict.route, name, rtype, budget)
            if not entry.is_partial:
                return _addresses(entry.answer, name, rtype)
            name = entry.targets[-1]
        return []

    def _local(self, host: str) -> list[str]:
        found = []
        for rtype in (A, AAAA):
            verdict = self._view.decide(host, rtype)
            if verdict.answer:
                found += _addresses(verdict.answer, verdict.target or host, rtype)
        return found


def _addresses(answer: Answer, name: str, rtype: int) -> list[str]:
    return addresses_in(answer.records(question_for(name, rtype)), rtype)
