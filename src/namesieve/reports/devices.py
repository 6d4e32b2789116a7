"""The devices that a server knows, one row for each."""

from collections.abc import Iterable
from typing import Any

import msgspec

from namesieve.devices.pauses import ClientPauses
from namesieve.rules.clients import ID, Device, parse_mac
from namesieve.rules.policy import Policy
from namesieve.system.address import parse_ip


class Sighting(msgspec.Struct, frozen=True, array_like=True):
    device: Device
    time: float  # Unix time


def device_rows(
    seen: Iterable[Sighting], known: list[Device], policy: Policy, pauses: ClientPauses, now: float
) -> list[dict[str, Any]]:
    """`seen` has the latest first. Addresses that share an ID or a MAC are one device."""
    rows: dict[str, dict[str, Any]] = {}
    for device, time in [*((s.device, s.time) for s in seen), *((item, None) for item in known)]:
        if device.key not in rows:
            rows[device.key] = {
                "client": device.key,
                **device.to_json(),
                "addresses": [],
                "group": policy.view(device.ip, now, None, device).group,
                "is_linked": False,
                "last_seen": time,
                "paused_until": pauses.until(device) or None,
            }
        row = rows[device.key]
        keys = [device.mac, *filter(parse_mac, device.also)]
        row["mac"] = row["mac"] or next(filter(None, keys), None)
        row["id"] = device.key.removeprefix(ID) if device.key.startswith(ID) else None
        row["is_linked"] |= any(not parse_ip(key) for key in device.also)
        addresses = row["addresses"]
        if device.address and device.address not in addresses:
            addresses.append(device.address)
    return list(rows.values())
