"""A small internet: each site is a domain under a TLD of its own, to which flaws are done."""

import asyncio
import itertools

import dns.message

from tests.recursion.hierarchy import Hierarchy, above

GOOD, OLD = "192.0.2.1", "192.0.2.66"
NODATA, NXDOMAIN = "NOERROR", "NXDOMAIN"
RIGHT, FAILED, WRONG = "right", "failed", "WRONG"
ROOTS = ("198.18.0.1", "2001:db8::1")
HOSTS = ("first", "www", "w.x.y", *(f"n{n}" for n in range(12)))


def internet():
    return Hierarchy(ROOTS)


class Site:
    """In names and records, `@` is its zone and `%` its TLD. It starts with two sound servers."""

    def __init__(self, world, number):
        self.world = world
        self.tld, self.zone = f"t{number}.", f"a.t{number}."
        self.faults, self.parents_faults = [], []  # each may change or drop a reply, in turn
        self.changes = []  # made once the resolver knows the site
        self.questions = {("www.@", "A"): GOOD}
        self.routes = {4, 6}
        self._numbers = itertools.count(number * 64 + 64)
        self.parents = [self.host(self.parents_faults, version=version) for version in (4, 6)]
        world.zone(self.tld, self.parents)
        world.zone(self.zone, [], *(f"{name}.{self.zone} A {GOOD}" for name in HOSTS))
        self.provider = [self.host([], version=version) for version in (4, 6)]
        world.zone(self.text("dns.%"), self.provider)
        self.ips = [self.server(), self.server()]
        self.delegate({"ns0.@": self.ips[:1], "ns1.@": self.ips[1:]})

    def text(self, text):
        return text.replace("@", self.zone).replace("%", self.tld)

    def host(self, faults, *zones, version=4):
        """Return a new address. Without a zone, it refuses all."""

        def fault(heard, reply):
            heard.site = self
            for change in faults:
                reply = change(heard, reply) if isinstance(reply, dns.message.Message) else reply
            return reply

        n = next(self._numbers)
        ip = f"198.18.{n >> 8}.{n & 255}" if version == 4 else f"2001:db8::{n:x}"
        self.world.served[ip], self.world.faults[ip] = set(map(self.text, zones)), fault
        return ip

    def server(self, version=4):
        return self.host(self.faults, "@", version=version)

    def add(self, zone, *lines):
        self.world.add(self.text(zone), *map(self.text, lines))

    def delegate(self, servers, zones=("%", "@"), ttl=3600):
        """Set the zone's servers in these zones. Those under `dns.%` get no glue."""
        for zone in map(self.text, zones):
            lines = self.world.zones[zone]
            for line in [x for x in lines.get(self.zone, ()) if " NS " in x]:
                lines[self.zone].remove(line)
                if self.zone in above(line.split()[-1]):
                    lines.pop(line.split()[-1], None)
            self.add(zone, *(f"@ {ttl} NS {name}" for name in servers))
        for name, ips in servers.items():
            for zone in zones if name.endswith("@") else ["dns.%"]:
                self.add(zone, *(f"{name} {ttl} {'AAAA' if ':' in x else 'A'} {x}" for x in ips))

    def child(self, zone, *lines, faults=()):
        ip = self.host(list(faults), version=min(self.routes))
        self.world.zone(self.text(zone), [ip], *map(self.text, lines))

    def expect(self, name, rtype="A", result=GOOD):
        """`result` is the answer's last value, or the RCODE if it has none of that type."""
        self.questions[name, rtype] = result

    async def visit(self, ask):
        """Return the worst verdict. `ask` gives the reply to a name and a type, or None."""
        if self.changes:
            await ask(self.text("first.@"), "A")
            await asyncio.sleep(3)
            for change in self.changes:
                change()
        replies = await asyncio.gather(*(ask(self.text(n), t) for n, t in self.questions))
        verdicts = map(_verdict, replies, self.questions.values())
        return max(verdicts, key=[RIGHT, FAILED, WRONG].index)


def _verdict(reply, expected):
    if reply is None or reply.rcode().name not in (NODATA, NXDOMAIN):
        return FAILED
    found = [x.to_text() for s in reply.answer if s.rdtype == reply.question[0].rdtype for x in s]
    return RIGHT if expected in (found or [reply.rcode().name]) else WRONG
