"""A wrong clock lets the addresses of time servers through, and nothing else."""

import contextlib

import pytest

from namesieve.config import recursion
from tests.cache.test_redis import Redis, connected
from tests.support.messages import error_text, errors, response, status, until, values
from tests.support.signed import DAY, Signer, judged, made_up, security


@pytest.mark.parametrize("offset", [-400 * DAY, 400 * DAY])
def test_with_a_wrong_clock_only_time_servers_resolve(validating, world, relay, caplog, offset):
    relay.lies["pool.ntp.org.", "A"] = made_up("pool.ntp.org. 3600 CNAME www.hashed.zz.")
    server = validating(clock=world.clock(offset), dnssec={"time_servers": ["www.good.zz"]})
    for name in ("www.good.zz", "pool.ntp.org"):
        reply = server.ask(name)
        assert {"192.0.2.1", "192.0.2.2"} <= set(values(reply))
        assert judged(server, name) == "insecure"
    for name in ("other.good.zz", "www.plain.zz"):
        reply = server.ask(name)
        assert (status(reply), errors(reply)) == ("SERVFAIL", [8 if offset < 0 else 7])
        assert "this machine's clock says" in error_text(reply)
    assert caplog.text.count("this machine's clock says") == 1
    server.clock.epoch = world.now
    server.advance(11)
    assert judged(server, "other.good.zz") == judged(server, "www.good.zz") == "secure"
    assert judged(server, "pool.ntp.org") == "SERVFAIL"


def test_recursion_finds_a_time_server_with_a_wrong_clock(validating, world, monkeypatch):
    monkeypatch.setattr(recursion, "PORT", world.port)
    dnssec = {"time_servers": ["across.good.zz"]}
    server = validating(clock=world.clock(-400 * DAY), dnssec=dnssec, **world.recursing())
    assert judged(server, "www.good.zz") == "SERVFAIL"
    assert "192.0.2.1" in values(server.ask("across.good.zz"))
    server.clock.epoch = world.now
    server.advance(11)
    assert judged(server, "across.good.zz") == "secure"


def test_a_clock_that_lags_by_less_than_the_age_of_the_roots_keys(validating, world, relay):
    root = Signer(".", 1)
    relay.lies = {
        (".", "DNSKEY"): root.signed(made_up(f". 60 DNSKEY {root.key}"), world.now - 5 * DAY),
        ("zz.", "DS"): root.signed(
            made_up(world.anchor_for("zz.").replace(" DS", " 60 DS")), world.now
        ),
    }
    dnssec = {"trust_anchors": [root.anchor], "time_servers": ["www.good.zz"]}
    server = validating(clock=world.clock(-3 * DAY), dnssec=dnssec)
    assert judged(server, "www.good.zz") == "insecure"
    assert "clock says" in error_text(server.ask("other.good.zz"))


def test_any_signature_on_the_way_counts_but_only_for_its_dates(validating, world):
    dnssec = {"time_servers": ["zz"]}
    server = validating(dnssec=dnssec)
    found = [judged(server, f"www.{zone}.zz") for zone in ("expired", "early", "wrong", "keyless")]
    assert found == ["insecure", "insecure", "SERVFAIL", "SERVFAIL"]
    dnssec["trust_anchors"] = [Signer(".", 1).anchor]
    server = validating(clock=world.clock(-400 * DAY), dnssec=dnssec)
    assert judged(server, "www.good.zz") == "SERVFAIL"


@pytest.mark.parametrize(
    ("domain", "verdict"),
    [(".", "insecure"), ("www.good.zz", "insecure"), ("ww.good.zz", "SERVFAIL")],
)
def test_a_time_server_is_a_domain_with_the_names_below_it(validating, world, domain, verdict):
    server = validating(clock=world.clock(-400 * DAY), dnssec={"time_servers": [domain]})
    assert judged(server, "www.good.zz") == verdict


def test_a_sound_alias_of_a_time_server_may_lead_to_the_wrong_dates(validating, relay):
    relay.lies["ntp.plain.zz.", "A"] = made_up("ntp.plain.zz. 60 CNAME www.early.zz.")
    relay.lies["good.plain.zz.", "A"] = made_up("good.plain.zz. 60 CNAME other.good.zz.")
    server = validating(dnssec={"time_servers": ["plain.zz"]})
    assert sorted(values(server.ask("ntp.plain.zz"))) == ["192.0.2.1", "192.0.2.2"]
    assert judged(server, "www.early.zz") == "SERVFAIL"
    assert values(server.ask("good.plain.zz")) == ["other.good.zz.", "192.0.2.9"]


@pytest.mark.parametrize("is_whole", [True, False])
def test_replayed_keys_let_nothing_in_under_another_name(validating, relay, world, is_whole):
    root, forged = Signer(".", 1), "bank. 3600 A 203.0.113.66"
    keys = root.signed(made_up(f". 60 DNSKEY {root.key}"), world.now - 400 * DAY)
    relay.lies = {
        (".", "DNSKEY"): keys,
        ("ntp.", "A"): made_up("ntp. 3600 CNAME bank.", *[forged] * is_whole),
        ("ntp.", "TXT"): made_up("ntp. 3600 TXT forged"),
        ("bank.", "A"): made_up(forged),
        ("bank.", "TLSA"): made_up("bank. 3600 TLSA 3 1 0 00"),
    }
    for lie in list(relay.lies.values())[1:]:
        root.signed(lie, world.now)
    with contextlib.closing(Redis("--save", "")) as store:
        dnssec = {"trust_anchors": [root.anchor], "time_servers": ["ntp"], "insecure": ["zz"]}
        server = connected(validating(dnssec=dnssec, redis=store.url))
        reply = server.ask("ntp", want_dnssec=True)
        assert [item.to_text() for item in reply.answer] == ["ntp. 10 IN A 203.0.113.66"]
        for asked in (("bank", "A"), ("bank", "TLSA"), ("ntp", "TXT")):
            assert judged(server, *asked) == "SERVFAIL"
        assert server.hosted.call(lambda: len(server.resolver.lookups.cache)) == 0
        server.ask("www.plain.zz")  # Redis gets answers in their order
        assert [b":www.plain.zz:" in key for key in until(store.answers)] == [True]


@pytest.mark.parametrize("seed", [2, 3], ids=["the same key", "a new key"])
def test_a_start_from_the_snapshot_with_the_clock_of_the_stop(validating, upstream, world, seed):
    entry, signer, date = Signer("own.", 1), Signer("own.", 2), world.now

    def handler(query):
        if query.question[0].rdtype.name == "DNSKEY":
            reply = response(query, f"own. 9000 DNSKEY {entry.key}")
            reply.answer[0].add(signer.key)
            return entry.signed(reply, date)
        return signer.signed(response(query, "@ 60 A 192.0.2.1"), date)

    upstream.handler = handler
    dnssec = {"trust_anchors": [entry.anchor], "time_servers": ["ntp.own"]}
    keys = {"dnssec": dnssec, "state_dir": "state", "upstreams": [upstream.address]}
    server = validating(**keys)
    assert judged(server, "www.own") == "secure"
    server.stop()
    signer, date = Signer("own.", seed), world.now + 4 * DAY
    server = validating(**keys)
    assert values(server.ask("ntp.own")) == ["192.0.2.1"]
    assert "clock says" in error_text(server.ask("other.own"))


@pytest.mark.parametrize("hours", [3, 8])
def test_an_unsigned_zone_needs_no_soa_from_its_parent(validating, relay, world, hours):
    parent = Signer("own.", 1)
    denial = parent.signed(made_up(authority=["x.own. 60 NSEC own. NS RRSIG NSEC"]), world.now)
    soa = made_up(authority=["own. 60 SOA a. b. 1 2 3 4 60"])
    denial.authority += parent.signed(soa, world.now + DAY + hours * 3600).authority
    relay.lies = {
        ("own.", "DNSKEY"): parent.signed(made_up(f"own. 60 DNSKEY {parent.key}"), world.now),
        ("x.own.", "DS"): denial,
        ("x.own.", "A"): made_up("x.own. 60 A 192.0.2.1"),
    }
    server = validating(dnssec={"trust_anchors": [parent.anchor]})
    reply = server.ask("x.own", want_dnssec=True)
    assert (security(reply), values(reply)) == ("insecure", ["192.0.2.1"])
    assert "SOA" not in server.ask("x.own", "DS", want_dnssec=True).to_text()
