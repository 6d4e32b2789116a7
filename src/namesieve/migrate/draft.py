"""The new config while it is put together."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from namesieve.errors import ConfigError, shown_url
from namesieve.lists.compiled import Action, Dialect
from namesieve.migrate.report import ANSWERS, FILTERING, ImportReport
from namesieve.migrate.trial import rule_problem, settings_problem, text_problem
from namesieve.rules.clients import ID, NAME, Selector, parse_client, parse_mac, selector_text
from namesieve.rules.records import LocalRecord, parse_record
from namesieve.rules.routes import levels, route_domains
from namesieve.system import host
from namesieve.system.address import Address, parse_ip, parse_network, parse_upstream
from namesieve.wire.codes import CNAME
from namesieve.wire.text import printable

HOSTS_FILE = "/etc/hosts"
HOME_NETWORKS = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fd00::/8")

_HAS_PASSWORD = "it holds a password, which is not copied; add it yourself"
_BOILERPLATE = re.compile(r"(?i)localhost(\..*|[46].*)?|broadcasthost|ip6-[a-z]+")


@dataclass(frozen=True)
class DraftRule:
    action: Action
    text: str
    schedule: str | None = None
    with_lists: bool = False  # it ranks as a list's line does, so it is not for [[rules]]
    remark: str = field(default="", compare=False)


@dataclass(frozen=True)
class DraftList:
    source: str
    action: Action = "block"
    dialect: Dialect | None = None
    refresh: float | None = None
    schedule: str | None = None
    exclusive: bool = False
    remark: str = field(default="", compare=False)


Filter = DraftRule | DraftList


class DraftGroup(msgspec.Struct):
    """Some clients, with all the rules and lists that they get."""

    name: str
    clients: list[str] = []
    filters: list[Filter] = []
    keys: dict[str, Any] = {}
    is_named_by_rule: bool = False


class Draft(ImportReport):
    """Takes only what will load. Whatever it turns down becomes a note for the user."""

    def __init__(self) -> None:
        super().__init__()
        self.server = ""
        self.keys: dict[str, Any] = {}  # by dotted key
        self.records: dict[str, dict[str, LocalRecord]] = {}
        self.routes: dict[str, list[str]] = {}
        self.device_names: dict[str, str] = {}
        self.schedules: dict[str, dict[str, Any]] = {}
        self.shared: list[Filter] = []  # for every client
        self.default = DraftGroup("default")
        self.groups: list[DraftGroup] = []
        self.off: dict[str, list[Filter]] = {}  # written as comments, by the reason
        self._owners: dict[Selector, str] = {}

    def set(self, old_key: str, values: dict[str, Any]) -> bool:
        """Set keys that stand or fall together."""
        tables = {key.partition(".")[0] for key in values if "." in key}
        beside = {key: value for key, value in self.keys.items() if key.split(".")[0] in tables}
        if problem := settings_problem(beside | values):
            self.left_out(old_key, problem)
            return False
        self.keys |= values
        return True

    def add(self, old_key: str, key: str, items: Iterable[str]) -> None:
        """Add to a key whose value is a list."""
        for item in items:
            # Exempt domains are checked only while the protection is on.
            if problem := settings_problem({key: [item], "forwarding.rebind_protection": True}):
                weight = FILTERING if key in ("allow_from", "deny_from") else ANSWERS
                self.left_out(f"{old_key} {item}", problem, weight)
            elif item not in self.keys.setdefault(key, []):
                self.keys[key].append(item)

    def usable_upstreams(self, old_key: str, texts: Iterable[str]) -> list[str]:
        """Those that can be used, each once."""
        found: dict[Address, str] = {}
        for text in texts:
            problem = _secret_in(text) or settings_problem({"upstreams": [text]})
            if problem:
                self.left_out(f"{old_key} {shown_url(text)}", problem)
            else:
                found.setdefault(parse_upstream(text), text)
        return list(found.values())

    def add_upstreams(self, old_key: str, texts: Iterable[str], key: str = "upstreams") -> None:
        self.add(old_key, key, self.usable_upstreams(old_key, texts))

    def route(self, old_key: str, domain: str, texts: list[str]) -> None:
        """With no `texts`, it leads to the default upstreams."""
        try:
            if domain in ("", ".", "//"):
                raise ConfigError("names without a dot cannot have a route in the config")
            route_domains(domain)
        except ConfigError as error:
            self.left_out(f"{old_key} for {domain}", str(error))
            return
        usable = self.usable_upstreams(f"{old_key} for {domain}", texts)
        if usable or not texts:
            pool = self.routes.setdefault(domain.lower().strip("."), [])
            pool += [text for text in usable if text not in pool]

    def is_in_wildcard(self, domain: str) -> bool:
        above = (f"{mark}{name}" for name in levels(domain)[1:] for mark in (".", "*."))
        return any(pattern in self.records for pattern in ("*", *above))

    def keep_from_wildcards(self, old_key: str, domain: str) -> None:
        """A route takes a domain out of a wider wildcard record."""
        own, *above = levels(domain)
        if self.is_in_wildcard(domain) and own not in self.routes:
            pool = next((self.routes[name] for name in above if name in self.routes), [])
            self.route(old_key, own, list(pool))

    def record(self, old_key: str, pattern: str, value: str) -> None:
        try:
            record = parse_record(pattern, value)
            if problem := text_problem(pattern + value):
                raise ConfigError(problem)
            # `.name` shares its subdomains with `*.name`.
            bare = record.pattern.removeprefix("*").removeprefix(".")
            kin = [bare] if bare == record.pattern else [f".{bare}", f"*.{bare}"]
            for other in (r for name in kin for r in self.records.get(name, {}).values()):
                is_same = (other.type, other.rdata) == (record.type, record.rdata)
                if CNAME in (record.type, other.type) and not is_same:
                    raise ConfigError(f"a CNAME is its name's only record, and it has {other.text}")
        except ConfigError as error:
            self.left_out(f"{old_key} {pattern} {value}", str(error))
            return
        self.records.setdefault(record.pattern, {})[value] = record

    def host_lines(self, old_key: str, lines: Iterable[str], domain: str = "") -> None:
        """Lines of a hosts file. A name without a dot is also put in `domain`."""
        for line in lines:
            address, *hosts = line.partition("#")[0].split() or [""]
            if address and not (hosts and parse_ip(address)):
                self.left_out(f"{old_key} {line.strip()}", "it is not an address and names")
                continue
            for name in (name for name in hosts if not _BOILERPLATE.fullmatch(name)):
                if domain and "." not in name:
                    self.record(old_key, f"{name}.{domain}", address)
                self.record(old_key, name, address)

    def system_hosts(self) -> None:
        """The machine's hosts file, if it has more than boilerplate."""
        if not settings_problem({"lists": [{"source": HOSTS_FILE}]}):
            self.shared.append(DraftList(HOSTS_FILE, "auto"))

    def usable_rule(self, old_key: str, rule: DraftRule) -> list[DraftRule]:
        """The rule, or nothing if it cannot be used."""
        if problem := rule_problem(rule.action, rule.text):
            self.left_out(f"{old_key} {rule.text}", problem, FILTERING)
            return []
        return [rule]

    def blocks_with_lists(self, filters: Iterable[Filter]) -> list[Filter]:
        """So that lists can allow their names. With a schedule, a rule has no such place."""
        return [
            replace(item, with_lists=True)
            if isinstance(item, DraftRule) and item.action == "block" and not item.schedule
            else item
            for item in filters
        ]

    def schedule(self, name: str, times: list[str], zone: str = "") -> str | None:
        """Return its name in the config, unless it cannot be used."""
        values = {"timezone": zone or _time_zone(), "times": times}
        if problem := settings_problem({"schedules": {"schedule": values}}):
            self.left_out(f"the schedule {name}", problem, FILTERING)
            return None
        if not zone:
            how = f"it has this machine's time zone, {values['timezone']}; check that"
            self.differs(f"the schedule {name}", how)
        name = printable(name)
        while self.schedules.setdefault(name, values) != values:
            name += "+"
        return name

    def usable_list(self, item: DraftList, folder: str) -> list[Filter]:
        """The list, or nothing if it cannot be used. A relative path starts at `folder`."""
        source, problem = item.source, text_problem(item.source) or _secret_in(item.source)
        if re.match("(?i)https?://", source):
            # Nothing is downloaded, so nothing is written to this state folder.
            values = {"lists": [{"source": source}], "state_dir": os.devnull}
            problem = problem or settings_problem(values)
        elif not problem:
            if "://" not in (source := source.removeprefix("file://")):
                source = os.path.abspath(os.path.join(folder, source))
            table = {"source": source, "action": item.action, "dialect": item.dialect}
            problem = settings_problem({"lists": [table]})
        item = replace(item, source=shown_url(source) if "://" in source else source)
        if problem:
            weight = FILTERING if item.dialect else ANSWERS
            self.left_out(f"the list {item.source}", problem, weight)
            self.off.setdefault("could not be used", []).append(item)
        return [] if problem else [item]

    def switch_off(self, item: Filter, why: str = "were switched off") -> None:
        item = replace(item, with_lists=False) if isinstance(item, DraftRule) else item
        self.off.setdefault(why, []).append(item)

    def stop_blocking(self, old_key: str) -> None:
        """For when the groups have their rules."""
        for group in (self.default, *self.groups):
            timed = [i for i in group.filters if isinstance(i, DraftRule) and i.schedule]
            group.filters = self.blocks_with_lists(i for i in group.filters if i not in timed)
            for item in timed:
                self.switch_off(item)
        remark = "blocking was off; remove this line to turn it on"
        self.shared += self.usable_rule(old_key, DraftRule("allow", "*", remark=remark))
        self.differs(old_key, "blocking was off, so a rule allows every name", FILTERING)

    def group(self, name: str, clients: Iterable[str]) -> DraftGroup:
        """A new group, with those of the clients that are sound and in no other."""
        name = printable(name).strip() or "group"
        taken = {group.name.lower() for group in (self.default, *self.groups)}
        names = (f"{name}-{number}" if number > 1 else name for number in range(1, len(taken) + 2))
        group = DraftGroup(next(item for item in names if item.lower() not in taken))
        for text in clients:
            try:
                key = parse_client(text)
            except ConfigError as error:
                self.left_out(f"the client {text}", str(error), FILTERING)
                continue
            if key not in self._owners:
                group.clients.append(selector_text(key))
            if (owner := self._owners.setdefault(key, group.name)) != group.name:
                self.left_out(
                    f"the client {text} of {name}", f"it is in {owner} already", FILTERING
                )
        if group.clients:
            self.groups.append(group)
        return group

    def note_identities(self) -> None:
        """For a server that knows a client by its address before its MAC or name."""
        kinds = [
            {is_network(text) for text in group.clients if not text.startswith(ID)}
            for group in self.groups
        ]
        if len(list(filter(None, kinds))) > 1 and len(set().union(*kinds)) > 1:
            how = "a device's MAC address or name now wins over its IP address"
            self.differs("clients", how, FILTERING)

    def note_allowed_aliases(self) -> None:
        """For a server that judges each record of an answer by itself."""
        for item in (item for group in (self.default, *self.groups) for item in group.filters):
            if item.action == "allow" or (
                isinstance(item, DraftList) and item.dialect == "adguard"
            ):
                how = "the aliases and addresses that follow it are no longer checked"
                self.differs("an allowed CNAME target in an answer", how)

    def name_device(self, client: str, name: str) -> None:
        """A network is no device, and a client that is given by name has one."""
        client = parse_mac(client) or client
        if "/" in client or client.startswith(NAME):
            return
        if problem := settings_problem({"devices": {"names": {client: printable(name)}}}):
            self.left_out(f"the name {name} of {client}", problem)
        else:
            self.device_names.setdefault(client, printable(name))


def everywhere() -> list[str]:
    return ["0.0.0.0", "[::]"] if host.has_ipv6_loopback() else ["0.0.0.0"]


def is_network(text: str) -> bool:
    """An address is a network too."""
    try:
        parse_network(text)
    except ConfigError:
        return False
    return True


def _time_zone() -> str:
    for name in (os.environ.get("TZ", "").lstrip(":"), os.path.realpath("/etc/localtime")):
        schedule = {"timezone": (zone := name.rpartition("zoneinfo/")[2]), "times": []}
        if not settings_problem({"schedules": {"schedule": schedule}}):
            return zone
    return "UTC"


def _secret_in(url: str) -> str | None:
    return _HAS_PASSWORD if "://" in url and shown_url(url) != url else None
