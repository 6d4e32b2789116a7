"""Questions that need further questions."""

import itertools

import dns.flags
import pytest

from tests.support.messages import errors, flags, response, soa, status, values

SIGNATURE = "13 2 300 20400101000000 20200101000000 1 example. AAAA"


def knows(upstream, *lines, authoritative=False, rcode="NOERROR", authority=()):
    """It answers with the lines that the name's chain reaches."""

    def handler(query):
        name, found = query.question[0].name.to_text(), []
        for line in lines:
            if line.split()[0] == name:
                found.append(line)
                name = line.split()[-1] if " CNAME " in line and "RRSIG" not in line else name
        reply = response(query, *found, rcode=rcode, authority=authority)
        if authoritative:
            reply.flags = reply.flags & ~dns.flags.RA | dns.flags.AA
        return reply

    upstream.handler = handler
    return upstream


@pytest.fixture
def corp(upstreams):
    return upstreams("10.0.0.1")


@pytest.fixture
def server(serve, corp):
    keys = {"block": ["ads.example"], "records": {"nas.test": "10.0.0.9"}}
    return serve(routes={"corp.example": corp.address}, **keys)


@pytest.mark.parametrize("extra", [[], ["cdn.example. 300 A 203.0.113.6"]])
def test_a_routed_servers_alias_is_followed_by_its_own_route(server, corp, upstream, extra):
    knows(corp, "www.corp.example. 300 CNAME cdn.example.", *extra, authoritative=True)
    for age in (0, 0, 7):
        server.advance(age)
        reply = server.ask("www.corp.example")
        assert values(reply) == ["cdn.example.", "192.0.2.1"]
        assert [records.ttl for records in reply.answer] == [300 - age] * 2
    assert values(server.ask("cdn.example")) == ["192.0.2.1"]
    assert (corp.names, upstream.names) == (["www.corp.example"], ["cdn.example"])


def test_a_public_alias_into_a_routed_domain(server, upstream):
    knows(upstream, "a.example. 300 CNAME b.corp.example.", rcode="NXDOMAIN", authority=[soa()])
    reply = server.ask("a.example")
    assert (status(reply), values(reply)) == ("NOERROR", ["b.corp.example.", "10.0.0.1"])
    assert reply.authority == []


@pytest.mark.parametrize(
    ("target", "expected"),
    [("ads.example.", []), ("cloak.example.", []), ("nas.test.", ["nas.test.", "10.0.0.9"])],
)
def test_each_hop_meets_the_rules(server, corp, upstream, target, expected):
    knows(corp, f"www.corp.example. 300 CNAME {target}", authoritative=True)
    knows(upstream, "cloak.example. 300 CNAME ads.example.", "ads.example. 300 A 192.0.2.1")
    reply = server.ask("www.corp.example")
    assert (values(reply), errors(reply)) == (expected, [] if expected else [15])


def test_a_loop_across_routes_fails_after_one_query_each(server, corp, upstream):
    knows(corp, "a.corp.example. 300 CNAME b.example.")
    knows(upstream, "b.example. 300 CNAME a.corp.example.")
    assert [status(server.ask(name)) for name in ("a.corp.example", "b.example")] == [
        "SERVFAIL"
    ] * 2
    assert (len(corp.names), len(upstream.names)) == (1, 1)


def test_a_chain_without_end_is_cut_off(server, upstream):
    upstream.handler = lambda query: response(query, f"@ 9 CNAME n{len(upstream.names)}.example.")
    assert (status(server.ask("a.example")), len(upstream.names)) == ("SERVFAIL", 17)


def test_a_hop_that_fails_fails_the_query_and_one_that_expires_is_asked_alone(
    server, corp, upstream
):
    knows(corp, "www.corp.example. 3000 CNAME cdn.example.")
    upstream.says(rcode="SERVFAIL")
    assert status(server.ask("www.corp.example")) == "SERVFAIL"
    for address in ("192.0.2.1", "192.0.2.2"):
        upstream.says(f"@ 60 A {address}")
        server.advance(60)
        assert values(server.ask("www.corp.example")) == ["cdn.example.", address]
    assert len(corp.names) == 1


@pytest.mark.parametrize("is_end_authentic", [True, False])
def test_a_joined_answer_keeps_signatures_and_has_ad_only_if_all_parts_do(
    server, corp, upstream, is_end_authentic
):
    def authentic(*lines):
        def handler(query):
            reply = response(query, *lines)
            reply.flags |= dns.flags.AD
            return reply

        return handler

    corp.handler = authentic("@ 300 CNAME cdn.example.", f"@ 300 RRSIG CNAME {SIGNATURE}")
    if is_end_authentic:
        upstream.handler = authentic("@ 300 A 192.0.2.1")
    reply = server.ask("www.corp.example", want_dnssec=True)
    assert [records.rdtype.name for records in reply.answer] == ["CNAME", "RRSIG", "A"]
    assert ("AD" in flags(reply)) == is_end_authentic


def test_rebind_protection_judges_the_hop_that_gave_the_address(serve, corp, upstream):
    server = serve(routes={"corp.example": corp.address}, forwarding={"rebind_protection": True})
    knows(corp, "a.corp.example. 9 CNAME evil.example.", "b.corp.example. 9 A 10.0.0.1")
    knows(upstream, "evil.example. 9 A 10.0.0.2", "b.example. 9 CNAME b.corp.example.")
    assert errors(server.ask("a.corp.example")) == [15]
    assert values(server.ask("b.example")) == ["b.corp.example.", "10.0.0.1"]


def test_ds_goes_where_the_parents_names_go(serve, corp, upstreams, upstream):
    lab = upstreams()
    routes = dict.fromkeys(("corp.example", "home.arpa", "lan"), corp.address)
    server = serve(routes={**routes, "lab.corp.example": lab.address})
    for name in (*routes, "lab.corp.example", "x.lab.corp.example"):
        server.ask(name, "DS")
    assert upstream.names == list(routes)
    assert (corp.names, lab.names) == (["lab.corp.example"], ["x.lab.corp.example"])


@pytest.mark.parametrize("between", [[], ["edge.example."]])
def test_an_upstreams_alias_back_to_our_own_gives_the_address(serve, upstream, between):
    names = ["safe.search.example.", *between, "search.example."]
    lines = [f"{owner} 300 CNAME {target}" for owner, target in itertools.pairwise(names)]
    knows(upstream, *lines, "search.example. 300 A 192.0.2.7")
    records = {"search.example": "CNAME safe.search.example", "a.test": "CNAME search.example"}
    server = serve(records=records)
    assert values(server.ask("search.example")) == ["safe.search.example.", "192.0.2.7"]
    assert values(server.ask("a.test"))[-2:] == ["safe.search.example.", "192.0.2.7"]
