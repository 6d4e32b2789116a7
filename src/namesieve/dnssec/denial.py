"""Proofs that a name or a type does not exist: NSEC (RFC 4035 5.4) and NSEC3 (RFC 5155 8).

The records that come here have had their signatures checked.
"""

import base64
import binascii
import contextlib
import hashlib
from bisect import bisect_right
from typing import Any

from namesieve.dnssec.records import Name, RecordSet, is_within, name_of, text_of, wire_of
from namesieve.errors import BogusError
from namesieve.system.budget import Budget
from namesieve.wire import codes, names
from namesieve.wire.codes import ANY, CNAME, DNAME, DS, NS, NSEC, NXNAME, RRSIG, SOA
from namesieve.wire.text import type_name

MAX_ITERATIONS = 100  # RFC 9276 section 3.2

_SHA1, _OPT_OUT = 1, 1
_MAX_HASHINGS = 2
_FEW = 16  # so few records are all looked at, as those of one reply may overlap


class Gap:
    """One NSEC or NSEC3 record: nothing lies between `owner` and `next`, names or hashes."""

    def __init__(self, rrset: RecordSet, owner: Any, following: Any, bitmap: bytes) -> None:
        self.rrset = rrset
        self.owner = owner
        self.next = following
        self.is_opt_out = False
        self.hashing: tuple[bytes, int] | None = None  # NSEC3's salt and iterations
        self.expires = float("inf")
        self._bitmap = bitmap

    def has(self, rtype: int) -> bool:
        bitmap, offset, index = self._bitmap, 0, (rtype & 0xFF) >> 3
        while offset + 2 <= len(bitmap):
            end = min(offset + 2 + bitmap[offset + 1], len(bitmap))
            if bitmap[offset] == rtype >> 8 and offset + 2 + index < end:
                return bool(bitmap[offset + 2 + index] & 0x80 >> (rtype & 7))
            offset = end
        return False

    def is_delegation(self) -> bool:
        return self.has(NS) and not self.has(SOA)

    def hides_names_below(self) -> bool:
        """Such a record says nothing of them (RFC 6840 section 4.1)."""
        return self.is_delegation() or self.has(DNAME)

    def lacks(self, rtype: int, name: Name) -> bool:
        if self.has(rtype) or self.has(CNAME):
            return False
        if rtype == DS:  # only the parent's side of a cut speaks of DS, and of nothing else
            return not name or not self.has(SOA)
        if rtype == ANY:
            return not any(self.has(n) for n in range(1, 300) if n not in (RRSIG, NSEC, NXNAME))
        return not self.is_delegation()

    def spans(self, key: Any) -> bool:
        if self.owner < self.next:
            return bool(self.owner < key < self.next)
        # The last record leads back to the first, which for NSEC is the apex.
        return bool(key > self.owner or (self.hashing and key < self.next))


def gap_of(rrset: RecordSet, zone: Name) -> Gap | None:
    """Return None for a record that must be ignored (RFC 5155 sections 8.1 and 8.2)."""
    data = rrset.records[0].rdata
    if rrset.type == NSEC:
        wire, end = names.read(data, 0)
        following = name_of(wire)
        return Gap(rrset, rrset.name, following, data[end:]) if is_within(following, zone) else None
    if len(data) < 6 or data[0] != _SHA1 or data[1] > _OPT_OUT or rrset.name[:-1] != zone:
        return None
    at = 5 + data[4]
    try:
        owner = base64.b32hexdecode(rrset.name[-1], casefold=True) if rrset.name else b""
    except binascii.Error:
        return None
    if len(owner) != 20 or len(data) < at + 21 or data[at] != 20:
        return None
    gap = Gap(rrset, owner, data[at + 1 : at + 21], data[at + 21 :])
    gap.is_opt_out, gap.hashing = bool(data[1]), (data[5:at], int.from_bytes(data[2:4]))
    return gap


class Denial:
    """Draws one conclusion from a zone's gaps, which are sorted and all hashed in one way.

    Each method returns why its conclusion is insecure, or "" if it is secure, and raises
    BogusError if the records do not bear it out. `used` then has the records that it rests on.
    """

    def __init__(self, zone: Name, gaps: list[Gap], budget: Budget) -> None:
        self.used: list[Gap] = []
        self._zone = zone
        self.gaps = gaps
        self._budget = budget
        self._hashing = gaps[0].hashing if gaps else None
        self._hashes: dict[Name, bytes] = {}

    def no_name(self, name: Name) -> str:
        if reason := self._too_costly():
            return reason
        encloser, gap = self._closest_encloser(name)
        wildcard = (*encloser, b"*")
        other = self._covering(wildcard)
        if other is None or self._has_names_below(other, wildcard):
            raise self._unproven(f"no wildcard stands for {text_of(name)}")
        return self._opt_out(gap)

    def no_data(self, name: Name, rtype: int) -> str:
        if reason := self._too_costly():
            return reason
        if self._lacks(name, rtype):
            return ""
        encloser, gap = self._closest_encloser(name)
        # An opt-out gap may hide an unsigned delegation, or an empty name above one.
        if gap.is_opt_out or self._lacks((*encloser, b"*"), rtype):
            return self._opt_out(gap)
        raise self._unproven(f"{text_of(name)} has no {type_name(rtype)}")

    def no_closer_match(self, name: Name, wildcard: Name) -> str:
        """That an answer was rightly made from a wildcard."""
        if reason := self._too_costly():
            return reason
        if self._hashing:
            if gap := self._covering(name[: len(wildcard)]):
                return self._opt_out(gap)
        elif self.gaps and self._closest_encloser(name)[0] == wildcard[:-1]:
            return ""
        raise self._unproven(f"{text_of(name)} may come from a wildcard")

    def is_unsigned_zone(self, name: Name) -> bool:
        """RFC 6840 section 4.4"""
        gap = self._matching(name)
        return gap is not None and gap.is_delegation() and not gap.has(DS)

    def unsigned_child(self, name: Name) -> Name | None:
        """The name, or one above it, that is shown to have no DS and may be a delegation."""
        if self.gaps and not self._too_costly():
            for depth in range(len(self._zone) + 1, len(name) + 1):
                with contextlib.suppress(BogusError):
                    if self.no_data(name[:depth], DS) or self.is_unsigned_zone(name[:depth]):
                        return name[:depth]
                if not self._matching(name[:depth]) and self._hashing:
                    break  # each further name would cost a hash
        return None

    def _lacks(self, name: Name, rtype: int) -> bool:
        """Return False if the name is not known to exist."""
        if gap := self._matching(name):
            if not gap.lacks(rtype, name):
                raise self._unproven(f"{text_of(name)} has no {type_name(rtype)}")
            return True
        gap = None if self._hashing else self._covering(name)
        return gap is not None and self._has_names_below(gap, name)

    def _closest_encloser(self, name: Name) -> tuple[Name, Gap]:
        """The closest name that exists above one that does not, and the gap that shows it."""
        if not self._hashing:
            gap = self._covering(name)
            if gap and not self._has_names_below(gap, name):
                return max(_shared(name, gap.owner), _shared(name, gap.next), key=len), gap
        else:
            for depth in range(len(name), len(self._zone) - 1, -1):
                if above := self._matching(name[:depth]):
                    is_open = depth < len(name) and not above.hides_names_below()
                    if is_open and (gap := self._covering(name[: depth + 1])):
                        return name[:depth], gap
                    break
        raise self._unproven(f"{text_of(name)} does not exist")

    def _has_names_below(self, gap: Gap, name: Name) -> bool:
        return not self._hashing and is_within(gap.next, name)

    def _matching(self, name: Name) -> Gap | None:
        key = self._key(name)
        return self._use(next((gap for gap in self._near(key) if gap.owner == key), None))

    def _covering(self, name: Name) -> Gap | None:
        key = self._key(name)
        for gap in self._near(key):
            is_above = not self._hashing and is_within(name, gap.owner)
            if gap.spans(key) and not (is_above and gap.hides_names_below()):
                return self._use(gap)
        return None

    def _near(self, key: Any) -> list[Gap]:
        if len(self.gaps) <= _FEW:
            return self.gaps
        return [self.gaps[bisect_right(self.gaps, key, key=lambda gap: gap.owner) - 1]]

    def _use(self, gap: Gap | None) -> Gap | None:
        if gap is not None and gap not in self.used:
            self.used.append(gap)
        return gap

    def _key(self, name: Name) -> Any:
        if self._hashing is None:
            return name
        if name not in self._hashes:
            self._budget.spend("hashes")
            (salt, iterations), digest = self._hashing, wire_of(name)
            for _ in range(iterations + 1):
                digest = hashlib.sha1(digest + salt, usedforsecurity=False).digest()
            self._hashes[name] = digest
        return self._hashes[name]

    def _too_costly(self) -> str:
        if not self._hashing or self._hashing[1] <= MAX_ITERATIONS:
            return ""
        self.used = self.gaps
        return f"the zone {text_of(self._zone)} uses {self._hashing[1]} NSEC3 iterations"

    def _opt_out(self, gap: Gap) -> str:
        return f"the zone {text_of(self._zone)} uses NSEC3 opt-out" if gap.is_opt_out else ""

    def _unproven(self, claim: str) -> BogusError:
        code = codes.EDE_BOGUS if self.gaps else codes.EDE_NSEC_MISSING
        return BogusError(code, f"the zone {text_of(self._zone)} does not prove that {claim}")


def by_side(rrset: RecordSet) -> list[RecordSet]:
    """A zone cut has two NSEC sets, the parent's and the child's, and one reply may need both."""
    if rrset.type != NSEC or len(rrset.records) == 1:
        return [rrset]
    sides = [RecordSet(rrset.name, NSEC), RecordSet(rrset.name, NSEC)]
    for record in rrset.records:
        bitmap = record.rdata[names.read(record.rdata, 0)[1] :]
        sides[Gap(rrset, None, None, bitmap).has(SOA)].records.append(record)
    for signature in rrset.signatures:
        sides[signature.signer == rrset.name].signatures.append(signature)
    return [side for side in sides if side.records]


def denials_in(rrsets: list[RecordSet], zone: Name, budget: Budget) -> list[Denial]:
    """One for each way of hashing, and at least one. An upstream may have cached two in turn."""
    by_hashing: dict[tuple[bytes, int] | None, list[Gap]] = {}
    for rrset in rrsets:
        if gap := gap_of(rrset, zone):
            by_hashing.setdefault(gap.hashing, []).append(gap)
    groups = list(by_hashing.values())[:_MAX_HASHINGS] or [[]]
    return [Denial(zone, sorted(gaps, key=lambda gap: gap.owner), budget) for gaps in groups]


def _shared(one: Name, other: Name) -> Name:
    depth = 0
    while depth < min(len(one), len(other)) and one[depth] == other[depth]:
        depth += 1
    return one[:depth]
