"""The lease files of dnsmasq, ISC dhcpd, Kea and odhcpd. A row that makes no sense is left out."""

import calendar
import contextlib
import math
import re
import time
from collections.abc import Callable, Iterator

import msgspec

from namesieve.errors import ConfigError
from namesieve.rules.clients import MAX_NAME, parse_mac
from namesieve.system.address import parse_ip
from namesieve.wire.text import printable

_ISC_TOKEN = re.compile(r'"(?:\\.|[^"\\\n])*+"|#.*|[{};]|[^\s{};"]++')
_ISC_START = re.compile(
    r"^\s*(?:(?:lease|ia-na|ia-ta|ia-pd|host|failover)\s.*\{|server-duid\s|authoring-byte-order\s)",
    re.MULTILINE,
)
_DNSMASQ_START = re.compile(r"^(?:[0-9]+ \S+ \S+ \S+ \S|duid )", re.MULTILINE)
_ODHCPD_START = re.compile(r"(?im)^# \S+ [0-9a-f:]+ (?:ipv4|[0-9a-f]+) \S+ -?[0-9]+ ")
# Built for a router without a clock, dnsmasq writes a lease's length in place of its end. Such a
# lease holds until dnsmasq removes it.
_LONGEST_LEASE = 20 * 365 * 86400


class Lease(msgspec.Struct, frozen=True, gc=False):
    address: str
    mac: str
    name: str  # as the device chose it, made printable
    expires: float  # Unix time


# An address, with its lease, or with None if the file says that it has ended.
_Rows = Iterator[tuple[str, Lease | None]]


def parse_leases(*texts: str) -> dict[str, Lease]:
    """The last row for an address wins. Raises ConfigError if a format is unknown."""
    texts = tuple(text if "\n" in text else text.replace("\r", "\n") for text in texts)
    latest = dict(row for text in texts for row in _reader_for(text)(text))
    return {address: lease for address, lease in latest.items() if address and lease}


def is_kea(text: str) -> bool:
    return text.startswith("address,")


def _reader_for(text: str) -> Callable[[str], _Rows]:
    if is_kea(text):
        return _kea
    for start, reader in ((_ISC_START, _isc), (_ODHCPD_START, _odhcpd), (_DNSMASQ_START, _dnsmasq)):
        if start.search(text):
            return reader
    if any(line.strip()[:1] not in ("", "#") for line in text.split("\n")):
        raise ConfigError("it is not in the format of dnsmasq, ISC dhcpd, Kea or odhcpd")
    return _dnsmasq


def _row(address: str, mac: str, name: str, expires: float | None) -> tuple[str, Lease | None]:
    address = str(parse_ip(address) or "")
    mac = parse_mac(mac) if mac.strip("0:") else ""
    name = printable(name.strip("\0 ").removesuffix(".")[:MAX_NAME])[:MAX_NAME]
    return address, None if expires is None else Lease(address, mac, name, expires)


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else None


def _octets(text: str) -> bytes:
    with contextlib.suppress(ValueError):
        return bytes.fromhex(text.replace(":", ""))
    return b""


def _mac_in(duid: bytes) -> str:
    """Two kinds of DUID hold an Ethernet address (RFC 8415 sections 11.2 and 11.4)."""
    has_one = (duid[:4], len(duid)) in ((b"\0\1\0\1", 14), (b"\0\3\0\1", 10))
    return duid[-6:].hex(":") if has_one else ""


def _dnsmasq(text: str) -> _Rows:
    for fields in map(str.split, text.split("\n")):
        if len(fields) >= 5 and (expires := _number(fields[0])) is not None:
            _, mac, address, name, client_id = fields[:5]
            if ":" in address:
                mac = _mac_in(_octets(client_id))
            end = math.inf if 0 <= expires < _LONGEST_LEASE else expires
            yield _row(address, mac, "" if name == "*" else name, end)


def _odhcpd(text: str) -> _Rows:
    for fields in map(str.split, text.split("\n")):
        if len(fields) >= 9 and fields[0] == "#" and (expires := _number(fields[5])) is not None:
            owner, kind, name = fields[2], fields[3].lower(), fields[4]
            mac = _mac_in(_octets(owner))
            if kind == "ipv4":
                mac = owner if ":" in owner else _octets(owner).hex(":")
            name = "" if name == "-" or name.startswith("broken\\x20") else name
            for address, _, length in (item.partition("/") for item in fields[8:]):
                if length == ("32" if kind == "ipv4" else "128"):
                    yield _row(address, mac, name, math.inf if expires < 0 else expires)


def _kea(text: str) -> _Rows:
    """Kea quotes nothing, and writes a comma as &#x2c."""
    lines = [line.rstrip("\r") for line in text.split("\n")]
    headings = lines[0].split(",")
    for line in lines[1:]:
        row = dict(zip(headings, line.split(","), strict=False))
        if "hostname" not in row or row.get("lease_type") == "2":  # a delegated prefix
            continue
        lifetime, expires = row.get("valid_lifetime"), _number(row.get("expire", ""))
        is_held = lifetime != "0" and row.get("state", "0") in ("0", "4")  # 4: registered
        mac = row.get("hwaddr") or _mac_in(_octets(row.get("duid", "")))
        name = re.sub("&#x([0-7][0-9a-fA-F])", lambda m: chr(int(m[1], 16)), row["hostname"])
        end = math.inf if lifetime == str(2**32 - 1) else expires
        yield _row(row["address"], mac, name, end if is_held else None)


def _isc(text: str) -> _Rows:
    """A block counts once it is closed, so one that is still being written does not."""
    blocks: list[tuple[list[str], dict[str, list[str]]]] = []  # heads, and statements by first word
    words: list[str] = []
    for match in _ISC_TOKEN.finditer(text):
        token = match[0]
        if token not in ("{", "}", ";"):
            words += [] if token.startswith("#") else [token]
            continue
        if token == "{":
            blocks.append((words, {}))
        elif token == ";" and blocks and words:
            key, *rest = words[1:] if words[0] == "set" and words[1:] else words
            blocks[-1][1][key] = rest
        elif token == "}" and blocks:
            head, statements = blocks.pop()
            if len(head) == 2 and head[0] in ("lease", "iaaddr"):
                owner = blocks[-1][0][-1:] if blocks else []
                yield _isc_row(head[1], statements, _isc_bytes(owner)[4:])  # after the IAID
        words = []


def _isc_row(
    address: str, statements: dict[str, list[str]], duid: bytes
) -> tuple[str, Lease | None]:
    is_active = statements.get("binding", ["active"])[-1:] in (["active"], ["bootp"])
    mac = "".join(statements.get("hardware", [])[1:]) or _mac_in(duid)
    name = _isc_bytes(statements.get("client-hostname") or statements.get("ddns-fwd-name", []))
    expires = _isc_time(statements.get("ends", ["never"])) if is_active else None
    return _row(address, mac, name.decode(errors="replace"), expires)


def _isc_bytes(words: list[str]) -> bytes:
    """The last word is a string with octal escapes, or octets in hex."""
    word = words[-1] if words else ""
    if not word.startswith('"'):
        return _octets(word)
    return re.sub(
        rb"\\(?:([0-3][0-7]{2})|(.))",
        lambda match: match[2] or bytes([int(match[1], 8)]),
        word[1:-1].encode(),
    )


def _isc_time(words: list[str]) -> float | None:
    if words == ["never"]:
        return math.inf
    if words[:1] == ["epoch"]:
        return _number(words[-1])
    with contextlib.suppress(ValueError):
        return calendar.timegm(time.strptime(" ".join(words[1:3]), "%Y/%m/%d %H:%M:%S"))
    return None
