"""What the walk asks, and what it believes."""

import asyncio
import itertools
import pathlib

import dns.flags
import pytest

from namesieve.config.recursion import read_hints
from namesieve.errors import ConfigError
from namesieve.recursion import delegations, servers
from namesieve.recursion.options import ROOT_SERVERS, RecursionOptions
from namesieve.recursion.walk import INTERCEPTED
from namesieve.system import host
from tests.recursion.hierarchy import (
    ONE,
    ROOT,
    THREE,
    TLD,
    TWO,
    record,
    reply_with,
    says,
    simulated,
)
from tests.recursion.signing import validating
from tests.support.messages import error_text, errors, flags
from tests.support.network import Link

WWW, GOOD, FORGED = "www.a.example", ["192.0.2.1"], "203.0.113.66"
ANY_NAME = "*.a.example. A 192.0.2.1"


def test_the_built_in_hints_are_those_of_iana():
    path = pathlib.Path("/usr/share/dns/root.hints")
    if not path.exists():
        pytest.skip("needs the Debian package dns-root-data")
    assert read_hints(str(path), lambda _: None) == ROOT_SERVERS


@simulated
async def test_each_zone_sees_only_what_it_needs(world):
    world.zone("a.example.", [ONE], "x.y.a.example. TXT hello")
    async with world.resolver() as server:
        assert (await server.ask("X.y.a.Example", "TXT")).values == ['"hello"']
        assert (await server.ask("z.y.a.example")).status == "NXDOMAIN"
    assert world.asked(ROOT) == [". NS", "example. A"]
    assert world.asked(TLD) == ["a.example. A"]
    assert world.asked(ONE) == ["y.a.example. A", "x.y.a.example. TXT", "z.y.a.example. A"]
    assert {(item.query.payload, item.query.flags) for item in world.heard} == {(1232, 0)}


@simulated
async def test_minimisation_can_be_switched_off(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    async with world.resolver({"minimise": False}) as server:
        assert (await server.ask(WWW)).values == GOOD
    assert world.asked() == [". NS", *[f"{WWW}. A"] * 3]


@simulated
async def test_a_long_name_takes_few_probes(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    async with world.resolver() as server:
        assert (await server.ask("x." * 100 + "a.example")).values == GOOD
    assert len(world.heard) <= 11


@pytest.mark.parametrize("fault", ["NXDOMAIN", "REFUSED", "SERVFAIL", "silence"])
@simulated
async def test_a_failed_probe_falls_back_to_the_whole_name(world, fault):
    def mishandle(heard, reply):
        if heard.name != "y.a.example.":
            return reply
        return None if fault == "silence" else reply_with(heard, rcode=fault)

    world.zone("a.example.", [ONE], "w.x.y.a.example. A 192.0.2.1")
    world.faults[ONE] = mishandle
    async with world.resolver() as server:
        await server.ask("a.example")
        assert (await server.ask("w.x.y.a.example")).values == GOOD
    assert "x.y.a.example. A" not in world.asked()


@simulated
async def test_a_burst_shares_its_way_down(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    async with world.resolver() as server:
        outcomes = await server.ask_all([f"n{n}.y.a.example" for n in range(30)])
    assert [item.values for item in outcomes] == [GOOD] * 30
    assert len(world.heard) == 4 + 30


@simulated
async def test_keys_are_fetched_during_the_walk_and_only_once(world):
    world.zone("a.example.", [ONE], "www.a.example. A 192.0.2.1")
    world.links = dict.fromkeys([ROOT, TLD, ONE], Link(0.05))
    async with validating(world, "example.", "a.example.") as server:
        outcome = await server.ask(WWW, want_dnssec=True)
    assert ("AD" in flags(outcome.reply), round(outcome.wait / 0.05)) == (True, 4)
    assert len(world.heard) == 4 + 3


@simulated
async def test_a_target_with_its_aliass_signer_is_not_asked_for_again(world):
    """The TLD's server has the child too, so no referral says whose reply it is."""

    def follow(heard, reply):
        reply.answer += [record("cdn.a.example. A 192.0.2.1")] * (heard.name == f"{WWW}.")
        return signed(heard, reply)

    world.zone("a.example.", [TLD], "www.a.example. CNAME cdn.a.example.")
    async with validating(world, "example.", "a.example.") as server:
        signed, world.faults[TLD] = world.faults[TLD], follow
        outcome = await server.ask(WWW, flags=dns.flags.RD | dns.flags.CD)
    assert (outcome.values[-1:], "cdn.a.example. A" in world.asked()) == (GOOD, False)


@simulated
async def test_every_query_has_a_new_port_and_id(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    async with world.resolver() as server:
        await server.ask_all([f"n{n}.a.example" for n in range(60)], every=0.01)
    for numbers in ([x.port for x in world.heard], [x.query.id for x in world.heard]):
        steps = {b - a for a, b in itertools.pairwise(numbers)}
        assert min(len(set(numbers)), len(steps)) > 55


@simulated
async def test_priming_replaces_old_hints_and_is_renewed(world):
    world.served[TWO] = {"."}
    fresh = {"additional": [f"new. A {TWO}"]}
    world.faults[ROOT] = lambda heard, _: reply_with(heard, ". 600 NS new.", **fresh)
    async with world.resolver() as server:
        assert (await server.ask("one")).status == "NXDOMAIN"
        assert (await server.ask("two", after=601)).status == "NXDOMAIN"
    assert (world.asked(ROOT), world.asked(TWO)) == ([". NS"] * 2, ["one. A", "two. A"])


@simulated
async def test_aliases_and_glueless_servers_across_zones(world):
    aliases = ("www.a.example. CNAME www.old.a.example.", "old.a.example. DNAME b.example.")
    world.zone("a.example.", [ONE], *aliases, f"ns.a.example. A {TWO}")
    world.zone("b.example.", [TWO], "www.b.example. A 192.0.2.1", servers=["ns.a.example."])
    async with world.resolver() as server:
        outcome = await server.ask(WWW)
        assert outcome.values == ["www.old.a.example.", "b.example.", "www.b.example.", *GOOD]
        assert (await server.ask("none.old.a.example")).status == "NXDOMAIN"


@simulated
async def test_a_server_in_a_known_zone_is_looked_up_first(world):
    world.zone("b.example.", [TWO], f"ns.b.example. A {ONE}")
    hosts = ["ns.b.example.", *(f"ns.far{n}.example." for n in range(9))]
    for n in range(3):
        world.zone(f"a{n}.example.", [ONE], f"www.a{n}.example. A 192.0.2.1", servers=hosts)
    async with world.resolver() as server:
        await server.ask("none.b.example")
        for n in range(3):
            assert (await server.ask(f"www.a{n}.example")).values == GOOD
    assert not [question for question in world.asked() if "far" in question]


@pytest.mark.parametrize("has_glue", [True, False])
@pytest.mark.parametrize("ipv6", [True, False])
@simulated
async def test_a_server_with_only_ipv6(world, has_glue, ipv6):
    if not host.has_ipv6_loopback():
        pytest.skip("needs ::1")
    world.zone("b.example.", [TWO], "ns.b.example. AAAA ::1")
    world.zone("a.example.", ["::1"], ANY_NAME, servers=None if has_glue else ["ns.b.example."])
    async with world.resolver({"ipv6": ipv6}) as server:
        assert (await server.ask(WWW)).values == (GOOD if ipv6 else [])
    assert bool(world.asked("::1")) == ipv6


@simulated
async def test_hints_that_cannot_be_asked_are_an_error(world):
    with pytest.raises(ConfigError, match="only ipv4 addresses"):
        await world.resolver({"ipv4": False}).__aenter__()


@pytest.mark.parametrize(
    ("answer", "authority", "additional"),
    [
        ([f"www.b.example. A {FORGED}"], [], []),
        ([], [], [f"www.b.example. A {FORGED}", f"ns0.b.example. A {THREE}"]),
        (["example. DNAME a.example."], [], []),
        ([], ["b.example. NS evil.a.example."], [f"evil.a.example. A {THREE}"]),
        ([], ["example. NS evil.a.example."], [f"evil.a.example. A {THREE}"]),
        ([], ["a.example. NS evil.a.example."], [f"evil.a.example. A {THREE}"]),
    ],
)
@simulated
async def test_what_comes_beside_an_answer_is_not_believed(world, answer, authority, additional):
    def pad(heard, reply):
        for section, lines in zip(reply.sections[1:], (answer, authority, additional), strict=True):
            section.extend(map(record, lines))
        return reply

    world.zone("a.example.", [ONE], "www.a.example. CNAME www.b.example.", ANY_NAME)
    world.zone("b.example.", [TWO], "www.b.example. A 192.0.2.1")
    world.served[THREE], world.faults[ONE] = set(), pad
    async with world.resolver() as server:
        outcome = await server.ask(WWW)
        assert outcome.values == ["www.b.example.", *GOOD]
        assert outcome.reply.authority + outcome.reply.additional == []
        assert (await server.ask("www.b.example")).values == GOOD
        assert (await server.ask("other.a.example")).values == GOOD
    assert world.asked(THREE) == []


@simulated
async def test_glue_from_outside_the_zone_is_not_used_and_glue_is_no_answer(world):
    world.zone("b.example.", [TWO], f"ns.b.example. A {TWO}")
    world.zone("a.example.", [ONE], f"ns.b.example. A {THREE}")
    world.zone("sub.a.example.", [TWO], "sub.a.example. A 192.0.2.1", servers=["ns.b.example."])
    world.zones["b.example."]["ns0.b.example."] = ["ns0.b.example. A 192.0.2.1"]
    world.served[THREE] = set()
    async with world.resolver() as server:
        assert (await server.ask("sub.a.example")).values == GOOD
        assert (await server.ask("ns0.b.example")).values == GOOD
    assert world.asked(THREE) == []


@pytest.mark.parametrize("zone", [".", "example.", "a.example.", "b.example.", "x.a.example."])
@simulated
async def test_a_referral_that_leads_no_closer_is_not_followed(world, zone):
    referral = {"authority": [f"{zone} NS e.a.example."], "additional": [f"e.a.example. A {THREE}"]}
    world.zone("a.example.", [ONE])
    world.zone("b.example.", [TWO], "b.example. A 192.0.2.1")
    world.served[THREE] = set()
    world.faults[ONE] = lambda heard, _: reply_with(heard, flags="", **referral)
    async with world.resolver() as server:
        assert "no closer" in error_text((await server.ask(WWW)).reply)
        assert (await server.ask("b.example")).values == GOOD
    assert (len(world.asked(ONE)), world.asked(THREE)) == (1, [])


@simulated
async def test_a_referral_of_another_class_is_not_kept(world):
    def chaos(heard, reply):
        wire = reply_with(heard, flags="", authority=["a.example. NS x."]).to_wire()
        return wire.replace(b"\0\2\0\1", b"\0\2\0\3")

    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[TLD] = chaos
    async with world.resolver() as server:
        assert (await server.ask(WWW)).values == []
        del world.faults[TLD]
        assert (await server.ask("next.a.example")).values == GOOD


@pytest.mark.parametrize("name", [WWW, "www.sub.a.example"])
@pytest.mark.parametrize("is_moved", [False, True])
@simulated
async def test_a_delegation_ends_with_its_parents_ttl(world, name, is_moved):
    """Though the old servers go on answering, and name themselves with long TTLs."""

    def cling(heard, reply):
        if reply.answer:
            reply.authority.append(record("a.example. 86400 NS ns0.a.example."))
        return reply

    world.zone("a.example.", [ONE], "*.a.example. 86400 A 192.0.2.1", ttl=100)
    world.zone("sub.a.example.", [TWO], "*.sub.a.example. 86400 A 192.0.2.1", ttl=86400)
    world.served[THREE], world.faults[ONE] = set(), cling
    world.faults[THREE] = lambda heard, _: reply_with(heard, f"{heard.name} A 192.0.2.2")
    async with world.resolver() as server:
        assert (await server.ask(name)).values == GOOD
        world.remove("example.", "a.example.")
        if is_moved:
            world.add("example.", "a.example. NS new.a.example.", f"new.a.example. A {THREE}")
        for number in range(3):
            await server.ask("a.example", "NS", after=30)
            assert (await server.ask(f"n{number}.{name}")).values == GOOD
        outcome = await server.ask(name, after=12)
        assert outcome.values == (["192.0.2.2"] if is_moved else [])
        assert outcome.status == ("NOERROR" if is_moved else "NXDOMAIN")


@simulated
async def test_private_name_servers_are_not_asked(world):
    async with world.resolver({"allow_private": False}) as server:
        assert "allow_private" in error_text((await server.ask(WWW)).reply)
    assert {item.ip for item in world.heard} == {ROOT}


@pytest.mark.parametrize(
    ("ips", "verdicts"),
    [
        ("192.0.2.1 2001:db8::1", [True, True]),
        ("127.0.0.2 10.0.0.1 172.16.0.1 192.168.1.1 169.254.0.1 100.64.0.1", [False, True]),
        ("::1 fe80::1 fd00::1 64:ff9b::10.0.0.1", [False, True]),
        ("192.0.2.53 0.0.0.0 :: 224.0.0.251 255.255.255.255 ff02::1 ::ffff:1.2.3.4", [False] * 2),
    ],
)
def test_which_addresses_may_be_asked(ips, verdicts):
    own = frozenset(["192.0.2.53"])
    options = [RecursionOptions({}, allow_private=allow, own=own) for allow in (False, True)]
    for ip in ips.split():
        assert [item.may_ask(ip) for item in options] == verdicts, ip


@simulated
async def test_we_never_ask_ourselves(world, monkeypatch):
    monkeypatch.setattr(host, "reaches", lambda address, _: address.host == "127.0.0.1")
    world.add("example.", "a.example. NS ns.a.example.", "ns.a.example. A 127.0.0.1")
    async with world.resolver() as server:
        assert "may not be asked" in error_text((await server.ask(WWW)).reply)


@pytest.mark.parametrize("rcode", ["NOERROR", "REFUSED"])
@simulated
async def test_interception_is_named_once_and_so_is_its_end(world, caplog, rcode):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.faults[ROOT] = says(rcode, "RA")
    async with world.resolver() as server:
        outcomes = await server.ask_all(["a.example", "b.example"], every=10)
        assert caplog.text.count(INTERCEPTED) == 1
        if rcode == "REFUSED":
            assert (errors(outcomes[1].reply), error_text(outcomes[1].reply)) == ([22], INTERCEPTED)
        del world.faults[ROOT]
        await asyncio.sleep(10)
        outcome = await server.ask(WWW)
        assert (outcome.values, outcome.reply.flags & dns.flags.AA) == (GOOD, 0)
    assert "answer again" in caplog.text


@simulated
async def test_what_is_remembered_is_bounded(world, monkeypatch):
    monkeypatch.setattr(delegations, "MAX_DELEGATIONS", 8)
    monkeypatch.setattr(servers, "MAX_SERVERS", 8)
    for n in range(20):
        world.zone(f"z{n}.example.", [f"127.0.4.{n + 1}", ONE], f"*.z{n}.example. A 192.0.2.1")
    world.served[ONE] = set()
    async with world.resolver() as server:
        outcomes = await server.ask_all([f"x.y.z{n}.example" for n in range(20)], every=0.1)
        network = server.recursor.network
    assert [item.values for item in outcomes] == [GOOD] * 20
    stores = (network.delegations._cuts, network.delegations._plain)
    stores += (network.servers._known, network.servers._lame)
    assert max(map(len, stores)) == 8
    assert (network.slots._used, network.slots._queues, server.recursor._probes) == ({}, {}, {})
