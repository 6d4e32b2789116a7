"""Slow, lossy and vanishing links, and servers that fail single names, on every transport."""

import asyncio
import functools

import dns.edns
import dns.flags
import pytest

from tests.support.messages import errors, response
from tests.support.network import Link
from tests.support.remote import FAULTS, SCHEMES, Remote
from tests.support.simulation import Simulated, now, simulate
from tests.support.upstream import free_port

ONE, TWO = ["192.0.2.1"], ["192.0.2.2"]
EVERY_SCHEME = pytest.mark.parametrize("scheme", SCHEMES)
ENCRYPTED = pytest.mark.parametrize("scheme", ["tls", "https", "quic"])


def simulated(test):
    return functools.wraps(test)(lambda **fixtures: simulate(test(**fixtures)))


def names(count, word="ok"):
    return [f"{word}-{n}.example" for n in range(count)]


@pytest.fixture
def remote(certificates):
    return lambda scheme="udp", *link, **options: Remote(scheme, certificates, *link, **options)


@pytest.fixture
def forwarder(certificates):
    def start(*remotes, **keys):
        keys = {"upstreams": [item.address for item in remotes if item], **keys}
        return Simulated(**keys, **certificates.trusted)

    return start


@EVERY_SCHEME
@simulated
async def test_a_link_that_takes_two_and_a_half_seconds(remote, forwarder, scheme):
    async with remote(scheme, Link(2.5)) as far, forwarder(far) as server:
        await server.ask("first.example")
        await asyncio.sleep(5)
        assert (await server.ask("first.example")).wait < 0.01  # however late its answer was
        asked = len(far.names)
        outcomes = await server.ask_all(names(30), every=0.3)
        assert [(item.values, item.wait < 2.6) for item in outcomes] == [(ONE, True)] * 30
        assert len(far.names) - asked < 33


@simulated
async def test_an_answer_after_servfail_is_cached_and_teaches_the_round_trip(remote, forwarder):
    async with remote("udp", Link(4.5)) as far, forwarder(far) as server:
        assert (await server.ask("a.example")).status == "SERVFAIL"
        late = await server.ask("a.example", after=1.2)
        assert (late.values, late.wait < 0.01) == (ONE, True)
        assert (await server.ask("b.example")).values == ONE


@pytest.mark.parametrize(("round_trip", "loss"), [(0.05, 0.3), (0.7, 0.15)])
@simulated
async def test_a_lossy_link(remote, forwarder, round_trip, loss):
    async with remote("udp", Link(round_trip, loss=loss)) as far, forwarder(far) as server:
        outcomes = await server.ask_all(names(300), every=0.1, tries=2)
        assert sum(item.values == ONE for item in outcomes) >= 297
        assert len(far.names) < 2 * 300


@simulated
async def test_a_dead_upstream_does_not_use_up_the_tries_of_a_lossy_one(remote, forwarder):
    async with (
        remote("udp", Link(0.001, outages=[(now() + 0.1, 1e9)])) as dead,
        remote("udp", Link(0.05, jitter=0.02, loss=0.25)) as lossy,
        forwarder(dead, lossy, forwarding={"strategy": "ordered"}) as server,
    ):
        outcomes = await server.ask_all(names(400), every=0.003)
        assert [item.status for item in outcomes if item.values != ONE] == []


@EVERY_SCHEME
@simulated
async def test_answers_resume_within_two_seconds_of_an_outage(remote, forwarder, scheme, caplog):
    back = now() + 62.3
    async with (
        remote(scheme, Link(0.05, outages=[(now() + 2, back)])) as far,
        forwarder(far) as server,
    ):
        outcomes = await server.ask_all(names(140), every=0.5)
    later = [item for item in outcomes if item.asked >= back]
    assert all(
        item.values == ONE and item.asked + item.wait < max(back + 2, item.asked + 0.1)
        for item in later
    )
    assert all(item.status and item.wait < 3.6 for item in outcomes)
    assert (caplog.text.count("is down"), caplog.text.count("answers again")) == (1, 1)


@ENCRYPTED
@pytest.mark.parametrize("first_works", [True, False])
@simulated
async def test_a_handshake_goes_on_while_the_next_address_is_tried(
    remote, forwarder, scheme, first_works
):
    dead = Link(outages=[(0, 1e6)])
    async with (
        remote(scheme, Link(0.7) if first_works else dead, port=free_port()) as far,
        remote(scheme, Link(0.7), host="127.0.0.2", port=far.port),
        remote() as bootstrap,
    ):
        bootstrap.handler = lambda query: response(
            query, "@ 300 A 127.0.0.1", "@ 300 A 127.0.0.2"
        ).to_wire()
        keys = {"forwarding": {"bootstrap": [bootstrap.address]}}
        async with forwarder(upstreams=[f"{scheme}://dns.test:{far.port}"], **keys) as server:
            outcome = await server.ask("a.example")
            assert (outcome.values, outcome.wait < 3) == (ONE, True), outcome


@ENCRYPTED
@simulated
async def test_sessions_resume(remote, forwarder, scheme):
    async with remote(scheme, Link(0.05)) as far, forwarder(far) as server:
        await server.ask_all(names(3), every=40)
        assert far.resumed == [False, True, True]


@EVERY_SCHEME
@pytest.mark.parametrize("fault", FAULTS)
@simulated
async def test_a_bad_name_costs_only_itself_and_reaches_no_fallback(
    remote, forwarder, scheme, fault, caplog
):
    async with (
        remote(scheme, Link(0.2)) as far,
        remote(faults=()) as fallback,
        forwarder(far, forwarding={"fallback": [fallback.address]}) as server,
    ):
        assert not (await server.ask(f"{fault}-cold.example")).values
        outcomes = await server.ask_all([f"{fault}-among.example", *names(3)])
        outcomes += await server.ask_all(names(6, fault), every=1)
        outcomes.append(await server.ask("next.example"))
        assert [item.values for item in outcomes] == [[], ONE, ONE, ONE, *[[]] * 6, ONE]
    assert (fallback.names, "is down" in caplog.text) == ([], False)


@pytest.mark.parametrize("limit", [1, 2, 5])
@simulated
async def test_a_name_that_hangs_up_on_a_server_with_few_connections(remote, forwarder, limit):
    async with (
        remote("tls", Link(0.02), connections=limit) as far,
        remote(faults=()) as fallback,
        forwarder(far, forwarding={"fallback": [fallback.address]}) as server,
    ):
        await server.ask("first.example")
        outcomes = await server.ask_all(["hangup-1.example", *names(10)])
        assert ([item.values for item in outcomes], fallback.names) == ([[], *[ONE] * 10], [])


@pytest.mark.parametrize("fault", ["lame", "servfail"])
@simulated
async def test_a_domain_that_stops_working_is_no_outage(remote, forwarder, fault):
    async with (
        remote("tls", Link(0.02), faults=()) as far,
        remote(faults=()) as fallback,
        forwarder(far, forwarding={"fallback": [fallback.address]}, cache={"size": 0}) as server,
    ):
        flaky = [f"{fault}-{n}.flaky.example" for n in range(3)]
        await server.ask_all(["a.example", *flaky], every=0.1)
        await server.ask(flaky[-1], "AAAA")
        far.faults = FAULTS
        await server.ask_all(flaky, every=5)
        assert fallback.names == []


@simulated
async def test_a_lame_name_holds_up_no_other_on_a_server_that_replies_in_order(remote, forwarder):
    async with remote("tls", Link(0.05), is_in_order=True) as far, forwarder(far) as server:
        await server.ask("first.example")
        outcomes = await server.ask_all(["lame-1.example", *names(8)], every=0.3)
        assert [item.values for item in outcomes[1:]] == [ONE] * 8


@EVERY_SCHEME
@pytest.mark.parametrize("is_cold", [True, False])
@simulated
async def test_a_fallback_answers_the_first_query_of_an_outage(remote, forwarder, scheme, is_cold):
    async with (
        remote(scheme, Link(0.05, outages=[(now() + (not is_cold), now() + 20)])) as far,
        remote(ip=TWO[0]) as fallback,
        forwarder(far, forwarding={"fallback": [fallback.address]}) as server,
    ):
        if not is_cold:
            assert (await server.ask("first.example")).values == ONE
        outcomes = await server.ask_all(names(20), every=2)
        assert [item.values for item in outcomes[1:9]] == [TWO] * 8
        assert (bool(outcomes[0].values), outcomes[-1].values) == (True, ONE)


@pytest.mark.parametrize("strategy", ["fastest", "ordered", "race"])
@simulated
async def test_a_reply_without_recursion_or_records_is_no_answer(remote, forwarder, strategy):
    async with (
        remote() as near,
        remote("udp", Link(0.05), faults=()) as far,
        forwarder(near, far, forwarding={"strategy": strategy}) as server,
    ):
        outcomes = await server.ask_all(names(10, "empty"), every=0.2)
        assert [item.values for item in outcomes] == [ONE] * 10


@simulated
async def test_a_lame_name_is_stale_at_once_for_30_seconds_after_a_failure(remote, forwarder):
    async with remote(faults=()) as far, forwarder(far) as server:
        await server.ask("lame-1.example")
        far.faults = FAULTS
        await asyncio.sleep(301)
        outcomes = await server.ask_all(["lame-1.example"] * 8, every=5)
        assert [(item.values, errors(item.reply)) for item in outcomes] == [(ONE, [3])] * 8
        assert [round(item.wait, 1) for item in outcomes] == [1.8, *[0] * 6, 1.8]


@pytest.mark.parametrize("scheme", ["udp", "tls", "quic"])
@pytest.mark.parametrize("is_silent", [True, False])
@simulated
async def test_a_named_upstream_that_moves_is_found_again(remote, forwarder, scheme, is_silent):
    old = await remote(scheme, port=free_port()).__aenter__()
    async with (
        remote(scheme, ip=TWO[0], host="127.0.0.2", port=old.port),
        remote(ip="127.0.0.1") as bootstrap,
        forwarder(
            upstreams=[f"{scheme}://dns.test:{old.port}"],
            forwarding={"bootstrap": [bootstrap.address]},
        ) as server,
    ):
        assert (await server.ask("first.example")).values == ONE
        old.link.outages.append((0, 1e6))
        if not is_silent:
            await old.__aexit__()
        await server.ask_all(names(60, "before"), every=0.25)
        assert 4 <= bootstrap.names.count("dns.test") <= 12  # A and AAAA, with back-off
        bootstrap.ip = "127.0.0.2"
        outcomes = await server.ask_all(names(20), every=1)
        assert [item.values for item in outcomes[-3:]] == [TWO] * 3
    await old.__aexit__()


def answer_after_opt(query):
    wire = response(query, "@ 300 A 192.0.2.1").to_wire()
    end = 12 + len(query.question[0].name.to_wire()) + 4
    return wire if query.edns < 0 else wire[:end] + wire[-11:] + wire[end:-11]


def formerr_with_opt(query):
    reply = response(query, rcode="FORMERR") if query.edns >= 0 else None
    return (reply or response(query, "@ 300 A 192.0.2.1")).to_wire()


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("handler", [answer_after_opt, formerr_with_opt])
@simulated
async def test_a_router_that_is_sound_only_without_edns(remote, forwarder, scheme, handler):
    async with remote(scheme, Link(0.01)) as far, forwarder(far) as server:
        far.handler = handler
        for want_dnssec, queries in ((False, 2), (True, 4)):
            far.names.clear()
            outcomes = await server.ask_all(["a.example"] * 2, every=1, want_dnssec=want_dnssec)
            assert [(item.values, item.wait < 0.1) for item in outcomes] == [(ONE, True)] * 2
            assert len(far.names) == queries


@pytest.mark.parametrize("handler", [answer_after_opt, formerr_with_opt])
@simulated
async def test_such_a_router_passes_a_health_check(remote, forwarder, handler):
    async with (
        remote() as far,
        remote(faults=()) as fallback,
        forwarder(far, forwarding={"fallback": [fallback.address]}) as server,
    ):
        far.handler = lambda query: None if "lame" in query.to_text() else handler(query)
        assert ((await server.ask("lame.example")).status, fallback.names) == ("SERVFAIL", [])


@pytest.mark.parametrize("count", [0, 1])
@simulated
async def test_a_truncated_reply_without_its_question(remote, forwarder, count):
    async with remote() as far, forwarder(far) as server:
        far.handler = lambda query: (
            far.reply_to(query)
            if len(far.names) > 1
            else query.id.to_bytes(2) + b"\x83\x80" + count.to_bytes(2) + bytes(6)
        )
        assert ((await server.ask("a.example")).values, len(far.streams.open)) == (ONE, 1)


@pytest.mark.parametrize("scheme", ["udp", "tls"])
@simulated
async def test_a_subnet_that_is_refused_or_comes_back_changed(remote, forwarder, scheme):
    def handler(query):
        subnets = [item for item in query.options if item.otype == dns.edns.ECS]
        if subnets and "refuses" in query.to_text():
            return response(query, rcode="REFUSED").to_wire()
        reply = response(query, "@ 300 A 192.0.2.1")
        if subnets:
            network = "203.0.113.0" if "other" in query.to_text() else subnets[0].address
            reply.use_edns(options=[dns.edns.ECSOption(network, 24, 16)])
        return reply.to_wire()

    async with remote(scheme) as far, forwarder(far, forwarding={"client_subnet": True}) as server:
        far.handler = handler
        options = [dns.edns.ECSOption("198.51.100.0", 24)]
        outcomes = await server.ask_all(
            ["same.example", "refuses.example", "other.example"], options=options
        )
        assert [item.values for item in outcomes] == [ONE, ONE, []]


@simulated
async def test_a_user_and_password_go_to_a_doh_server_and_nowhere_else(remote, forwarder, caplog):
    async with remote("https") as far:
        address = far.address.replace("//", "//me:se%2Fcret@")
        async with forwarder(upstreams=[address]) as server:
            assert (await server.ask("a.example")).values == ONE
            assert far.headers[b"authorization"] == b"Basic bWU6c2UvY3JldA=="
            far.link.outages.append((0, 1e6))
            failed = await server.ask("b.example")
            shown = f"{failed.reply} {server.serving.statistics()} {caplog.text}"
    assert (far.address in shown, "cret" in shown) == (True, False)
