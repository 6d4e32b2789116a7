"""What this machine says of itself: its addresses and its resolvers."""

import contextlib
import ipaddress
import socket
import sys

import ifaddr

from namesieve.system.address import PLAIN, Address, IPAddress, Network, parse_ip, socket_address

RESOLV_CONF = "/etc/resolv.conf"


def interfaces() -> list[tuple[IPAddress, Network]]:
    found = []
    with contextlib.suppress(OSError):
        for adapter in ifaddr.get_adapters():
            for item in adapter.ips:
                text = item.ip if isinstance(item.ip, str) else item.ip[0]
                interface = ipaddress.ip_interface(f"{text}/{item.network_prefix}")
                found.append((interface.ip, interface.network))
    return found


def subnets() -> list[Network]:
    # A VPN's interface may claim a prefix like /0, and that must not open the server to all.
    return [network for _, network in interfaces() if network.prefixlen >= 8]


def gateways() -> list[str]:
    """The IPv4 addresses of this machine's routers. Only Linux tells."""
    with contextlib.suppress(OSError), open("/proc/net/route") as file:
        numbers = {int(line.split()[2], 16) for line in file.readlines()[1:]} - {0}
        return [socket.inet_ntoa(number.to_bytes(4, sys.byteorder)) for number in numbers]
    return []


def descriptor_limit() -> int:
    """How many files and sockets this process may have open."""
    if sys.platform != "win32":
        import resource

        if (soft := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) != resource.RLIM_INFINITY:
            return soft
    return sys.maxsize


def has_address(ip: str) -> bool:
    try:
        family, place = socket_address(ip, 0)
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind(place)
    except OSError:
        return False
    return True


def has_ipv6_loopback() -> bool:
    return has_address("::1")


def system_resolvers() -> list[Address]:
    hosts = []
    if sys.platform == "win32":
        import dns.resolver

        with contextlib.suppress(dns.resolver.NoResolverConfiguration):
            hosts = [str(server) for server in dns.resolver.Resolver().nameservers]
    else:
        with contextlib.suppress(OSError), open(RESOLV_CONF, errors="replace") as file:
            rows = [line.split() for line in file]
            hosts = [row[1] for row in rows if len(row) > 1 and row[0] == "nameserver"]
    return [Address(PLAIN, str(ip), 53) for host in hosts if (ip := parse_ip(host))]


def static_names() -> set[str]:
    """The names that the system resolves without DNS."""
    with contextlib.suppress(OSError), open("/etc/hosts", errors="replace") as file:
        return {name.lower() for line in file for name in line.partition("#")[0].split()[1:]}
    return set()


def reaches(upstream: Address, listener: Address) -> bool:
    """Whether a query sent to an upstream would arrive at a listener of this machine."""
    if upstream.port != listener.port or not upstream.protocols & listener.protocols:
        return False
    target = parse_ip("127.0.0.1" if upstream.host == "localhost" else upstream.host)
    bound = listener.ip
    if target is None or bound is None or target.version != bound.version:
        return False
    if target.is_unspecified:
        return bound.is_loopback or bound.is_unspecified
    if bound.is_unspecified:
        return target.is_loopback or any(target == ip for ip, _ in interfaces())
    return target == bound
