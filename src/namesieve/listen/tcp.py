"""Accept TCP connections, with or without TLS, and hold back clients that do not read."""

import asyncio
import contextlib
import errno
import socket
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any

from namesieve.listen.connections import Connections, Session
from namesieve.listen.sockets import unmapped

# Past this many queries that wait for an upstream, a connection is not read.
MAX_PENDING = 256

# Closing a connection takes a turn of the loop, so each of these may need a spare descriptor.
_ACCEPTS_PER_TURN = 16
_MAX_WRITE_BUFFER = 2**31 - 1  # uvloop takes a C int
_PAUSE_WITHOUT_DESCRIPTORS = 0.1


def _note_server_name(tls: Any, name: str | None, _: object) -> None:
    """Only this callback tells a server which name was asked for."""
    tls.requested_name = name


class TcpSession(Session, asyncio.Protocol):
    """A connection that is read only while its client reads, and few of its queries wait."""

    def __init__(self, connections: Connections, client: str) -> None:
        super().__init__(connections, client)
        self.stream: asyncio.Transport | None = None
        self.is_congested = False
        self._is_reading = True
        self._has_ended = False
        self._opening: asyncio.Task[Any] | None = None

    def open(self, sock: socket.socket, context: ssl.SSLContext | None) -> None:
        if context and not context.sni_callback:
            context.sni_callback = _note_server_name
        loop = asyncio.get_running_loop()
        self._opening = loop.create_task(
            loop.connect_accepted_socket(lambda: self, sock, ssl=context)
        )
        self._opening.add_done_callback(partial(self._on_opened, sock))

    def _on_opened(self, sock: socket.socket, opening: "asyncio.Task[Any]") -> None:
        self._opening = None
        if opening.cancelled() or opening.exception():
            self.connections.leave(self)
            sock.close()

    def serve(self) -> None:
        """Answer what has been received, for as long as `may_serve` says so."""
        raise NotImplementedError

    def may_serve(self) -> bool:
        return not self.is_congested and self.pending < MAX_PENDING

    def write(self, data: bytes) -> None:
        if self.stream and not self.stream.is_closing():
            self.stream.write(data)
        else:
            self.resolver.counters.drops["unsent"] += 1

    def carry_on(self) -> None:
        """Call after anything that may let waiting queries through."""
        stream = self.stream
        if not stream or stream.is_closing():
            return
        self.serve()
        if stream.is_closing():
            return
        if self._has_ended:
            if self.may_serve() and not self.pending:
                stream.close()
        elif self.may_serve() != self._is_reading:
            self._is_reading = not self._is_reading
            (stream.resume_reading if self._is_reading else stream.pause_reading)()

    def hang_up(self) -> None:
        """Close once all is written."""
        if self.stream:
            self.stream.close()

    def end(self) -> None:
        if self.stream:
            self.stream.close()  # TLS says goodbye, but we wait for no answer
            self.stream.abort()
        elif self._opening:
            self._opening.cancel()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.stream = transport  # type: ignore[assignment]
        assert self.stream
        tls = transport.get_extra_info("ssl_object")
        self.take_server_name(getattr(tls, "requested_name", None))
        most = int(self.resolver.config.limits.unsent_bytes)
        self.stream.set_write_buffer_limits(min(most, _MAX_WRITE_BUFFER))

    def connection_lost(self, exc: Exception | None) -> None:
        self.connections.leave(self)

    def eof_received(self) -> bool:
        """A client may close its half and still wait for replies. TLS has no such half."""
        if not self.stream or self.stream.get_extra_info("ssl_object"):
            return False
        self._has_ended = True
        self.carry_on()
        return True

    def pause_writing(self) -> None:
        self.is_congested = True

    def resume_writing(self) -> None:
        self.is_congested = False
        asyncio.get_running_loop().call_soon(self.carry_on)


class TcpListener:
    """Accepts by hand, so that the caps also count connections that are still in a handshake."""

    def __init__(
        self,
        sock: socket.socket,
        connections: Connections,
        new_session: Callable[[str], TcpSession],
        context: Callable[[], ssl.SSLContext | None],
    ) -> None:
        self._socket = sock
        self._connections = connections
        self._new_session = new_session
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._pause: asyncio.TimerHandle | None = None
        self._listen()

    def close(self) -> None:
        if self._pause:
            self._pause.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _listen(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, peer = self._socket.accept()
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM):
                    self.close()
                    self._pause = self._loop.call_later(_PAUSE_WITHOUT_DESCRIPTORS, self._listen)
                return
            session = self._new_session(unmapped(peer[0]))
            if self._connections.enter(session):
                with contextlib.suppress(OSError):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                session.open(sock, self._context())
            else:
                sock.close()
