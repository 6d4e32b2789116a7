r"""Domain names.

Rules work on a name's *text*: lower case, no final dot, and "" for the root. Every byte that
could be mistaken or that a terminal could act on is written \DDD, so a dot in the text is always
a label boundary and the text is always safe to print.
"""

import re
from collections.abc import Iterator

from namesieve.errors import ConfigError, WireError
from namesieve.wire.codes import MAX_NAME
from namesieve.wire.octets import PLAIN, cut, plain_text

MAX_LABEL = 63
# A name has at most 127 labels, so more pointers than this only waste our time.
MAX_POINTERS = 128

_SPELLING = [chr(c) if c in PLAIN else f"\\{c:03d}" for c in range(256)]
_ESCAPE = re.compile(rb"\\(\d{3})")
_HOST = re.compile(r"[a-z0-9_*-]{1,63}(?:\.[a-z0-9_*-]{1,63})*")
_DOTS = re.compile("[.\u3002\uff0e\uff61]")


def read(data: bytes, offset: int) -> tuple[bytes, int]:
    """Return the name at `offset` without compression, and the offset after it."""
    size = len(data)
    name = b""
    start = offset
    after = pointers = 0
    while True:
        if offset >= size:
            raise WireError(size, "a name is cut off")
        length = data[offset]
        if length == 0:
            name += cut(data, start, offset + 1)
            if len(name) > MAX_NAME:
                raise WireError(start, "a name is longer than 255 bytes")
            return name, after or offset + 1
        if length <= MAX_LABEL:
            offset += length + 1
            continue
        if length < 0xC0:
            raise WireError(offset, "a label is longer than 63 bytes or of an unknown type")
        if offset + 1 >= size:
            raise WireError(offset, "a compression pointer is cut off")
        target = (length & 0x3F) << 8 | data[offset + 1]
        if not 12 <= target < start:
            raise WireError(offset, "a compression pointer loops or points to no earlier name")
        name += cut(data, start, offset)
        pointers += 1
        if pointers > MAX_POINTERS or len(name) > MAX_NAME:
            raise WireError(offset, "a name is longer than 255 bytes or has too many pointers")
        after = after or offset + 2
        start = offset = target


def to_text(wire: bytes) -> str:
    """Return the text of an uncompressed name."""
    text = plain_text(wire)
    if text is not None:
        return text
    labels = []
    offset = 0
    while length := wire[offset]:
        offset += length + 1
        labels.append("".join([_SPELLING[c] for c in wire[offset - length : offset].lower()]))
    return ".".join(labels)


def to_wire(text: str) -> bytes:
    """The inverse of `to_text`."""
    wire = b""
    for label in text.encode().split(b".") if text else ():
        if b"\\" in label:
            label = _ESCAPE.sub(lambda match: bytes([int(match[1])]), label)
        wire += bytes([len(label)]) + label
    return wire + b"\0"


def from_user(typed: str) -> str:
    """Return the text of a name as someone typed it. A `*` is kept, for patterns."""
    text = typed.lower() if typed.isascii() else ".".join(map(_punycode, _DOTS.split(typed)))
    text = text.removesuffix(".")
    if _HOST.fullmatch(text) and len(text) <= MAX_NAME - 2:
        return text
    if stray := re.search(r"[^a-z0-9_*.-]", text):
        cause = f"it contains {stray[0]!r}"
    elif "" in text.split("."):
        cause = "it has an empty label"
    else:
        cause = "a label may have 63 characters, and a name 253"
    raise ConfigError(f"{typed[:80]!r} is not a domain name: {cause}")


def require_unicode(text: str) -> str:
    """Refuse the bytes of a legacy code page, whose meaning would be a guess."""
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise ConfigError(f"{text[:80]!r} has a byte that is not UTF-8; save the file as UTF-8")
    return text


def _punycode(label: str) -> str:
    if label.isascii():
        return label.lower()
    require_unicode(label)
    import idna

    try:
        mapped = idna.uts46_remap(label, std3_rules=False)
    except ValueError:
        raise ConfigError(f"{label[:80]!r} has a character that no domain name may have") from None
    # Browsers accept more than IDNA 2008 does (emoji), and they are who asks.
    return mapped if mapped.isascii() else "xn--" + mapped.encode("punycode").decode()


def parent(text: str) -> str:
    """The root is its own."""
    dot = text.find(".")
    return "" if dot < 0 else text[dot + 1 :]


def suffixes(text: str) -> Iterator[str]:
    """Yield a name, then each name above it, down to the root."""
    while text:
        yield text
        text = parent(text)
    yield ""


def is_within(text: str, domain: str) -> bool:
    return not domain or text == domain or text.endswith("." + domain)


def reverse_name(packed: bytes) -> str:
    """Return the name that holds the PTR record of a packed address."""
    if len(packed) == 4:
        return ".".join(map(str, packed[::-1])) + ".in-addr.arpa"
    return ".".join(packed.hex()[::-1]) + ".ip6.arpa"
