"""Addresses of upstreams and listeners, as users write them."""

import ipaddress
import re
import socket
from typing import Any

import msgspec

from namesieve.errors import ConfigError, shown_url
from namesieve.wire import names

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
IPAddress = ipaddress.IPv4Address | ipaddress.IPv6Address

PLAIN = ""  # UDP and TCP
PORTS = {PLAIN: 53, "udp": 53, "tcp": 53, "tls": 853, "quic": 853, "https": 443, "http": 80}
ENCRYPTED = ("tls", "https", "quic")

PRIVATE_NETWORKS = tuple(
    ipaddress.ip_network(text)
    for text in (
        *("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16"),
        *("100.64.0.0/10", "::1/128", "fc00::/7", "fe80::/10"),
    )
)

_FORMS = "write it like 9.9.9.9, 127.0.0.1:5353, [::1]:53 or tls://9.9.9.9#dns.quad9.net"
_HOST_AND_PORT = re.compile(r"\[([^\]]+)\](?::(.*))?|([^:]*)(?::(.*))?", re.DOTALL)


class Address(msgspec.Struct, frozen=True):
    """Where a server is, and over which transport."""

    scheme: str
    host: str
    port: int
    path: str = ""
    name: str = ""  # to verify in the certificate, if that is not the host
    login: str = ""  # USER:PASSWORD for DoH, percent-encoded. It is never shown.

    @property
    def ip(self) -> IPAddress | None:
        return parse_ip(self.host)

    @property
    def protocols(self) -> set[str]:
        """Which of udp and tcp it takes."""
        if self.scheme == PLAIN:
            return {"udp", "tcp"}
        return {"udp"} if self.scheme in ("udp", "quic") else {"tcp"}

    @property
    def tls_name(self) -> str:
        return self.name or self.host

    def __str__(self) -> str:
        scheme = f"{self.scheme}://" if self.scheme else ""
        if not self.host:
            return scheme
        name = f"#{self.name}" if self.name else ""
        return f"{scheme}{host_and_port(self.host, self.port)}{self.path}{name}"

    def __repr__(self) -> str:
        return f"Address({self})"


RECURSIVE = Address("recursive", "", 0)  # as an upstream: we ask the name servers ourselves


def family_of(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def socket_address(ip: str, port: int) -> tuple[socket.AddressFamily, tuple[Any, ...]]:
    return family_of(ip), socket.getaddrinfo(ip, port)[0][4] if "%" in ip else (ip, port)


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(listeners: list[Address]) -> Address:
    """Where this machine can ask a server: at a plain listener, if it has one."""
    address = min(listeners, key=lambda item: (item.scheme != PLAIN, item.scheme != "udp"))
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return msgspec.structs.replace(address, host=host)


def parse_ip(text: str) -> IPAddress | None:
    try:
        ip = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(ip, "ipv4_mapped", None) or ip


def is_private(ip: IPAddress | None) -> bool:
    return ip is not None and any(ip in network for network in PRIVATE_NETWORKS)


def parse_network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ConfigError(
            f"{text!r} is not an address or a network; write it like 192.168.1.0/24"
        ) from None


def parse_address(text: str, plain_port: int = 53) -> Address:
    try:
        return _parse(text.strip(), plain_port)
    except ConfigError as error:
        shown = shown_url(text)
        if re.search("[/#].*@", text.partition("://")[2]):  # the cause would quote a piece of it
            mend = "in a password, write / as %2F and # as %23"
            raise ConfigError(f"bad address {shown!r}: {mend}") from None
        raise ConfigError(f"bad address {shown!r}: {error}; {_FORMS}") from None


def parse_upstream(text: str) -> Address:
    if text.strip().lower().startswith("recursive://"):
        raise ConfigError("recursive:// stands alone, among a server's upstreams; see also --trace")
    address = parse_address(text)
    if address.scheme == "http":
        raise ConfigError(
            f"the upstream {shown_url(text)!r} would not be encrypted; write https://"
        )
    if address.port == 0:
        raise ConfigError(f"the upstream {shown_url(text)!r} needs a port from 1 to 65535")
    return address


def _parse(text: str, plain_port: int) -> Address:
    scheme, _, rest = text.partition("://") if "://" in text else (PLAIN, "", text)
    scheme = scheme.lower()
    if scheme not in PORTS:
        raise ConfigError("the schemes are udp, tcp, tls, https and quic")
    rest, _, name = rest.partition("#")
    rest, _, path = rest.partition("/")
    login, _, rest = rest.rpartition("@")
    if login and scheme not in ("https", "http"):
        raise ConfigError("only an https address has a user and a password")
    if login and ":" not in login:
        login += ":"
    if scheme in ("https", "http"):
        path = "/" + (path or "dns-query")
        if not re.fullmatch(r"[!-~]+", path):
            raise ConfigError("the path must be ASCII without spaces")
    elif path:
        raise ConfigError("only an https address has a path")

    host, port = rest, None
    if not parse_ip(rest) and (match := _HOST_AND_PORT.fullmatch(rest)):
        host, port = match[1] or match[3], match[2] if match[1] else match[4]
    if name.isdigit() and port is None:
        port, name = name, ""  # dnsmasq's 1.1.1.1#5353
    if name and scheme not in ENCRYPTED:
        raise ConfigError("#name is the name in a certificate, so it needs tls://")
    if port is not None and not (re.fullmatch(r"[0-9]{1,5}", port) and int(port) <= 65535):
        raise ConfigError("the port must be a number up to 65535")
    default = plain_port if PORTS[scheme] == 53 else PORTS[scheme]
    return Address(scheme, _host(host), int(port or default), path, name and _host(name), login)


def _host(text: str) -> str:
    if text.isascii() and (ip := parse_ip(text)):
        return str(ip)
    if re.fullmatch(r"[0-9.]*", text) or "*" in text:
        raise ConfigError(f"{text!r} is neither an IP address nor a host name")
    return names.from_user(text)
