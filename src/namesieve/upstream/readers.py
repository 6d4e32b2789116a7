"""Waiting for replies on ports that last for one query, or for a few."""

import asyncio
import select
from collections.abc import Callable
from typing import Any

Reader = Callable[[], object]

_new_epoll: Any = getattr(select, "epoll", None)  # Linux's
_READABLE = 1


class _Epoll:
    """One descriptor that the loop watches for all ports, for as long as there is any.

    The loop itself makes seven system calls to watch a port and forget it. This makes two.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.readers: dict[int, Reader] = {}
        self.epoll = _new_epoll()
        loop.add_reader(self.epoll.fileno(), self._read)

    def _read(self) -> None:
        for descriptor, _ in self.epoll.poll(0, 64):
            if (reader := self.readers.get(descriptor)) is not None:  # or an earlier one closed it
                reader()


_epolls: dict[asyncio.AbstractEventLoop, _Epoll] = {}


def add_reader(loop: asyncio.AbstractEventLoop, descriptor: int, reader: Reader) -> None:
    """Raises OSError, after which `remove_reader` is still due."""
    if _new_epoll is None:
        loop.add_reader(descriptor, reader)
        return
    if (found := _epolls.get(loop)) is None:
        found = _epolls[loop] = _Epoll(loop)
    found.epoll.register(descriptor, _READABLE)
    found.readers[descriptor] = reader


def remove_reader(loop: asyncio.AbstractEventLoop, descriptor: int) -> None:
    if _new_epoll is None:
        loop.remove_reader(descriptor)
    elif (found := _epolls.get(loop)) is not None:
        if found.readers.pop(descriptor, None) is not None:
            found.epoll.unregister(descriptor)
        if not found.readers:
            del _epolls[loop]
            loop.remove_reader(found.epoll.fileno())
            found.epoll.close()
