"""A bad link on loopback: relays that delay, lose and reorder what passes through them."""

import asyncio
import contextlib
import random
import socket
from dataclasses import dataclass, field


@dataclass
class Link:
    """Times are seconds of the running loop. Each direction has half of the delay."""

    round_trip: float = 0.0
    jitter: float = 0.0  # up to this much more each way, which reorders datagrams
    loss: float = 0.0  # of the packets in each direction
    outages: list = field(default_factory=list)  # from, until
    rng: random.Random = field(default_factory=lambda: random.Random(0), repr=False)

    def delay(self):
        return self.round_trip / 2 + self.rng.random() * self.jitter

    def loses(self, when):
        return any(a <= when < b for a, b in self.outages) or self.rng.random() < self.loss

    def stream_delay(self, when, first_wait=None):
        """TCP loses nothing, but stalls: it sends again after a wait that doubles."""
        wait, sent = first_wait or 0.2 + self.round_trip, when
        while self.loses(sent):
            sent, wait = sent + wait, wait * 2
        return sent - when + self.delay()


class DatagramRelay:
    """Each client port gets a port of its own towards the target, as behind NAT."""

    def __init__(self, link, target, sock):
        self.link, self._target, self._front = link, target, sock
        self._backs = {}
        self._loop = asyncio.get_running_loop()
        self._watch(sock, self._from_client)

    def close(self):
        for sock in (self._front, *self._backs.values()):
            self._drop(sock)

    def _drop(self, sock):
        self._loop.remove_reader(sock)
        sock.close()

    def _watch(self, sock, take):
        def read():
            with contextlib.suppress(OSError):
                while True:
                    take(*sock.recvfrom(65535))

        sock.setblocking(False)
        self._loop.add_reader(sock, read)

    def _from_client(self, data, client):
        if client not in self._backs:
            if len(self._backs) >= 900:
                self._drop(self._backs.pop(next(iter(self._backs))))
            self._backs[client] = socket.socket(type=socket.SOCK_DGRAM)
            self._backs[client].connect(self._target)  # or it hears its port's last owner's replies
            self._watch(self._backs[client], lambda back, _: self._pass(self._front, back, client))
        self._pass(self._backs[client], data, self._target)

    def _pass(self, sock, data, peer):
        def send():
            with contextlib.suppress(OSError):
                sock.sendto(data, peer)

        if not self.link.loses(self._loop.time()):
            self._loop.call_later(self.link.delay(), send)


class StreamRelay:
    """A connection carries its first byte one round trip after it was opened."""

    def __init__(self, link, target, limit=1000):
        self.link, self._target, self._limit = link, target, limit
        self.open = set()  # the writers towards clients that have not hung up
        self._tasks = set()

    async def start(self, sock):
        self._server = await asyncio.start_server(self._serve, sock=sock)
        return self

    def close(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        if len(self.open) >= self._limit:
            writer.close()
            return
        self.open.add(writer)
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        now, link = asyncio.get_running_loop().time(), self.link
        opened = now + link.stream_delay(now, first_wait=1.0) + link.delay()
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            back_reader, back_writer = await asyncio.open_connection(*self._target)
            with contextlib.closing(back_writer):
                await asyncio.gather(
                    self._pump(reader, back_writer, opened, lambda: self.open.discard(writer)),
                    self._pump(back_reader, writer, opened, lambda: None),
                )

    async def _pump(self, reader, writer, opened, on_end):
        loop, queue = asyncio.get_running_loop(), asyncio.Queue()

        async def read():
            data, last = True, -1.0
            while data:
                try:
                    data = await reader.read(65535)
                except OSError:
                    data = b""
                sent = max(loop.time(), opened)
                if sent - last > 1e-5:  # one fate for a burst, however the kernel has cut it up
                    last, due = sent, sent + self.link.stream_delay(sent)
                queue.put_nowait((due, data))
            on_end()

        async def write():
            data = True
            while data:
                due, data = await queue.get()
                await asyncio.sleep(due - loop.time())
                if not writer.is_closing():
                    writer.write(data)
            writer.close()

        await asyncio.gather(read(), write())
