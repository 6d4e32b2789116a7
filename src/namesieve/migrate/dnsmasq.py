"""dnsmasq's options, from its own config or from Pi-hole's."""

import os
import re
from typing import NamedTuple

from namesieve.errors import ConfigError
from namesieve.lists.syntax.dnsmasq import UP_TO_COMMENT
from namesieve.migrate import bundle
from namesieve.migrate.dnsmasq_names import NAME_OPTIONS, NameLines
from namesieve.migrate.draft import Draft, DraftList, everywhere
from namesieve.migrate.oldsettings import NO_DHCP
from namesieve.migrate.report import ANSWERS, FILTERING, MINOR
from namesieve.rules.clients import parse_mac
from namesieve.system.address import is_private, parse_ip, parse_upstream

MAX_INCLUDE_DEPTH = 16
MAX_INCLUDES = 1000
# A longer file of nothing but domains is a blocklist, which some script keeps up to date.
_LIST_LINES = 1000
_LEASES = "/var/lib/misc/dnsmasq.leases"

_OPTION = re.compile(r"(?:--)?([a-z][a-zA-Z0-9-]*)\s*(?:=\s*(.*))?")
_DOMAIN_LINE = re.compile(r"(?m)^(?:address|server|local)=/")
_DHCP = re.compile(
    r".*(dhcp|tftp|bootp|pxe|lease).*|(enable|quiet)-ra|ra-param|read-ethers|no-ping"
)
_MINOR = re.compile(r"log-.*|.*-ttl|.*-max|user|group|pid-file|no-poll|.*daemon|.*foreground")
_LEASE_TIME = re.compile(r"\d+[smhdw]?|infinite|ignore")
# What namesieve does unasked.
_BUILT_IN = ("bogus-priv", "bind-interfaces", "bind-dynamic", "local-service", "no-resolv")
_SWITCHES: dict[str, dict[str, object]] = {
    "dnssec": {"dnssec.validate": True},
    "stop-dns-rebind": {"forwarding.rebind_protection": True},
    "strict-order": {"forwarding.strategy": "ordered"},
    "all-servers": {"forwarding.strategy": "race"},
    "no-negcache": {"cache.max_negative_ttl": 0},
    "domain-needed": {"forwarding.single_labels": False},
}
_NUMBERS = {
    "cache-size": "cache.size",
    "min-cache-ttl": "cache.min_ttl",
    "max-cache-ttl": "cache.max_ttl",
    "use-stale-cache": "cache.serve_stale",
    "port": "port",
}
_SIGNS = (
    *(*NAME_OPTIONS, *_BUILT_IN, *_SWITCHES, *_NUMBERS, "conf-file", "conf-dir", "interface"),
    *("listen-address", "resolv-file", "servers-file", "dhcp-range", "dhcp-host", "addn-hosts"),
)


class Option(NamedTuple):
    name: str
    value: str
    folder: str = ""  # of its file


def is_dnsmasq(text: str) -> bool:
    """Most lines are options, and one is dnsmasq's own. As it is shipped, all are comments."""
    lines = [line for line in map(_uncommented, text.split("\n")) if line]
    found = [match[1] for line in lines if (match := _OPTION.fullmatch(line))]
    if not lines:
        return "dnsmasq" in text
    return len(found) * 2 > len(lines) and not set(found).isdisjoint(_SIGNS)


def read_dnsmasq(path: str, draft: Draft) -> None:
    draft.server = "dnsmasq"
    options = DnsmasqOptionFiles(draft, reads_disk=True)
    options.include("conf-file", path, "")
    given = {option.name for option in options.found}
    DnsmasqImport(draft, reads_disk=True).read(options.found, picks_reply=True)
    if "listen" not in draft.keys or "interface" in given:
        is_local = {o.value for o in options.found if o.name == "interface"} in ({"lo"}, {"lo0"})
        draft.add("listen-address", "listen", ["localhost"] if is_local else everywhere())
    if "upstreams" not in draft.keys and "no-resolv" in given:
        draft.keys["upstreams"] = []
    elif "upstreams" in draft.keys and given.isdisjoint(("no-resolv", "resolv-file")):
        draft.differs("server", "the servers in /etc/resolv.conf are not asked beside these")


def _uncommented(line: str) -> str:
    line = line.strip()
    match = UP_TO_COMMENT.match(line)
    return "" if line.startswith("#") or not match else match[0].strip()


class DnsmasqOptionFiles:
    """Gathers options, with those of included files. An archive's text never reaches the disk."""

    def __init__(self, draft: Draft, reads_disk: bool) -> None:
        self.found: list[Option] = []
        self._draft, self._reads_disk = draft, reads_disk
        self._seen: set[str] = set()

    def take(self, name: str, text: str, folder: str = "", depth: int = 0) -> None:
        for number, line in enumerate(map(_uncommented, text.split("\n")), 1):
            if not line:
                continue
            if not (match := _OPTION.fullmatch(line)):
                self._draft.left_out(f"{name}:{number}", "it is not an option of dnsmasq")
            elif match[1] in ("conf-file", "conf-dir", "servers-file"):
                self.include(match[1], (match[2] or "").replace('"', ""), folder, depth + 1)
            else:
                self.found.append(Option(match[1], match[2] or "", folder))

    def include(self, option: str, value: str, folder: str, depth: int = 0) -> None:
        try:
            if not self._reads_disk:
                raise ConfigError("an archive may not name other files; import that one by itself")
            if depth > MAX_INCLUDE_DEPTH:
                raise ConfigError(
                    f"includes nest over {MAX_INCLUDE_DEPTH} deep, which is the limit"
                )
            if option != "conf-dir":
                self._file(_located(value, folder), depth)
                return
            typed, *endings = (field.strip() for field in value.split(","))
            for path in bundle.files_in(_located(typed, folder)):
                if is_included(os.path.basename(path), endings):
                    self.include("conf-file", path, folder, depth)
        except ConfigError as error:
            if not depth:
                raise
            self._draft.left_out(f"{option}={value}", str(error), FILTERING)

    def _file(self, path: str, depth: int) -> None:
        if "\0" in path or (real := os.path.realpath(path)) in self._seen:
            return
        self._seen.add(real)
        if len(self._seen) > MAX_INCLUDES:
            raise ConfigError(f"over {MAX_INCLUDES:,} files are included, which is the limit")
        text = bundle.text_at(path)
        domains = len(_DOMAIN_LINE.findall(text))
        if domains > _LIST_LINES and domains == len(re.findall(r"(?m)^ *[^#\s]", text)):
            self._draft.shared += self._draft.usable_list(DraftList(path, "auto"), "")
        else:
            self.take(path, text, os.path.dirname(path), depth)


def is_included(name: str, endings: list[str]) -> bool:
    """Whether `conf-dir` reads a file. An ending with a * is wanted, and one without is not."""
    wanted = tuple(ending[1:] for ending in endings if ending.startswith("*"))
    unwanted = tuple(ending for ending in endings if ending and not ending.startswith("*"))
    is_litter = name.startswith(".") or name.endswith("~") or name[0] == name[-1] == "#"
    return not (is_litter or name.endswith(unwanted)) and (not wanted or name.endswith(wanted))


def _located(typed: str, folder: str) -> str:
    """In a copy of the old machine's files, what was /etc/dnsmasq.d lies beside the config."""
    path = os.path.join(folder, typed)
    parts = typed.strip("/").split("/")
    nearby = [os.path.join(folder, *parts[start:]) for start in range(len(parts))[-4:]]
    return next(filter(os.path.exists, [path, *(nearby if folder else ())]), path)


class DnsmasqImport:
    """Moves options into a draft, and reports those that have no counterpart."""

    def __init__(self, draft: Draft, reads_disk: bool) -> None:
        self.names = NameLines(draft)
        self._draft, self._reads_disk = draft, reads_disk
        self._fixed: list[tuple[str, str]] = []  # a DHCP client's name and address

    def read(self, options: list[Option], picks_reply: bool = False) -> None:
        draft, left_out = self._draft, []
        values = {option.name: option.value for option in options}
        for option in dict.fromkeys(options):
            if not self._read(option):
                left_out.append(option.name)
        if picks_reply and "no-hosts" not in values:
            draft.system_hosts()
        self.names.finish(picks_reply, self._hosts(), "expand-hosts" in values)
        if "domain-needed" in values:
            pool = map(parse_upstream, draft.keys.get("upstreams", ["127.0.0.1"]))
            if any(is_private(upstream.ip) for upstream in pool):
                draft.differs("domain-needed", "names without a dot may go to a private upstream")
        for name, address in self._fixed:
            if name.lower() not in draft.records:
                draft.host_lines("dhcp-host", [f"{address} {name}"], self.names.domain)
        if "dhcp-range" in values and self._reads_disk:
            self.use_leases(values.get("dhcp-leasefile", _LEASES))
        left_out = list(dict.fromkeys(left_out))
        if dhcp := [name for name in left_out if _DHCP.fullmatch(name)]:
            mend = "keep dnsmasq for it with port=0, or use the router's"
            draft.left_out(", ".join(dhcp), f"{NO_DHCP}; {mend}")
        for name in (name for name in left_out if name not in dhcp):
            draft.left_out(name, weight=MINOR if _MINOR.fullmatch(name) else ANSWERS)

    def use_leases(self, path: str) -> None:
        self._draft.add("dhcp-leasefile", "devices.leases", [os.path.abspath(path)])
        if self.names.domain:
            self._draft.set("domain", {"devices.domain": self.names.domain})

    def _read(self, option: Option) -> bool:
        draft, (name, value, _) = self._draft, option
        value = value if name == "txt-record" else value.replace('"', "")
        fields = [field.strip() for field in value.split(",")]
        if name in ("server", "local") and not fields[0].startswith("/"):
            self._server(name, fields[0])
        elif name in NAME_OPTIONS:
            self.names.add(name, value)
        elif name == "listen-address":
            draft.add(name, "listen", fields)
        elif name == "bogus-nxdomain":
            block_answers(draft, name, fields)
        elif name == "rebind-domain-ok":
            draft.add(name, "forwarding.rebind_exempt", filter(None, fields[0].split("/")))
        elif name == "dhcp-host":
            self._dhcp_host(fields)
        elif name == "trust-anchor":
            self._trust_anchor(fields)
        elif name in ("addn-hosts", "hostsdir", "resolv-file"):
            self._file(option)
        elif name in _SWITCHES:
            draft.set(name, _SWITCHES[name])
        elif name == "port" and value == "0":
            draft.differs("port=0", "dnsmasq answered no DNS, and namesieve answers on port 53")
        elif name in _NUMBERS and re.fullmatch("[0-9]{1,10}", value):
            if (name, value) not in (("port", "53"), ("use-stale-cache", "0")):
                draft.set(name, {_NUMBERS[name]: int(value)})
        elif name in ("filter-A", "filter-AAAA", "filter-rr"):
            draft.add(name, "disabled_types", fields if name == "filter-rr" else [name[7:]])
            draft.differs(name, "local records of such a type are not given either")
        elif name in ("interface", "except-interface"):
            draft.differs(f"{name}={value}", "`listen` takes addresses, not interfaces; check it")
        else:
            return name in (*_BUILT_IN, "no-hosts", "expand-hosts")
        return True

    def _server(self, name: str, value: str) -> None:
        address, _, source = value.partition("@")
        if source:
            self._draft.differs(f"{name}={value}", "the system picks the source address")
        self._draft.add_upstreams(name, [address])

    def _file(self, option: Option) -> None:
        draft, path = self._draft, _located(option.value.strip('"'), option.folder)
        try:
            if not self._reads_disk:
                raise ConfigError("an archive may not name other files; add it to the config")
            if option.name == "resolv-file":
                servers = re.findall(r"(?m)^nameserver\s+(\S+)", bundle.text_at(path))
                draft.add_upstreams(option.name, servers)
                draft.differs(option.name, "its servers are copied, and the file is not watched")
                return
            for item in bundle.files_in(path) if os.path.isdir(path) else [path]:
                if is_included(os.path.basename(item) or item or ".", []):
                    draft.shared += draft.usable_list(DraftList(item, "auto"), "")
            if os.path.isdir(path):
                draft.differs(f"{option.name}={path}", "a new file there needs its own [[lists]]")
        except ConfigError as error:
            draft.left_out(f"{option.name}={option.value}", str(error))

    def _hosts(self) -> list[tuple[str, str]]:
        """The addresses and names in the hosts files."""
        draft, found = self._draft, []
        for path in (item.source for item in draft.shared if isinstance(item, DraftList)):
            try:
                rows = [row.partition("#")[0].split() for row in bundle.text_at(path).split("\n")]
            except ConfigError as error:
                draft.left_out(f"the names in {path}, for expand-hosts and local=", str(error))
                continue
            for row in rows:
                if row and (ip := parse_ip(row[0])) and not ip.is_unspecified:
                    found += [(row[0], name) for name in row[1:]]
        return found

    def _dhcp_host(self, fields: list[str]) -> None:
        draft = self._draft
        macs = list(filter(parse_mac, fields))
        addresses = [item for field in fields if parse_ip(item := field.strip("[]"))]
        words = [field for field in fields if re.fullmatch(r"[\w.-]+", field)]
        known = (*macs, *addresses)
        hosts = [word for word in words if word not in known and not _LEASE_TIME.fullmatch(word)]
        for client in (macs or addresses) if hosts else ():
            draft.name_device(client, hosts[0])
        whole = [address for address in addresses if not address.startswith("::")]
        self._fixed += [(name, address) for name in hosts[:1] for address in whole]
        draft.differs(
            "dhcp-host", "its names are kept, but your DHCP server must fix the addresses"
        )

    def _trust_anchor(self, fields: list[str]) -> None:
        if fields[0] == ".":
            self._draft.differs("trust-anchor", "namesieve uses its own keys for the root")
        else:
            mend = "add it to dnssec.trust_anchors, which replace the root's keys"
            self._draft.left_out(f"trust-anchor for {fields[0]}", mend)


def block_answers(draft: Draft, old_key: str, networks: list[str]) -> None:
    draft.add(old_key, "block_answers", networks)
    if networks and draft.keys.get("block_reply", "nxdomain") != "nxdomain":
        draft.differs(old_key, "such answers get `block_reply`, and not NXDOMAIN")
