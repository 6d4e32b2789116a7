"""What is known of the devices at a stop, so that the first query after it meets their rules."""

import os

import msgspec

from namesieve.system import stored


class SeenDevice(msgspec.Struct, frozen=True):
    address: str
    mac: str
    id: str
    seen: float  # Unix time


class KnownDevices(stored.Stored, frozen=True):
    """`devices.json`."""

    devices: list[SeenDevice] = []  # the latest first
    neighbours: dict[str, str] = {}  # the MAC of each of their addresses, the latest last
    links: list[tuple[str, str]] = []  # of an ID and a MAC, the latest last


def path_in(state_dir: str) -> str:
    return os.path.join(state_dir, "devices.json")


def load(state_dir: str | None) -> KnownDevices:
    return (state_dir and stored.load(path_in(state_dir), KnownDevices)) or KnownDevices()
