"""`dns_server` is not in any conftest.py: pytest finds it through the entry point."""

import time

import pytest

from namesieve import ConfigError, UpstreamError, query
from tests.support.messages import WAIT, Client, question, until


def test_it_answers_and_records(dns_server):
    dns_server.add("*.test", "10.0.0.1")
    names = ("A.test", "a.test", "b.example")
    replies = [query(name, server=dns_server.address, timeout=WAIT) for name in names]
    assert [reply.values or reply.rcode for reply in replies] == [["10.0.0.1"]] * 2 + ["REFUSED"]
    assert dns_server.queries == [("a.test", "A", "udp")] * 2 + [("b.example", "A", "udp")]


@pytest.mark.parametrize("how", ["servfail", "nxdomain", "timeout", "truncate"])
def test_faults_hit_only_their_names_until_healed(dns_server, how):
    def ask(name):
        try:
            return query(
                name,
                server=dns_server.address,
                timeout=0.2 if how == "timeout" and name == "a.bad.test" else WAIT,
                retries=0,
            ).rcode.lower()
        except UpstreamError:
            return "timeout"

    dns_server.add("*.test", "10.0.0.1")
    dns_server.fail("*.bad.test", how)
    assert ask("a.bad.test") == ("noerror" if how == "truncate" else how)
    protocols = [item.protocol for item in until(lambda: dns_server.queries)]
    assert protocols == (["udp", "tcp"] if how == "truncate" else ["udp"])
    assert ask("bad.test") == "noerror"
    dns_server.heal("*.bad.test")
    assert ask("b.bad.test") == "noerror"
    with pytest.raises(ConfigError, match="servfail"):
        dns_server.fail("a.test", "explode")


@pytest.mark.parametrize("tcp", [False, True])
def test_a_delayed_reply_is_overtaken(dns_server, tcp):
    dns_server.delay("slow.test", 3600)
    dns_server.delay("late.test", 0.05)
    with Client(dns_server.address, tcp) as client:
        client.send(question("slow.test", id=1)).send(question("fast.test", id=2))
        assert client.read().id == 2
        sent = time.monotonic()
        assert client.send(question("late.test", id=3)).read().id == 3
        assert time.monotonic() - sent >= 0.05
