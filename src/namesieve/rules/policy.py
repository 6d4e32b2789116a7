"""One snapshot of every rule. A reload builds the next one and swaps it in whole."""

from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from namesieve.rules.blocking import BlockReply
from namesieve.rules.clients import ID, Device, Selector, precedence, selector_text, selects
from namesieve.rules.ranked import RuleTable, less_time_limits
from namesieve.rules.records import Records
from namesieve.rules.routing import Names
from namesieve.rules.rule import GROUP, TOP_LEVEL, Route
from namesieve.rules.ruleset import RuleSet
from namesieve.rules.schedule import Expiry, Schedule
from namesieve.rules.view import View
from namesieve.system.address import IPAddress, Network

DEFAULT_GROUP = "default"
BEDTIME_SUFFIX = "-bedtime"

_UNKNOWN = Device()


class Group(msgspec.Struct, frozen=True):
    name: str
    clients: Sequence[Selector]
    schedule: Schedule | None
    rule_sets: Sequence[tuple[RuleSet, Schedule | Expiry | None]]
    names: Names
    bedtime_of: str | None = None  # release 0.1 wrote a bedtime as a copy of its group


class Policy:
    """Gives each client its view. It never changes, but for the views that it keeps."""

    def __init__(
        self,
        groups: Sequence[Group],
        default: Group,
        block_reply: BlockReply,
        allow_from: Sequence[Selector],
        neighbours: Sequence[Network],
        tables: Sequence[RuleTable] = (),
        deny_from: Sequence[Selector] = (),
    ) -> None:
        self.groups = [*groups, default]
        self._tables, self._deny_from = tables, deny_from
        timed = [pair for group in self.groups for pair in group.rule_sets]
        ranked = [rules for table in tables for rules in table.rule_sets]
        self.rule_sets = list(dict.fromkeys([*ranked, *(rules for rules, _ in timed)]))
        self.has_address_rules = any(rules.has_networks for rules in self.rule_sets)
        self.ends = {when.end for _, when in timed if isinstance(when, Expiry)}
        self.ends |= {table.until for table in tables if table.until is not None}
        ruled = [*deny_from, *(table.client for table in tables if table.client is not None)]
        # Whether two clients may get different answers to one question.
        self.is_personal = bool(groups or ruled) or any(r.clients for r in self.rule_sets)
        self._block_reply = block_reply
        self._allow_from = allow_from
        self._neighbours = neighbours
        self._members = [(client, group) for group in groups for client in group.clients]
        named = [*allow_from, *ruled, *(client for client, _ in self._members)]
        self.mentioned = set(map(selector_text, named))
        self.needs_names = any(isinstance(client, str) for client in named)
        self._views: dict[tuple[str, tuple[RuleSet, ...], frozenset[str]], View] = {}

    def with_records(self, extend: Callable[[Records], Records]) -> "Policy":
        """A copy in which each group has other local records."""
        tables = {group.names.records for group in self.groups}
        extended = {records: extend(records) for records in tables}
        *groups, default = (
            replace(group, names=replace(group.names, records=extended[group.names.records]))
            for group in self.groups
        )
        access = (self._allow_from, self._neighbours, self._tables, self._deny_from)
        return Policy(groups, default, self._block_reply, *access)

    def admits(self, ip: IPAddress | None, id: str = "") -> bool:
        return any(
            client == ID + id if isinstance(client, str) else ip is not None and ip in client
            for client in self._allow_from
        )

    def denies(self, device: Device) -> bool:
        """Unlike `admits`, this goes by all that is known of the device."""
        ip = device.ip if self._deny_from else None
        return any(selects(client, ip, device) for client in self._deny_from)

    def is_neighbour(self, ip: IPAddress) -> bool:
        """Whether an address is private or on one of this host's own subnets."""
        return any(ip in network for network in self._neighbours)

    def view(
        self,
        ip: IPAddress | None,
        wall_time: float,
        group_name: str | None = None,
        device: Device = _UNKNOWN,
    ) -> View:
        """Clients that the rules cannot tell apart share one view.

        `group_name` is for a client whose address no longer tells its group, as it was masked.
        """

        def in_force(schedule: Schedule | Expiry | None) -> bool:
            return schedule is None or schedule.covers(wall_time)

        # Of equals, the one with a schedule wins, or it would never apply.
        fitting = [
            (precedence(client, ip, device), group.schedule is None, position, group)
            for position, (client, group) in enumerate(self._members)
            if selects(client, ip, device) and in_force(group.schedule)
        ]
        groups = [*(item[-1] for item in sorted(fitting)), self.groups[-1]]
        tables = [
            table
            for table in self._tables
            if (table.client is None or selects(table.client, ip, device))
            and table.is_in_force(wall_time)
        ]
        extra = [table for table in tables if table.gives_extra_time and table.level >= GROUP]
        group = next(
            item
            for item in groups
            if not (item.bedtime_of and any(table.is_for(item.bedtime_of) for table in extra))
        )
        group = next((item for item in self.groups if item.name == group_name), group)
        owner = group.bedtime_of or group.name  # a bedtime must not open what the day closes
        tables = [t for t in tables if t.is_for(group.name) or (t.blocks and t.is_for(owner))]
        rule_sets = (
            *(rules for table in less_time_limits(tables) for rules in table.rule_sets),
            *(rules for rules, schedule in group.rule_sets if in_force(schedule)),
        )
        networks = [text for rules in rule_sets for text in rules.networks_with(ip, device)]
        identities = frozenset([group.name.lower(), *networks])
        key = (group.name, rule_sets, identities)
        if key not in self._views:
            view = View(group.name, group.names, rule_sets, identities, self._block_reply)
            self._views[key] = view
        return self._views[key]

    def own_view(self) -> View:
        """For the server's own look-ups, which no rule and no disabled type may stop."""
        default = self.groups[-1]
        names = replace(default.names, disabled_types={})
        rule_sets = [rules for rules, when in default.rule_sets if when is None]
        return View(default.name, names, rule_sets, frozenset(), self._block_reply, TOP_LEVEL)

    def next_change(self, wall_time: float) -> float:
        """Until when every view stays as it is. Schedules turn on the minute."""
        ends = [end for end in self.ends if end > wall_time]
        return min([*ends, wall_time // 60 * 60 + 60])

    def routes(self) -> list[Route]:
        known = [group.names for group in self.groups]
        return [route for names in known for route in (names.default, *names.routes.values())]
