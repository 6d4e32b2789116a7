"""A follower of a first server that sends what the test says; and two servers behind glibc."""

import contextlib
import hashlib
import io
import json
import os
import pathlib
import queue
import shlex
import shutil
import sys
import tomllib
import zipfile

import pytest

from namesieve.config.followed import FollowedCopy, follow_warnings
from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.config.units import ENDLESS
from namesieve.errors import ConfigError
from namesieve.lists.store import ListStore
from namesieve.service import firstserver, following
from namesieve.service.offer import offer_of
from namesieve.system import archives, stored
from tests.support.messages import errors, status, until, values
from tests.support.programs import in_namespace
from tests.support.site import Handler, Site


class FakeHandler(Handler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        if self.path.endswith("files"):
            return self.reply(200, self.server.files)
        self.server.heard.put(json.loads(body))
        return self.reply(200, self.server.news.get())


class FakeFirst(Site):
    def __init__(self):
        super().__init__()
        self.RequestHandlerClass = FakeHandler
        self.url = self.url.removesuffix("/list")
        self.heard, self.news = queue.Queue(), queue.Queue()

    def handle_error(self, *_):
        pass  # the follower has hung up

    def send(self, config, files=None, **keys):
        """Return what the follower says of it."""
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in (files or {}).items():
                archive.writestr(name, content)
        self.files = packed.getvalue()
        news = {"turn": "1", "release": "9.0", "pause": 0, "client_pauses": {}, "config": config}
        with contextlib.suppress(ValueError):
            news["config"] = json.dumps(tomllib.loads(config))
        news["digest"] = hashlib.sha256(self.files).hexdigest()
        self.news.put(json.dumps(news | keys).encode())
        return self.heard.get(timeout=30)["problem"]


def test_what_arrives_is_not_trusted(serve, write, tmp_path, monkeypatch, caplog):
    for name in ("BREATH", "RETRY_WHEN_REFUSED"):
        monkeypatch.setattr(following, name, 0.001)
    monkeypatch.setattr(archives, "MAX_BYTES", 1 << 20)
    monkeypatch.setattr(firstserver, "MAX_NEWS", 1 << 20)
    monkeypatch.setenv("NAMESIEVE_FOLLOW_TOKEN", "any")
    hosts = write("dnsrelay.txt", "192.0.2.66 secret.example\n")
    zone = write("private.zone", "secret.example. A 192.0.2.66\n")
    with FakeFirst() as first:
        server = serve(f'follow = "{first.url}"', state_dir="state")
        first.heard.get(timeout=30)
        good = 'block = ["ads.example"]\n'
        assert first.send(good + 'lists = [{source = "l"}]', {"l": "listed.example"}) is None
        outside = set(tmp_path.iterdir())
        up = "../../../"
        for config, files, cause in [
            ("shiny = true", {}, "unknown key"),
            ("version = 2", {}, "upgrade it (the first server runs 9.0"),
            ("block = [", {}, "is damaged"),
            ("lists = 3\ndevices = 4", {}, "two brackets"),
            (f'lists = [{{source = "{hosts}"}}]', {}, "not among the files"),
            (f'lists = [{{source = "{up}dnsrelay.txt"}}]', {}, "not among the files"),
            ('lists = [{source = "../copy.json"}]', {}, "not among the files"),
            (f'lists = [{{source = "file://{hosts}"}}]', {}, "no such file"),
            ('lists = [{source = "~/dnsrelay.txt"}]', {}, "/~/dnsrelay.txt: no such file"),
            (f'zones = [{{file = "{zone}"}}]', {}, "not among the files"),
            (f'recursion.root_hints = "{zone}"', {}, "not among the files"),
            ('zones = ["z"]', {"z": f"$INCLUDE {zone}"}, "not among the files"),
            ('zones = ["z"]', {"z": "$INCLUDE d/y", "d/y": f"$INCLUDE ../{up}x"}, "not among"),
            ("", {"a": "", "a/b": ""}, "cannot keep a copy"),
            ("", {"bomb": "0" * (2 << 20)}, "unpacks to over 1 MB"),
            ("?" * (2 << 20), {}, "reply is over 1 MB"),
        ]:
            assert cause in first.send(config, files), config[:80]
            assert errors(server.ask("listed.example")) == [15]
        assert "newer namesieve" in first.send(good, version=2)
        assert first.send(good, client_pauses={"no such/form": 5})
        assert first.send(good, pause=1e300) is None
        assert server.service.serving.paused_until <= server.clock.wall() + ENDLESS

        ignored = f"""
            {good}
            profile = "relay"
            listen = ["127.0.0.2:0"]
            state_dir = "{tmp_path}/planted"
            ca_file = "{hosts}"
            tls_cert = "{hosts}"
            follow = "http://127.0.0.1:9"
            redis = "unix://{tmp_path}/socket"
            devices.leases = ["{hosts}"]
            query_log.jsonl = "{tmp_path}/planted"
            forwarding.client_cert = "{hosts}"
            lists = [{{source = "d.conf"}}]
        """
        files = {"d.conf": f"addn-hosts={hosts}\nhostsdir={up}", f"{up}planted": "", "/abs": ""}
        assert first.send(ignored, files) is None
        settings = server.service.settings
        assert (settings.redis, settings.log_targets, settings.devices.files) == (None, None, [])
        assert sum("not among the files" in text for text in settings.warnings) == 2
        assert values(server.ask("secret.example")) == ["192.0.2.1"]
        assert errors(server.ask("ads.example")) == [15]
        assert set(tmp_path.iterdir()) == outside
        server.stop()
        first.news.put(b"")
    assert "the last copy serves" in caplog.text


def test_what_only_a_new_copy_can_mend_does_not_stop_the_start(write):
    os.makedirs("state/followed-1")
    own = 'follow = "https://192.0.2.2"\nstate_dir = "state"\n'
    path = write("c.toml", own + 'rules = [{group = "kids", block = ["games.example"]}]')
    for config, files in (('{"from_a_newer_release": 1}', []), ("{}", ["../x"]), ("{}", ["lost"])):
        stored.save("state/followed-1/copy.json", FollowedCopy(config, "", "a", files))
        settings = load(Source(str(path)), ListStore())
        assert (settings.document.followed, settings.upstreams) == (None, [])


def test_without_a_copy_it_sends_devices_to_their_other_server(serve, caplog):
    server = serve('follow = "http://127.0.0.1:9"\nupstreams = []', state_dir="state")
    server.reload('follow = "http://127.0.0.1:9"\nfollow_token = "any"')
    assert status(server.ask("ads.example")) == "REFUSED"
    until(lambda: "connection refused; there is no copy yet, so queries are refused" in caplog.text)


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("c.toml", 'profile = "filter"\nblock_reply = "nxdomain"\nforwarding.timeout = "1.5s"', {}),
        ("c.toml", 'profile = "relay"\ngroups.none.clients = []', {"dnssec.validate": True}),
        ("c.toml", 'query_log.max_size = "2000GB"', {}),
        ("c.json", '{"forgedRequestsTTL": 77, "requestsToForge": [%s]}', {}),
    ],
)
def test_flags_profiles_and_json_travel(name, text, keys, write):
    def served(source):
        settings = load(source, ListStore())
        config, document = settings.config, settings.document
        records = sorted((r.pattern, r.ttl, r.rdata) for f in document.records for r in f.records)
        lists = [(pathlib.Path(item.source).read_text(), item.mode) for item in settings.lists]
        shared = ("upstreams", "block_reply", "forwarding", "groups", "dnssec", "query_log")
        return settings, [records, lists, *(getattr(config, key) for key in shared)]

    write("dnsrelay.txt", "192.0.2.3 relayed.example\n")
    path = write(name, text.replace("%s", '{"hostName": "*.a.example", "ip": "192.0.2.4"}'))
    flags = {"records": ["*.test=192.0.2.2"], "lists": [(str(write("l", "b.example")), "block")]}
    first, expected = served(
        Source(str(path), overrides={"upstreams": ["127.0.0.1:9"]} | keys, **flags)
    )
    offer = offer_of(first)
    os.makedirs("state/followed-1/a")
    for file, (origin, _) in offer.files.items():
        shutil.copy(origin, f"state/followed-1/a/{file}")
    own = {"follow": "https://192.0.2.2", "state_dir": "state"}
    second, found = served(Source(overrides=own, on_trial=FollowedCopy(offer.config, "", "a", [])))
    assert found == expected
    assert all(address.ip.is_loopback for address in second.listen)


def test_the_address_to_follow():
    assert "unencrypted" in follow_warnings("http://192.0.2.2:8053")[0]
    assert follow_warnings("https://192.0.2.2:8053#dns.test") == []
    for url in ("", "192.0.2.2", "file:///etc", "https://a:b@host", "http://[", "http://a:99999"):
        with pytest.raises(ConfigError, match="give the first server's dashboard"):
            follow_warnings(url)


def test_a_stub_resolver_never_notices_a_kill_a_restart_or_an_edit(tmp_path):
    root = pathlib.Path(__file__).parents[2]
    path = os.pathsep.join([*filter(None, [os.environ.get("PYTHONPATH")]), str(root)])
    script = f"""
        printf 'nameserver 127.0.0.2\\nnameserver 127.0.0.3\\n' > resolv.conf
        echo 'options timeout:1 attempts:5' >> resolv.conf  # for a query that a kill swallows
        echo 'hosts: dns' > nsswitch.conf
        mount --bind resolv.conf /etc/resolv.conf
        mount --bind nsswitch.conf /etc/nsswitch.conf
        PYTHONPATH={shlex.quote(path)} {sys.executable} -m tests.support.twoservers
    """
    assert "no look-up failed" in in_namespace(script, tmp_path)
