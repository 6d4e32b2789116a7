"""Print what this build replies to each line of input."""

import asyncio
import json
import sys

from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.errors import WireError
from namesieve.lists.store import ListStore
from namesieve.pipeline.query import Channel
from namesieve.service.serving import ServingProcess
from namesieve.system.build import describe_build
from namesieve.wire.scan import scan
from tests.support.clock import ManualClock

CONFIG = {
    "upstreams": ["127.0.0.1:9"],
    "block": ["b.example", "/^ad/", "||t.example^$dnstype=AAAA"],
    "allow": ["a.b.example"],
    "records": {
        "*.test": ["10.0.0.1", "10.0.0.2"],
        "a.test": "CNAME www.example",
        "b.test": "MX 1 a.test",
    },
    "groups": {"kids": {"clients": ["10.0.0.7"], "block": ["www.example"]}},
    "cache": {"size": 8},
}


class Printer(Channel):
    def deliver(self, reply, token):
        print("later", reply.hex())


async def main():
    print(describe_build())
    clock = ManualClock()
    serving = ServingProcess(
        load(Source(overrides=CONFIG, keeps_state=False), ListStore()), clock, print
    )
    forwarder = serving.resolver.lookups
    # The upstream's part is played by the input, so nothing is sent.
    forwarder.shared = upstream = _Upstream()
    for line in sys.stdin:
        query, client, carrier, step, upstream.reply = json.loads(line)
        clock.advance(step)
        if "--nothing-ready" in sys.argv:
            serving.resolver.forget_replies()
        channel = Printer()
        channel.carrier = carrier
        reply = serving.resolver.handle(bytes.fromhex(query), client, channel, None)
        print(reply and reply.hex())
        for flight in list(forwarder.pending.values()):
            try:
                flight.conclude(scan(bytes.fromhex(upstream.reply)), "")
            except WireError as error:
                flight.conclude(error, "")
    print(serving.statistics().queries)


class _Upstream:
    def look_up(self, *_):
        return b""

    name_for = store = look_up


asyncio.run(main())
