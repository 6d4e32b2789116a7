"""A follower and its first server, both real."""

import asyncio
import pathlib
import re
import tomllib

import httpx2
import pytest
from playwright.sync_api import expect

from namesieve.config.schema import Config
from namesieve.config.units import ENDLESS
from namesieve.errors import NamesieveError
from namesieve.service import following
from namesieve.service.doctor.following import check_following
from namesieve.service.doctor.running import describe_servers
from namesieve.service.firstserver import FirstServer
from namesieve.service.offer import CheckIn
from namesieve.upstream.locate import by_system
from tests.support.messages import errors, status, until, values
from tests.support.running import put, run
from tests.support.upstream import free_port

FIRST = """
block = ["inline.example"]
zones = ["lab.zone"]
devices.leases = ["first.leases"]
cache = { size = 500, max_ttl = "2h" }
records = { "nas.home.arpa" = "192.0.2.7", "tv.home.arpa" = "192.0.2.8" }
groups.free = { clients = ["127.0.0.9"], skip_lists = ["ads.txt"] }
lists = [{ source = "ads.txt" }, { source = "dnsmasq.conf" }]

[[rules]]
block = ["awhile.example"]
until = 2099-01-01T00:00:00Z
"""


def blocked(server, name, **options):
    return errors(server.ask(name, **options)) == [15]


def stats(server):
    return server.hosted.wait_for(server.service.commands.handle("stats", {}))


def states(first):
    return [item["state"] for item in stats(first)["followers"]]


def findings(server):
    (running,) = describe_servers(server.service.source)
    return [(item.status, item.text) for item in check_following(running)]


def stored_in(folder):
    files = (path for path in pathlib.Path(folder).rglob("*") if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(following, "BREATH", 0.01)


def test_from_the_follow_command_to_promotion(with_web, serve, write, certificates, tmp_path):
    write("ads.txt", "ads.example\n")
    write("first.leases", "")
    (tmp_path / "an other").mkdir()
    write(
        "lab.zone", f'$ORIGIN lab.test.\n$INCLUDE "{write("an other/more", "www A 192.0.2.5")}"\n'
    )
    write("dnsmasq.conf", f"addn-hosts={write('an other/hosts', '192.0.2.6 pc.lan')}\n")
    first = with_web(FIRST, certificates.client(), block_reply="nxdomain", **certificates.shown)
    token = first.http.post("issue_token", json={"name": "attic"}).json()["token"]
    assert token not in (tmp_path / "state/follow-tokens.json").read_text()
    for route in ("stats", "backup"):
        assert (
            first.http.get(route, headers={"authorization": f"Bearer {token}"}).status_code == 401
        )

    assert first.http.post(first.url + "api/auth", json={"password": token}).status_code == 401
    as_session = {"sid": token, "authorization": f"Bearer {token}"}
    assert first.http.get(first.url + "api/dns/blocking", headers=as_session).status_code == 401

    # Its clock is years off, and it starts as the package does, with upstreams of its own.
    own = 'listen = ["127.0.0.1:0"]\nstate_dir = "second"\nupstreams = ["127.0.0.1:9"]\n'
    second = serve(own)
    command = ["follow", f"{first.url}#dns.test", "-c", second.path]
    assert "follow_ca names" in run(*command, input=token).stderr
    command += ["--ca", certificates.cert]
    assert "itself" in run(*command, "--state-dir", "state", input=token).stderr
    assert second.path.read_text() == own
    assert "now follows" in run(*command, input=token).stdout
    assert stats(second)["following"]["in_step_since"]
    assert second.path.stat().st_mode & 0o007 == 0
    until(lambda: states(first) == ["in step"])

    def check_the_set_up():
        for name in ("ads.example", "inline.example", "awhile.example"):
            assert blocked(second, name)
        assert values(second.ask("ads.example", source="127.0.0.9")) == ["192.0.2.1"]
        assert values(second.ask("www.lab.test")) == ["192.0.2.5"]
        assert values(second.ask("pc.lan")) == ["192.0.2.6"]
        assert values(second.ask("nas.home.arpa")) == ["192.0.2.7"]

    check_the_set_up()
    copy = b"".join(content for _, content in stored_in("second").values())
    for secret in ("PRIVATE KEY", first.token, "tls_", "first.leases"):
        assert secret.encode() not in copy
    assert [findings(server)[0][0] for server in (first, second)] == ["ok", "ok"]
    assert 'followers{state="in_step"} 1' in first.http.get(first.url + "metrics").text

    own = second.path.read_text() + 'cache.size = 7\nrecords.tv.home.arpa = "192.0.2.9"\n'
    second.reload(own)
    cache = second.service.settings.config.cache
    assert (cache.size, cache.max_ttl) == (7, 7200)
    assert values(second.ask("tv.home.arpa")) == ["192.0.2.9"]
    assert "sets cache.size itself" in second.service.settings.warnings[0]

    change = {"op": "add_rule", "effect": "block", "name": "new.example"}
    assert first.http.post("change", json={"change": change}).is_success
    until(lambda: blocked(second, "new.example"))
    write("ads.txt", "ads.example\nmore.example\n")
    first.reload()
    until(lambda: blocked(second, "more.example"))

    # A slip in the first's file changes nothing, and its pauses still come.
    put(first.path, "block = [")
    until(lambda: first.service.reload_error)
    first.http.post("pause", json={"duration": "1h", "client": "127.0.0.5"})
    until(lambda: not blocked(second, "ads.example", source="127.0.0.5"))
    assert blocked(second, "ads.example")
    first.http.post("pause", json={"duration": "10m"})
    until(lambda: not blocked(second, "ads.example"))
    assert stats(second)["paused_until"] - second.clock.wall() == pytest.approx(600, abs=60)
    first.http.post("resume")
    until(lambda: blocked(second, "ads.example", source="127.0.0.5"))

    until(lambda: states(first) == ["in step"])
    before = stored_in("second")
    first.hosted.call(first.service.commands.followers.announce)
    until(lambda: states(first) == ["in step"])
    assert stored_in("second") == before

    first.http.post("revoke_token", json={"name": "attic"})
    until(lambda: stats(second)["following"]["problem"])
    assert "does not know the token" in findings(second)[0][1]
    check_the_set_up()

    config = second.service.settings.config
    assert "now a first server" in run("promote", "-c", second.path).stdout
    assert stats(second)["following"] is None
    check_the_set_up()
    assert blocked(second, "more.example")
    promoted = second.service.settings.config
    for key in ("cache", "records", "rules", "upstreams", "listen"):
        assert getattr(promoted, key) == getattr(config, key)
    assert tomllib.loads(second.path.read_text())["zones"] == ["followed/lab.zone"]


def test_the_follow_command_says_when_the_copy_cannot_be_used(with_web, serve):
    place = f"127.0.0.1:{free_port()}"
    second = serve(f'listen = ["{place}"]\nstate_dir = "second"\nupstreams = ["127.0.0.1:9"]\n')
    first = with_web(upstreams=[place])
    result = run("follow", first.url, "-c", second.path, input=first.token)
    assert result.returncode
    assert "would be a loop" in result.stderr
    assert "queries are refused" in result.stderr


def test_the_follow_command_keeps_what_this_machine_needs(with_web, write):
    first = with_web()
    own = 'state_dir = "second"\nuser = "nobody"\nredis = "unix:///run/redis.sock"\n'
    (path := write("second.toml", own + 'block = ["old.example"]\n')).chmod(0o644)
    result = run("follow", first.url, "-c", path, input=first.token)
    assert path.read_text().startswith(own + "follow = ")
    assert path.stat().st_mode & 0o777 == 0o644  # or that user could never reload it
    assert "any user can read the token" in result.stderr


def test_a_wrong_address_gets_its_mend(with_web, certificates):
    plain, secure = with_web(), with_web(state_dir="secure", **certificates.shown)

    async def ask(url):
        first = FirstServer(Config(follow=url, follow_token="any"), by_system)
        async with first.connection():
            await first.news(CheckIn())

    for url, mend in (
        (plain.url + "admin", "no dashboard of 0.2 or later"),
        (plain.url.replace("http:", "https:"), "write http://"),
        (secure.url.replace("https:", "http:"), "write https://"),
    ):
        with pytest.raises(NamesieveError, match=mend):
            asyncio.run(ask(url))


def test_both_dashboards(with_web, visit):
    first = with_web('block = ["ads.example"]')
    page = visit(first)
    page.get_by_role("link", name="Settings").click()
    page.get_by_label("Name of a new token").fill("attic")
    page.get_by_role("button", name="Issue a token").click()
    token = page.get_by_role("dialog").locator("pre").nth(1).inner_text()
    page.keyboard.press("Escape")
    second = with_web(f'follow = "{first.url}"', state_dir="second", follow_token=token)
    second.reload(f'follow = "{first.url}"\nfollow_token = "{token}"')
    expect(page.get_by_text("in step", exact=True)).to_be_visible()

    other = visit(second)
    expect(other.locator("#notices")).to_contain_text("In step since")
    expect(other.get_by_role("button", name="Pause")).to_be_hidden()
    other.get_by_role("link", name="Rules").click()
    expect(other.locator("main")).to_contain_text("ads.example")
    link = other.get_by_role("link", name="the first server")
    expect(link).to_have_attribute("href", first.url + "#/rules")

    change = {"change": {"op": "add_rule", "effect": "allow", "name": "ads.example"}}
    for route, body in (("pause", {}), ("resume", {}), ("change", change), ("undo", {"id": 2})):
        assert first.url.rstrip("/") in second.http.post(route, json=body).json()["error"]
    history = second.http.get("history").text
    assert ("follow_token" in history, token in history) == (True, False)
    assert "namesieve_in_step 1" in httpx2.get(second.url + "metrics", timeout=30).text
    # So there is no chain, no loop, and no server that follows itself.
    assert "itself a follower" in second.http.post("follow/news", json={}).json()["error"]
    assert httpx2.post(first.url + "api/v1/follow/files", timeout=30).status_code == 401

    # A pause with no end must not outlast a first server that is away.
    first.http.post("pause", json={"duration": ENDLESS})
    expect(other.locator("#notices")).to_contain_text("paused until you resume it")
    until(lambda: states(first) == ["in step"])  # its question is open, so its leaving is seen
    second.reload('follow = "http://127.0.0.1:9"\nfollow_token = "any"')
    expect(other.locator("#notices")).to_contain_text(
        re.compile("cannot reach.*The last copy serves")
    )
    other.get_by_role("button", name="Resume").click()
    expect(other.get_by_role("button", name="Pause")).to_be_visible()
    until(lambda: states(first) == ["gone"])
    assert findings(first)[0][0] == "wrong"
    said = {"name": "old", "problem": "unknown key"}
    assert first.http.post("follow/news", json=said).is_success
    assert ("wrong", "127.0.0.1, old is behind: unknown key") in findings(first)
    page.get_by_role("button", name="Forget").click()
    until(lambda: states(first) == ["behind"])
    assert status(second.ask("ads.example")) == "NXDOMAIN"
