"""The OPT record and its options (RFC 6891)."""

import struct

from namesieve.errors import WireError
from namesieve.wire.codes import CLIENT_SUBNET, DO, EXTENDED_ERROR, OPT, PADDING

# The largest payload that crosses any IPv6 path without fragments.
UDP_SIZE = 1232
OPT_SIZE = 11

_MAX_RELAYED = 400
_OPT = struct.Struct("!BHHIH")
_BARE = _OPT.pack(0, OPT, UDP_SIZE, 0, 0)
_BARE_WITH_DO = _OPT.pack(0, OPT, UDP_SIZE, DO, 0)
_OPTION = struct.Struct("!HH")


def record(options: bytes = b"", flags: int = 0, rcode: int = 0) -> bytes:
    if not options and rcode < 16 and flags in (0, DO):
        return _BARE_WITH_DO if flags else _BARE
    return _OPT.pack(0, OPT, UDP_SIZE, rcode >> 4 << 24 | flags, len(options)) + options


def option(code: int, value: bytes) -> bytes:
    return _OPTION.pack(code, len(value)) + value


def read_options(data: bytes, offset: int, end: int) -> list[tuple[int, bytes]]:
    options = []
    while offset < end:
        if offset + 4 > end:
            raise WireError(offset, "an EDNS option is cut off")
        code, length = _OPTION.unpack_from(data, offset)
        if offset + 4 + length > end:
            raise WireError(offset, "an EDNS option runs past its record")
        options.append((code, data[offset + 4 : offset + 4 + length]))
        offset += 4 + length
    return options


def relayed(options: list[tuple[int, bytes]], with_subnet: bool) -> bytes:
    """Those of an upstream's options that our client gets too."""
    kept = b""
    for code, value in options:
        is_wanted = code == EXTENDED_ERROR or (with_subnet and code == CLIENT_SUBNET)
        if is_wanted and len(kept + value) < _MAX_RELAYED:
            kept += option(code, value)
    return kept


def extended_error(code: int, text: str = "") -> bytes:
    return option(EXTENDED_ERROR, code.to_bytes(2) + text[:240].encode("ascii", "replace"))


def extended_error_in(options: bytes) -> tuple[int, str]:
    """The code and the text of the first Extended DNS Error."""
    for code, value in read_options(options, 0, len(options)):
        if code == EXTENDED_ERROR:
            return int.from_bytes(value[:2]), value[2:].decode("ascii", "replace")
    return 0, ""


def padding(size: int, block: int) -> bytes:
    """Return the option that brings a message of `size` to a multiple of `block` (RFC 8467)."""
    return option(PADDING, bytes(-(size + 4) % block))
