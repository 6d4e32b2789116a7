"""Zones of a hierarchy that sign each reply as it goes out, and deny as in RFC 9824."""

import base64
import functools

import dns.flags
import dns.rcode
import dns.rrset

from tests.recursion.hierarchy import above, record
from tests.support.clock import MONDAY_NOON_UTC
from tests.support.signed import Signer, dnssec


def one_name_nsec(name, _, types):
    return f"{name} 60 NSEC \\000.{name.lstrip('.')} {types} RRSIG NSEC"


def one_name_nsec3(name, zone, types):
    digest = dnssec.nsec3_hash(name, None, 0, 1)
    following = (int.from_bytes(base64.b32hexdecode(digest)) + 1).to_bytes(20)
    return f"{digest}.{zone} 60 NSEC3 1 0 0 - {base64.b32hexencode(following).decode()} {types}"


def sign(world, *origins, deny=one_name_nsec, date=MONDAY_NOON_UTC, ttl=3600):
    """Return the root's DS. A denial's bitmap has none of the name's types."""
    signers = {origin: Signer(origin, n) for n, origin in enumerate(origins)}
    for origin, signer in signers.items():
        world.add(origin, f"{origin} {ttl} DNSKEY {signer.key}")
        if origin != ".":
            world.add(next(z for z in above(origin)[1:] if z in world.zones), signer.anchor)

    @functools.cache
    def signature(origin, name, ttl, data):
        return signers[origin].signature(dns.rrset.from_rdata_list(name, ttl, data), date)

    def signed(heard, reply):
        origin = next(z for z in above(heard.name) if z in world.served[heard.ip])
        if origin not in signers or not heard.query.ednsflags & dns.flags.DO:
            return reply
        if not reply.flags & dns.flags.AA:
            cut = reply.authority[0].name.to_text().lower()
            proof = signers[cut].anchor if cut in signers else deny(cut, origin, "NS")
            reply.authority.append(record(proof))
        elif not reply.answer:
            types = "NS" if heard.name in world.zones and heard.name != origin else "TXT"
            reply.authority.append(record(deny(heard.name, origin, types)))
            reply.set_rcode(dns.rcode.NOERROR)
        for section in reply.sections[1:3]:
            sets = {}
            for item in section:
                if item.rdtype.name != "NS" or section is reply.answer:
                    sets.setdefault((item.name, item.ttl, item.rdtype), []).extend(item)
            section += [signature(origin, n, t, tuple(data)) for (n, t, _), data in sets.items()]
        reply.want_dnssec()
        return reply

    world.faults |= {ip: signed for ip, zones in world.served.items() if zones & signers.keys()}
    return signers["."].anchor


def validating(world, *origins, **options):
    return world.resolver(dnssec={"trust_anchors": [sign(world, ".", *origins, **options)]})
