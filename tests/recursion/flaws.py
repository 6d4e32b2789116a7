"""What is wrong with name servers in the wild. Each flaw leaves a way to the right answer."""

import collections
import functools
import itertools
import random

import dns.flags
import dns.rcode

from tests.recursion.hierarchy import predates_edns, record, reply_with, says, silent, truncates
from tests.recursion.sites import GOOD, HOSTS, NODATA, NXDOMAIN, OLD, Site
from tests.support.network import Link

SOA = "SOA ns. admin. 1 2 3 4 60"
REFUSED, SERVFAIL = says("REFUSED"), says("SERVFAIL")


def sends(*answer, authority=(), additional=(), **header):
    def fault(heard, _):
        def lines(section):
            return [heard.site.text(line).replace("?", heard.name) for line in section]

        rest = {"authority": lines(authority), "additional": lines(additional)}
        return reply_with(heard, *lines(answer), **rest, **header)

    return fault


def adds(section, *lines):
    def fault(heard, reply):
        getattr(reply, section).extend(record(heard.site.text(line)) for line in lines)
        return reply

    return fault


def sets(flags=None, rcode=None):
    def fault(_, reply):
        if flags is not None:
            reply.flags = dns.flags.from_text(f"QR {flags}") | reply.rcode()
        if rcode is not None:
            reply.set_rcode(dns.rcode.from_text(rcode))
        return reply

    return fault


def when(test, fault):
    return lambda heard, reply: fault(heard, reply) if test(heard, reply) else reply


def earlier(heard):
    """What that address has heard before."""
    return [x for x in heard.site.world.heard if x.ip == heard.ip and x is not heard]


def at_first(fault, times=1):
    return when(lambda heard, _: len(earlier(heard)) < times, fault)


def for_seconds(seconds, fault):
    return when(lambda x, _: x.when < [*earlier(x), x][0].when + seconds, fault)


def over_rate(fault, rate=4):
    def is_over(heard, _):
        same = [x for x in earlier(heard) if int(x.when) == int(heard.when)]
        return not heard.is_tcp and len(same) >= rate

    return when(is_over, fault)


def if_minimised(fault):
    return when(lambda heard, _: heard.name.startswith(("y.", "x.y.")), fault)


def if_referral(fault):
    def is_ours(heard, reply):
        return heard.name.endswith(heard.site.zone) and not reply.flags & dns.flags.AA

    return when(is_ours, fault)


def if_edns(fault):
    return when(lambda heard, _: heard.query.edns >= 0, fault)


def if_udp(fault):
    return when(lambda heard, _: not heard.is_tcp, fault)


def if_type(rtype, fault):
    return when(lambda heard, _: heard.type == rtype, fault)


def without_edns(fault):
    def strip(heard, reply):
        (reply := fault(heard, reply)).use_edns(False)
        return reply

    return strip


def only_a_header(rcode=0, flags=0x80):
    return lambda heard, _: heard.query.id.to_bytes(2) + bytes([flags, rcode]) + bytes(8)


def wire(change):
    return lambda _, reply: change(reply.to_wire(max_size=65535))


def names_its_servers(heard, reply):
    zone = heard.site.world.zones[heard.site.zone]
    lines = [line for line in zone[heard.site.zone] if " NS " in line]
    if reply.answer and heard.type != "NS":
        reply.authority.extend(map(record, lines))
        reply.additional.extend(record(x) for line in lines for x in zone.get(line.split()[-1], ()))
    return reply


def servers(fault, *questions):
    def flaw(site):
        site.faults.append(fault)
        for question in questions:
            site.expect(*question)

    return flaw


def parent(fault):
    return lambda site: site.parents_faults.append(if_referral(fault))


def beside(fault, count=3):
    """One sound server among bad ones."""

    def flaw(site):
        bad = {f"bad{n}.@": [site.host([fault], "@")] for n in range(count)}
        site.delegate(bad | {"ns0.@": site.ips[:1]})

    return flaw


def alone(fault):
    def flaw(site):
        site.delegate({"ns0.@": site.ips[:1]})
        site.faults.append(fault)

    return flaw


def many(count, fault):
    def flaw(site):
        site.delegate({f"ns{n}.@": [site.server()] for n in range(count)})
        site.faults.append(fault)

    return flaw


def records(*lines, ask):
    def flaw(site):
        site.add("@", *lines)
        site.expect(*ask)

    return flaw


def glueless(count, *versions, routes=(4, 6), broken=()):
    """`broken` has the versions of IP whose addresses are silent."""

    def flaw(site):
        def address(v):
            return site.host([silent], version=v) if v in broken else site.server(v)

        site.delegate({f"ns{n}.dns.%": list(map(address, versions)) for n in range(count)})
        site.routes = set(routes)

    return flaw


def glued(count, *versions, routes=(4, 6)):
    def flaw(site):
        site.delegate({f"ns{n}.@": list(map(site.server, versions)) for n in range(count)})
        site.routes = set(routes)

    return flaw


def moves(fault, name="new.@", ttl=3600):
    def flaw(site):
        old, new = [names_its_servers], {name: [site.server()]}
        site.delegate(before := {f"old{n}.@": [site.host(old, "@")] for n in range(2)})
        site.delegate(before, ["@"], ttl)
        site.changes += [lambda: old.append(fault), lambda: site.delegate(new)]
        site.expect("w.x.y.@")

    return flaw


def outgrows_its_parent(name, fault):
    """The zone's own records name another address than the parent's, which then fails."""

    def flaw(site):
        old = [names_its_servers]
        site.delegate({"ns0.@": [site.host(old, "@")]}, ["%"])
        site.delegate({name: site.ips[:1]}, ["@"])
        site.changes.append(lambda: old.append(fault))

    return flaw


def stale_glue_of_a_sibling(site):
    site.delegate({"ns.dns.%": site.ips[:1]})
    site.add("%", f"ns.dns.% A {site.host([])}")


def withheld_glue(site):
    def strip(heard, reply):
        reply.additional = reply.additional if heard.name.startswith("ns") else []
        return reply

    site.parents_faults.append(if_referral(strip))
    site.expect("www.@", "AAAA", NODATA)


def glue_as_an_answer(site):
    withheld_glue(site)
    fault = when(lambda x, _: x.name.startswith("ns0.a"), sends(f"ns0.@ A {site.ips[0]}", flags=""))
    site.parents_faults.append(if_type("A", fault))


def server_is_an_alias(site):
    site.delegate({"alias.dns.%": []})
    site.add("dns.%", "alias.dns.% CNAME real.dns.%", f"real.dns.% A {site.ips[0]}")


def server_behind_six_aliases(site):
    site.delegate({"c0.dns.%": []})
    aliases = [f"c{n}.dns.% CNAME c{n + 1}.dns.%" for n in range(6)]
    site.add("dns.%", *aliases, f"c6.dns.% A {site.ips[0]}")


def server_below_a_denied_name(site):
    site.delegate({"e.ent.dns.%": site.ips[:1]})
    for ip in site.provider:
        site.world.faults[ip] = when(lambda x, _: x.name.startswith("ent."), sets(rcode="NXDOMAIN"))


def server_only_in_the_glue(site):
    site.delegate({"glue.@": site.ips[:1]}, ["%"])


def own_servers_refuse(site):
    site.delegate({"other.@": [site.host([])]}, ["@"])
    site.faults.append(names_its_servers)
    site.changes.append(lambda: None)  # so that a first answer has named them


def server_in_no_tld(site):
    site.delegate({"ns.none.": [], "ns.dns.%": site.ips[:1]})


def servers_that_do_not_exist(site):
    site.delegate({f"gone{n}.dns.%": [] for n in range(3)} | {"ns.dns.%": site.ips[:1]})


def server_named_by_its_address(site):
    site.delegate({f"{site.ips[1]}.": [], "ns.dns.%": site.ips[:1]})


def cycle_with_a_way_out(site):
    site.add("%", "b.% NS ns.@")
    site.delegate({"ns.b.%": [], "ns.dns.%": site.ips[:1]})


def glueless_three_deep(site):
    name, ip = "ns.dns.%", site.host([])
    site.add("dns.%", f"{name} A {ip}")
    for zone in ("p.%", "q.%", "r.%"):
        below = site.ips[0] if zone == "r.%" else site.host([])
        line = site.text(f"ns.{zone} A {below}")
        site.world.zone(site.text(zone), [ip], line, servers=[site.text(name)])
        name, ip = f"ns.{zone}", below
    site.delegate({name: []})


def parent_serves_the_child(site):
    for ip in site.parents:
        site.world.served[ip].add(site.zone)
    site.expect("none.@", "A", NXDOMAIN)


def parent_is_listed_but_lame(site):
    site.delegate({"ns0.@": site.ips[:1], "lame.@": site.parents})
    site.expect("www.@", "TXT", '"x"')
    site.add("@", 'www.@ TXT "x"')


def alias_into_a_child(target):
    def flaw(site):
        site.child("lb.@", f"{target} A {GOOD}")
        site.add("@", f"shop.@ CNAME {target}")
        stale = adds("answer", f"{target} A {OLD}")
        site.faults.append(when(lambda x, _: x.name.startswith("shop."), stale))
        site.expect("shop.@")

    return flaw


def alias_with(fault):
    def flaw(site):
        site.add("dns.%", f"cdn.dns.% A {GOOD}")
        site.add("@", "out.@ CNAME cdn.dns.%")
        site.faults.append(when(lambda x, _: x.name.startswith("out."), fault))
        site.expect("out.@")

    return flaw


def balancer(fault, rtype="AAAA"):
    """It is delegated one name, and knows only that name's A record."""

    def flaw(site):
        site.child("gslb.@", f"gslb.@ A {GOOD}", faults=[when(lambda x, _: x.type != "A", fault)])
        site.expect("gslb.@")
        if rtype:
            site.expect("gslb.@", rtype, NODATA)

    return flaw


def child_below_an_empty_name(fault):
    def flaw(site):
        site.child("c.ent.%", f"www.c.ent.% A {GOOD}")
        site.parents_faults.append(when(lambda x, _: x.name.startswith("ent."), fault))
        site.expect("www.c.ent.%")

    return flaw


def slow(seconds):
    def flaw(site):
        site.world.links |= {ip: Link(seconds) for ip in site.ips}

    return flaw


DEEP, NO_AAAA, NO_NAME = ["w.x.y.@"], ["www.@", "AAAA", NODATA], ["none.@", "A", NXDOMAIN]
BURST = [[f"{name}.@"] for name in HOSTS]
CHAIN = [f"c{n}.@ CNAME c{n + 1}.@" for n in range(8)]
BIG = [f"big.@ TXT {str(n) * 250}" for n in range(6)]
UPWARD = {"authority": [". NS ns0."], "flags": ""}

# Flaws of different groups can be had together. They are done in this order.
GROUPS = {
    "delegation": {
        "moved, and the old host refuses": moves(REFUSED),
        "moved, and the old host is silent": moves(silent),
        "moved, and the old host says SERVFAIL": moves(SERVFAIL, "new.dns.%"),
        "moved, and the old host refers upward": moves(sends(**UPWARD)),
        "moved after lowering its NS TTL": moves(REFUSED, ttl=1),
        "stale glue, and its own address record is good": outgrows_its_parent("ns0.@", REFUSED),
        "stale glue that is silent": outgrows_its_parent("ns0.@", silent),
        "only its own NS set has the server that works": outgrows_its_parent("ns.dns.%", REFUSED),
        "stale glue of a sibling": stale_glue_of_a_sibling,
        "glue only when asked for": withheld_glue,
        "glue only as an answer": glue_as_an_answer,
        "a server's name is an alias": server_is_an_alias,
        "a server's name is behind six aliases": server_behind_six_aliases,
        "a server's name is below an empty name that is denied": server_below_a_denied_name,
        "a server is only in the glue": server_only_in_the_glue,
        "a server is in a TLD that does not exist": server_in_no_tld,
        "the servers of its own NS set refuse": own_servers_refuse,
        "three of four servers do not exist": servers_that_do_not_exist,
        "a server is named by its address": server_named_by_its_address,
        "a cycle with a way out": cycle_with_a_way_out,
        "glueless, three deep": glueless_three_deep,
        "a TTL of 0": lambda site: site.delegate({"ns0.@": site.ips}, ttl=0),
        "glueless with a TTL of 0": lambda site: site.delegate({"ns.dns.%": site.ips}, ttl=0),
        "the parent's servers have the child too": parent_serves_the_child,
        "the parent's server is listed, and lame": parent_is_listed_but_lame,
        "13 servers with only IPv6, glueless": glueless(13, 6),
        "4 servers whose IPv4 is silent, glueless": glueless(4, 4, 6, broken=[4]),
        "4 servers whose IPv6 is silent, glueless": glueless(4, 4, 6, broken=[6]),
        "no IPv4 route, 8 glueless servers": glueless(8, 4, 6, routes=[6]),
        "no IPv4 route, 13 glueless servers": glueless(13, 4, 6, routes=[6]),
        "no IPv4 route, 13 servers with glue": glued(13, 4, 6, routes=[6]),
        "no IPv6 route, 13 glueless servers": glueless(13, 4, 6, routes=[4]),
        "no IPv6 route, four AAAA before the A": glued(1, 6, 6, 6, 6, 4, routes=[4]),
        "3 of 4 are silent": beside(silent),
        "7 of 8 are silent": beside(silent, 7),
        "9 of 10 refuse": beside(REFUSED, 9),
        "3 of 4 say SERVFAIL": beside(SERVFAIL),
        "3 of 4 say NOTAUTH": beside(says("NOTAUTH")),
        "3 of 4 refer upward": beside(sends(**UPWARD)),
        "3 of 4 refer upward with AA": beside(sends(authority=["% NS ns0.%"])),
        "3 of 4 refer upward with NXDOMAIN": beside(sends(rcode="NXDOMAIN", **UPWARD)),
        "3 of 4 refer sideways": beside(sends(authority=["dns.% NS ns0.dns.%"], flags="")),
        "3 of 4 deny from a root zone of their own": beside(
            sends(authority=[f". {SOA}", ". NS ns0."])
        ),
        "3 of 4 send empty replies": beside(says("NOERROR")),
        "3 of 4 answer from an old cache": beside(sends(f"? A {OLD}", flags="RA")),
        "3 of 4 deny from a cache": beside(says("NXDOMAIN", "RA")),
        "3 of 4 send garbage": beside(wire(lambda data: data[:12] + b"\xff" * 20)),
        "3 of 4 send the query back": beside(lambda heard, _: heard.query),
        "3 of 4 truncate, and are silent over TCP": beside(
            lambda heard, reply: None if heard.is_tcp else truncates(heard, reply)
        ),
        "the only server says SERVFAIL once": alone(at_first(SERVFAIL)),
        "the only server refuses once": alone(at_first(REFUSED)),
        "the only server loses two queries": alone(at_first(silent, 2)),
        "4 servers that lose all datagrams": many(4, if_udp(silent)),
        "a round trip of 1.5 s": slow(1.5),
    },
    "referral": {
        "a referral with AA": parent(sets("AA")),
        "a referral with RA": parent(sets("RA")),
        "a referral with NXDOMAIN": parent(sets(rcode="NXDOMAIN")),
        "a referral with the parent's SOA": parent(adds("authority", f"% {SOA}")),
        "a referral with the child's SOA": parent(adds("authority", f"@ {SOA}")),
        "a referral with the parent's NS": parent(adds("authority", "% NS ns0.%")),
        "a referral with another zone's NS": parent(adds("authority", "b.% NS ns0.%")),
        "a referral with an old answer as glue": parent(adds("additional", f"www.@ A {OLD}")),
        "a referral with a stray answer": parent(adds("answer", f"stray.% A {OLD}")),
        "a referral with localhost": parent(adds("authority", "@ NS localhost.")),
        "a referral only over TCP": parent(truncates),
        "a parent without EDNS": parent(predates_edns),
        "a TLD denies an empty name": child_below_an_empty_name(sets(rcode="NXDOMAIN")),
        "a TLD refuses an empty name": child_below_an_empty_name(REFUSED),
    },
    "balancer": {
        "NODATA with the parent's SOA": balancer(sends(authority=[f"@ {SOA}"])),
        "NODATA with the parent's SOA and NS": balancer(
            sends(authority=[f"@ {SOA}", "@ NS ns0.@"])
        ),
        "NODATA with the parent's SOA and NS, no AA": balancer(
            sends(authority=[f"@ {SOA}", "@ NS ns0.@"], flags="")
        ),
        "NODATA with the root's SOA": balancer(sends(authority=[f". {SOA}"])),
        "NODATA with another zone's SOA": balancer(sends(authority=[f"other. {SOA}"])),
        "NODATA with its own NS": balancer(sends(authority=["? NS ns0.?"])),
        "NODATA with its own NS, no AA": balancer(sends(authority=["? NS ns0.?"], flags="")),
        "NODATA with nothing": balancer(sends()),
        "NODATA with nothing, no AA": balancer(sends(flags="")),
        "NODATA with the SOA as an answer": balancer(sends(f"? {SOA}")),
        "an A record for each type": balancer(sends(f"? A {GOOD}")),
        "other types are dropped": balancer(silent, None),
        "other types are refused": balancer(REFUSED, None),
        "other types get NXDOMAIN": balancer(says("NXDOMAIN", "AA"), None),
    },
    "answer": {
        "no AA": servers(sets(""), NO_AAAA, NO_NAME),
        "no AA, and RA": servers(sets("RA")),
        "NXDOMAIN without an SOA": servers(
            when(lambda _, reply: reply.rcode().name == NXDOMAIN, says("NXDOMAIN", "AA")), NO_NAME
        ),
        "denials with NS records": servers(adds("authority", "@ NS ns0.@"), NO_AAAA, NO_NAME),
        "answers with the root's NS": servers(adds("authority", ". NS ns0.@")),
        "empty names get NXDOMAIN": servers(if_minimised(sets(rcode="NXDOMAIN")), DEEP),
        "empty names are refused": servers(if_minimised(REFUSED), DEEP),
        "empty names get SERVFAIL": servers(if_minimised(SERVFAIL), DEEP),
        "empty names get FORMERR": servers(if_minimised(says("FORMERR")), DEEP),
        "empty names are dropped": servers(if_minimised(silent), DEEP),
        "empty names are referred upward": servers(if_minimised(sends(**UPWARD)), DEEP),
        "empty names are aliases": servers(if_minimised(sends("? CNAME none.%")), DEEP),
        "empty names are referred to nowhere": servers(
            if_minimised(sends(authority=["? NS none.dns.%"], flags="")), DEEP
        ),
        "an alias into a child, with an old address": alias_into_a_child("www.lb.@"),
        "an alias to a child's apex, with an old address": alias_into_a_child("lb.@"),
        "an alias with a foreign address": alias_with(adds("answer", f"cdn.dns.% A {OLD}")),
        "an alias with NXDOMAIN": alias_with(sets(rcode="NXDOMAIN")),
        "an alias with its zone's SOA": alias_with(adds("authority", f"@ {SOA}")),
        "an alias with an upward referral": alias_with(adds("authority", ". NS ns0.")),
        "an alias with SERVFAIL": alias_with(sets(rcode="SERVFAIL")),
        "an alias with REFUSED": alias_with(sets(rcode="REFUSED")),
        "an alias twice": alias_with(adds("answer", "out.@ CNAME cdn.dns.%")),
        "eight aliases": records(*CHAIN, f"c8.@ A {GOOD}", ask=["c0.@"]),
        "an alias at the apex": records("@ CNAME www.@", ask=["@"]),
        "a DNAME without its CNAME": records("d.@ DNAME y.@", ask=["w.x.d.@"]),
        "a TTL with its top bit set": records(f"t.@ {2**31 + 5} A {GOOD}", ask=["t.@"]),
        "too much for a datagram": servers(adds("additional", *BIG)),
    },
    "transport": {
        "EDNS gets FORMERR": servers(predates_edns),
        "EDNS gets FORMERR with an OPT": servers(if_edns(says("FORMERR"))),
        "EDNS gets a bare header": servers(if_edns(only_a_header(dns.rcode.FORMERR))),
        "EDNS gets NOTIMP": servers(functools.partial(predates_edns, rcode="NOTIMP")),
        "EDNS gets BADVERS": servers(if_edns(says("BADVERS"))),
        "EDNS gets SERVFAIL": servers(if_edns(without_edns(SERVFAIL))),
        "EDNS is refused": servers(if_edns(without_edns(REFUSED))),
        "EDNS is dropped": servers(if_edns(silent)),
        "EDNS is ignored": servers(without_edns(sets())),
        "EDNS gets a reply that is cut off": servers(if_edns(wire(lambda data: data[:-3]))),
        "bytes after the reply": servers(wire(lambda data: data + bytes(7))),
        "a record is counted but missing": servers(
            wire(lambda data: data[:11] + bytes([data[11] + 1]) + data[12:])
        ),
        "the question comes back in capitals": servers(
            wire(lambda data: data[:12] + data[12:16].upper() + data[16:])
        ),
        "all is truncated": servers(truncates),
        "TC in a bare header": servers(if_udp(only_a_header(flags=0x86))),
        "TC in the middle of a record": servers(
            if_udp(wire(lambda data: data[:2] + bytes([data[2] | 2]) + data[3:-13]))
        ),
        "TCP is silent": servers(when(lambda heard, _: heard.is_tcp, silent), NO_NAME),
        "all datagrams are lost": servers(if_udp(silent)),
        "datagrams with answers are lost": servers(if_udp(when(lambda _, r: r.answer, silent))),
        "silent for 2 s": servers(for_seconds(2, silent)),
        "SERVFAIL for half a second": servers(for_seconds(0.5, SERVFAIL)),
        "a rate limit that drops": servers(over_rate(silent), *BURST),
        "a rate limit that truncates": servers(over_rate(truncates), *BURST),
        "a rate limit that refuses": servers(over_rate(REFUSED), *BURST),
    },
}
# With these, namesieve need only give no wrong answer. At most one of the others gets past each.
UNSOLVED = {
    "an alias with SERVFAIL",
    "an alias with REFUSED",
    "a record is counted but missing",
    "a rate limit that refuses",
}
FLAWS = dict(collections.ChainMap(*reversed(GROUPS.values())))


def pairs(count, seed=0):
    groups = itertools.combinations(GROUPS.values(), 2)
    every = [pair for both in groups for pair in itertools.product(*both)]
    every.remove(("too much for a datagram", "TCP is silent"))  # which leaves no way
    random.Random(seed).shuffle(every)
    return every[:count]


def site_with(world, flaws, number=0):
    site = Site(world, number)
    for name in flaws:
        FLAWS[name](site)
    return site
