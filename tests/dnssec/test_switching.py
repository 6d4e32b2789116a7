"""Nothing that was stored under other trust is served as validated, and trust changes live."""

import contextlib
import datetime
import shutil
import subprocess
import sys

import dns.flags
import dns.rrset

from namesieve.cache.shared import _checksum
from tests.cache.test_redis import Redis, connected
from tests.cache.test_snapshot import FORMAT_1, later
from tests.support.messages import status, until, values
from tests.support.running import run
from tests.support.signed import Signer, judged


def claim_ad(reply):
    reply.flags |= dns.flags.AD


def test_switching_and_new_anchors_apply_at_once(serve, relay, world):
    relay.edit = claim_ad
    server = serve(clock=world.clock(), upstreams=[relay.address])
    on = '[dnssec]\nvalidate = true\ntrust_anchors = ["{}"]\n'.format
    for text, verdicts in [
        ("", "secure secure secure"),  # as the upstream says
        (on(world.anchor), "secure SERVFAIL insecure"),
        (on(Signer(".", 1).anchor), "SERVFAIL SERVFAIL SERVFAIL"),
        (on(world.anchor_for("wrong.zz.")), "insecure SERVFAIL insecure"),
        (on(world.anchor) + 'insecure = ["wrong.zz"]', "secure insecure insecure"),
        (on(world.anchor) + 'insecure = ["."]', "insecure insecure insecure"),
        (on(world.anchor), "secure SERVFAIL insecure"),
        ("", "secure secure secure"),
    ]:
        server.reload(text)
        for _ in range(3):  # a miss, a hit and a ready reply
            found = [judged(server, f"www.{zone}.zz") for zone in ("good", "wrong", "plain")]
            assert found == verdicts.split(), text


def test_the_ad_of_a_route_that_is_not_validated_is_cleared(serve, relay, world):
    relay.edit = claim_ad
    server = serve(clock=world.clock(), routes={"zz": [relay.address]})
    assert judged(server, "www.wrong.zz") == "secure"
    server.reload(f'[dnssec]\nvalidate = true\ntrust_anchors = ["{world.anchor}"]')
    for name in ("www.wrong.zz", "www.good.zz") * 2:
        assert judged(server, name) == "insecure"


def test_a_domain_cannot_be_insecure_for_one_group(write):
    text = (
        '[groups.a]\nclients = ["::1"]\n[[temporary]]\nuntil = 2040-01-01T00:00:00Z\ngroup = "a"\n'
    )
    result = run("check", "-s", "127.0.0.1:9", "-c", write("c", text + 'insecure = ["x.zz"]'))
    assert result.returncode
    assert "holds for all groups" in result.stdout + result.stderr


def test_a_domain_is_insecure_for_a_while(validating, world):
    end = datetime.datetime.fromtimestamp(world.now + 600, datetime.UTC).isoformat()
    text = f'[[temporary]]\nuntil = {end}\ninsecure = ["expired.zz", "good.zz"]'
    server = validating(text, cache={"min_ttl": "2h"})
    names = ("www.expired.zz", "nowhere.expired.zz", "www.sub.good.zz", "www.hashed.zz")
    for seconds in (0, 599):
        server.advance(seconds)
        assert [judged(server, name) for name in names] == [*["insecure"] * 3, "secure"]
    server.advance(1)
    assert [judged(server, name) for name in names] == [*["SERVFAIL"] * 2, *["secure"] * 2]


def test_the_snapshot_keeps_verdicts_and_gives_none_to_older_answers(
    serve, validating, relay, world
):
    relay.edit = claim_ad
    server = serve(clock=world.clock(), upstreams=[relay.address], state_dir="state")
    assert judged(server, "www.wrong.zz") == "secure"
    server.stop()
    server = validating(state_dir="state")
    assert judged(server, "www.wrong.zz") == "SERVFAIL"
    assert (judged(server, "www.good.zz"), judged(server, "www.plain.zz")) == ("secure", "insecure")
    server.stop()
    relay.edit = lambda reply: reply.set_rcode(2)
    server = validating(state_dir="state", clock=world.clock(60))
    assert (judged(server, "www.good.zz"), judged(server, "www.plain.zz")) == ("secure", "insecure")
    server.advance(3600)
    assert judged(server, "www.good.zz") == "insecure"  # stale
    server.stop()
    server = validating(state_dir="state", dnssec={"trust_anchors": [Signer(".", 1).anchor]})
    assert judged(server, "www.good.zz") == "SERVFAIL"


def test_a_snapshot_of_format_1_opens_and_is_not_taken_as_validated(serve, tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "cache.snapshot")
    text = "[dnssec]\nvalidate = true"
    server = serve(text, state_dir=".", upstreams=["127.0.0.1:9"], clock=later(7))
    assert status(server.ask("a.example")) == "SERVFAIL"
    server.reload("")
    assert values(server.ask("a.example")) == ["192.0.2.1"]


def test_what_redis_holds_is_validated_by_each_reader(serve, validating, relay, world):
    relay.edit = claim_ad
    with contextlib.closing(Redis("--save", "")) as store:
        keys = {"redis": store.url, "cache": {"redis_timeout": "1s"}}
        trusting = connected(serve(clock=world.clock(), upstreams=[relay.address], **keys))
        assert judged(trusting, "www.wrong.zz") == "secure"
        until(store.answers)
        first = connected(validating(**keys))
        assert (judged(first, "www.wrong.zz"), judged(first, "www.good.zz")) == (
            "SERVFAIL",
            "secure",
        )
        (key,) = until(lambda: [key for key in store.answers() if b":www.good.zz:" in key])
        asked = len(relay.received)
        assert judged(connected(validating(**keys)), "www.good.zz") == "secure"
        assert len(relay.received) == asked
        rest = store.client.get(key)[8:].replace(bytes([192, 0, 2, 1]), bytes([203, 0, 113, 1]))
        store.client.set(key, _checksum(key, rest) + rest)
        reply = connected(validating(**keys)).ask("www.good.zz", want_dnssec=True)
        assert "192.0.2.1" in values(reply)
        assert "www.good.zz" in relay.names[asked:]


def test_nothing_of_it_is_imported_until_it_is_switched_on(upstream):
    script = f"""
import pathlib, sys
from namesieve.config.source import Source
from namesieve.library.thread import ServerThread
from namesieve.service.supervisor import Supervisor
from namesieve.system.clock import Clock
from namesieve.system.loops import new_loop

def show():
    print([name in sys.modules for name in ("namesieve.dnssec", "cryptography")])

path = pathlib.Path("c.toml")
path.write_text(text := 'listen = ["127.0.0.1:0"]\\nupstreams = ["{upstream.address}"]\\n')
service = Supervisor(Source(str(path), keeps_state=False), Clock())
thread = ServerThread(service, new_loop)
thread.started.result()
show()
path.write_text(text + "[dnssec]\\nvalidate = true")
thread.wait_for(service.reload())
show()
thread.stop()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.splitlines() == ["[False, False]", "[True, True]"], result.stderr
