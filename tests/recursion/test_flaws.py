"""Our side of `make compare`. PAIRS=2000 in the environment tries that many pairs of flaws."""

import os

import pytest

from tests.recursion.flaws import FLAWS, UNSOLVED, pairs, site_with
from tests.recursion.hierarchy import simulated
from tests.recursion.sites import FAILED, RIGHT, internet


@pytest.fixture
def world():
    return internet()


async def check(world, flaws, tries):
    site = site_with(world, flaws)
    world.routes = site.routes

    async def ask(name, rtype):
        return (await server.ask(name, rtype, tries=tries)).reply

    async with world.resolver() as server:
        verdict = await site.visit(ask)
    assert verdict == RIGHT or (verdict == FAILED and UNSOLVED.intersection(flaws))


@pytest.mark.parametrize("flaw", FLAWS)
@simulated
async def test_the_first_query_gets_past_a_flaw(world, flaw):
    await check(world, [flaw], tries=1)


@pytest.mark.parametrize("pair", pairs(int(os.environ.get("PAIRS", 30))), ids=" + ".join)
@simulated
async def test_a_stub_gets_past_two_flaws(world, pair):
    await check(world, pair, tries=2)
