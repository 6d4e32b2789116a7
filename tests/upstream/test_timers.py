import asyncio

import pytest

from namesieve.system.clock import Clock
from namesieve.upstream.timers import Scheduled, TimerWheel


class Sleeper(Scheduled):
    def __init__(self, woken, fails):
        self.due, self._woken, self._fails = 0.0, woken, fails

    def wake(self, now):
        self._woken.append(self)
        if self._fails:
            raise MemoryError


@pytest.mark.parametrize("failing", [{0}, {1}, {0, 2}])
def test_a_fault_in_one_item_is_reported_and_the_others_of_its_tick_wake(failing):
    woken = []
    items = [Sleeper(woken, n in failing) for n in range(3)]

    async def run():
        reported, wheel = asyncio.Future(), TimerWheel(Clock())
        asyncio.get_running_loop().set_exception_handler(lambda _, why: reported.set_result(why))
        for item in items:
            wheel.schedule(item, 1.0, 1.0)
        return (await reported)["exception"]

    assert isinstance(asyncio.run(run()), MemoryError)
    assert woken == items
