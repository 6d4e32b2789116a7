"""Minutes of steady load while things go wrong. Every answer is checked."""

import argparse
import asyncio
import contextlib
import itertools
import os
import pathlib
import random
import select
import signal
import socket
import statistics
import struct
import sys
import tempfile
import threading
import time
import zlib

import dns.message

from bench import machine, servers
from bench.hierarchy import LEAVES, Hierarchy
from tests.support.network import DatagramRelay, Link

ZONES = 16
PATIENCE = 5.0


class Client:
    """Asks at a steady rate, once each, and knows the right answer to every name."""

    def __init__(self, port=servers.PORT, retries=0):
        self.sent = self.wrong = self.unanswered = self.retried = 0
        self.slowest = 0.0
        self._retries, self._born = retries, time.monotonic()
        self._waiting = {}
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.connect(("127.0.0.1", port))
        self._socket.setblocking(False)

    def run(self, names, rate, seconds, patience=PATIENCE):
        start = checked = time.monotonic()
        first = self.sent
        while (now := time.monotonic()) < start + seconds or self._waiting:
            while self.sent - first < rate * min(now - start, seconds):
                name, expected = next(names)
                labels = b"".join(bytes([len(part)]) + part for part in name.encode().split(b"."))
                wire = (
                    struct.pack("!6H", self.sent % 65536, 0x0100, 1, 0, 0, 0)
                    + labels
                    + b"\0\0\1\0\1"
                )
                self._waiting[wire[:2] + wire[12:]] = [wire, expected, now, 0]
                self._socket.send(wire)
                self.sent += 1
            if select.select([self._socket], [], [], 0.002)[0]:
                self._read()
            if now - checked > 0.1:
                self._expire(checked := now, patience)

    def _read(self):
        with contextlib.suppress(BlockingIOError):
            while reply := self._socket.recv(4096):
                asked = self._waiting.pop(reply[:2] + reply[12 : reply.index(0, 12) + 5], None)
                if asked is None:
                    if not self._retries:  # after a retry, two replies may come
                        self._note_wrong(reply, "nobody waits for it")
                    continue
                found = socket.inet_ntoa(reply[-4:]) if reply[7] else f"rcode {reply[3] & 15}"
                waited = time.monotonic() - asked[2]
                if found != asked[1]:
                    self._note_wrong(reply, f"{found} for {asked[1]}, after {waited:.2f} s")
                self.slowest = max(self.slowest, waited)

    def _note_wrong(self, reply, what):
        self.wrong += 1
        if self.wrong <= 20:
            name, when = (
                dns.message.from_wire(reply).question[0].name,
                time.monotonic() - self._born,
            )
            print(f"wrong at {when:.1f} s: {name}: {what}; the reply is {reply.hex()}", flush=True)

    def _expire(self, now, patience):
        for key, asked in list(self._waiting.items()):
            if now - asked[2] > patience * (asked[3] + 1):
                asked[3] += 1
                if asked[3] > self._retries:
                    self.unanswered += 1
                    del self._waiting[key]
                else:
                    self.retried += 1
                    self._socket.send(asked[0])


def zone_records():
    return "\n".join(f"*.z{n}.example. A 192.0.2.{n}" for n in range(ZONES))


def forwarded(label):
    zone = zlib.crc32(label.encode()) % ZONES
    return f"{label}.z{zone}.example", f"192.0.2.{zone}"


def mixed_names(rng):
    for count in itertools.count():
        kind = rng.random()
        if kind < 0.15:
            yield forwarded(f"new{count}")
        elif kind < 0.3:
            yield f"n{count}.ad{rng.randrange(50_000)}.example", "rcode 3"
        elif kind < 0.4:
            yield f"n{count}.local.bench", servers.LOCAL_ADDRESS
        else:
            yield forwarded(f"hot{rng.randrange(3000)}")


class Trouble:
    """Each method runs in a thread of its own until `over` is set."""

    def __init__(self, folder, server, seconds, start_victim):
        self.over = threading.Event()
        self.counts = dict.fromkeys(
            ("kills", "freezes", "list edits", "idle connections", "malformed packets"), 0
        )
        self.samples = []
        self._folder, self._server, self._seconds = folder, server, seconds
        self._start_victim = start_victim

    def break_a_server(self):
        while not self.over.is_set():
            with self._start_victim() as upstream:
                self.over.wait(15)
                os.killpg(upstream.pid, signal.SIGSTOP)
                self.over.wait(10)
                os.killpg(upstream.pid, signal.SIGCONT)
                self.over.wait(15)
                os.killpg(upstream.pid, signal.SIGKILL)
            self.counts["freezes"] += 1
            self.counts["kills"] += 1
            self.over.wait(10)

    def edit_the_list(self):
        while not self.over.wait(3):
            self.counts["list edits"] += 1
            write_list(self._folder, f"turn{self.counts['list edits']}.example")

    def hold_connections(self):
        held = []
        while not self.over.wait(0.1):
            held.append(socket.create_connection(("127.0.0.1", servers.PORT)))
            held[-1].send(b"\0"[: len(held) % 2])
            self.counts["idle connections"] += 1
            if len(held) > 400:
                held.pop(0).close()

    def send_garbage(self):
        rng = random.Random(2)
        sound = b"\0\1\1\0\0\1\0\0\0\0\0\1\1a\5local\5bench\0\0\1\0\1\0\0\x29\x04\xd0" + bytes(6)
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            while not self.over.wait(0.01):
                cut = sound[: rng.randrange(len(sound))]
                for packet in (cut, cut[:12] + rng.randbytes(rng.randrange(600))):
                    sock.sendto(packet, ("127.0.0.1", servers.PORT))
                self.counts["malformed packets"] += 2

    def watch(self):
        while not self.over.wait(1):
            self.samples.append(
                (machine.pss_mib([self._server.pid]), machine.descriptors([self._server.pid]))
            )

    def spoil_the_link(self):
        """The second upstream is behind a relay, whose link is bad in the third quarter."""

        async def relay():
            link, sock = Link(), socket.socket(type=socket.SOCK_DGRAM)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            sock.bind(("127.0.0.1", servers.UPSTREAM_PORT))
            DatagramRelay(link, ("127.0.0.1", 5402), sock)
            await asyncio.sleep(self._seconds / 2)
            link.round_trip, link.jitter, link.loss = 0.05, 0.02, 0.1
            await asyncio.sleep(self._seconds / 4)
            link.round_trip = link.jitter = link.loss = 0.0
            self.counts["seconds on a bad link"] = self._seconds // 4
            await asyncio.to_thread(self.over.wait)

        asyncio.run(relay())


def write_list(folder, extra):
    (folder / "next").write_text("".join(f"ad{n}.example\n" for n in range(50_000)) + extra)
    (folder / "next").replace(folder / "list")


def forwarding(stack, folder):
    """Return the server's config, and the first upstream's part, which is killed and frozen."""
    stack.enter_context(servers.upstream(folder, zone_records(), 5402, ttl=20))
    config = 'upstreams = ["127.0.0.1:5401", "127.0.0.1:5400"]\nforwarding.strategy = "ordered"'
    return config, lambda: servers.upstream(folder, zone_records(), 5401, ttl=20)


def recursing(stack, folder):
    """Half of the zones are signed. Each has two name servers, and the first is the victim."""
    zones = {f"z{n}": f"* A 192.0.2.{n}" for n in range(ZONES)}
    world = Hierarchy(folder, zones, set(list(zones)[::2]), ttl=20)
    stack.enter_context(world.served(LEAVES[1:]))
    config = f"""
        upstreams = ["recursive://"]
        dnssec.trust_anchors = ["{world.anchor}"]
        recursion = {{ root_hints = "{world.hints}", allow_private = true }}
    """
    return config, lambda: world.serve_leaves(LEAVES[0])


def soak(phase, rate, seconds):
    """Return whether it passed."""
    with contextlib.ExitStack() as stack:
        folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_list(folder, "")
        config, start_victim = phase(stack, folder)
        # A cache that fills in the first minute, so that growth after that is a leak.
        flags = ["-c", servers.written(folder / "config", f"cache.size = {4 * rate}\n{config}")]
        flags += ["-p", servers.PORT, "--state-dir", folder, "-f", folder / "list"]
        command = servers.namesieve_command(*flags, "-r", f"*.local.bench={servers.LOCAL_ADDRESS}")
        with open(folder / "log", "w") as log:
            server = stack.enter_context(servers.running(command, stderr=log))
        trouble, client = Trouble(folder, server, seconds, start_victim), Client()
        parts = ["break_a_server", "edit_the_list", "hold_connections", "send_garbage", "watch"]
        parts += ["spoil_the_link"] * (phase is forwarding)
        threads = [threading.Thread(target=getattr(trouble, part)) for part in parts]
        for thread in threads:
            thread.start()
        try:
            time.sleep(1)  # for the upstreams to start
            client.run(mixed_names(random.Random(1)), rate, seconds)
            is_whole = all(thread.is_alive() for thread in threads)
        finally:
            trouble.over.set()
            for thread in threads:
                thread.join()
        log = (folder / "log").read_text()

    quarter = len(trouble.samples) // 4
    (memory_before, files_before), (memory, files) = (
        map(statistics.median, zip(*part, strict=True))
        for part in (trouble.samples[quarter : 2 * quarter], trouble.samples[-quarter:])
    )
    print(f"\n{phase.__name__}, {seconds} s at {rate:,} queries a second")
    print(", ".join(f"{count:,} {kind}" for kind, count in trouble.counts.items()))
    print("logged:", {words: log.count(words) for words in ("reloaded", "is down", "error")})
    print(f"{client.sent:,} queries: {client.wrong} wrong, {client.unanswered} unanswered")
    print(f"the slowest took {client.slowest:.2f} s")
    print(f"second and last quarter: {memory_before:.1f} and {memory:.1f} MiB, ", end="")
    print(f"{files_before:.0f} and {files:.0f} descriptors")
    is_flat = memory < memory_before * 1.05 and files < files_before + 20
    if "error" in log:
        print(log[log.index("error") :][:4000])
    return is_whole and is_flat and not (client.wrong or client.unanswered or "error" in log)


def main():
    parser = argparse.ArgumentParser("python -m bench.soak", description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="for each of the two phases")
    parser.add_argument("--rate", type=int, default=5000, help="queries a second")
    parser.add_argument("--only", choices=("forwarding", "recursing"), help="one phase")
    options = parser.parse_args()
    machine.seal_network()
    print(machine.describe())
    phases = [phase for phase in (forwarding, recursing) if options.only in (None, phase.__name__)]
    results = [soak(phase, options.rate, options.seconds) for phase in phases]
    sys.exit(0 if all(results) else "the soak test has failed")


if __name__ == "__main__":
    main()
