"""The QUIC listener (RFC 9250)."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Any, cast

from aioquic import tls
from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection

from namesieve.listen.connections import MAX_REQUEST_BYTES, Connections, Session
from namesieve.listen.sockets import unmapped
from namesieve.listen.tcp import MAX_PENDING
from namesieve.listen.udp import MAX_DATAGRAM, DatagramSocket
from namesieve.pipeline.access import with_id
from namesieve.wire.reply import ENCRYPTED
from namesieve.wire.stream import frame

PROTOCOL_ERROR = 2
REQUEST_CANCELLED = 3
EXCESSIVE_LOAD = 4

_DATAGRAMS_PER_TURN = 32
# aioquic holds what arrives out of order, up to a window that starts at this size.
_RECEIVE_WINDOW = 64 << 10


class QuicListener:
    """The QUIC connections of one socket. Each new one gets the current certificate."""

    def __init__(
        self,
        sock: socket.socket,
        connections: Connections,
        current: Callable[[], QuicConfiguration],
    ) -> None:
        self._socket = DatagramSocket(sock)
        self._descriptor = sock.fileno()
        self._connections = connections
        self._current = current
        self._configuration = QuicConfiguration(
            is_client=False, alpn_protocols=["doq"], max_data=_RECEIVE_WINDOW
        )
        self._peer = ""
        # A retry proves the client's address before access control or a cap relies on it.
        self._server = QuicServer(
            configuration=self._configuration, create_protocol=self._connect, retry=True
        )
        self._server.connection_made(cast(asyncio.BaseTransport, self))
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, self._read)

    def sendto(self, data: bytes, peer: Any) -> None:
        with contextlib.suppress(OSError):  # QUIC sends it again
            self._socket.send(data, peer)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)

    def _read(self) -> None:
        for field in ("certificate", "certificate_chain", "private_key"):
            setattr(self._configuration, field, getattr(self._current(), field))
        self._configuration.idle_timeout = self._connections.resolver.config.limits.idle_timeout
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, peer = self._socket.receive(MAX_DATAGRAM)
            except OSError:
                return
            self._peer = unmapped(peer[0])
            self._server.datagram_received(data, peer)

    def _connect(self, quic: QuicConnection, **_: object) -> QuicConnectionProtocol:
        session = QuicSession(self._connections, self._peer, quic)
        if not self._connections.enter(session):
            self._loop.call_soon(session.end, EXCESSIVE_LOAD)
        return session.endpoint


def _watch_server_name(quic: Any, take: Callable[[str | None], None]) -> None:
    """aioquic reads the name and keeps it nowhere, so we read the ClientHello too."""
    initialize = quic._initialize

    def initialize_and_watch(peer_cid: bytes) -> None:
        initialize(peer_cid)
        handle_hello = quic.tls._server_handle_hello

        def read_and_handle(hello: Any, *more: object, **named: object) -> None:
            handle_hello(hello, *more, **named)
            hello.seek(0)
            take(tls.pull_client_hello(hello).server_name)

        quic.tls._server_handle_hello = read_and_handle

    quic._initialize = initialize_and_watch


class _ServerEndpoint(QuicConnectionProtocol):
    """Hands on aioquic's events, and reports each datagram, as an acknowledgement raises none."""

    def __init__(self, quic: QuicConnection, session: "QuicSession") -> None:
        super().__init__(quic)
        self._session = session

    def quic_event_received(self, event: events.QuicEvent) -> None:
        self._session.on_event(event)

    def datagram_received(self, data: bytes | str, addr: Any) -> None:
        super().datagram_received(data, addr)
        self._session.carry_on()


class QuicSession(Session):
    """A DoQ connection. Every stream is ended from our side too, which frees its place.

    Queries wait while the client leaves more than `limits.unsent_bytes` unacknowledged.
    """

    carrier = ENCRYPTED

    def __init__(self, connections: Connections, client: str, quic: QuicConnection) -> None:
        super().__init__(connections, client)
        self.endpoint = _ServerEndpoint(quic, self)
        self._quic = quic
        _watch_server_name(quic, self.take_server_name)
        self._unfinished: dict[int, bytes] = {}
        self._whole: dict[int, bytes] = {}
        self._unacknowledged: dict[int, int] = {}  # each reply's size
        self._has_ended = False

    def end(self, code: int = 0) -> None:
        self._has_ended = True
        self.connections.leave(self)
        self.endpoint.close(code)

    def deliver(self, reply: bytes, token: object) -> None:
        assert isinstance(token, int)
        self.pending -= 1
        self._send(token, reply)
        self._serve()
        self.endpoint.transmit()

    def on_event(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.ConnectionTerminated):
            self._has_ended = True
            self.connections.leave(self)
        elif isinstance(event, events.StreamReset):
            self._unfinished.pop(event.stream_id, None)
            self._whole.pop(event.stream_id, None)
            if event.stream_id % 4:
                self.end(PROTOCOL_ERROR)
            else:  # section 4.3.1
                self._quic.reset_stream(event.stream_id, REQUEST_CANCELLED)
        elif isinstance(event, events.StreamDataReceived) and not self._has_ended:
            data = self._unfinished.pop(event.stream_id, b"") + event.data
            (self._whole if event.end_stream else self._unfinished)[event.stream_id] = data
            self._serve()
            held = sum(map(len, (*self._unfinished.values(), *self._whole.values())))
            if held > MAX_REQUEST_BYTES:
                self.end(EXCESSIVE_LOAD)

    def carry_on(self) -> None:
        if self._whole:
            self._serve()
            self.endpoint.transmit()

    def _serve(self) -> None:
        while self._whole and not self._has_ended and self._has_room():
            stream = next(iter(self._whole))
            self._on_query(stream, self._whole.pop(stream))

    def _has_room(self) -> bool:
        # aioquic forgets a stream once all of it is acknowledged, and has no other way to tell.
        streams = self._quic._streams
        sizes = self._unacknowledged = {
            stream: size for stream, size in self._unacknowledged.items() if stream in streams
        }
        is_within = sum(sizes.values()) <= self.resolver.config.limits.unsent_bytes
        return is_within and self.pending < MAX_PENDING

    def _on_query(self, stream: int, data: bytes) -> None:
        # Section 4.3.3: one whole query with ID 0, on a two-way stream of the client's.
        is_sound = stream % 4 == 0 and int.from_bytes(data[:2]) == len(data) - 2
        reply: bytes | None = b""
        if is_sound and data[2:4] == b"\0\0":
            reply = self.resolver.handle(
                data[2:], with_id(self.client, self.client_id), self, stream
            )
        if reply is None:
            self.pending += 1
        elif reply:
            self._send(stream, reply)
        else:
            self.end(PROTOCOL_ERROR)

    def _send(self, stream: int, reply: bytes) -> None:
        self.note_activity()
        try:
            self._quic.send_stream_data(stream, frame(reply), end_stream=True)
            self._unacknowledged[stream] = len(reply)
        except (AssertionError, RuntimeError, ValueError):  # the client cancelled the stream
            self.resolver.counters.drops["unsent"] += 1
