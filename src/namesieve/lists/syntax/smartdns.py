"""SmartDNS's address lines."""

import re

from namesieve.errors import ConfigError
from namesieve.lists.syntax.collector import Collector
from namesieve.lists.syntax.plain import literal_name
from namesieve.rules.conditions import Conditions
from namesieve.rules.rule import ALLOW, BLOCK
from namesieve.wire.codes import AAAA, A
from namesieve.wire.text import pack_address

_OPTION = re.compile(r"([a-z][a-z0-9-]*+)(?:\s++(.*))?")
_FOR_DOMAINS = ("address", "nameserver", "domain-rules", "cname", "ipset", "nftset")
# Anywhere else, `server 192.0.2.1` is a host with its address.
_OWN_CONFIG = re.compile(
    r"^(?:bind(?:-tcp)? +\S*:\d+|server-(?:tls|https|tcp) |(?:address|nameserver) +/)", re.MULTILINE
)
_TYPES = {"": None, "4": Conditions((A,)), "6": Conditions((AAAA,))}
# What SmartDNS writes before a domain, and what a pattern of ours has there.
_MARKS = {"*.": "*.", "-.": "", "*": "*", "": "."}


class SmartdnsReader:
    """Reads the rules that hold for every client. Among them the closest name wins."""

    def __init__(self, out: Collector) -> None:
        self._out = out
        self._is_config = False
        self._open_groups = 0

    def look_at(self, head: str) -> None:
        self._is_config = _OWN_CONFIG.search(head) is not None

    def match(self, text: str) -> re.Match[str] | None:
        if not (match := _OPTION.fullmatch(text)):
            return None
        option, value = match[1], match[2] or ""
        is_ours = (
            (option in _FOR_DOMAINS and value.startswith("/"))
            or option in ("group-begin", "group-end")
            or (self._is_config and bool(value))
        )
        return match if is_ours else None

    def read(self, match: re.Match[str]) -> None:
        option, value = match[1], match[2] or ""
        change = {"group-begin": 1, "group-end": -1}.get(option, 0)
        self._open_groups = max(self._open_groups + change, 0)
        if option != "address":
            self._out.leave_out(option)
        elif self._open_groups:
            raise ConfigError("it is for one of SmartDNS's groups; put it in a group's own list")
        elif parts := re.fullmatch(r"/([^/]+)/(\S+)", value):
            self._read_address(parts[1], parts[2])
        else:
            raise ConfigError("SmartDNS's address is read in the form address /example.com/#")

    def _read_address(self, domain: str, target: str) -> None:
        out = self._out
        if domain.startswith("domain-set:"):
            raise ConfigError("a domain-set is not followed; add its file as a list")
        mark = next(mark for mark in _MARKS if domain.startswith(mark))
        name = literal_name(domain[2:] if len(mark) == 2 else domain.lstrip("*."))
        pattern, out.is_zoned = _MARKS[mark] + name, mark != "*"
        if target[0] in "#-" and target[1:] in _TYPES:
            out.pattern(pattern, BLOCK if target[0] == "#" else ALLOW, _TYPES[target[1:]])
            return
        addresses = list(map(pack_address, target.split(",")))
        if None in addresses:
            raise ConfigError(f"{target[:80]!r} is not #, - or a list of IP addresses")
        for packed in filter(None, addresses):
            out.address(pattern, packed)
