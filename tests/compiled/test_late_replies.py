"""Replies that had to wait go out in batches: from the address asked, and before a close."""

import os
import subprocess
import sys

import pytest

from tests.compiled.test_equality import ROOT, compiled

SCRIPT = """
import asyncio, socket, sys
from namesieve.listen import udp
from namesieve.wire.scan import scan
from tests.support.messages import parse, question, response
from tests.support.simulation import Simulated

async def main(closes):
    loop = asyncio.get_running_loop()
    upstream, sock, client = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(3))
    upstream.bind(("127.0.0.1", 0))
    upstream.setblocking(False)
    sock.bind(("0.0.0.0", 0))
    sock.setblocking(False)
    client.setblocking(False)
    client.connect(("127.0.0.7", sock.getsockname()[1]))
    async with Simulated(upstreams=["127.0.0.1:%d" % upstream.getsockname()[1]]) as server:
        assert udp.Batches
        listener = udp.UdpListener(sock, server.serving.resolver)
        for _ in range(70):  # more than a batch
            client.send(question("a.example").to_wire())
        query, _ = await loop.sock_recvfrom(upstream, 512)
        while server.serving.lookups.waiting < 70:
            await asyncio.sleep(0)
        [lookup] = server.serving.lookups.pending.values()
        lookup.conclude(scan(response(parse(query), "@ 9 A 192.0.2.1").to_wire()), "")
        if closes:
            listener.close()
            sock.close()
        for _ in range(70):
            assert parse(await asyncio.wait_for(loop.sock_recv(client, 512), 5)).answer

asyncio.run(main(sys.argv[1] == "True"))
"""


@pytest.mark.parametrize("closes", [False, True])
def test_every_reply_of_one_turn_arrives(closes):
    paths = f"{compiled('listen/batches').parents[2]}{os.pathsep}{ROOT}"
    command = [sys.executable, "-c", SCRIPT, str(closes)]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": paths}, check=True)
