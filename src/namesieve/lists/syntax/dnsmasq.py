"""dnsmasq's options for blocks, records and routes."""

import re
import socket

from namesieve.errors import ConfigError
from namesieve.lists.compiled import HostsDomain
from namesieve.lists.syntax.collector import Collector
from namesieve.rules.conditions import Conditions
from namesieve.rules.records import ADDRESSES, MAX_TTL, ONE_TYPE, parse_record, txt_rdata
from namesieve.rules.routes import DOTLESS, levels, reverse_domains
from namesieve.rules.rule import OWN_TTL
from namesieve.system.address import parse_network, parse_upstream
from namesieve.wire import names
from namesieve.wire.codes import AAAA, TXT
from namesieve.wire.text import address_type, pack_address

# An option has a value, or else is a switch. Switches with no hyphen are too like titles.
OPTION = re.compile(
    r"(?:--)?(?:([a-z][a-z0-9-]*)\s*=\s*(.*)|((?:no|log|bind|dhcp|enable|dns|dnssec|bogus|domain"
    r"|expand|strict|stop|all|local|localise|clear|filter|proxy|read|rebind|quiet|keep|add)"
    r"-[a-z0-9-]+|dnssec|filterwin2k))",
    re.IGNORECASE,
)
UP_TO_COMMENT = re.compile(r'(?:"(?:\\.|[^"\\])*+"|\s(?!#)|\S)*+')
# Its text may hold what starts a comment, or ends a row, in other syntaxes.
TEXT_OPTION = re.compile(r"(?i)(?:--)?txt-record\s*=" + UP_TO_COMMENT.pattern)

_PIECE = re.compile(r'"(?:\\.|[^"\\])*+"|,\s*|[^",]+|"')
_ESCAPES = dict(zip('"\\tnbre', '"\\\t\n\b\r\x1b', strict=True))
_RECORD_OPTIONS = ("host-record", "cname", "txt-record", "mx-host", "srv-host", "ptr-record")
_HOST_OPTIONS = ("addn-hosts", "hostsdir", "expand-hosts", "domain", "domain-needed")
_NULL_IPV6 = bytes(16)


class DnsmasqReader:
    """Options come in any order, so those that depend on others wait for the end of the file."""

    def __init__(self, out: Collector) -> None:
        self._out = out
        self._wildcards: set[str] = set()  # the domains that `address=` gives an address
        # Each with its line's number and text:
        self._without_ipv6: list[tuple[str, int, str]] = []
        self._services: list[tuple[list[str], int, str]] = []
        self._mail_domains: list[tuple[str, int, str]] = []  # of `mx-host=` without a target
        self._mx_target = ""

    def read(self, match: re.Match[str]) -> None:
        out = self._out
        option, value = (match[1] or match[3]).lower(), match[2] or ""
        out.is_option = True
        if option in ("address", "server", "local") and value.lstrip('"').startswith("/"):
            self._read_domains(option, value.replace('"', ""))
        elif option == "rev-server" and "," in value:
            network, _, target = value.partition(",")
            for domain in reverse_domains(parse_network(network.strip())):
                out.route(domain, _upstream(target.strip()))
        elif option == "bogus-nxdomain":
            out.network(parse_network(value.strip('"')), conditions=Conditions(reply="nxdomain"))
        elif option == "mx-target" and out.takes_records:
            self._mx_target = names.from_user(value.strip('"'))
        elif option == "mx-host" and value and "," not in value:
            self._mail_domains.append((_fields(value)[0], out.line, out.text))
        elif option in _RECORD_OPTIONS:
            fields = _fields(value)
            if len(fields) < 2:
                raise ConfigError(f"{option} needs a name and a value")
            if option == "srv-host" and fields[0].count(".") == 1:
                self._services.append((fields, out.line, out.text))
            else:
                _read_record(option, fields, out)
        elif option in _HOST_OPTIONS and out.takes_records:
            _read_host_option(option, value, out)
        else:
            out.leave_out(option)

    def finish(self) -> None:
        out = self._out
        out.is_option = True
        suffix = next((f".{d.name}" for d in reversed(out.dnsmasq.domains) if not d.first), "")
        for (service, *rest), line, text in self._services:
            with out.back_at(line, text):
                _read_record("srv-host", [service.strip() + suffix, *rest], out)
        for domain, line, text in self._mail_domains:
            with out.back_at(line, text):
                _read_record("mx-host", [domain, self._mx_target or socket.gethostname()], out)
        for pattern, line, text in self._without_ipv6:
            # Records come before blocks, so below a wildcard record it has to be one.
            if not self._wildcards.isdisjoint(levels(pattern.lstrip("*."))):
                with out.back_at(line, text):
                    out.record(pattern, AAAA, OWN_TTL, _NULL_IPV6, ONE_TYPE)
        out.is_option = False

    def _read_domains(self, option: str, value: str) -> None:
        out = self._out
        *domains, target = value[1:].split("/")
        if not domains:
            raise ConfigError(f"the domain needs a closing slash: {option}=/example.com/")
        problem = None
        for domain in domains:
            if len(domains) > 1:
                out.text = f"{option}=/{domain}/{target}"
            try:
                self._read_domain(option, domain.strip(), target.strip())
            except ConfigError as error:
                problem = problem or (error, out.text)  # the line's other domains still count
        if problem:
            out.text = problem[1]
            raise problem[0]

    def _read_domain(self, option: str, domain: str, target: str) -> None:
        out, pattern = self._out, _pattern(domain)
        is_address = option == "address"
        if is_address and target not in ("", "#"):
            if not (packed := pack_address(target)):
                raise ConfigError(f"{target[:80]!r} is not an IP address")
            self._add_address(pattern, packed)
        elif not target and pattern[0] == ".":
            out.close_domain(pattern[1:], may_be_zone=not is_address)
        elif is_address or target in ("", "0.0.0.0", "::"):
            self._block(pattern)
        elif domain == "#":
            raise ConfigError("this is a default server; give it with -s or under upstreams")
        elif pattern[0] == "*":
            raise ConfigError("a route takes a domain and all below it, without a *")
        elif target == "#" and out.mode.action == "allow":
            self._block(pattern)
        else:
            out.route(pattern.lstrip("."), None if target == "#" else _upstream(target))

    def _block(self, pattern: str) -> None:
        if pattern == DOTLESS:
            self._out.local_zone(DOTLESS)
        else:
            self._out.pattern(pattern)

    def _add_address(self, pattern: str, packed: bytes) -> None:
        out = self._out
        if pattern == DOTLESS:
            reach = ONE_TYPE if packed == _NULL_IPV6 else ADDRESSES
            out.record(pattern, address_type(packed), OWN_TTL, packed, reach)
        elif packed == _NULL_IPV6:  # the usual way to switch IPv6 off for a domain
            out.address(pattern, packed, OWN_TTL, ONE_TYPE)
            self._without_ipv6.append((pattern, out.line, out.text))
        else:
            out.address(pattern, packed, OWN_TTL, ADDRESSES)
        if any(packed) and out.takes_records:
            self._wildcards.add(pattern.lstrip("*."))


def _pattern(domain: str) -> str:
    if not domain:
        return DOTLESS
    if domain == "#":
        return "*"
    name = names.from_user(domain.removeprefix("."))
    pattern = name if domain.startswith("*") else "." + name
    if "*" in pattern[1:]:
        raise ConfigError("dnsmasq takes a * only at the start of a domain")
    return pattern


def _read_host_option(option: str, value: str, out: Collector) -> None:
    if option == "expand-hosts":
        out.dnsmasq.expands_hosts = True
    elif option == "domain-needed":
        out.dnsmasq.domain_needed = out.line
    elif option == "domain":
        _read_hosts_domain([field.strip() for field in _fields(value)], out)
    elif out.mode.downloaded:
        raise ConfigError("only a local file may name other files")
    elif not (path := names.require_unicode(value.strip('"'))) or not path.isprintable():
        raise ConfigError(f"{option} needs the path of a file or a folder")
    else:
        out.dnsmasq.hosts_files.append((path, out.line))


def _read_hosts_domain(fields: list[str], out: Collector) -> None:
    """`domain=NAME`, then nothing, `FIRST[,LAST]` or `NETWORK[,local]`."""
    if fields[0] == "#" or "*" in fields[0]:
        raise ConfigError("write the domain's name; it is not taken from resolv.conf")
    name, rest = names.from_user(fields[0]), fields[1:]
    if rest and "/" in rest[0]:
        network = parse_network(rest[0])
        ends = [network.network_address.packed, network.broadcast_address.packed]
        for domain in [name, *reverse_domains(network)] if rest[1:] == ["local"] else ():
            out.local_zone(domain)
    else:
        ends = [pack_address(field) or b"" for field in rest[:1] + rest[-1:]]
        if not all(ends):
            raise ConfigError("give the domain a network such as 192.168.1.0/24, not an interface")
    out.dnsmasq.domains.append(HostsDomain(name, *ends))


def _fields(value: str) -> list[str]:
    """Split at the commas outside quotes. Only inside them does a backslash escape."""
    fields = [""]
    for piece in _PIECE.findall(value):
        if piece == '"':
            raise ConfigError("a quote is not closed")
        if piece[0] == ",":
            fields.append("")
        elif piece[0] == '"':
            fields[-1] += re.sub(r"\\(.)", lambda m: _ESCAPES.get(m[1], m[0]), piece[1:-1])
        else:
            fields[-1] += piece
    return fields


def _upstream(target: str) -> str:
    if "@" in target:
        raise ConfigError("a server's source address or interface (@) is not supported")
    return str(parse_upstream(target))


def _read_record(option: str, fields: list[str], out: Collector) -> None:
    if option == "txt-record":
        rdata = b"".join(map(txt_rdata, fields[1:]))
        out.record(names.from_user(fields[0]), TXT, OWN_TTL, rdata, ONE_TYPE)
        return
    fields = [field.strip() for field in fields]
    ttl = OWN_TTL
    if option in ("host-record", "cname") and re.fullmatch(r"[0-9]{1,10}", fields[-1]):
        ttl = min(int(fields.pop()), MAX_TTL)
    if option == "host-record":
        addresses = [packed for field in fields if (packed := pack_address(field))]
        hosts = [field for field in fields if field and not pack_address(field)]
        if not addresses or not hosts:
            raise ConfigError("host-record needs a name and an address")
        for host in hosts:
            for packed in addresses:
                out.address(names.from_user(host), packed, ttl, ADDRESSES)
        return

    def field(position: int, default: str) -> str:
        return fields[position] if position < len(fields) else default

    owners, value = {
        "cname": (fields[:-1], f"CNAME {fields[-1]}"),
        "ptr-record": (fields[:1], f"PTR {field(1, '')}"),
        "mx-host": (fields[:1], f"MX {field(2, '1')} {field(1, '')}"),
        "srv-host": (
            fields[:1],
            f"SRV {field(3, '0')} {field(4, '0')} {field(2, '1')} {field(1, '') or '.'}",
        ),
    }[option]
    if not owners:
        raise ConfigError("cname needs a name and a target")
    for owner in owners:
        record = parse_record(owner, value)
        out.record(record.pattern, record.type, ttl, record.rdata, ONE_TYPE)
