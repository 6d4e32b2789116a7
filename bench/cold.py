"""The wait for a first answer, and its packets, with 30 to 80 ms to each name server."""

import argparse
import asyncio
import contextlib
import itertools
import multiprocessing
import pathlib
import random
import tempfile
import time
from statistics import median

from bench import machine
from conformance.compare import ask
from conformance.network import isolate
from conformance.recursors import recursing
from tests.recursion.hierarchy import Hierarchy
from tests.recursion.signing import sign
from tests.support.network import Link

SERVERS = ("namesieve", "Unbound")
TOP = ("com.", "net.", "org.")
# Each zone, with the zones that hold its servers' names, if it has no glue, and its records.
ZONES = {
    "plain.com.": ("", "www.plain.com. A 192.0.2.1"),
    "signed.org.": ("", "www.signed.org. A 192.0.2.1"),
    "edgedns.net.": ("",),
    "shop.com.": ("edgedns.net.", "www.shop.com. CNAME www.shop.com.edgekey.net."),
    "edgekey.net.": ("edgedns.net.", "www.shop.com.edgekey.net. CNAME e1.a.edge.net."),
    "edge.net.": ("",),
    "a.edge.net.": ("", "e1.a.edge.net. A 192.0.2.1"),
    **{f"clouddns.{top}": ("",) for top in TOP},
    "video.com.": (
        "clouddns.com. clouddns.net. clouddns.org.",
        "www.video.com. CNAME d1.front.net.",
    ),
    "front.net.": ("clouddns.com. clouddns.net. clouddns.org.",),
    "d1.front.net.": ("clouddns.com. clouddns.net. clouddns.org.", "d1.front.net. A 192.0.2.1"),
    **{f"officedns.{top}": ("",) for top in TOP},
    "office.org.": ("officedns.com. officedns.org.", "www.office.org. CNAME o.traffic.net."),
    "traffic.net.": ("officedns.com. officedns.net.", "o.traffic.net. CNAME o.door.com."),
    "door.com.": ("officedns.net. officedns.org.", "o.door.com. CNAME part.t.rim.net."),
    "rim.net.": ("", "part.t.rim.net. A 192.0.2.1"),
}
NAMES = {
    "a plain name": "www.plain.com",
    "a signed name": "www.signed.org",
    "two aliases, to a zone below the provider's": "www.shop.com",
    "one alias, with servers under three TLDs": "www.video.com",
    "three aliases across glueless zones": "www.office.org",
}


def internet(seed):
    """Return it, and the DS record of its root."""
    ips = (f"198.18.0.{n}" for n in itertools.count(1))
    world = Hierarchy([next(ips), next(ips)])
    for top in TOP:
        world.zone(top, [next(ips), next(ips)])
    for zone, (homes, *lines) in ZONES.items():
        own = [next(ips) for _ in range(4 if homes else 2)]
        hosts = []
        for ip, home in zip(own, itertools.cycle(homes.split())):
            hosts.append(f"ns-{ip.rpartition('.')[2]}.{home}")
            world.add(home, f"{hosts[-1]} A {ip}")
        world.zone(zone, own, *lines, servers=hosts)
    rng = random.Random(seed)
    world.links = {ip: Link(rng.uniform(0.03, 0.08)) for ip in world.served}
    return world, sign(world, ".", *TOP, "signed.org.", date=time.time())


async def first_answer(server, name, seed, home):
    world, anchor = internet(seed)
    async with world.listening(53, str):
        with contextlib.ExitStack() as stack:
            running = recursing(server, home, world.hints(), anchor)
            await asyncio.to_thread(stack.enter_context, running)
            await asyncio.sleep(0.5)
            started = time.monotonic()
            reply = await ask(name, "A")
            wait = time.monotonic() - started
            assert reply.answer[-1][0].to_text() == "192.0.2.1", (server, reply)
            await asyncio.sleep(1)  # for what it still sends
    return wait, len(world.heard)


def measure(server, name, seed):
    isolate()
    with tempfile.TemporaryDirectory() as home:
        return asyncio.run(first_answer(server, name, seed, pathlib.Path(home)))


def main():
    parser = argparse.ArgumentParser("python -m bench.cold", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    machine.seal_network()
    print(f"\n| cold cache | {' | '.join(SERVERS)} |\n|{' --- |' * 3}")
    waits, packets = dict.fromkeys(SERVERS, 0), dict.fromkeys(SERVERS, 0)
    with multiprocessing.Pool(len(SERVERS), maxtasksperchild=1) as pool:
        for title, name in NAMES.items():
            jobs = [(server, name, seed) for seed in range(rounds) for server in SERVERS]
            results, cells = pool.starmap(measure, jobs, 1), []
            for at, server in enumerate(SERVERS):
                wait, sent = map(median, zip(*results[at :: len(SERVERS)], strict=True))
                waits[server] += wait
                packets[server] += sent
                cells.append(f"{wait:.2f} s, {sent:.0f} packets")
            print(f"| {title} | {' | '.join(cells)} |", flush=True)
    wait, sent = (each["namesieve"] / each["Unbound"] for each in (waits, packets))
    print(f"\nIn all, {wait:.2f} of Unbound's time and {sent:.2f} of its packets.")


if __name__ == "__main__":
    main()
