"""A new name of a zone whose servers are known, while things change."""

import asyncio
import gc
import itertools
from types import SimpleNamespace

import pytest

from namesieve.pipeline import pacer
from namesieve.pipeline.nested import NestedLookup
from tests.recursion.hierarchy import ONE, TWO, predates_edns, says, silent, simulated, truncates
from tests.recursion.test_routes import reload
from tests.support.network import Link

ANY_NAME, GOOD = "*.a.example. A 192.0.2.1", ["192.0.2.1"]


def cut_off(heard, reply):
    return reply.to_wire()[:-3] if heard.query.edns >= 0 else reply


@pytest.mark.parametrize("fault", [silent, says("REFUSED"), truncates, predates_edns, cut_off])
@simulated
async def test_a_known_server_that_turns_bad_still_leads_to_the_answer(world, fault):
    world.zone("a.example.", [ONE, TWO], ANY_NAME)
    world.links[TWO] = Link(0.2)
    async with world.resolver() as server:
        await server.ask_all([f"n{n}.a.example" for n in range(3)], every=1)
        world.faults[ONE] = fault
        assert (await server.ask("new.a.example")).values == GOOD
    first = next(item for item in world.heard if item.name == "new.a.example.")
    assert first.ip == ONE


@simulated
async def test_a_flush_meanwhile_keeps_the_answer_out_of_the_cache(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.2)
    async with world.resolver() as server:
        await server.ask("first.a.example")
        asking = asyncio.create_task(server.ask("new.a.example"))
        await asyncio.sleep(0.1)
        server.serving.lookups.flush()
        assert ((await asking).values, len(server.serving.lookups.cache)) == (GOOD, 0)


@pytest.mark.parametrize(("rtype", "values"), [("A", GOOD), ("TXT", [])])
@simulated
async def test_a_reload_meanwhile_costs_no_answer_and_no_slot(world, rtype, values):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.2)
    recursion = {"root_hints": "root.hints", "allow_private": True, "minimise": False}
    async with world.resolver() as server:
        await server.ask("first.a.example")
        asking = asyncio.create_task(server.ask("new.a.example", rtype))
        await asyncio.sleep(0.1)
        reload(server, upstreams=["recursive://"], recursion=recursion, dnssec={"validate": False})
        outcome = await asking
        assert (outcome.status, outcome.values) == ("NOERROR", values)
        assert server.serving.bootstrap.sources.recursor.network.slots.in_all == 0


@simulated
async def test_a_truncated_reply_gets_the_time_for_tcp(world):
    world.zone("a.example.", [ONE], ANY_NAME)
    world.links[ONE] = Link(0.2)
    async with world.resolver() as server:
        await server.ask_all([f"n{n}.a.example" for n in range(10)], every=1)
        world.faults[ONE] = truncates
        assert (await server.ask("new.a.example")).values == GOOD
    assert [item.is_tcp for item in world.heard if item.name == "new.a.example."] == [False, True]


@pytest.mark.parametrize("fault", [None, silent, says("REFUSED"), truncates])
@pytest.mark.parametrize("rtype", ["A", "TXT"])
@simulated
async def test_a_look_up_is_freed_without_the_garbage_collector(world, fault, rtype):
    """A full collection is so rare that cycles would pile up."""
    world.zone("a.example.", [ONE, TWO], ANY_NAME)
    world.links[TWO] = Link(0.2)
    async with world.resolver() as server:
        await server.ask_all([f"n{n}.a.example" for n in range(3)], every=1)
        if fault:
            world.faults[ONE] = fault
        gc.disable()
        try:
            assert (await server.ask("new.a.example", rtype)).status == "NOERROR"
            await asyncio.sleep(30)
            left = [item for item in gc.get_objects() if type(item) is NestedLookup]
        finally:
            gc.enable()
        assert [item for item in left if item.lookups is server.serving.lookups] == []


@simulated
async def test_a_burst_waits_for_the_pacer_in_a_bounded_pile(world, monkeypatch):
    """Each look at the time uses a quarter of a slice, so the burst comes faster than it goes."""
    ticks = itertools.count(1, pacer.SLICE / 4)
    monkeypatch.setattr(pacer, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    world.zone("a.example.", [ONE], ANY_NAME)
    piles = []
    async with world.resolver(limits={"queries_in_flight": 60}) as server:
        await server.ask("first.a.example")

        def watch(_, reply):
            piles.append(len(server.serving.bootstrap.sources.pacer._waiting))
            return reply

        world.faults[ONE] = watch
        outcomes = await server.ask_all([f"n{n}.a.example" for n in range(100)])
    answered = [item.values == GOOD for item in outcomes]
    assert (answered[:60], answered[-1]) == ([True] * 60, False)
    assert 0 == piles[-1] < max(piles) <= 60
