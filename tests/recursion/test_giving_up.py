"""What is tried before a name fails, how often, and for how long the failure is held."""

import asyncio
import itertools

import pytest

from tests.recursion.hierarchy import (
    ONE,
    ROOT,
    THREE,
    TLD,
    TWO,
    reply_with,
    says,
    silent,
    simulated,
)
from tests.recursion.signing import one_name_nsec, one_name_nsec3, sign, validating
from tests.support.messages import error_text, errors, flags
from tests.support.network import Link
from tests.support.simulation import now

WWW, GOOD = "www.a.example", ["192.0.2.1"]
ANY_NAME = "*.a.example. A 192.0.2.1"


def pauses(times):
    return [round(b - a) for a, b in itertools.pairwise(times)]


@simulated
async def test_the_parent_of_a_zone_that_fails_is_asked_ever_more_rarely(world):
    world.zone("a.example.", [ONE])
    world.faults[ONE] = says("SERVFAIL")
    async with world.resolver() as server:
        await server.ask_all([f"n{n}.a.example" for n in range(35)], every=2.501)
    assert pauses(x.when for x in world.heard if x.ip == TLD) == [3, 10, 20, 40]
    # Only while the error might pass is a question repeated.
    assert (len(world.asked(ROOT)), len(world.asked(ONE))) == (2, 35 + 2 + 2)


@pytest.mark.parametrize("fault", [silent, says("REFUSED")])
@simulated
async def test_a_burst_shares_one_question_to_the_parent(world, fault):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.served[TWO], world.links[TLD] = {"a.example."}, Link(0.05)
    async with world.resolver() as server:
        await server.ask(WWW)
        world.remove("example.", "a.example.")
        world.add("example.", "a.example. NS new.a.example.", f"new.a.example. A {TWO}")
        world.faults[ONE] = fault
        await asyncio.sleep(1)
        outcomes = await server.ask_all([f"n{n}.a.example" for n in range(20)])
    assert [(item.values, item.wait < 1) for item in outcomes] == [(GOOD, True)] * 20
    assert world.asked(TLD) == ["a.example. A"] * 2


@simulated
async def test_a_zone_that_fails_and_has_lost_its_delegation_does_not_exist(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    async with world.resolver() as server:
        await server.ask(WWW)
        world.remove("example.", "a.example.")
        world.faults[ONE] = says("REFUSED")
        assert (await server.ask("new.a.example", after=1)).status == "NXDOMAIN"


@simulated
async def test_a_child_follows_when_its_parent_has_moved_too(world):
    world.zone("a.example.", [ONE])
    world.zone("b.a.example.", [TWO], "*.b.a.example. A 192.0.2.1")
    world.served[THREE] = {"a.example.", "b.a.example."}
    async with world.resolver() as server:
        await server.ask("www.b.a.example")
        world.remove("example.", "a.example.")
        world.add("example.", "a.example. NS new.a.example.", f"new.a.example. A {THREE}")
        world.faults = dict.fromkeys([ONE, TWO], says("REFUSED"))
        assert (await server.ask("new.b.a.example", after=1)).values == GOOD


@simulated
async def test_a_failure_is_held_ever_longer(world):
    world.zone("a.example.", [ONE])
    world.faults[ONE] = says("NOTAUTH")
    async with world.resolver() as server:
        await server.ask_all([WWW] * 41, every=5)
    assert pauses(x.when for x in world.heard if x.ip == ONE) == [5, 10, 20, 40, 60, 60]


@simulated
async def test_an_outage_of_our_own_link_does_not_lengthen_the_hold(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links = dict.fromkeys([ROOT, TLD, ONE], Link(0.02, outages=[(now() + 1, now() + 100)]))
    async with world.resolver() as server:
        await server.ask("first.a.example")
        await asyncio.sleep(2)
        outcomes = await server.ask_all([WWW] * 23, every=5)
    assert (outcomes[18].status, outcomes[-2].values) == ("SERVFAIL", GOOD)


@simulated
async def test_a_second_try_finishes_what_the_first_had_no_time_for(world):
    for n in range(15):
        end = "A 192.0.2.1" if n == 14 else f"CNAME www.z{n + 1}.example."
        world.zone(f"z{n}.example.", [ONE], f"www.z{n}.example. {end}")
    world.links = dict.fromkeys([ROOT, TLD, ONE], Link(0.4))
    async with world.resolver() as server:
        first = await server.ask("www.z0.example", patience=11)
        second = await server.ask("www.z0.example")
    assert (first.status, second.values[-1:]) == ("SERVFAIL", GOOD)


@simulated
async def test_a_stale_chain_has_one_timer(world):
    for n, ip in enumerate([ONE, TWO, THREE]):
        end = "A 192.0.2.1" if ip == THREE else f"CNAME www.z{n + 1}.example."
        world.zone(f"z{n}.example.", [ip], f"www.z{n}.example. 60 {end}")
    async with world.resolver() as server:
        await server.ask("www.z0.example")
        world.faults = dict.fromkeys(world.served, silent)
        outcome = await server.ask("www.z0.example", after=70, patience=10)
    assert (outcome.values[-1:], errors(outcome.reply), round(outcome.wait, 1)) == (GOOD, [3], 1.8)


@simulated
async def test_keys_that_once_could_not_be_renewed_are_asked_for_again(world):
    for zone in "abc":
        world.zone(f"{zone}.example.", [ONE], f"{zone}.example. A 192.0.2.1")
    async with validating(world, "example.", ttl=60) as server:
        assert (await server.ask("a.example")).values == GOOD
        signed = world.faults[TLD]
        world.faults[TLD] = lambda x, reply: None if x.type == "DNSKEY" else signed(x, reply)
        assert (await server.ask("b.example", after=70)).status == "SERVFAIL"
        world.faults[TLD] = signed
        assert (await server.ask("c.example")).values == GOOD


@simulated
async def test_silence_does_not_cost_a_signed_zone_its_signatures(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.02, outages=[(now(), now() + 2)])
    async with validating(world, "example.", "a.example.") as server:
        assert "AD" in flags((await server.ask(WWW, want_dnssec=True)).reply)
    assert {item.query.edns for item in world.heard} == {0}


@pytest.mark.parametrize("deny", [one_name_nsec, one_name_nsec3])
@simulated
async def test_a_proof_for_one_name_answers_for_no_other_type(world, deny):
    world.zone("a.example.", [ONE], "www.a.example. A 192.0.2.1")
    async with validating(world, "example.", "a.example.", deny=deny) as server:
        denial = await server.ask(WWW, "HTTPS", want_dnssec=True)
        assert (denial.status, "AD" in flags(denial.reply)) == ("NOERROR", True)
        assert (await server.ask(WWW)).values == GOOD


@pytest.mark.parametrize(
    ("name", "ip", "shown"),
    [
        ("secret.www.none", ROOT, [". NS", "none. A"]),
        ("secret.none.example", TLD, ["none.example. A"]),
        ("secret.www.none.example", TLD, ["none.example. A", "www.none.example. A"]),
    ],
)
@simulated
async def test_the_root_and_a_tld_are_not_shown_a_name_below_one_they_deny(world, name, ip, shown):
    async with world.resolver() as server:
        outcome = await server.ask(name)
    assert (outcome.status, len(outcome.reply.authority)) == ("NXDOMAIN", 1)
    assert world.asked(ip) == shown


@simulated
async def test_a_lame_servers_referral_to_its_own_zone_is_no_denial(world):
    world.zone("a.example.", [ONE])
    world.faults[ONE] = lambda x, _: reply_with(x, flags="", authority=["a.example. NS ns."])
    async with world.resolver() as server:
        assert (await server.ask(WWW, "AAAA")).status == "SERVFAIL"


@simulated
async def test_a_server_that_needs_tcp_is_soon_asked_over_it(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ONE] = lambda heard, reply: reply if heard.is_tcp else None
    async with world.resolver() as server:
        first, second = await server.ask_all([WWW, "next.a.example"], every=5)
    assert (first.values, second.values, second.wait < 0.2) == (GOOD, GOOD, True)


@simulated
async def test_a_name_that_we_had_no_room_for_is_not_held(world, monkeypatch):
    monkeypatch.setattr("namesieve.recursion.network.MAX_IN_ALL", 1)
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.3)
    async with world.resolver() as server:
        _, crowded = await server.ask_all(["first.a.example", WWW], every=0.1)
        assert (crowded.status, (await server.ask(WWW)).values) == ("SERVFAIL", GOOD)


@simulated
async def test_a_ds_is_found_below_an_empty_name_that_a_tld_denies(world):
    ds = "1 13 2 " + "00" * 32
    world.add("example.", f"a.co.example. DS {ds}")
    world.faults[TLD] = lambda x, reply: says("NXDOMAIN", "AA")(x, 0) if x.type == "A" else reply
    async with world.resolver() as server:
        assert (await server.ask("a.co.example", "DS")).values == [ds]


@pytest.mark.parametrize("bits", ["RA", ""])
@simulated
async def test_a_cache_that_holds_only_the_address_denies_no_other_type(world, bits):
    def cache(heard, _):
        if heard.type == "A":
            return reply_with(heard, f"{WWW}. A 192.0.2.1", flags=bits)
        return reply_with(heard, flags=bits, authority=["a.example. NS ns0.a.example."])

    world.zone("a.example.", [ONE])
    world.faults[ONE] = cache
    async with world.resolver() as server:
        assert (await server.ask(WWW, "MX")).status == "SERVFAIL"


@simulated
async def test_a_child_on_a_tlds_server_may_deny_an_empty_name(world):
    world.zone("a.example.", [TLD], "www.x.a.example. A 192.0.2.1")
    denial = {"rcode": "NXDOMAIN", "authority": ["a.example. SOA ns. admin. 1 2 3 4 60"]}
    world.faults[TLD] = lambda x, r: reply_with(x, **denial) if x.name == "x.a.example." else r
    async with world.resolver() as server:
        assert (await server.ask("www.x.a.example")).values == GOOD


@simulated
async def test_two_referrals_at_once_both_get_their_missing_glue(world):
    def withhold(heard, reply):
        reply.additional = reply.additional if heard.name.startswith("ns") else []
        return reply

    world.zone("a.example.", [ONE], "a.example. A 192.0.2.1")
    world.faults[TLD], world.links[TLD] = withhold, Link(0.05)
    async with world.resolver() as server:
        outcomes = await asyncio.gather(*(server.ask("a.example", x) for x in ("A", "AAAA")))
    assert [item.status for item in outcomes] == ["NOERROR"] * 2


@simulated
async def test_silence_in_an_unsigned_zone_does_not_cost_its_neighbour_the_signatures(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.zone("b.example.", [ONE], "b.example. A 192.0.2.1")
    world.links[ONE] = Link(0.02, outages=[(now(), now() + 2)])
    async with validating(world, "example.", "b.example.") as server:
        assert (await server.ask(WWW)).values == GOOD
        assert (await server.ask("b.example")).values == GOOD


@simulated
async def test_an_answer_ends_the_back_off(world):
    world.zone("a.example.", [ONE], "www.a.example. 1 A 192.0.2.1")
    world.faults[ONE] = says("NOTAUTH")
    async with world.resolver(cache={"serve_stale": 0}) as server:
        await server.ask_all([WWW] * 8, every=5)
        world.faults.clear()
        assert (await server.ask(WWW, after=45)).values == GOOD
        world.faults[ONE] = says("NOTAUTH")
        assert (await server.ask(WWW, after=3)).status == "SERVFAIL"
        world.faults.clear()
        assert (await server.ask(WWW, after=6)).values == GOOD


@simulated
async def test_a_query_that_was_let_in_has_room_for_its_further_questions(world):
    world.zone("b.example.", [TWO], f"ns.b.example. A {ONE}")
    world.zone("a.example.", [ONE], ANY_NAME, servers=["ns.b.example."])
    async with world.resolver(limits={"queries_in_flight": 1}) as server:
        assert (await server.ask(WWW)).values == GOOD


@simulated
async def test_a_name_whose_further_question_had_no_room_is_not_held(world):
    world.zone("c.example.", [THREE], f"ns.c.example. A {TWO}")
    world.zone("b.example.", [TWO], f"ns.b.example. A {ONE}", servers=["ns.c.example."])
    world.zone("a.example.", [ONE], ANY_NAME, servers=["ns.b.example."])
    async with world.resolver(limits={"queries_in_flight": 1}) as server:
        assert (await server.ask(WWW)).status == "SERVFAIL"
        assert (await server.ask("ns.b.example")).values == [ONE]
        assert (await server.ask(WWW)).values == GOOD


@simulated
async def test_a_server_whose_name_is_a_loop_of_aliases_has_no_address(world, caplog):
    loop = ["n.b.example. CNAME longer.b.example.", "longer.b.example. CNAME n.b.example."]
    world.zone("b.example.", [TWO], *loop)
    world.zone("a.example.", [ONE], ANY_NAME, servers=["n.b.example."])
    async with world.resolver() as server:
        assert "too many aliases" in error_text((await server.ask(WWW)).reply)
    assert "stopped" not in caplog.text


@pytest.mark.parametrize("minimise", [True, False])
@simulated
async def test_a_ds_is_found_though_the_grandparents_server_has_the_zone_too(world, minimise):
    world.zone("b.example.", [ONE])
    world.zone("c.b.example.", [TLD], "www.c.b.example. A 192.0.2.1")
    dnssec = {"trust_anchors": [sign(world, *world.zones)]}
    async with world.resolver(recursion={"minimise": minimise}, dnssec=dnssec) as server:
        assert "AD" in flags((await server.ask("www.c.b.example", want_dnssec=True)).reply)
