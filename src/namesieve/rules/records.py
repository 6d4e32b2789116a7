"""Local records: which ones a name has, and the answer that they make."""

import re
from collections.abc import Collection, Iterable

import msgspec

from namesieve.errors import ConfigError
from namesieve.rules import special
from namesieve.rules.patterns import glob_matches, parse_pattern
from namesieve.rules.routes import DOTLESS, levels
from namesieve.rules.rule import BELOW, EXACT, LOCAL, OWN_TTL, RECORD, Rule, Verdict
from namesieve.wire import answer, names, text
from namesieve.wire.codes import AA, AAAA, ANSWER, ANY, CNAME, IN, NOERROR, NSEC, PTR, RRSIG, TXT, A
from namesieve.wire.query import question_for
from namesieve.wire.scan import ResourceRecord

MAX_TTL = 2**31 - 1
NODATA = answer.negative(NOERROR, OWN_TTL, AA)

# A record's reach: what it means for the other types of its name.
ONE_TYPE = 0  # nothing
ADDRESSES = 1  # wider records may give them, but no upstream is asked
ALL_TYPES = 2  # they get NODATA

TTL = r"(?:[0-9]{1,20}+[smhdw]?)++"

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
# What a zone file's reader takes as one piece, whatever is in it.
_ENCLOSED = re.compile(r'"(?:\\.|[^"\\])*+"|\\.|\([^();"]*+\)')
_VALUE = re.compile(rf"(?:({TTL})\s+)?(?:IN\s+)?(\S+)\s*(.*)", re.IGNORECASE | re.DOTALL)
_FORMS = 'write an IP address, or [TTL] TYPE DATA such as "CNAME nas.home.arpa"'


class LocalRecord(msgspec.Struct, frozen=True, gc=False, array_like=True):
    pattern: str
    type: int
    ttl: int
    rdata: bytes
    line: int | None
    text: str
    reach: int = ALL_TYPES


def parse_record(pattern: str, value: str, line: int | None = None) -> LocalRecord:
    """Read one record in the form of `-r` and `[records]`, where unquoted text is one string."""
    return _parse(pattern, value, line, is_zoned=False)


def parse_zone_record(pattern: str, value: str) -> LocalRecord:
    return _parse(pattern, value, None, is_zoned=True)


def _parse(pattern: str, value: str, line: int | None, is_zoned: bool) -> LocalRecord:
    match = _VALUE.fullmatch(names.require_unicode(value).strip())
    if not match:
        raise ConfigError(f"the value is empty; {_FORMS}")
    ttl, word, data = _seconds(match[1]) if match[1] else OWN_TTL, match[2], match[3]
    if ttl > MAX_TTL:
        raise ConfigError(f"a TTL is at most {MAX_TTL}")
    if not data and (rdata := text.pack_address(word)):
        rtype = text.address_type(rdata)
    elif (number := text.type_number(word)) is None or not data:
        raise ConfigError(f"cannot read {value!r}; {_FORMS}")
    elif number == TXT and not (is_zoned or data.startswith(('"', "\\#"))):
        rtype, rdata = TXT, txt_rdata(data)
    elif not is_zoned and (stray := re.search("[;\n]", _ENCLOSED.sub("", data))):
        mend = "put it inside the quotes" if stray[0] == ";" else "give each record by itself"
        raise ConfigError(f"the data after {stray[0]!r} would be lost; {mend}")
    else:
        rtype, rdata = number, text.rdata_wire(number, data)
    return LocalRecord(parse_pattern(pattern), rtype, ttl, rdata, line, f"{pattern}={value}")


def _seconds(ttl: str) -> int:
    parts = re.findall("([0-9]{1,20})([a-z]?)", ttl.lower())
    return sum(int(count) * _SECONDS[unit] for count, unit in parts)


def txt_rdata(value: str) -> bytes:
    raw = names.require_unicode(value).encode()
    if len(raw) > 64000:
        raise ConfigError("the TXT data is too long for a message")
    chunks = [raw[start : start + 255] for start in range(0, len(raw) or 1, 255)]
    return b"".join(bytes([len(chunk)]) + chunk for chunk in chunks)


class Node:
    """All records of one pattern."""

    __slots__ = ("_turns", "_verdicts", "alias", "reach", "records")

    def __init__(self) -> None:
        self.records: dict[tuple[int, bytes], tuple[str, LocalRecord]] = {}
        self.alias: LocalRecord | None = None
        self.reach = ONE_TYPE
        self._verdicts: dict[int, Verdict] = {}
        self._turns: dict[int, int] = {}

    def add(self, source: str, record: LocalRecord) -> Rule | None:
        """Add a record, or return the rule that it cannot stand beside (RFC 1034 section 3.6.2)."""
        key = (record.type, record.rdata)
        self.reach = ALL_TYPES if record.type == CNAME else max(self.reach, record.reach)
        if key in self.records:
            return None
        if record.type not in (RRSIG, NSEC) and (self.alias or record.type == CNAME):
            for (rtype, _), entry in self.records.items():
                if rtype not in (RRSIG, NSEC):
                    return _rule(*entry)
            self.alias = record
        self.records[key] = (source, record)
        return None

    def settles(self, qtype: int) -> bool:
        """Whether wider records have no say about this type."""
        if self.reach == ALL_TYPES or qtype == ANY:
            return True
        return qtype in [rtype for rtype, _ in self.records]

    def rules(self) -> list[Rule]:
        return list(dict.fromkeys(_rule(*entry) for entry in self.records.values()))

    def verdict(self, name: str, qtype: int) -> Verdict:
        verdict = self._verdicts.get(qtype) or self._work_out(name, qtype)
        if not verdict.varies or not (rrset := verdict.answer):
            return verdict
        count = rrset.counts[0]
        turn = self._turns[qtype] = (self._turns.get(qtype, -1) + 1) % count
        cut = len(rrset.body) // count * turn  # addresses are all of one size
        rotated = Verdict(LOCAL, verdict.rule, rrset.with_body(rrset.body[cut:] + rrset.body[:cut]))
        rotated.varies = True
        return rotated

    def _work_out(self, name: str, qtype: int) -> Verdict:
        first = next(iter(self.records.values()))
        rtype = first[1].type if qtype == ANY else qtype  # one set is enough: RFC 8482
        entries = [entry for entry in self.records.values() if entry[1].type == rtype]
        if not entries:
            verdict = Verdict(LOCAL, _rule(*first), NODATA)
        else:
            ttl = min(record.ttl for _, record in entries)  # RFC 2181 section 5.2
            rdatas = [record.rdata for _, record in entries]
            if rtype in answer.COMPRESSIBLE:  # the bytes depend on the name asked
                question = question_for(name, qtype)
                records = [
                    ResourceRecord(ANSWER, question[:-4], rtype, IN, ttl, item) for item in rdatas
                ]
                built = answer.build(question, records, NOERROR, AA)
                return Verdict(LOCAL, _rule(*entries[0]), built)
            rrset = answer.for_any_name(rtype, ttl, rdatas, AA)
            verdict = Verdict(LOCAL, _rule(*entries[0]), rrset)
            verdict.varies = rtype in (A, AAAA) and len(rdatas) > 1
        if len(self._verdicts) < 16:
            self._verdicts[qtype] = verdict
        return verdict


def _rule(source: str, record: LocalRecord) -> Rule:
    return Rule(RECORD, source, record.line, record.text)


class RecordFile(msgspec.Struct, frozen=True):
    source: str
    records: list[LocalRecord]
    holes: list[tuple[str, int]] = []  # names and scopes that its own wildcards leave out
    literal: bool = False  # from a zone file, where only a leading `*.` is special


class Records:
    """The exact name wins, then the longest suffix, then globs in order.

    A route for a domain wins over the wildcards and globs that are wider than it.
    """

    def __init__(
        self, files: Iterable[RecordFile], zones: Collection[str] = (), routes: Collection[str] = ()
    ) -> None:
        self._exact: dict[str, Node] = {}
        self._apex: dict[str, Node] = {}  # `.name`, which yields to an exact name
        self._below: dict[str, Node] = {}
        self._globs: dict[tuple[str, ...], Node] = {}
        self._holes: dict[str, set[tuple[str, int]]] = {}  # with their files and scopes
        self.clashes: list[tuple[Rule, Rule]] = []  # the one left out, and the one kept
        pointers: dict[bytes, tuple[str, LocalRecord]] = {}
        for file in files:
            for hole, scope in file.holes:
                self._holes.setdefault(hole, set()).add((file.source, scope))
            for record in file.records:
                nodes, exact = self._nodes(record, file.literal)
                kept = [rule for node in nodes if (rule := node.add(file.source, record))]
                if kept:
                    self.clashes.append((_rule(file.source, record), kept[0]))
                elif exact and record.type in (A, AAAA) and any(record.rdata):
                    pointers.setdefault(record.rdata, (file.source, record))
        for address in special.LOOPBACKS.values():
            pointers.pop(address, None)
        for address, (source, record) in pointers.items():
            node = self._exact.setdefault(names.reverse_name(address), Node())
            if not node.records:
                target = names.to_wire(record.pattern)
                node.add(source, msgspec.structs.replace(record, type=PTR, rdata=target))
        wild = {*self._apex, *self._below}
        self._routed = frozenset((*routes, *special.NEVER_FORWARDED))
        self.parents = _parents([*self._exact, *wild, *self._routed], zones)
        self._wild_tlds = {"" if n == DOTLESS else n.rpartition(".")[2] for n in wild}
        self.is_empty = not (self._exact or wild or self._globs)

    def _nodes(self, record: LocalRecord, literal: bool) -> tuple[list[Node], bool]:
        """Return the nodes that a record fills, and whether it is for one exact name."""
        pattern = record.pattern
        if pattern == DOTLESS:
            return [self._below.setdefault(DOTLESS, Node())], False
        rest = pattern[2:] if pattern == "*" or pattern.startswith("*.") else pattern.lstrip(".")
        if "*" in rest and not literal:
            globs = [rest, "*" + pattern] if pattern.startswith(".") else [pattern]
            return [self._globs.setdefault(tuple(g.split("*")), Node()) for g in globs], False
        if rest == pattern:
            return [self._exact.setdefault(rest, Node())], True
        tables = [self._below]
        if pattern.startswith("."):  # in dnsmasq it yields to `*.name`; elsewhere they add up
            tables = [self._apex, self._below] if record.reach == ALL_TYPES else [self._apex]
        return [table.setdefault(rest, Node()) for table in tables], False

    def find(self, name: str, qtype: int) -> Node | None:
        """Return the node that answers for a type, be it with NODATA."""
        node = self._exact.get(name)
        if node is not None and node.reach == ALL_TYPES:
            return node
        if node is None and not self._globs and not self._may_be_wild(name):
            return None
        hiding = None
        for node in self._covering(name):
            if node.settles(qtype):
                return node
            if hiding is None and node.reach == ADDRESSES:
                hiding = node
        return hiding

    def _covering(self, name: str) -> list[Node]:
        """The nodes that apply to a name, the closest first."""
        nodes = []
        if name in self._exact:
            nodes.append(self._exact[name])
        if self._may_be_wild(name):
            if name in self._apex:
                nodes.append(self._apex[name])
            suffix = name if "." in name or not name else f"{name}.{DOTLESS}"
            narrower = [name]  # than the suffix
            while suffix:
                dot = suffix.find(".")
                suffix = suffix[dot + 1 :] if dot >= 0 else ""
                node = self._below.get(suffix)
                if node is not None and not self._is_left_out(name, narrower, node):
                    nodes.append(node)
                node = self._apex.get(suffix)
                if node is not None and not self._is_left_out(name, narrower, node):
                    nodes += [] if self._has_hole_below(suffix, node) else [node]
                narrower.append(suffix)
        for pieces, node in self._globs.items():
            if glob_matches(pieces, name) and not self._is_left_out(name, _in(name, pieces), node):
                nodes.append(node)
        return nodes

    def _may_be_wild(self, name: str) -> bool:
        return "" in self._wild_tlds or name[name.rfind(".") + 1 :] in self._wild_tlds

    def _is_left_out(self, name: str, narrower: list[str], node: Node) -> bool:
        """Whether a route, or a rule in the wildcard's own file, has one of these domains."""
        if not self._routed.isdisjoint(narrower):
            return True
        if not self._holes:
            return False
        files = {
            file
            for suffix in narrower
            for file, scope in self._holes.get(suffix, ())
            if scope & (EXACT if suffix == name else BELOW)
        }
        return files >= {source for source, _ in node.records.values()}

    def _has_hole_below(self, apex: str, node: Node) -> bool:
        """A rule for `*.name` is narrower than a record for `.name`, too."""
        holes = self._holes.get(apex)
        if not holes:
            return False
        return all((source, BELOW) in holes for source, _ in node.records.values())

    def find_all(self, name: str) -> list[Node]:
        nodes = [self._exact.get(name), self._apex.get(name)]
        nodes += [table.get(up) for up in levels(name)[1:] for table in (self._below, self._apex)]
        nodes += [node for pieces, node in self._globs.items() if glob_matches(pieces, name)]
        return [node for node in nodes if node]


def _in(name: str, glob: tuple[str, ...]) -> list[str]:
    """The domains of a name that are narrower than a glob."""
    fixed = sum(map(len, glob))
    return [part for part in names.suffixes(name) if len(part) > fixed and glob_matches(glob, part)]


def _parents(owners: list[str], zones: Collection[str]) -> set[str]:
    """Names exist if there are names below them (RFC 8020). Keep those that we might deny."""
    ours = {*special.DOMAINS, *zones}
    top_levels = {domain.rpartition(".")[2] for domain in ours}
    parents = set()
    for owner in owners:
        parents.add(top_level := owner.rpartition(".")[2])
        if top_level in top_levels and not ours.isdisjoint(domains := list(names.suffixes(owner))):
            parents.update(domains)
    return parents
