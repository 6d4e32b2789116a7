"""Generated worlds: on every name, our RCODE and AD are those of Unbound.

`NAMESIEVE_WORLDS=1-34 pytest -s tests/dnssec/test_worlds.py` tries other seeds, and counts.
"""

import os
import random

import pytest

from namesieve.config import recursion
from tests.support.messages import Client, error_text, parse, question
from tests.support.signed import World, Zone

FIRST, _, LAST = os.environ.get("NAMESIEVE_WORLDS", "0-0").partition("-")
ZONES = 60 if "NAMESIEVE_WORLDS" in os.environ else 30
QUESTIONS_A_ZONE = 3

DEFECTS = (
    *("expired", "not yet valid", "no DS", "wrong DS", "not signed", "unknown algorithm"),
    *("unknown digest", "broken algorithm", "costly"),
    *("no signature", "wrong signature") * 3,
)
VICTIMS = (r"www\.\S+ A", r"\*\.\S+ \w+", r"\S+ DNSKEY", r"\S+ NSEC3?", r"\S+ (CNAME|DNAME)")
RECORDS = """
@ MX 1 WWW
www A 192.0.2.1
www A 192.0.2.2
host.empty TXT "below an empty name"
*.wild A 192.0.2.3
own.wild TXT "not from the wildcard"
a.*.hollow A 192.0.2.4
near CNAME www
"""
NAMES = (
    *("@ MX", "@ AAAA", "@ DS", "@ DNSKEY", "www A", "WwW A", "www TXT", "www DS", "www NSEC"),
    *("empty A", "host.empty TXT", "no.empty A", "nowhere A", "a.b.nowhere A", "below.www A"),
    *("x.wild A", "x.y.wild A", "x.wild TXT", "*.wild A", "own.wild A", "x.own.wild A", "wild A"),
    *("x.hollow A", "near A", "near CNAME", "near TXT", "far A", "far A", "far TXT", "x.any A"),
    *("x.any A", "x.any MX", "www.moved A", "x.wild.moved A", "nowhere.moved A", "moved DNAME"),
)


def random_zone(rng, name, is_leaf):
    zone = Zone(name, denial=rng.choice(("nsec", "nsec3", "opt-out")), digest=rng.choice((1, 2, 4)))
    algorithms = [7, 8, 10, 13, 14, 15, 16, *[5] * (zone.denial == "nsec")]
    zone.iterations = rng.choice((0, 0, 1, 10))
    if rng.random() < (0.4 if is_leaf else 0.08):
        zone.defect, zone.victim = rng.choice(DEFECTS), rng.choice(VICTIMS)
    if not is_leaf and "NSEC" in zone.victim:
        # Unbound wants a proof for each empty name above a zone. For us its signed DS is enough.
        zone.victim = VICTIMS[0]
    count = 2 if zone.defect == "broken algorithm" else rng.choice((0, 1, 1, 1, 1, 1, 1, 2))
    zone.algorithms = tuple(rng.sample(algorithms, count))
    if zone.defect == "costly" and is_leaf:
        zone.defect, zone.iterations = "", 101
    elif zone.defect not in ("expired", "not yet valid") and rng.random() < (0.1 if is_leaf else 1):
        zone.signer = "bind" if zone.denial == "opt-out" or is_leaf else "ldns"
    if zone.signer == "ldns" and 10 not in zone.algorithms:
        zone.bits = rng.choice((512, 1024, 2048))
    return zone


def random_zones(rng):
    zones = [Zone(".", algorithms=(rng.choice((8, 13)),), denial=rng.choice(("nsec", "nsec3")))]
    zones += [random_zone(rng, f"top{number}.", False) for number in range(ZONES // 6)]
    parents = [zone.name for zone in zones[1:]]
    while len(zones) < ZONES:
        parent = rng.choice(parents)
        name = f"z{len(zones)}.{rng.choice(('', '', 'under.'))}{parent}"
        is_leaf = not parent.startswith("top") or rng.random() < 0.85
        zones.append(random_zone(rng, name, is_leaf))
        parents += [] if is_leaf else [name]
    # Aliases lead only to later zones, so they form no loop.
    for position, zone in enumerate(zones[1:], 1):
        zone.records = RECORDS
        later = [other.name for other in zones[position + 1 :]]
        if later:
            ends = ("", "www.", "www.", "x.wild.", "nowhere.", "empty.", "near.")
            for owner in ("far", "*.any", *["*"] * (rng.random() < 0.2)):
                zone.records += f"{owner} CNAME {rng.choice(ends)}{rng.choice(later)}\n"
            zone.records += f"moved DNAME {rng.choice(later)}\n"
        # NSD proves nothing of an empty name that opt-out has left out, and Unbound asks for that.
        below = [other for other in zones if other.name.partition(".")[2] == f"under.{zone.name}"]
        if zone.denial == "opt-out" and any(other.defect == "no DS" for other in below):
            zone.records += "host.under TXT signed\n"
    return zones


def random_questions(rng, zones):
    for zone in zones[1:]:
        for label, rtype in map(str.split, rng.sample(NAMES, QUESTIONS_A_ZONE)):
            name = f"{label}.{zone.name}".removeprefix("@.")
            yield name, rtype, question(name, rtype, want_dnssec=True, payload=4096).to_wire()


def verdict(wire):
    return {"RCODE": wire[3] & 15, "AD": bool(wire[3] & 0x20)}


@pytest.mark.parametrize("seed", range(int(FIRST), int(LAST) + 1))
def test_we_agree_with_unbound(seed, tmp_path, serve, monkeypatch):
    rng = random.Random(seed)
    zones = random_zones(rng)
    questions = list(random_questions(rng, zones))
    differences = []
    with World(tmp_path, zones) as world:
        monkeypatch.setattr(recursion, "PORT", world.port)
        with Client(world.unbound(validates=True), tcp=True) as client:
            expected = {wire: verdict(client.send(wire).read_wire()) for *_, wire in questions}
        ways = {
            "forwarding": {"upstreams": ["{}:{}".format(*world.unbound(validates=False))]},
            "recursing": world.recursing(),
        }
        for way, config in ways.items():
            dnssec = {"validate": True, "trust_anchors": [world.anchor]}
            server = serve(clock=world.clock(), dnssec=dnssec, **config)
            with server.client(tcp=True) as client:
                for state in ("cold", "shuffled", "warm"):
                    for name, rtype, wire in rng.sample(questions, len(questions)):
                        if state == "cold":
                            server.hosted.call(server.resolver.lookups.flush)
                        reply = client.send(wire).read_wire()
                        if verdict(reply) != expected[wire]:
                            differences.append(
                                f"{way}, {state}: {name} {rtype} is {verdict(reply)}, "
                                f"not {expected[wire]}; {error_text(parse(reply))}"
                            )
    assert not differences, "\n".join(differences)
    kinds = [tuple(item.values()) for item in expected.values()]
    assert {(0, True), (0, False), (2, False)} <= set(kinds)
    print(f"{len(zones)} zones, {len(questions)} questions, {kinds.count((2, False))} bogus")
