"""Takes what the parsers find, and applies the list's action to it."""

import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from namesieve.errors import ConfigError
from namesieve.lists.compiled import (
    CompiledList,
    Contents,
    DnsmasqOptions,
    ListRoute,
    ListZone,
    Mode,
    Report,
    Skipped,
)
from namesieve.lists.decode import MAX_LINES
from namesieve.lists.syntax.networks import Coverage
from namesieve.rules import special
from namesieve.rules.conditions import Conditions
from namesieve.rules.indexing import IndexBuilder
from namesieve.rules.networks import NetworkRule
from namesieve.rules.patterns import glob_to_regex
from namesieve.rules.records import ALL_TYPES, ONE_TYPE, LocalRecord
from namesieve.rules.routes import levels
from namesieve.rules.rule import (
    ALLOW,
    BELOW,
    BLOCK,
    EFFECT_NAMES,
    EXACT,
    IMPORTANT_BLOCK,
    OWN_TTL,
    SUBTREE,
)
from namesieve.rules.ruleset import (
    ESCAPED_NAME_MARK,
    NAME_MARK,
    NO_LINE,
    RuleTables,
    Shape,
)
from namesieve.rules.spool import Spool
from namesieve.system.address import Network
from namesieve.wire import names
from namesieve.wire.codes import AAAA, A
from namesieve.wire.text import address_type, printable

MAX_RULES = MAX_LINES
MAX_REGEXES = 100_000
MAX_NETWORKS = 1_000_000
MAX_RECORDS = 2_000_000
LOOPBACK_HINT_AT = 1000

URL_RULE = "it matches a URL or a path, which DNS does not see"

_KEPT_LINES = 1000
_KEPT_PER_EXPECTED_REASON = 10
_MAX_TEXT = 2000
# Domains that no public block list is about. Names in .test are used to try such lists out.
_HOME_ENDINGS = tuple(f".{top}" for top in (*special.PRIVATE_TOP_LEVELS, "arpa") if top != "test")


class NotForUsError(ConfigError):
    """A sound line, but for a browser or another server. Expected in bulk, so only counted."""


class LimitError(Exception):
    """The whole list is refused."""


class _Closed(NamedTuple):
    """Domains, on one line each, that their file keeps from the upstream."""

    domains: str  # with line feeds between them
    first_line: int
    text: str  # with a mark for the domain
    is_zoned: bool
    may_be_zone: bool


def _is_loopback(packed: bytes) -> bool:
    return packed == bytes(15) + b"\1" or (len(packed) == 4 and packed[0] == 127)


class Collector:
    """Holds one list's rules, records and report while its lines are read.

    Names wait in the file `scratch`, or without one in memory.
    """

    def __init__(self, mode: Mode, scratch: IO[bytes] | None = None) -> None:
        self.mode = mode
        self.line = 0
        self.text = ""  # of the line being read, without its comment
        self.is_for_browsers = False
        self.is_zoned = False  # whether the line is one of a zone, where the closest name wins
        self.is_option = False  # whether it is one of dnsmasq's or Unbound's
        self.syntaxes: Counter[str] = Counter()
        self.index = IndexBuilder(scratch)
        self.uses: list[int] = []  # how many rules have each shape
        self.report = Report()
        self.tables = RuleTables()
        self.takes_records = mode.action == "records" or (
            mode.action == "auto" and not mode.downloaded
        )
        self._shapes: dict[Shape, int] = {}
        self._records: list[LocalRecord] = []
        self._routes: list[ListRoute] = []
        self._spool = Spool(scratch or io.BytesIO(), _Closed)
        self._closed = array("Q")  # their places in it
        self._zones: list[ListZone] = []
        self._loopbacks = 0
        self._coverage = Coverage()
        self.dnsmasq = DnsmasqOptions()

    @contextmanager
    def back_at(self, line: int, text: str) -> Iterator[None]:
        """Read a line that had to wait for the end of the file. If it fails, it is skipped."""
        self.line, self.text = line, text
        try:
            yield
        except ConfigError as error:
            self.skip(error)

    def _shape(self, effect: int, scope: int, text: str, conditions: Conditions | None) -> int:
        shape = Shape(self._acting(effect), scope, text, conditions, self.is_zoned, self.is_option)
        if shape not in self._shapes:
            self._shapes[shape] = len(self.uses)
            self.uses.append(0)
        return self._shapes[shape]

    def name(
        self, name: str, scope: int, effect: int = BLOCK, conditions: Conditions | None = None
    ) -> None:
        if not name:
            self.regex("", effect, conditions)
            return
        self.require_foreign(name)
        shape = self._shape(effect, scope, self._template(name), conditions)
        self.uses[shape] += self.index.add(name, self.line, shape)
        if len(self.index) > MAX_RULES:
            raise LimitError(f"over {MAX_RULES:,} rules")

    def run(self, names: str, first_line: int, scope: int, text: str) -> int:
        """Block names that stand on one line each, and return how many. Line feeds stand between
        them. `text` is their line, with a mark for the name.
        """
        shape = self._shape(BLOCK, scope, text, None)
        count = self.index.add(names, first_line, shape)
        self.uses[shape] += count
        return count

    def close_domain(self, domain: str, may_be_zone: bool) -> None:
        """A line such as `local=/x/`. Only the whole file tells a block from a zone of our own."""
        self.require_foreign(domain)
        self.close_run(domain, self.line, self._template(domain), may_be_zone)

    def close_run(self, domains: str, first_line: int, text: str, may_be_zone: bool) -> None:
        closed = _Closed(domains, first_line, text, self.is_zoned, may_be_zone)
        self._closed.append(self._spool.put(closed))

    def local_zone(self, domain: str) -> None:
        self.require_records("local zones")
        self._zones.append(ListZone(domain, self.line, self._shown()))

    def require_foreign(self, name: str) -> None:
        if name in special.THIS_MACHINE and not self.mode.inline:
            raise NotForUsError("no list changes localhost, or the name of the loopback address")

    def regex(self, pattern: str, effect: int, conditions: Conditions | None) -> None:
        is_narrowed = conditions and (conditions.types or conditions.clients)
        if not pattern and self.mode.downloaded and not is_narrowed:
            raise ConfigError("it covers every name, which a downloaded list may not do")
        if len(self.tables.regexes) >= MAX_REGEXES:
            raise LimitError(f"over {MAX_REGEXES:,} globs and regular expressions")
        shape = self._shape(effect, SUBTREE, self._shown(), conditions)
        self.uses[shape] += 1
        self.tables.regexes.append((pattern, self.line, shape))

    def network(
        self, network: Network, effect: int = BLOCK, conditions: Conditions | None = None
    ) -> None:
        """A rule for answers that have an address in this network."""
        if len(self.tables.networks) >= MAX_NETWORKS:
            raise LimitError(f"over {MAX_NETWORKS:,} address rules")
        if self.mode.downloaded:
            self._coverage.add(network)
        first, length = network.network_address.packed, network.prefixlen
        line, effect = self.line if self.line < NO_LINE else None, self._acting(effect)
        rule = NetworkRule(first, length, effect, line, self._shown(), conditions, self.is_zoned)
        self.tables.networks.append(rule)

    def pattern(
        self, pattern: str, effect: int = BLOCK, conditions: Conditions | None = None
    ) -> None:
        """A rule for `name` alone, `*.name` below it, `.name` both, or a glob."""
        if pattern == "*":
            self.name("", SUBTREE, effect, conditions)
        elif "*" in pattern.removeprefix("*."):
            glob = glob_to_regex(pattern.lstrip("."))
            self.regex(("(^|\\.)" if pattern[0] == "." else "^") + glob + "$", effect, conditions)
        else:
            scope = {"*": BELOW, ".": SUBTREE}.get(pattern[0], EXACT)
            self.name(pattern.lstrip("*."), scope, effect, conditions)

    def address(
        self, pattern: str, packed: bytes, ttl: int = OWN_TTL, reach: int = ALL_TYPES
    ) -> None:
        """A name with an address, which is a record or a block by the address and the list."""
        is_loopback = _is_loopback(packed)
        if (
            not any(packed)
            or self.mode.action in ("block", "allow", "audit")
            or (is_loopback and not self.takes_records)
        ):
            only = Conditions(types=(address_type(packed),)) if reach == ONE_TYPE else None
            self.pattern(pattern, BLOCK, only)
        else:
            self._loopbacks += is_loopback and len(packed) == 4
            self.record(pattern, address_type(packed), ttl, packed, reach)

    def record(
        self, pattern: str, rtype: int, ttl: int, rdata: bytes, reach: int = ALL_TYPES
    ) -> None:
        self.require_foreign(pattern.lstrip("*."))
        self.require_records("records")
        if len(self._records) >= MAX_RECORDS:
            raise LimitError(f"over {MAX_RECORDS:,} local records (--block makes them blocks)")
        self._records.append(
            LocalRecord(pattern, rtype, ttl, rdata, self.line, self._shown(), reach)
        )

    def zone_record(self, pattern: str, record: LocalRecord, reach: int = ALL_TYPES) -> None:
        """A record of any type. Its address, if it has one, may make it a block."""
        if record.type in (A, AAAA):
            self.address(pattern, record.rdata, record.ttl, reach)
        else:
            self.record(pattern, record.type, record.ttl, record.rdata, reach)

    def route(self, domain: str, upstream: str | None, is_hole: bool = True) -> None:
        self.require_foreign(domain)
        if upstream or self.takes_records:
            self.require_records("routes")
            self._routes.append(ListRoute(domain, upstream, self.line, self._shown()))
        if is_hole:
            self.tables.holes.append(domain)

    def leave_out(self, option: str) -> None:
        if option not in self.report.left_out and len(self.report.left_out) < 200:
            self.report.left_out.append(option)
        raise NotForUsError(f"the option {option!r} is left out")

    def warn(self, problem: str) -> None:
        self.report.hints.append(f"{self._shown()[:200]} {problem}")

    def skip(self, error: ConfigError) -> None:
        report = self.report
        reason = printable(str(error))
        # Reasons are tallied without the values that they quote.
        kind = re.sub(r"""(?<!\w)('.*?'|".*?")(?!\w)""", "...", reason)
        if kind not in report.reasons and len(report.reasons) >= 200:
            kind = "other"
        report.reasons[kind] = report.reasons.get(kind, 0) + 1
        report.skipped += 1
        if is_expected := isinstance(error, NotForUsError):
            report.expected += 1
            if report.reasons[kind] > _KEPT_PER_EXPECTED_REASON:
                return
        if len(report.skipped_lines) < _KEPT_LINES:
            report.skipped_lines.append(
                Skipped(self.line, self._shown()[:200], reason, is_expected)
            )

    def finish(self) -> CompiledList:
        report = self.report
        zone_holes = self._settle_closed_domains()
        self.tables.shapes = list(self._shapes)
        kinds = Counter(record=len(self._records), route=len(self._routes), zone=len(self._zones))
        kinds["badfilter"] = len(self.tables.cancelled)
        effects = Counter(rule.effect for rule in self.tables.networks)
        for shape, uses in zip(self.tables.shapes, self.uses, strict=True):
            effects[shape.effect] += uses
        for effect, uses in effects.items():
            kind = EFFECT_NAMES[effect]
            kinds["audit" if kind == "block" and self.mode.action == "audit" else kind] += uses
        if self.mode.dialect and self.mode.action == "allow":
            del kinds["exception"]  # each is the twin of an allow rule
        report.kinds = dict(+kinds)
        report.rules = kinds.total()
        report.syntaxes = dict((+self.syntaxes).most_common())
        if self._loopbacks > LOOPBACK_HINT_AT and self.mode.action == "auto":
            report.hints.append(
                f"{self._loopbacks:,} names point to 127.0.0.1 and are answered as local records; "
                'to block them, load the file with --block or action = "block"'
            )
        contents = Contents(
            report,
            self.tables,
            self._records,
            self._routes,
            self._holes_in_wildcards(),
            self._zones,
            zone_holes,
            self.dnsmasq,
        )
        return CompiledList(contents, self.index.finish())

    def _settle_closed_domains(self) -> list[str]:
        """Make each a zone or a block, unless it has a route. Return the holes in the zones."""
        holes, own = set(self.tables.holes), self._own_domains()
        exceptions = holes | own
        self.is_option = True
        for domains, first_line, text, is_zoned, may_be_zone in map(self._spool.get, self._closed):
            self.is_zoned = is_zoned
            if not exceptions or exceptions.isdisjoint(domains.split("\n")):
                self.run(domains, first_line, SUBTREE, text)
                continue
            for line, domain in enumerate(domains.split("\n"), first_line):
                if domain in own and may_be_zone:
                    self._zones.append(ListZone(domain, line, text.replace(NAME_MARK, domain)))
                elif domain not in holes:
                    self.run(domain, line, SUBTREE, text)
        if len(self.index) > MAX_RULES:
            raise LimitError(f"over {MAX_RULES:,} rules")
        zones = {zone.domain for zone in self._zones}
        self.tables.holes += sorted(zones)
        return sorted(hole for hole in holes - zones if not zones.isdisjoint(levels(hole)))

    def _own_domains(self) -> set[str]:
        """The closed domains that are special or in use. Block lists use loopback addresses."""
        if not (self.takes_records and self._closed):
            return set()
        owners = [
            record.pattern.lstrip("*.")
            for record in self._records
            if not (record.type in (A, AAAA) and _is_loopback(record.rdata))
        ]
        owners += [domain.name for domain in self.dnsmasq.domains]
        ours = special.DOMAINS | {domain for owner in owners for domain in names.suffixes(owner)}
        return {
            domain
            for item in map(self._spool.get, self._closed)
            if item.may_be_zone
            for domain in item.domains.split("\n")
            if domain in ours or domain.endswith(_HOME_ENDINGS)
        }

    def _holes_in_wildcards(self) -> list[tuple[str, int]]:
        """In dnsmasq, Unbound and policy zones, a closer rule wins over a wildcard record."""
        holes = [(domain, SUBTREE) for domain in self.tables.holes] if self._records else []
        wide = {r.pattern.lstrip("*.") for r in self._records if r.pattern[0] in "*./"}
        for name, number in self.index.entries() if wide else ():
            shape = self.tables.shapes[number]
            is_closer = (shape.has_holes or shape.is_zoned) and not shape.conditions
            if is_closer and not wide.isdisjoint(levels(name)):
                holes.append((name, shape.scope))
        return holes

    def _acting(self, effect: int) -> int:
        is_turned = self.mode.action == "allow" and effect in (BLOCK, IMPORTANT_BLOCK)
        return effect + ALLOW - BLOCK if is_turned else effect

    def require_records(self, what: str) -> None:
        if not self.takes_records:
            kind = "downloaded" if self.mode.action == "auto" else self.mode.action
            raise ConfigError(f'{kind} lists add no {what}; only action = "records" does')

    def _shown(self) -> str:
        return printable(self.text[:_MAX_TEXT].replace("\t", " "))

    def _template(self, name: str) -> str:
        """The line with a mark for its name, so that lines of one form share their text."""
        text = self._shown()
        for spelling, mark in ((name, NAME_MARK), (name.replace(".", "\\."), ESCAPED_NAME_MARK)):
            for candidate in (text, text.lower()):
                if spelling in candidate:
                    return candidate.replace(spelling, mark)
        return text
