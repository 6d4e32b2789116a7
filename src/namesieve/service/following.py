"""A follower's side: take the first server's news, and put them in force."""

import asyncio
import contextlib
import hashlib
import importlib
import io
import logging
import shutil
import socket
import threading
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from namesieve.config.followed import FollowedCopy, copy_path, in_slot, link_to, load_copy
from namesieve.config.settings import Settings
from namesieve.errors import ConfigError, NamesieveError, UpstreamError
from namesieve.service.offer import MAX_TEXT, CheckIn, News
from namesieve.service.serving import ServingProcess
from namesieve.system import archives, stored
from namesieve.system.build import __version__
from namesieve.system.files import replacing, stamp_of
from namesieve.system.tasks import start_task
from namesieve.wire.text import printable

if TYPE_CHECKING:
    from namesieve.service.firstserver import FirstServer

log = logging.getLogger("namesieve")

RETRY_WHEN_AWAY = 2.0
# Wrong tokens count against our address.
RETRY_WHEN_REFUSED = 30.0
# Between two questions, however quickly they are answered.
BREATH = 0.1


class Following:
    """Runs beside serving, which never waits for it. The callbacks are the supervisor's."""

    def __init__(
        self,
        serving: ServingProcess,
        try_out: Callable[[FollowedCopy], object],  # blocks
        reload: Callable[[], Awaitable[None]],
        pause: Callable[[float, dict[str, float]], Awaitable[None]],
        place: Callable[[], str],
    ) -> None:
        self._serving, self._try_out, self._reload = serving, try_out, reload
        self._pause, self._place = pause, place
        self._state_dir = serving.settings.config.state_dir or ""
        self._task: asyncio.Task[None] | None = None
        self._basis: object = None
        self._since: float | None = None  # by the clock that never jumps
        self._problem: str | None = None
        self._unpacked: FollowedCopy | None = None  # files that no copy uses yet
        self._writing = threading.Lock()

    def configure(self, settings: Settings) -> None:
        """An edit of our own file may mend what was wrong, so it starts afresh."""
        config = settings.config
        basis = config.follow and (settings.document.text, stamp_of(config.follow_ca or ""))
        if basis != self._basis:
            if self._task:
                self._task.cancel()
            self._basis, self._since, self._problem = basis, None, None
            self._task = start_task(self._run(), "following") if basis else None

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def report(self) -> dict[str, Any] | None:
        document, clock = self._serving.settings.document, self._serving.clock
        if not document.config.follow:
            return None
        return {
            "first": link_to(document.config.follow),
            "in_step_since": self._since and round(clock.wall() - clock.now() + self._since),
            "problem": self._problem,
            "serves": self._what_serves(),
            "warnings": document.follow_warnings,
        }

    def _what_serves(self) -> str:
        settings = self._serving.settings
        if settings.document.followed:
            return "the last copy serves"
        if settings.config.upstreams:
            return "there is no copy yet, so this server's own config serves alone"
        return "there is no copy yet, so queries are refused, and devices ask their other server"

    async def _run(self) -> None:
        # The HTTP stack takes a fifth of a second to import.
        await asyncio.to_thread(importlib.import_module, "namesieve.service.firstserver")
        from namesieve.service.firstserver import FirstServer

        serving, problem = self._serving, None
        first: FirstServer | None = None
        while True:
            try:
                if first is None:
                    arguments = (serving.settings.config, serving.bootstrap.list_host)
                    first = await asyncio.to_thread(FirstServer, *arguments)
                assert first
                async with first.connection():
                    await self._keep_in_step(first, problem)
            except UpstreamError as error:
                problem = None
                self._note(f"cannot reach it: {error}")
            except NamesieveError as error:
                problem = self._note(str(error))
            except Exception as error:  # the next try may well succeed, so it must come
                log.exception("internal error in following")
                problem = self._note(f"internal error: {type(error).__name__}")
            await asyncio.sleep(RETRY_WHEN_REFUSED if problem else RETRY_WHEN_AWAY)

    async def _keep_in_step(self, first: "FirstServer", problem: str | None) -> None:
        news = None
        while True:
            name = f"{socket.gethostname()} ({self._place()})"
            if fresh := await first.news(CheckIn(name, news.turn if news else "", problem)):
                await self._pause(fresh.pause, fresh.client_pauses)
            news = fresh or news
            assert news
            try:
                await self._take(news, first)
            except ConfigError as error:
                releases = f" (the first server runs {news.release}, the follower {__version__})"
                problem = self._note(str(error) + releases * (news.release != __version__))
            else:
                problem = self._note(None)
            await asyncio.sleep(BREATH)

    async def _take(self, news: News, first: "FirstServer") -> None:
        def is_latest(copy: FollowedCopy | None) -> bool:
            return bool(copy and (copy.config, copy.digest) == (news.config, news.digest))

        if news.problem:
            raise ConfigError(f"the first server cannot send its config: {news.problem}")
        if is_latest(self._serving.settings.document.followed):
            return
        try:
            kept = await asyncio.to_thread(load_copy, self._state_dir)
            held = [copy for copy in (kept, self._unpacked) if copy and copy.digest == news.digest]
            if not held:
                held = [await asyncio.to_thread(self._unpack, await first.files(), news)]
            if not is_latest(kept):
                await asyncio.to_thread(self._keep, replace(held[0], config=news.config))
        except OSError as error:
            raise ConfigError(
                f"cannot keep a copy in {self._state_dir}: {error.strerror}"
            ) from None
        # This reload may end our own task, and must still be finished.
        await asyncio.shield(start_task(self._reload_quietly(), "a follower's reload"))
        if not is_latest(self._serving.settings.document.followed):
            raise ConfigError("the follower's own config has an error; `namesieve check` names it")

    def _unpack(self, content: bytes, news: News) -> FollowedCopy:
        if hashlib.sha256(content).hexdigest() != news.digest:
            raise UpstreamError("its files changed on the way")
        members = archives.members_of("its zip", io.BytesIO(content), "use fewer local lists") or {}
        with self._writing:
            self._unpacked, kept = None, load_copy(self._state_dir)
            copy = FollowedCopy(
                "", news.digest, "b" if kept and kept.slot == "a" else "a", [*members]
            )
            shutil.rmtree(in_slot(self._state_dir, copy.slot, ""), ignore_errors=True)
            for name, data in members.items():
                with replacing(in_slot(self._state_dir, copy.slot, name)) as file:
                    file.write(data)
            self._unpacked = copy
        return copy

    def _keep(self, copy: FollowedCopy) -> None:
        with self._writing:
            self._try_out(copy)
            stored.save(copy_path(self._state_dir), copy)
            self._unpacked = None

    async def _reload_quietly(self) -> None:
        with contextlib.suppress(NamesieveError):  # the supervisor has noted it
            await self._reload()

    def _note(self, problem: str | None) -> str | None:
        first = link_to(self._serving.settings.config.follow or "")
        problem = problem and printable(problem)[:MAX_TEXT]
        if problem and problem != self._problem:
            log.warning("not in step with %s: %s; %s", first, problem, self._what_serves())
        elif not problem and self._since is None:
            log.info("in step with %s", first)
        self._problem = problem
        self._since = None if problem else self._since or self._serving.clock.now()
        return problem
