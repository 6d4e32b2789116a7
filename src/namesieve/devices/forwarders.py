"""The EDNS options in which a forwarder says who really asks."""

import base64
import contextlib

from namesieve.errors import WireError
from namesieve.rules.clients import parse_mac
from namesieve.wire import edns
from namesieve.wire.codes import CLIENT_SUBNET, HEADER_SIZE
from namesieve.wire.text import address_text

RAW_MAC = 65001  # dnsmasq's add-mac
ENCODED_MAC = 65073  # its add-mac=base64 and add-mac=text

Origin = tuple[tuple[int, bytes], ...]

_QUESTION_AND_OPT = b"\0\1\0\0\0\0\0\1"
_MAPPED = bytes(10) + b"\xff\xff"
_WHOLE_ADDRESS = {b"\0\1\x20": 4, b"\0\2\x80": 16}  # by family and prefix length


def split_origin(query: bytes) -> tuple[bytes, Origin]:
    """Return the query without those options, so that none can travel on, and the options."""
    opt = query.find(0, HEADER_SIZE) + 5
    start = opt + edns.OPT_SIZE
    is_usual = query.startswith(_QUESTION_AND_OPT, 4) and query.startswith(b"\0\0\x29", opt)
    if not is_usual or int.from_bytes(query[start - 2 : start]) != len(query) - start:
        return query, ()
    try:
        options = edns.read_options(query, start, len(query))
    except WireError:
        return query, ()
    origin, kept = [], b""
    for code, value in options:
        if code in (CLIENT_SUBNET, RAW_MAC, ENCODED_MAC):
            origin.append((code, value[:24]))
        else:
            kept += edns.option(code, value)
    return query[: start - 2] + len(kept).to_bytes(2) + kept, tuple(dict(origin).items())


def address_and_mac(origin: Origin) -> tuple[str, str]:
    """Either may be empty. A subnet names a client only if it is one whole address.

    A loopback address is the forwarder's own, and not ours.
    """
    address = mac = ""
    for code, value in origin:
        if code == CLIENT_SUBNET:
            if _WHOLE_ADDRESS.get(value[:3]) == len(value) - 4:
                address = address_text(value[4:].removeprefix(_MAPPED))
                address = "" if address in ("127.0.0.1", "::1", "0.0.0.0", "::") else address
            continue
        if code == ENCODED_MAC and len(value) == 8:
            with contextlib.suppress(ValueError):
                value = base64.b64decode(value, validate=True)
        mac = value.hex(":") if len(value) == 6 else parse_mac(value.decode("latin-1")) or mac
    return address, mac
