"""More serving processes, each on its own set of the SO_REUSEPORT sockets.

The first process binds every set and keeps it open. It serves a set itself whenever that set's
worker is not there, so a worker that dies takes with it only the queries that it had read.
"""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec

from namesieve.config.source import Source
from namesieve.devices.known import KnownDevices
from namesieve.listen.sockets import Binding
from namesieve.querylog.sender import LogSender
from namesieve.reports.devices import Sighting
from namesieve.reports.statistics import Statistics
from namesieve.service.serving import ServingProcess
from namesieve.system import children
from namesieve.system.address import Address
from namesieve.system.tasks import start_task
from namesieve.system.threads import event_after

log = logging.getLogger("namesieve")

MAX_MESSAGE = 1 << 20
MAX_SOCKETS = 250
# Sent each second in place of a receipt, while a worker loads.
STILL_BUSY = b"."

_REPLY_TIMEOUT = 5.0
_START_TIMEOUT = 30.0
_LAST_RETRY = 30.0
# Between two reports, which show that a worker lives, and save its counts in case it dies.
_REPORT_WHEN_BUSY = 0.25
_REPORT_AT_REST = 3.0


class Order(msgspec.Struct):
    """What a worker is told. It answers each with a OrderReply."""

    verb: str  # start, reload, listen, pause_and_flush, leases, learn, report or devices
    number: int = 0
    source: Source | None = None
    addresses: list[Address] = []  # one for each socket that comes with the order
    paused_until: float = 0.0
    flush: bool = False
    paused_clients: dict[str, float] = {}
    known: KnownDevices = KnownDevices()


class OrderReply(msgspec.Struct):
    error: str | None = None
    statistics: Statistics | None = None
    sightings: list[Sighting] = []


class _Worker:
    """One worker's process, and the line on which it takes one order at a time."""

    _line: socket.socket
    process: "subprocess.Popen[bytes]"
    statistics: Statistics
    _turn: asyncio.Lock
    _verb: str
    _relay: threading.Thread

    def __init__(self, query_log: LogSender) -> None:
        if sys.platform == "win32":
            raise NotImplementedError
        self._line, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            batches, their_end = os.pipe()
            relay = partial(query_log.relay, os.fdopen(batches, "rb"))
            self._relay = threading.Thread(target=relay, name="namesieve-relay", daemon=True)
            self._relay.start()
            with os.fdopen(their_end, "wb"):
                self.process = children.spawn(
                    "namesieve.cli.worker", str(their_end), stdin=theirs, pass_fds=[their_end]
                )
        self._line.setblocking(False)
        self._turn = asyncio.Lock()
        self._verb = ""  # of the latest order
        self.statistics = Statistics()

    async def order(self, order: Order, sockets: list[socket.socket] | None = None) -> OrderReply:
        """Raises OSError if the worker is dead, and kills one that does not reply."""
        if sys.platform == "win32":
            raise NotImplementedError
        async with self._turn:
            self._verb = order.verb
            seconds = _START_TIMEOUT if order.verb == "start" else _REPLY_TIMEOUT
            descriptors = [sock.fileno() for sock in sockets or ()]
            try:
                socket.send_fds(self._line, [msgspec.json.encode(order)], descriptors)
                reply = STILL_BUSY
                while reply == STILL_BUSY:
                    async with asyncio.timeout(seconds):
                        reply = await asyncio.get_running_loop().sock_recv(self._line, MAX_MESSAGE)
                if not reply:
                    raise ConnectionResetError
            except OSError:
                self.process.kill()
                raise
        receipt = msgspec.json.decode(reply, type=OrderReply)
        self.statistics = receipt.statistics or self.statistics
        if receipt.error:  # it must not go on with other settings than ours
            self.process.kill()
        return receipt

    async def watch(self) -> None:
        """Return when it has ended. Raises OSError if it does not reply."""
        ended, earlier = event_after(self.process.wait), None
        while True:
            seconds = _REPORT_AT_REST if self.statistics == earlier else _REPORT_WHEN_BUSY
            earlier = self.statistics
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await ended.wait()
                return
            await self.order(Order("report"))

    @property
    def is_loading(self) -> bool:
        """Only that takes too long to wait for."""
        return self._turn.locked() and self._verb == "reload"

    async def end(self) -> None:
        with contextlib.suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)
        await asyncio.to_thread(children.end, self.process, 3)
        await asyncio.to_thread(self._relay.join, 3)  # for its last rows
        self._line.close()


class Workers:
    """Keeps each worker running, and on the first process's settings and sockets."""

    def __init__(
        self, source: Source, serving: ServingProcess, bindings: Callable[[], list[Binding]]
    ) -> None:
        self.serving: dict[int, _Worker] = {}
        self._source = source
        self._serving = serving
        self._bindings = bindings
        self._departed = Statistics()
        self._tasks: list[asyncio.Task[None]] = []
        self._generation = 0
        self._known = KnownDevices()
        self.are_files_in_force = True  # a new worker reads them, so it must wait if they are not
        self._sockets_lock = asyncio.Lock()

    async def start(self, processes: int) -> None:
        """Return once each has tried to start."""
        tried = [asyncio.Event() for _ in range(1, processes)]
        self._tasks = [
            start_task(self._keep(n, event), f"supervising worker {n}")
            for n, event in enumerate(tried, 1)
        ]
        for event in tried:
            await event.wait()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def reload(self, source: Source) -> None:
        self._source = source
        self._generation += 1
        self.are_files_in_force = True
        await self._tell_all(Order("reload", source=source))

    async def pause_and_flush(self, flush: bool) -> None:
        await self._tell_all(self._pauses(flush))

    async def check_leases(self) -> None:
        await self._tell_all(Order("leases"))

    async def learn(self, known: KnownDevices) -> None:
        if (known := msgspec.structs.replace(known, devices=[])) != self._known:
            self._known = known
            await self._tell_all(Order("learn", known=known))

    async def sightings(self) -> list[Sighting]:
        """Of every process, the first too. The latest come first."""
        orders = [w.order(Order("devices")) for w in self.serving.values()]
        replies = await asyncio.gather(*orders, return_exceptions=True)
        seen = [item for r in replies if isinstance(r, OrderReply) for item in r.sightings]
        tracker = self._serving.devices
        seen = sorted([*tracker.sightings(), *seen], key=lambda item: -item.time)
        return [Sighting(tracker.directory.completed(item.device), item.time) for item in seen]

    async def rebind(self, wanted: list[Address], change: Callable[[], None]) -> None:
        """A port is free only once every process has let go of it."""

        async def give_all(bindings: list[Binding]) -> None:
            for number, worker in list(self.serving.items()):
                with contextlib.suppress(OSError):
                    await self._hand_over(number, worker, bindings)

        async with self._sockets_lock:
            await give_all([binding for binding in self._bindings() if binding.wanted in wanted])
            try:
                change()
            finally:
                await give_all(self._bindings())

    async def statistics(self) -> list[Statistics]:
        """Counts of workers that have died stay in, so that no counter goes backwards."""
        idle = [worker for worker in self.serving.values() if not worker.is_loading]
        await asyncio.gather(*(w.order(Order("report")) for w in idle), return_exceptions=True)
        return [self._departed, *(worker.statistics for worker in self.serving.values())]

    def _pauses(self, flush: bool) -> Order:
        until, clients = self._serving.paused_until, self._serving.resolver.access.pauses.listed()
        return Order("pause_and_flush", paused_until=until, flush=flush, paused_clients=clients)

    async def _tell_all(self, order: Order) -> None:
        orders: list[Any] = [worker.order(order) for worker in self.serving.values()]
        await asyncio.gather(*orders, return_exceptions=True)

    async def _keep(self, number: int, tried: asyncio.Event) -> None:
        delay, last_cause = 0.1, ""
        while True:
            cause, has_served = await self._run(number, tried)
            tried.set()
            if has_served or cause != last_cause:
                log.warning("worker %d %s; the first process stands in for now", number, cause)
            delay, last_cause = 0.1 if has_served else min(delay * 2, _LAST_RETRY), cause
            await asyncio.sleep(delay)

    async def _run(self, number: int, tried: asyncio.Event) -> tuple[str, bool]:
        """Return how a worker ended, and whether it had been serving."""
        if not self.are_files_in_force:
            return "cannot start (the config must be mended first)", False
        try:
            worker = _Worker(self._serving.query_log)
        except OSError as error:
            return f"cannot start ({error.strerror})", False
        try:
            generation = self._generation
            if error_text := (await worker.order(Order("start", number, self._source))).error:
                return f"cannot start ({error_text})", False
            self.serving[number] = worker
            if generation != self._generation:
                await worker.order(Order("reload", source=self._source))
            await worker.order(self._pauses(False))
            await worker.order(Order("learn", known=self._known))
            await worker.order(Order("leases"))  # they may have changed while it loaded
            async with self._sockets_lock:
                await self._hand_over(number, worker, self._bindings())
            tried.set()
            await worker.watch()
        except OSError as error:
            if error.errno == errno.EMSGSIZE:
                return "cannot start (too many records outside the config file)", False
        finally:
            has_served = self.serving.pop(number, None) is not None
            self._departed = Statistics.total([self._departed, worker.statistics.counts_only()])
            self._stand_in(number)
            await worker.end()
        return "has ended, and is being replaced", has_served

    async def _hand_over(self, number: int, worker: _Worker, bindings: list[Binding]) -> None:
        pairs = [(b.address, sock) for b in bindings for sock in b.sets[number]]
        order = Order("listen", addresses=[address for address, _ in pairs])
        await worker.order(order, [sock for _, sock in pairs])
        for _, sock in pairs:
            self._serving.listeners.stop(sock)

    def _stand_in(self, number: int) -> None:
        for binding in self._bindings():
            for sock in binding.sets[number]:
                self._serving.listeners.start(binding.address, sock)
