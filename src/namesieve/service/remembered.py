"""The pauses and the list of devices, which outlast a restart."""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Awaitable, Callable

import msgspec

from namesieve.errors import ConfigError
from namesieve.reports.devices import Sighting
from namesieve.service.devices import MAX_SEEN
from namesieve.service.serving import ServingProcess
from namesieve.system import stored
from namesieve.system.clock import Timer
from namesieve.system.tasks import start_task

log = logging.getLogger("namesieve")

CHECK_INTERVAL = 60.0
# While only the times of last contact change, which is not worth an SD card's wear.
SAVE_INTERVAL = 3600.0


class SavedPauses(stored.Stored, frozen=True):
    """`pauses.json`. All times are Unix times."""

    saved: float
    until: float
    clients: dict[str, float]


class SavedDevice(msgspec.Struct, frozen=True):
    address: str
    mac: str
    id: str
    seen: float


class SavedDevices(stored.Stored, frozen=True):
    """`devices.json`, with the latest first."""

    devices: list[SavedDevice]


class Remembered:
    """The first process saves for all of them. A disk that fails costs only the memory."""

    def __init__(
        self, serving: ServingProcess, sightings: Callable[[], Awaitable[list[Sighting]]]
    ) -> None:
        self._serving, self._sightings, self._clock = serving, sightings, serving.clock
        self._folder = serving.settings.config.state_dir
        self._saving = asyncio.Lock()
        self._timer: Timer | None = None
        self._devices: list[SavedDevice] = []  # as in the file
        self._devices_saved = -math.inf

    def restore(self) -> None:
        if not self._folder:
            return
        now = self._clock.wall()
        if pauses := stored.load(self._path("pauses"), SavedPauses):
            # A board without a battery starts in the past, which must not lengthen a pause.
            shift = min(now - pauses.saved, 0)
            self._serving.pause_and_flush(pauses.until and pauses.until + shift, False)
            with contextlib.suppress(ConfigError):
                self._serving.pause_clients({c: end + shift for c, end in pauses.clients.items()})
        if saved := stored.load(self._path("devices"), SavedDevices):
            self._devices = saved.devices
            for item in reversed(saved.devices[:MAX_SEEN]):
                self._serving.devices.note(item.address, item.mac, item.id, max(now - item.seen, 0))

    def configure(self) -> None:
        """Only the dashboard lists devices, so without one no timer runs."""
        if self._folder and self._serving.settings.web and not self._timer:
            self._timer = self._clock.call_later(CHECK_INTERVAL, self._check)

    async def save_pauses(self) -> None:
        serving = self._serving
        until, clients = serving.paused_until, serving.resolver.access.pauses.listed()
        pauses = SavedPauses(self._clock.wall(), until, clients)
        await self._save("pauses", pauses if until or clients else None)

    async def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        await self._save_devices(is_last=True)

    def _check(self) -> None:
        self._timer = None
        self.configure()
        start_task(self._save_devices(is_last=False), "saving the list of devices")

    async def _save_devices(self, is_last: bool) -> None:
        latest: dict[tuple[str, str, str], int] = {}
        for item in await self._sightings():
            latest.setdefault(
                (item.device.address, item.device.mac, item.device.id), int(item.time)
            )
        devices = [SavedDevice(*key, seen) for key, seen in latest.items()][:MAX_SEEN]
        is_due = is_last or self._clock.now() >= self._devices_saved + SAVE_INTERVAL
        if _keys(devices) != _keys(self._devices) or (is_due and devices != self._devices):
            self._devices, self._devices_saved = devices, self._clock.now()
            await self._save("devices", SavedDevices(devices) if devices else None)

    async def _save(self, name: str, value: stored.Stored | None) -> None:
        def write(path: str) -> None:
            try:
                if value:
                    return stored.save(path, value)
            except OSError as error:
                log.warning("the %s will not outlast a restart: %s: %s", name, path, error.strerror)
            with contextlib.suppress(OSError):  # or an ended pause would come back
                os.unlink(path)
            return None

        if self._folder:
            async with self._saving:
                await asyncio.to_thread(write, self._path(name))

    def _path(self, name: str) -> str:
        return os.path.join(self._folder or "", f"{name}.json")


def _keys(devices: list[SavedDevice]) -> set[tuple[str, str, str]]:
    return {(item.address, item.mac, item.id) for item in devices}
