"""What a running server says of itself, and the orders that it takes."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import msgspec

from namesieve.config.rules import bedtime_moment
from namesieve.config.units import ENDLESS, is_endless, short_duration
from namesieve.errors import ConfigError, NamesieveError
from namesieve.reports.devices import device_rows
from namesieve.reports.explain import explain
from namesieve.reports.lists import list_report
from namesieve.reports.statistics import Statistics
from namesieve.rules.clients import (
    Device,
    parse_client,
    selector_text,
    selects,
    typed_client,
)
from namesieve.service.followers import Followers
from namesieve.service.logins import LoginCodes
from namesieve.service.offer import CheckIn
from namesieve.service.refresh import Refresher
from namesieve.service.remembered import Remembered
from namesieve.service.serving import ServingProcess
from namesieve.service.workers import Workers
from namesieve.system.build import __version__
from namesieve.system.tasks import start_task
from namesieve.wire.text import pack_address

log = logging.getLogger("namesieve")


class Commands:
    """Carries out the requests of the control port, and passes orders on to other instances.

    `describe` and `reload` are the supervisor's, which owns the sockets and the settings.
    """

    def __init__(
        self,
        serving: ServingProcess,
        workers: Workers,
        refresher: Refresher,
        remembered: Remembered,
        describe: Callable[[], dict[str, Any]],
        reload: Callable[[], Awaitable[None]],
    ) -> None:
        self._serving, self._workers, self._refresher = serving, workers, refresher
        self._remembered, self._describe, self._reload = remembered, describe, reload
        self._clock = serving.clock
        self.followers = Followers(serving)
        self._logins = LoginCodes(self._clock)
        self._started = self._clock.now()  # the wall clock may yet be set

    async def handle(self, verb: str, arguments: dict[str, Any]) -> Any:
        settings, now = self._serving.settings, self._clock.wall()
        # While the first server is away, a follower's pause could not be ended in any other way.
        following = verb in ("pause", "resume") and self._describe()["following"]
        if following and following["in_step_since"]:
            raise ConfigError(f"this server follows {following['first']}, so {verb} there")
        match verb:
            case "ping":
                return self._describe()
            case "stats":
                return await self._stats(now)
            case "lists":
                errors = self._refresher.errors
                return [
                    {**list_report(item, settings), "error": errors.get(item.config.source)}
                    for item in settings.lists
                ]
            case "explain":
                return await self._explain(now, **arguments)
            case "devices":
                return await self._devices(now)
            case "pause" | "resume" if arguments.get("client"):
                end = now + arguments.get("duration", 0) if verb == "pause" else 0.0
                return await self._pause_client(arguments["client"], end)
            case "pause" | "resume" | "flush":
                if verb == "resume":
                    self._serving.pause_clients({})
                until = {"pause": now + arguments.get("duration", 0), "resume": 0.0}.get(verb)
                return await self._order(until, verb == "flush")
            case "issue_login":
                return self._logins.issue()
            case "redeem_login":
                return self._logins.redeem(arguments["code"])
            case "check_in":
                return await self.followers.check_in(msgspec.convert(arguments["said"], CheckIn))
            case "hold":
                return await self.followers.hold(**arguments)
            case "announce":
                return self.followers.announce()
            case "hang_up":
                return self.followers.hang_up(**arguments)
            case "forget_follower":
                return await self.followers.forget(**arguments)
            case "reload":
                return await self._reload()
            case "refresh":
                return self._refresher.refresh_now()
        raise NamesieveError(f"this server does not know {verb!r}; restart it after an upgrade")

    def follow(self, paused_until: float | None, flush: bool) -> None:
        """Carry out another instance's order."""
        if self._serving.settings.config.follow:  # its pauses come from the first server
            paused_until = None
        if flush or paused_until is not None:
            start_task(self._apply(paused_until, flush), "another instance's order")

    async def take_pauses(self, seconds: float, clients: dict[str, float]) -> None:
        """The first server's replace ours. Nothing is written if they are alike."""
        serving, now = self._serving, self._clock.wall()
        old = {**serving.resolver.access.pauses.listed(), "": serving.paused_until}
        ends = {key: now + min(left, ENDLESS) for key, left in clients.items() if left > 0}
        until = now + min(seconds, ENDLESS) if seconds > 0 else 0.0
        new = {**ends, "": until}
        if old.keys() != new.keys() or any(abs(old[key] - new[key]) > 1 for key in new):
            serving.pause_clients(ends)
            await self._apply(until, False)

    async def _order(self, paused_until: float | None, flush: bool) -> dict[str, Any]:
        shared, warning = self._serving.lookups.shared, None
        if not flush:
            await self._apply(paused_until, flush)
        if shared:
            try:
                await shared.announce(paused_until, flush)
            except NamesieveError as error:
                warning = f"{error}; they will be once it is back"
        if flush:  # after Redis, or memory would fill from it again
            await self._apply(paused_until, flush)
        return {
            "paused_until": self._serving.paused_until or None,
            "shared": bool(shared) and not warning,
            "warning": warning,
        }

    async def _apply(self, paused_until: float | None, flush: bool) -> None:
        was_paused = self._serving.paused_until
        self._serving.pause_and_flush(paused_until, flush)
        await self._workers.pause_and_flush(flush)
        if paused_until is not None:
            self.followers.announce()
            await self._remembered.save_pauses()
        if flush:
            log.info("the cache is flushed")
        elif is_endless(self._serving.paused_until - self._clock.wall()):
            log.info("blocking is paused until it is resumed")
        elif until := self._serving.paused_until:
            log.info("blocking is paused for %s", short_duration(until - self._clock.wall()))
        elif was_paused:
            log.info("blocking is resumed")

    async def _find(self, client: str) -> Device:
        seen = [item.device for item in await self._workers.sightings()]
        return self._serving.devices.directory.find(client, seen)

    async def _devices(self, now: float) -> dict[str, Any]:
        seen, resolver = await self._workers.sightings(), self._serving.resolver
        tracker, pauses = self._serving.devices, resolver.access.pauses
        return {
            "devices": device_rows(seen, tracker.directory.known(), resolver.policy, pauses, now),
            "pauses": [{"client": key, "until": until} for key, until in pauses.listed().items()],
            "problems": tracker.problems(),
        }

    async def _pause_client(self, client: str, until: float) -> dict[str, Any]:
        key = selector_text(typed_client(client))
        pauses = self._serving.resolver.access.pauses.listed()
        if until:
            await self._find(client)  # a mistyped name must not seem to work
            pauses[key] = until
        elif pauses.pop(key, None) is None:  # it may be paused under another of its forms
            device = await self._find(client)
            pauses = {
                other: end
                for other, end in pauses.items()
                if not selects(parse_client(other), device.ip, device)
            }
        self._serving.pause_clients(pauses)
        self.followers.announce()
        await self._workers.pause_and_flush(False)
        await self._remembered.save_pauses()
        if until:
            log.info(
                "blocking is paused for %s, for %s", key, short_duration(until - self._clock.wall())
            )
        else:
            log.info("blocking is resumed for %s", key)
        return {"paused_until": until or None, "client": key, "shared": False, "warning": None}

    async def _explain(
        self,
        now: float,
        name: str,
        qtype: int,
        client: str,
        cnames: list[str],
        group: str | None,
        addresses: Sequence[str] = (),
    ) -> dict[str, Any]:
        packed = list(filter(None, map(pack_address, addresses)))
        if len(packed) < len(addresses):
            raise ConfigError("give the answer's addresses as IP addresses")
        device = await self._find(client)
        groups = dict.fromkeys(item.name for item in self._serving.settings.policy.groups)
        is_bedtime = bedtime_moment(self._serving.settings.config, group, now)
        if group and group not in groups and not is_bedtime:
            raise ConfigError(f"no group is named {group!r}; the groups are {', '.join(groups)}")
        resolver = self._serving.resolver
        settings = msgspec.structs.replace(self._serving.settings, policy=resolver.policy)
        result = explain(settings, name, qtype, device, now, cnames, group, packed)
        until = max(self._serving.paused_until, resolver.access.pauses.until(device))
        return {**result, "paused_until": until or None}

    async def _stats(self, now: float) -> dict[str, Any]:
        settings, described = self._serving.settings, self._describe()
        others = await self._workers.statistics()
        total = Statistics.total([self._serving.statistics(), *others])
        in_use = set(map(str, settings.upstreams))
        total.upstreams = [item for item in total.upstreams if item.address in in_use]
        shared = self._serving.lookups.shared
        counts = msgspec.to_builtins(total)
        by_type = counts.pop("queries")
        verdicts = {verdict: sum(types.values()) for verdict, types in by_type.items()}
        targets = settings.log_targets
        return {
            "version": __version__,
            "now": now,
            "started": round(now - (self._clock.now() - self._started), 2),
            "listen": described["listen"],
            "workers": 1 + len(self._workers.serving),
            "paused_until": self._serving.paused_until or None,
            "queries": sum(verdicts.values()),
            "verdicts": verdicts,
            "types": by_type,
            **counts,
            "cache_size": settings.config.cache.size * (1 + len(self._workers.serving)),
            "redis": shared and {"address": repr(shared.target), "is_up": shared.is_up},
            "validates": any(route.trust for route in settings.policy.routes()),
            "reloads": described["reloads"],
            "reload_error": described["reload_error"],
            "following": described["following"],
            "followers": described["followers"],
            "has_query_log": bool(targets and targets.database),
            "lists": [
                {key: report[key] for key in ("name", "source", "rules", "skipped", "updated")}
                for report in (list_report(item, settings) for item in settings.lists)
            ],
        }
