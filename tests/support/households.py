"""Seeded households, with few names, so that their rules, aliases and devices overlap."""

import copy
import itertools
import pathlib
import random
from datetime import UTC, datetime

import tomlkit

from tests.support.clock import MONDAY_NOON_UTC
from tests.support.messages import response, soa

HOUR = 3600
NAMES = [
    *("a.example", "b.a.example", "c.b.a.example", "d.example", "e.d.example", "f.corp.example"),
    *("tiktok.com", "www.google.com", "own.example", "tv.lan", "listed.example"),
]
ADDRESSES = ["192.0.2.1", "192.0.2.2", "192.168.9.9"]
MAC = "02:00:00:00:00:01"
# The first two are one device.
CLIENTS = ["127.0.1.1", "127.0.1.2", "127.0.1.3", "127.0.2.1", "127.0.3.1"]
SELECTORS = [MAC, "127.0.1.3", "127.0.2.0/24", "name:tv"]
LEASES = f"0 {MAC} 127.0.1.1 * *\n0 {MAC} 127.0.1.2 * *\n0 02:00:00:00:00:03 127.0.3.1 tv *\n"
SCHEDULES = {"noon": ["12:00-13:00"], "late": ["12:30-18:00"]}
MOMENTS = [MONDAY_NOON_UTC + minutes * 60 for minutes in (0, 45, 150, 600)]


def rule(pick, in_list=False):
    name = pick.choice(NAMES)
    forms = [name] * 6 + [f"|{name}^", f"||{name}^$important", f"||{name}^$dnstype=AAAA"]
    forms += [r"/^[be]\./", "service:tiktok", f"||{pick.choice(ADDRESSES)}^"]
    return pick.choice(forms + ["*"] * (not in_list))


def rules(pick, most=2):
    return [rule(pick) for _ in range(pick.randint(0, most))]


def table(pick, groups):
    values = {"block": rules(pick), "allow": rules(pick)}
    values |= pick.choice([{}, {"group": pick.choice(groups)}, {"client": pick.choice(SELECTORS)}])
    until = datetime.fromtimestamp(MONDAY_NOON_UTC + 2 * HOUR, UTC)
    timed = [{"schedule": pick.choice(list(SCHEDULES))}, {"until": until}]
    return values | pick.choice([{}, {}, *timed, {"until": until, "extra_time": True}])


class Household:
    def __init__(self, seed, upstream="127.0.0.1:9", routed="127.0.0.1:10"):
        pick = self.pick = random.Random(seed)
        members = pick.sample(SELECTORS, len(SELECTORS))
        self.groups = ["kids", "adults", "default"]
        self.lines = [self._line() for _ in range(pick.randint(0, 6))]
        self.aliases = {n: pick.choice(NAMES) for n in pick.sample(NAMES, pick.randint(0, 6))}
        self.addresses = {name: pick.choice(ADDRESSES) for name in NAMES}
        own = pick.choice(["10.0.0.1", *(f"CNAME {name}" for name in pick.sample(NAMES, 2))])
        self.config = {
            "upstreams": [upstream],
            "block": rules(pick, 1),
            "allow": rules(pick, 1),
            "safe_search": pick.choice([False, True, ["bing"]]),
            "disabled_types": pick.choice([[], [], ["AAAA"]]),
            "deny_from": pick.choice([[], [], [], [pick.choice(SELECTORS)]]),
            "forwarding": {"rebind_protection": pick.random() < 0.5},
            "devices": {"leases": ["leases"], "domain": "lan"},
            "records": {"own.example": own},
            "routes": {"corp.example": routed},
            "lists": [{"source": "list"}],
            "schedules": {n: {"timezone": "UTC", "times": t} for n, t in SCHEDULES.items()},
            "groups": {
                name: {"clients": [members.pop()], "block": rules(pick, 1), "allow": rules(pick, 1)}
                for name in self.groups[:2]
            },
            "rules": [table(pick, self.groups) for _ in range(pick.randint(0, 6))],
        }

    def _line(self):
        pick, name = self.pick, self.pick.choice(NAMES)
        rewrites = [f"||{name}^$dnsrewrite={to}" for to in ("10.0.0.7", pick.choice(NAMES))]
        others = [f"@@||{name}^", f"@@||{name}^$important", "10.0.0.8 listed.example"]
        return pick.choice([rule(pick, True), pick.choice(others), pick.choice(rewrites)])

    def changed(self, rules=(), lines=()):
        other = copy.copy(self)
        other.config = {**self.config, "rules": [*self.config["rules"], *rules]}
        other.lines = [*self.lines, *lines]
        return other

    def write(self):
        """Its files, and return the text of its config."""
        pathlib.Path("leases").write_text(LEASES)
        pathlib.Path("list").write_text("\n".join(self.lines))
        return tomlkit.dumps(self.config)

    def chain(self, name):
        """The aliases that an upstream gives for a name. They end where they would loop."""
        found = [name]
        while self.aliases.get(found[-1], name) not in found:
            found.append(self.aliases[found[-1]])
        return found

    def answer(self, query):
        question = query.question[0]
        chain = self.chain(question.name.to_text(True).lower())
        lines = [f"{one}. 30000 CNAME {two}." for one, two in itertools.pairwise(chain)]
        if question.rdtype != 1:
            return response(query, *lines, authority=[soa()])
        return response(query, *lines, f"{chain[-1]}. 30000 A {self.address_of(chain[-1])}")

    def address_of(self, name):
        return self.addresses.get(name, ADDRESSES[0])
