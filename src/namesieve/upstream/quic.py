"""DNS over QUIC (RFC 9250): one connection, and a stream for each query."""

import asyncio
import socket
import ssl
from typing import cast

from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.tls import SessionTicket

from namesieve.errors import UpstreamError
from namesieve.system.address import Address
from namesieve.system.tls import refusal
from namesieve.upstream.connection import IDLE_TIMEOUT, Connection
from namesieve.upstream.link import Dialer, Link, Transaction, Transport
from namesieve.upstream.ports import connected_socket
from namesieve.wire.codes import MAX_MESSAGE
from namesieve.wire.stream import Frames, frame

_REQUEST_CANCELLED = 3


class QuicTransport(Transport):
    """It keeps the latest session ticket, so that the next connection can resume."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        super().__init__(address, dialer)
        self.handshake_trips = 2  # a server may first test our address
        self.ticket: SessionTicket | None = None

    def open(self, ip: str) -> Link:
        return QuicLink(self, ip)

    def keep_ticket(self, ticket: SessionTicket) -> None:
        self.ticket = ticket


class _Endpoint(QuicConnectionProtocol):
    """aioquic's timers on a socket of ours. After the handshake, events go to the link."""

    def __init__(self, quic: QuicConnection, sock: socket.socket) -> None:
        super().__init__(quic)
        self.handshake: asyncio.Future[None] = self._loop.create_future()
        self.link: QuicLink | None = None
        self._socket = sock
        self._peer = sock.getpeername()
        self.connection_made(cast(asyncio.BaseTransport, self))
        self._loop.add_reader(sock.fileno(), self._read)
        self.connect(self._peer)

    def quic_event_received(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.ConnectionTerminated):
            self._on_error(OSError(_explain(event.reason_phrase)))
        elif self.link:
            self.link.on_event(event)
        elif isinstance(event, events.HandshakeCompleted) and not self.handshake.done():
            self.handshake.set_result(None)

    def sendto(self, data: bytes, peer: object) -> None:
        try:
            if self._socket.fileno() >= 0:
                self._socket.send(data)
        except BlockingIOError:
            pass  # QUIC sends it again
        except OSError as error:
            self._loop.call_soon(self._on_error, error)

    def release(self) -> None:
        self.close()
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _read(self) -> None:
        try:
            data = self._socket.recv(MAX_MESSAGE)
        except BlockingIOError:
            return
        except OSError as error:
            self._on_error(error)
        else:
            self.datagram_received(data, self._peer)
            if self._quic._close_event:  # aioquic would tell only after several round trips
                self.quic_event_received(self._quic._close_event)
            elif self.link:
                self.link.send_waiting()

    def _on_error(self, error: OSError) -> None:
        if self.link:
            self.link.lose(error)
        elif not self.handshake.done():
            self.handshake.set_exception(error)


class QuicLink(Connection):
    """A connection with a stream for each query."""

    transport: QuicTransport

    def __init__(self, transport: QuicTransport, ip: str) -> None:
        super().__init__(transport, ip)
        self._replies: dict[int, Frames] = {}

    async def connect(self, ip: str) -> bool:
        started = self._clock.now()
        quic = QuicConnection(
            configuration=self._configuration(), session_ticket_handler=self.transport.keep_ticket
        )
        endpoint = _Endpoint(quic, connected_socket(ip, self.transport.address.port))
        try:
            await endpoint.handshake
        except BaseException:  # which is also how a slower handshake ends
            endpoint.release()
            raise
        self.transport.round_trip.measure_handshake(self._clock.now() - started)
        self._quic, self._endpoint, endpoint.link = quic, endpoint, self
        return True

    def can_write(self) -> bool:
        # aioquic would queue a stream beyond the server's limit, where we cannot see it wait.
        return self._quic.get_next_available_stream_id() // 4 < self._quic._remote_max_streams_bidi

    def write(self, transaction: Transaction) -> int:
        key = self._quic.get_next_available_stream_id()
        query = frame(transaction.request.to_wire(0, padded=True))  # ID 0: section 4.2.1
        self._quic.send_stream_data(key, query, end_stream=True)
        self._replies[key] = Frames()
        self._endpoint.transmit()
        return key

    def forget(self, transaction: Transaction) -> None:
        if self.pending.get(transaction.key) is transaction and transaction.key in self._replies:
            del self._replies[transaction.key]
            self._quic.stop_stream(transaction.key, _REQUEST_CANCELLED)
        super().forget(transaction)

    def release(self) -> None:
        super().release()
        if self.is_established:
            self._endpoint.release()

    def _configuration(self) -> QuicConfiguration:
        trust = self.transport.dialer.trust
        configuration = QuicConfiguration(
            alpn_protocols=["doq"],
            server_name=self.transport.address.tls_name.partition("%")[0],
            idle_timeout=IDLE_TIMEOUT,
            session_ticket=self.transport.ticket,
        )
        configuration.initial_rtt = max(self.transport.round_trip.smoothed, 0.1)
        self.transport.ticket = None  # one use each: RFC 9250 section 5.5.3
        system = ssl.get_default_verify_paths()
        if trust.ca_file:
            configuration.load_verify_locations(trust.ca_file)
        elif system.cafile or system.capath:  # else aioquic takes certifi's
            configuration.load_verify_locations(system.cafile, system.capath)
        if trust.identity:
            configuration.load_cert_chain(trust.identity.cert, trust.identity.key)
        return configuration

    def on_event(self, event: events.QuicEvent) -> None:
        if not self.is_closed and isinstance(event, events.StreamDataReceived | events.StreamReset):
            if not (frames := self._replies.get(event.stream_id)):
                return
            reply = None
            if isinstance(event, events.StreamDataReceived):
                frames.feed(event.data)
                if (reply := frames.take()) is None and not event.end_stream:
                    return
            del self._replies[event.stream_id]
            transaction = self.pending[event.stream_id]
            if reply is None:
                self.settle(transaction, UpstreamError("it ended the stream without a reply"))
            else:
                self.settle_with(transaction, reply)


def _explain(reason: str) -> str:
    if "doesn't match" in reason:
        return refusal("its name does not match", "name")
    if "certificate" in reason.lower():
        return refusal(reason, "date" if "valid" in reason else "issuer")
    return f"it closed the connection: {reason}" if reason else "it closed the connection"
