"""Who is who, for a command or a page that does not ask the running server."""

import contextlib
from collections.abc import Iterable

from namesieve.config.settings import Settings
from namesieve.devices import known
from namesieve.devices.directory import Directory
from namesieve.devices.files import leases_in_force
from namesieve.devices.ids import Links
from namesieve.devices.neighbours import NeighbourTable
from namesieve.rules.clients import Device


def directory_of(settings: Settings, now: float, logged: Iterable[Device] = ()) -> Directory:
    """From the leases, the kernel, what the server has saved, and the devices of the log."""
    saved, logged = known.load(settings.config.state_dir), list(logged)
    neighbours = {item.address.partition("%")[0]: item.mac for item in logged if item.mac}
    with contextlib.closing(NeighbourTable()) as table:
        neighbours |= saved.neighbours | table.macs
    links = Links(saved.links)
    for item in logged:
        links.add(item.id, item.mac, neighbours)
    leases = leases_in_force(settings.devices.files, now)
    return settings.devices.directory(settings.policy, leases, neighbours, links)
