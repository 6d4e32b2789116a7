"""An upstream that does what the test says, over UDP, TCP and TLS."""

import contextlib
import itertools
import os
import socket
import threading
from dataclasses import dataclass

import dns.flags
import dns.message

from tests.support.messages import Client, framed, read_frame, response, until

_ports_given = itertools.count()
_MARK = b"caught up?"


@dataclass
class Received:
    query: dns.message.Message
    wire: bytes
    peer: tuple
    connection: socket.socket | None
    udp: socket.socket

    @property
    def name(self):
        return self.query.question[0].name.to_text(omit_final_dot=True)

    def send(self, reply):
        wire = reply if isinstance(reply, bytes) else reply.to_wire(max_size=65535)
        if self.connection:
            self.connection.sendall(framed(wire))
            return
        if len(wire) > max(self.query.payload, 512):
            cut = response(self.query)
            cut.flags |= dns.flags.TC
            wire = cut.to_wire()
        self.udp.sendto(wire, self.peer)

    def answer(self, address="192.0.2.1"):
        self.send(response(self.query, f"@ 300 A {address}"))


def port_pair(host="127.0.0.1", port=0):
    while True:
        tcp = socket.create_server((host, port), backlog=512)
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            udp.bind(tcp.getsockname())
        except OSError:
            tcp.close()
            udp.close()
            if port:
                raise
        else:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
            return udp, tcp


def hang_up(connections):
    for connection in list(connections):  # not the one that replaces it meanwhile
        with contextlib.suppress(OSError):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)  # below TLS, which is being read


def free_port():
    """From below the kernel's own range, and this test process's alone, so it stays free."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        port = 20_000 + worker % 20 * 500 + next(_ports_given) % 500
        with contextlib.suppress(OSError):
            udp, tcp = port_pair(port=port)
            with udp, tcp:
                return port


class Upstream:
    """`handler` takes a query and returns the reply, or None to leave that to the test."""

    def __init__(self, ip="192.0.2.1", tls=None, port=0):
        self.handler = lambda query: response(query, f"@ 300 A {ip}")
        self.received = []
        self.connections = []
        self.ended = []
        self._tls = tls
        self._udp, self._tcp = port_pair(port=port)
        self.port = self._tcp.getsockname()[1]
        self.address = f"tls://127.0.0.1:{self.port}#dns.test" if tls else f"127.0.0.1:{self.port}"
        for target in (self._serve_udp, self._accept):
            threading.Thread(target=target, daemon=True).start()

    @property
    def names(self):
        return [item.name for item in self.received]

    def says(self, *answers, **options):
        self.handler = lambda query: response(query, *answers, **options)
        return self

    def hold(self):
        self.handler = lambda query: None
        return self

    def wait_for(self, count):
        until(lambda: len(self.received) >= count)
        return self.received[count - 1]

    def catch_up(self):
        """Wait until every datagram that was sent so far has met the handler."""
        with Client(("127.0.0.1", self.port)) as client:
            client.send(_MARK).read_wire()
        return self

    def refuse_tcp(self):
        self._tcp.shutdown(socket.SHUT_RDWR)

    def hang_up(self):
        hang_up(self.connections)

    def close(self):
        self.hang_up()
        for sock in (self._udp, self._tcp):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()

    def _handle(self, wire, peer, connection):
        item = Received(dns.message.from_wire(wire), wire, peer, connection, self._udp)
        reply = self.handler(item.query)
        self.received.append(item)
        if reply is not None:
            item.send(reply)

    def _serve_udp(self):
        with contextlib.suppress(OSError):
            while (packet := self._udp.recvfrom(65535))[1]:
                if packet[0] == _MARK:
                    self._udp.sendto(*packet)
                else:
                    self._handle(*packet, None)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._tcp.accept(), daemon=True).start()

    def _serve(self, connection, peer):
        with contextlib.suppress(OSError, EOFError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_side=True)
            self.connections.append(connection)
            while True:
                self._handle(read_frame(connection), peer, connection)
        self.ended.append(connection)
        connection.close()
