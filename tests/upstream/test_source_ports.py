"""Which port each query leaves from (RFC 5452 section 9.2), and what outlasts a sleep."""

import collections
import errno

import pytest

from namesieve.upstream import udp
from namesieve.upstream.ports import Port
from tests.support.messages import question, until, values


def ask_at_once(server, upstream, names):
    """Return the port of each query. None is answered, so no port is free to be used again."""
    before = len(upstream.received)
    with server.client() as client:
        for count, name in enumerate(names, 1):
            client.send(question(name))
            if count % 50 == 0:  # or a socket's buffer might lose some
                upstream.wait_for(before + count)
        upstream.wait_for(before + len(names))
    return [item.peer[1] for item in upstream.received[before:]]


def names(word, count):
    return [f"{word}{n}.example" for n in range(count)]


def links(server):
    (item,) = server.service.serving.pool.upstreams.values()
    return server.hosted.call(lambda: list(item.transport.links))


def test_each_query_has_its_own_port_and_a_flood_shares_sixteen(serve, upstream):
    server = serve(forwarding={"timeout": "1h"})
    server.ask("first.example")
    own = ask_at_once(server, upstream.hold(), names("a", 200))
    assert len(set(own)) == 200
    transport = links(server)[0].transport
    transport.has_descriptors, transport.most_descriptors = False, 0
    shared = collections.Counter(ask_at_once(server, upstream, names("b", 400)))
    assert (len(shared), shared.keys().isdisjoint(own), max(shared.values()) < 64) == (
        16,
        True,
        True,
    )
    server.clock.elapsed += 1  # without its timers, as on a busy loop
    assert shared.keys().isdisjoint(ask_at_once(server, upstream, names("c", 50)))


def test_ports_are_shared_only_beyond_a_thousand_a_second_and_then_close(serve, upstream):
    server, wire = serve(), question("name0000.example").to_wire()
    upstream.handler = lambda query: query.wire[:2] + b"\x81\x80" + query.wire[4:]  # NODATA
    with server.client() as client:
        for count in range(1, 1601):
            assert client.send(wire.replace(b"name0000", b"name%04d" % count)).read_wire()[3] == 128
            if count == 1000:
                assert links(server) == []
    assert 10 < len(links(server)) <= 16
    server.advance(1)
    assert links(server) == []


def test_a_port_whose_address_is_gone_gives_way_to_a_new_one(serve, upstream, monkeypatch):
    opened = []

    class MovingPort(Port):
        is_gone = False

        def __init__(self, *arguments):
            super().__init__(*arguments)
            opened.append(self)

        def send(self, datagrams):
            if self.is_gone:
                raise OSError(errno.ENETUNREACH, "Network is unreachable")
            super().send(datagrams)

    monkeypatch.setattr(udp, "RawPort", MovingPort)
    monkeypatch.setattr(udp, "descriptor_limit", lambda: 0)
    server = serve()
    for name in names("a", 100):
        server.ask(name)
    for port in opened:
        port.is_gone = True
    assert all(values(server.ask(name)) == ["192.0.2.1"] for name in names("b", 30))
    assert server.service.serving.statistics().upstreams[0].is_up


@pytest.mark.parametrize("seconds", [15, 3 * 3600])
def test_a_sleep_is_no_round_trip(serve, upstream, seconds):
    server = serve()
    server.ask("a.example")
    upstream.hold()
    with server.start("b.example") as client:
        held = upstream.wait_for(2)
        server.clock.elapsed += seconds
        held.answer()
        client.read()
    until(lambda: server.service.serving.statistics().upstreams[0].queries == 2)
    assert server.service.serving.statistics().upstreams[0].round_trip_ms < 1
