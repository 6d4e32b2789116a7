"""Replies that are true, though not in the usual form."""

import dns.dnssec
import dns.rrset
import pytest

from tests.dnssec.test_answers import own_zone
from tests.support.messages import status, values
from tests.support.signed import Signer, judged, made_up, security


def without(reply, section, *types, owner=""):
    """Drop these types, and their signatures."""
    records = getattr(reply, section)
    records[:] = [
        item
        for item in records
        if not ({item.rdtype.name, item.covers.name} & {*types} and owner in item.name.to_text())
    ]
    return reply


def asked(relay):
    return [(item.name, item.query.question[0].rdtype.name) for item in relay.received]


@pytest.mark.parametrize(
    ("name", "section", "types", "target", "rcode"),
    [
        ("across.good.zz.", "answer", ["RRSIG"], "www.hashed.zz", "NOERROR"),
        ("gone.good.zz.", "authority", ["NSEC3"], "nowhere.hashed.zz", "NXDOMAIN"),
    ],
)
def test_a_later_link_that_fails_is_asked_for_by_itself(
    validating, relay, truth, name, section, types, target, rcode
):
    relay.lies[name, "A"] = without(truth(name), section, *types, owner="hashed")
    reply = validating().ask(name, want_dnssec=True)
    assert (status(reply), security(reply)) == (rcode, "secure")
    assert sorted(values(reply)) == sorted(values(truth(name)))
    assert (target, "A") in asked(relay)


def nsec3(name, salt, types):
    """The only record of its chain, which thus covers every other name."""
    owner = dns.dnssec.nsec3_hash(name, salt, 0, 1)
    return f"{owner}.own. 60 NSEC3 1 0 0 {salt} {owner} {types}"


@pytest.mark.parametrize("order", [1, -1])
def test_two_ways_of_hashing_in_one_chain(validating, relay, world, order):
    signer = own_zone(relay, world)
    proofs = [nsec3("own.", "aa", "SOA"), nsec3("end.own.", "bb", "TXT")][::order]
    reply = made_up("*.own. 60 CNAME end.own.", authority=["own. 60 SOA a. b. 1 2 3 4 60", *proofs])
    for item in signer.signed(reply, world.now).answer:
        item.name = dns.name.from_text("x.own.")
    relay.lies["x.own.", "A"] = reply
    reply = validating(dnssec={"trust_anchors": [signer.anchor]}).ask("x.own", want_dnssec=True)
    assert (status(reply), security(reply)) == ("NOERROR", "secure")


def test_a_dname_without_its_cname(validating, relay, truth):
    name = "www.moved.good.zz."
    relay.lies[name, "A"] = without(truth(name), "answer", "CNAME")
    reply = validating().ask(name, want_dnssec=True)
    assert (security(reply), sorted(values(reply))) == ("secure", sorted(values(truth(name))))


@pytest.mark.parametrize("name", ["www.hashed.zz.", "near.good.zz.", "across.good.zz."])
def test_a_denial_without_its_soa(validating, relay, truth, name):
    for target in ("www.hashed.zz.", "www.good.zz."):
        relay.lies[target, "TXT"] = made_up(rcode="REFUSED")
    relay.lies[name, "TXT"] = without(truth(name, "TXT"), "authority", "SOA")
    server = validating()
    for _ in range(2):
        reply = server.ask(name, "TXT", want_dnssec=True)
        assert (status(reply), security(reply)) == ("NOERROR", "secure")
    assert asked(relay).count((name[:-1], "TXT")) == 2


@pytest.mark.parametrize("child", ["plain.zz.", "child.opt.zz."])
@pytest.mark.parametrize("is_whole", [True, False])
def test_an_alias_may_bring_the_proof_of_an_unsigned_zone(
    validating, relay, truth, world, child, is_whole
):
    signer = own_zone(relay, world)
    reply = signer.signed(made_up(f"own. 60 CNAME other.{child}"), world.now)
    reply.answer += truth(f"other.{child}").answer * is_whole
    reply.authority = without(truth(child, "DS"), "authority", "SOA").authority
    relay.lies |= {("own.", "A"): reply, (child, "DS"): made_up(rcode="REFUSED")}
    server = validating(dnssec={"trust_anchors": [signer.anchor, world.anchor]})
    reply = server.ask("own", want_dnssec=True)
    assert (security(reply), values(reply)[-1:]) == ("insecure", ["192.0.2.9"])


def test_a_proof_that_came_with_an_alias_makes_no_signed_zone_insecure(validating, relay, truth):
    reply = without(truth("across.good.zz."), "answer", "A")
    reply.authority = truth("hashed0.zz.").authority  # its gap starts at the delegation
    relay.lies["across.good.zz.", "A"] = without(reply, "authority", "SOA")
    relay.lies["www.hashed.zz.", "A"] = made_up("www.hashed.zz. 60 A 203.0.113.1")
    assert judged(validating(), "across.good.zz") == "SERVFAIL"


def test_an_old_proof_that_came_with_an_alias_does_not_undo_a_known_ds(validating, relay, world):
    parent, child = own_zone(relay, world), Signer("new.own.", 2)
    old = ["new.own. 60 NSEC own. NS RRSIG NSEC"]
    for key, signer, reply in (
        (("new.own.", "DS"), parent, made_up(child.anchor.replace(" DS", " 60 DS"))),
        (("new.own.", "DNSKEY"), child, made_up(f"new.own. 60 DNSKEY {child.key}")),
        (("own.", "A"), parent, made_up("own. 60 CNAME new.own.", authority=old)),
    ):
        relay.lies[key] = signer.signed(reply, world.now)
    relay.lies["new.own.", "A"] = made_up("new.own. 60 A 203.0.113.1")
    server = validating(dnssec={"trust_anchors": [parent.anchor]})
    assert judged(server, "new.own", "DNSKEY") == "secure"
    assert judged(server, "own") == "SERVFAIL"


def test_a_record_that_shows_a_ds_proves_no_zone_unsigned(validating, relay, world):
    """It comes beside a replayed answer from before the zone was made (RFC 6840 section 4.4)."""
    proofs = ["*.own. 60 NSEC own. CNAME RRSIG NSEC", "new.own. 60 NSEC own. NS DS RRSIG NSEC"]
    parent, reply = own_zone(relay, world), made_up("*.own. 60 CNAME own.", authority=proofs)
    for item in parent.signed(reply, world.now).answer:
        item.name = dns.name.from_text("new.own.")
    relay.lies["new.own.", "DS"] = reply
    relay.lies["new.own.", "A"] = made_up("new.own. 60 A 203.0.113.1")
    assert judged(validating(dnssec={"trust_anchors": [parent.anchor]}), "new.own") == "SERVFAIL"


def test_a_proof_that_came_with_an_alias_lasts_no_longer_than_a_denial(validating, relay, world):
    parent, child = own_zone(relay, world), Signer("new.own.", 2)
    proof = ["new.own. 86400 NSEC own. NS RRSIG NSEC"]
    alias = made_up("own. 60 CNAME new.own.", authority=proof)
    relay.lies["own.", "A"] = parent.signed(alias, world.now)
    relay.lies["new.own.", "A"] = made_up("new.own. 60 A 203.0.113.1")
    cache = {"max_negative_ttl": "60s", "serve_stale": "0s"}
    server = validating(dnssec={"trust_anchors": [parent.anchor]}, cache=cache)
    assert judged(server, "own") == "insecure"
    ds = made_up(child.anchor.replace(" DS", " 60 DS"))
    relay.lies["new.own.", "DS"] = parent.signed(ds, world.now)
    server.advance(120)
    assert judged(server, "new.own") == "SERVFAIL"


def test_nxdomain_for_an_empty_name_above_an_unsigned_zone(validating, relay, world):
    signer = own_zone(relay, world)
    for name, types, rcode in (("empty.own.", "", "NXDOMAIN"), ("x.empty.own.", "NS", "NOERROR")):
        proof = ["own. 60 SOA a. b. 1 2 3 4 60", nsec3(name, "aa", types)]
        relay.lies[name, "DS"] = signer.signed(made_up(authority=proof, rcode=rcode), world.now)
    relay.lies["x.empty.own.", "A"] = made_up("x.empty.own. 60 A 192.0.2.1")
    server = validating(dnssec={"trust_anchors": [signer.anchor]})
    assert judged(server, "x.empty.own") == "insecure"


def test_no_ds_is_asked_of_an_unsigned_zone(validating, relay):
    assert judged(validating(), "www.island.plain.zz") == "insecure"
    assert {name for name, rtype in asked(relay) if rtype == "DS"} == {"zz", "plain.zz"}


@pytest.mark.parametrize("name", ["www.good.zz.", "x.wild.good.zz.", "nowhere.good.zz."])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_signature_of_an_unknown_algorithm_is_passed_on(validating, relay, truth, name, is_first):
    server, reply = validating(), truth(name)
    assert judged(server, "other.good.zz") == "secure"
    section = reply.answer or reply.authority
    at, known = next((n, item) for n, item in enumerate(section) if item.covers)
    unknown = dns.rrset.from_rdata(known.name, known.ttl, known[0].replace(algorithm=200))
    section.insert(at + (not is_first), unknown)
    relay.lies[name, "A"] = reply
    for _ in range(2):
        reply = server.ask(name, want_dnssec=True)
        assert (security(reply), unknown in reply.answer + reply.authority) == ("secure", True)


@pytest.mark.parametrize("alias", ["www.{} 60 CNAME other.plain.zz.", "{} 60 DNAME hashed.zz."])
@pytest.mark.parametrize(("zone", "verdict"), [("good.zz.", "SERVFAIL"), ("plain.zz.", "insecure")])
def test_an_alias_in_an_answer_to_type_rrsig_is_checked(validating, relay, alias, zone, verdict):
    reply = made_up(alias.format(zone), authority=["zz. 60 SOA a. b. 1 2 3 4 60"])
    relay.lies[f"www.{zone}", "RRSIG"] = reply
    assert judged(validating(), f"www.{zone}", "RRSIG") == verdict


def test_a_signed_alias_in_an_answer_to_type_rrsig_is_served(validating, relay, truth):
    relay.lies["near.good.zz.", "RRSIG"] = without(truth("near.good.zz."), "answer", "A")
    assert "www.good.zz." in values(validating().ask("near.good.zz", "RRSIG", want_dnssec=True))
