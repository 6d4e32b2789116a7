"""Odd answers and mishaps in a zone whose keys are known."""

import struct

import dns.edns
import pytest

from namesieve.dnssec import signatures
from namesieve.pipeline import sources
from tests.support.messages import error_text, status, values
from tests.support.signed import judged, made_up, security


@pytest.mark.parametrize("zone", ["good.zz.", "plain.zz."])
@pytest.mark.parametrize("ttls", [(20, 50, 50), (50, 50, 20), (20, 20, 50)])
def test_a_set_and_its_signatures_share_its_lowest_ttl(validating, relay, truth, zone, ttls):
    server, reply = validating(), truth(f"www.{zone}")
    judged(server, f"other.{zone}")
    for item, ttl in zip(reply.answer, ttls, strict=False):
        item.ttl = ttl
    relay.lies = {(f"www.{zone}", "A"): reply}
    answer = server.ask(f"www.{zone}", want_dnssec=True).answer
    lookups = server.resolver.lookups
    entry = next(entry for key, entry in lookups.cache.items() if b"\3www" in key)
    served = [entry.answer.body[at : at + 4] for at in entry.answer.ttl_offsets]
    assert answer
    assert set(served) == {min(ttls[: len(reply.answer)]).to_bytes(4)}


def test_a_name_that_points_into_a_ttl_does_not_change_with_it(validating, relay, truth):
    """The target ends in bytes that read as a pointer only while the TTL is as it came."""
    server, reply = validating(cache={"max_ttl": 100}), truth("plain.zz.", "MX")
    judged(server, "other.plain.zz.")

    def handler(query):
        head = struct.pack("!6H", query.id, 0x8180, 1, 1, 0, 0) + b"\5plain\2zz\0\0\x0f\0\1"
        fields = b"\xc0\x0c" + struct.pack("!HHIH", 15, 1, 0xC00C, 9)
        return head + fields + b"\0\1\4mail" + (0xC000 + len(head) + 8).to_bytes(2)

    relay.handler = handler
    assert values(server.ask("plain.zz.", "MX")) == values(reply)


def test_a_signature_that_ends_while_it_is_checked(validating, truth, monkeypatch):
    server, verify = validating(), signatures.verify
    assert judged(server, "other.good.zz.") == "secure"
    ends = truth("www.good.zz.").answer[-1][0].expiration

    def slowly(*arguments):
        signature = verify(*arguments)
        server.clock.epoch = ends + 1
        return signature

    monkeypatch.setattr(signatures, "verify", slowly)
    reply = server.ask("www.good.zz.", want_dnssec=True)
    assert (security(reply), reply.answer[0].ttl) == ("secure", 0)


@pytest.mark.parametrize(("owner", "name"), [(sources.Sources, "fetch"), (signatures, "verify")])
def test_a_fault_of_our_own_leaves_nobody_waiting(validating, monkeypatch, caplog, owner, name):
    server = validating()
    assert judged(server, "other.good.zz.") == "secure"
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    reply = server.ask("www.good.zz.")
    assert (status(reply), error_text(reply)) == ("SERVFAIL", "internal error")
    assert server.hosted.call(lambda: server.resolver.lookups.pending) == {}
    assert "ZeroDivisionError" in caplog.text
    caplog.clear()


def test_an_upstreams_error_without_a_text_still_gives_a_cause(validating, relay):
    relay.lies = {("good.zz.", "DNSKEY"): made_up(rcode="REFUSED")}
    relay.edit = lambda reply: reply.use_edns(0, 0x8000, options=[dns.edns.EDEOption(14)])
    assert error_text(validating().ask("www.good.zz.")).endswith("replied with REFUSED")
