"""Which reply a block gets, and which names never leave."""

import pytest

from namesieve.cli.summary import rule_counts
from namesieve.querylog.rows import Row
from namesieve.reports.replay import replay
from tests.support.lists import Loaded, listed
from tests.support.messages import errors, status, values


@pytest.fixture
def public(upstream):
    """Not a private address, yet what is sent there stays on this machine."""
    return f"udp://0.0.0.0:{upstream.port}"


def said(server, name, rtype="A"):
    reply = server.ask(name, rtype)
    return values(reply) or {"NOERROR": "NODATA"}.get(status(reply), status(reply))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("||a.example^$dnstype=AAAA", "NODATA"),
        ("||a.example^$dnstype=~A", "NODATA"),
        ("^a\\.ex;querytype=AAAA", "NODATA"),
        ("||a.example^\n@@||a.example^$dnstype=A", "NODATA"),
        ("address=/a.example/::", "NODATA"),
        ("a.example\ntxt-record=a.example,text", "NODATA"),
        ("||a.example^$dnstype=AAAA\n||a.example^", "NXDOMAIN"),
        ("||b.example^$dnstype=AAAA\n||a.example^", "NXDOMAIN"),
    ],
)
def test_a_name_with_a_type_that_is_not_blocked_exists(serve, write, text, expected):
    server = serve(lists=[{"source": str(write("list", text))}])
    assert (said(server, "a.example", "AAAA"), errors(server.ask("a.example", "AAAA"))) == (
        expected,
        [15],
    )


@pytest.mark.parametrize("mode", ["null", "nxdomain"])
def test_a_rule_gets_the_reply_that_it_names(serve, mode):
    replies = {"NXDOMAIN": "NXDOMAIN", "REFUSED": "REFUSED", "NOERROR": "NODATA"}
    replies["0.0.0.0"] = ["0.0.0.0"]
    rules = [f"||{n}.example^$dnsrewrite={word}" for n, word in enumerate(replies)]
    server = serve(block=["1.example", *rules], block_reply=mode)
    assert [said(server, f"{n}.example") for n in range(4)] == list(replies.values())


@pytest.mark.parametrize("name", ["use-application-dns.net", "mask.icloud.com"])
def test_a_blocked_canary_does_not_exist(serve, name):
    server = serve(block=[name], block_reply="null")
    assert [said(server, name), said(server, f"a.{name}")] == ["NXDOMAIN", ["0.0.0.0"]]


def test_an_allowed_hop_ends_the_screening(serve, upstream):
    upstream.says(
        "@ 300 CNAME shop.example.",
        "shop.example. 300 CNAME tracker.example.",
        "tracker.example. 300 A 192.0.2.1",
    )
    records = {"a.test": "CNAME b.test", "b.test": "CNAME tracker.example"}
    server = serve(records=records)
    for allow, expected in [(["shop.example", "b.test"], []), ([], [15])]:
        server.reload(f'block = ["tracker.example"]\nallow = {allow}')
        assert [errors(server.ask(name)) for name in ("www.example", "a.test")] == [expected] * 2


def test_no_list_cancels_a_typed_rule(write):
    path = write("list", "||a.example^$badfilter\n@@||b.example^$badfilter\n||b.example^")
    rules = listed(path, block=["||a.example^"], allow=["@@||b.example^"])
    assert rules.blocked("a.example", "b.example") == ["a.example"]
    assert not Loaded(block=["||a.example^", "||a.example^$badfilter"]).blocked("a.example")


def test_only_rules_are_counted():
    rules = Loaded(block=["# ads", "a.example", "", "@@||b.example^"], allow=["! none"])
    assert rule_counts(rules.settings) == "0 local records, 1 block rule, 1 allow rule"


def test_the_upstream_is_not_discovered_through_us(serve, upstream):
    server = serve(records={"*": "10.0.0.1"})
    for name, rtype in [("_dns.resolver.arpa", "SVCB"), ("resolver.arpa", "A")]:
        assert said(server, name, rtype) == "NODATA"
    assert not upstream.received


@pytest.mark.parametrize("domain", ["local", "test", "internal", "lan", "home", "corp"])
def test_names_for_private_use_stay_private(serve, upstream, public, domain):
    server = serve(upstreams=[public])
    assert [said(server, f"a.{domain}"), said(server, domain, "SOA")] == ["NXDOMAIN"] * 2
    assert not upstream.received
    server.reload(f'routes = {{"a.{domain}" = "{public}"}}')
    assert [said(server, f"a.{domain}"), said(server, domain)] == [["192.0.2.1"], "NODATA"]
    assert said(serve(), f"b.{domain}") == ["192.0.2.1"]


@pytest.mark.parametrize("domain", ["onion", "invalid"])
def test_a_route_wins_over_a_special_use(serve, upstream, domain):
    assert said(serve(routes={domain: upstream.address}), f"a.{domain}") == ["192.0.2.1"]


@pytest.mark.parametrize(
    "text",
    [
        "server=/localhost/",
        "address=/localhost/10.0.0.1\nptr-record=1.0.0.127.in-addr.arpa,ads.example",
        "127.0.0.1 ads.example",
        "address=/#/10.0.0.1",
        "address=/#/",
        "/local|arpa/",
        "*host CNAME .\nlocal-zone: 127.in-addr.arpa refuse",
    ],
)
def test_no_list_changes_localhost(serve, write, text):
    server = serve(lists=[{"source": str(write("list", text))}])
    assert [said(server, "localhost"), said(server, "a.localhost")] == [["127.0.0.1"]] * 2
    assert said(server, "1.0.0.127.in-addr.arpa", "PTR") == ["localhost."]


def test_a_private_zone_is_an_empty_zone(serve, public):
    server, zone = serve(upstreams=[public]), "10.in-addr.arpa"
    assert said(server, zone, "SOA") == [f"{zone}. nobody.invalid. 1 3600 1200 604800 10"]
    assert [said(server, zone, "NS"), said(server, zone)] == [[f"{zone}."], "NODATA"]
    reply = server.ask(f"1.{zone}", "SOA")
    assert (status(reply), str(reply.authority[0].name)) == ("NXDOMAIN", f"{zone}.")
    assert [said(server, f"{n}.0.127.in-addr.arpa") for n in (0, 1)] == ["NODATA", "NXDOMAIN"]


@pytest.mark.parametrize("pattern", ["*.example.com", ".example.com", "*", "*example.com"])
def test_the_narrower_of_a_wildcard_and_a_route_wins(serve, upstreams, pattern):
    records = {pattern: "10.0.0.1", "own.acme.example.com": "10.0.0.2"}
    routes = {"acme.example.com": upstreams("10.0.0.3").address}
    routes |= {} if pattern == "*" else {"example.com": upstreams().address}
    server = serve(records=records, routes=routes)
    found = [said(server, f"{name}.example.com") for name in ("a", "own.acme", "acme", "a.acme")]
    assert found == [["10.0.0.1"], ["10.0.0.2"], ["10.0.0.3"], ["10.0.0.3"]]


def test_single_labels_can_be_kept_from_public_upstreams(serve, public):
    assert said(serve(upstreams=[public]), "nas") == ["192.0.2.1"]
    keys = {"forwarding": {"single_labels": False}}
    server = serve(upstreams=[public], **keys)
    assert [said(server, "nas"), said(server, "nas", "AAAA")] == ["NXDOMAIN"] * 2
    found = [server.ask(*item) for item in (("com", "DS"), ("a.example", "A"), (".", "A"))]
    assert list(map(status, found)) == ["NOERROR"] * 3
    assert said(serve(**keys), "nas") == ["192.0.2.1"]


def test_a_replay_keeps_a_querys_class():
    settings = Loaded(records={"a.test": "TXT hello"}).settings
    rows = [
        Row(1, 0, "127.0.0.1", "default", "a.test", rtype, "local", "NODATA", 0, *[None] * 7)
        for rtype in ("CH TXT", "TXT")
    ]
    assert [replay([row], settings)["changed"] for row in rows] == [0, 1]


@pytest.mark.parametrize("token", ["s3cret", "***"])
def test_a_replay_takes_a_masked_route_for_the_same(token):
    settings = Loaded(upstreams=["https://127.0.0.1:9/q?token=s3cret"]).settings
    route = f"https://127.0.0.1:9/q?token={token}"
    cells = ("default", "a.example", "A", "forwarded", "192.0.2.1", 0, route, route, *[None] * 5)
    assert replay([Row(1, 0, "127.0.0.1", *cells)], settings)["changed"] == 0
