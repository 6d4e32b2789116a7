"""Name servers on loopback addresses, all on one port, for the loop with simulated time."""

import asyncio
import contextlib
import functools
import ipaddress
import pathlib
import socket
from dataclasses import dataclass
from unittest import mock

import dns.flags
import dns.message
import dns.rcode
import dns.rrset

from tests.support.messages import framed
from tests.support.network import DatagramRelay, StreamRelay
from tests.support.simulation import Simulated, now, simulate
from tests.support.upstream import port_pair

ROOT, TLD = "127.0.1.1", "127.0.1.2"
ONE, TWO, THREE = "127.0.2.1", "127.0.2.2", "127.0.2.3"
CLOSED = "127.0.3.1"  # nothing listens there


@dataclass
class Heard:
    ip: str
    name: str
    type: str
    is_tcp: bool
    port: int
    query: dns.message.Message
    when: float


@functools.cache
def record(line):
    """From `NAME [TTL] TYPE DATA`, with whole names."""
    name, *rest = line.split()
    ttl = int(rest.pop(0)) if rest[0].isdigit() else 3600
    return dns.rrset.from_text(name, ttl, "IN", rest[0], " ".join(rest[1:]))


def above(name):
    """A name, and each above it."""
    labels = name.split(".")[:-1] if name != "." else []
    return [".".join(labels[at:]) + "." for at in range(len(labels) + 1)]


def reply_with(heard, *answer, rcode="NOERROR", flags="AA", authority=(), additional=()):
    reply = dns.message.make_response(heard.query)
    reply.flags |= dns.flags.from_text(flags)
    reply.set_rcode(dns.rcode.from_text(rcode))
    for section, lines in zip(reply.sections[1:], (answer, authority, additional), strict=True):
        section.extend(map(record, lines))
    return reply


def on_loopback(ip):
    """Where a test plays an address of the internet: 198.18.0.0/16 and 2001:db8::/112 fit."""
    address = ipaddress.ip_address(ip)
    return (
        ip if address.is_loopback else "127.{}.{}.{}".format(address.version, *address.packed[-2:])
    )


def silent(heard, reply):
    return None


def says(rcode, flags=""):
    return lambda heard, _: reply_with(heard, rcode=rcode, flags=flags)


def truncates(heard, reply):
    return reply if heard.is_tcp else reply_with(heard, flags="AA TC")


def predates_edns(heard, reply, rcode="FORMERR"):
    if heard.query.edns < 0:
        return reply
    reply = reply_with(heard, rcode=rcode, flags="")
    reply.use_edns(False)
    return reply


class Hierarchy:
    """It starts with a root and `example.`. `faults[ip]` may change or drop each reply."""

    def __init__(self, roots=(ROOT,)):
        self.zones = {}  # by origin, then by owner: lines
        self.served = {}  # origins, by address
        self.faults, self.links = {}, {}
        self.routes = {4, 6}  # the versions of IP that reach it
        self.heard = []
        self.connections = set()
        self._undo = contextlib.ExitStack()
        self.zone(".", roots)
        self.zone("example.", [TLD])

    def zone(self, origin, ips, *lines, servers=None, ttl=3600):
        """The parent gets a referral: with glue, unless the servers' names are given."""
        self.zones[origin] = {}
        for ip in ips:
            self.served.setdefault(ip, set()).add(origin)
        glue = {} if servers else {f"ns{n}.{origin.lstrip('.')}": ip for n, ip in enumerate(ips)}
        cut = [f"{origin} {ttl} NS {name}" for name in servers or glue]
        cut += [f"{name} {ttl} {'AAAA' if ':' in ip else 'A'} {ip}" for name, ip in glue.items()]
        self.add(origin, f"{origin} SOA ns. admin. 1 2 3 4 60", *cut, *lines)
        if origin != ".":
            self.add(next(zone for zone in above(origin)[1:] if zone in self.zones), *cut)

    def add(self, origin, *lines):
        for line in lines:
            self.zones[origin].setdefault(line.split()[0], []).append(line)

    def remove(self, origin, domain):
        kept = {owner: x for owner, x in self.zones[origin].items() if domain not in above(owner)}
        self.zones[origin] = kept

    def asked(self, ip=None):
        return [f"{x.query.question[0].name} {x.type}" for x in self.heard if ip in (None, x.ip)]

    def answer(self, heard):
        origin = next((z for z in above(heard.name) if z in self.served[heard.ip]), None)
        if origin is None:
            return reply_with(heard, rcode="REFUSED", flags="")
        zone, path = self.zones[origin], above(heard.name)

        def find(owner, *types):
            return [x for x in zone.get(owner, ()) if record(x).rdtype.name in types]

        for owner in reversed(path[: path.index(origin)]):
            if (cut := find(owner, "NS")) and (owner, heard.type) != (heard.name, "DS"):
                glue = [x for line in cut for x in find(line.split()[-1], "A", "AAAA")]
                return reply_with(heard, flags="", authority=cut, additional=glue)
            if owner != heard.name and (dname := find(owner, "DNAME")):
                return reply_with(heard, *dname)
        if found := find(heard.name, heard.type, "CNAME"):
            hosts = [x.split()[-1] for x in found if heard.type == "NS"]
            glue = [x for host in hosts for x in find(host, "A", "AAAA")]
            return reply_with(heard, *found, additional=glue)
        exists = any(heard.name in above(owner) for owner in zone)
        if not exists and (found := find(f"*.{origin}", heard.type)):
            return reply_with(heard, *(x.replace(f"*.{origin}", heard.name) for x in found))
        rcode = "NOERROR" if exists or f"*.{origin}" in zone else "NXDOMAIN"
        return reply_with(heard, rcode=rcode, authority=find(origin, "SOA"))

    def hints(self):
        lines = [x for lines in self.zones["."].values() for x in lines]
        roots = [x for x in lines if x.startswith(("ns", ". 3600 NS"))]
        return "".join(f"{x}\n" for x in roots if x.split()[0].count(".") == 1)

    @contextlib.asynccontextmanager
    async def listening(self, port, place=on_loopback):
        with self._undo:
            for ip in self.served.keys() - {CLOSED}:
                await self._listen(ip, (place(ip), port))
            yield

    @contextlib.asynccontextmanager
    async def resolver(self, recursion=(), **keys):
        """namesieve, recursing from this root. Afterwards nothing of its work may be left."""
        hints = pathlib.Path("root.hints")
        hints.write_text(self.hints())
        recursion = {"root_hints": str(hints), "allow_private": True, **dict(recursion)}
        keys = {"upstreams": ["recursive://"], "dnssec": {"validate": False}, **keys}
        held = [self._undo.enter_context(sock) for sock in port_pair()]
        self.port = held[0].getsockname()[1]
        self._undo.enter_context(mock.patch("namesieve.config.recursion.PORT", self.port))
        async with self.listening(self.port), Simulated(recursion=recursion, **keys) as server:
            server.recursor = recursor = server.serving.bootstrap.sources.recursor
            yield server
            await asyncio.sleep(100)
            known = [item for item, _ in recursor.network.servers._known._items.values()]
            links = [x for s in known for x in (*s.transport.links, *s.transport.tcp.links)]
            assert (links, recursor.network.slots.in_all) == ([], 0)
            assert (server.serving.lookups.pending, self.connections) == ({}, set())

    async def _listen(self, ip, address):
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        udp = socket.socket(family, socket.SOCK_DGRAM)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        udp.bind(address)
        tcp = socket.create_server(address, family=family)
        if link := self.links.get(ip):
            front, (udp, tcp) = (udp, tcp), port_pair()
            self._undo.callback(DatagramRelay(link, udp.getsockname(), front[0]).close)
            self._undo.callback((await StreamRelay(link, tcp.getsockname()).start(front[1])).close)

        def read():
            wire, peer = udp.recvfrom(65535)
            if reply := self._take(ip, wire, False, peer[1]):
                udp.sendto(reply, peer)

        async def converse(reader, writer):
            self.connections.add(writer)
            with (
                contextlib.closing(writer),
                contextlib.suppress(OSError, EOFError, asyncio.CancelledError),
            ):
                while True:
                    wire = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
                    if reply := self._take(ip, wire, True, 0):
                        writer.write(framed(reply))
            self.connections.discard(writer)

        loop = asyncio.get_running_loop()
        loop.add_reader(self._undo.enter_context(udp), read)
        self._undo.callback(loop.remove_reader, udp)
        self._undo.callback((await asyncio.start_server(converse, sock=tcp)).close)

    def _take(self, ip, wire, is_tcp, port):
        query = dns.message.from_wire(wire)
        [asked] = query.question
        heard = Heard(
            ip, asked.name.to_text().lower(), asked.rdtype.name, is_tcp, port, query, now()
        )
        self.heard.append(heard)
        reply = self.answer(heard)
        reply = self.faults[ip](heard, reply) if ip in self.faults else reply
        if not isinstance(reply, dns.message.Message):
            return reply
        wire = reply.to_wire(max_size=65535)
        fits = is_tcp or len(wire) <= max(query.payload, 512)
        return wire if fits else truncates(heard, reply).to_wire()


def simulated(test):
    """Lets pytest run a coroutine in simulated time."""

    @functools.wraps(test)
    def run(**arguments):
        simulate(test(**arguments))

    return run
