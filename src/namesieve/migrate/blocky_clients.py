"""Which of Blocky's entries a client matches. It may match many, but is in one group of ours."""

import functools
import re
from fnmatch import fnmatchcase

from namesieve.migrate.draft import is_network
from namesieve.system.address import parse_network

MAX_GLOBS = 500
_MAX_LENGTH = 64
_MAX_STARS = 6  # of two globs together


def as_entry(typed: str) -> str:
    """A client without a name goes by its address, so `10.0.0.*` is a network."""
    entry = typed.strip().lower()
    if match := re.fullmatch(r"((?:\d{1,3}\.){1,3})\*", entry):
        octets = match[1].count(".")
        return match[1] + ".".join("0" * (4 - octets)) + f"/{8 * octets}"
    return entry


def as_glob(entry: str) -> str:
    return re.sub(r"(\[[^\]]*\]|[?*])+", "*", entry)


def covers(entry: str, other: str, addresses: list[str]) -> bool:
    """Whether every client of `other`, which has these addresses, is one of `entry`."""
    if not is_network(entry):
        return not is_network(other) and fnmatchcase(as_glob(other), as_glob(entry))
    wide = parse_network(entry)
    parts = [parse_network(text) for text in (other, *addresses) if is_network(text)]
    return any(p.network_address in wide and p.prefixlen >= wide.prefixlen for p in parts)


def overlaps(entries: list[str]) -> list[str] | None:
    """Globs for the names that several entries match, or None if that takes too many.

    Each says more than the globs that it comes from, so its group wins over theirs.
    """
    globs = list(dict.fromkeys(as_glob(entry) for entry in entries if "*" in as_glob(entry)))
    found = list(globs)
    for known in found:  # it grows on the way
        for glob in (glob for glob in globs if not fnmatchcase(known, glob)):
            is_dear = (known + glob).count("*") > _MAX_STARS or len(known + glob) > 2 * _MAX_LENGTH
            if is_dear or len(found) > MAX_GLOBS:
                return None
            found += sorted(_both(known, glob) - set(found))
    return found[len(globs) :]


@functools.lru_cache(1 << 16)
def _both(one: str, other: str) -> frozenset[str]:
    """Globs that together match just the names that both of these match."""
    if not (one and other):
        return frozenset() if (one + other).strip("*") else frozenset([""])
    if other[0] == "*":
        one, other = other, one
    if one[0] != "*":
        rests = _both(one[1:], other[1:]) if one[0] == other[0] else frozenset()
        return frozenset(one[0] + rest for rest in rests)
    # The star ends here, or takes in the other's next character too.
    found = {other[0] + rest for rest in _both(one, other[1:])}
    found |= {"*" * (other[0] == "*") + rest for rest in _both(one[1:], other)}
    found = set(map(as_glob, found))
    return frozenset(a for a in found if not any(a != b and fnmatchcase(a, b) for b in found))
