"""The pauses and the list of devices, which outlast a restart."""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Callable

from namesieve.devices import known
from namesieve.errors import ConfigError
from namesieve.service.devices import MAX_SEEN
from namesieve.service.serving import ServingProcess
from namesieve.service.workers import Workers
from namesieve.system import stored
from namesieve.system.clock import Timer
from namesieve.system.tasks import start_task

log = logging.getLogger("namesieve")

CHECK_INTERVAL = 60.0
# A new device is saved after a second. The wait doubles while more come, to spare an SD card.
LONGEST_WAIT = 600.0
# While only the times of last contact change.
SAVE_INTERVAL = 3600.0


class SavedPauses(stored.Stored, frozen=True):
    """`pauses.json`. All times are Unix times."""

    saved: float
    until: float
    clients: dict[str, float]


class Remembered:
    """The first process saves for all of them. A disk that fails costs only the memory."""

    def __init__(self, serving: ServingProcess, workers: Workers) -> None:
        self._serving, self._workers, self._clock = serving, workers, serving.clock
        self._folder = serving.settings.config.state_dir
        self._saving = asyncio.Lock()
        self._timer: Timer | None = None
        self._due = math.inf
        self._wait = 1.0
        self._devices = known.KnownDevices()  # as in the file
        self._last_save = self._last_news = -math.inf

    async def restore(self) -> None:
        now, tracker = self._clock.wall(), self._serving.devices
        if self._folder and (pauses := stored.load(_pauses_in(self._folder), SavedPauses)):
            # A board without a battery starts in the past, which must not lengthen a pause.
            shift = min(now - pauses.saved, 0)
            self._serving.pause_and_flush(pauses.until and pauses.until + shift, False)
            with contextlib.suppress(ConfigError):
                self._serving.pause_clients({c: end + shift for c, end in pauses.clients.items()})
        self._devices = known.load(self._folder)
        for item in reversed(self._devices.devices[:MAX_SEEN]):
            tracker.note(item.address, item.mac, item.id, max(now - item.seen, 0))
        tracker.learn(self._devices)
        await self._workers.learn(self._devices)
        tracker.on_query = self._check_later

    async def save_pauses(self) -> None:
        serving = self._serving
        until, clients = serving.paused_until, serving.resolver.access.pauses.listed()
        pauses = SavedPauses(self._clock.wall(), until, clients)
        await self._save(_pauses_in, pauses if until or clients else None)

    async def close(self) -> None:
        self._serving.devices.on_query = lambda _: None
        if self._timer:
            self._timer.cancel()
        self._last_save = -math.inf
        await self._save_devices()

    def _check_later(self, is_new_client: bool) -> None:
        now = self._clock.now()
        if now > self._last_news + SAVE_INTERVAL:
            self._wait = 1.0
        wait = self._wait if is_new_client else max(self._wait, CHECK_INTERVAL)
        if now + wait < self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = now + wait, self._clock.call_later(wait, self._check)

    def _check(self) -> None:
        self._due, self._timer = math.inf, None
        start_task(self._save_devices(), "saving the list of devices")

    async def _save_devices(self) -> None:
        devices = self._serving.devices.known(await self._workers.sightings())
        await self._workers.learn(devices)
        now = self._clock.now()
        if is_news := _less_times(devices) != _less_times(self._devices):
            self._wait, self._last_news = min(2 * self._wait, LONGEST_WAIT), now
        if is_news or (devices != self._devices and now >= self._last_save + SAVE_INTERVAL):
            self._devices, self._last_save = devices, now
            await self._save(known.path_in, devices if devices.devices or devices.links else None)

    async def _save(self, path_in: Callable[[str], str], value: stored.Stored | None) -> None:
        def write(path: str) -> None:
            try:
                if value:
                    return stored.save(path, value)
            except OSError as error:
                log.warning("cannot save %s, which is for the next start: %s", path, error.strerror)
                if path_in is not _pauses_in:
                    return None
            with contextlib.suppress(OSError):  # or an ended pause would come back
                os.unlink(path)
            return None

        if self._folder:
            async with self._saving:
                await asyncio.to_thread(write, path_in(self._folder))


def _pauses_in(state_dir: str) -> str:
    return os.path.join(state_dir, "pauses.json")


def _less_times(item: known.KnownDevices) -> object:
    return {(d.address, d.mac, d.id) for d in item.devices}, item.neighbours, item.links
