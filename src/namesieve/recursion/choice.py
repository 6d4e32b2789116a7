"""Which of a zone's addresses one question asks next, and which server's name it looks up."""

import random
from typing import NamedTuple

from namesieve.recursion.delegations import MAX_ADDRESSES, Delegation
from namesieve.recursion.network import Network
from namesieve.recursion.servers import NameServer
from namesieve.wire import names
from namesieve.wire.codes import AAAA, A

UDP_TRIES = 3  # at one address (RFC 9520 section 3.1); one more goes over TCP
MAX_FAILURES = 10  # of addresses that reply, but with no use
MAX_FRUITLESS_NAMES = 5  # of servers whose addresses cannot be found (CVE-2020-12662)
MAX_SEARCHES = 10

# When repeats are due, as shares of the question's time. The second try at a silent address mends
# a lost packet, so it goes at once. The third must outlast a short outage or a rate limit.
LAST_UDP_AT = 0.53
TCP_AT = 0.72
AFTER_ERRORS_AT = (0.05, 0.26)  # for all addresses together
_JITTER = 0.28  # or a burst of questions would meet a rate limit together again
_FAMILY_TURN = 3  # look-ups of one type of address, before the other gets its turn

NO_ROUTE = ("network is unreachable", "address family", "cannot assign")
LOOP = "no glue, and its address depends on itself (loop)"
_FORBIDDEN = "its address may not be asked; see recursion.allow_private"


class Repeat(NamedTuple):
    due: float  # as a share of the question's time
    server: NameServer
    is_tcp: bool


class AddressChoice:
    """The order: untried addresses in good standing, those of a server that is yet to be looked
    up, the other untried ones, and then repeats. It does no I/O.
    """

    def __init__(self, network: Network, delegation: Delegation, avoided: frozenset[str]) -> None:
        self.names = delegation.addresses(network.clock.now())  # of the servers, by address
        self.tries: dict[str, int] = {}  # over UDP
        self.over_tcp: set[str] = set()
        self.passing: set[str] = set()  # addresses whose failure may be gone at another try
        self.forgiven = 0  # such tries
        self.failures = dict.fromkeys(avoided, "its answer is bogus")  # by address
        self.unfound: dict[str, str] = {}  # servers without an address, with the cause
        self._network = network
        self._delegation = delegation
        self._sought: dict[str, list[int]] = {}  # servers, with the types that are left to ask for
        self._searching: set[str] = set()
        self._searches = self._fruitless = 0
        self._servers = delegation.servers
        self._effort = {A: 0, AAAA: 0}
        self._stretch = 1 + _JITTER * random.random()

    def next_server(self) -> tuple[NameServer | None, bool]:
        """Return an untried address, and whether it is in good standing."""
        servers, now = self._network.servers, self._network.clock.now()
        left = [ip for ip in self.names if ip not in self.failures]
        if self._network.options.stepwise:
            return (servers.get(left[0], now), True) if left else (None, False)
        untried = [ip for ip in left if ip not in self.tries]
        if not untried or self._has_failed_enough():
            return None, False
        return servers.best(untried, self._delegation.zone, now)

    def next_repeat(self, elapsed: float) -> Repeat | None:
        """Return the repeat that comes next, once that share of the question's time has gone."""
        if self._network.options.stepwise or self._has_failed_enough():
            return None
        now, repeats = self._network.clock.now(), []
        asked = [self._network.servers.get(ip, now) for ip in self.tries]
        # One that has long been silent gets no repeats, or a flood would be multiplied.
        silent = [s for s in asked if s.ip not in self.failures and not s.is_dead]
        spent = sum(self.tries[server.ip] >= UDP_TRIES for server in silent)
        for server in asked:
            ip, tries = server.ip, self.tries[server.ip]
            if server in silent:
                if ip not in self.over_tcp:
                    repeats.append(Repeat(0 if server.needs_tcp else TCP_AT, server, True))
                if tries < UDP_TRIES:
                    due = LAST_UDP_AT * (spent + 1) / len(silent) if tries > 1 else 0
                    repeats.append(Repeat(due * self._stretch, server, False))
            elif ip in self.passing and tries < UDP_TRIES and self.forgiven < len(AFTER_ERRORS_AT):
                due = AFTER_ERRORS_AT[self.forgiven]
                repeats.append(Repeat(due * self._stretch, server, server.needs_tcp))

        def rank(x: Repeat) -> tuple[float, bool, int, int]:
            return max(x.due, elapsed), not x.is_tcp, self.tries[x.server.ip], x.server.timeouts

        return min(repeats, key=rank, default=None)

    def note_try(self, ip: str, is_tcp: bool) -> int:
        """Return the number of tries over UDP."""
        if is_tcp:
            self.over_tcp.add(ip)
        if ip in self.passing:
            self.passing.remove(ip)
            del self.failures[ip]
            self.forgiven += 1
        tries = self.tries[ip] = self.tries.get(ip, 0) + (not is_tcp)
        return tries

    def silent(self) -> list[str]:
        return [ip for ip in self.tries if ip not in self.failures]

    def has_no_hope(self) -> bool:
        return self._has_failed_enough() or all(map(self._is_hopeless, self.names))

    def next_search(self) -> tuple[str, int] | None:
        """Return a server's name and a type to look up. `end_search` must follow."""
        is_spent = self._fruitless + len(self._searching) >= MAX_FRUITLESS_NAMES
        if is_spent or self._searches >= MAX_SEARCHES or self._has_failed_enough():
            return None
        network, zone, now = self._network, self._delegation.zone, self._network.clock.now()
        options, known = network.options, set(self.names.values())
        types = [A] * options.ipv4 + [AAAA] * options.ipv6
        # Glue may be out of date, so the servers that have it come last, if all has failed.
        doubts_glue = not options.stepwise and self.has_no_hope()
        wanted = [
            (name, rtype)
            for name in self._servers
            if name not in self._searching and not names.is_within(name, zone)
            if name not in known or doubts_glue
            for rtype in self._sought.get(name, types)
        ]
        if not wanted:
            return None

        def rank(search: tuple[str, int]) -> tuple[bool, int, bool, int, int]:
            name, rtype = search
            has_route = network.servers.has_route(rtype == AAAA, now)
            turn = self._effort[rtype] // _FAMILY_TURN
            # Only the first search takes the nearest, or near and broken ones would use up all.
            distance = 0 if self._searches else network.delegations.labels_unknown(name, now)
            return not has_route, turn, name in known, rtype, distance

        if not options.stepwise:
            random.shuffle(wanted)
            wanted.sort(key=rank)
        name, rtype = wanted[0]
        self._searches += 1
        self._searching.add(name)
        self._sought.setdefault(name, types).remove(rtype)
        return name, rtype

    def end_search(
        self, name: str, rtype: int, found: tuple[list[str], int] | None, cause: str
    ) -> bool:
        """`found` is None if no other type would help. Return whether the name is given up."""
        self._searching.discard(name)
        ips, ttl = found or ([], 0)
        usable = list(filter(self._network.options.may_ask, ips))[:MAX_ADDRESSES]
        old = [ip for ip, owner in self.names.items() if owner == name and ip not in usable]
        if found is not None:
            self._effort[rtype] += 1 if usable else _FAMILY_TURN
        if usable:
            until = self._network.clock.now() + ttl
            self._delegation.found[name] = (usable + old[:MAX_ADDRESSES], until)
            self.names = self.names | dict.fromkeys(usable, name)
            self.unfound.pop(name, None)
            return False
        if found is None:
            self._sought[name] = []
        if old:
            return False
        self.unfound.setdefault(name, _FORBIDDEN if ips else cause)
        self._fruitless += not self._sought[name]
        return not self._sought[name]

    def widen(self) -> bool:
        """Last of all, try the zone's own records and the glue of the servers' own domains.

        Return whether anything is new.
        """
        network, delegation, now = self._network, self._delegation, self._network.clock.now()
        before = len(self.names), len(self._servers)
        self._servers = self._servers | delegation.own
        for name, ips in delegation.own.items():
            if not self.names.keys() >= set(ips):
                delegation.found[name] = (ips, delegation.expires)
        self.names = self.names | delegation.addresses(now)
        for name in delegation.servers:
            for zone in names.suffixes(name):
                if above := network.delegations.get(zone, now):
                    self.names = self.names | dict.fromkeys(above.servers.get(name, ()), name)
        return (len(self.names), len(self._servers)) != before

    def unreachable_names(self) -> dict[str, str]:
        """The servers inside the zone that came without usable glue, with the cause."""
        delegation = self._delegation
        return {
            name: _FORBIDDEN if name in delegation.forbidden else LOOP
            for name, ips in delegation.servers.items()
            if not ips and names.is_within(name, delegation.zone)
        }

    def _has_failed_enough(self) -> bool:
        """An address that we have no route to has cost nobody anything."""
        return sum(not x.startswith(NO_ROUTE) for x in self.failures.values()) >= MAX_FAILURES

    def _is_hopeless(self, ip: str) -> bool:
        if ip in self.failures:
            return True
        tries, network = self.tries.get(ip, 0), self._network
        return tries >= 2 or (tries == 1 and network.servers.get(ip, network.clock.now()).is_dead)
