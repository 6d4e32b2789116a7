import itertools
import os
import socket

import dns.flags
import dns.opcode
import pytest

from namesieve.listen import sockets
from tests.support.messages import (
    Client,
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

LOCAL = {"*.test": "127.0.0.1"}


def test_a_large_set_comes_over_tcp_and_is_cut_only_where_it_must_be(serve, upstream):
    upstream.says(*(f'@ 300 TXT "{letter * 240}"' for letter in "abcdefghijkl"))
    server = serve()
    for options in ({"payload": 1232}, {"use_edns": False}) * 2:
        reply = server.ask("big.example", "TXT", **options)
        assert ("TC" in flags(reply), reply.answer) == (True, [])
    for options in ({"payload": 4096}, {"tcp": True, "use_edns": False}, {"tcp": True}):
        reply = server.ask("big.example", "TXT", **options)
        assert ("TC" in flags(reply), len(reply.answer)) == (False, 12)
    assert [item.connection is not None for item in upstream.received] == [False, True]


def test_additional_records_are_given_up_without_truncation(serve, upstream):
    extra = [f"mail.example. 300 AAAA 2001:db8::{n}" for n in range(1, 25)]
    upstream.says("@ 300 MX 1 mail.example.", additional=extra)
    server = serve()
    reply = server.ask("a.example", "MX", use_edns=False)
    assert ("TC" in flags(reply), len(reply.answer), reply.additional) == (False, 1, [])
    assert len(server.ask("a.example", "MX").additional) == 24


def test_twenty_addresses_fit_512_bytes(serve):
    name = "a" * 39 + ".test"
    server = serve(records={name: [f"10.0.0.{n}" for n in range(20)]})
    with server.client() as client:
        wire = client.send(question(name, use_edns=False)).read_wire()
    assert len(wire) <= 512
    assert len(parse(wire).answer) == 20


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_each_client_gets_its_own_answer_and_strays_are_dropped(serve, upstream, scheme):
    upstream.hold()
    server = serve(upstreams=[f"{scheme}://{upstream.address}"])
    with server.start("one.example", id=7) as one, server.start("two.example", id=7) as two:
        second, first = upstream.wait_for(2), upstream.received[0]
        for name, rtype, ident in [
            ("one.example", "A", first.query.id ^ 1),
            ("other.example", "A", first.query.id),
            ("one.example", "AAAA", first.query.id),
            ("two.example", "A", first.query.id),
        ]:
            first.send(response(question(name, rtype, id=ident), "@ 300 A 203.0.113.6"))
        first.send(first.wire)
        first.send(first.wire[:5])
        second.answer("192.0.2.2")
        second.answer("203.0.113.6")
        first.answer("192.0.2.1")
        assert (values(one.read()), values(two.read())) == (["192.0.2.1"], ["192.0.2.2"])
    assert values(server.ask("two.example")) == ["192.0.2.2"]
    assert len(server.resolver.lookups.cache) == 2


def test_a_reply_from_another_port_is_dropped(serve, upstream):
    upstream.hold()
    with serve().start("a.example") as client, socket.socket(type=socket.SOCK_DGRAM) as stranger:
        item = upstream.wait_for(1)
        stranger.sendto(response(item.query, "@ 300 A 203.0.113.6").to_wire(), item.peer)
        item.answer()
        assert values(client.read()) == ["192.0.2.1"]


def test_ids_and_ports_are_random_and_ports_close(serve, upstream):
    upstream.hold()
    server = serve()
    descriptors = len(os.listdir("/dev/fd"))
    with server.client() as client:
        for number in range(200):
            client.send(question(f"{number}.example", id=number))
            upstream.wait_for(number + 1)
        for item in upstream.received:
            item.answer()
            assert values(client.read()) == ["192.0.2.1"]
    ids = [item.query.id for item in upstream.received]
    assert len({(b - a) % 65536 for a, b in itertools.pairwise(ids)}) > 180
    assert len({item.peer[1] for item in upstream.received}) == 200
    until(lambda: len(os.listdir("/dev/fd")) <= descriptors)


@pytest.mark.parametrize("name", ["app.test", "ads.example"])
@pytest.mark.parametrize("wanted", [dns.flags.RD, 0])
def test_own_replies_set_ra_and_copy_rd(serve, name, wanted):
    reply = serve(records=LOCAL, block=["ads.example"]).ask(name, flags=wanted)
    assert reply.flags & (dns.flags.RA | dns.flags.RD) == dns.flags.RA | wanted


def header(flags=0x0100, questions=1, additional=0):
    return b"\x12\x34" + flags.to_bytes(2) + questions.to_bytes(2) + bytes(5) + bytes([additional])


NAME = b"\3app\4test\0\0\1\0\1"
OPT = b"\0\0\x29\x04\xd0\0\0\0\0\0\0"


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize(
    ("wire", "expected"),
    [
        (header(questions=0), "FORMERR"),
        (header(), "FORMERR"),
        (header() + b"\xc0\x0c\0\1\0\1", "FORMERR"),
        (header() + b"\1a\xc0\x0c\0\1\0\1", "FORMERR"),
        (header() + b"\3app\4te", "FORMERR"),
        (header() + NAME[:-2], "FORMERR"),
        (header() + (b"\x3f" + b"a" * 63) * 4 + NAME, "FORMERR"),
        (header(questions=2) + NAME * 2, "FORMERR"),
        (header(additional=2) + NAME + OPT * 2, "FORMERR"),
        (header(additional=1) + NAME + OPT[:-1] + b"\3abc", "FORMERR"),
        (question("app.test", use_edns=1, id=0x1234).to_wire(), "BADVERS"),
        (header(flags=5 << 11) + b"\4test\0\0\6\0\1", "NOTIMP"),
        (question("test", "AXFR", id=0x1234).to_wire(), "NOTIMP"),
        (question("test", "IXFR", id=0x1234).to_wire(), "NOTIMP"),
    ],
)
def test_bad_queries_get_their_error_and_serving_goes_on(serve, upstream, wire, expected, tcp):
    with serve(records=LOCAL).client(tcp=tcp) as client:
        assert values(client.send(question("app.test")).read()) == ["127.0.0.1"]
        reply = client.send(wire).read()
        assert (reply.id, status(reply), reply.opcode()) == (0x1234, expected, wire[2] >> 3)
        assert reply.edns < 0 or errors(reply)
        assert values(client.send(question("app.test")).read()) == ["127.0.0.1"]
    assert not upstream.received


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("wire", [b"", header()[:11], header(flags=0x8100) + NAME])
def test_what_is_no_query_gets_no_reply(serve, wire, tcp):
    with serve(records=LOCAL).client(tcp=tcp) as client:
        assert client.send(wire).send(question("app.test", id=1)).read().id == 1


def test_a_zero_byte_in_a_name_does_not_confuse_ready_replies(serve):
    server = serve(records=LOCAL)
    for name in ["a\\000b.test", "a\\000B.test", "A\\000b.test"] * 2:
        assert server.ask(name).question[0].name.to_text() == name + "."


@pytest.mark.parametrize(
    "record",
    [
        "HTTPS 1 Svc.example. alpn=h2,h3 ipv4hint=192.0.2.1",
        "RRSIG A 13 2 300 20300101000000 20290101000000 1 example. AAAA",
        "TYPE65280 \\# 6 c00c00ffc0ff",
    ],
)
def test_other_types_are_relayed_unchanged(serve, upstream, record):
    upstream.says(f"@ 300 {record}")
    server = serve()
    expected = response(question("a.example"), f"@ 300 {record}").answer[0][0].to_wire()
    for _ in range(2):
        assert server.ask("a.example", record.split()[0]).answer[0][0].to_wire() == expected


@pytest.mark.parametrize("tcp", [False, True])
def test_a_client_that_has_gone_stops_nothing(serve, upstream, tcp):
    upstream.hold()
    server = serve(records=LOCAL)
    with server.client(tcp=tcp) as client:
        client.send(question("a.example"))
        item = upstream.wait_for(1)
    item.answer()
    server.settle()
    assert values(server.ask("app.test")) == ["127.0.0.1"]


def test_tcp_is_pipelined_in_any_split_and_answered_in_any_order(serve, upstream):
    upstream.hold()
    with serve(records=LOCAL).client(tcp=True) as client:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in framed(question("slow.example", id=1)) + framed(question("app.test", id=2)):
            client.socket.send(bytes([byte]))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.read().id == 2
        upstream.wait_for(1).answer()
        assert client.read().id == 1
        assert is_closed(client.socket)


def test_a_long_pipeline_loses_nothing(serve):
    names = [f"{n}.test" if n % 4 else f"{n}.example" for n in range(2000)]
    with serve(records=LOCAL).client(tcp=True) as client:
        client.socket.sendall(
            b"".join(framed(question(name, id=n)) for n, name in enumerate(names))
        )
        client.socket.shutdown(socket.SHUT_WR)
        assert sorted(int.from_bytes(client.read_wire()[:2]) for _ in names) == list(range(2000))


@pytest.mark.parametrize("tcp", [False, True])
def test_both_families_share_one_free_port(serve, tcp):
    server = serve(records=LOCAL, listen=None, port=0)
    for ip in ("127.0.0.1", "::1"):
        with Client((ip, server.address[1]), tcp) as client:
            assert values(client.send(question("app.test")).read()) == ["127.0.0.1"]


@pytest.mark.parametrize("name", ["app.test", "a.example"])
@pytest.mark.parametrize(("listen", "asked"), [("0.0.0.0:0", "127.0.0.77"), ("[::]:0", "::1")])
def test_a_reply_leaves_from_the_address_asked(serve, name, listen, asked):
    server = serve(records=LOCAL, listen=[listen])
    with Client((asked, server.address[1])) as client:  # connected, so it hears nobody else
        assert values(client.send(question(name)).read())


def test_without_pktinfo_each_address_has_a_socket(serve, monkeypatch):
    monkeypatch.setattr(sockets, "HAS_PKTINFO", False)
    server = serve(records=LOCAL, listen=["0.0.0.0:0"])
    bound = [
        s.getsockname()[0]
        for s in server.service.bindings[0].sets[0]
        if s.type == socket.SOCK_DGRAM
    ]
    assert "0.0.0.0" not in bound
    assert values(server.ask("app.test")) == ["127.0.0.1"]


@pytest.mark.parametrize("tcp", [False, True])
def test_a_stranger_is_refused_even_a_ready_reply(serve, upstream, tcp):
    server = serve(records=LOCAL, allow_from=["127.0.0.1"])
    for name in ("app.test", "a.example") * 3:
        assert values(server.ask(name, tcp=tcp))
        reply = server.ask(name, tcp=tcp, source="127.0.0.2")
        assert (status(reply), errors(reply), reply.answer) == ("REFUSED", [18], [])


def test_an_internal_fault_is_a_servfail(serve, monkeypatch, caplog):
    server = serve(records=LOCAL)
    with monkeypatch.context() as patch:
        patch.setattr(server.resolver.lookups.pool, "clock", None)
        assert [status(server.ask("a.example")) for _ in range(2)] == ["SERVFAIL"] * 2
    assert caplog.text.count("internal error") == 1
    caplog.clear()
    assert values(server.ask("a.example")) == ["192.0.2.1"]


@pytest.mark.parametrize(("version", "rcode"), [(0, "FORMERR"), (1, "BADVERS")])
def test_the_error_for_a_bad_option_speaks_edns(serve, version, rcode):
    wire = question("a.example", use_edns=version).to_wire()
    reply = serve().send(wire[:-2] + bytes.fromhex("0006 000a 0009 6162"))
    assert (status(reply), reply.edns, len(reply.question)) == (rcode, 0, 1)
    assert errors(reply)
