"""What all questions to name servers share, and the caps on how many are under way."""

import asyncio

from namesieve.errors import BudgetError
from namesieve.recursion.delegations import Delegations
from namesieve.recursion.options import RecursionOptions
from namesieve.recursion.servers import NameServers
from namesieve.upstream.link import Dialer
from namesieve.wire.codes import EDE_OTHER

MAX_IN_FLIGHT = 100  # questions to one zone, for all clients
MAX_IN_ALL = 4000  # each takes a few of the machine's ports
# For all the walks of one client's query. On a slow link it grows to so many round trips.
TIME_LIMIT, TIME_LIMIT_TRIPS = 10.0, 15


class ZoneSlots:
    """Keeps the questions in flight to each zone under the cap. The others wait their turn.

    A question needs one slot for all its queries, so none waits while it holds one.
    """

    def __init__(self) -> None:
        self.in_all = 0
        self._used: dict[str, int] = {}
        self._queues: dict[str, dict[asyncio.Future[None], None]] = {}

    def take(self, zone: str) -> bool:
        """Return False if the zone has no room. Raises BudgetError if we have none."""
        used = self._used.get(zone, 0)
        if used >= MAX_IN_FLIGHT:
            return False
        if self.in_all >= MAX_IN_ALL:
            raise BudgetError(EDE_OTHER, "too many questions to name servers are in flight")
        self._used[zone] = used + 1
        self.in_all += 1
        return True

    def give_back(self, zone: str) -> None:
        self.in_all -= 1
        if used := self._used.pop(zone) - 1:
            self._used[zone] = used
        self.call_next(zone)

    def join_queue(self, zone: str, turn: "asyncio.Future[None]") -> None:
        """`turn` completes when there may be room."""
        self._queues.setdefault(zone, {})[turn] = None

    def leave_queue(self, zone: str, turn: "asyncio.Future[None]") -> None:
        queue = self._queues.get(zone, {})
        queue.pop(turn, None)
        if not queue:
            self._queues.pop(zone, None)

    def call_next(self, zone: str) -> None:
        while zone in self._queues and self._used.get(zone, 0) < MAX_IN_FLIGHT:
            self.leave_queue(zone, turn := next(iter(self._queues[zone])))
            if not turn.done():
                turn.set_result(None)
                return


class Network:
    """One recursor's view of the name servers."""

    def __init__(self, options: RecursionOptions, dialer: Dialer) -> None:
        self.clock = dialer.clock
        self.options = options
        self.servers = NameServers(options.port, dialer)
        self.slots = ZoneSlots()
        self.delegations = Delegations()
        self.queries = 0
