"""The chain of trust: from an anchor down to a zone's keys, or to the proof that it has none.

It asks for DS and DNSKEY records through a context, which has them validated like any answer.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol

import msgspec

from namesieve.dnssec import signatures
from namesieve.dnssec.denial import denials_in
from namesieve.dnssec.records import (
    Key,
    Name,
    RecordSet,
    Signature,
    name_of,
    record_sets,
    text_of,
)
from namesieve.dnssec.rollover import RootAnchors
from namesieve.dnssec.signatures import Keys
from namesieve.errors import BogusError, BudgetError, ResolutionError
from namesieve.rules.trust import TrustPolicy
from namesieve.system.budget import Budget
from namesieve.system.lru import Lru
from namesieve.wire import codes, names
from namesieve.wire.codes import ANSWER, AUTHORITY, DNSKEY, DS, NSEC, NSEC3, NXDOMAIN
from namesieve.wire.scan import ResourceRecord

MAX_ZONES = 10_000
_NEVER = float("inf")


class ValidatedAnswer(msgspec.Struct):
    """A validated answer, with the TTLs that it has left."""

    rcode: int
    records: list[ResourceRecord]
    is_secure: bool


class Times(Protocol):
    """The date, for signatures, and the time that never goes back, for TTLs."""

    def wall(self) -> float: ...

    def now(self) -> float: ...


class Context(Times, Protocol):
    """What one validation may use. All I/O is behind it."""

    budget: Budget

    async def fetch(self, name: Name, rtype: int) -> ValidatedAnswer:
        """Raises ResolutionError."""

    def take_turn(self) -> Awaitable[None]:
        """Called before slow work, so that other queries can go first."""


class Cut(msgspec.Struct):
    """What a parent says of a name. With no `digests` and no reason, it is not a zone."""

    digests: list[bytes] = []
    insecure: str = ""  # the reason
    exists: bool = True


class Chain:
    """Remembers keys and proofs of insecurity for their TTLs. What it knows was validated."""

    def __init__(self, policy: TrustPolicy, root: RootAnchors, longest: int) -> None:
        self.on_link: Callable[[str], None] | None = None  # is told of each link, in words
        self._root = root
        self._longest = longest  # for which the cache would keep a denial
        self._anchors = {_name(zone): signatures.usable(ds) for zone, ds in policy.anchors}
        self._exempt = {_name(domain): until for domain, until in policy.insecure}
        self._private = frozenset(map(_name, policy.private))
        self._cuts: Lru[Name, Cut] = Lru(MAX_ZONES)
        self._keys: Lru[Name, Keys] = Lru(MAX_ZONES)

    def start_for(self, name: Name, times: Times) -> tuple[Name, str, float]:
        """Return a name's closest anchor, or why it is known to be insecure and until when."""
        now, reason = times.now(), ""
        for depth in range(len(name), -1, -1):
            above = name[:depth]
            if self._exempt and above in self._exempt and times.wall() < self._exempt[above]:
                return (), f"{text_of(above)} is set to be insecure", self._exempt[above]
            if above in self._anchors:
                break
            cut = self._cuts.get(above, now)
            reason = ("" if cut is None else cut.insecure) or reason
        else:
            return (), "no trust anchor covers it", _NEVER
        return name[:depth], reason, _NEVER

    async def why_insecure(self, name: Name, anchor: Name, context: Context) -> str:
        """Walk down to a name. Return "" if every zone on the way is signed."""
        depths = range(len(anchor) + 1, len(name) + 1)
        private = next((name[:n] for n in depths if name[:n] in self._private), None)
        if private and not await self._is_signed(private, context):
            return f"{text_of(private)} is for private use"
        for depth in depths:
            cut = await self.cut(name[:depth], context)
            if cut.insecure or not cut.exists:
                return cut.insecure
        return ""

    def zone_of(self, name: Name, anchor: Name, now: float) -> Name:
        """The closest signed zone that is known, for messages."""
        for depth in range(len(name), len(anchor), -1):
            if (cut := self._cuts.get(name[:depth], now)) and cut.digests:
                return name[:depth]
        return anchor

    async def cut(self, name: Name, context: Context) -> Cut:
        if name in self._anchors:
            return Cut(self._anchors[name] if name else signatures.usable(self._root.trusted()))
        cut = self._cuts.get(name, context.now())
        if cut is None:
            if reason := await self._why_parent_is_insecure(name, context):
                return Cut(insecure=reason)
            fetched = await context.fetch(name, DS)
            cut = _cut_from(fetched, name, context.budget)
            self._cuts.put(name, cut, context.now() + _ttl(fetched))
            if cut.digests or cut.insecure:
                tags = ", ".join(str(int.from_bytes(ds[:2])) for ds in cut.digests)
                self._tell(cut.insecure or f"{text_of(name)} DS: the parent vouches for key {tags}")
        return cut

    def note_unsigned(self, name: Name, now: float, ttl: int) -> None:
        """For a validated proof that came with another answer. It may be older than a DS."""
        if self._cuts.get(name, now) is None:
            self._cuts.put(name, _unsigned(name), now + max(min(ttl, self._longest), 1))

    async def keys(self, zone: Name, context: Context) -> Keys:
        """Of a zone that has usable DS records."""
        keys = self._keys.get(zone, context.now())
        if keys is None:
            fetched = await context.fetch(zone, DNSKEY)
            rrset = record_sets(fetched.records, ANSWER).get((zone, DNSKEY))
            if rrset is None:
                raise BogusError(codes.EDE_DNSKEY_MISSING, f"the zone {text_of(zone)} has no key")
            ttl = _ttl(fetched)
            if not fetched.is_secure:  # it was cached before the parent had a DS
                signature = self.verify_keys(rrset, await self.cut(zone, context), context)
                left = signatures.seconds_until(signature.expiration, context.wall())
                ttl = min(ttl, signature.ttl, left)
            found = (Key(record.rdata) for record in rrset.records)
            keys = signatures.by_tag(key for key in found if key.may_sign)
            self._keys.put(zone, keys, context.now() + ttl)
        return keys

    def verify_keys(self, rrset: RecordSet, cut: Cut, context: Context) -> Signature:
        """A zone's DNSKEY set must be signed by a key that its DS or its anchor names."""
        zone, now, budget = rrset.name, context.wall(), context.budget
        digests = cut.digests
        if not zone:
            self._root.take_revocations(rrset, now, budget)
            digests = signatures.usable(self._root.trusted())
        keys = [key for record in rrset.records if (key := Key(record.rdata)).may_sign]
        named = signatures.named_keys(keys, zone, digests, budget)
        source = "trust anchor" if zone in self._anchors else "DS record"
        if not named:
            message = f"no key of the zone {text_of(zone)} matches its {source}"
            raise BogusError(codes.EDE_DNSKEY_MISSING, message)
        signature = signatures.verify(rrset, zone, signatures.by_tag(named), now, budget)
        if not zone:
            self._root.take_keys(rrset, signature.ttl, now, budget)
        self._tell(f"{rrset}: signed by key {signature.key_tag}, which its {source} names")
        return signature

    def _tell(self, text: str) -> None:
        if self.on_link:
            self.on_link(text)

    async def _why_parent_is_insecure(self, name: Name, context: Context) -> str:
        """No DS is asked of an unsigned zone, whose servers may never have heard of the type."""
        try:
            return (await self.cut(name[:-1], context)).insecure if name else ""
        except BudgetError:
            raise
        except ResolutionError:  # it may be an empty name, and a signed DS below it is enough
            return ""

    async def _is_signed(self, private: Name, context: Context) -> bool:
        """Under a root of the user's own, a name such as `test` may be signed like any other."""
        try:
            return bool((await self.cut(private, context)).digests)
        except BudgetError:
            raise
        except ResolutionError:  # a router answers for it, and knows nothing of DNSSEC
            return False


def _name(text: str) -> Name:
    return name_of(names.to_wire(text))


def _ttl(fetched: ValidatedAnswer) -> int:
    """At least a second, or one validation would ask for the same link again and again."""
    return max(min((record.ttl for record in fetched.records), default=0), 1)


def _unsigned(name: Name) -> Cut:
    return Cut(insecure=f"{text_of(name)} has no DS record")


def _cut_from(fetched: ValidatedAnswer, name: Name, budget: Budget) -> Cut:
    unsigned = _unsigned(name)
    if not fetched.is_secure:
        return unsigned
    if rrset := record_sets(fetched.records, ANSWER).get((name, DS)):
        if digests := signatures.usable(record.rdata for record in rrset.records):
            return Cut(digests)
        return Cut(insecure=f"{text_of(name)} uses only algorithms or digests that we do not know")
    authority = record_sets(fetched.records, AUTHORITY).values()
    proofs = [rrset for rrset in authority if rrset.type in (NSEC, NSEC3) and rrset.signatures]
    if proofs and not fetched.rcode:
        zone = proofs[0].signatures[0].signer
        if any(denial.is_unsigned_zone(name) for denial in denials_in(proofs, zone, budget)):
            return unsigned
    return Cut(exists=fetched.rcode != NXDOMAIN)
