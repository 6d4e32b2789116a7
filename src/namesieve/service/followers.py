"""A first server's side: the news for its followers, and how each of them stands."""

import asyncio
import contextlib
import logging
import math
import os
import secrets
from typing import Any

import msgspec

from namesieve.config.followed import link_to
from namesieve.errors import ConfigError
from namesieve.service.offer import HOLD_SECONDS, CheckIn, News, Offer, offer_of
from namesieve.service.serving import ServingProcess
from namesieve.system import stored
from namesieve.system.build import __version__
from namesieve.wire.text import printable

log = logging.getLogger("namesieve")

GONE_AFTER = HOLD_SECONDS + 20
MAX_FOLLOWERS = 500


class KnownFollowers(stored.Stored, frozen=True):
    """`followers.json`, so that one that is gone is still missed after a restart."""

    names: list[str]


class Followers:
    """The dashboard's process holds their connections, and passes on what they say."""

    def __init__(self, serving: ServingProcess) -> None:
        self._serving, self._clock = serving, serving.clock
        self.id, self._changes = secrets.token_hex(8), 0
        self._changed = asyncio.Event()
        self._offer: asyncio.Future[Offer] | None = None
        self._saving = asyncio.Lock()
        state_dir = serving.settings.config.state_dir
        self._path = os.path.join(state_dir or "", "followers.json")
        known = stored.load(self._path, KnownFollowers) if state_dir else None
        self._heard = dict.fromkeys(known.names if known else (), (CheckIn(), -math.inf))

    @property
    def turn(self) -> str:
        return f"{self.id}.{self._changes}"

    def announce(self, is_new_config: bool = False) -> None:
        self._changes += 1
        self._offer = None if is_new_config else self._offer
        self._changed.set()
        self._changed = asyncio.Event()

    async def hold(self, turn: str) -> None:
        """Return at the next change, or when it is time for a sign of life."""
        with contextlib.suppress(TimeoutError):
            if turn == self.turn:
                await asyncio.wait_for(self._changed.wait(), HOLD_SECONDS)

    async def check_in(self, said: CheckIn) -> dict[str, Any]:
        """The reply has news unless the follower has the latest."""
        if first := self._serving.settings.config.follow:  # so there is no chain, and no loop
            raise ConfigError(
                f"it is itself a follower, of {link_to(first)}; follow a server that follows nobody"
            )
        heard = self._clock.now()
        if name := said.name:
            before = self._heard.pop(name, None)
            self._heard[name] = said, heard
            if said.problem and not (before and before[0].problem == said.problem):
                log.warning("the follower %s is behind: %s", *map(printable, (name, said.problem)))
            if len(self._heard) > MAX_FOLLOWERS:
                del self._heard[next(iter(self._heard))]
            elif not before:
                log.info("%s follows this server", printable(name))
                await self._save()
        return {"heard": heard, **({} if said.turn == self.turn else await self._news())}

    def hang_up(self, name: str, heard: float) -> None:
        if name in self._heard and self._heard[name][1] == heard:  # else it is back already
            self._heard[name] = CheckIn(), -math.inf

    async def forget(self, name: str) -> None:
        if self._heard.pop(name, None):
            await self._save()

    def report(self) -> list[dict[str, Any]]:
        rows = []
        for name, (said, heard) in sorted(self._heard.items()):
            state = "behind" if said.problem or said.turn != self.turn else "in step"
            state = "gone" if self._clock.now() > heard + GONE_AFTER else state
            rows.append({"name": name, "state": state, "problem": said.problem})
        return rows

    async def _news(self) -> dict[str, Any]:
        serving, now = self._serving, self._clock.wall()
        ends = serving.resolver.access.pauses.listed()
        pauses = {client: end - now for client, end in ends.items()}
        news = News(self.turn, __version__, max(serving.paused_until - now, 0), pauses)
        if not self._offer:
            self._offer = asyncio.ensure_future(asyncio.to_thread(offer_of, serving.settings))
        offer = await asyncio.shield(self._offer)
        return {"news": msgspec.structs.replace(news, config=offer.config), "files": offer.files}

    async def _save(self) -> None:
        async with self._saving:
            try:
                await asyncio.to_thread(stored.save, self._path, KnownFollowers(list(self._heard)))
            except OSError as error:
                log.warning("cannot save %s: %s", self._path, error.strerror)
