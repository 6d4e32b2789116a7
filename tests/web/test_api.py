import os
import pathlib
import signal
import subprocess
import time

import httpx2
import pytest

from namesieve import StartError
from tests.support.messages import errors, until, values
from tests.support.programs import need
from tests.support.running import put, run
from tests.support.upstream import free_port

CONFIG = """# My own words.
block = [
    "ads.example",  # and these
    "||hard.example^$important",
]

[groups.kids]
clients = ["127.0.0.2"]
# The end.
"""


def change(server, revision=None, **fields):
    return server.http.post("change", json={"change": fields, "revision": revision})


def blocked(server, name, **options):
    return errors(server.ask(name, **options)) == [15]


def test_the_lock(with_web):
    server = with_web(CONFIG)
    with httpx2.Client(base_url=server.url, timeout=30) as browser:
        paths = browser.get("api/v1/openapi.json").json()["paths"]
        assert len(paths) > 10
        for path, methods in paths.items():
            for headers in ({}, {"authorization": "Bearer wrong"}, {"cookie": "namesieve=1"}):
                assert (
                    browser.request(next(iter(methods)), path, headers=headers).status_code == 401
                )
        page = browser.get("")
        assert "default-src 'none'" in page.headers["content-security-policy"]
        assert browser.get("healthz").text == "ok\n"
        assert browser.get("..%2f..%2fapp.py").status_code == 404

        login = browser.post("api/v1/login", json={"token": server.token})
        assert "HttpOnly" in login.headers["set-cookie"]
        assert "SameSite=strict" in login.headers["set-cookie"]
        own = {"origin": server.url.rstrip("/")}
        for headers, expected in [(own, 200), ({}, 403), ({"origin": "http://evil.example"}, 403)]:
            assert browser.post("api/v1/resume", headers=headers).status_code == expected
        assert server.http.get("stats", headers={"host": "evil.example"}).status_code == 403
        session = dict(browser.cookies)
        browser.post("api/v1/logout", headers=own)
        browser.cookies = session
        assert browser.get("api/v1/stats").status_code == 401

        tries = [
            browser.post("api/v1/login", json={"token": token}).status_code
            for token in [*"abcde", server.token]
        ]
        assert tries == [401] * 5 + [429]
    assert server.http.get("stats").status_code == 200


def test_the_token_is_made_once_and_kept_private(serve, certificates):
    tokens = []
    for _ in range(2):
        server = serve(web="127.0.0.1:0", state_dir="state", **certificates.shown)
        tokens.append(pathlib.Path("state/token").read_text().strip())
        url, headers = (
            server.service.web.url + "api/v1/stats",
            {"authorization": f"Bearer {tokens[0]}"},
        )
        assert url.startswith("https://")
        assert (
            httpx2.get(url, headers=headers, verify=certificates.client(), timeout=30).status_code
            == 200
        )
        server.stop()
    assert (len(set(tokens)), len(tokens[0]) > 40, os.stat("state/token").st_mode & 0o777) == (
        1,
        True,
        0o600,
    )


def test_reading_and_metrics(with_web, write):
    write("ads", "listed.example\nbad line\n")
    server = with_web(CONFIG, lists=[{"source": "ads"}])
    for name in ("a.example", "a.example", "ads.example"):
        server.ask(name, source="127.0.0.77")
    until(lambda: len(server.http.get("queries").json()["queries"]) == 3)
    (row,) = server.http.get("queries", params={"name": "ADS", "client": "127.0.0.77"}).json()[
        "queries"
    ]
    assert (row["verdict"], row["rule"]["line"]) == ("blocked", 3)
    assert server.http.get("overview").json()["top_names"] == [{"name": "a.example", "count": 2}]
    assert (
        server.http.get("explain", params={"name": "https://x.listed.example/a"}).json()["action"]
        == "blocked"
    )
    assert server.http.get("lists").json()["lists"][0]["skipped_lines"][0]["line"] == 2
    for path in (
        "queries?limit=0",
        "queries?verdict=x",
        "explain",
        "explain?name=a..b",
        "explain?name=a&client=b",
    ):
        reply = server.http.get(path)
        assert (reply.status_code, bool(reply.json()["error"])) == (400, True)

    metrics = httpx2.get(server.url + "metrics", timeout=30).text
    assert 'namesieve_queries_total{type="A",verdict="blocked"} 1.0' in metrics
    assert 'namesieve_query_duration_seconds_bucket{le="+Inf"} 3.0' in metrics
    assert 'namesieve_list_rules{list="ads"} 1.0' in metrics
    assert ".example" not in metrics
    assert "127.0.0.77" not in metrics
    result = subprocess.run(
        [need("promtool"), "check", "metrics"], input=metrics, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_rules_apply_at_once_and_comments_stay(with_web):
    server = with_web(CONFIG)
    server.path.chmod(0o640)
    for name in ("x.ads.example", "hard.example"):
        assert (
            change(server, op="add_rule", effect="allow", name=name, group="kids").status_code
            == 200
        )
        assert (blocked(server, name), blocked(server, name, source="127.0.0.2")) == (True, False)
    change(server, op="add_rule", effect="block", name="b.example")
    change(server, op="add_rule", effect="allow", name="b.example", duration="1h")
    assert not blocked(server, "b.example")
    server.clock.wall = lambda: time.time() + 7200
    until(lambda: blocked(server, "b.example"))
    change(server, op="remove_rule", effect="block", rule="b.example")
    assert not blocked(server, "b.example")
    text = server.path.read_text()
    assert all(comment in text for comment in ("# My own words.", "# and these", "# The end."))
    assert ("temporary" in text, server.path.stat().st_mode & 0o777) == (False, 0o640)


@pytest.mark.parametrize(("first", "second"), [("block", "allow"), ("allow", "block")])
def test_a_short_rule_only_interrupts_a_longer_one(with_web, first, second):
    server = with_web()
    for effect, duration in ((first, "8h"), (second, "1h")):
        change(server, op="add_rule", effect=effect, name="b.example", duration=duration)
        assert blocked(server, "b.example") == (effect == "block")
    server.clock.wall = lambda: time.time() + 7200
    until(lambda: blocked(server, "b.example") == (first == "block"))


def test_a_short_block_ends_an_allow_that_it_cannot_overrule(with_web):
    server = with_web(CONFIG)
    for effect, duration in (("allow", "8h"), ("block", "1h")):
        change(server, op="add_rule", effect=effect, name="hard.example", duration=duration)
        assert blocked(server, "hard.example") == (effect == "block")


def test_a_bad_or_outdated_change_writes_nothing(with_web):
    server = with_web(CONFIG + '[records]\n"a.test" = "10.0.0.1"\n')
    revision = server.http.get("config").json()["revision"]
    put(server.path, text := server.path.read_text() + "# by hand\n")
    assert (
        change(server, revision, op="add_record", pattern="b.test", value="10.0.0.2").status_code
        == 409
    )
    for fields in [
        {"op": "add_record", "pattern": "b.test", "value": "10.0.0"},
        {"op": "add_record", "pattern": "a.test", "value": "CNAME b.test"},
        {"op": "add_rule", "effect": "block", "name": "a.test"},
        {"op": "add_rule", "effect": "allow", "name": 'a"]\nport = 1'},
        {"op": "add_rule", "effect": "allow", "name": "a.example", "group": "nobody"},
        *(
            {"op": "add_list", "source": source}
            for source in (str(server.path), f"file://{server.path}")
        ),
        {"op": "remove_list", "source": "gone"},
    ]:
        for route in ("change", "preview"):
            reply = server.http.post(route, json={"change": fields})
            assert (reply.status_code, "own words" in reply.text) == (400, False), fields
    assert server.path.read_text() == text
    assert change(server, op="add_record", pattern="a.test", value="10.0.0.2").status_code == 200
    assert sorted(values(server.ask("a.test"))) == ["10.0.0.1", "10.0.0.2"]

    server.path.chmod(0o444)
    assert "read-only" in server.http.get("config").json()["locked"]
    assert change(server, op="remove_record", pattern="a.test", value="10.0.0.2").status_code == 409


@pytest.mark.parametrize("is_json", [False, True])
def test_with_no_config_the_first_change_makes_one_and_json_is_left_alone(
    launch, write, monkeypatch, is_json
):
    monkeypatch.setenv("NAMESIEVE_TOKEN", "t")
    flags = ["-c", write("config.json", '{"requestsToForge": []}')] * is_json
    server = launch("-p0", "-s", "127.0.0.1:9", "--web", f"127.0.0.1:{free_port()}", *flags)
    url = server.wait_for(r"dashboard +(\S+)")[1] + "api/v1/change"
    body = {"change": {"op": "add_record", "pattern": "*.test", "value": "10.0.0.1"}}
    reply = httpx2.post(url, json=body, headers={"authorization": "Bearer t"}, timeout=30)
    if is_json:
        assert (reply.status_code, "is JSON" in reply.text) == (409, True)
    else:
        assert values(server.ask("a.test")) == ["10.0.0.1"]
        assert "*.test" in pathlib.Path("xdg_config_home/namesieve/namesieve.toml").read_text()
    server.end(signal.SIGTERM)
    with pytest.raises(httpx2.ConnectError):
        httpx2.get(url)


def test_a_masked_client_keeps_its_group_and_everyone_means_every_group(with_web):
    kids = 'block = ["games.example"]\nallow = ["video.example"]\n'
    server = with_web(CONFIG + kids + "[query_log]\nmask_clients = true\n")
    server.ask("games.example", source="127.0.0.2")
    (row,) = until(
        lambda: server.http.get("queries", params={"name": "http://games.example/a"}).json()[
            "queries"
        ]
    )
    asked = {key: row[key] for key in ("name", "client", "group")}
    assert server.http.get("explain", params=asked).json()["action"] == "blocked"
    assert (
        "0 of 1"
        in run(
            "check", "--replay", "-c", server.path, "--state-dir", "state", "-s", "127.0.0.1:9"
        ).stdout
    )
    change(server, op="add_rule", effect="block", name="video.example")
    assert blocked(server, "video.example", source="127.0.0.2")


def test_a_bad_web_address_leaves_the_dashboard_up(serve):
    port = free_port()
    server = serve(f'web = "127.0.0.1:{port}"', state_dir="state")
    with pytest.raises(StartError, match=r"web: .*no such address; choose"):
        server.reload(f'web = "203.0.113.6:{port}"')
    assert httpx2.get(f"http://127.0.0.1:{port}/healthz", timeout=30).status_code == 200
