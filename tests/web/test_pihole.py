"""Pi-hole's API, with `hole` and `pihole6api`, and with the requests that other clients make."""

import asyncio
import contextlib
import json
import os
import pathlib
import re
import time
import types
from urllib.parse import quote

import aiohttp
import hole
import httpx2
import pytest
from pihole6api import PiHole6Client
from starlette.requests import Request

from namesieve.config.source import default_path
from namesieve.querylog.rows import Row
from namesieve.querylog.store import LogStore
from namesieve.system.clock import Clock
from namesieve.web.bodies import MAX_BODY
from namesieve.web.pihole import figures, logins
from tests.support.messages import errors, until, values
from tests.support.running import run
from tests.web.conftest import TOKEN

RECORDS = """\
# A comment that must stay.
[records]
"NAS.home.arpa." = ["300 A 10.0.0.5", "fd00:0::5", "TXT hello"]
"git.home.arpa" = "cname NAS.home.arpa."
"*.lab.test" = "10.0.0.6"
"""


def client_of(url, **headers):
    return httpx2.Client(base_url=url + "api/", headers=headers, timeout=30)


@contextlib.contextmanager
def logged_in(url, header="X-FTL-SID", **headers):
    with client_of(url, **headers) as http:
        reply = http.post("auth", content=json.dumps({"password": TOKEN}))
        http.headers[header] = reply.json()["session"]["sid"]
        http.cookies.clear()
        yield http


def refusal(reply):
    error = reply.json()["error"]
    assert set(error) == {"key", "message", "hint"}
    return reply.status_code, error["key"], error["message"]


def is_blocked(server):
    return errors(server.ask("ads.example")) == [15]


@pytest.fixture
def lists(write):
    write("ads.txt", "||ads.example^\n||more.example^\n@@||good.example^\n")
    write("watch.txt", "watched.example\n")
    return [{"source": "ads.txt"}, {"source": "watch.txt", "action": "audit"}]


class ShiftedClock(Clock):
    """It runs, and a test can skip time."""

    def __init__(self):
        super().__init__()
        self.skipped = 0
        self.now = lambda: time.monotonic() + self.skipped
        self.wall = lambda: time.time() + self.skipped


def test_the_clients_read_the_figures_and_switch_blocking(with_web, lists, upstream, caplog):
    server = with_web(RECORDS, clock=ShiftedClock(), lists=lists)
    for name in ("ads.example", "ads.example", "a.example", "a.example", "nas.home.arpa"):
        server.ask(name)
    until(lambda: len(server.http.get("queries").json()["queries"]) == 5)

    async def home_assistant(session):
        host = server.url.split("/")[2]
        # It tells version 6 by the one refusal or the other, according to its release.
        async with session.get(f"{server.url}api/info/version") as reply:
            assert (reply.status, (await reply.json())["error"]["key"]) == (401, "unauthorized")
        with pytest.raises(hole.HoleError, match=r"^Authentication failed: Invalid password$"):
            await hole.Hole(host, session, password="wrong_password").authenticate()

        async with hole.Hole(host, session, password=TOKEN) as api:
            await api.get_data()
            assert (api.dns_queries_today, api.ads_blocked_today) == (5, 2)
            assert (api.ads_percentage_today, api.domains_being_blocked) == (40, 2)
            assert (api.queries_forwarded, api.queries_cached, api.unique_domains) == (1, 2, 3)
            assert (api.unique_clients, api.clients_ever_seen) == (1, 1)
            assert api.top_ads == [{"domain": "ads.example", "count": 2}]
            assert api.top_queries[0] == {"domain": "a.example", "count": 2}
            assert [(i["ip"], i["count"]) for i in api.clients["clients"]] == [("127.0.0.1", 5)]
            places = [f"{i['ip']}:{i['port']}" for i in api.forward_destinations]
            assert places == ["blocklist:-1", "cache:-1", upstream.address]
            assert api.core_current.startswith("namesieve ")
            assert not any((api.core_update, api.web_update, api.ftl_update))

            await api.disable(True)  # as its switch does
            server.clock.skipped = 400 * 86400
            await api.get_data()
            assert (api.status, api.blocking_status["timer"]) == ("disabled", None)
            assert not is_blocked(server)
            await api.enable()
            assert (api.status, is_blocked(server)) == ("enabled", True)
            assert 0 < (await api.disable(600.0))["timer"] <= 600
            server.clock.skipped += 601
            await api.get_data()
            assert api.status == "enabled"

    async def with_session():
        async with aiohttp.ClientSession() as session:
            await home_assistant(session)

    asyncio.run(with_session())
    assert "blocking is paused until it is resumed" in caplog.text

    client = PiHole6Client(server.url, TOKEN)
    assert len(client.metrics.get_stats_top_domains(count=1)["domains"]) == 1
    assert client.metrics.get_stats_top_domains(blocked=True)["blocked_queries"] >= 2
    assert "all their queries" in client.metrics.get_stats_top_clients(True)["error"]["message"]
    assert client.dns_control.set_blocking_status(False)["timer"] is None
    assert not is_blocked(server)
    assert client.dns_control.set_blocking_status(True, 5)["timer"] is None
    client.config.add_local_a_record("tv.home.arpa", "10.0.0.9")
    client.config.add_local_cname("box.home.arpa", "tv.home.arpa", 60)
    assert values(server.ask("box.home.arpa")) == ["tv.home.arpa.", "10.0.0.9"]
    assert client.config.remove_local_cname("box.home.arpa", "tv.home.arpa", 60) == {}
    assert client.config.remove_local_a_record("tv.home.arpa", "10.0.0.9") == {}
    assert client.get_padd_summary()["error"]["key"] == "not_found"
    assert client.close_session() == {}
    assert server.path.read_text() == RECORDS

    # Homarr sends no content type, and takes only numbers.
    with logged_in(server.url, "sid") as homarr:
        summary = homarr.get("stats/summary").json()
        wanted = [summary["queries"][key] for key in ("total", "blocked", "percent_blocked")]
        assert all(number > 0 for number in (*wanted, summary["gravity"]["domains_being_blocked"]))
        for body, has_timer in ((',"timer":300', True), ("", False), (',"timer":0', False)):
            assert homarr.post("dns/blocking", content=f'{{"blocking":false{body}}}').is_success
            state = homarr.get("dns/blocking").json()
            assert (state["blocking"], state["timer"] is not None) == ("disabled", has_timer)
        assert homarr.post("dns/blocking", content='{"blocking":true}').is_success
        for body in ("", "[", '{"blocking":0}', '{"blocking":false,"timer":"60"}', "[" * 9999):
            assert refusal(homarr.post("dns/blocking", content=body))[:2] == (400, "bad_request")
        assert refusal(homarr.get("stats/top_domains?count=x"))[0] == 400
        assert is_blocked(server)
        assert homarr.delete("auth").status_code == 204
        assert homarr.get("dns/blocking").status_code == 401


def test_external_dns_keeps_records(with_web):
    server = with_web(RECORDS)
    with logged_in(server.url, **{"content-type": "application/json"}) as http:

        def listed(kind):
            return http.get(f"config/dns/{kind}").json()["config"]["dns"][kind]

        def send(method, entry):  # escaped as by Go's url.PathEscape
            kind = "cnameRecords" if "," in entry else "hosts"
            return http.request(method, f"config/dns/{kind}/{quote(entry, safe=':$&+=@')}")

        hosts = ["10.0.0.5 nas.home.arpa", "fd00::5 nas.home.arpa"]
        aliases = ["git.home.arpa,nas.home.arpa"]
        assert (listed("hosts"), listed("cnameRecords")) == (hosts, aliases)
        new = ["10.1.0.1 app.test", "10.1.0.2 app.test", "fd00::1 app.test", "w.test,app.test,10"]
        assert [send("PUT", entry).status_code for entry in new] == [201] * 4
        assert (listed("hosts"), listed("cnameRecords")) == (hosts + new[:3], aliases + new[3:])
        assert sorted(values(server.ask("app.test"))) == ["10.1.0.1", "10.1.0.2"]
        assert values(server.ask("w.test", "AAAA")) == ["app.test.", "fd00::1"]

        mapped = "::ffff:10.1.0.3 mapped.test"  # it compares the text, so that must come back
        assert (send("PUT", mapped).status_code, listed("hosts")[-1]) == (201, mapped)
        assert send("DELETE", mapped).status_code == 204

        before = server.path.read_text()
        for entry in (*new, *hosts, "FD00:0::1 App.Test."):
            assert refusal(send("PUT", entry)) == (400, "bad_request", "Item already present")
        for entry in ("10.9.9.9 app.test", "w.test,app.test", "10.0.0.6 a.lab.test"):
            assert refusal(send("DELETE", entry))[:2] == (404, "not_found")
        for entry, cause in {
            "w.test,app.test,60": "delete w.test,app.test,10 first",
            "app.test,w.test": "a CNAME is its name's only record",
            "x.test,app.test,9999999999": "a TTL is at most",
            "a.test,b.test,c.test": "one name, its target",
            "10.0.0.1 a.test b.test": "an address and one name",
            "10.0.0.1 *.test": "an address and one name",
            "10.0.0.1 a/b.test": "an address and one name",
            '10.0.0.1 a"\n.test': "an address and one name",
            "10.0.0 a.test": "an address and one name",
            "10.0.0.1 a..test": "empty label",
        }.items():
            status, _, message = refusal(send("PUT", entry))
            assert (status, cause in message) == (400, True), message
        assert server.path.read_text() == before

        assert {send("DELETE", entry).status_code for entry in (*new, hosts[0], *aliases)} == {204}
        assert (listed("hosts"), listed("cnameRecords")) == (hosts[1:], [])
        assert values(server.ask("nas.home.arpa", "TXT")) == ['"hello"']
        assert values(server.ask("nas.home.arpa")) == []

        server.path.chmod(0o444)
        status, _, message = refusal(send("DELETE", hosts[1]))
        assert (status, "read-only" in message, listed("hosts")) == (409, True, hosts[1:])
        server.path.chmod(0o644)
        server.path.write_text(server.path.read_text() + "a typo\n")
        assert "not valid TOML" in refusal(send("PUT", new[0]))[2]


def test_the_lock(with_web):
    server = with_web()
    with client_of(server.url) as http, client_of(server.url) as browser:
        browser.post("v1/login", json={"token": TOKEN})
        saved = pathlib.Path("state/logins.json").stat()
        for _ in range(3):  # as Homepage does at each poll
            session = http.post("auth", json={"password": TOKEN}).json()["session"]
        assert pathlib.Path("state/logins.json").stat().st_mtime_ns == saved.st_mtime_ns
        sid, csrf = session["sid"], session["csrf"]
        assert (session["valid"], session["totp"], session["validity"]) == (True, False, 300)

        def status(path="info/version", **options):
            return http.request("GET", path, **options).status_code

        assert status() == status(headers={"x-csrf-token": "x"}) == 401  # with the cookie
        assert status(headers={"x-csrf-token": csrf}) == status(headers={"x-ftl-csrf": csrf}) == 200
        http.cookies.clear()
        for place in ("headers", "params", "json", "data"):
            assert status(**{place: {"sid": sid}}) == 200
            assert status(**{place: {"sid": sid[1:]}}) == 401
        assert status(content=b'{"sid": "\xff"}') == status(content=b'{"sid": 1}') == 401
        assert status(content=b" " * (MAX_BODY + 1), headers={"connection": "close"}) == 413
        for method, path in (
            *(
                ("GET", f"stats/{i}")
                for i in ("summary", "top_domains", "top_clients", "upstreams")
            ),
            ("POST", "dns/blocking"),
            ("GET", "config/dns/hosts"),
            ("PUT", "config/dns/hosts/10.0.0.1%20a.test"),
            ("DELETE", "config/dns/cnameRecords/a.test,b.test"),
        ):
            assert refusal(http.request(method, path))[:2] == (401, "unauthorized")
        reply = http.get("auth")  # external-dns reads this to see whether it must log in
        assert (reply.status_code, reply.json()["session"]["valid"]) == (401, False)
        assert http.delete("auth").status_code == 401

        http.headers["x-ftl-sid"] = sid
        assert http.get("auth").json()["session"] == session
        assert status("v1/stats") == browser.get("info/version").status_code == 401
        for path in ("", "padd", "auth/app", "stats/summary/x", "v2/stats", "config/dns"):
            assert refusal(http.get(path)) == (404, "not_found", "Not found")
        assert http.get("v1/nothing").json() == {"error": "Not Found"}
        assert "web_hosts" in refusal(http.get("info/version", headers={"host": "a.example"}))[2]
        foreign = {"origin": "http://a.example"}
        assert refusal(http.post("auth", json={"password": TOKEN}, headers=foreign))[0] == 403
        assert refusal(http.post("auth", json={"password": 1}))[0] == 400

        server.http.post("password", json={"password": "a new one"})
        assert status() == 401
        assert http.post("auth", json={"password": "a new one"}).json()["session"]["valid"]

        # Both ways to log in draw on the same five tries.
        for _ in range(4):
            reply = http.post("auth", json={"password": ""})
            assert (reply.status_code, reply.json()["session"]["sid"]) == (401, None)
        assert browser.post("v1/login", json={"token": "wrong"}).status_code == 401
        reply = http.post("auth", json={"password": TOKEN})
        assert (refusal(reply)[:2], "retry-after" in reply.headers) == (
            (429, "rate_limiting"),
            True,
        )
        assert browser.post("v1/login", json={"token": TOKEN}).status_code == 429


def test_with_workers_but_no_config_file_and_then_no_query_log(launch, upstream, write):
    write("ads.txt", "||ads.example^\n")
    server = launch(
        *("-l", "127.0.0.1:0", "-s", upstream.address, "--web", "127.0.0.1:0", "--workers", 2),
        *("--state-dir", "state", "--list", "ads.txt"),
        env={**os.environ, "NAMESIEVE_TOKEN": TOKEN},
    )
    url = server.wait_for(r"http://127\.0\.0\.1:\d+/")[0]
    with logged_in(url) as http:

        def stats():
            return http.get("v1/stats", headers={"authorization": f"Bearer {TOKEN}"}).json()

        assert http.get("config/dns/hosts").json()["config"]["dns"]["hosts"] == []
        assert http.put("config/dns/hosts/10.0.0.1%20a.test").status_code == 201
        with open(default_path(), "a") as file:  # which that edit has made
            file.write("\n[query_log]\nenabled = false\n")
        until(lambda: (stats()["workers"], stats()["has_query_log"]) == (2, False), 30)
        assert all(is_blocked(server) for _ in range(20))  # each has a source port of its own
        until(lambda: stats()["queries"] == 20)  # a busy worker is not asked for its counts
        summary = http.get("stats/summary").json()
        assert (summary["queries"]["total"], summary["queries"]["percent_blocked"]) == (20, 100)
        assert (summary["queries"]["unique_domains"], summary["clients"]["active"]) == (None, 1)
        assert http.get("stats/top_domains?blocked=true").json()["domains"] == []
        assert http.get("stats/top_clients").json()["clients"] == []
        http.post("dns/blocking", json={"blocking": False, "timer": 10**30})
        assert not any(is_blocked(server) for _ in range(20))
        assert re.search("paused +until it is resumed", run("stats", "--state-dir", "state").stdout)


def test_each_kind_of_upstream_has_a_host_and_no_secret():
    hosts = {
        "recursive://": ("recursive", -1),
        "[fe80::1%lo]:53": ("fe80::1%lo", 53),
        "tls://[::1]:853#dns.test": ("::1", 853),
        "https://dns.test:443/q?token=secret": ("dns.test", 443),
    }
    upstreams = [{"address": text, "queries": 1, "round_trip_ms": 20} for text in hosts]
    stats = {"queries": 0, "verdicts": {}, "upstreams": upstreams}
    report = figures.Figures(types.SimpleNamespace(call=lambda _: stats), "").upstreams()
    assert [(row["ip"], row["port"]) for row in report["upstreams"][2:]] == list(hosts.values())
    assert report["upstreams"][2]["statistics"]["response"] == 0.02
    assert "secret" not in str(report)


def test_an_id_ends_when_it_is_unused_or_the_longest_unused_of_too_many():
    now = 0
    ids = logins.SessionIds(str, lambda: now)

    def is_valid(sid):
        scope = {"type": "http", "headers": [(b"sid", sid.encode())], "query_string": b""}
        return ids.renew(Request(scope), b"") == sid

    used, unused = ids.open(), ids.open()
    now = logins.VALIDITY - 1
    assert is_valid(used)
    now += 1
    assert (is_valid(used), is_valid(unused)) == (True, False)
    first = ids.open()
    for _ in range(logins.MAX_IDS):
        last = ids.open()
        assert is_valid(used)
    assert (is_valid(first), is_valid(last)) == (False, True)


def test_the_count_of_names_catches_up_and_forgets(monkeypatch):
    def add(path, names, start):
        fields = dict.fromkeys(Row._fields) | {"id": 0, "client": "10.0.0.1", "group": "default"}
        fields |= {"type": "A", "verdict": "cached", "answer": "", "duration_ms": 0}
        with contextlib.closing(LogStore(path)) as log:
            log.add([Row(**fields | {"time": start + i, "name": n}) for i, n in enumerate(names)])

    monkeypatch.setattr(figures, "MOST_ROWS", 4)
    names, start = figures.DistinctNames("log"), int(time.time()) - 100
    assert names.count(start) == 0
    add("log", "abcdefga", start)
    assert names.count(start) == 4
    add("log", "hi", start + 8)
    assert [names.count(start) for _ in range(3)] == [8, 9, 9]
    assert names.count(start + 7) == 3
    for path in pathlib.Path().glob("log*"):
        path.unlink()
    add("log", "z", start + 20)
    assert names.count(start) == 1
