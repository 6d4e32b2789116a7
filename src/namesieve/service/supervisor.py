"""Wiring, reload and shutdown."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from namesieve.config.followed import FollowedCopy
from namesieve.config.settings import Settings, load_to_serve
from namesieve.config.source import Source
from namesieve.config.watch import INTERVAL, Watch
from namesieve.errors import ConfigError, NamesieveError, StartError, without_passwords
from namesieve.listen.sockets import Binding, bind_all, is_present, require_one_present
from namesieve.lists.store import ListStore
from namesieve.pipeline.resolver import Resolver
from namesieve.service.bound import BoundSockets
from namesieve.service.commands import Commands
from namesieve.service.control import ControlServer
from namesieve.service.dashboard import DashboardProcess
from namesieve.service.devices import LEASE_INTERVAL
from namesieve.service.following import Following
from namesieve.service.lastgood import LastGood
from namesieve.service.refresh import Refresher
from namesieve.service.remembered import Remembered
from namesieve.service.serving import NewResolver, ServingProcess
from namesieve.service.workers import Workers
from namesieve.system import privileges
from namesieve.system.address import Address
from namesieve.system.clock import Clock
from namesieve.system.files import is_root
from namesieve.system.tasks import start_task
from namesieve.system.threads import Poller
from namesieve.upstream.reach import require_reachable
from namesieve.wire.text import printable

log = logging.getLogger("namesieve")


class Supervisor:
    """The first process: it owns the sockets, and keeps every part on the same settings."""

    def __init__(self, source: Source, clock: Clock | None = None) -> None:
        self.source = source
        self.clock = clock or Clock()
        self.store = ListStore()
        self.web = DashboardProcess(source)
        self.last_good = LastGood(self.clock)
        self.reloads = {"ok": 0, "failed": 0}
        self.reload_error: str | None = None
        # What a host program may replace before the start.
        self.bindings: list[Binding] = []
        self.new_resolver: NewResolver = Resolver
        self.write_line: Callable[[str], None] = partial(log.info, "%s")
        self.on_settings: Callable[[Settings], None] = lambda _: None  # the first and each later
        self.on_reload_end: Callable[[], None] = lambda: None

        self._watch = Watch()
        self._was_root = is_root()
        self._changed_watch: Watch | None = None
        self._wake = asyncio.Event()
        self._poller = Poller(INTERVAL, self._look_for_changes, self._wake.set)
        self._wants_reload = self._wants_downloads = False
        self._reloading = asyncio.Lock()
        self._undo = contextlib.AsyncExitStack()

    @property
    def settings(self) -> Settings:
        return self.serving.settings

    @property
    def addresses(self) -> list[Address]:
        """Where it can be asked now."""
        return [binding.address for binding in self.bindings if not binding.is_waiting]

    async def start(self) -> None:
        """Local lists are in force before the first answer. After a failure, call `stop`."""
        undo = self._undo
        undo.callback(self.store.close)
        source, settings = await self._claim_with_any_config()
        config = settings.config
        serving = self.serving = ServingProcess(
            settings, self.clock, self.write_line, self.new_resolver
        )
        self.refresher = Refresher(
            self.clock, self.store, serving.bootstrap.list_host, self._reload_soon
        )
        self.workers = Workers(source, serving, lambda: self.bindings)
        self._sockets = BoundSockets(self.bindings, serving, self.workers)
        self._remembered = Remembered(serving, self.workers)
        self._lease_poller = Poller(
            LEASE_INTERVAL, serving.devices.have_files_changed, self._check_leases
        )
        self.commands = Commands(
            serving, self.workers, self.refresher, self._remembered, self._describe, self.reload
        )
        self._following = Following(
            serving,
            self._try_copy,
            self.reload,
            self.commands.take_pauses,
            lambda: str(self.bindings[0].address),
        )
        self._control = ControlServer(self.commands.handle)
        serving.on_order = self.commands.follow
        undo.callback(self._sockets.close)
        undo.push_async_callback(serving.close)
        undo.push_async_callback(self.web.close)
        self.on_settings(settings)

        if config.profile == "filter" and not settings.default.recurses:
            await require_reachable(settings.default.upstreams[0], serving.bootstrap.upstream_host)
        if config.user:
            self._drop_root(config.user)

        await serving.start(0)
        await self._remembered.restore()
        if config.state_dir:
            await self._control.start(config.state_dir)
            undo.callback(self._control.close)
        undo.push_async_callback(self.refresher.close)
        undo.push_async_callback(self._lease_poller.stop)
        await self._follow(settings, None)
        self._sockets.start()
        self.store.is_serving = True
        if not source.copy:
            await self.last_good.keep(source, settings)
        undo.push_async_callback(self.workers.close)
        undo.push_async_callback(self._remembered.close)
        await self.workers.start(config.workers)
        undo.callback(start_task(self._keep_current(), "watching for changes").cancel)
        undo.push_async_callback(self._poller.stop)
        self._poller.start()
        undo.push_async_callback(self._following.close)
        self._following.configure(self.settings)

    async def stop(self) -> None:
        await self._undo.aclose()

    def reload_all(self) -> None:
        """Also read again what looks unchanged, and check the lists that come by URL."""
        self.store.forget()
        self._wants_downloads = True
        self._reload_soon()

    async def reload(self, source: Source | None = None) -> None:
        """Build the next settings off the loop, and swap them in. A failure changes nothing."""
        async with self._reloading:
            watch, source = Watch(), source or self.source
            try:
                settings = await self._load(source, watch, self.settings)
                await self._move_sockets(settings)
            except Exception as error:
                self._note_failure(error)
                await self._renew_last_good(watch)
                raise
            self._watch, self.source = watch, source
            await self.last_good.keep(source, settings)
            await self._put_in_force(source, settings)
            self.reloads["ok"] += 1
            self.reload_error = None
            self.on_settings(settings)

    async def _claim_with_any_config(self) -> tuple[Source, Settings]:
        await asyncio.to_thread(self.last_good.find, self.source)
        try:
            return self.source, await self._claim(self.source)
        except NamesieveError as error:
            if not (stand_in := self.last_good.stand_in):
                raise
            self._note_failure(error)
        try:
            settings = await self._claim(stand_in)
        except NamesieveError as error:
            if str(error) != self.reload_error:
                log.error("%s (and the last good configuration fails too)", self.reload_error)
            raise
        log.error("%s (the last good configuration serves)", self.reload_error)
        return stand_in, settings

    async def _claim(self, source: Source) -> Settings:
        """Load the first settings, and bind their ports. A failure leaves none bound."""
        settings = await self._load(source, self._watch, None)
        processes = settings.config.workers
        with contextlib.ExitStack() as undo:
            bound = [] if self.bindings else bind_all(settings.listen, processes, may_defer=True)
            for binding in bound:
                undo.callback(binding.close)
            if not self.last_good.may_wait_for(settings):
                require_one_present(self.bindings + bound)
            await self._bind_web(settings)
            undo.pop_all()
        for binding in self.bindings:
            binding.share_among(processes)
        self.bindings += bound
        return settings

    async def _load(self, source: Source, watch: Watch, old: Settings | None) -> Settings:
        settings = await asyncio.to_thread(load_to_serve, source, self.store, watch, old)
        self.last_good.refuse_if_emptied(settings)
        if user := settings.config.user:  # or it would pass for good, and fail the next start
            privileges.account_to_become(user, self._was_root)
        return settings

    def _try_copy(self, copy: FollowedCopy) -> None:
        """With our own config as it serves, since the file may have a slip in it. This blocks."""
        source, old = replace(self.source, on_trial=copy), self.settings
        load_to_serve(source, self.store, None, old, old.document.text)

    async def _move_sockets(self, new: Settings) -> None:
        old = self.settings
        if old.web and new.web and is_present(old.web) and not is_present(new.web):
            raise StartError(  # a slip must not take the dashboard away
                f"web: cannot listen on {new.web.host}: this machine has no such address; "
                "choose another, or restart to wait for it"
            )
        await self._sockets.move_to(new.listen)
        await self._bind_web(new)

    async def _bind_web(self, settings: Settings) -> None:
        try:
            await self.web.bind(settings.web)
        except StartError as error:
            if not settings.document.is_lenient:
                raise
            log.warning("the dashboard is left out: %s", error)

    async def _put_in_force(self, source: Source, new: Settings) -> None:
        old = self.settings
        self.serving.configure(new)
        self.store.keep_only(item.compiled for item in new.lists if item.compiled)
        await self.workers.reload(source)
        await self._follow(new, old)
        self._following.configure(new)
        self.commands.followers.announce(is_new_config=True)
        for key in ("user", "workers"):
            if getattr(new.config, key) != getattr(old.config, key):
                log.warning("the change of %s takes effect at the next start", key)
        # Closing a replaced index can wait for the disk, so the last reference ends elsewhere.
        retired = [old]
        del old
        await asyncio.to_thread(retired.clear)

    def _note_failure(self, error: Exception) -> None:
        self.reloads["failed"] += 1
        self.reload_error = str(error)

    async def _renew_last_good(self, watch: Watch) -> None:
        """New downloads and new subnets must apply, however long a slip stays in the file."""
        self.workers.are_files_in_force = False
        if stand_in := self.last_good.stand_in:
            with contextlib.suppress(NamesieveError):
                settings = await self._load(stand_in, watch, self.settings)
                await self._move_sockets(settings)
                await self._put_in_force(stand_in, settings)
        self._watch = watch.joined_with(self._watch)

    def _describe(self) -> dict[str, Any]:
        return {
            "listen": list(map(str, self.addresses)),
            "sockets": [str(item) for binding in self.bindings for item in binding.endpoints()],
            "listen_flag": self.source.flags.get("listen") or self.source.flags.get("port"),
            "config": self.source.path and printable(os.path.abspath(self.source.path)),
            "web": self.web.url,
            "id": self.commands.followers.id,
            "following": self._following.report(),
            "followers": self.commands.followers.report(),
            "reloads": dict(self.reloads),
            "reload_error": self.reload_error and printable(without_passwords(self.reload_error)),
        }

    async def _follow(self, settings: Settings, old: Settings | None) -> None:
        """Bring in line what only the first process runs."""
        for warning in settings.warnings:
            if not old or warning not in old.warnings:
                log.warning("%s", warning)
        known = [*old.listen, old.web] if old else []
        absent = [binding.wanted for binding in self.bindings if binding.is_waiting]
        if settings.web and not is_present(settings.web):
            absent.append(settings.web)
        for ip in dict.fromkeys(address.host for address in absent if address not in known):
            log.warning("this machine does not have the address %s yet; waiting for it", ip)
        self.refresher.configure(settings)
        if settings.devices.files:
            self._lease_poller.start()
        else:
            await self._lease_poller.stop()
        if settings.web:
            try:
                await self.web.configure(settings, self._control.contact)
            except ConfigError as error:  # its token cannot be kept
                if not self.last_good.is_wanted:
                    raise
                await self.web.close()
                log.warning("the dashboard is left out: %s", error)

    def _check_leases(self) -> None:
        self.serving.devices.check_leases()
        start_task(self.workers.check_leases(), "telling the workers of new leases")

    def _reload_soon(self) -> None:
        self._wants_reload = True
        self._wake.set()

    def _look_for_changes(self) -> bool:
        """In the poller's thread, as a stat can hang on a network's disk."""
        watch = self._watch
        if watch.has_changed():
            self._changed_watch = watch
            return True
        return bool(self._sockets.arrived())

    async def _keep_current(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            is_unread = self._changed_watch is self._watch and not self._reloading.locked()
            if self._wants_reload or is_unread:
                self._wants_reload = False
                if self._wants_downloads:
                    self._wants_downloads = False
                    self.refresher.refresh_now()
                try:
                    await self.reload()
                except NamesieveError as error:
                    log.error("%s (the last good configuration keeps serving)", error)
                except Exception:
                    log.exception("internal error; the last good configuration keeps serving")
                self.on_reload_end()
            if any(binding.is_waiting for binding in self.bindings):
                async with self._reloading:
                    await self._sockets.take_up_arrived()

    def _drop_root(self, user: str) -> None:
        readable = [path for path in self._watch.files if os.access(path, os.R_OK)]
        privileges.become(user, self.settings.config.state_dir)
        if lost := [path for path in readable if not os.access(path, os.R_OK)]:
            log.warning("%s cannot read %s, so edits will not apply", user, ", ".join(lost))
            self._watch.accept()
