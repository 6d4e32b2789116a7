"""A worker process of `serve --workers`. Its standard input carries the first process's orders.

Its argument is the descriptor of the pipe that takes its part of the query log.
"""

import asyncio
import contextlib
import os
import socket
import sys

import msgspec

from namesieve.cli import process, terminal
from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.errors import NamesieveError
from namesieve.lists.store import ListStore
from namesieve.service.serving import ServingProcess
from namesieve.service.workers import MAX_MESSAGE, MAX_SOCKETS, STILL_BUSY, Order, OrderReply
from namesieve.system import children
from namesieve.system.address import Address
from namesieve.system.clock import Clock
from namesieve.system.loops import new_loop
from namesieve.system.tasks import start_task


class _WorkerLoop:
    """Carries out orders in turn, and ends when their line does."""

    def __init__(self) -> None:
        self._log = terminal.start_logging()
        self._source = Source()
        self._store = ListStore()
        self._serving: ServingProcess | None = None
        self._sockets: dict[int, socket.socket] = {}  # by inode

    async def run(self, line: socket.socket) -> None:
        orders: asyncio.Queue[tuple[bytes, list[int]]] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def receive() -> None:
            if sys.platform == "win32":
                raise NotImplementedError
            try:
                message, descriptors, _, _ = socket.recv_fds(line, MAX_MESSAGE, MAX_SOCKETS)
            except OSError:
                message = b""
            if message:
                orders.put_nowait((message, descriptors))
            else:  # the first process is stopping, or has died
                loop.remove_reader(line.fileno())
                obeying.cancel()

        def send(message: bytes) -> None:
            with contextlib.suppress(ConnectionError):  # `receive` sees that end too
                line.send(message)

        async def beat() -> None:
            while True:
                await asyncio.sleep(1)
                send(STILL_BUSY)

        async def obey() -> None:
            while True:
                message, descriptors = await orders.get()
                heartbeat = start_task(beat(), "a worker's heartbeat")
                try:
                    receipt = await self._obey(
                        msgspec.json.decode(message, type=Order), descriptors
                    )
                except NamesieveError as error:
                    receipt = OrderReply(str(error))
                heartbeat.cancel()
                send(msgspec.json.encode(receipt))

        obeying = start_task(obey(), "a worker")
        loop.add_reader(line.fileno(), receive)
        await asyncio.wait([obeying])
        self._store.close()
        if self._serving:
            await self._serving.close()

    async def _obey(self, order: Order, descriptors: list[int]) -> OrderReply:
        self._source = order.source or self._source
        if order.verb == "start":
            settings = await asyncio.to_thread(load, self._source, self._store)
            log_pipe = os.fdopen(int(sys.argv[1]), "wb")
            self._serving = ServingProcess(settings, Clock(), terminal.log_line, log_pipe=log_pipe)
            await self._serving.start(order.number)
            process.settle()
        serving = self._serving
        assert serving
        if order.verb == "reload":
            settings = await asyncio.to_thread(
                load, self._source, self._store, None, serving.settings
            )
            retired = [serving.settings]  # closing a replaced index can wait for the disk
            serving.configure(settings)
            self._store.keep_only(item.compiled for item in settings.lists if item.compiled)
            await asyncio.to_thread(retired.clear)
        elif order.verb == "pause_and_flush":
            serving.pause_and_flush(order.paused_until, order.flush)
            serving.pause_clients(order.paused_clients)
        elif order.verb == "leases":
            serving.devices.check_leases()
        elif order.verb == "learn":
            serving.devices.learn(order.known)
        elif order.verb == "devices":
            return OrderReply(sightings=serving.devices.sightings())
        elif order.verb == "listen":
            self._listen(serving, order.addresses, descriptors)
        process.set_log_level(self._log, serving.settings.config)
        return OrderReply(statistics=serving.statistics())

    def _listen(
        self, serving: ServingProcess, addresses: list[Address], descriptors: list[int]
    ) -> None:
        """A socket that we have already keeps its listener, and so its QUIC connections."""
        old, self._sockets = self._sockets, {}
        for address, descriptor in zip(addresses, descriptors, strict=True):
            inode = os.fstat(descriptor).st_ino
            if sock := old.pop(inode, None):
                os.close(descriptor)
            else:
                sock = socket.socket(fileno=descriptor)
                sock.setblocking(False)
                serving.listeners.start(address, sock)
            self._sockets[inode] = sock
        for sock in old.values():
            serving.listeners.stop(sock)
            sock.close()


if __name__ == "__main__":
    children.leave_signals_to_parent()
    process.prepare()
    new_loop().run_until_complete(_WorkerLoop().run(socket.socket(fileno=0)))
    terminal.flush_log()
    os._exit(0)
