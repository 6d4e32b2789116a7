"""Which program has bound an address. Only Linux tells, through /proc."""

import contextlib
import glob
import ipaddress
import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

from namesieve.system.address import Address

_LISTENING = "0A"


class Holder(NamedTuple):
    uid: int
    pid: int | None = None  # None if the process is not ours to see
    program: str = ""


def overlap(one: Address, other: Address) -> bool:
    """Whether the two cannot both be bound."""
    a, b = one.ip, other.ip
    if one.port != other.port or not (a and b and one.protocols & other.protocols):
        return False
    return a.version == b.version and (a.packed == b.packed or not int(a) or not int(b))


def holder_of(address: Address) -> Holder | None:
    # The kernel gives its table in parts, and skips rows if sockets close between two.
    for bound, uid, inode in (row for _ in range(3) for row in _bound_sockets()):
        if overlap(address, bound):
            for path in glob.iglob("/proc/[0-9]*/fd/*"):
                with contextlib.suppress(OSError):
                    if os.readlink(path) == f"socket:[{inode}]":
                        pid = int(path.split("/")[2])
                        return Holder(uid, pid, _program(pid))
            return Holder(uid)
    return None


def _bound_sockets() -> Iterator[tuple[Address, int, str]]:
    for table in ("udp", "tcp", "udp6", "tcp6"):
        with contextlib.suppress(OSError), open(f"/proc/net/{table}") as file:
            for row in [line.split() for line in file][1:]:
                if table.startswith("udp") or row[3] == _LISTENING:
                    digits, port = row[1].split(":")
                    # Each 32 bits are printed as a number in the machine's byte order.
                    words = [int(digits[n : n + 8], 16) for n in range(0, len(digits), 8)]
                    ip = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
                    yield Address(table[:3], str(ip), int(port, 16)), int(row[7]), row[9]


def _program(pid: int) -> str:
    with open(f"/proc/{pid}/cmdline", errors="replace") as file:
        words = [os.path.basename(word) for word in file.read().split("\0")]
    return "namesieve" if "namesieve" in words[:3] else words[0].partition(" ")[0]
