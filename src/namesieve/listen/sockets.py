"""Bind the listening sockets, or say why not."""

import contextlib
import errno
import socket
import sys
from collections.abc import Iterable, Sequence

import msgspec

from namesieve.errors import StartError
from namesieve.system import host
from namesieve.system.address import PLAIN, Address, family_of, host_and_port, socket_address

NO_SOCKET = 2
BIND_FAILED = 3

# Elsewhere a wildcard UDP socket cannot choose its source, so each address gets its own socket.
HAS_PKTINFO = sys.platform == "linux"
# Linux lets a socket have an address before the machine does. That still works after root is gone.
HAS_FREEBIND = sys.platform == "linux"

_IP_FREEBIND = 15
_RECEIVE_BUFFER = 4 << 20
_BACKLOG = 1024
_FREE_PORT_TRIES = 20
_NO_SUCH_ADDRESS = (
    "this machine has no such address. Give one of its own with -l, or 0.0.0.0 for all"
)


class NoSuchAddressError(StartError):
    """The machine does not have the address, though it may get it later."""


class Binding(msgspec.Struct):
    """The sockets of one listen address: a set for each serving process."""

    wanted: Address
    address: Address  # with the port that we got
    sets: list[list[socket.socket]]
    is_waiting: bool = False  # for the machine to get the address; it may have no sockets yet

    def sockets(self) -> list[socket.socket]:
        return [sock for sockets in self.sets for sock in sockets]

    def endpoints(self) -> list[Address]:
        """What its sockets really take, each as udp:// or tcp://."""
        found = []
        for sock in self.sets[0]:
            scheme = "udp" if sock.type == socket.SOCK_DGRAM else "tcp"
            takes_both = self.address.host == "::" and is_dual_stack(sock)
            for ip in [self.address.host, *["0.0.0.0"] * takes_both]:
                found.append(Address(scheme, ip, self.address.port))
        return found

    def share_among(self, processes: int) -> None:
        """For sockets that we did not bind: every process reads the same ones."""
        self.sets += [[sock.dup() for sock in self.sets[0]] for _ in range(1, processes)]

    def close(self) -> None:
        for sock in self.sockets():
            sock.close()


def unmapped(client: str) -> str:
    """A dual-stack socket shows an IPv4 client as ::ffff:192.0.2.1."""
    return client.removeprefix("::ffff:") if "." in client.partition("%")[0] else client


def is_dual_stack(sock: socket.socket) -> bool:
    is_ipv6 = sock.family == socket.AF_INET6
    return is_ipv6 and not sock.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)


def is_present(address: Address) -> bool:
    """Whether the machine has this address now."""
    return host.has_address(address.host)


def require_one_present(bindings: Sequence[Binding]) -> None:
    if all(binding.is_waiting for binding in bindings):
        places = ", ".join(str(binding.wanted) for binding in bindings)
        raise StartError(f"cannot listen on {places}: {_NO_SUCH_ADDRESS}", BIND_FAILED)


def bind_all(
    addresses: Sequence[Address], processes: int, may_defer: bool = False
) -> list[Binding]:
    """Bind all or none. Plain addresses with port 0 get one free port between them.

    An address that the machine lacks is bound ahead of its coming where the system allows that.
    Elsewhere it is an error, or with `may_defer` a binding without sockets.
    """
    tries = _FREE_PORT_TRIES if any(address.port == 0 for address in addresses) else 1
    while True:
        bindings: list[Binding] = []
        shared_port = 0
        try:
            for address in addresses:
                port = address.port or (shared_port if address.scheme == PLAIN else 0)
                bindings.append(_bind_or_wait(address, port, processes, may_defer))
                if address.scheme == PLAIN and not address.port:
                    shared_port = bindings[-1].address.port
        except StartError:
            for binding in bindings:
                binding.close()
            tries -= 1
            if not tries:
                raise
        else:
            return bindings


def _bind_or_wait(address: Address, port: int, processes: int, may_defer: bool) -> Binding:
    try:
        return _bind(address, port, processes, is_early=False)
    except NoSuchAddressError:
        if HAS_FREEBIND:
            with contextlib.suppress(NoSuchAddressError):  # it names an interface that is not there
                return _bind(address, port, processes, is_early=True)
        if not may_defer:
            raise
    no_sockets: list[list[socket.socket]] = [[] for _ in range(processes)]
    return Binding(address, msgspec.structs.replace(address, port=port), no_sockets, True)


def _bind(address: Address, port: int, processes: int, is_early: bool) -> Binding:
    # Alone at first: with SO_REUSEPORT we would silently join another server on this port.
    sets = [_bind_set(address, port, is_early, is_shared=False)]
    port = sets[0][0].getsockname()[1]
    binding = Binding(address, msgspec.structs.replace(address, port=port), sets, is_early)
    if processes > 1:
        binding.close()
        try:
            binding.sets = []
            for _ in range(processes):
                binding.sets.append(_bind_set(address, port, is_early, is_shared=True))
        except StartError:
            binding.close()
            raise
    return binding


def _bind_set(address: Address, port: int, is_early: bool, is_shared: bool) -> list[socket.socket]:
    sockets = []
    with contextlib.ExitStack() as undo:
        for kind, ip in _endpoints(address):
            try:
                sock = socket.socket(family_of(ip), kind)
            except OSError as error:
                message = f"cannot make a socket for {address}: {error.strerror}"
                raise StartError(message, NO_SOCKET) from None
            undo.enter_context(sock)
            if is_early:
                with contextlib.suppress(OSError):  # then the bind fails, and says why
                    sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            try:
                _prepare(sock, ip, port, is_shared)
            except OSError as error:
                failure = NoSuchAddressError if _is_absence(error) else StartError
                raise failure(_explain(error, ip, port, kind), BIND_FAILED) from None
            port = sock.getsockname()[1]
            sockets.append(sock)
        undo.pop_all()
    return sockets


def _is_absence(error: OSError) -> bool:
    return isinstance(error, socket.gaierror) or error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV)


def _endpoints(address: Address) -> Iterable[tuple[socket.SocketKind, str]]:
    ip = address.ip
    if "udp" in address.protocols:
        if ip and ip.is_unspecified and not HAS_PKTINFO:
            own = [item for item, _ in host.interfaces() if item.version == ip.version]
            usable = [str(item) for item in own if item.version == 4 or not item.is_link_local]
            yield from ((socket.SOCK_DGRAM, text) for text in usable or [address.host])
        else:
            yield socket.SOCK_DGRAM, address.host
    if "tcp" in address.protocols:
        yield socket.SOCK_STREAM, address.host


def _prepare(sock: socket.socket, ip: str, port: int, is_shared: bool) -> None:
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    if sys.platform != "win32" and is_shared:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    if sock.type == socket.SOCK_DGRAM:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
    elif sys.platform != "win32":  # where this option would let us take a port in use
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(socket_address(ip, port)[1])
    if sock.type == socket.SOCK_STREAM:
        sock.listen(_BACKLOG)
    sock.setblocking(False)


def _explain(error: OSError, ip: str, port: int, kind: socket.SocketKind) -> str:
    protocol = "UDP" if kind == socket.SOCK_DGRAM else "TCP"
    cause = str(error.strerror)
    if error.errno == errno.EADDRINUSE and port == 53:
        cause = (
            "the port is in use, most likely by systemd-resolved or dnsmasq. Set "
            "DNSStubListener=no in /etc/systemd/resolved.conf and restart it, "
            "or pick another address with -l or port with -p"
        )
    elif error.errno == errno.EADDRINUSE:
        cause = (
            f"the port is in use (`ss -tulpn sport = :{port}` names the program). "
            "Stop that, or pick another port with -p"
        )
    elif error.errno in (errno.EACCES, errno.EPERM):
        cause = (
            "permission denied, as this port needs privileges. Run with sudo (--user drops root "
            "again), grant CAP_NET_BIND_SERVICE, or pick a high port with -p 5300"
        )
    elif _is_absence(error):
        cause = _NO_SUCH_ADDRESS
    return f"cannot listen on {host_and_port(ip, port)} ({protocol}): {cause}"
