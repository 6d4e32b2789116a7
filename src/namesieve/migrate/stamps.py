"""DNS stamps (sdns://), which AdGuard Home and Blocky take as upstreams."""

import base64
import io

from namesieve.errors import ConfigError
from namesieve.migrate.draft import Draft
from namesieve.system.address import ENCRYPTED, Address, parse_address

_PLAIN = 0
_SCHEMES = {2: "https", 3: "tls", 4: "quic"}
_MORE_FOLLOW = 0x80


def without_stamps(draft: Draft, old_key: str, texts: list[str]) -> list[str]:
    addresses = []
    for text in texts:
        try:
            addresses.append(_address(text, draft) if text.startswith("sdns://") else text)
        except ConfigError as error:
            draft.left_out(f"{old_key} {text[:40]}", str(error))
        except (ValueError, IndexError):
            draft.left_out(f"{old_key} {text[:40]}", "the stamp is damaged")
    return addresses


def _address(stamp: str, draft: Draft) -> str:
    data = io.BytesIO(base64.urlsafe_b64decode(stamp.removeprefix("sdns://") + "=="))
    protocol = data.read(9)[0]  # and eight bytes of properties
    if protocol != _PLAIN and protocol not in _SCHEMES:
        raise ConfigError("namesieve does not speak DNSCrypt or oblivious DoH")

    def field() -> str:
        return data.read(data.read(1)[0]).decode()

    address = field()
    if protocol == _PLAIN:
        return address
    is_pinned, size = False, _MORE_FOLLOW
    while size & _MORE_FOLLOW:
        size = data.read(1)[0]
        is_pinned |= bool(data.read(size & ~_MORE_FOLLOW))
    scheme, name = _SCHEMES[protocol], field()
    url = f"{scheme}://{name}{field() if scheme == 'https' else ''}"
    if is_pinned:
        draft.differs(f"the stamp for {name}", "its certificate is verified, but not pinned")
    return at_address(url, address) if address else url


def at_address(url: str, address: str) -> str:
    """The same server, reached at an IP address and verified by its name."""
    named = parse_address(url)
    if address.startswith(":") and address[1:].isdigit():  # a port alone
        address = named.host + address
    found = parse_address(address, named.port)
    name = named.tls_name if named.scheme in ENCRYPTED else ""
    return str(Address(named.scheme, found.host, found.port, named.path, name))
