"""Pi-hole's order of decisions, as FTL's dnsmasq_interface.c and gravity-db.c have it."""

import ipaddress
import json
import random
import re
from typing import NamedTuple

import pytest

from namesieve.rules.clients import Device
from tests.support import comparing
from tests.support.comparing import BLOCKED, NAMES, REGEXES, is_within, some
from tests.support.importing import tar_of

UPSTREAM, RECORD, REPLY = "192.0.2.1", "10.0.0.7", "10.9.9.9"
MAC = "02:00:00:00:00:01"
CLIENTS = ["10.0.0.2", "10.0.0.0/24", "10.0.0.0/16", "10.1.0.3", MAC, "tablet"]
DEVICES = [Device(ip) for ip in ("10.0.0.2", "10.0.0.9", "10.0.1.9", "10.1.0.3", "10.2.0.1")]
DEVICES += [Device("10.2.0.2", MAC), Device("10.0.0.3", MAC), Device("10.2.0.3", name="tablet")]
LINES = ["{}", "0.0.0.0 {}", "198.51.100.1 {}", "||{}^", "@@||{}^", "||{}^$important", "*.{}"]
LINES += ["@@||{}^$important", "/{}/", "address=/{}/", "|{}^"]
STEMS = ["whitelist.exact", "blacklist.exact", "whitelist.regex", "blacklist.regex"]


class Row(NamedTuple):
    kind: int
    value: object  # a list's lines, or a domain
    groups: list
    enabled: bool


class Pihole:
    def __init__(self, pick):
        def row(kind, value):
            return Row(kind, value, some(pick, range(3), 2) or [0], pick.random() < 0.9)

        def lines():
            return [form.format(pick.choice(NAMES)) for form in pick.sample(LINES, 4)]

        def regex():
            tails = [""] * 6 + [
                ";querytype=A",
                ";querytype=!A",
                ";reply=refused",
                f";reply={REPLY}",
            ]
            return pick.choice(REGEXES) + pick.choice(tails)

        self.on = {group for group in range(3) if pick.random() < 0.9}
        self.clients = {client: some(pick, range(3), 2) for client in some(pick, CLIENTS, 3)}
        self.lists = [row(int(pick.random() < 0.3), lines()) for _ in range(pick.randint(0, 3))]
        kinds = pick.choices(range(4), k=pick.randint(0, 6))
        self.domains = [row(kind, pick.choice(NAMES) if kind < 2 else regex()) for kind in kinds]
        self.records = NAMES[-1:] if pick.random() < 0.2 else []
        self.is_blocking = pick.random() < 0.93

    def archive(self, write):
        tables = {stem: [] for stem in (*STEMS, "adlist")}
        for number, row in enumerate(self.lists):
            path = write(f"list{number}", "\n".join(["first.example", *row.value, ""]))
            fields = {"address": f"file://{path}", "type": row.kind}
            tables["adlist"].append({"id": number, "enabled": row.enabled, **fields})
        for number, row in enumerate(self.domains):
            fields = {"id": number, "enabled": row.enabled, "domain": row.value}
            tables[STEMS[row.kind]].append(fields)
        tables["group"] = [{"id": n, "name": f"g{n}", "enabled": n in self.on} for n in range(3)]
        tables["client"] = [{"id": n, "ip": client} for n, client in enumerate(self.clients)]
        for table, links in (
            ("adlist", [row.groups for row in self.lists]),
            ("domainlist", [row.groups for row in self.domains]),
            ("client", self.clients.values()),
        ):
            tables[f"{table}_by_group"] = [
                {f"{table}_id": n, "group_id": g} for n, groups in enumerate(links) for g in groups
            ]
        members = {f"{name}.json": json.dumps(rows) for name, rows in tables.items()}
        members["setupVars.conf"] = f"PIHOLE_DNS_1={UPSTREAM}\nBLOCKING_ENABLED={self.is_blocking}"
        members["custom.list"] = "".join(f"{RECORD} {name}\n" for name in self.records)
        return tar_of(members)

    def networks_of(self, device):
        networks = [ipaddress.ip_network(text) for text in self.clients if text[:2] == "10"]
        return sorted((item for item in networks if device.ip in item), key=lambda n: -n.prefixlen)

    def groups_of(self, device):
        keys = [str(network).removesuffix("/32") for network in self.networks_of(device)]
        found = (
            self.clients[key] for key in (*keys, device.mac, device.name) if key in self.clients
        )
        return self.on & set(next(found, [0]))

    def judge(self, name, rtype, groups):
        def rows(table, kind):
            return [r.value for r in table if r.kind == kind and r.enabled and groups & {*r.groups}]

        def regex(kind):
            for text in rows(self.domains, kind):
                pattern, _, option = text.partition(";")
                is_type = option != ("querytype=!A" if rtype == "A" else "querytype=A")
                if is_type and re.search(pattern, name):
                    return text
            return None

        def is_listed(kind, mark):
            words = [line.split()[-1] for lines in rows(self.lists, kind) for line in lines]
            return name in words or any(f"{mark}{d}^" in words for d in NAMES if is_within(name, d))

        if name in rows(self.domains, 0) or regex(2):
            return "allowed"
        if name in rows(self.domains, 1):
            return "denied"
        if is_listed(1, "@@||"):
            return "allowed"
        return "gravity" if is_listed(0, "||") else regex(3)

    def __call__(self, asked):
        is_on, groups = self.is_blocking and not asked.is_paused, self.groups_of(asked.device)
        why = self.judge(asked.name, asked.rtype, groups) if is_on else None
        if why in (None, "allowed") and asked.name in self.records:
            return frozenset([RECORD] * (asked.rtype == "A")), "record"
        if is_on and not why and asked.target:
            why = self.judge(asked.target, asked.rtype, groups)
        if why in (None, "allowed"):
            return UPSTREAM, why
        return frozenset([REPLY] * (asked.rtype == "A")) if why.endswith(REPLY) else BLOCKED, why

    def a_mac_wins_over_an_address(self, case):
        if case.asked.device.mac in self.clients and self.networks_of(case.asked.device):
            return ["MAC address or name now wins"]
        return None

    def a_record_wins_over_a_block(self, case):
        if case.asked.name in self.records and case.why != "record":
            return "local records", "win over"
        return None


def a_block_beside_an_allow_for_one_type_yields_to_an_allowlist(case):
    is_lifted = case.why == "denied" and case.ours == UPSTREAM
    name = case.asked.name if case.rule.text else case.asked.target
    return [f"the block |{name}^", "an allowlist now lifts it"] * is_lifted


def an_address_to_reply_with_is_a_rewrite(case):
    if REPLY in case.rule.text or (case.why or "").endswith(REPLY):
        return f";reply={REPLY}", "wins over lists and allow rules"
    return None


@pytest.mark.parametrize("seed", comparing.SEEDS)
def test_every_difference_is_in_the_report(seed, move, write):
    pihole = Pihole(pick := random.Random(seed))
    moved = move(pihole.archive(write))
    excuses = [
        comparing.a_pause_leaves_a_groups_blocks,
        comparing.an_allowed_alias_meets_a_higher_block,
        pihole.a_mac_wins_over_an_address,
        pihole.a_record_wins_over_a_block,
        an_address_to_reply_with_is_a_rewrite,
        a_block_beside_an_allow_for_one_type_yields_to_an_allowlist,
    ]
    comparing.compare(moved, pihole, comparing.questions(pick, DEVICES, NAMES), excuses)
