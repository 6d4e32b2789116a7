"""Put records, rules and routes together for each group of clients."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from msgspec.structs import replace

from namesieve.config.dnssec import TrustBuilder
from namesieve.config.filters import Filters
from namesieve.config.hostsfiles import as_dnsmasq_reads
from namesieve.config.lists import LoadedList, inline_rules
from namesieve.config.places import Key
from namesieve.config.recursion import has_own_root
from namesieve.config.rules import rule_tables
from namesieve.config.schema import GroupConfig
from namesieve.config.source import Document
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError, shown_url
from namesieve.lists.compiled import Contents
from namesieve.rules import special
from namesieve.rules.clients import parse_client
from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP, Group
from namesieve.rules.ranked import RuleTable
from namesieve.rules.records import RecordFile, Records
from namesieve.rules.routes import route_domains, route_to
from namesieve.rules.routing import Names
from namesieve.rules.rule import RECORD, ROUTE, Route, Rule
from namesieve.rules.ruleset import RuleSet
from namesieve.rules.schedule import Expiry, Schedule
from namesieve.rules.zones import Zones
from namesieve.system.address import RECURSIVE, Address, parse_upstream
from namesieve.wire import names


def upstreams_at(document: Document, key: Key, texts: Sequence[str]) -> list[Address]:
    addresses = []
    for text in texts:
        with document.places.at(*key, value=text):
            is_recursive = text.strip().lower() == str(RECURSIVE)
            addresses.append(RECURSIVE if is_recursive else parse_upstream(text))
    return addresses


def lists_of(group: GroupConfig, document: Document, lists: list[LoadedList]) -> list[LoadedList]:
    """A list without a name is for everyone; one that no group names, for those who name none."""
    groups, skipped = document.config.groups, set(group.skip_lists)
    lists = [item for item in lists if skipped.isdisjoint((item.config.name, item.origin))]
    wanted = group.lists
    if wanted is None:
        wanted = groups.get(DEFAULT_GROUP, GroupConfig()).lists
    if wanted is not None:
        return [item for item in lists if not item.config.name or item.config.name in wanted]
    claimed = {name for other in groups.values() for name in other.lists or ()}
    return [item for item in lists if item.config.name not in claimed]


class GroupBuilder:
    """Groups with the same lists of records and routes share one table of records."""

    def __init__(
        self, document: Document, lists: list[LoadedList], default: Route, watch: Watch
    ) -> None:
        self.warnings = [problem for item in lists for problem in item.problems]
        self._document = document
        self._places = places = document.places
        self._lists = lists
        self._default = default
        self._trust = TrustBuilder(document, self.warnings)
        self._has_own_root = has_own_root(document, watch)
        config = document.config
        self._schedules = {}
        for name, schedule in config.schedules.items():
            with places.at("schedules", name):
                self._schedules[name] = Schedule(schedule.timezone, schedule.times)
        self._list_schedules = {
            id(item): self._schedule(("lists", position, "schedule"), item.config.schedule)
            for position, item in enumerate(lists)
        }
        self.zone_files: list[RecordFile] = []
        for zone in config.zones:
            from namesieve.lists.syntax.zonefile import read_zone

            path, origin = (zone, None) if isinstance(zone, str) else (zone.file, zone.origin)
            try:
                self.zone_files += read_zone(path, origin, watch.file, self.warnings.append)
            except ConfigError as error:
                if not document.is_lenient:
                    raise
                self.warnings.append(f"left out: {error}")
        self._zones = Zones(self.zone_files)
        self._inline = self._inline_rules((), config.block, config.allow)
        self._filters = Filters(document)
        self._temporary = list(self._temporary_rules())
        self._routes = self._configured_routes()
        self._records: dict[tuple[int, ...], Records] = {}
        self._exempt: list[str] | None = None
        if config.forwarding.rebind_protection:
            with places.at("forwarding", "rebind_exempt"):
                texts = config.forwarding.rebind_exempt
                self._exempt = [names.from_user(text.lstrip("*.")) for text in texts]

    def build(self) -> tuple[list[Group], Group, list[RuleTable]]:
        tables = rule_tables(self._document, self._schedules, self.warnings)
        configs = {DEFAULT_GROUP: GroupConfig(), **self._document.config.groups}
        default, *groups = (self._group(name, config) for name, config in configs.items())
        owners: dict[object, str] = {}
        for group in groups:
            for network in group.clients if group.schedule is None else ():
                if (owner := owners.setdefault(network, group.name)) != group.name:
                    message = f"{network} is also in the group {owner}; keep it in one"
                    raise self._places.error(("groups", group.name, "clients"), message)
        self._warn_of_idle_parts([default, *groups], tables)
        return groups, default, tables

    def _warn_of_idle_parts(self, groups: list[Group], tables: list[RuleTable]) -> None:
        known = {group.name.lower() for group in groups}
        listed = [rules for group in groups for rules, _ in group.rule_sets]
        for rules in dict.fromkeys([*listed, *(s for table in tables for s in table.rule_sets)]):
            if unknown := sorted(name for name in rules.clients - known if "/" not in name):
                self.warnings.append(
                    f"{rules.source}: $client names no group: {', '.join(unknown[:5])}"
                )
        for item in self._lists:
            if item.config.schedule and item.report.kinds.keys() & {"record", "route", "zone"}:
                self.warnings.append(
                    f"{item.source}: a schedule is for block and allow rules; "
                    "this list's records and routes apply at all times"
                )

    def _group(self, name: str, config: GroupConfig) -> Group:
        key = ("groups", name)
        if name == DEFAULT_GROUP and (config.clients or config.schedule):
            message = "this group is for all other clients at all times; rename it"
            raise self._places.error(key, message)
        if name != DEFAULT_GROUP and config.clients is None:
            raise self._places.error(key, 'it has no clients; add clients = ["192.168.1.64/28"]')
        with self._places.at(*key, "clients"):
            clients = list(map(parse_client, config.clients or ()))
        known = [item.config.name for item in self._lists if item.config.name]
        for wanted in config.lists or ():
            self._places.require((*key, "lists"), "list", wanted, known)
        for unwanted in config.skip_lists:
            sources = [item.origin for item in self._lists if not item.config.is_url]
            if all(unwanted != item.origin for item in self._lists):
                self._places.require((*key, "skip_lists"), "list", unwanted, known + sources)

        lists = lists_of(config, self._document, self._lists)
        inline = [*self._inline_rules(key, config.block, config.allow), *self._inline]
        inline += self._filters.rule_sets(key, config)
        rule_sets: list[tuple[RuleSet, Schedule | Expiry | None]] = [
            (rules, expiry) for group, rules, expiry in self._temporary if group in (None, name)
        ]
        rule_sets += [(rules, None) for rules in inline]
        rule_sets += [(item.rules, self._list_schedules[id(item)]) for item in lists if item.rules]
        default = self._default
        if config.upstreams is not None:
            default = route_to(upstreams_at(self._document, (*key, "upstreams"), config.upstreams))
        table = self._names(lists, self._trust.secured(default))
        table = replace(table, safe_search=self._filters.safe_search(key, config))
        schedule = self._schedule((*key, "schedule"), config.schedule)
        owner = name.removesuffix(BEDTIME_SUFFIX)
        is_bedtime = owner != name and schedule and "*" in config.block
        return Group(name, clients, schedule, rule_sets, table, owner if is_bedtime else None)

    def _inline_rules(self, key: Key, block: list[str], allow: list[str]) -> list[RuleSet]:
        blocks = inline_rules(self._places, (*key, "block"), "block", block, self.warnings)
        return blocks + inline_rules(self._places, (*key, "allow"), "allow", allow, self.warnings)

    def _temporary_rules(self) -> Iterator[tuple[str | None, RuleSet, Expiry]]:
        config = self._document.config
        for position, item in enumerate(config.temporary):
            key = ("temporary", position)
            if item.group is not None:
                self._places.require(
                    (*key, "group"), "group", item.group, [DEFAULT_GROUP, *config.groups]
                )
            for rules in self._inline_rules(key, item.block, item.allow):
                yield item.group, rules, Expiry(item.until.timestamp())

    def _schedule(self, key: Key, name: str | None) -> Schedule | None:
        if name is None:
            return None
        self._places.require(key, "schedule", name, self._schedules)
        return self._schedules[name]

    def _names(self, lists: list[LoadedList], default: Route) -> Names:
        parts = [(item, item.compiled.contents) for item in lists if item.compiled]
        routes = {**_listed_routes(lists), **self._routes}
        routes = {domain: self._trust.secured(route, domain) for domain, route in routes.items()}
        zones: dict[str, Rule | None] = {}
        domain_needed = None
        for item, contents in reversed(parts):
            zones = dict.fromkeys(contents.zone_holes) | zones
            zones |= {z.domain: Rule(RECORD, item.source, z.line, z.text) for z in contents.zones}
            if line := contents.dnsmasq.domain_needed:
                domain_needed = Rule(RECORD, item.source, line, "domain-needed")
        zones |= self._filters.local_zones
        records = self._records_with(parts, zones, routes)
        single_labels = self._document.config.forwarding.single_labels
        return Names(
            records,
            self._zones,
            routes,
            default,
            self._exempt,
            zones,
            single_labels,
            domain_needed,
            self._has_own_root,
            disabled_types=self._filters.disabled_types,
            lists={item.source for item in lists},
        )

    def _records_with(
        self,
        parts: list[tuple[LoadedList, Contents]],
        zones: Iterable[str],
        routes: Collection[str],
    ) -> Records:
        key = tuple(
            id(item)
            for item, c in parts
            if c.records or c.routes or c.zones or c.dnsmasq.domains or c.dnsmasq.expands_hosts
        )
        if key not in self._records:
            listed = _listed_records(parts)
            files = [*self._document.records, *self.zone_files, *listed]
            records = Records(files, {*self._zones.apexes, *zones}, routes)
            for dropped, kept in records.clashes[:20]:
                message = (
                    f"{dropped.place}: {dropped.text} cannot stand beside {kept.text} "
                    f"({kept.place}), as a CNAME is its name's only record; remove one"
                )
                if all(dropped.source != file.source for file in listed):
                    raise ConfigError(message)
                self.warnings.append(message)
            self._records[key] = records
        return self._records[key]

    def _configured_routes(self) -> dict[str, Route]:
        routes: dict[str, Route] = {}
        # Networks of different sizes can share a reverse domain, so the narrowest goes in last.
        by_size = sorted(
            self._document.config.routes.items(), key=lambda item: _prefix_length(item[0])
        )
        for typed, value in by_size:
            texts = [value] if isinstance(value, str) else value
            line = self._places.line("routes", typed)
            text = f"{typed} = {', '.join(map(shown_url, texts)) or 'the default upstreams'}"
            upstreams = upstreams_at(self._document, ("routes", typed), texts)
            route = route_to(upstreams, Rule(ROUTE, self._places.source, line, text))
            with self._places.at("routes", typed):
                domains = route_domains(typed)
            routes |= dict.fromkeys(domains, route)
            if any(suffix in special.NEVER_FORWARDED for suffix in names.suffixes(domains[0])):
                self.warnings.append(f"the route for {typed} is unused: it is never forwarded")
        return routes


def _prefix_length(typed: str) -> int:
    length = typed.partition("/")[2]
    return int(length[:3]) if length.isascii() and length.isdigit() else 128


def _listed_records(parts: list[tuple[LoadedList, Contents]]) -> list[RecordFile]:
    """`expand-hosts` is for every hosts file, since dnsmasq reads /etc/hosts unasked."""
    expands = any(contents.dnsmasq.expands_hosts for _, contents in parts)
    domains = [domain for _, contents in parts if expands for domain in contents.dnsmasq.domains]
    files = []
    for item, contents in parts:
        records = contents.records
        if item.named_by or (domains and contents.report.syntaxes.keys() == {"hosts"}):
            records = list(as_dnsmasq_reads(records, domains))
        if records:
            files.append(RecordFile(item.source, records, contents.record_holes))
    return files


def _listed_routes(lists: list[LoadedList]) -> dict[str, Route]:
    """Several lines for one domain make a pool."""
    routes: dict[str, Route] = {}
    made: dict[tuple[tuple[Address, ...], str | None], Route] = {}
    for item in lists:
        for row in item.compiled.contents.routes if item.compiled else ():
            old = routes.get(row.domain)
            pool = (old.upstreams if old else (), row.upstream)
            if pool not in made:
                made[pool] = route_to([*pool[0], *map(parse_upstream, filter(None, pool[1:]))])
            rule = old.rule if old else Rule(ROUTE, item.source, row.line, row.text)
            routes[row.domain] = replace(made[pool], rule=rule)
    return routes
