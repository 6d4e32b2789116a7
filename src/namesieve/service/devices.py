"""Keep one serving process's knowledge of devices current."""

import asyncio
import logging
import math
from collections.abc import Callable

from msgspec.structs import replace

from namesieve.config.settings import Settings
from namesieve.devices.files import LeaseFile, leases_in_force
from namesieve.devices.ids import Links
from namesieve.devices.known import KnownDevices, SeenDevice
from namesieve.devices.leases import Lease
from namesieve.devices.neighbours import NeighbourTable
from namesieve.devices.records import Hosts
from namesieve.pipeline.resolver import Resolver
from namesieve.reports.devices import Sighting
from namesieve.rules.clients import Device, parse_client
from namesieve.service.bootstrap import Bootstrap
from namesieve.service.pointers import Pointers
from namesieve.system.clock import Timer
from namesieve.system.files import Stamp, stamp_of
from namesieve.system.tasks import start_task

log = logging.getLogger("namesieve")

INTERVAL = 1.0
LEASE_INTERVAL = 1.0
MAX_SEEN = 500  # they must fit in one message from a worker
SEEN_FOR = 7 * 86400.0
# Looks at the lease files that new clients may cause in one interval.
_EARLY_LOOKS = 4
# A lease ends by the date, which may jump while we wait.
_LONGEST_WAIT = 10.0


class DeviceTracker:
    """Tells `Access` who a new client is, and has it ask again after any change.

    It has no socket unless the config, the dashboard or a pause needs one, and no timer unless
    something has just happened or a lease will end. Its owner calls `check_leases` after an edit.
    """

    def __init__(self, resolver: Resolver, bootstrap: Bootstrap) -> None:
        self.files: list[LeaseFile] = []
        self.warns = False  # only the first process does
        self._resolver, self._clock = resolver, resolver.clock
        self._pointers = Pointers(self._clock, bootstrap, resolver.access.forget_devices)
        self._neighbours: NeighbourTable | None = None
        self.on_query: Callable[[bool], None] = lambda _: None  # with whether its client is new
        self._remembered: dict[str, str] = {}  # neighbours from before the start
        self._links = Links()
        self._macs: dict[str, str] = {}
        self._asks_names = False
        self._leases: dict[str, Lease] = {}
        self._hosts: Hosts = {}
        self._first_expiry = math.inf
        self._seen: dict[tuple[str, str, str], float] = {}  # the latest last
        self._timers: dict[Callable[[], None], Timer] = {}
        self._polled: dict[str, Stamp] = {}
        self._reading: asyncio.Task[None] | None = None
        self._early_looks = 0
        self._awaits_mac = False
        self._stop_listening: Callable[[], object] | None = None
        resolver.access.identify = self._meet

    def configure(self, settings: Settings) -> None:
        """Also gives the resolver its policy, which holds the leases' names."""
        self._settings = settings
        # Our own reading of a file is safe from a rewrite in progress, and the new one is not.
        known = {file.path: file for file in self.files if not file.problem}
        self.files = [known.get(file.path, file) for file in settings.devices.files]
        if settings.config.query_log.mask_clients:
            self._seen.clear()
        self._pointers.configure(settings.policy)
        self._resolver.access.forwarders = settings.devices.forwarders
        self._take_leases(is_new_policy=True)
        if self.files:  # they may have changed since the config was read
            self._call_later(INTERVAL, self._look_again)
        self.start_or_stop()

    def start_or_stop(self) -> None:
        settings, paused = self._settings, self._resolver.access.pauses.listed()
        needs_identity = any(isinstance(parse_client(client), str) for client in paused)
        asks_names = bool(settings.devices.is_used or settings.web or needs_identity)
        # Any rule for an address is also for its device's other addresses.
        is_needed = asks_names or settings.policy.is_personal or bool(paused)
        if (is_needed, asks_names) != (bool(self._neighbours), self._asks_names):
            if not is_needed:
                self.close()
            elif not self._neighbours:
                self._neighbours = NeighbourTable()
                self._listen(True)
            self._asks_names = asks_names
            self._rebuild()

    def learn(self, known: KnownDevices) -> None:
        """From before the start, or from the first process. The kernel's own table comes first."""
        self._remembered = known.neighbours
        self._links = Links(known.links)
        self._rebuild()

    def known(self, seen: list[Sighting]) -> KnownDevices:
        """`seen` is of every process, with the latest first."""
        if self._settings.config.query_log.mask_clients:
            return KnownDevices()
        latest: dict[tuple[str, str, str], int] = {}
        for item in seen:
            device = item.device
            latest.setdefault((device.address, device.mac, device.id), int(item.time))
            if self._links.add(device.id, device.mac, self._macs):
                self._rebuild()
        yesterday = self._clock.wall() - 86400
        active = {mac for (_, mac, _), time in latest.items() if time > yesterday}
        if self._links.drop_unused({(id, mac) for _, mac, id in latest}, active):
            self._rebuild()
        devices = [SeenDevice(*key, time) for key, time in latest.items()][:MAX_SEEN]
        macs = {item.mac for item in devices} | {mac for _, mac in self._links.pairs}
        neighbours = [pair for pair in self._macs.items() if pair[1] in macs]
        return KnownDevices(devices, dict(neighbours[-2 * MAX_SEEN :]), self._links.pairs)

    def close(self) -> None:
        self._listen(False)
        self._pointers.close()
        for running in (*self._timers.values(), self._reading):
            if running:
                running.cancel()
        if self._neighbours:
            self._neighbours.close()
        self._timers.clear()
        self._reading = self._neighbours = None

    def have_files_changed(self) -> bool:
        """Since the last call, even if we have read them: a worker may not have. This blocks."""
        before, self._polled = self._polled, {file.path: stamp_of(file.path) for file in self.files}
        return self._polled != before

    def check_leases(self) -> None:
        # A look that is due anyway must not come sooner, or it may take half a file as settled.
        if self._look_again not in self._timers:
            self._look_again()

    def problems(self) -> list[str]:
        table = self._neighbours.problem if self._neighbours else ""
        return list(filter(None, [*(file.problem for file in self.files), table]))

    def sightings(self) -> list[Sighting]:
        self._take_neighbours()
        now, wall = self._clock.now(), self._clock.wall()
        return [
            Sighting(replace(self.directory.identify(*key), also=()), round(wall + time - now, 3))
            for key, time in self._seen.items()
            if now - time < SEEN_FOR
        ]

    def note(self, address: str, mac: str, id: str, age: float = 0.0) -> None:
        if not self._settings.config.query_log.mask_clients:
            self._seen.pop((address, mac, id), None)
            self._seen[address, mac, id] = self._clock.now() - age
            if len(self._seen) > MAX_SEEN:
                del self._seen[next(iter(self._seen))]

    def _meet(self, address: str, mac: str, id: str) -> Device:
        """A query is in hand, so nothing here may wait."""
        self._take_neighbours()
        device = self.directory.identify(address, mac, id)
        if self._neighbours:
            self._call_later(INTERVAL, self._tick)
            if not device.mac:  # our reply makes the kernel ask for it
                self._awaits_mac = True
                self._listen(True)
            if device.address not in self._leases and self._early_looks < _EARLY_LOOKS:
                self._early_looks += self._look_at_files(may_forget=False)
            self.on_query((address, mac, id) not in self._seen)
            self.note(address, mac, id)
            if self._links.add(id, device.mac, self._macs):
                self._rebuild()
        return device

    def _call_later(self, delay: float, action: Callable[[], None]) -> None:
        """Unless that action is due already."""

        def run() -> None:
            del self._timers[action]
            action()

        if action not in self._timers:
            self._timers[action] = self._clock.call_later(delay, run)

    def _tick(self) -> None:
        """An interval after a new client, or news of a neighbour."""
        self._early_looks, self._awaits_mac = 0, False
        self._take_neighbours()
        self._listen(True)
        if self._pointers.has_put_off:
            self._pointers.has_put_off = False
            self._resolver.access.forget_devices()
        self.start_or_stop()

    def _listen(self, is_wanted: bool) -> None:
        sock = self._neighbours and self._neighbours.socket
        if is_wanted and sock and not self._stop_listening:
            loop, descriptor = asyncio.get_running_loop(), sock.fileno()
            loop.add_reader(descriptor, self._on_neighbours)
            self._stop_listening = lambda: loop.remove_reader(descriptor)
        elif self._stop_listening and not is_wanted:
            self._stop_listening()
            self._stop_listening = None

    def _on_neighbours(self) -> None:
        """A busy link always has news, so more waits for the tick unless a client needs it."""
        self._take_neighbours()
        self._listen(self._awaits_mac)
        self._call_later(INTERVAL, self._tick)

    def _take_neighbours(self) -> None:
        if self._neighbours and self._neighbours.update():
            self._rebuild()

    def _look_again(self) -> None:
        if self.files and not self._look_at_files(may_forget=True):
            self._call_later(INTERVAL, self._look_again)

    def _look_at_files(self, may_forget: bool) -> bool:
        if not self.files or (self._reading and not self._reading.done()):
            return False
        self._reading = start_task(self._read(self.files, may_forget), "reading the leases")
        return True

    async def _read(self, old: list[LeaseFile], may_forget: bool) -> None:
        new = await asyncio.to_thread(lambda: [file.updated(may_forget) for file in old])
        changed = [(was, now) for was, now in zip(old, new, strict=True) if was is not now]
        if changed and self.files is old:
            for was, now in changed:
                if self.warns and now.problem not in ("", was.problem):
                    log.warning("%s", now.problem)
            self.files = new
            self._take_leases()
        if any(file.vanished for file in self.files):
            self._call_later(INTERVAL, self._look_again)

    def _end_leases(self) -> None:
        if self._clock.wall() >= self._first_expiry:
            self._take_leases()
        else:
            self._wait_for_expiry()

    def _wait_for_expiry(self) -> None:
        if timer := self._timers.pop(self._end_leases, None):
            timer.cancel()
        if (left := self._first_expiry - self._clock.wall()) < math.inf:
            # Leases that end one after another share a rebuild.
            self._call_later(min(max(left, INTERVAL), _LONGEST_WAIT), self._end_leases)

    def _take_leases(self, is_new_policy: bool = False) -> None:
        settings = self._settings
        self._leases = leases_in_force(self.files, self._clock.wall())
        self._first_expiry = min((item.expires for item in self._leases.values()), default=math.inf)
        self._wait_for_expiry()
        hosts = settings.devices.hosts(self._leases)
        if is_new_policy or hosts != self._hosts:
            self._hosts = hosts
            policy = settings.devices.with_hosts(settings.policy, hosts)
            self._resolver.configure(settings.config, policy)
        self._rebuild()

    def _rebuild(self) -> None:
        settings, table = self._settings, self._neighbours
        pointer = self._pointers.name_of if self._asks_names else lambda *_: ""
        live = table.macs if table else {}
        older = {ip: mac for ip, mac in self._remembered.items() if ip not in live}
        self._macs = older | live if older else live
        self.directory = settings.devices.directory(
            settings.policy, self._leases, self._macs, self._links, pointer
        )
        self._resolver.access.forget_devices()
