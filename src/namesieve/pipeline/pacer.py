"""Validation's share of the event loop."""

import asyncio
import collections
import heapq
import itertools
import time
from collections.abc import Callable

# Validation gets this many seconds of each turn of the loop, and then other queries go first.
SLICE = 0.001


class Pacer:
    """Shares the loop between validation and everything else.

    The oldest validation goes first. Taking equal turns, a burst's validations would all end late,
    and so would the keys and proofs that spare the later ones their work.
    """

    def __init__(self) -> None:
        self.places = itertools.count()
        self._slice_ends = 0.0
        self._is_turn_due = False
        self._work: collections.deque[Callable[[], None]] = collections.deque()
        self._waiting: list[tuple[int, asyncio.Future[None]]] = []  # a heap, by place

    async def take_turn(self, place: int) -> None:
        while not self.has_time() or (self._waiting and self._waiting[0][0] < place):
            turn = asyncio.get_running_loop().create_future()
            heapq.heappush(self._waiting, (place, turn))
            await turn

    def has_time(self) -> bool:
        if not self._slice_ends:
            self._slice_ends = time.perf_counter() + SLICE
            self._await_next_turn()
        return time.perf_counter() <= self._slice_ends

    def run(self, work: Callable[[], None]) -> None:
        """Do a short piece of work now, or in a later turn."""
        if not self._work and self.has_time():
            work()
        else:
            self._work.append(work)
            self._await_next_turn()

    def close(self) -> None:
        self._work.clear()

    def _await_next_turn(self) -> None:
        if not self._is_turn_due:  # each call would bring a slice of its own
            self._is_turn_due = True
            asyncio.get_running_loop().call_soon(self._next_turn)

    def _next_turn(self) -> None:
        self._slice_ends, self._is_turn_due = 0.0, False
        for _ in range(min(len(self._waiting), 8)):
            if not (turn := heapq.heappop(self._waiting)[1]).done():
                turn.set_result(None)
        if self._waiting or self._work:
            self._await_next_turn()
        ends = time.perf_counter() + SLICE  # a slice of its own, so that neither kind starves
        while self._work and time.perf_counter() <= ends:
            self._work.popleft()()
