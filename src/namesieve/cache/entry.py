"""What is taken from an upstream's reply, and for how long."""

import msgspec

from namesieve.wire import answer, edns, names
from namesieve.wire.addresses import points_inward
from namesieve.wire.answer import Answer
from namesieve.wire.codes import (
    AAAA,
    AD,
    ADDITIONAL,
    ANSWER,
    ANY,
    AUTHORITY,
    CNAME,
    DNAME,
    IN,
    NOERROR,
    NSEC,
    NSEC3,
    NXDOMAIN,
    SOA,
    TSIG,
    A,
)
from namesieve.wire.octets import cut
from namesieve.wire.scan import Message, Span, set_type


class Entry:
    """Times are whole seconds. One that may not be kept expires as it is stored."""

    __slots__ = (
        *("answer", "expires", "hits", "is_partial", "is_private"),
        *("key", "security", "serial", "stored", "targets"),
    )

    def __init__(
        self, answer: Answer, targets: tuple[str, ...], is_private: bool, stored: int, expires: int
    ) -> None:
        self.answer = answer
        self.targets = targets  # of its CNAME records
        self.is_private = is_private  # it has an address in a private network
        self.stored = stored
        self.expires = expires
        self.hits = 0
        self.is_partial = False  # its aliases end without an answer or a denial
        self.security = ""  # what our own validation made of it
        self.key = b""
        self.serial = 0  # tells it from other entries that the cache has held

    def prefetch_time(self) -> int:
        return self.expires - (self.expires - self.stored) // 10


class CacheTerms(msgspec.Struct):
    """What validation and recursion say of one answer. Times are seconds."""

    security: str = ""
    valid_for: int = 2**31  # no TTL may be longer
    keep_for: int = 2**31  # nor may the entry's life
    is_denial: bool = False  # its aliases end in a proof, though with no SOA


class Limits:
    """What the config allows an entry: its TTLs, and private addresses beside its answer."""

    __slots__ = ("guards_rebinding", "longest", "longest_negative", "shortest")

    def __init__(
        self, shortest: int, longest: int, longest_negative: int, guards_rebinding: bool = False
    ) -> None:
        self.guards_rebinding = guards_rebinding
        self.shortest = shortest  # of a positive answer
        self.longest = longest
        self.longest_negative = min(longest_negative, longest)

    def within(self, seconds: int) -> "Limits":
        if seconds >= max(self.shortest, self.longest):
            return self
        ttls = (min(self.shortest, seconds), min(self.longest, seconds), self.longest_negative)
        return Limits(*ttls, self.guards_rebinding)

    def is_stricter_than(self, other: "Limits") -> bool:
        return (
            self.longest < other.longest
            or self.longest_negative < other.longest_negative
            or self.guards_rebinding > other.guards_rebinding
        )


def entry_from(message: Message, now: int, limits: Limits, subnet: bool) -> Entry:
    options = edns.relayed(message.options, subnet) if message.options else b""
    rcode = message.rcode
    if not message.questions:
        return Entry(Answer(rcode, options=options), (), False, now, now)
    question = message.questions[0]
    records = message.records
    targets: tuple[str, ...] = ()
    if not _is_straight(records, question.name):
        records, targets = _related(records, question.name)
    if question.type == ANY:
        records = _smallest_set(records)

    is_answered = is_private = has_soa = False
    for record in records:
        if record.section == ANSWER:
            is_answered = is_answered or question.type in (record.type, ANY)
            is_private = is_private or points_inward(record)
        elif limits.guards_rebinding and record.section == ADDITIONAL and points_inward(record):
            # They are optional, and no reason to block the answer, as private glue is common.
            records = [other for other in records if other.section != ADDITIONAL]
            break
    is_partial = bool(targets) and not is_answered and not rcode and not _has_soa(records)
    is_answered = (is_answered or is_partial) and rcode == NOERROR
    ttls = []
    shortest = limits.longest if is_answered else limits.longest_negative
    for record in records:
        ttl = record.ttl if record.ttl < 0x80000000 else 0  # RFC 2181 section 8
        if is_answered:
            ttl = min(max(ttl, limits.shortest), limits.longest)
        else:
            if record.type == SOA and record.section == AUTHORITY and record.rdata:
                ttl = min(ttl, int.from_bytes(record.rdata[-4:]))  # RFC 2308 section 5
                has_soa = True
            ttl = min(ttl, limits.longest_negative)
        ttls.append(ttl)
        shortest = min(shortest, ttl)
    lifetime = shortest if is_answered or (has_soa and rcode in (NOERROR, NXDOMAIN)) else 0

    flags = message.flags & AD
    opt = message.opt
    if records == message.records and (opt is None or opt.end == message.end):
        built = _in_place(message, ttls, flags, options)
    else:
        kept = [r.with_ttl(ttl) for r, ttl in zip(records, ttls, strict=True)]
        asked = message.data[question.start : question.end]
        built = answer.build(asked, kept, rcode, flags, options)
    if built.counts[0] > 1 and question.type in (A, AAAA):
        built.addresses = _address_offsets(records, built.ttl_offsets, question.type)
    entry = Entry(built, targets, is_private, now, now + lifetime)
    entry.is_partial = is_partial
    return entry


def _has_soa(records: list[Span]) -> bool:
    return any(record.type == SOA and record.section == AUTHORITY for record in records)


def _address_offsets(
    records: list[Span], ttl_offsets: tuple[int, ...], qtype: int
) -> tuple[int, ...]:
    """Where the data of an answer's addresses lie, if they are one set of several."""
    owners, offsets = set(), []
    for position, record in enumerate(records):
        if record.section == ANSWER and record.type == qtype and record.rclass == IN:
            owners.add(record.name.lower())
            offsets.append(ttl_offsets[position] + 6)
    return tuple(offsets) if len(offsets) > 1 and len(owners) == 1 else ()


def _is_straight(records: list[Span], name: bytes) -> bool:
    """Most replies have no alias and nothing to drop."""
    for record in records:
        if record.type in (CNAME, TSIG) or (record.section == ANSWER and record.name != name):
            return False
    return True


def _related(records: list[Span], name: bytes) -> tuple[list[Span], tuple[str, ...]]:
    """Keep the answer records for the name asked and its aliases, in the order of the chain.

    glibc reads them in one pass, and finds no address that comes before its CNAME.
    """
    aliases: dict[bytes, list[bytes]] = {}
    for record in records:
        if record.type == CNAME and record.section == ANSWER and record.rdata:
            aliases.setdefault(record.name.lower(), []).append(record.rdata.lower())
    chain = [name.lower()]
    for owner in chain:
        chain += aliases.pop(owner, ())
    ranks: dict[bytes, int] = {}
    for position, owner in enumerate(chain):
        ranks.setdefault(owner, 2 * position + 1)
    ranked = []
    for position, record in enumerate(records):
        owner = record.name.lower()
        rank = ranks.get(owner)
        if record.section != ANSWER:
            rank = None if record.type == TSIG else 2 * len(chain)
        elif set_type(record) == DNAME:  # it comes before the CNAME that is made from it
            below = [at for at, link in enumerate(chain[:64]) if link.endswith(owner)]
            rank = 2 * below[0] if below else None
        if rank is not None:
            ranked.append((rank, position, record))
    kept = [row[2] for row in sorted(ranked)]
    return kept, tuple([names.to_text(target) for target in chain[1:]])


def _smallest_set(records: list[Span]) -> list[Span]:
    """One set answers ANY, and makes a poor amplifier (RFC 8482 section 4.1)."""
    sizes: dict[int, int] = {}
    for record in records:
        if record.section == ANSWER:
            sizes[set_type(record)] = sizes.get(set_type(record), 0) + len(record.rdata)
    if not sizes:
        return records
    data_types = [rtype for rtype in sizes if rtype != NSEC] or [NSEC]
    wanted = (CNAME, DNAME) if CNAME in sizes else (min(data_types, key=sizes.__getitem__),)
    # An alias may lead to nothing, and a signed wildcard needs its proof.
    kept = {ANSWER: wanted, AUTHORITY: (SOA, NSEC, NSEC3)}
    return [r for r in records if set_type(r) in kept.get(r.section, ())]


def _in_place(message: Message, ttls: list[int], flags: int, options: bytes) -> Answer:
    """The records keep their offsets, so their compression pointers stay true."""
    question = message.questions[0]
    base = question.end
    body = cut(message.data, base, message.end if message.opt is None else message.opt.start)
    changes = []
    counts = [0, 0, 0]
    offsets = []
    needed = 0
    for position, record in enumerate(message.records):
        offset = record.rdata_start - 6 - base
        offsets.append(offset)
        if ttls[position] != record.ttl:
            changes.append((offset, ttls[position]))
        counts[record.section] += 1
        if record.section != ADDITIONAL:
            needed = record.end - base
    if changes:
        changed = bytearray(body)
        for offset, ttl in changes:
            changed[offset : offset + 4] = ttl.to_bytes(4)
        body = bytes(changed)
    sections = (counts[0], counts[1], counts[2])
    return Answer(message.rcode, flags, body, sections, tuple(offsets), needed, options)
