"""A list after parsing, and the bytes in which it is stored and mapped."""

import struct
from typing import Literal

import msgspec

from namesieve.rules.index import Parts
from namesieve.rules.records import LocalRecord
from namesieve.rules.ruleset import RuleTables

Action = Literal["auto", "block", "allow", "records", "audit"]
Dialect = Literal["pihole", "adguard", "blocky"]

_COUNT = struct.Struct("=Q")
_ALIGNMENT = 8


class Mode(msgspec.Struct, frozen=True):
    """All that decides what a list's lines mean."""

    action: Action = "auto"
    downloaded: bool = False
    inline: bool = False  # typed as a rule, so never a title
    leading_names: bool = False  # words after a leading name are ignored
    exact: bool = False  # a plain name covers itself alone
    keeps_regexes: bool = False  # also those that mean one name, since a name ranks higher
    dialect: Dialect | None = None
    exclusive: bool = False  # every name that it does not allow is blocked

    @property
    def is_trusted(self) -> bool:
        """Its lines are known to be for a DNS server, and to be meant as they stand."""
        return self.inline or self.dialect is not None


class Skipped(msgspec.Struct, frozen=True):
    line: int
    text: str
    reason: str
    is_expected: bool


class Report(msgspec.Struct):
    rules: int = 0
    kinds: dict[str, int] = {}  # of the rules: block, allow, rewrite, record, route, zone
    syntaxes: dict[str, int] = {}  # lines of each
    skipped: int = 0
    expected: int = 0  # of the skipped: rules for browsers, and options left out
    reasons: dict[str, int] = {}
    skipped_lines: list[Skipped] = []  # the first of them
    left_out: list[str] = []  # options of dnsmasq or Unbound
    hints: list[str] = []


class ListRoute(msgspec.Struct, frozen=True):
    domain: str
    upstream: str | None  # None: the default upstreams
    line: int
    text: str


class ListZone(msgspec.Struct, frozen=True):
    """A domain whose names are all ours, so those without records do not exist."""

    domain: str
    line: int
    text: str


class HostsDomain(msgspec.Struct, frozen=True):
    """dnsmasq's `domain=`, for a range of packed addresses or else for all."""

    name: str
    first: bytes = b""
    last: bytes = b""

    def holds(self, address: bytes) -> bool:
        is_in_range = len(address) == len(self.first) and self.first <= address <= self.last
        return is_in_range or not self.first


class DnsmasqOptions(msgspec.Struct):
    """Those that reach beyond their own file."""

    hosts_files: list[tuple[str, int]] = []  # paths as typed, and their lines
    domains: list[HostsDomain] = []
    expands_hosts: bool = False
    domain_needed: int | None = None  # its line


class Contents(msgspec.Struct):
    report: Report
    tables: RuleTables
    records: list[LocalRecord]
    routes: list[ListRoute]
    record_holes: list[tuple[str, int]]  # names and scopes that its wildcard records leave out
    zones: list[ListZone]
    zone_holes: list[str]  # domains that are taken out of them
    dnsmasq: DnsmasqOptions


class CompiledList(msgspec.Struct):
    """A list's contents and its index, which may point into a mapped file."""

    contents: Contents
    index: Parts

    def to_chunks(self) -> list[bytes | memoryview]:
        parts = [msgspec.msgpack.encode(self.contents), *self.index]
        sizes = struct.pack(f"={len(parts)}Q", *map(len, parts))
        chunks: list[bytes | memoryview] = [_COUNT.pack(len(parts)), sizes]
        for part in parts:
            chunks += [part, bytes(-len(part) % _ALIGNMENT)]
        return chunks

    @classmethod
    def from_buffer(cls, buffer: memoryview) -> "CompiledList":
        parts = []
        sizes = struct.Struct(f"={_COUNT.unpack_from(buffer)[0]}Q")
        offset = _COUNT.size + sizes.size
        for size in sizes.unpack_from(buffer, _COUNT.size):
            parts.append(buffer[offset : offset + size])
            offset += size + -size % _ALIGNMENT
        return cls(msgspec.msgpack.decode(parts[0], type=Contents), parts[1:])
