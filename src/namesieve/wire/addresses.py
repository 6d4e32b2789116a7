"""The addresses that a record gives a client to connect to."""

from namesieve.wire.codes import AAAA, HTTPS, SVCB, A
from namesieve.wire.scan import ResourceRecord

# IPv6 prefixes that hold an IPv4 address: mapped, compatible, and NAT64's (RFC 6052).
_EMBEDDING = (bytes(10) + b"\xff\xff", bytes(12), b"\0\x64\xff\x9b" + bytes(8))
HINT_TYPES = {4: A, 6: AAAA}  # by key: ipv4hint and ipv6hint (RFC 9460 section 7.3)


def addresses_in(record: ResourceRecord) -> list[bytes]:
    data = record.rdata
    if record.type in (A, AAAA):
        return [data]
    found: list[bytes] = []
    for key, value in parameters_in(data)[1] if record.type in (SVCB, HTTPS) else ():
        if key in HINT_TYPES:
            size = 4 if HINT_TYPES[key] == A else 16
            found += [value[at : at + size] for at in range(0, len(value) - size + 1, size)]
    return found


def parameters_in(data: bytes) -> tuple[bytes, list[tuple[int, bytes]]]:
    """Split the data of an SVCB or HTTPS record into its head, and its keys with their values."""
    offset = 2  # after the priority comes a name, which is never compressed
    while offset < len(data) and data[offset]:
        offset += data[offset] + 1
    offset += 1
    head, found = data[:offset], []
    while offset + 4 <= len(data):
        start = offset + 4
        key, offset = data[offset : start - 2], start + int.from_bytes(data[start - 2 : start])
        found.append((int.from_bytes(key), data[start:offset]))
    return head, found


def points_inward(record: ResourceRecord) -> bool:
    """Whether it holds an address of this machine or of a private network."""
    if record.type in (A, AAAA):
        return is_private_address(record.rdata)
    return record.type in (SVCB, HTTPS) and any(map(is_private_address, addresses_in(record)))


def is_private_address(address: bytes) -> bool:
    if len(address) == 16 and not address.startswith(_EMBEDDING):
        is_link_or_site = address[0] == 0xFE and address[1] >= 0x80
        return address[0] & 0xFE == 0xFC or is_link_or_site
    if len(address) < 4:
        return False
    first, second = address[-4], address[-3]
    return (
        first in (0, 10, 127)
        or (first == 172 and second & 0xF0 == 16)
        or (first == 100 and second & 0xC0 == 64)
        or (first == 192 and second == 168)
        or (first == 169 and second == 254)
    )
