"""What a name server's reply is, and how much of it may be believed."""

from namesieve.wire import names
from namesieve.wire.codes import (
    AA,
    ANSWER,
    ANY,
    AUTHORITY,
    CNAME,
    DNAME,
    DS,
    IN,
    MAX_NAME,
    NOERROR,
    NS,
    NSEC,
    NSEC3,
    NXDOMAIN,
    RA,
    RRSIG,
    SOA,
    TC,
    YXDOMAIN,
    A,
)
from namesieve.wire.scan import Message, ResourceRecord, set_type
from namesieve.wire.text import rcode_name

FINAL = "answer"  # or a denial
REFERRAL = "referral"
DOUBTFUL = "doubtful"  # of use only if no server of the zone does better
LAME = "lame"

NOT_AUTHORITATIVE = "it is not authoritative for the zone"
REFERS_TO_ITSELF = "it refers to its own zone, which is no closer"
SPEAKS_FROM_ABOVE = "it answers for a zone above this one"

_MAX_CHAIN = 16


def classify(reply: Message, zone: str, name: str, qtype: int) -> tuple[str, str]:
    """Return the kind of a reply, and the zone that it refers to or what is wrong with it."""
    if reply.rcode not in (NOERROR, NXDOMAIN, YXDOMAIN) or reply.flags & TC:
        return (
            LAME,
            f"it says {rcode_name(reply.rcode)}" if reply.rcode else "it truncates over TCP",
        )
    is_authoritative = reply.flags & AA
    has_answer = False
    child = soa = None
    for record in reply.records:
        if record.rclass != IN:
            continue
        if record.section == ANSWER:
            if not has_answer and (qtype == ANY or record.type in (qtype, CNAME, DNAME)):
                owner = names.to_text(record.name)
                has_answer = owner == name or (
                    record.type == DNAME and names.is_within(name, owner)
                )
        elif record.section == AUTHORITY and record.type in (SOA, NS):
            owner = names.to_text(record.name)
            is_on_the_way = names.is_within(name, owner)
            if record.type == SOA:
                soa = owner if is_on_the_way else soa
            elif child is None or (is_on_the_way and len(owner) > len(zone)):
                child = owner
    if has_answer and is_authoritative:
        return FINAL, ""
    if child is not None and len(child) > len(zone) and names.is_within(name, child):
        # Neither an RCODE nor an SOA makes a denial of a referral, unless the child itself speaks.
        is_childs = is_authoritative and soa is not None and len(soa) >= len(child)
        if (qtype, child) == (DS, name):
            if soa is None and not reply.rcode:
                return DOUBTFUL, "it refers a DS question to the child"
        elif not is_childs and not (has_answer and reply.flags & RA):
            return REFERRAL, child
    elif child is not None and not has_answer and soa is None:
        is_elsewhere = child != zone and not (is_authoritative and reply.rcode)
        if is_elsewhere or (qtype == A and not is_authoritative and not reply.rcode):
            return LAME, f"it refers to {child}., which is no closer"
        if not is_authoritative and not reply.rcode:  # as load balancers do for types but A
            return DOUBTFUL, REFERS_TO_ITSELF
    has_own_soa = soa is not None and len(soa) >= len(zone)
    is_upward = child is not None and len(child) < len(zone)
    if is_upward and not (has_answer or has_own_soa or reply.rcode):
        return LAME if qtype == A else DOUBTFUL, SPEAKS_FROM_ABOVE  # load balancers do that too
    if is_authoritative or ((has_answer or has_own_soa) and not reply.flags & RA):
        return FINAL, ""
    return DOUBTFUL, NOT_AUTHORITATIVE


def believed(reply: Message, zone: str, name: str, qtype: int) -> tuple[int, list[ResourceRecord]]:
    """Return the RCODE and the records of a final reply that its zone may speak for.

    An alias's target may lie below a zone cut that we have not met (RFC 2181 section 5.4.1). So it
    is for another look-up, unless it is the zone's apex or has the alias's signer.
    """
    answers: dict[str, list[ResourceRecord]] = {}
    authority: list[ResourceRecord] = []
    for record in reply.records:
        if record.rclass == IN and names.is_within(owner := names.to_text(record.name), zone):
            if record.section == ANSWER:
                answers.setdefault(owner, []).append(record)
            elif record.section == AUTHORITY and set_type(record) in (SOA, NSEC, NSEC3):
                authority.append(record)
    proofs = [record for record in authority if set_type(record) != SOA]
    kept: list[ResourceRecord] = []
    seen = [name]
    while True:
        alias = _alias(answers, name, qtype)
        if alias is None:
            break
        kept += [record for record in alias if record not in kept]
        if alias[-1].type != CNAME:  # the DNAME makes too long a name
            return YXDOMAIN, kept
        name = names.to_text(alias[-1].rdata)
        target = answers.get(name, [])
        is_ours = target and (name == zone or _signers(name, alias) & _signers(name, target))
        if qtype in (CNAME, ANY) or not is_ours or name in seen or len(seen) > _MAX_CHAIN:
            return NOERROR, kept + proofs
        seen.append(name)
    own = answers.get(name, [])
    found = [r for r in own if qtype in (ANY, r.type) or (qtype != RRSIG and set_type(r) == qtype)]
    if kept or any(qtype in (ANY, record.type) for record in found):
        return NOERROR, kept + found + proofs
    soas = [
        r for r in authority if r not in proofs and names.is_within(name, names.to_text(r.name))
    ]
    return NXDOMAIN if reply.rcode == NXDOMAIN else NOERROR, soas + proofs


def _signers(name: str, records: list[ResourceRecord]) -> set[str]:
    """The zones at or above a name that have signed any of these records."""
    tails = [record.rdata[18:].lower() for record in records if record.type == RRSIG]
    zones = names.suffixes(name) if tails else ()
    return {zone for zone in zones if any(x.startswith(names.to_wire(zone)) for x in tails)}


def _alias(
    answers: dict[str, list[ResourceRecord]], name: str, qtype: int
) -> list[ResourceRecord] | None:
    """The records that lead on from a name, with the CNAME last."""
    for owner, records in answers.items():
        dname = next((record for record in records if record.type == DNAME), None)
        if dname and owner != name and names.is_within(name, owner):
            own = [record for record in records if set_type(record) == DNAME]
            wire = names.to_wire(name)
            target = wire[: len(wire) - len(dname.name)] + dname.rdata
            # We make the CNAME ourselves, so it cannot differ (RFC 6672 section 3.4.1).
            made = ResourceRecord(ANSWER, wire, CNAME, IN, dname.ttl, target)
            return [*own, made] if len(target) <= MAX_NAME else own
    records = answers.get(name, [])
    cname = next((record for record in records if record.type == CNAME), None)
    if cname is None or (qtype in (RRSIG, NSEC) and any(r.type == qtype for r in records)):
        return None
    return [*(r for r in records if r.type == RRSIG and set_type(r) == CNAME), cname]
