"""The anchors that we start from, and how the root's keys are followed (RFC 5011, RFC 8509)."""

import json
import os
import pathlib

import dns.flags
import dns.rrset
import pytest

from namesieve.dnssec.anchors import ROOT_ANCHORS, parse_anchor
from namesieve.errors import ConfigError
from tests.support.clock import ManualClock
from tests.support.lists import Loaded
from tests.support.messages import response, until
from tests.support.signed import DAY, Signer, judged

OLD, NEW, STRANGER = (Signer(".", seed) for seed in (1, 2, 3))
FILE = pathlib.Path("state/root-keys.json")


@pytest.mark.parametrize("file", ["root.ds", "root.key"])
def test_the_built_in_keys_are_those_of_debian(file):
    path = pathlib.Path("/usr/share/dns", file)
    if not path.exists():
        pytest.skip("needs the Debian package dns-root-data")
    theirs = {parse_anchor(line) for line in path.read_text().splitlines() if line.strip()}
    assert theirs == set(map(parse_anchor, ROOT_ANCHORS))
    assert {int.from_bytes(ds[:2]) for _, ds in theirs} == {20326, 38696}


def test_the_ways_to_write_an_anchor():
    tag, _, _, digest = OLD.anchor.split()[2:]
    lines = (
        f". 3600 IN DS {tag} ED25519 2 ( {digest[:9]} {digest[9:]} ) ; a comment",
        f". in dnskey {OLD.key}",
    )
    assert {parse_anchor(line) for line in lines} == {parse_anchor(OLD.anchor)}


@pytest.mark.parametrize(
    "line",
    [
        *("", ". A 192.0.2.1", ". DS 1 8", ". DS 99999 8 2 00", ". DS 1 8 2 00", ". DS 1 8 2 xyz"),
        *(
            ". DNSKEY 257 3 8 ?",
            ". DNSKEY",
            "a..b DS 1 8 1 " + "00" * 20,
            ". DS 1 200 2 " + "0" * 64,
        ),
        f". DNSKEY {OLD.revoked}",
    ],
)
def test_an_anchor_that_cannot_be_used_is_an_error(write, line):
    with pytest.raises(ConfigError, match="trust_anchors"):
        Loaded(write("c.toml", f'upstreams = []\n[dnssec]\ntrust_anchors = ["{line}"]'))


class Root:
    """A root that has every name. `signers` sign its keys, and the last of them all else."""

    def __init__(self, serve, upstream):
        self._serve, self.clock = serve, ManualClock()
        self.publish([OLD.key], OLD)
        upstream.handler = self._reply

    def publish(self, keys, *signers):
        self._keys, self._signers = keys, signers

    def start(self, anchor=OLD.anchor):
        wall, self.clock = self.clock.wall(), ManualClock()
        self.clock.epoch = wall
        dnssec = {"validate": True, "trust_anchors": [anchor]}
        keys = {"dnssec": dnssec, "state_dir": "state", "cache": {"snapshot": False}}
        self.server = self._serve(clock=self.clock, **keys)

    def after(self, seconds):
        """Return the keys that the sentinels then show as trusted."""
        self.clock.epoch += seconds
        self.server.hosted.call(self.server.resolver.lookups.flush)
        names = {key: f"root-key-sentinel-is-ta-{key.tag:05}.zz" for key in (OLD, NEW, STRANGER)}
        return {key for key, name in names.items() if judged(self.server, name) == "secure"}

    def _reply(self, query):
        now, rtype = self.clock.wall(), query.question[0].rdtype.name
        if rtype != "DNSKEY":
            data = {"A": "A 192.0.2.1", "TXT": "TXT x"}.get(rtype)
            reply = response(query, f"@ 60 {data}") if data else response(query)
            return self._signers[-1].signed(reply, now)
        reply, keys = response(query), dns.rrset.from_rdata_list(".", 60, self._keys)
        reply.answer.append(keys)
        for signer in self._signers:
            key = signer.revoked if signer.revoked in self._keys else signer.key
            reply.answer.append(signer.signature(keys, now, key))
        return reply


@pytest.fixture
def root(serve, upstream):
    root = Root(serve, upstream)
    root.start()
    return root


def saved(field):
    return json.loads(FILE.read_text())[field] if FILE.exists() else None


def test_a_whole_rollover_with_a_restart_at_each_step(root):
    def restart(field):
        until(lambda: saved(field))
        root.server.stop()
        root.start()

    root.publish([OLD.key, NEW.key], OLD)
    assert root.after(0) == {OLD}
    restart("pending")
    assert root.after(30 * DAY - 1) == {OLD}
    assert root.after(1) == {OLD, NEW}
    restart("added")
    root.publish([OLD.revoked, NEW.key], OLD, NEW)
    assert root.after(DAY) == {NEW}
    restart("revoked")
    root.publish([OLD.key, NEW.key], OLD)
    assert root.after(DAY) == set()
    root.publish([OLD.key, NEW.key], NEW)
    assert root.after(DAY) == root.after(40 * DAY) == {NEW}
    assert saved("version") == 1


def test_a_key_that_was_withdrawn_waits_anew(root):
    for keys, days in (([NEW.key], 0), ([], 20), ([NEW.key], 5), ([NEW.key], 29)):
        root.publish([OLD.key, *keys], OLD)
        assert root.after(days * DAY) == {OLD}
    assert root.after(DAY) == {OLD, NEW}


@pytest.mark.parametrize("has_vouched", [True, False])
def test_a_pending_key_waits_anew_only_if_all_its_vouchers_are_revoked(root, has_vouched):
    root.publish([OLD.key, NEW.key], OLD)
    root.after(0)
    assert root.after(30 * DAY) == {OLD, NEW}
    root.publish([OLD.key, NEW.key, STRANGER.key], OLD, *[NEW] * has_vouched)
    root.after(0)
    until(lambda: saved("added") and saved("pending"))
    root.server.stop()
    root.start()
    root.publish([OLD.revoked, NEW.key, STRANGER.key], OLD, NEW)
    assert root.after(20 * DAY) == {NEW}
    assert (STRANGER in root.after(10 * DAY)) == has_vouched


def test_a_stranger_can_neither_add_nor_revoke(root):
    for keys in ([OLD.key, STRANGER.key], [OLD.revoked, STRANGER.key]):
        root.publish(keys, STRANGER)
        assert root.after(0) == root.after(31 * DAY) == set()
    root.publish([OLD.key], OLD)
    assert root.after(0) == {OLD}


def test_a_revocation_drops_what_the_key_vouched_for(root):
    assert judged(root.server, "a.zz") == "secure"
    root.publish([OLD.revoked], OLD)
    root.server.ask(".", "DNSKEY")
    assert judged(root.server, "a.zz") == "SERVFAIL"


def test_an_idle_server_sees_a_new_key(root):
    root.publish([OLD.key, NEW.key], OLD)
    root.server.advance(3600)
    assert until(lambda: saved("pending"))


def test_a_crash_while_saving_leaves_the_last_state(root, monkeypatch, caplog):
    def fail(*_):
        raise OSError(5, "Input/output error")

    root.publish([OLD.key, NEW.key], OLD)
    root.after(0)
    before = until(lambda: saved("pending"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        assert root.after(30 * DAY) == {OLD, NEW}
        until(lambda: "cannot save the root's keys" in caplog.text)
    assert saved("pending") == before
    root.server.stop()
    root.start()
    assert root.after(0) == {OLD, NEW}


@pytest.mark.parametrize(
    ("content", "cause", "is_kept"),
    [
        ('{"version": 1, "conf', "truncated", False),
        ("{}", "version", False),
        ('{"version": 1, "configured": [], "added": ["x"]}', "hexadecimal", False),
        ('{"version": 2}', "newer namesieve", True),
    ],
)
def test_a_file_that_cannot_be_used(root, caplog, content, cause, is_kept):
    root.server.stop()
    FILE.parent.mkdir(exist_ok=True)
    FILE.write_text(content)
    root.start()
    assert cause in caplog.text
    root.publish([OLD.key, NEW.key], OLD)
    assert root.after(0) == {OLD}
    if not is_kept:
        until(lambda: FILE.read_text() != content)
    root.server.stop()
    assert (FILE.read_text() == content) == is_kept


def test_what_was_learned_under_other_anchors_is_not_trusted(root):
    root.publish([OLD.key, NEW.key], OLD)
    root.after(0)
    root.after(30 * DAY)
    until(lambda: saved("added"))
    root.server.stop()
    root.start(STRANGER.anchor)
    root.publish([NEW.key], NEW)
    assert root.after(0) == set()


def test_sentinels(root):
    def ask(word, key, rtype="A", **options):
        return judged(root.server, f"Root-Key-Sentinel-{word}-ta-{key.tag:05}.zz", rtype, **options)

    assert (ask("is", OLD), ask("not", OLD)) == ("secure", "SERVFAIL")
    assert (ask("is", NEW), ask("not", NEW)) == ("SERVFAIL", "secure")
    assert ask("is", NEW, "TXT") == "secure"
    assert ask("is", NEW, flags=dns.flags.RD | dns.flags.CD) == "insecure"


def test_only_the_name_asked_is_a_sentinel(root, upstream):
    sentinel, truth = f"root-key-sentinel-not-ta-{OLD.tag:05}", upstream.handler
    aliases = {"alias.zz.": f"{sentinel}.zz.", f"{sentinel}.out.": "pc.lan."}

    def handler(query):
        name = query.question[0].name.to_text()
        if name == "pc.lan.":
            return response(query, "@ 60 A 192.0.2.1")
        if target := aliases.get(name):
            return OLD.signed(response(query, f"@ 60 CNAME {target}"), root.clock.wall())
        return truth(query)

    upstream.handler = handler
    for _ in range(3):
        found = [judged(root.server, name) for name in (*aliases, f"{sentinel}.zz")]
        assert found == ["secure", "insecure", "SERVFAIL"]
