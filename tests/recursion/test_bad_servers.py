"""Servers that fail, and zones that are built to waste our work or to turn it on others."""

import asyncio
import collections
import errno

import pytest

from namesieve.recursion import network
from namesieve.system.address import socket_address
from tests.recursion.hierarchy import (
    CLOSED,
    ONE,
    THREE,
    TLD,
    TWO,
    predates_edns,
    reply_with,
    says,
    silent,
    simulated,
    truncates,
)
from tests.support.messages import error_text, errors
from tests.support.network import Link

WWW, GOOD = "www.a.example", ["192.0.2.1"]
ANY_NAME = "*.a.example. A 192.0.2.1"


def many(count, zone="a.example"):
    return [f"n{n}.{zone}" for n in range(count)]


@pytest.mark.parametrize(
    "fault",
    [
        silent,
        says("REFUSED"),
        says("SERVFAIL"),
        says("FORMERR"),
        says("NOERROR", "RA"),
        says("NOERROR", "AA TC"),
        lambda heard, reply: reply.to_wire()[:-3],
        lambda heard, _: reply_with(heard, f"{heard.name} A 203.0.113.66", flags="RA"),
    ],
)
@simulated
async def test_a_bad_server_is_passed_over_and_remembered(world, fault):
    world.zone("a.example.", [ONE, TWO, CLOSED], ANY_NAME)
    world.faults[ONE], world.links[TWO] = fault, Link(0.1)
    async with world.resolver() as server:
        outcomes = await server.ask_all(many(20), every=2)
    assert [item.values for item in outcomes] == [GOOD] * 20
    assert len(set(world.asked(ONE))) in (1, 2)
    assert outcomes[0].wait < (0.6 if fault is silent else 1.4)
    assert max(item.wait for item in outcomes[2:]) < 0.11


@simulated
async def test_the_fastest_server_gets_most_queries(world):
    world.zone("a.example.", [ONE, TWO], ANY_NAME)
    world.links = {ONE: Link(0.09), TWO: Link(0.02)}
    async with world.resolver() as server:
        await server.ask_all(many(40), every=1)
    assert len(world.asked(TWO)) >= 36


@simulated
async def test_a_missing_ipv6_route_is_remembered(world, monkeypatch):
    tried = []

    def without_ipv6(ip, port):
        if ":" in ip:
            tried.append(ip)
            raise OSError(errno.ENETUNREACH, "Network is unreachable")
        return socket_address(ip, port)

    monkeypatch.setattr("namesieve.upstream.ports.socket_address", without_ipv6)
    world.links[ONE] = Link(0.2)
    for n in range(5):
        world.zone(f"z{n}.example.", [ONE], f"z{n}.example. A 192.0.2.1")
        world.add("example.", f"ns0.z{n}.example. AAAA 2001:db8::{n + 1}")
    async with world.resolver() as server:
        outcomes = await server.ask_all([f"z{n}.example" for n in range(5)], every=1)
    assert [(item.values, item.wait < 0.21) for item in outcomes] == [(GOOD, True)] * 5
    assert len(tried) == 1


@pytest.mark.parametrize("rcode", ["FORMERR", "NOTIMP"])
@simulated
async def test_a_server_without_edns_is_asked_without_it(world, rcode):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ONE] = lambda heard, reply: predates_edns(heard, reply, rcode)
    async with world.resolver() as server:
        outcomes = await server.ask_all(many(3), every=1)
    assert [(item.values, item.wait < 0.01) for item in outcomes] == [(GOOD, True)] * 3
    assert [item.query.edns for item in world.heard if item.ip == ONE] == [0, -1, -1, -1]


@simulated
async def test_one_names_formerr_does_not_end_edns(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ONE] = lambda x, reply: predates_edns(x, reply) if "n1" in x.name else reply
    async with world.resolver() as server:
        await server.ask_all(many(3), every=1)
    assert [item.query.edns for item in world.heard if item.ip == ONE] == [0, 0, -1, 0]


@pytest.mark.parametrize(
    ("fault", "transports"),
    [(truncates, "ut"), (lambda heard, reply: reply if heard.is_tcp else None, "uuut")],
)
@simulated
async def test_tcp_follows_truncation_or_three_silent_tries(world, fault, transports):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ONE] = fault
    async with world.resolver() as server:
        assert (await server.ask(WWW)).values == GOOD
    assert "".join("ut"[item.is_tcp] for item in world.heard if item.ip == ONE) == transports


@simulated
async def test_a_failure_names_the_zone_and_its_servers(world):
    world.zone("a.example.", [ONE, TWO, CLOSED])
    world.faults = {ONE: silent, TWO: says("REFUSED")}
    async with world.resolver() as server:
        outcome = await server.ask("a.example")
    assert (outcome.status, errors(outcome.reply)) == ("SERVFAIL", [22])
    for part in ("zone a.example.", f"{ONE}: no reply", f"{TWO}: it says REFUSED", CLOSED):
        assert part in error_text(outcome.reply)


@simulated
async def test_servers_in_a_dead_zone_do_not_hold_up_the_one_that_works(world):
    world.zone("dead.example.", [TWO])
    world.zone("b.example.", [THREE], f"ns.b.example. A {ONE}")
    names = [f"{name}." for name in many(4, "dead.example")]
    world.zone("a.example.", [ONE], ANY_NAME, servers=[*names, "ns.b.example."])
    world.faults[TWO] = silent
    async with world.resolver() as server:
        outcomes = await server.ask_all(many(3), every=6)
    assert [item.values for item in outcomes] == [GOOD] * 3
    assert outcomes[1].wait < 0.01


@simulated
async def test_a_late_reply_counts_while_another_server_is_looked_up(world):
    world.zone("dead.example.", [TWO])
    world.zone("a.example.", [ONE], ANY_NAME)
    world.add("example.", "a.example. NS ns.dead.example.")
    world.faults[TWO], world.links[ONE] = silent, Link(0.6)
    async with world.resolver() as server:
        outcome = await server.ask(WWW)
    assert (outcome.values, outcome.wait < 0.61) == (GOOD, True)


def glueless_cycle(world):
    for zone, other in ("ab", "bc", "ca"):
        names = [f"{name}." for name in many(6, f"{other}.example")]
        world.zone(f"{zone}.example.", [ONE], servers=names)


def missing_servers(world):
    world.zone("victim.example.", [TWO])
    world.zone("a.example.", [ONE], servers=[f"{name}." for name in many(50, "victim.example")])


def silent_servers(world):
    world.zone("b.example.", [ONE], f"*.b.example. A {TWO}")
    world.zone("a.example.", [TWO], servers=[f"{name}." for name in many(50, "b.example")])
    world.faults[TWO] = silent


def alias_loop(world):
    world.zone("a.example.", [ONE], "www.a.example. CNAME www.b.example.")
    world.zone("b.example.", [TWO], "www.b.example. CNAME www.a.example.")


def endless_aliases(world):
    world.zone("a.example.", [ONE])
    world.faults[ONE] = lambda x, _: reply_with(x, f"{x.name} CNAME n{len(world.heard)}.a.example.")


def endless_delegations(world):
    def refer(heard, _):
        names = [f"ns.z{len(world.heard)}-{n}.example." for n in range(10)]
        return reply_with(heard, flags="", authority=[f"{heard.name} NS {x}" for x in names])

    world.faults[TLD] = refer


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (glueless_cycle, 5),
        (missing_servers, 9),
        (silent_servers, 18),
        (alias_loop, 6),
        (endless_aliases, 20),
        (endless_delegations, 27),
    ],
)
@simulated
async def test_a_trap_costs_few_queries_and_its_failure_is_held(world, build, most):
    build(world)
    async with world.resolver() as server:
        outcome = await server.ask(WWW, patience=11)
        sent = len(world.heard)
        again = await server.ask(WWW, after=1)
        assert (outcome.status, again.status, len(world.heard)) == ("SERVFAIL", "SERVFAIL", sent)
    assert len(world.heard) <= most


@simulated
async def test_the_queries_for_one_client_are_capped(world):
    """Each alias leads to a long name, and each name takes many probes."""

    def lead_on(heard, _):
        target = "x." * 12 + f"n{len(world.heard)}.a.example."
        return reply_with(heard, f"{heard.name} CNAME {target}")

    world.zone("a.example.", [ONE])
    world.faults[ONE] = lead_on
    async with world.resolver() as server:
        assert "over 128 queries" in error_text((await server.ask(WWW)).reply)
    assert len(world.heard) == 1 + 128


@simulated
async def test_the_time_for_one_client_is_capped(world):
    endless_aliases(world)
    world.links[ONE] = Link(3.9)
    async with world.resolver() as server:
        outcome = await server.ask(WWW, patience=60)
    assert (outcome.status, outcome.wait < 45.1) == ("SERVFAIL", True)


@simulated
async def test_a_flood_for_a_dead_zone_is_capped_and_holds_up_no_other(world, monkeypatch):
    monkeypatch.setattr(network, "MAX_IN_FLIGHT", 10)
    world.zone("a.example.", [ONE])
    world.zone("b.example.", [TWO], "b.example. A 192.0.2.1")
    world.faults[ONE] = silent
    async with world.resolver() as server:
        flood, other = await asyncio.gather(
            server.ask_all(many(60)), server.ask("b.example", after=1)
        )
    assert {item.status for item in flood} == {"SERVFAIL"}
    assert (other.values, other.wait < 0.01) == (GOOD, True)
    early = [item.name for item in world.heard if item.ip == ONE and item.when < other.asked + 2]
    assert len(set(early)) == 10
    assert len(world.asked(ONE)) <= 60 + 10


@pytest.mark.parametrize("fault", [predates_edns, truncates])
@simulated
async def test_a_burst_over_the_cap_waits_its_turn(world, fault):
    """Each question needs a second query while the zone has no room."""
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ONE], world.links[ONE] = fault, Link(0.05)
    async with world.resolver() as server:
        outcomes = await server.ask_all(many(130), every=0.0001)
    assert [(item.values, item.wait < 1) for item in outcomes] == [(GOOD, True)] * 130
    start = next(item.when for item in world.heard if item.ip == ONE)
    assert sum(item.ip == ONE and item.when < start + 0.04 for item in world.heard) == 100


@simulated
async def test_the_questions_to_all_zones_are_capped(world, monkeypatch):
    monkeypatch.setattr(network, "MAX_IN_ALL", 5)
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.3)
    async with world.resolver() as server:
        outcomes = await server.ask_all(many(8), every=0.01)
        assert collections.Counter(x.status for x in outcomes) == {"NOERROR": 5, "SERVFAIL": 3}


@pytest.mark.parametrize("flags", ["", "RA"])
@simulated
async def test_an_empty_reply_without_authority_is_no_denial(world, flags):
    world.zone("a.example.", [ONE, TWO], ANY_NAME)
    world.faults = {ONE: says("NOERROR", flags), TWO: silent}
    async with world.resolver() as server:
        assert (await server.ask(WWW)).status == "SERVFAIL"
