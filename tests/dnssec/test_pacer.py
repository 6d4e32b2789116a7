import asyncio
import time

from namesieve.pipeline.pacer import SLICE, Pacer


def test_a_burst_of_validations_ends_oldest_first(monkeypatch):
    """Each step takes a whole slice. With equal turns, none would end before the last round."""
    clock, steps = [1.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    async def validate(pacer, place):
        for _ in range(3):
            await pacer.take_turn(place)
            clock[0] += 2 * SLICE
            steps.append(place)

    async def burst():
        pacer = Pacer()
        await asyncio.gather(*(validate(pacer, place) for place in range(100)))

    asyncio.run(burst())
    assert len(steps) == 300
    assert steps[:40].count(0) == 3


def test_each_turn_of_the_loop_has_one_slice_however_many_wait(monkeypatch):
    clock, turns = [1.0], [0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    async def work(pacer, place):
        for _ in range(5):
            await pacer.take_turn(place)
            clock[0] += 1
            turns[-1] += 1

    async def main():
        pacer = Pacer()
        everything = asyncio.gather(*(work(pacer, n) for n in range(50)))
        while not everything.done():
            await asyncio.sleep(0)
            turns.append(0)

    asyncio.run(main())
    assert (sum(turns), max(turns) <= 2) == (250, True)
