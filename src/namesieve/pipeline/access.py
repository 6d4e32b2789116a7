"""Who may ask, how often, and which rules they meet."""

import ipaddress
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from namesieve.devices.forwarders import Origin, address_and_mac, split_origin
from namesieve.devices.pauses import ClientPauses
from namesieve.rules.clients import Device
from namesieve.rules.policy import Policy
from namesieve.rules.rule import EVERYONE, TIMED
from namesieve.rules.view import View
from namesieve.system.address import Network, parse_ip
from namesieve.system.clock import Clock

# Source addresses can be forged without end, so what we remember of them is bounded.
_MAX_REMEMBERED = 20_000


def with_id(address: str, id: str) -> str:
    """How a listener names a client that has given an ID."""
    return f"{address} {id}" if id else address


class Client:
    """What we know of one source."""

    __slots__ = ("device", "is_forwarder", "network", "view")

    def __init__(self, device: Device, view: View | None, network: bytes | None) -> None:
        self.device = device
        self.is_forwarder = False  # then its queries may say who really asks
        self.view = view  # None: it may not ask
        self.network = network  # whose rate limit it shares; None: it has none


class Access:
    """Remembers each client's view until the time, a pause or news of a device may change it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.identify: Callable[[str, str, str], Device] = Device  # by address, MAC and ID
        self.forwarders: Sequence[Network] = ()
        self.pauses = ClientPauses(clock)
        self._clients: dict[str | tuple[Device, Origin], Client] = {}
        self._spent: dict[bytes, int] = {}  # queries in this second, by network
        self._pause_end = 0.0  # by the clock that never jumps
        self._is_paused = False
        self._valid_from = self._valid_until = 0.0

    @property
    def paused_until(self) -> float:
        """In Unix time, or 0. A pause lasts as long as it was asked for, even if that jumps."""
        left = self._pause_end - self._clock.now()
        return round(self._clock.wall() + left, 3) if self._pause_end and left > 0 else 0.0

    def pause_until(self, until: float) -> None:
        self._pause_end = until and self._clock.now() + until - self._clock.wall()

    def configure(self, policy: Policy, rate_limit: int) -> None:
        self._policy, self._rate_limit = policy, rate_limit

    def client(self, address: str) -> Client:
        client = self._clients.get(address)
        if client is None:
            client = self._remember(address, self._new_client(address))
        return client

    def behind(self, forwarder: Client, data: bytes) -> tuple[Client, bytes]:
        """Return who really asks, and the query without what says so."""
        data, origin = split_origin(data)
        key = (forwarder.device, origin)
        client = self._clients.get(key)
        if client is None:
            address, mac = address_and_mac(origin)
            client = forwarder
            if address or mac:
                device = self.identify(address, mac, "")
                if not device.address:
                    device = replace(device, address=forwarder.device.address)
                client = Client(device, self._view_for(device), forwarder.network)
            self._remember(key, client)
        return client, data

    def is_over_limit(self, client: Client) -> bool:
        """Count a query over UDP."""
        if client.network is None:
            return False
        spent = self._spent[client.network] = self._spent.get(client.network, 0) + 1
        return spent > self._rate_limit

    def start_second(self) -> bool:
        """Return whether the clients' views may have changed."""
        self._spent.clear()
        if self.pauses.drop_ended():
            self.forget_devices()
        is_current = self._valid_from <= self._clock.wall() < self._valid_until
        if is_current and self._is_paused == (self.paused_until > 0):
            return False
        self.forget_clients()
        return True

    def forget_devices(self) -> None:
        """Ready replies stay true: they belong to views, and only clients change theirs."""
        self._clients.clear()

    def forget_clients(self) -> None:
        self._clients.clear()
        self._is_paused = self.paused_until > 0
        self._valid_from = self._clock.wall()
        self._valid_until = self._policy.next_change(self._valid_from)

    def _remember(self, key: str | tuple[Device, Origin], client: Client) -> Client:
        if len(self._clients) >= _MAX_REMEMBERED:
            self._clients.clear()
        self._clients[key] = client
        return client

    def _new_client(self, source: str) -> Client:
        address, _, id = source.partition(" ")
        ip = parse_ip(address.partition("%")[0])
        if ip is None or not self._policy.admits(ip, id):
            return Client(Device(address, "", id), None, None)
        network = None
        if self._rate_limit and not self._policy.is_neighbour(ip):
            network = ip.packed[: 3 if isinstance(ip, ipaddress.IPv4Address) else 7]
        device = self.identify(address, "", id)
        client = Client(device, self._view_for(device), network)
        client.is_forwarder = client.view is not None and any(
            ip in forwarders for forwarders in self.forwarders
        )
        return client

    def _view_for(self, device: Device) -> View | None:
        if self._policy.denies(device):
            return None
        view = self._policy.view(device.ip, self._valid_from, None, device)
        if self.pauses.until(device):
            return view.unfiltered()
        return view.unfiltered(EVERYONE + TIMED) if self._is_paused else view
