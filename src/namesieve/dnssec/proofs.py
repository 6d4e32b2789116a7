"""Validated proofs, kept to answer for other names too (RFC 8198, RFC 8020)."""

import contextlib
from bisect import bisect_left

from namesieve.dnssec.denial import Denial, Gap
from namesieve.dnssec.judgement import Judgement
from namesieve.dnssec.records import Name, RecordSet, record_sets, wire_of
from namesieve.errors import ResolutionError
from namesieve.system.budget import Budget
from namesieve.system.lru import Lru
from namesieve.wire.codes import ANSWER, ANY, CNAME, DS, NOERROR, NSEC, NXDOMAIN, RRSIG, SOA
from namesieve.wire.scan import ResourceRecord

MAX_ZONES = 500
MAX_ITEMS = 5000
MAX_ITEM_BYTES = 2000


class _ZoneProofs:
    """What is kept of one zone. Its gaps are sorted, and do not overlap."""

    def __init__(self) -> None:
        self.gaps: list[Gap] = []
        # Its SOA, wildcards and their aliases' targets, by owner and type, with when they end.
        self.sets: dict[tuple[Name, int], tuple[RecordSet, float]] = {}


class ProofCache:
    """An answer from here passes the same rules as one in a reply, and lives no longer."""

    def __init__(self, longest: int) -> None:
        self._zones: Lru[Name, _ZoneProofs] = Lru(MAX_ZONES)
        self._longest = longest
        self._added = 0

    @property
    def is_empty(self) -> bool:
        return not self._added

    def add(self, judgement: Judgement, now: float, keep_for: int) -> None:
        """The judgement must be secure."""
        for name, rrset, gaps in judgement.proofs:
            if any(map(_is_for_one_name, gaps)):
                continue
            if any(_size(item) > MAX_ITEM_BYTES for item in (rrset, *(g.rrset for g in gaps))):
                continue
            if self._added >= MAX_ITEMS:
                self._zones.clear()
                self._added = 0
            ttls = [self._longest, keep_for, *(record.ttl for record in judgement.records)]
            owner = rrset.wildcard_for(rrset.signatures[0])
            if owner is None:  # RFC 9077
                owner = name
                ttls.append(int.from_bytes(rrset.records[0].rdata[-4:]))
            expires = now + min(ttls)
            zone = self._zones.get(name, now) or _ZoneProofs()
            self._added += (owner, rrset.type) not in zone.sets
            zone.sets[owner, rrset.type] = (rrset, expires)
            for key, target in _targets(judgement, name) if rrset.type == CNAME else ():
                self._added += key not in zone.sets
                zone.sets[key] = (target, expires)
            for gap in gaps:
                gap.expires = expires
                self._insert(zone, gap)
            self._zones.put(name, zone, now + self._longest)

    def answer(self, name: Name, qtype: int, anchor: Name, now: float) -> Judgement | None:
        """Return NXDOMAIN, NODATA or a wildcard's records, if the proofs at hand show that."""
        holder = name[:-1] if qtype == DS else name
        for depth in range(len(holder), len(anchor) - 1, -1):
            zone = self._zones.get(holder[:depth], now)
            if zone is not None and qtype not in (ANY, RRSIG, NSEC):
                return self._from_zone(zone, holder[:depth], name, qtype, now)
        return None

    def _from_zone(
        self, zone: _ZoneProofs, apex: Name, name: Name, qtype: int, now: float
    ) -> Judgement | None:
        for rtype in (qtype, CNAME) if qtype not in (SOA, DS) else ():
            known, until = zone.sets.get((name, rtype), (None, now))
            if known and known.name == name and (left := int(until - now)) > 0:
                records = [record.with_ttl(left) for record in known.with_signatures()]
                return Judgement(NOERROR, records, valid_for=left)
        denial = Denial(apex, zone.gaps, Budget())
        wildcards = ((*name[:depth], b"*") for depth in range(len(name) - 1, len(apex) - 1, -1))
        keys = [(owner, rtype) for owner in wildcards for rtype in (qtype, CNAME)]
        claims = [(NOERROR, key) for key in keys if key in zone.sets and qtype != DS]
        if (apex, SOA) in zone.sets:
            claims += [(NXDOMAIN, (apex, SOA)), (NOERROR, (apex, SOA))]
        for rcode, key in claims:
            denial.used = []
            with contextlib.suppress(ResolutionError):
                if key[0] != apex:
                    insecure = denial.no_closer_match(name, key[0])
                else:
                    insecure = denial.no_name(name) if rcode else denial.no_data(name, qtype)
                rrset, expires = zone.sets[key]
                left = int(min(expires, *(gap.expires for gap in denial.used)) - now)
                if insecure or left <= 0:
                    return None
                sets = [rrset, *(gap.rrset for gap in denial.used)]
                records = [_copy(r, name, left) for item in sets for r in item.with_signatures()]
                return Judgement(rcode, records, valid_for=left)
        return None

    def _insert(self, zone: _ZoneProofs, gap: Gap) -> None:
        """It replaces the gaps that it contradicts."""
        if zone.gaps and zone.gaps[0].hashing != gap.hashing:
            zone.gaps = []
        gaps = zone.gaps
        start = end = bisect_left(gaps, gap.owner, key=lambda item: item.owner)
        while end < len(gaps) and (gaps[end].owner == gap.owner or gap.spans(gaps[end].owner)):
            end += 1
        if start and gaps[start - 1].spans(gap.owner):
            start -= 1
        gaps[start:end] = [gap]
        self._added += start == end


def _is_for_one_name(gap: Gap) -> bool:
    """An online signer makes it for one question, and may leave other types out of its bitmap."""
    if gap.hashing:
        return int.from_bytes(gap.next) - int.from_bytes(gap.owner) == 1
    return bool(gap.next == (*gap.owner, b"\0"))


def _targets(judgement: Judgement, zone: Name) -> list[tuple[tuple[Name, int], RecordSet]]:
    """The zone's own sets beside a wildcard's alias. Without them, using it saves no query."""
    return [
        (key, rrset)
        for key, rrset in record_sets(judgement.records, ANSWER).items()
        if rrset.signatures and rrset.signatures[0].signer == zone and rrset.type != SOA
        if not rrset.wildcard_for(rrset.signatures[0]) and _size(rrset) <= MAX_ITEM_BYTES
    ]


def _size(rrset: RecordSet) -> int:
    return sum(len(record.rdata) for record in rrset.with_signatures())


def _copy(record: ResourceRecord, name: Name, ttl: int) -> ResourceRecord:
    copy = record.with_ttl(ttl)
    if copy.section == ANSWER:
        copy.name = wire_of(name)
    return copy
