"""A UDP port that talks to one server. On Linux, rawports.pyx stands in for `Port`."""

import socket

from namesieve.system.address import socket_address

# We offer less than a third of this. A server that sends more is treated as if it had set TC.
MAX_REPLY = 4097
BATCH = 32


def connected_socket(ip: str, port: int) -> socket.socket:
    """The kernel picks a random port, and passes on only what comes from that server."""
    family, peer = socket_address(ip, port)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.connect(peer)
    except OSError:
        sock.close()
        raise
    return sock


class Port:
    """It never waits. Its methods raise OSError if the server cannot be reached."""

    def __init__(self, ip: str, port: int) -> None:
        self._socket = connected_socket(ip, port)
        self.descriptor = self._socket.fileno()

    def send(self, datagrams: list[bytes]) -> None:
        try:
            for data in datagrams:
                self._socket.send(data)
        except BlockingIOError:
            pass  # as good as lost on the way, and sent again in the same manner

    def receive(self, expected: int) -> list[bytes]:
        """Return what has come, up to `expected` datagrams and a batch."""
        found = []
        try:
            for _ in range(min(expected, BATCH)):
                found.append(self._socket.recv(MAX_REPLY))
        except OSError as error:
            if not (found or isinstance(error, BlockingIOError)):
                raise
        return found

    def close(self) -> None:
        self._socket.close()
