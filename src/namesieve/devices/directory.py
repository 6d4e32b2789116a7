"""From an address, and perhaps a MAC or an ID, to all that is known of the device."""

import functools
import ipaddress
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import msgspec

from namesieve.devices.ids import Links
from namesieve.devices.leases import Lease
from namesieve.errors import ConfigError
from namesieve.rules.clients import (
    ID,
    MAX_NAME,
    NAME,
    Device,
    parse_mac,
    selector_text,
    selects,
    typed_client,
)
from namesieve.rules.rule import BUILT_IN
from namesieve.rules.view import View
from namesieve.system.address import parse_ip
from namesieve.wire import names
from namesieve.wire.answer import Answer
from namesieve.wire.codes import ANSWER, PTR
from namesieve.wire.query import question_for

# Of one device. IPv6 privacy addresses pile up.
_MOST_ADDRESSES = 16

Pointer = Callable[[str, str], str]  # from an address and its MAC to a name


def reverse_name_of(address: str) -> str:
    ip = parse_ip(address)
    return names.reverse_name(ip.packed) if ip else ""


def pointer_in(answer: Answer, name: str) -> str:
    records = answer.records(question_for(name, PTR))
    targets = (names.to_text(r.rdata) for r in records if (r.section, r.type) == (ANSWER, PTR))
    return next(targets, "")[:MAX_NAME]


class Directory:
    """Answers from memory. When the leases or the neighbours change, make another."""

    def __init__(
        self,
        given: Mapping[str, str],
        view: View,
        leases: Mapping[str, Lease],
        neighbours: Mapping[str, str],
        links: Links,
        mentioned: Collection[str],
        pointer: Pointer,
    ) -> None:
        """`given` is `[devices.names]`, `view` has the records, and `mentioned` the clients."""
        self._links, self._mentioned = links, mentioned
        self._given, self._view, self._pointer = given, view, pointer
        self._leases, self._neighbours = leases, neighbours

    def identify(self, address: str, mac: str = "", id: str = "") -> Device:
        """Without an address, it is the one that the MAC is known to have."""
        address = address or next(iter(self._addresses.get(mac, ())), "")
        plain = address.partition("%")[0]
        mac = mac or self._mac_of(plain)
        also = self._also(plain, mac, id)
        names = self._names(plain, mac, id, also)
        return Device(address, mac, id, *next((pair for pair in names if pair[0]), ("", "")), also)

    def completed(self, device: Device) -> Device:
        """One that was identified elsewhere or earlier, with what else is known to be it."""
        also = self._also(device.address.partition("%")[0], device.mac, device.id)
        return msgspec.structs.replace(device, also=also)

    def known(self) -> list[Device]:
        """The devices that have a lease or a configured name."""
        leased = [self.identify(address) for address in self._leases]
        return leased + [self._by_key(key) for key in self._given]

    def find(self, typed: str, seen: Iterable[Device] = ()) -> Device:
        """The device that someone means. A bare word that is no device's name is a slip."""
        selector = typed_client(typed)
        if not isinstance(selector, str):
            selector = ipaddress.ip_network(selector.network_address)
        for device in seen:
            is_itself = selects(selector, device.ip, msgspec.structs.replace(device, also=()))
            if is_itself and (isinstance(selector, str) or not device.id):
                return device
        if not (key := selector_text(selector)).startswith(NAME):
            return self._by_key(key)
        found = next((item for item in self.known() if selects(key, None, item)), None)
        if not (found or ":" in typed):
            raise ConfigError(f"no known device is named {typed!r}; give its address, or {key}")
        return found or Device(name=key.removeprefix(NAME))

    def _by_key(self, key: str) -> Device:
        if key.startswith(ID):
            return self.identify("", id=key.removeprefix(ID))
        return self.identify("", key) if parse_mac(key) else self.identify(key)

    def _also(self, address: str, mac: str, id: str) -> tuple[str, ...]:
        linked = []
        if id and not mac and (mac := self._links.mac_of(id)):
            linked = [mac]
        elif mac and not id and (id := self._links.id_of(mac, self._mentioned)):
            linked = [ID + id]
        addresses = enumerate(self._addresses.get(mac, ()))
        kept = [ip for n, ip in addresses if n < _MOST_ADDRESSES or ip in self._mentioned]
        return (*linked, *(ip for ip in kept if ip != address))

    def _mac_of(self, address: str) -> str:
        """A Wi-Fi repeater hides MACs from ARP but not from DHCP. A DUID's may be any port's."""
        lease, neighbour = self._leases.get(address), self._neighbours.get(address, "")
        leased = lease.mac if lease else ""
        return neighbour or leased if ":" in address else leased or neighbour

    @functools.cached_property
    def _addresses(self) -> dict[str, list[str]]:
        """Of each MAC: leased ones first, then the latest."""
        found: dict[str, list[str]] = {}
        leased = sorted(self._leases, key=lambda address: ":" in address)
        for address in dict.fromkeys([*leased, *reversed(list(self._neighbours))]):
            if mac := self._mac_of(address):
                found.setdefault(mac, []).append(address)
        return found

    def _names(
        self, address: str, mac: str, id: str, also: tuple[str, ...]
    ) -> Iterator[tuple[str, str]]:
        """The best comes first. An IPv6 address also goes by its device's IPv4 address."""
        others = self._addresses.get(mac, []) if mac else []
        addresses = [address] if address else []
        if ":" in address:
            addresses += [other for other in others if ":" not in other][:1]
        for key in (ID + id, mac, *addresses, *(key for key in also[:1] if not parse_ip(key))):
            yield self._given.get(key, ""), "config"
        for lease in filter(None, map(self._leases.get, [address, *others])):
            if lease.mac in ("", mac) or ":" in lease.address:
                yield lease.name, "lease"
        for name in map(reverse_name_of, addresses):
            verdict = self._view.decide(name, PTR)
            if verdict.answer and verdict.rule and verdict.rule.source != BUILT_IN:
                yield pointer_in(verdict.answer, verdict.target or name), "record"
        for item in addresses:
            yield self._pointer(item, self._mac_of(item)), "ptr"
