import contextlib
import datetime
import socket
import ssl

import pytest

from tests.support.certificates import Certificates
from tests.support.encrypted import Http1Server, Http2Server, QuicServer
from tests.support.messages import (
    error_text,
    errors,
    framed,
    question,
    response,
    status,
    until,
    values,
)
from tests.support.running import run
from tests.support.upstream import Upstream

ANSWER = ["192.0.2.1"]


class TlsServer(Upstream):
    is_silent = False

    def __init__(self, certificates):
        super().__init__(tls=certificates.server("dot"))
        answer = self.handler
        self.handler = lambda query: (
            None if self.is_silent or "slow" in query.to_text() else answer(query)
        )

    @property
    def queries(self):
        return [item.wire for item in self.received]


KINDS = pytest.mark.parametrize("kind", [TlsServer, Http2Server, QuicServer])


@pytest.fixture
def remote(kind, certificates):
    with contextlib.closing(kind(certificates)) as running:
        yield running


@pytest.fixture
def server(serve, remote, certificates):
    return serve(upstreams=[remote.address], **certificates.trusted)


def burst(server, count):
    with server.client(tcp=True) as client:
        client.socket.sendall(b"".join(framed(question(f"{n}.example")) for n in range(count)))
        return [values(client.read()) for _ in range(count)]


@KINDS
def test_one_padded_connection_carries_all_and_a_slow_query_holds_up_none(server, remote):
    with server.start("slow1.example"), server.start("slow2.example"):
        assert burst(server, 150) == [ANSWER] * 150
    assert len(remote.connections) == 1
    assert {len(wire) % 128 for wire in remote.queries} == {0}


@pytest.fixture
def stranded(server, remote):
    """A client whose query was swallowed on a connection that had worked."""
    assert values(server.ask("a.example")) == ANSWER
    remote.is_silent = True
    with server.start("b.example") as client:
        until(lambda: len(remote.queries) == 2)
        remote.is_silent = False
        yield client


@KINDS
def test_a_closed_connection_is_opened_again(remote, stranded):
    remote.hang_up()
    assert values(stranded.read()) == ANSWER
    assert len(remote.connections) == 2


@KINDS
def test_a_silent_connection_is_replaced(server, remote, stranded):
    server.advance(1.2)
    assert values(stranded.read()) == ANSWER
    server.advance(1)
    assert values(server.ask("c.example")) == ANSWER
    assert len(remote.connections) == 2


@KINDS
def test_an_idle_connection_closes_after_30_seconds(server, remote):
    for number, (pause, connections) in enumerate([(29, 1), (29, 1), (30, 1), (0, 2)]):
        assert values(server.ask(f"{number}.example")) == ANSWER
        assert len(remote.connections) == connections
        server.advance(pause)


@KINDS
def test_the_client_speaks_it(remote, certificates):
    result = run("query", "a.example", f"@{remote.address}", "--ca-file", certificates.ca)
    assert (result.returncode, result.stdout) == (0, "a.example. 300 A 192.0.2.1\n")


def days(count):
    return datetime.datetime.now(datetime.UTC) + datetime.timedelta(count)


@KINDS
@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"names": ["other.test"]}, ["match"]),
        ({"not_before": days(-9), "not_after": days(-1)}, ["clock"]),
        ({"not_before": days(1), "not_after": days(9)}, ["not", "yet", "clock"]),
        ({"authority": None}, ["issuer"]),
    ],
)
def test_a_bad_certificate_is_refused_with_its_cause(
    serve, kind, certificates, tmp_path, caplog, flaw, words
):
    flawed = Certificates(tmp_path / "flawed", **{"authority": certificates.authority, **flaw})
    with contextlib.closing(kind(flawed)) as remote:
        reply = serve(upstreams=[remote.address], **certificates.trusted).ask("a.example")
        assert (status(reply), errors(reply), remote.queries) == ("SERVFAIL", [23], [])
    assert "certificate is refused" in error_text(reply)
    assert all(word in caplog.text for word in words), caplog.text


def test_tls_replies_may_be_split_anywhere_and_come_in_any_order(serve, upstreams, certificates):
    remote = upstreams(tls=certificates.server()).hold()
    server = serve(upstreams=[remote.address], **certificates.trusted)
    with server.start("a.example") as first, server.start("b.example") as second:
        remote.wait_for(2)
        replies = [response(item.query, f"@ 1 TXT {item.name}") for item in remote.received[::-1]]
        for byte in b"".join(map(framed, replies)):
            remote.connections[0].send(bytes([byte]))
        assert values(first.read()) + values(second.read()) == ['"a.example"', '"b.example"']


def test_a_client_certificate_is_shown(serve, upstreams, certificates):
    context = certificates.server()
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(certificates.ca)
    keys = {"upstreams": [upstreams(tls=context).address], **certificates.trusted}
    assert status(serve(**keys).ask("a.example")) == "SERVFAIL"
    identity = {"client_cert": str(certificates.cert), "client_key": str(certificates.key)}
    assert values(serve(forwarding=identity, **keys).ask("a.example")) == ANSWER


@pytest.mark.parametrize("quota", [1, 25])
def test_goaway_under_load_loses_nothing(serve, certificates, quota):
    count = quota * 12
    with contextlib.closing(Http2Server(certificates, quota)) as remote:
        assert (
            burst(serve(upstreams=[remote.address], **certificates.trusted), count)
            == [ANSWER] * count
        )
        assert len(remote.queries) == count


@pytest.mark.parametrize("version", ["HTTP/1.0", "HTTP/1.1"])
def test_a_server_without_http2(serve, certificates, version):
    with contextlib.closing(Http1Server(certificates, version)) as remote:
        server = serve(upstreams=[remote.address], **certificates.trusted)
        assert burst(server, 40) == [ANSWER] * 40
        assert values(server.ask("again.example")) == ANSWER
        lost = serve(upstreams=[remote.address + "x"], **certificates.trusted)
        assert "HTTP status 404" in error_text(lost.ask("a.example"))


@pytest.mark.parametrize("way", ["bootstrap", "own upstream", "record"])
def test_a_named_upstream_is_found_without_the_system(
    serve, upstream, upstreams, certificates, way
):
    remote = upstreams("192.0.2.2", tls=certificates.server())
    upstream.says("@ 300 A 127.0.0.3", "@ 300 A 127.0.0.1")  # nothing listens on the first
    named = f"tls://dns.test:{remote.port}"
    keys = {
        "bootstrap": {"upstreams": [named], "forwarding": {"bootstrap": [upstream.address]}},
        "own upstream": {"routes": {"example": named}},
        "record": {"upstreams": [named], "records": {"dns.test": "127.0.0.1"}},
    }[way]
    assert values(serve(**keys, **certificates.trusted).ask("a.example")) == ["192.0.2.2"]


def test_a_server_that_predates_edns(serve, upstream):
    def old(query):
        reply = (
            response(query, "@ 300 A 192.0.2.1")
            if query.edns < 0
            else response(query, rcode="FORMERR")
        )
        reply.use_edns(False)
        return reply

    upstream.handler = old
    assert values(serve().ask("a.example")) == ANSWER


@pytest.mark.parametrize("kind", [Http2Server, QuicServer])
def test_slow_names_that_take_every_stream_hold_up_no_other(server, remote):
    assert values(server.ask("a.example")) == ANSWER
    with server.client(tcp=True) as client:
        client.socket.sendall(b"".join(framed(question(f"slow{n}.example")) for n in range(150)))
        until(lambda: len(remote.queries) > 100)
        with server.start("b.example") as other:
            server.advance(0.5)
            assert values(other.read()) == ANSWER


def test_a_server_that_closes_after_each_reply_gets_several_connections(serve, upstream):
    def once(item):
        item.answer()
        with contextlib.suppress(OSError):  # namesieve may have hung up first
            item.connection.shutdown(socket.SHUT_WR)

    upstream.hold()
    server = serve(upstreams=[f"tcp://{upstream.address}"])
    with server.client(tcp=True) as client:
        client.socket.sendall(b"".join(framed(question(f"{n}.example")) for n in range(12)))
        once(upstream.wait_for(12))
        upstream.wait_for(12 + 11)
        assert len({item.connection for item in upstream.received[12:]}) == 11
        for item in upstream.received[12:]:
            once(item)
        assert [values(client.read()) for _ in range(12)] == [ANSWER] * 12


@pytest.mark.parametrize("kind", [Http2Server])
def test_http_age_and_refused_streams(server, remote):
    remote.headers = [("age", "250")]
    assert server.ask("a.example").answer[0].ttl == 50
    assert "reset the HTTP stream" in error_text(server.ask("refuse.example"))
    assert sum(b"refuse" in query for query in remote.queries) == 4
