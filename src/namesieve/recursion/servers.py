"""What we know of name servers' addresses, and which to ask first."""

import math
import random

from namesieve.system.address import PLAIN, Address
from namesieve.system.lru import Lru
from namesieve.upstream.link import Dialer
from namesieve.upstream.roundtrip import RoundTrip
from namesieve.upstream.udp import UdpTransport

MAX_SERVERS = 5000
REMEMBERED = 900.0
LAME_FOR = 300.0
FIRST_WAIT = 0.4
# What we assume of a server that we have not asked, and how often we try one that is not the best.
UNKNOWN_ROUND_TRIP = 0.05
EXPLORE = 0.02
MAX_TIMEOUTS = 8
# Silence or errors may pass, as a rate limit does, until they have gone on for so long.
PASSING = 3.0
# No link counts as slower than this, or slow servers could stretch our time limits without end.
SLOWEST_LINK = 3.0


class NameServer:
    """One address. Its silence counts against it, until it replies."""

    __slots__ = (
        "has_edns",
        "ip",
        "lacks_edns",
        "needs_tcp",
        "round_trip",
        "shunned_until",
        "silent_since",
        "timeouts",
        "transport",
    )

    def __init__(self, ip: str, port: int, dialer: Dialer) -> None:
        self.ip = ip
        self.transport = UdpTransport(Address(PLAIN, ip, port), dialer)
        self.round_trip = self.transport.round_trip
        self.timeouts = 0
        self.shunned_until = self.silent_since = 0.0
        self.needs_tcp = False  # it has answered there after silence over UDP
        self.has_edns = self.lacks_edns = False  # one name's FORMERR does not end the first

    @property
    def is_dead(self) -> bool:
        return self.timeouts == MAX_TIMEOUTS

    def note_silence(self, now: float, is_unreachable: bool) -> None:
        if not self.timeouts:
            self.silent_since = now
        most = MAX_TIMEOUTS - (now < self.silent_since + PASSING)
        self.timeouts = min(self.timeouts + (5 if is_unreachable else 1), most)
        if self.timeouts >= 3:
            self.shunned_until = now + 2.0**self.timeouts

    def expected(self) -> float:
        return (self.round_trip.smoothed or UNKNOWN_ROUND_TRIP) + FIRST_WAIT * self.timeouts


class NameServers:
    """A server that is shunned or lame is only asked last, so no memory can make a zone fail."""

    def __init__(self, port: int, dialer: Dialer) -> None:
        self.round_trip = RoundTrip()  # of all, which tells of our own link
        self.slowness = 0.0  # that round trip, for time limits
        self._port = port
        self._dialer = dialer
        self._known: Lru[str, NameServer] = Lru(MAX_SERVERS)
        self._lame: Lru[tuple[str, str], float] = Lru(MAX_SERVERS)  # since when
        self._no_route_until = {False: 0.0, True: 0.0}  # for IPv4 and IPv6

    def get(self, ip: str, now: float) -> NameServer:
        server = self._known.get(ip, now)
        if server is None:
            server = NameServer(ip, self._port, self._dialer)
            self._known.put(ip, server, now + REMEMBERED)
        return server

    def best(self, ips: list[str], zone: str, now: float) -> tuple[NameServer, bool]:
        """Return the address to ask first, and whether it is in good standing."""
        best, lowest = ips[0], math.inf
        explores = random.random() < EXPLORE
        for ip in ips:
            server = self._known.get(ip, now)
            cost = server.expected() if server else UNKNOWN_ROUND_TRIP
            if explores and not (server and server.timeouts):
                cost = UNKNOWN_ROUND_TRIP
            cost *= 1 + random.random() / 2  # near equals share the load
            if now < self._no_route_until[":" in ip]:
                cost += 2000
            elif (server and now < server.shunned_until) or self._lame.get((ip, zone), now):
                cost += 1000
            if cost < lowest:
                best, lowest = ip, cost
        return self.get(best, now), lowest < 1000

    def wait_for(self, server: NameServer) -> float:
        if server.round_trip.smoothed:
            return server.round_trip.limit()
        return max(FIRST_WAIT, 1.25 * self.slowness)

    def note_reply(self, server: NameServer, seconds: float) -> None:
        server.timeouts, server.shunned_until = 0, 0.0
        server.round_trip.measure(seconds)
        self.round_trip.measure(seconds)
        self.slowness = min(self.round_trip.smoothed, SLOWEST_LINK)
        self._no_route_until[":" in server.ip] = 0.0

    def note_no_route(self, ip: str, now: float) -> None:
        self._no_route_until[":" in ip] = now + 60

    def has_route(self, is_ipv6: bool, now: float) -> bool:
        return now >= self._no_route_until[is_ipv6]

    def note_lame(self, ip: str, zone: str, now: float) -> bool:
        """Return whether that may yet pass."""
        since = self._lame.get((ip, zone), now) or now
        self._lame.put((ip, zone), since, now + LAME_FOR)
        return now < since + PASSING

    def note_useful(self, ip: str, zone: str) -> None:
        self._lame.drop((ip, zone))
