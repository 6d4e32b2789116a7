"""Caps on connections: in all, for each client, and on those that do nothing."""

from __future__ import annotations

from namesieve.devices.ids import ServerNames
from namesieve.pipeline.query import Channel
from namesieve.pipeline.resolver import Resolver
from namesieve.system import host
from namesieve.system.address import parse_ip
from namesieve.system.clock import Timer

# Of the requests that one HTTP/2 or QUIC connection has begun and we have not yet taken up.
MAX_REQUEST_BYTES = 256 << 10


class Session(Channel):
    """One client's connection, of any protocol."""

    is_proxy = False

    def __init__(self, connections: Connections, client: str) -> None:
        self.connections = connections
        self.resolver = connections.resolver
        self.client = client
        self.client_id = ""  # from the TLS server name
        self.pending = 0  # queries that wait for an upstream
        self.last_active = connections.resolver.clock.now()

    def take_server_name(self, name: str | None) -> None:
        self.client_id = self.connections.server_names.id_in(name or "")

    def note_activity(self) -> None:
        """Only a whole message counts, so that a trickle of bytes holds no connection open."""
        self.last_active = self.resolver.clock.now()

    def end(self) -> None:
        """Close at once."""
        raise NotImplementedError


class Connections:
    """Admits the connections of one process while the caps allow, and ends idle ones."""

    def __init__(self, resolver: Resolver) -> None:
        self.resolver = resolver
        self.server_names = ServerNames()
        self.sessions: dict[Session, None] = {}
        self._by_client: dict[str, dict[Session, None]] = {}
        self._timer: Timer | None = None
        # The other half is for upstreams and files, or idle clients could fail every miss.
        self._descriptors = host.descriptor_limit() // 2

    def enter(self, session: Session) -> bool:
        """At a cap the longest idle connection makes room, so idlers cannot lock others out."""
        limits = self.resolver.config.limits
        most = min(limits.connections, self._descriptors)
        own = self._by_client.get(session.client, {})
        ip = parse_ip(session.client.partition("%")[0])
        if not session.is_proxy and not (ip and self.resolver.policy.admits(ip)):
            # A stranger is told REFUSED while there is room to spare, and takes nobody's place.
            has_room = len(self.sessions) < most // 2 and len(own) < 8
        elif not session.is_proxy and len(own) >= limits.connections_per_client:
            has_room = self._evict(own)
        else:
            has_room = len(self.sessions) < most or self._evict(self.sessions)
        if has_room:
            self.sessions[session] = None
            self._by_client.setdefault(session.client, {})[session] = None
            self._sweep_soon()
        else:
            self.resolver.counters.drops["connection"] += 1
        return has_room

    def leave(self, session: Session) -> None:
        if session in self.sessions:
            del self.sessions[session]
            own = self._by_client[session.client]
            del own[session]
            if not own:
                del self._by_client[session.client]

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for session in list(self.sessions):
            self._end(session)

    def _end(self, session: Session) -> None:
        self.leave(session)
        session.end()

    def _evict(self, sessions: dict[Session, None]) -> bool:
        idle = [session for session in sessions if not session.pending]
        if idle:
            self.resolver.counters.drops["connection"] += 1
            self._end(min(idle, key=lambda session: session.last_active))
        return bool(idle)

    def _sweep_soon(self) -> None:
        if self.sessions and not self._timer:
            self._timer = self.resolver.clock.call_later(1, self._sweep)

    def _sweep(self) -> None:
        self._timer = None
        self._sweep_soon()
        cutoff = self.resolver.clock.now() - self.resolver.config.limits.idle_timeout
        for session in [s for s in self.sessions if s.last_active <= cutoff and not s.pending]:
            self._end(session)
