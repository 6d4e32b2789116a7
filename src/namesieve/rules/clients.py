"""Who asks, and the ways to write that: a network, a MAC, `id:phone` or `name:*-ipad`."""

import functools
import re

import msgspec

from namesieve.errors import ConfigError
from namesieve.rules.patterns import glob_matches
from namesieve.system.address import IPAddress, Network, parse_ip, parse_network

ID = "id:"
NAME = "name:"
MAX_NAME = 100

# A network, or else the one spelling of a MAC, an ID or a name's glob.
Selector = Network | str

_MAC = re.compile(r"[0-9a-f]{1,2}([:-])(?:[0-9a-f]{1,2}\1){4}[0-9a-f]{1,2}")
_ID = re.compile(r"[a-z0-9_-]{1,63}")
_FORMS = "write it like 192.168.1.0/24, 02:00:00:00:00:01, id:phone or name:*-ipad"


class Device(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """All that is known of one client. What is not known is empty."""

    address: str = ""
    mac: str = ""
    id: str = ""
    name: str = ""
    name_source: str = ""  # config, lease, record or ptr
    # Its other addresses, the current ones first, and the MAC or `id:` that this query lacks.
    also: tuple[str, ...] = ()

    @property
    def ip(self) -> IPAddress | None:
        return parse_ip(self.address.partition("%")[0])

    @property
    def key(self) -> str:
        """What tells it from others best."""
        linked = next((key for key in self.also if key.startswith(ID)), "")
        return ID + self.id if self.id else linked or self.mac or self.address

    def to_json(self) -> dict[str, str | None]:
        fields = msgspec.structs.asdict(self).items()
        return {field: value or None for field, value in fields if field != "also"}


def parse_mac(text: str) -> str:
    """Return a MAC in its one spelling, or "" if the text is none."""
    match = _MAC.fullmatch(text := text.lower())
    return ":".join(part.zfill(2) for part in text.split(match[1])) if match else ""


def parse_id(text: str) -> str:
    """Return an ID in its one spelling, or "" if the text is none."""
    return text.lower() if text.isascii() and _ID.fullmatch(text.lower()) else ""


def parse_client(typed: str) -> Selector:
    text = typed.strip().lower()
    if text.startswith(ID):
        if not (found := parse_id(text.removeprefix(ID).strip())):
            raise ConfigError(f"bad ID {typed!r}: use 1 to 63 letters, digits, - or _")
        return ID + found
    if text.startswith(NAME):
        glob = text.removeprefix(NAME).strip()
        if not glob or len(glob) > MAX_NAME or not glob.isprintable():
            raise ConfigError(f"bad name {typed!r}: give 1 to {MAX_NAME} printable characters")
        return NAME + glob
    try:
        return parse_mac(text) or parse_network(text)
    except ConfigError:
        raise ConfigError(f"{typed!r} is not an address or a network; {_FORMS}") from None


def typed_client(typed: str) -> Selector:
    """On the command line, a word that is nothing like an address is a name."""
    is_word = ":" not in typed and "/" not in typed and typed.strip(" .0123456789")
    return parse_client(NAME + typed if is_word and not parse_mac(typed.strip()) else typed)


def selector_text(selector: Selector) -> str:
    is_single = not isinstance(selector, str) and selector.num_addresses == 1
    return str(selector).partition("/")[0] if is_single else str(selector)


def name_matches(glob: str, name: str) -> bool:
    """A name with a domain also matches by its first label."""
    pieces, name = tuple(glob.split("*")), name.lower()
    forms = (name, name.partition(".")[0]) if name else ()
    return any(glob_matches(pieces, form) if "*" in glob else glob == form for form in forms)


def selects(selector: Selector, ip: IPAddress | None, device: Device) -> bool:
    """Whether it names this query's device, by any of that device's addresses."""
    if _selects_query(selector, ip, device):
        return True
    if isinstance(selector, str) or not device.also:
        return selector in device.also
    others = _other_addresses(device.also)
    if selector.num_addresses == 1:
        return selector.network_address in others
    # The device may have left the network of an earlier address.
    current = [other for other in others if other.version == selector.version]
    current = current[:1] if selector.version == 4 else current
    return (ip is None or ip.version != selector.version) and any(o in selector for o in current)


def _selects_query(selector: Selector, ip: IPAddress | None, device: Device) -> bool:
    if not isinstance(selector, str):
        return ip is not None and ip in selector
    if selector.startswith(NAME):
        return name_matches(selector.removeprefix(NAME), device.name)
    return selector in (device.mac, ID + device.id)


@functools.lru_cache(1024)
def _other_addresses(also: tuple[str, ...]) -> list[IPAddress]:
    return [ip for ip in map(parse_ip, also) if ip]


def precedence(selector: Selector, ip: IPAddress | None, device: Device) -> tuple[int, ...]:
    """The least wins: an ID, a MAC, the name that says most, an address, the narrowest network.

    What is only inferred comes last: a linked ID or MAC, and another IPv4 address for an IPv4 one.
    """
    is_indirect = not _selects_query(selector, ip, device)
    if not isinstance(selector, str):
        if is_indirect and ip is not None and ip.version == selector.version == 4:
            return 3, 2
        size = selector.max_prefixlen - selector.prefixlen
        return (2, size, is_indirect) if size else (is_indirect, 4)
    if selector.startswith(NAME):
        return 0, 2 + ("*" in selector), -len(selector.replace("*", ""))
    return 3 * is_indirect, 0 if selector.startswith(ID) else 1
