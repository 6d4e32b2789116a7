import contextlib
import socket
import subprocess
import sys

import dns.edns
import pytest

from namesieve.pipeline.query import Channel
from namesieve.system import host
from namesieve.system.address import parse_network
from tests.support.messages import (
    errors,
    flags,
    framed,
    is_closed,
    parse,
    question,
    response,
    status,
    until,
    values,
)
from tests.support.programs import need

LOCAL = {"*.test": "127.0.0.1"}


def sessions(server):
    return server.hosted.call(lambda: list(server.service.serving.listeners.connections.sessions))


def test_queries_in_flight_are_capped(serve, upstream):
    upstream.hold()
    server = serve(records=LOCAL, limits={"queries_in_flight": 2})
    with server.start("a.example") as client, server.start("a.example"):
        for name in ("a.example", "b.example"):
            reply = server.ask(name)
            assert (status(reply), errors(reply)) == ("SERVFAIL", [0])
        assert values(server.ask("a.test")) == ["127.0.0.1"]
        upstream.says("@ 300 A 192.0.2.1").wait_for(1).answer()
        client.read()
    assert values(server.ask("b.example")) == ["192.0.2.1"]


@pytest.mark.parametrize(
    ("limit", "sources"), [("connections", (1, 2, 3)), ("connections_per_client", (1, 1, 1))]
)
def test_at_a_cap_the_longest_idle_connection_goes(serve, limit, sources):
    server = serve(records=LOCAL, limits={limit: 2})
    with contextlib.ExitStack() as stack:
        clients = []
        for number in sources:
            clients.append(stack.enter_context(server.client(tcp=True, source=f"127.0.0.{number}")))
            assert values(clients[-1].send(question("a.test")).read())
            server.advance(1)
        assert is_closed(clients[0].socket)
        assert values(clients[1].send(question("a.test")).read())


def test_a_busy_connection_keeps_its_place(serve, upstream):
    upstream.hold()
    server = serve(limits={"connections": 1})
    with server.client(tcp=True) as busy:
        busy.send(question("a.example"))
        item = upstream.wait_for(1)
        with server.client(tcp=True) as late:
            assert is_closed(late.socket)
        item.answer()
        assert values(busy.read()) == ["192.0.2.1"]


@pytest.mark.parametrize("scheme", ["tcp", "tls", "https"])
def test_a_trickle_holds_no_connection_open(serve, certificates, scheme):
    server = serve(listen=[f"{scheme}://127.0.0.1:0"], **certificates.shown)
    with server.client(tcp=True) as client:
        until(lambda: sessions(server))
        for byte in b"\x16\3\1":
            assert sessions(server)
            client.socket.send(bytes([byte]))
            server.advance(10)
        assert is_closed(client.socket)


def test_a_client_that_reads_nothing_is_held_back_and_then_dropped(serve):
    server = serve(records={"big.test": "TXT " + "x" * 60_000, **LOCAL})
    with server.client(tcp=True) as client:
        client.socket.sendall(framed(question("big.test", "TXT")) * 2000)
        session = until(lambda: sessions(server))[0]
        until(lambda: session.is_congested)
        assert values(server.ask("a.test", tcp=True)) == ["127.0.0.1"]
        assert server.hosted.call(session.stream.get_write_buffer_size) < 400_000
        assert all(len(client.read_wire()) > 60_000 for _ in range(500))
        until(lambda: server.advance(31) or not sessions(server))


def from_outside(server, client, carrier=0):
    """Loopback has no public source address, so this enters the pipeline just behind the socket."""
    channel = Channel()
    channel.carrier = carrier
    wire = question("a.test").to_wire()
    return parse(server.hosted.call(lambda: server.resolver.handle(wire, client, channel, None)))


@pytest.mark.parametrize(
    ("client", "is_admitted"),
    [
        *(
            (ip, True)
            for ip in (
                "10.1.2.3",
                "172.31.0.1",
                "100.64.0.1",
                "fd12::1",
                "fe80::1%eth0",
                "::ffff:10.0.0.1",
                "198.51.100.9",
            )
        ),
        *((ip, False) for ip in ("172.32.0.1", "100.128.0.1", "198.51.101.9", "2001:db8::1")),
    ],
)
def test_who_may_ask_by_default(serve, monkeypatch, client, is_admitted):
    monkeypatch.setattr(host, "subnets", lambda: [parse_network("198.51.100.0/24")])
    assert status(from_outside(serve(records=LOCAL), client)) == (
        "NOERROR" if is_admitted else "REFUSED"
    )


def test_outside_networks_are_limited_with_truncation(serve, caplog):
    server = serve(records=LOCAL, allow_from=["any"], limits={"rate_limit": 3})
    assert "open resolver" in caplog.text
    replies = [from_outside(server, f"203.0.113.{n}") for n in range(5)]
    assert [("TC" in flags(r), len(r.answer)) for r in replies] == [(False, 1)] * 3 + [
        (True, 0)
    ] * 2
    assert values(from_outside(server, "203.0.113.1", carrier=1))
    assert values(from_outside(server, "203.0.114.1"))
    server.advance(1)
    assert values(from_outside(server, "203.0.113.1"))


def test_a_routers_burst_is_all_answered(serve):
    with serve().client() as client:
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        for number in range(250):
            client.send(question(f"{number}.example"))
        assert [values(client.read()) for _ in range(250)] == [["192.0.2.1"]] * 250


@pytest.mark.parametrize("is_passed", [False, True])
def test_the_clients_subnet_is_passed_on_only_if_asked_for(serve, upstream, is_passed):
    upstream.handler = lambda query: response(
        query, f'@ 300 TXT "{[o.address for o in query.options]}"'
    )
    server = serve(forwarding={"client_subnet": is_passed})
    for network in ("198.51.100.0", "203.0.113.0") * 2:
        reply = server.ask("a.example", "TXT", options=[dns.edns.ECSOption(network, 24)])
        assert values(reply) == [f'"{[network] * is_passed}"']


def test_a_flood_starves_neither_tcp_nor_a_reload(launch, write):
    server = launch("-c", write("c.toml", ""), "-p0", "-s", "127.0.0.1:9")
    flood = f"""if True:
        import socket
        sock = socket.socket(type=socket.SOCK_DGRAM)
        for _ in range(5_000_000):  # a damaged query costs us more than it costs to send
            sock.sendto({question("localhost").to_wire()[:-1]}, {server.address})
    """
    with subprocess.Popen([sys.executable, "-c", flood]) as flooding:
        try:
            write("c.toml", 'records."localhost" = "10.0.0.1"')
            until(lambda: values(server.ask("localhost", tcp=True)) == ["10.0.0.1"])
            assert flooding.poll() is None
        finally:
            flooding.kill()


@pytest.mark.parametrize("limit", [128, 256])
def test_idle_connections_leave_descriptors_for_upstreams(launch, upstream, limit):
    prefix = [need("prlimit"), f"--nofile={limit}"]
    server = launch("-l", "127.0.0.1:0", "-s", upstream.address, prefix=prefix)
    with contextlib.ExitStack() as stack:
        for _ in range(250):
            last = stack.enter_context(server.client(tcp=True))
        assert values(last.send(question("tcp.example")).read()) == ["192.0.2.1"]
        for number in range(20):
            assert values(server.ask(f"{number}.example")) == ["192.0.2.1"]
