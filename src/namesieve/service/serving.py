"""What every serving process has: a resolver, listeners that feed it, and those who watch it."""

import asyncio
import os
from collections.abc import Callable
from typing import IO, TYPE_CHECKING

from namesieve.cache import snapshot
from namesieve.config.settings import Settings
from namesieve.listen.listeners import Listeners
from namesieve.pipeline.counters import Counters
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.resolver import Resolver
from namesieve.querylog.events import Observer
from namesieve.querylog.sender import LogSender
from namesieve.reports.statistics import Statistics, UpstreamStatistics
from namesieve.rules.routes import tag_of
from namesieve.service.bootstrap import Bootstrap
from namesieve.service.devices import DeviceTracker
from namesieve.system.address import RECURSIVE
from namesieve.system.budget import Budget
from namesieve.system.clock import Clock, Timer
from namesieve.system.tasks import start_task
from namesieve.upstream.pool import Pool
from namesieve.wire.codes import DNSKEY

if TYPE_CHECKING:
    from namesieve.querylog.console import Console

# The cache makes most of these free, and RFC 5011 asks for no more than one a day.
ROOT_KEY_CHECK = 3600.0

OnOrder = Callable[[float | None, bool], None]
NewResolver = Callable[[Clock, Counters, Lookups], Resolver]


class ServingProcess:
    """Wires the pipeline to its listeners, stores and observers, and keeps all on one config."""

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        write_line: Callable[[str], None],
        new_resolver: NewResolver = Resolver,
        log_pipe: IO[bytes] | None = None,  # from a worker to the first process
    ) -> None:
        self.clock = clock
        self.settings = settings
        self.counters = Counters()
        self.pool = Pool(clock)
        self.lookups = Lookups(clock, self.counters, self.pool)
        self.resolver = new_resolver(clock, self.counters, self.lookups)
        self.bootstrap = Bootstrap(self.lookups)
        self.devices = DeviceTracker(self.resolver, self.bootstrap)
        self.listeners = Listeners(self.resolver)
        self.query_log = LogSender(self.counters.drops, log_pipe)
        self.on_order: OnOrder = self._follow_flush  # the first process follows them all
        self._write_line = write_line
        self._console: Console | None = None
        self._key_timer: Timer | None = None
        self._number: int | None = None
        self._cached_since = clock.wall()
        self._default_tags: set[bytes] = set()  # of the upstreams whose answers may be cached
        self.configure(settings)

    async def start(self, number: int) -> None:
        """Begin what touches the state folder, which must wait until root is given up."""
        if path := self._snapshot_path(number):
            times = (int(self.clock.now()), self.clock.wall())
            entries, self._cached_since = await asyncio.to_thread(
                snapshot.load, path, self._default_tag(), *times
            )
            for key, entry in entries:
                self.lookups.restore(key, entry)
        self._number = number
        self.devices.warns = not number
        self.configure(self.settings)

    def configure(self, settings: Settings) -> None:
        """Takes effect between two queries. The cache and the connections stay."""
        if settings.network and self.settings.network not in ("", settings.network):
            self.lookups.flush()  # another network has other names
            self._default_tags.clear()
        self.settings = settings
        self._default_tags.add(self._default_tag())
        self.bootstrap.configure(settings)
        self.devices.configure(settings)
        self.listeners.connections.server_names = settings.server_names
        self.listeners.credentials = settings.credentials
        self.listeners.proxies = settings.proxies
        if self._number is not None:
            self._configure_observers()
            self._configure_shared_cache()
            self._follow_root_keys()

    @property
    def paused_until(self) -> float:
        return self.resolver.access.paused_until

    def pause_and_flush(self, paused_until: float | None, flush: bool) -> None:
        if paused_until is not None:
            self.resolver.access.pause_until(paused_until)
        if flush:
            self.lookups.flush()
            self._default_tags = {self._default_tag()}
            if folder := self.settings.config.state_dir:  # or a crash would bring it all back
                snapshot.discard_all(folder)
        self.resolver.forget_replies()

    def pause_clients(self, pauses: dict[str, float]) -> None:
        """These replace all earlier ones."""
        self.resolver.access.pauses.replace(pauses)
        self.resolver.access.forget_devices()
        self.devices.start_or_stop()

    async def close(self) -> None:
        self.listeners.close()
        self.devices.close()
        lookups, cache = self.lookups, self.lookups.cache
        self.bootstrap.close()
        if self._key_timer:
            self._key_timer.cancel()
        if lookups.shared:
            await lookups.shared.close()
        path = self._number is not None and self._snapshot_path(self._number)
        if path and (len(cache) or os.path.exists(path)):
            tag = self._default_tag() if len(self._default_tags) == 1 else b""
            snapshot.save(cache.items(), path, tag, int(self.clock.now()), self.clock.wall())
        self.query_log.close()
        if self._console:
            self._console.close()

    def statistics(self) -> Statistics:
        counters, lookups = self.counters, self.lookups
        return Statistics(
            counters.by_verdict_and_type(),
            list(counters.waits),
            counters.seconds_waited,
            dict(counters.drops),
            dict(counters.shared_cache),
            self._upstream_statistics(),
            len(lookups.cache),
            lookups.cache.weight,
            lookups.waiting,
            len(self.listeners.connections.sessions),
            counters.by_security(),
        )

    def _upstream_statistics(self) -> list[UpstreamStatistics]:
        found = [
            UpstreamStatistics(
                item.label,
                not item.trouble,
                item.queries,
                item.failures,
                item.round_trip.smoothed * 1000,
                item.trouble,
            )
            for item in self.pool.upstreams.values()
        ]
        if recursor := self.bootstrap.sources and self.bootstrap.sources.recursor:
            network, trouble = recursor.network, recursor.trouble
            round_trip = network.servers.round_trip.smoothed * 1000
            found.append(
                UpstreamStatistics(
                    str(RECURSIVE), not trouble, network.queries, None, round_trip, trouble
                )
            )
        return found

    def _configure_observers(self) -> None:
        config = self.settings.config
        observers: list[Observer] = []
        if config.debug:
            from namesieve.querylog.console import Console

            self._console = self._console or Console(self._write_line, config.debug)
            self._console.level = config.debug
            observers.append(self._console.note)
        self.query_log.configure(self.settings.log_targets)
        if self.settings.log_targets:
            observers.append(self.query_log.note)
        self.resolver.reporter.observers = observers

    def _configure_shared_cache(self) -> None:
        lookups, target = self.lookups, self.settings.redis
        if lookups.shared and lookups.shared.target != target:
            lookups.shared.stop()
            lookups.shared = None
        if target and not lookups.shared:
            from namesieve.cache.shared import SharedCache

            lookups.shared = SharedCache(
                target, self.clock, self.counters.shared_cache, self._cached_since
            )
            lookups.shared.on_order = self.on_order
        if lookups.shared:
            lookups.shared.default_tag = self._default_tag()

    def _follow_root_keys(self) -> None:
        validators = self.bootstrap.sources and self.bootstrap.sources.validators
        if validators and self._key_timer is None:
            from namesieve.service.rootkeys import RootKeyFile

            file = RootKeyFile(self.settings.config.state_dir, not self._number, self.lookups.flush)
            validators.on_root = file.follow
            file.follow(validators.root)
            self._key_timer = self.clock.call_later(ROOT_KEY_CHECK, self._check_root_keys)

    def _check_root_keys(self) -> None:
        """A server that nobody asks must still see a new key in time."""
        self._key_timer = self.clock.call_later(ROOT_KEY_CHECK, self._check_root_keys)
        for route in self.settings.policy.routes():
            if route.trust and "" in dict(route.trust.anchors):
                start_task(
                    self.bootstrap.ask(route, "", DNSKEY, Budget()), "checking the root's keys"
                )
                break

    def _follow_flush(self, _: float | None, flush: bool) -> None:
        """A worker may load its snapshot before the first process can pass an order on."""
        if flush:
            self.pause_and_flush(None, flush)

    def _default_tag(self) -> bytes:
        return tag_of(self.settings.default.upstreams + self.settings.default.fallbacks)

    def _snapshot_path(self, number: int) -> str | None:
        config = self.settings.config
        if not (config.state_dir and config.cache.snapshot and config.cache.size):
            return None
        return snapshot.path_in(config.state_dir, number)
