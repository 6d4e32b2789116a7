"""A client's ID: which TLS server names hold one, and which MAC it belongs to."""

import re
from collections.abc import Collection, Iterable, Mapping

import msgspec

from namesieve.rules.clients import ID, parse_id
from namesieve.system import host
from namesieve.system.address import parse_ip

MAX_LINKS = 500

# What people call a DNS server, and not a device.
_SERVER_LABEL = re.compile(
    r"(dns|do[thq]|ns|tls|quic|resolver?|filter|adblock|adguard|pi-?hole|blocky|namesieve"
    r"|home|nas|server)-?\d*"
)
_REGISTRY = re.compile(r"(com?|org|net|ac|gov|me)\.[a-z]{2}")  # as in example.co.uk


class ServerNames(msgspec.Struct, frozen=True):
    """Under `*.example.com`, the first label of `dns.example.com` is nobody's ID."""

    own: Collection[str] = ()  # those that the certificate or web_hosts spell out
    web_hosts: Collection[str] = ()
    mentioned: Collection[str] = ()  # the config's clients

    def id_in(self, name: str) -> str:
        label, _, domain = (name := name.lower().removesuffix(".")).partition(".")
        if not domain or parse_ip(name):
            return ""
        if ID + label in self.mentioned:
            return label
        if name in self.own or _SERVER_LABEL.fullmatch(label):
            return ""
        first, *rest = domain.split(".")
        is_deep = len(rest) > 1 and not _REGISTRY.fullmatch(".".join(rest))
        is_server = is_deep or domain in self.web_hosts or _SERVER_LABEL.fullmatch(first)
        return parse_id(label) if is_server else ""


class Links:
    """An ID that came from a MAC on our own link makes the two one device."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self.pairs = list(pairs)[-MAX_LINKS:]  # of an ID and a MAC, the latest last

    def add(self, id: str, mac: str, neighbours: Mapping[str, str]) -> bool:
        """Return whether that is news."""
        if not (id and mac) or (id, mac) in self.pairs:
            return False
        if mac in map(neighbours.get, host.gateways()):  # it may pass on anyone's connections
            return False
        self.pairs = [*self.pairs, (id, mac)][-MAX_LINKS:]
        return True

    def drop_unused(self, in_use: Collection[tuple[str, str]], active: Collection[str]) -> bool:
        """Forget the IDs that `active` MACs have stopped using. Return whether there were any."""
        before = self.pairs
        self.pairs = [pair for pair in before if pair in in_use or pair[1] not in active]
        return self.pairs != before

    def mac_of(self, id: str) -> str:
        return next((mac for other, mac in reversed(self.pairs) if other == id), "")

    def id_of(self, mac: str, mentioned: Collection[str]) -> str:
        """A computer on which several people have IDs is none of them."""
        ids = [id for id, other in self.pairs if other == mac]
        ids = [id for id in ids if ID + id in mentioned] or ids
        return ids[0] if len(ids) == 1 else ""
