"""Whoever sits between us and the zones can make an answer fail, but cannot change it."""

import itertools
import random
import time

import dns.name
import dns.rcode
import dns.rdata
import dns.rrset
import pytest

from namesieve.dnssec import algorithms
from namesieve.dnssec.records import Key
from namesieve.pipeline import pacer
from tests.support.messages import error_text, errors, question, rrset, status, values
from tests.support.signed import Signer, judged, made_up, security

SECURE = [
    *(
        (f"{label}{zone}", rtype)
        for zone in ("good.zz.", "hashed.zz.")
        for label, rtype in [
            *(("www.", "A"), ("www.", "TXT"), ("nowhere.", "A"), ("empty.", "A"), ("", "DS")),
            *(("x.wild.", "A"), ("x.wild.", "TXT"), ("own.wild.", "A"), ("near.", "A")),
        ]
    ),
    *((f"{label}.good.zz.", "A") for label in ("across", "gone", "www.moved", "www.sub", "sub")),
]
PROOFS = ("RRSIG", "NSEC", "NSEC3")


def data_of(reply):
    sets = (item for item in reply.answer if item.rdtype.name not in PROOFS)
    return status(reply), {(item.name, rdata) for item in sets for rdata in item}


def changed(rng, record):
    """With one bit of its data flipped, if that leaves a record."""
    wire = bytearray(record[0].to_wire())
    wire[rng.randrange(len(wire))] ^= 1 << rng.randrange(8)
    try:
        rdata = dns.rdata.from_wire("IN", record.rdtype, bytes(wire), 0, len(wire))
    except dns.exception.DNSException:
        return record
    return dns.rrset.from_rdata(record.name, record.ttl, rdata)


def forgeries(rng, reply, others):
    """Each record dropped, changed and swapped; each RCODE; and other questions' replies."""

    def variant(answer=reply.answer, authority=reply.authority, rcode=None):
        forged = made_up()
        forged.set_rcode(reply.rcode() if rcode is None else rcode)
        forged.answer, forged.authority = answer, authority
        return forged

    name = reply.question[0].name
    for title in ("answer", "authority"):
        records = getattr(reply, title)
        pool = [record for other in others for record in getattr(other, title)]
        for at, record in enumerate(records):
            for new in ([], [changed(rng, record)], [rng.choice(pool)]):
                yield variant(**{title: [*records[:at], *new, *records[at + 1 :]]})
        yield variant(**{title: []})
    for rcode in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN, dns.rcode.YXDOMAIN):
        yield variant(rcode=rcode)
    for other in rng.sample(others, 6):
        renamed = [dns.rrset.from_rdata(name, 60, record[0]) for record in other.answer]
        yield variant(renamed, other.authority + reply.authority, other.rcode())
        yield variant([], other.authority, rng.choice((0, 3)))


def forget_answers(server):
    lookups = server.resolver.lookups
    server.hosted.call(lambda: (lookups.cache.clear(), lookups.failures.clear()))


def test_a_changed_reply_fails_or_gives_the_same_secure_data(validating, relay, truth):
    rng, server = random.Random(1), validating()
    replies = [truth(*asked) for asked in SECURE]
    verdicts = []
    for asked, true in zip(SECURE, replies, strict=True):
        assert judged(server, *asked) == "secure"
        for forged in forgeries(rng, true, replies):
            relay.lies = {asked: forged}
            forget_answers(server)
            reply = server.ask(*asked, want_dnssec=True)
            verdicts.append(security(reply))
            if verdicts[-1] != "SERVFAIL":
                assert (verdicts[-1], data_of(reply)) == ("secure", data_of(true)), forged
        relay.lies = {}
        forget_answers(server)
    assert verdicts.count("SERVFAIL") > verdicts.count("secure") > 0


@pytest.mark.parametrize("zone", ["good.zz.", "hashed.zz."])
def test_no_change_to_the_chain_lets_a_forged_answer_in(validating, relay, truth, zone):
    rng, server, name = random.Random(2), validating(), f"www.{zone}"
    others = [truth(*asked) for asked in (*SECURE, ("plain.zz.", "DS"), ("child.opt.zz.", "DS"))]
    for link in ((zone, "DS"), (name, "DS")):
        for forged in forgeries(rng, truth(*link), others):
            relay.lies = {link: forged, (name, "A"): made_up(f"{name} 60 A 203.0.113.1")}
            server.hosted.call(server.resolver.lookups.flush)
            assert judged(server, name) == "SERVFAIL", forged


def strip(reply):
    for section in reply.sections[1:]:
        section[:] = [item for item in section if item.rdtype.name not in PROOFS]


def test_known_tricks_are_bogus(validating, relay, truth):
    unsigned = made_up("www.good.zz. 60 A 203.0.113.1")
    foreign = truth("www.good.zz.")
    foreign.answer[-1] = dns.rrset.from_rdata(
        "www.good.zz.", 60, foreign.answer[-1][0].replace(signer=dns.name.from_text("plain.zz."))
    )
    unproven = truth("x.wild.good.zz.")
    unproven.authority = []
    parents = truth("sub0.good.zz.")  # it has the NSEC of the delegation
    parents_no_data = truth("sub0.good.zz.")
    parents_no_data.set_rcode(0)
    opted_out = truth("x.opt.zz.")
    opted_out.answer[0] = rrset("x.opt.zz. 60 CNAME www.plain.zz.")
    childs = truth("sub.good.zz.", "TXT")
    for asked, lies in [
        (("www.good.zz.", "A"), [unsigned]),
        (("www.good.zz.", "A"), [unsigned, (("good.zz.", "DS"), made_up())]),
        (("www.good.zz.", "A"), [foreign]),
        (("x.wild.good.zz.", "A"), [unproven]),
        (("www.sub.good.zz.", "A"), [parents]),
        (("sub.good.zz.", "MX"), [parents_no_data]),
        (("sub.good.zz.", "DS"), [childs]),
        (("x.opt.zz.", "A"), [opted_out]),
    ]:
        relay.lies = {asked: lies[0], **dict(lies[1:])}
        assert judged(validating(), *asked) == "SERVFAIL", asked


def test_no_other_class_or_type_brings_unchecked_data(validating, relay):
    for rtype in ("A", "RRSIG"):
        relay.lies["www.good.zz.", rtype] = made_up("www.good.zz. 60 A 203.0.113.1")
    server = validating()
    assert status(server.ask("www.good.zz", rdclass="ANY")) == "REFUSED"
    assert values(server.ask("www.good.zz", rdclass="CH")) == []
    assert values(server.ask("www.good.zz", "RRSIG")) == []


GARBAGE = "13 1 60 20400101000000 20200101000000 1 zz. AAAA"


@pytest.mark.parametrize("has_root", [False, True])
def test_nothing_from_above_an_anchor_makes_its_names_insecure(validating, relay, world, has_root):
    anchors = [world.anchor_for("good.zz."), *[world.anchor] * has_root]
    dnssec = {"trust_anchors": anchors, "insecure": ["zz"] * has_root}
    forged = "www.good.zz. 60 A 203.0.113.1"
    denial = ["zz. 60 SOA a. b. 1 2 3 4 60", f"zz. 60 RRSIG SOA {GARBAGE}"]
    relay.lies = {
        ("www.good.zz.", "A"): made_up(forged),
        ("www.good.zz.", "DS"): made_up(authority=denial, rcode="NXDOMAIN"),
        ("near.good.zz.", "A"): made_up(
            "zz. 60 DNAME evil.",
            "near.good.zz. 60 CNAME near.good.evil.",
            "near.good.evil. 60 A 203.0.113.1",
        ),
    }
    server = validating(dnssec=dnssec)
    assert judged(server, "other.good.zz") == "secure"
    assert judged(server, "www.good.zz") == judged(server, "near.good.zz") == "SERVFAIL"


def test_an_upstream_that_strips_signatures_is_named_once(validating, relay, caplog):
    relay.edit = strip
    server = validating()
    for name in ("www.good.zz", "www.hashed.zz", "www.plain.zz"):
        reply = server.ask(name)
        assert (status(reply), errors(reply)) == ("SERVFAIL", [10])
        assert f"{relay.address} strips DNSSEC signatures" in error_text(reply)
    (warning,) = [item.getMessage() for item in caplog.records if item.levelname == "WARNING"]
    assert f"{relay.address} strips" in warning


def test_the_pool_prefers_an_upstream_that_keeps_signatures(validating, relay, relays):
    relay.edit = strip
    upstreams = [relay.address, relays().address]
    server = validating(upstreams=upstreams, forwarding={"strategy": "ordered"})
    assert judged(server, "www.good.zz") == "secure"
    asked = len(relay.received)
    assert judged(server, "www.hashed.zz") == "secure"
    assert len(relay.received) == asked > 0


def test_an_upstream_that_refuses_the_keys_is_not_said_to_strip(validating, relay, caplog):
    relay.lies["www.good.zz.", "A"] = made_up("www.good.zz. 60 A 203.0.113.1")
    server = validating()
    assert judged(server, "other.good.zz") == "secure"
    relay.lies[".", "DNSKEY"] = made_up(rcode="REFUSED")
    assert "zone good.zz is signed" in error_text(server.ask("www.good.zz"))
    assert "strips" not in caplog.text


def test_a_bogus_reply_is_tried_elsewhere_and_then_held(validating, relay, relays):
    other = relays()
    relay.lies["www.good.zz.", "A"] = made_up("www.good.zz. 60 A 203.0.113.1")
    upstreams = [relay.address, other.address]
    server = validating(upstreams=upstreams, forwarding={"strategy": "ordered"})
    assert sorted(values(server.ask("www.good.zz"))) == ["192.0.2.1", "192.0.2.2"]
    counts = []
    for seconds in (1, 4, 1):
        server.advance(seconds)
        assert errors(server.ask("www.wrong.zz")) == [6]
        counts.append(sum(item.query.question[0].rdtype == 1 for item in other.received))
    assert counts == [2, 2, 3]


def test_hundreds_of_keys_with_one_tag_cost_a_few_checks(validating, relay, world, monkeypatch):
    signer = Signer("own.", 1)
    words = [signer.key.key[at : at + 2] for at in range(0, 32, 2)]
    orders = itertools.islice(itertools.permutations(words), 1, 200)
    twins = [signer.key.replace(key=b"".join(order)) for order in orders]
    assert {Key(twin.to_wire()).tag for twin in twins} == {signer.tag}
    keys = made_up()
    keys.answer = [dns.rrset.from_rdata_list("own.", 60, [*twins, signer.key])]
    relay.lies["own.", "DNSKEY"] = signer.signed(keys, world.now)
    trap = made_up("own. 60 A 192.0.2.1")
    trap.answer += [signer.signature(rrset(f"own. 60 TXT {n}"), world.now) for n in range(200)]
    for item in trap.answer[1:]:
        item.covers, (rdata,) = dns.rdatatype.A, item
        item.clear()
        item.add(rdata.replace(type_covered=1))
    relay.lies["own.", "A"] = trap
    checks, verifies = [], algorithms.verifies
    monkeypatch.setattr(algorithms, "verifies", lambda *a: checks.append(1) or verifies(*a))
    server = validating(dnssec={"trust_anchors": [signer.anchor, world.anchor]})
    assert status(server.ask("own")) == "SERVFAIL"
    assert 0 < len(checks) <= 17
    assert judged(server, "www.good.zz") == "secure"


def test_a_very_long_chain_of_aliases_is_cut_short(validating, relay):
    links = [f"a{number}.plain.zz. 60 CNAME a{number + 1}.plain.zz." for number in range(500)]
    relay.lies["a0.plain.zz.", "A"] = made_up(*links)
    assert status(validating().ask("a0.plain.zz", tcp=True)) == "SERVFAIL"


def test_a_hit_does_not_wait_for_slow_validations(validating, monkeypatch):
    server, checks, verifies = validating(), [], algorithms.verifies
    assert judged(server, "www.good.zz") == "secure"
    hit, seen = server.client(), []

    def slow(*arguments):
        checks.append(1)
        if len(checks) == 5:
            hit.send(question("www.good.zz", want_dnssec=True))
        elif len(checks) == 15:
            seen.append(security(hit.read()))  # the loop stands still here, so it was sent before
        time.sleep(2 * pacer.SLICE)
        return verifies(*arguments)

    monkeypatch.setattr(algorithms, "verifies", slow)
    with hit, server.client(tcp=True) as client:
        for number in range(20):
            client.send(question(f"n{number}.wild.good.zz", want_dnssec=True))
        assert {security(client.read()) for _ in range(20)} == {"secure"}
    assert seen == ["secure"]
