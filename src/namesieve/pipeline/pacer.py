"""The share of the event loop that recursion and validation get."""

import asyncio
import heapq
import itertools
import time

# They get this many seconds of each turn of the loop, and then other queries go first.
SLICE = 0.001


class Pacer:
    """The oldest look-up goes first, so a new one starts only when the others need no time.

    Taking equal turns, a burst's look-ups would all be under way at once and all end late, and so
    would the keys and proofs that spare the later ones their work.
    """

    def __init__(self) -> None:
        self.places = itertools.count()
        self._slice_ends = 0.0
        self._is_turn_due = False
        self._waiting: list[tuple[int, int, asyncio.Future[None]]] = []  # a heap, by place

    async def take_turn(self, place: int) -> None:
        while not self._has_time() or (self._waiting and self._waiting[0][0] < place):
            turn = asyncio.get_running_loop().create_future()
            heapq.heappush(self._waiting, (place, next(self.places), turn))
            await turn

    def _has_time(self) -> bool:
        if not self._slice_ends:
            self._slice_ends = time.perf_counter() + SLICE
            self._await_next_turn()
        return time.perf_counter() <= self._slice_ends

    def _await_next_turn(self) -> None:
        if not self._is_turn_due:  # each call would bring a slice of its own
            self._is_turn_due = True
            asyncio.get_running_loop().call_soon(self._next_turn)

    def _next_turn(self) -> None:
        self._slice_ends, self._is_turn_due = 0.0, False
        for _ in range(min(len(self._waiting), 8)):
            if not (turn := heapq.heappop(self._waiting)[-1]).done():
                turn.set_result(None)
        if self._waiting:
            self._await_next_turn()
