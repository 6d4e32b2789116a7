"""Blocky's order of decisions, as its server.go, blocking_resolver.go and list parsers have it."""

import ipaddress
import json
import random
import re
from datetime import timedelta
from fnmatch import fnmatchcase

import pytest

from namesieve.rules.clients import Device
from tests.support import comparing
from tests.support.comparing import ANSWERS, BLOCKED, DAYS, NAMES, REGEXES, is_within, some

UPSTREAM, RECORD = "192.0.2.1", "10.0.0.7"
NETWORKS = ["10.0.0.2", "10.0.0.0/24", "10.0.0.0/16"]
ENTRIES = [*NETWORKS, "10.1.0.*", "kid*", "kid-*", "*-tablet", "*a*", "kid-tablet", "tv"]
DEVICES = [Device(ip) for ip in ("10.0.0.2", "10.0.0.9", "10.0.1.9", "10.1.0.3", "10.2.0.1")]
DEVICES += [Device("10.2.0.2", name=name) for name in ("kid-tablet", "kid2-tablet", "a-tablet")]
DEVICES += [Device("10.2.0.2", name="kid-pc"), Device("10.0.0.4", name="kid-ipad")]
KNOWN = {"tv": "10.0.0.5"}
DEVICES += [Device(KNOWN["tv"], name="tv")]
GROUPS = ["g0", "g1", "g2", "g3"]
LINES = ["{}", "{}", "*.{}", "*.{}", "0.0.0.0 {}", "||{}^", "@@||{}^", "||{}^$important"]


def is_in(device, entry):
    if entry in NETWORKS:
        return device.ip in ipaddress.ip_network(entry)
    return fnmatchcase(device.name or device.address, entry)


def has(line, name):
    if line.startswith("/"):
        return name not in ANSWERS and re.search(line[1:-1], name)
    if line.startswith("*."):
        return is_within(name, line[2:])
    return name == line.split()[-1].removeprefix("||").removesuffix("^")


class Blocky:
    def __init__(self, pick, write):
        def source():
            lines = [pick.choice(LINES).format(name) for name in pick.sample(NAMES, 2)]
            lines += some(pick, [*ANSWERS, *(f"/{regex}/" for regex in REGEXES[:-1])], 1)
            text = "\n".join(["first.example", *lines, ""])
            key = text if pick.random() < 0.5 else str(write(f"list{len(self.lines)}", text))
            self.lines[key] = lines
            return key

        def schedule():
            start, end = (f"{hour:02}:00" for hour in pick.choices([0, 7, 12, 21], k=2))
            hours = {"start": start, "end": end} if pick.random() < 0.8 else {}
            return {"weekdays": pick.sample(DAYS, 4), **hours}

        self.lines = {}
        self.deny = {name: [source()] for name in GROUPS if pick.random() < 0.7}
        wanted = [name for name in GROUPS if name not in self.deny or pick.random() < 0.3]
        self.allow = {name: [source() for _ in range(pick.randint(1, 2))] for name in wanted}
        entries = ["default", *some(pick, ENTRIES, 4)]
        self.clients = {entry: some(pick, GROUPS, 2) or GROUPS[:1] for entry in entries}
        self.schedules = {name: schedule() for name in ("s0", "s1")}
        self.timed = {name: some(pick, ["s0", "s1"], 2) for name in some(pick, GROUPS, 2)}
        # Of several names or networks, Blocky picks one by chance.
        pooled = some(pick, ["10.0.0.2", "10.0.0.0/16", "kid*"], 2)
        self.pools = {entry: [f"192.0.2.{n}"] for n, entry in enumerate(pooled, 2)}
        self.disabled = ["AAAA"] * (pick.random() < 0.2)
        self.records = NAMES[-1:] * (pick.random() < 0.2)

    def config(self):
        blocking = {"denylists": self.deny, "allowlists": self.allow}
        blocking |= {"clientGroupsBlock": self.clients, "schedules": self.schedules}
        values = {
            "upstreams": {"groups": {"default": [UPSTREAM], **self.pools}},
            "blocking": blocking | {"listSchedules": self.timed},
            "clientLookup": {"clients": {name: [ip] for name, ip in KNOWN.items()}},
            "filtering": {"queryTypes": self.disabled},
            "customDNS": {"mapping": dict.fromkeys(self.records, RECORD)},
        }
        return json.dumps(values, indent=1)

    def is_on(self, name, time):
        schedule = self.schedules[name]
        today, yesterday = (
            DAYS[(time - timedelta(days=back)).weekday()] in schedule["weekdays"] for back in (0, 1)
        )
        start, end, now = schedule.get("start", ""), schedule.get("end", "24"), f"{time:%H:%M}"
        if start <= end:
            return today and start <= now < end
        return (today and now >= start) or (yesterday and now < end)

    def upstream_of(self, device):
        ranks = {"10.0.0.2": 0, "kid*": 1, "10.0.0.0/16": 2}
        entries = sorted((entry for entry in self.pools if is_in(device, entry)), key=ranks.get)
        return self.pools[entries[0]][0] if entries else UPSTREAM

    def __call__(self, asked):
        if asked.rtype in self.disabled:
            return frozenset(), "disabled"
        if any(is_within(asked.name, name) for name in self.records):
            return frozenset([RECORD] * (asked.rtype == "A")), "record"
        entries = [entry for entry in self.clients if entry != "default"]
        entries = [entry for entry in entries if is_in(asked.device, entry)] or ["default"]
        given = [name for entry in entries for name in self.clients[entry]]
        groups = [
            name
            for name in given
            if not (asked.is_paused and name in self.deny)
            and (
                not self.timed.get(name) or any(self.is_on(s, asked.time) for s in self.timed[name])
            )
        ]

        def is_listed(table, name):
            sources = [source for group in groups for source in table.get(group, ())]
            return any(has(line, name) for source in sources for line in self.lines[source])

        upstream, why = self.upstream_of(asked.device), ""
        if is_listed(self.allow, asked.name):
            return upstream, "allowed"
        if groups and not any(name in self.deny for name in given):
            return BLOCKED, "exclusive"
        if is_listed(self.deny, asked.name):
            return BLOCKED, "denied"
        for later in filter(None, (asked.target, asked.address)):
            if is_listed(self.allow, later):
                why = "allowed"
            elif is_listed(self.deny, later):
                return BLOCKED, "address behind an allowed target" if why else "denied"
        return upstream, why

    def a_name_wins_over_a_network(self, case):
        device = case.asked.device
        kinds = {e in NETWORKS for e in (*self.clients, *self.pools) if is_in(device, e)}
        if device.name and device.name not in KNOWN and len(kinds) == 2:
            return ["no longer gets its network's lists or upstreams"]
        return None


def a_pause_lifts_an_exclusive_allowlist(case):
    if case.asked.is_paused and case.why == "exclusive":
        return "all that is on no allowlist", "a pause"
    return None


def a_rule_with_a_schedule_wins_over_an_allow(case):
    if case.why == "allowed" and case.ours == BLOCKED and "during" in case.rule.scope:
        return f"the block {case.rule.text} with a schedule", "while it is in force"
    return None


@pytest.mark.parametrize("seed", comparing.SEEDS)
def test_every_difference_is_in_the_report(seed, move, write, monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    blocky = Blocky(pick := random.Random(seed), write)
    moved = move(blocky.config())
    excuses = [
        comparing.a_pause_leaves_a_groups_blocks,
        comparing.an_allowed_alias_meets_a_higher_block,
        comparing.an_allowed_target_ends_the_checks,
        blocky.a_name_wins_over_a_network,
        a_pause_lifts_an_exclusive_allowlist,
        a_rule_with_a_schedule_wins_over_an_allow,
    ]
    comparing.compare(moved, blocky, comparing.questions(pick, DEVICES, NAMES), excuses)
