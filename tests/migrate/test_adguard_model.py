"""AdGuard Home's order of decisions, as its dnsforward, filtering and urlfilter have it."""

import ipaddress
import json
import random
import re
from typing import NamedTuple

import pytest

from namesieve.rules.clients import Device
from tests.support import comparing
from tests.support.comparing import ANSWERS, BLOCKED, DAYS, DENIED, REGEXES, is_within, some

UPSTREAM, OWN_UPSTREAM, RECORD, HOST = "192.0.2.1", "192.0.2.2", "10.0.0.7", "198.51.100.1"
SERVICES = {"tiktok": "tiktok.com", "reddit": "reddit.com"}
SAFE = {"www.bing.com": ("bing", "strict.bing.com.")}
SAFE["duckduckgo.com"] = ("duckduckgo", "safe.duckduckgo.com.")
LISTED = [*comparing.NAMES[:4], "tiktok.com", "a.tiktok.com", "www.bing.com"]
NAMES = [*LISTED, "reddit.com", "duckduckgo.com"]
IDS = {"kid": ["10.0.0.2", "phone"], "guests": ["10.0.0.0/24"], "tv": ["10.1.0.3"]}
DEVICES = [Device(ip) for ip in ("10.0.0.2", "10.0.0.9", "10.1.0.3", "10.2.0.1")]
DEVICES += [Device("10.1.0.3", id="phone")]
REWRITES = ["10.9.9.9", "10.9.9.8", "NOERROR;TXT;hello", "to.example", "REFUSED"]


class Line(NamedTuple):
    """A rule, or with `address` a line of a hosts file."""

    form: str
    name: str
    is_allow: bool = False
    modifiers: dict = {}
    address: str = ""

    def __str__(self):
        options = ",".join(f"{key}={value}".strip("=") for key, value in self.modifiers.items())
        return "@@" * self.is_allow + self.form.format(self.name) + (options and f"${options}")

    __repr__ = __str__

    def matches(self, name, rtype, client):
        wanted = self.modifiers.get("client")
        if wanted and (client == wanted.removeprefix("~")) == wanted.startswith("~"):
            return False
        if self.modifiers.get("dnstype", rtype) != rtype:
            return False
        if self.form == "/{}/":
            return name not in ANSWERS and re.search(self.name, name)
        if self.form == "*.{}":
            return name.endswith(f".{self.name}")
        return is_within(name, self.name) if self.form == "||{}^" else name == self.name


def line(pick, is_plain):
    name, kind = pick.choice(LISTED), pick.random()
    if kind < 0.2:
        address = pick.choice(["0.0.0.0", "0.0.0.0" if is_plain else HOST])
        return Line(
            pick.choice(["{}", address + " {}"] if address != HOST else [HOST + " {}"]),
            name,
            address=address,
        )
    if kind < 0.27:
        return Line(*pick.choice([("*.{}", name), ("||{}^", pick.choice(ANSWERS))]))
    form, name = ("/{}/", pick.choice(REGEXES[:3])) if kind < 0.4 else ("||{}^", name)
    is_allow, modifiers = pick.random() < 0.35, {}
    for key, values, chance in [
        ("dnsrewrite", [""] if is_allow else REWRITES, 0 if is_plain else 0.25),
        ("important", [""], 0 if is_plain else 0.25),
        ("client", ["kid", "~kid", "tv"], 0.25),
        ("dnstype", ["A", "AAAA"], 0.1),
    ]:
        if pick.random() < chance:
            modifiers[key] = pick.choice(values)
    return Line(form, name, is_allow, modifiers)


def settings(pick):
    pauses = {day: pick.choice([(0, 24), (0, 7), (7, 21), (12, 24)]) for day in some(pick, DAYS, 5)}
    schedule = {day: {"start": f"{a}h", "end": f"{b}h"} for day, (a, b) in pauses.items()}
    schedule = schedule if pick.random() < 0.5 else {}
    engines = {engine: pick.random() < 0.6 for engine, _ in SAFE.values()}
    return {
        "filtering_enabled": pick.random() < 0.85,
        "safe_search": {"enabled": pick.random() < 0.4, **engines},
        "blocked_services": {
            "ids": some(pick, list(SERVICES), 2),
            "schedule": {"time_zone": "UTC", **schedule},
        },
    }


class AdguardHome:
    def __init__(self, pick):
        is_plain = pick.random() < 0.25
        self.rules = [line(pick, is_plain) for _ in range(pick.randint(0, 5))]
        counts = [] if is_plain else range(pick.randint(0, 2))
        self.lists = [[line(pick, False) for _ in range(3)] for _ in counts]
        self.allowlists = [[line(pick, True)] for _ in counts if pick.random() < 0.3]
        self.clients = {
            name: settings(pick)
            | {
                key: pick.random() < 0.6
                for key in ("use_global_settings", "use_global_blocked_services")
            }
            | {"name": name, "ids": IDS[name], "upstreams": [OWN_UPSTREAM] * (pick.random() < 0.2)}
            for name in some(pick, list(IDS), 3)
        }
        self.filtering = settings(pick) | {
            "protection_enabled": pick.random() < 0.93,
            "blocking_mode": pick.choice(["default", "default", "nxdomain"]),
            "rewrites": [{"domain": "shop.example", "answer": RECORD}] * (pick.random() < 0.2),
        }
        self.dns = {
            "upstream_dns": [UPSTREAM],
            "aaaa_disabled": pick.random() < 0.15,
            "disallowed_clients": some(pick, ["10.0.0.0/24", "phone"], 1) * (pick.random() < 0.3),
            "blocked_hosts": ["a.ads.example"] * (pick.random() < 0.1),
        }

    def config(self, write):
        def files(kind, lists):
            texts = ["\n".join(["first.example", *map(str, lines), ""]) for lines in lists]
            paths = [write(f"{kind}{number}", text) for number, text in enumerate(texts)]
            return [{"enabled": True, "url": str(path)} for path in paths]

        values = {"dns": self.dns, "filtering": self.filtering, "schema_version": 34}
        values |= {"filters": files("block", self.lists), "user_rules": list(map(str, self.rules))}
        values |= {"whitelist_filters": files("allow", self.allowlists)}
        return json.dumps(values | {"clients": {"persistent": [*self.clients.values()]}}, indent=1)

    def client_of(self, device):
        for key in (device.id, device.address, device.address.rpartition(".")[0] + ".0/24"):
            for client in self.clients.values():
                if key in client["ids"]:
                    return client
        return {"name": "", "use_global_settings": True, "use_global_blocked_services": True}

    def by_rules(self, name, rtype, client, is_protected):
        """An outcome and its reason, or None if the next stage decides."""

        def matching(*lists):
            return [item for lines in lists for item in lines if item.matches(name, rtype, client)]

        if is_protected and matching(*self.allowlists):
            return None, "allowed"
        found = matching(self.rules, *self.lists)
        rewrites = [item for item in found if "dnsrewrite" in item.modifiers]
        lifted = [len({"important"} & {*item.modifiers}) for item in rewrites if item.is_allow]
        values = [
            item.modifiers["dnsrewrite"]
            for item in rewrites
            if not item.is_allow and ("important" in item.modifiers) > max(lifted, default=-1)
        ]
        if "REFUSED" in values:
            return BLOCKED, "refusing rewrite"
        if "to.example" in values:
            return frozenset(["to.example."]), "rewrite"
        if values:
            data = {
                "A": [v for v in values if v[0] == "1"],
                "TXT": ['"hello"'] * (REWRITES[2] in values),
            }
            return frozenset(data.get(rtype, ())), "rewrite"
        basic = [item for item in found if item not in rewrites and not item.address]
        if basic and is_protected:
            best = max(basic, key=lambda item: ("important" in item.modifiers, item.is_allow))
            return (None, "allowed") if best.is_allow else (BLOCKED, "rule")
        addresses = {item.address for item in found if item.address and is_protected}
        if HOST in addresses and self.filtering["blocking_mode"] == "default":
            why = "hosts lines" if len(addresses) > 1 else "hosts line"
            return frozenset([HOST] * (rtype == "A")), why
        return (BLOCKED, "rule") if addresses else None

    def __call__(self, asked):
        device, name, rtype = asked[:3]
        for key in self.dns["disallowed_clients"]:
            if key == device.id or ("/" in key and device.ip in ipaddress.ip_network(key)):
                return DENIED, ""
        if name in self.dns["blocked_hosts"]:
            return BLOCKED, "blocked host"
        if rtype == "AAAA" and self.dns["aaaa_disabled"]:
            return frozenset(), "disabled"
        client = self.client_of(device)
        own = self.filtering if client["use_global_settings"] else client
        upstream = (client.get("upstreams") or [UPSTREAM])[0]
        is_protected = self.filtering["protection_enabled"] and not asked.is_paused
        if own["filtering_enabled"]:
            if any(row["domain"] == name for row in self.filtering["rewrites"]):
                return frozenset([RECORD] * (rtype == "A")), "record"
            if verdict := self.by_rules(name, rtype, client["name"], is_protected):
                return upstream if verdict[0] is None else verdict[0], verdict[1]
        if not is_protected:
            return upstream, "off"
        whose = self.filtering if client["use_global_blocked_services"] else client
        services = whose["blocked_services"]
        free = services["schedule"].get(DAYS[asked.time.weekday()], {"start": "0h", "end": "0h"})
        is_free = int(free["start"][:-1]) <= asked.time.hour < int(free["end"][:-1])
        if not is_free and any(is_within(name, SERVICES[key]) for key in services["ids"]):
            return BLOCKED, "service"
        if name in SAFE and own["safe_search"]["enabled"] and own["safe_search"][SAFE[name][0]]:
            return frozenset([SAFE[name][1]]), "safe search"
        reason = ""
        for later in [(asked.target, "CNAME"), (asked.address, "A")] * own["filtering_enabled"]:
            _, why = (later[0] and self.by_rules(*later, client["name"], True)) or (None, "")
            if why == "rule" or "hosts line" in why:
                is_behind = (
                    any(
                        item.is_allow
                        and reason
                        and item.matches(asked.target, "CNAME", client["name"])
                        for lines in (self.rules, *self.lists)
                        for item in lines
                    )
                    or reason == "later allowed"
                )
                return BLOCKED, "address behind an allowed target" if is_behind else f"later {why}"
            reason = reason or (why and f"later {why}")
        return upstream, reason

    def answers_are_screened_by_other_means(self, case):
        asked = case.asked
        lines = [item for lines in (self.rules, *self.lists, *self.allowlists) for item in lines]
        met = [i for i in lines if i.matches(asked.target or "", asked.rtype, case.group)]
        is_redirected = case.why in ("rewrite", "safe search") and case.ours == BLOCKED
        if (
            (is_redirected and (met or case.rule.text.startswith("answer ")))
            or any("dnstype" in item.modifiers for item in met)
            or re.fullmatch("later (.*rewrite|hosts lines?)", case.why)
        ):
            return ["CNAME targets and addresses in answers"]
        return None

    def an_allowlist_lifts_a_rewrite_in_a_pause(self, case):
        lines = [item for lines in self.allowlists for item in lines]
        is_listed = any(item.matches(*case.asked[1:3], case.group) for item in lines)
        is_off = case.asked.is_paused or not self.filtering["protection_enabled"]
        return ["whitelist_filters", "in a pause too"] * (
            is_listed and is_off and "rewrite" in case.why
        )

    def a_rewrite_is_for_every_client(self, case):
        if case.rule.text == f"shop.example={RECORD}":
            return f"the group {case.group}", "its filtering was off"
        return None

    def a_hosts_line_of_ones_own_is_a_record(self, case):
        if case.rule.text == f"{case.asked.name}={HOST}":
            return f"user_rules {HOST} {case.asked.name}", "a record now"
        return None


def a_blocking_rewrite_is_a_block(case):
    if case.why == "refusing rewrite" or (case.ours == BLOCKED and "=REFUSED" in case.rule.text):
        return ["$dnsrewrite", "it is a block now"]
    return None


def a_blocked_host_is_a_rule(case):
    is_alias = (
        case.asked.target == "a.ads.example" and "|a.ads.example^$dnsrewrite" in case.rule.text
    )
    if (case.why == "blocked host" and (case.asked.is_paused or not case.ours)) or is_alias:
        return "dns.blocked_hosts", "a pause now lifts them"
    return None


def nothing_lifts_safe_search(case):
    if case.rule.text.startswith("safe_search") and case.why in ("allowed", "off"):
        return "safe_search", "no pause and no allow rule"
    return None


def a_service_is_blocked_behind_an_alias(case):
    domain = SERVICES.get(case.rule.text.removeprefix("service:"))
    if domain and is_within(case.asked.target or "", domain):
        return case.rule.text, "aliases"
    return None


def a_block_wins_over_a_hosts_line(case):
    is_service = case.why == "hosts line" and case.rule.text.startswith("service:")
    if is_service or (case.why == "hosts lines" and case.ours == BLOCKED):
        return "hosts line", "now wins over it"
    return None


def a_service_with_a_schedule_comes_first(case):
    if "during" in case.rule.scope and case.why not in ("", "off", "service"):
        return "with a schedule", "win over"
    return None


@pytest.mark.parametrize("seed", comparing.SEEDS)
def test_every_difference_is_in_the_report(seed, move, write):
    home = AdguardHome(pick := random.Random(seed))
    moved = move(home.config(write))
    excuses = [
        comparing.a_pause_leaves_a_groups_blocks,
        home.a_rewrite_is_for_every_client,
        home.a_hosts_line_of_ones_own_is_a_record,
        comparing.an_allowed_target_ends_the_checks,
        home.an_allowlist_lifts_a_rewrite_in_a_pause,
        home.answers_are_screened_by_other_means,
        a_block_wins_over_a_hosts_line,
        a_blocking_rewrite_is_a_block,
        a_blocked_host_is_a_rule,
        nothing_lifts_safe_search,
        a_service_is_blocked_behind_an_alias,
        a_service_with_a_schedule_comes_first,
    ]
    asked = comparing.questions(pick, DEVICES, NAMES, ("A", "A", "AAAA", "TXT"))
    comparing.compare(moved, home, asked, excuses)
