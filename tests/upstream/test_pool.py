import dns.flags
import pytest

from namesieve.config.settings import load_to_serve
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists.store import ListStore
from namesieve.system import host
from tests.support.lists import Loaded
from tests.support.messages import error_text, errors, response, soa, status, until, values
from tests.support.upstream import free_port

ONE, TWO = ["192.0.2.1"], ["192.0.2.2"]
STRATEGIES = pytest.mark.parametrize("strategy", ["fastest", "ordered", "race"])


@pytest.fixture
def second(upstreams):
    return upstreams("192.0.2.2")


@pytest.fixture
def pool(serve, upstream, second):
    def start(strategy):
        return serve(
            upstreams=[upstream.address, second.address], forwarding={"strategy": strategy}
        )

    return start


def wait_out(server, name, seconds):
    with server.start(name) as client:
        server.advance(seconds)
        return client.read()


@STRATEGIES
@pytest.mark.parametrize("rcode", ["SERVFAIL", "REFUSED", "NOTAUTH"])
def test_the_next_is_tried_after_a_failure(pool, upstream, strategy, rcode):
    upstream.says(rcode=rcode)
    assert values(pool(strategy).ask("a.example")) == TWO


@pytest.mark.parametrize("strategy", ["fastest", "ordered"])
def test_nxdomain_is_the_answer(pool, upstream, second, strategy):
    upstream.says(rcode="NXDOMAIN")
    assert (status(pool(strategy).ask("a.example")), second.received) == ("NXDOMAIN", [])


@pytest.mark.parametrize("strategy", ["fastest", "ordered"])
def test_a_dead_upstream_costs_one_wait_and_is_tried_again(pool, upstream, strategy, caplog):
    upstream.hold()
    server = pool(strategy)
    assert values(wait_out(server, "first.example", 1.2)) == TWO
    for number in range(30):
        server.advance(1)
        assert values(server.ask(f"{number}.example")) == TWO  # with the clock standing still
    assert 3 < sum(name[0].isdigit() for name in upstream.catch_up().names) < 8
    assert caplog.text.count("is down") == 1

    upstream.says("@ 300 A 192.0.2.1")
    server.advance(8)
    server.ask("probe.example")
    server.settle()
    assert values(server.ask("last.example")) == ONE
    assert caplog.text.count("answers again") == 1


def test_a_closed_port_costs_no_wait(serve, second):
    for scheme in ("udp", "tcp"):
        server = serve(upstreams=[f"{scheme}://127.0.0.1:{free_port()}", second.address])
        assert values(server.ask("a.example")) == TWO


def test_fastest_learns_from_traffic(pool, upstream, second):
    server = pool("fastest")
    for remote, seconds in ((upstream, 0.2), (second, 0.02)):
        with remote.hold() and server.start(f"{remote.port}.example") as client:
            server.advance(seconds)
            remote.wait_for(1).answer()
            client.read()
    second.says("@ 300 A 192.0.2.2")
    assert [values(server.ask(f"{n}.example")) for n in range(9)] == [TWO] * 9
    assert len(upstream.received) == 1


def test_race_asks_all_and_takes_the_first(pool, upstream):
    upstream.hold()
    assert values(pool("race").ask("a.example")) == TWO
    assert upstream.wait_for(1).name == "a.example"


def test_a_lost_datagram_is_sent_again(serve, upstream):
    upstream.hold()
    server = serve()
    with server.start("a.example") as client:
        server.advance(1.2)
        upstream.wait_for(2).answer()
        assert values(client.read()) == ONE


@STRATEGIES
def test_fallbacks_serve_only_while_all_others_are_down(serve, upstream, second, strategy, caplog):
    server = serve(forwarding={"strategy": strategy, "fallback": [second.address]})
    assert values(server.ask("a.example")) == ONE
    upstream.says(rcode="SERVFAIL")
    assert (status(server.ask("bogus.example")), second.received) == ("SERVFAIL", [])
    upstream.hold()
    assert values(wait_out(server, "b.example", 2.05)) == TWO
    assert values(server.ask("c.example")) == TWO
    upstream.catch_up().says("@ 300 A 192.0.2.1")
    server.advance(2)
    server.ask("probe.example")
    until(lambda: "answers again" in caplog.text)
    assert (values(server.ask("d.example")), "d.example" in second.names) == (ONE, False)


@pytest.mark.parametrize("names", [2, 5])
def test_an_upstream_that_refuses_every_name_is_down(serve, upstream, second, names):
    upstream.says(rcode="REFUSED")
    server = serve(forwarding={"fallback": [second.address]})
    assert [values(server.ask(f"{n % names}.example")) for n in range(5)] == [TWO] * 5
    assert upstream.names == ["0.example", "."]


@pytest.mark.parametrize("rcode", ["SERVFAIL", None])
def test_bad_names_do_not_make_an_upstream_down(serve, upstream, second, caplog, rcode):
    def selective(query):
        if "bad" in query.question[0].to_text():
            return rcode and response(query, rcode=rcode)
        return response(query, f"@ 1 TXT {len(upstream.received)}")

    upstream.handler = selective
    server = serve(forwarding={"fallback": [second.address]})
    first = values(server.ask("good.example", "TXT"))
    for number in range(7):
        if rcode:
            server.ask(f"{number}.bad.example")
            server.settle()
        else:
            with server.start(f"{number}.bad.example") as client:
                for _ in range(35):
                    server.advance(0.1)
                    until(lambda: not server.is_checking(server.resolver.lookups.pool))
                client.read()
    server.advance(1)
    reply = server.ask("good.example", "TXT")
    assert (values(reply) != first, errors(reply), second.received) == (True, [], [])
    assert "is down" not in caplog.text


@pytest.mark.parametrize(("broken", "expected"), [("bad", ONE), (".", TWO)])
def test_a_broken_reply_is_an_outage_only_if_all_are(serve, upstream, second, broken, expected):
    def selective(query):
        wire = response(query, "@ 300 A 192.0.2.1").to_wire()
        return wire[:-1] if broken in query.question[0].to_text() else wire

    server = serve(
        upstreams=[f"tcp://{upstream.address}"], forwarding={"fallback": [second.address]}
    )
    server.ask("first.example")
    upstream.handler = selective
    server.ask("bad.example")
    server.settle()
    assert values(server.ask("next.example")) == expected


def test_a_resend_does_not_wait_for_a_dead_upstream(pool, upstream, second):
    upstream.hold()
    server = pool("ordered")
    wait_out(server, "a.example", 1.2)
    server.advance(1)
    second.hold()
    with server.start("b.example") as client:
        second.wait_for(2)
        second.says("@ 300 A 192.0.2.2")
        server.advance(0.2)
        assert values(client.read()) == TWO


def test_a_referral_is_no_answer(pool, upstream):
    def referral(query):
        reply = response(query, authority=[". 300 NS a.root.example."])
        reply.flags &= ~dns.flags.RA
        return reply

    upstream.handler = referral
    assert values(pool("ordered").ask("a.example")) == TWO


def test_a_failed_fall_back_to_tcp_is_named_and_is_no_outage(serve, upstream, caplog):
    upstream.says(*(f"@ 1 A 10.0.0.{n}" for n in range(100))).refuse_tcp()
    assert "needs TCP" in error_text(serve().ask("a.example"))
    assert "is down" not in caplog.text


@STRATEGIES
@pytest.mark.parametrize("count", [1, 2, 5])
def test_silence_ends_in_servfail_within_four_seconds(serve, upstreams, strategy, count):
    silent = [upstreams().hold() for _ in range(count)]
    server = serve(upstreams=[item.address for item in silent], forwarding={"strategy": strategy})
    reply = wait_out(server, "a.example", 3.5)
    assert (status(reply), errors(reply)) == ("SERVFAIL", [22])
    until(lambda: all(item.received for item in silent))
    assert not server.resolver.lookups.pending


@pytest.mark.parametrize(("rcode", "code"), [("NOERROR", 3), ("NXDOMAIN", 19)])
def test_a_stale_answer_serves_while_upstreams_are_silent(serve, upstream, rcode, code):
    upstream.says(*["@ 300 A 192.0.2.1"] * (rcode == "NOERROR"), rcode=rcode, authority=[soa()])
    server = serve()
    server.ask("a.example")
    server.ask("b.example")
    upstream.hold()
    server.advance(400)
    for reply in (wait_out(server, "a.example", 2.05), server.ask("b.example")):
        assert (status(reply), errors(reply), reply.authority[0].ttl) == (rcode, [code], 30)
    server.advance(86400)
    assert status(wait_out(server, "a.example", 3.5)) == "SERVFAIL"


def test_an_expired_entry_is_not_served_while_upstreams_work(serve, upstream):
    server = serve()
    server.ask("a.example")
    upstream.says("@ 300 A 192.0.2.2")
    server.advance(300)
    assert values(server.ask("a.example")) == TWO


@pytest.mark.parametrize(
    ("listen", "target"),
    [
        ("127.0.0.1", "127.0.0.1"),
        ("0.0.0.0", "127.0.0.5"),
        ("127.0.0.1", "tcp://localhost"),
        ("[::]", "[::1]"),
    ],
)
def test_being_our_own_upstream_is_refused(serve, listen, target):
    port = free_port()
    with pytest.raises(ConfigError, match="loop"):
        serve(listen=[f"{listen}:{port}"], upstreams=[f"{target}:{port}"])


def test_a_loop_through_another_server_is_bounded_and_logged(serve, caplog):
    port = free_port()
    other = serve(upstreams=[f"127.0.0.1:{port}"])
    server = serve(listen=[f"127.0.0.1:{port}"], upstreams=[f"127.0.0.1:{other.address[1]}"])
    with server.start("a.example") as client:
        until(lambda: server.resolver.lookups.waiting == 2)
        server.advance(3.5)
        assert status(client.read()) == "SERVFAIL"
    until(lambda: "forwarding loop" in caplog.text)
    assert sum(item.queries for item in server.resolver.lookups.pool.upstreams.values()) < 9


def test_the_systems_resolvers_less_ourselves(write):
    write(host.RESOLV_CONF, "# note\nnameserver 127.0.0.1\nnameserver 127.0.0.53\nsearch lan\n")
    assert Loaded(upstreams=None).explain("a.example")["route"]["upstreams"] == ["127.0.0.53:53"]
    write(host.RESOLV_CONF, "nameserver 127.0.0.1\n")
    assert "-s" in Loaded(upstreams=None).settings.warnings[0]
    with pytest.raises(ConfigError, match="bootstrap"):
        load_to_serve(Source(overrides={"upstreams": ["tls://dns.test"]}), ListStore())


def test_any_gets_one_small_set(serve, upstream):
    upstream.handler = lambda query: response(
        query, f"@ 9 TXT {'x' * 200}", "@ 9 A 192.0.2.1", "@ 9 MX 1 mx.example."
    )
    server = serve(records={"a.test": ["10.0.0.1", "TXT x"]})
    assert (values(server.ask("a.example", "ANY")), values(server.ask("a.test", "ANY"))) == (
        ONE,
        ["10.0.0.1"],
    )


def test_any_keeps_the_soa_of_a_name_that_leads_nowhere(serve, upstream):
    upstream.says("@ 300 CNAME b.example.", rcode="NXDOMAIN", authority=[soa()])
    assert len(serve().ask("a.example", "ANY").authority) == 1
