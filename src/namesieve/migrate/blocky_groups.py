"""Blocky's groups of lists, and the clients that get them."""

import re
from dataclasses import replace

from namesieve.errors import ConfigError
from namesieve.lists.compiled import Action
from namesieve.lists.syntax.dialects import blocky_rules
from namesieve.migrate.blocky_clients import as_entry, as_glob, covers, overlaps
from namesieve.migrate.draft import Draft, DraftGroup, DraftList, DraftRule, Filter, is_network
from namesieve.migrate.oldsettings import OldSettings
from namesieve.migrate.report import FILTERING
from namesieve.system.address import parse_ip, parse_network

_KEYS: dict[Action, tuple[str, str]] = {
    "block": ("blocking.denylists", "blocking.blackLists"),
    "allow": ("blocking.allowlists", "blocking.whiteLists"),
}
_CLIENTS = "blocking.clientGroupsBlock"


def is_inline(source: object) -> bool:
    return isinstance(source, str) and "\n" in source


class BlockyGroups:
    """A client gets the lists of every entry that matches it, so each entry takes in the wider."""

    def __init__(self, old: OldSettings, folder: str, draft: Draft) -> None:
        self._old, self._folder, self._draft = old, folder, draft
        self._filters: dict[str, list[Filter]] = {}  # of each group of lists
        self._actions: dict[str, set[Action]] = {}
        self._schedules: dict[str, str | None] = {}  # None: the group is never in force
        self._wanted: dict[str, list[str]] = {}  # the groups of lists for each client entry
        self._addresses: dict[str, list[str]] = {}  # of each client's name
        self._has_old_keys = bool(old.peek("blocking.whiteLists"))

    def read(self, pools: dict[str, list[str]]) -> None:
        old, draft = self._old, self._draft
        for name, value in old.table("clientLookup.clients").items():
            self._addresses[name.lower()] = old.texts_in(value, "clientLookup.clients")
            for address in self._addresses[name.lower()]:
                draft.name_device(address, name)
        for entries, value in old.table(_CLIENTS).items():
            for entry in map(as_entry, entries.split(",")):
                self._wanted.setdefault(entry, []).extend(old.texts_in(value, _CLIENTS))
        self._read_schedules()
        self._read_lists()
        usual = self._wanted.pop("default", [])
        self._fill(draft.default, usual)
        pools = {as_entry(entry): pool for entry, pool in pools.items()}
        known = list(dict.fromkeys([*self._wanted, *pools]))
        if (joint := overlaps(known)) is None:
            how = "too many names with * overlap, so a device gets the lists of only one"
            draft.differs(_CLIENTS, how, FILTERING)
        # A name with a known address may match both a name's entry and a network's.
        named = [n for n in self._addresses if len(set(map(is_network, self._above(n, known)))) > 1]
        alike: dict[tuple[str, ...], list[str]] = {}
        for entry in dict.fromkeys([*known, *named, *(joint or ())]):
            own = () if entry in (joint or ()) and entry not in known else (entry,)
            alike.setdefault((*own, "", *self._above(entry, known)), []).append(entry)
        # Of two globs that say as much, the first group's wins.
        for key in sorted(
            alike, key=lambda key: ("*" in alike[key][0]) * (len(known) + 3 - len(key))
        ):
            self._group(alike[key], usual, pools)
        draft.note_allowed_aliases()
        if len(set(map(is_network, known))) > 1:
            how = "a device whose name has a group no longer gets its network's lists or upstreams"
            draft.differs(_CLIENTS, f"{how}, unless clientLookup.clients has it", FILTERING)

    def _above(self, other: str, entries: list[str]) -> list[str]:
        addresses = self._addresses.get(other, [])
        return [entry for entry in entries if covers(entry, other, addresses)]

    def _group(self, entries: list[str], usual: list[str], pools: dict[str, list[str]]) -> None:
        draft, entry = self._draft, max(entries, key=lambda item: item.count("*"))
        if (glob := as_glob(entry)) != entry:
            how = f"a name has only *, so it is now {glob}"
            draft.differs(f"the client {entry}", how, FILTERING)
        clients = [item if is_network(item) else f"name:{as_glob(item)}" for item in entries]
        if "tls_cert" in draft.keys and re.fullmatch(r"[a-z0-9-]+", entry):
            clients.append(f"id:{entry}")  # Blocky takes a name from DoH's path too
        group = draft.group(re.sub(r"[^\w.]+", "-", entry).strip("-"), clients)
        matching = self._above(entry, list(self._wanted))
        wanted = [name for other in matching for name in self._wanted[other]]
        self._fill(group, wanted or usual)
        if matching and usual and not wanted:
            how = "it names no lists, so it gets the default ones, as in today's Blocky"
            draft.differs(f"the client {entry}", how, FILTERING)
        if "." in entry and "*" not in glob and not is_network(entry):
            how = "it matches a device of this name, and not the address that the name resolves to"
            draft.differs(f"the client {entry}", how, FILTERING)
        if wider := self._above(entry, list(pools)):
            group.keys["upstreams"] = pools[max(wider, key=_narrowness)]

    def _fill(self, group: DraftGroup, names: list[str]) -> None:
        draft, filters = self._draft, []
        closed = [name for name in names if self._actions.get(name) == {"allow"}]
        if closed and len(closed) < len(names) and not self._has_old_keys:
            how = 'releases of Blocky before late 2026 blocked all other names; for that, block "*"'
            draft.differs(f"{group.name} has a group of allowlists alone", how, FILTERING)
            closed = []
        for name in (name for name in names if self._schedules.get(name, True)):
            own = self._filters.get(name, [])
            filters += self._only(own, self._schedules.get(name)) if name in closed else own
        lists = [item for item in (*filters, *draft.shared) if isinstance(item, DraftList)]
        if any(item.action != "block" for item in lists):
            filters = draft.blocks_with_lists(filters)
            for item in filters:
                if isinstance(item, DraftRule) and item.schedule and item.action == "block":
                    how = "while it is in force, it wins over allowlists and hosts files"
                    draft.differs(f"the block {item.text} with a schedule", how, FILTERING)
        group.filters += filters

    def _only(self, filters: list[Filter], schedule: str | None) -> list[Filter]:
        """A group of allowlists alone blocks every other name."""
        how = "Blocky kept it in a pause, and a pause may now lift it"
        self._draft.differs("the block of all that is on no allowlist", how, FILTERING)
        if any(isinstance(item, DraftList) for item in filters):
            return [replace(i, exclusive=True) if isinstance(i, DraftList) else i for i in filters]
        rule = DraftRule("block", "*", schedule, remark="only what is allowed resolves")
        return [*filters, rule]

    def _read_lists(self) -> None:
        old, draft = self._old, self._draft
        refresh = old.seconds("blocking.loading.refreshPeriod", "blocking.refreshPeriod", unit=60)
        if refresh is not None and refresh < 1:
            draft.differs("refreshPeriod", "lists are updated every day")
        refresh = refresh if refresh and refresh >= 1 and refresh != 86400 else None
        in_use = {name for names in self._wanted.values() for name in names}
        for action, keys in _KEYS.items():
            for name, value in old.table(*keys).items():
                items: list[Filter] = []
                schedule = self._schedules.get(name)
                if action == "block" or value:
                    self._actions.setdefault(name, set()).add(action)
                for source in value if isinstance(value, list) else [value]:
                    for text in old.texts_in(source, keys[0]):
                        listed = DraftList(text, action, "blocky", refresh, schedule, remark=name)
                        items += self._inline(listed) if is_inline(source) else [listed]
                found = self._filters.setdefault(name, [])
                for item in items:
                    if name not in in_use:
                        draft.switch_off(replace(item, remark=name), "were for no client")
                    elif not self._schedules.get(name, True):
                        draft.switch_off(
                            replace(item, remark=name), "had no time in their schedule"
                        )
                    elif isinstance(item, DraftList):
                        found += draft.usable_list(item, self._folder)
                    else:
                        found += draft.usable_rule(keys[0], item)
        for name in sorted(in_use - self._actions.keys()):
            draft.left_out(f"{_CLIENTS} {name}", "no list has this name")

    def _inline(self, listed: DraftList) -> list[Filter]:
        rules: list[Filter] = []
        for line in listed.source.split("\n"):
            try:
                rules += [DraftRule(listed.action, r, listed.schedule) for r in blocky_rules(line)]
            except ConfigError as error:
                self._draft.left_out(f"the rule {line.strip()}", str(error))
        return rules

    def _read_schedules(self) -> None:
        old, draft, times = self._old, self._draft, {}
        for name, value in old.table("blocking.schedules").items():
            values = value if isinstance(value, dict) else {}
            row = OldSettings(values, draft, f"blocking.schedules.{name}.")
            start, end, days = row.text("start"), row.text("end"), ",".join(row.texts("weekdays"))
            if not start or start != end:  # or it is never in force
                times[name] = f"{days} {start}-{end}" if start else days
            row.report_rest()
        for name, value in old.table("blocking.listSchedules").items():
            if parts := old.texts_in(value, "blocking.listSchedules"):
                spans = [times[part] for part in parts if part in times]
                self._schedules[name] = draft.schedule("+".join(parts), spans) if spans else None


def _narrowness(entry: str) -> int:
    """For its upstreams, a client goes by its address, then by its name, then by its network."""
    if parse_ip(entry):
        return 1000
    return parse_network(entry).prefixlen if is_network(entry) else 200 + len(entry.strip("*"))
