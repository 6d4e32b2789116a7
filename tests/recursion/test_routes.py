"""recursive:// among other upstreams, and with the rest of the server."""

import asyncio
import contextlib

import pytest

from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.lists.store import ListStore
from tests.cache.test_redis import Redis, connected
from tests.recursion.hierarchy import ONE, ROOT, TLD, TWO, says, silent, simulated
from tests.support.messages import errors, flags, until, values
from tests.support.network import Link
from tests.support.programs import in_namespace, nsd
from tests.support.remote import Remote
from tests.support.running import COMMAND
from tests.support.site import Site
from tests.support.upstream import free_port

R = "recursive://"
WWW, RECURSED, FORWARDED = "www.a.example", ["192.0.2.1"], ["192.0.2.99"]


@pytest.fixture
def world(world):
    world.zone("a.example.", [ONE], "*.a.example. 100 A 192.0.2.1")
    world.zone("b.example.", [TWO], "*.b.example. A 192.0.2.1")
    return world


def forwarder(link=None):
    return Remote("udp", None, link, FORWARDED[0], ())


@pytest.mark.parametrize("is_routed_to_recursion", [True, False])
@simulated
async def test_a_route(world, is_routed_to_recursion):
    async with forwarder() as remote:
        routed, rest = (R, remote.address) if is_routed_to_recursion else (remote.address, R)
        async with world.resolver(upstreams=[rest], routes={"a.example": [routed]}) as server:
            got = [(await server.ask(name)).values for name in (WWW, "www.b.example")]
    assert got == ([RECURSED, FORWARDED] if is_routed_to_recursion else [FORWARDED, RECURSED])
    assert len(remote.names) == 1


@pytest.mark.parametrize(("client", "right"), [("127.0.0.1", RECURSED), ("127.0.0.9", FORWARDED)])
@simulated
async def test_a_group(world, client, right):
    groups = {"private": {"clients": [client], "upstreams": [R]}}
    async with forwarder() as remote:
        keys = {"upstreams": [remote.address], "groups": groups}
        async with world.resolver(**keys) as server:
            assert (await server.ask(WWW)).values == right


@pytest.mark.parametrize("is_fallback", [True, False])
@simulated
async def test_recursion_stands_in_for_a_dead_upstream(world, is_fallback):
    async with forwarder(Link(outages=[(1010, 1100)])) as remote:
        keys = {"upstreams": [remote.address, R]}
        if is_fallback:
            keys = {"upstreams": [remote.address], "forwarding": {"fallback": [R]}}
        async with world.resolver(**keys) as server:
            assert ((await server.ask(WWW)).values, world.heard) == (FORWARDED, [])
            assert (await server.ask("n1.a.example", after=20, patience=15)).values == RECURSED
            outcome = await server.ask("n2.a.example")
            assert (outcome.values, outcome.wait < 0.01) == (RECURSED, True)
            await server.ask("n3.a.example", after=100)
            assert (await server.ask("n4.a.example", after=1)).values == FORWARDED


@pytest.mark.parametrize("is_fallback", [True, False])
@pytest.mark.parametrize("has_worked", [True, False])
@simulated
async def test_an_upstream_stands_in_while_the_root_is_away(world, is_fallback, has_worked):
    async with forwarder() as remote:
        keys = {"upstreams": [R, remote.address]}
        if is_fallback:
            keys = {"forwarding": {"fallback": [remote.address]}}
        async with world.resolver(**keys) as server:
            if has_worked:
                assert (await server.ask(WWW)).values == RECURSED
            world.faults = dict.fromkeys((ROOT, TLD, ONE), silent)
            outcome = await server.ask(
                "n1.a.example", after=10, patience=8.1 if has_worked else 4.1
            )
            assert outcome.values == FORWARDED
            outcome = await server.ask("n2.a.example", after=5)
            assert (outcome.values, outcome.wait < 0.01) == (FORWARDED, True)
            world.faults = {}
            await server.ask("n3.a.example", after=10)
            assert (await server.ask("n4.a.example", after=1)).values == RECURSED


@pytest.mark.parametrize("is_fallback", [True, False])
@simulated
async def test_one_dead_zone_goes_to_another_upstream_but_to_no_fallback(world, is_fallback):
    world.faults[ONE] = silent
    async with forwarder() as remote:
        keys = {"upstreams": [R, remote.address]}
        if is_fallback:
            keys = {"forwarding": {"fallback": [remote.address]}}
        async with world.resolver(**keys) as server:
            await server.ask("www.b.example")
            assert (await server.ask(WWW, after=10)).values == ([] if is_fallback else FORWARDED)
            assert (await server.ask("n1.b.example")).values == RECURSED
    assert remote.names == ([] if is_fallback else [WWW])


@simulated
async def test_an_upstream_does_not_serve_what_recursion_found_bogus(world):
    dnssec = {"trust_anchors": ["a.example. DS 1 13 2 " + "ab" * 32]}
    async with forwarder() as remote:
        keys = {"upstreams": [R, remote.address], "dnssec": dnssec}
        async with world.resolver(**keys) as server:
            assert (await server.ask(WWW)).status == "SERVFAIL"
            assert (await server.ask("www.b.example")).values == RECURSED
    assert remote.names == []


@simulated
async def test_names_and_aliases_are_filtered_but_name_servers_are_not(world):
    world.add("a.example.", "cloak.a.example. CNAME ads.b.example.")
    world.add("b.example.", f"ns.ads.b.example. A {ONE}")
    world.zone("c.example.", [ONE], "c.example. A 192.0.2.1", servers=["ns.ads.b.example."])
    async with world.resolver(block=["ads.b.example"]) as server:
        for name in ("ads.b.example", "cloak.a.example"):
            assert errors((await server.ask(name)).reply) == [15]
        assert world.asked(TWO) == []
        assert (await server.ask("c.example")).values == RECURSED


@simulated
async def test_a_stale_answer_stands_in_for_a_dead_zone(world):
    async with world.resolver() as server:
        await server.ask(WWW)
        world.faults[ONE] = silent
        outcome = await server.ask(WWW, after=200)
        assert (outcome.values, errors(outcome.reply), outcome.wait < 2) == (RECURSED, [3], True)
        world.faults = {}
        assert errors((await server.ask(WWW, after=40)).reply) == []


@simulated
async def test_a_popular_name_is_prefetched(world):
    world.links[ONE] = Link(0.2)
    async with world.resolver() as server:
        outcomes = await server.ask_all([WWW] * 40, every=4)
    assert [item.wait > 0.1 for item in outcomes] == [True] + [False] * 39
    assert len(world.asked(ONE)) == 2


def reload(server, **keys):
    source = Source(overrides={"listen": ["127.0.0.1:0"], **keys}, keeps_state=False)
    server.serving.configure(load(source, ListStore()))


@simulated
async def test_a_reload_during_priming_strands_no_query(world):
    world.links[ROOT] = Link(0.3)
    recursion = {"root_hints": "root.hints", "allow_private": True, "minimise": False}
    async with world.resolver() as server:
        asking = asyncio.create_task(server.ask(WWW))
        await asyncio.sleep(0.1)
        reload(server, upstreams=[R], recursion=recursion, dnssec={"validate": False})
        assert (await asking).values == RECURSED


@simulated
async def test_the_root_is_not_asked_once_recursion_is_switched_off(world, monkeypatch):
    async def by_system(host):
        return ["127.0.0.1"]

    monkeypatch.setattr("namesieve.service.bootstrap.by_system", by_system)
    async with forwarder() as remote, world.resolver() as server:
        reload(server, upstreams=[f"dns.a.example:{remote.port}"])
        assert ((await server.ask(WWW)).values, world.heard) == (FORWARDED, [])


ZONE = "@ NS ns\nns A 127.0.0.11\nwww.a.example. A 192.0.2.1\nlists.example. A 127.0.0.1"


@pytest.fixture
def recursing(serve, write, tmp_path, monkeypatch):
    """Starts servers whose root is NSD."""
    monkeypatch.setattr("namesieve.config.recursion.PORT", port := free_port())
    hints = {"root_hints": str(write("hints", "ns. 3600 A 127.0.0.11\n"))}

    def start(**keys):
        return serve(upstreams=[R], recursion=hints, dnssec={"validate": False}, **keys)

    with nsd(tmp_path / "nsd", "127.0.0.11", port, {".": ZONE}):
        yield start


def test_instances_share_recursed_answers_through_redis(recursing):
    with contextlib.closing(Redis("--save", "")) as store:
        first, second = (connected(recursing(redis=store.url)) for _ in range(2))
        assert values(first.ask(WWW)) == RECURSED
        until(store.answers)
        assert values(second.ask(WWW)) == RECURSED
        assert second.service.serving.bootstrap.sources.recursor.network.queries == 0


def test_a_lists_host_is_found_by_recursion(recursing):
    with Site() as site:
        url = site.url.replace("127.0.0.1", "lists.example")
        server = recursing(state_dir="state", lists=[{"source": url}])
        until(lambda: errors(server.ask("ads.example")) == [15])


@pytest.mark.parametrize("flag", ["--recursive", "-s recursive://"])
def test_the_flags_and_the_log_on_a_machine_without_a_network(flag, tmp_path):
    command = " ".join(COMMAND)
    script = f"""
        {command} serve {flag} -d -p 5300 --state-dir state 2> log > lines &
        trap 'kill $!' EXIT
        until grep -qs try log; do sleep 0.02; done
        {command} query example.org @127.0.0.1:5300 || true
        until grep -qs SERVFAIL log lines; do sleep 0.02; done
        grep -h SERVFAIL log lines
    """
    shown, logged = in_namespace(script, tmp_path).splitlines()[:2]
    for line in (shown, logged):
        assert "no server of the zone . gave an answer" in line
        assert "network is unreachable" in line


@pytest.mark.parametrize("upstream_is_first", [True, False])
@simulated
async def test_an_upstream_whose_answers_we_do_not_validate_is_left_to_do_so(
    world, upstream_is_first
):
    """With CD it would hand on bogus data, and nobody would check that."""
    world.faults[ONE] = says("NOTAUTH")
    dnssec, heard = {"trust_anchors": ["a.example. DS 1 13 2 " + "ab" * 32]}, []
    async with forwarder() as remote:
        remote.handler = lambda query: heard.append(flags(query)) or remote.reply_to(query)
        upstreams = [remote.address, R] if upstream_is_first else [R, remote.address]
        async with world.resolver(upstreams=upstreams, dnssec=dnssec) as server:
            assert (await server.ask(WWW)).values == FORWARDED
    assert ["CD" in item for item in heard] == [False]
