"""Timers for many questions at once. One of the event loop's for each would cost too much."""

from functools import partial

from namesieve.system.clock import Clock, Timer

TICK = 0.01


class Scheduled:
    """Something that a wheel can wake. `due` is 0 while it is not on the wheel."""

    __slots__ = ("due",)

    due: float

    def wake(self, now: float) -> None:
        raise NotImplementedError


class TimerWheel:
    """All that is due in one tick shares a timer, and wakes at the start of that tick."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._items: dict[int, dict[Scheduled, None]] = {}
        self._timers: dict[int, Timer] = {}

    def __len__(self) -> int:
        return sum(map(len, self._items.values()))

    def schedule(self, item: Scheduled, due: float, now: float) -> None:
        """Replaces the item's earlier time."""
        if item.due:
            self.cancel(item)
        item.due = due
        tick = int(due / TICK)
        items = self._items.get(tick)
        if items is None:
            items = self._items[tick] = {}
            delay = max(tick * TICK - now, 0.0)
            self._timers[tick] = self._clock.call_later(delay, partial(self._fire, tick))
        items[item] = None

    def cancel(self, item: Scheduled) -> None:
        tick, item.due = int(item.due / TICK), 0.0
        items = self._items.get(tick)
        if items is not None:
            items.pop(item, None)
            if not items:
                del self._items[tick]
                self._timers.pop(tick).cancel()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._items.clear()
        self._timers.clear()

    def _fire(self, tick: int) -> None:
        del self._timers[tick]
        now = self._clock.now()
        fault: Exception | None = None
        for item in self._items.pop(tick):
            if item.due and int(item.due / TICK) == tick:  # an earlier one may have moved it
                due, item.due = item.due, 0.0
                try:
                    item.wake(max(now, due))
                except Exception as error:  # the others must still wake
                    fault = fault or error
        if fault is not None:
            raise fault
