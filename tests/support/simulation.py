"""A server, its upstreams and its clients on real sockets, in one loop whose time is simulated.

The loop jumps to its next timer whenever no socket is ready, so a minute takes milliseconds.
"""

import asyncio
import contextlib
import selectors
import socket
from dataclasses import dataclass

from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.listen.sockets import bind_all
from namesieve.lists.store import ListStore
from namesieve.service.serving import ServingProcess
from namesieve.system.clock import Clock
from tests.support.clock import MONDAY_NOON_UTC
from tests.support.messages import parse, question, status, values

START = 1000.0


class _Selector(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.now, self._served = START, set()

    def select(self, timeout=None):
        self.now += 1e-7  # or a timer for a remainder that rounds to nothing would spin
        ready = super().select(0)
        if not ready and timeout != 0 and self._served:
            while self._served:
                _acknowledge(self._served.pop())
            ready = super().select(0)
        if ready:
            self._served.update(key.fd for key, _ in ready)
            return ready
        assert timeout is not None, "nothing can happen any more"
        self.now += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(selector := _Selector())
        self.time = lambda: selector.now

    def sock_connect(self, sock, address):
        return super().sock_connect(_sending_at_once(sock), address)

    def create_server(self, *arguments, sock, **options):
        return super().create_server(*arguments, sock=_sending_at_once(sock), **options)


def _acknowledge(descriptor):
    """The kernel delays an ACK in real time, and the rest of a burst may be waiting for it."""
    with contextlib.suppress(OSError, AttributeError):  # it is closed, or is not Linux's TCP
        sock = socket.socket(fileno=descriptor)
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        finally:
            sock.detach()


def _sending_at_once(sock):
    """Nagle's algorithm and BBR's pacing hold bytes back in real time, while ours would jump."""
    if sock.type == socket.SOCK_STREAM:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_CONGESTION"):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    return sock


def simulate(work):
    __tracebackhide__ = True
    errors = []
    with asyncio.Runner(loop_factory=_Loop) as runner:
        runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
        result = runner.run(work)
        assert errors == []
    return result


def now():
    return asyncio.get_running_loop().time()


@dataclass
class Outcome:
    name: str
    asked: float
    wait: float
    reply: object  # None if none came

    @property
    def values(self):
        return values(self.reply) if self.reply else []

    @property
    def status(self):
        return status(self.reply) if self.reply else None


class Simulated:
    """namesieve, with a UDP listener."""

    def __init__(self, **keys):
        clock = Clock()
        clock.now = asyncio.get_running_loop().time
        clock.wall = lambda: MONDAY_NOON_UTC + clock.now() - START
        source = Source(overrides={"listen": ["127.0.0.1:0"], **keys}, keeps_state=False)
        settings = load(source, ListStore())
        self.serving = ServingProcess(settings, clock, print)
        self.pool = self.serving.resolver.lookups.pool
        [self._binding] = bind_all(settings.listen, 1)
        for sock in self._binding.sockets():
            self.serving.listeners.start(self._binding.address, sock)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.serving.close()
        self._binding.close()

    async def ask(self, name, rtype="A", after=0.0, tries=1, patience=5.0, **options):
        """As a stub resolver does: again after silence or SERVFAIL."""
        await asyncio.sleep(after)
        loop, asked, reply = asyncio.get_running_loop(), now(), None
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.connect(("127.0.0.1", self._binding.address.port))
            for _ in range(tries):
                sock.send(question(name, rtype, **options).to_wire())
                with contextlib.suppress(TimeoutError):
                    reply = parse(await asyncio.wait_for(loop.sock_recv(sock, 65535), patience))
                    if status(reply) != "SERVFAIL":
                        break
        return Outcome(name, asked, now() - asked, reply)

    async def ask_all(self, names, every=0.0, **options):
        asking = (self.ask(name, after=n * every, **options) for n, name in enumerate(names))
        return await asyncio.gather(*asking)
