"""Clients' names from the PTR records of private upstreams."""

import asyncio
from collections.abc import Callable

from namesieve.devices.directory import pointer_in, reverse_name_of
from namesieve.rules.policy import Policy
from namesieve.rules.routes import private_part
from namesieve.rules.rule import Route
from namesieve.service.bootstrap import Bootstrap
from namesieve.system.address import parse_ip
from namesieve.system.budget import Budget
from namesieve.system.clock import Clock
from namesieve.system.tasks import start_task
from namesieve.wire.codes import NOERROR, NXDOMAIN, PTR

ASK_AGAIN = 300.0
MAX_ASKING = 16
MAX_KNOWN = 4096


class Pointers:
    """Gives the name that it has, and asks in the background. No public upstream is ever asked."""

    def __init__(self, clock: Clock, bootstrap: Bootstrap, on_change: Callable[[], None]) -> None:
        self._clock, self._bootstrap, self._on_change = clock, bootstrap, on_change
        self._known: dict[str, tuple[str, float]] = {}  # with when to ask again
        self._macs: dict[str, str] = {}  # who had each address when it got its name
        self._former: dict[str, tuple[str, float]] = {}  # its last owner's name, and until when
        self._asking: dict[str, asyncio.Task[None]] = {}
        self.has_put_off = False  # whether some address found no room

    def configure(self, policy: Policy) -> None:
        self._policy, self._view = policy, policy.own_view()
        self._known = {address: (name, 0.0) for address, (name, _) in self._known.items()}

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()

    def name_of(self, address: str, mac: str) -> str:
        if mac and address in self._known and self._macs.setdefault(address, mac) != mac:
            self._macs[address] = mac
            self._forget_name(address)
        name, due = self._known.get(address, ("", 0.0))
        if self._clock.now() < due or address in self._asking:
            return name
        if not (route := self._route(address)):
            return ""
        if len(self._asking) < MAX_ASKING:
            self._asking[address] = start_task(self._ask(address, route, name), "naming a client")
            if mac:
                self._macs.setdefault(address, mac)
        else:
            self.has_put_off = len(self._known) < MAX_KNOWN
        return name

    def _forget_name(self, address: str) -> None:
        """The router may go on giving the name of the address's last owner for a while."""
        if name := self._known[address][0]:
            self._former[address] = name, self._clock.now() + ASK_AGAIN
        self._known[address] = "", 0.0
        if asking := self._asking.pop(address, None):
            asking.cancel()
        if route := self._route(address):
            self._bootstrap.forget(route, reverse_name_of(address), PTR)

    def _route(self, address: str) -> Route | None:
        ip = parse_ip(address)
        if not (ip and self._policy.is_neighbour(ip)):
            return None
        route = self._view.decide(reverse_name_of(address), PTR).route
        return route and private_part(route, False)

    async def _ask(self, address: str, route: Route, old: str) -> None:
        question = reverse_name_of(address)
        try:
            answer = (await self._bootstrap.ask(route, question, PTR, Budget())).answer
        finally:
            if self._asking.get(address) is asyncio.current_task():
                del self._asking[address]
        # An outage must not take a device out of its group.
        name = pointer_in(answer, question) if answer.rcode in (NOERROR, NXDOMAIN) else old
        former, until = self._former.get(address, ("", 0.0))
        name = "" if name == former and self._clock.now() < until else name
        self._known.pop(address, None)
        self._known[address] = (name, self._clock.now() + ASK_AGAIN)
        if len(self._known) > MAX_KNOWN:
            oldest = next(iter(self._known))
            for table in (self._known, self._macs, self._former):
                table.pop(oldest, None)
        if name != old:
            self._on_change()
