"""What validation made of a reply, and why one failed, wherever a user looks."""

import contextlib
import csv
import gzip
import io
import json
import pathlib
import time

import pytest
from playwright.sync_api import expect

from namesieve.config import recursion
from namesieve.querylog.console import describe
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.reader import Search, reading
from namesieve.querylog.rowmaker import RowMaker
from namesieve.querylog.store import LogStore
from tests.support.messages import question, response, status, until, values
from tests.support.onezone import OneZone
from tests.support.running import run
from tests.web.test_browser import MARKUP

ASKED = {"www.lab.example": "secure", "plain.example": "insecure", "old.lab.example": "bogus"}


@pytest.fixture
def validating(with_web, upstream):
    upstream.handler = zone = OneZone()
    server = with_web(
        '# my notes\nblock = ["ads.example"]\n[query_log]\njsonl = "log.jsonl"\n'
        f'[dnssec]\nvalidate = true # keep this\ntrust_anchors = ["{zone.anchor}"]\n'
    )
    for name in [*ASKED, "www.lab.example", "www.lab.example", "ads.example"]:
        server.ask(name)
    until(lambda: len(server.http.get("queries").json()["queries"]) == 6)
    return server


def event(name, reason, client_name=""):
    reply = response(question(name), "@ 300 A 192.0.2.1").to_wire()
    return Event(time.time(), "192.168.1.23", b"", reply, reason, 0, client_name)


def test_the_log_the_counts_and_the_metrics_agree(validating):
    http = validating.http
    rows = http.get("queries").json()["queries"]
    path = pathlib.Path("log.jsonl")
    lines = until(lambda: path.exists() and path.read_text()).splitlines()
    assert json.loads(lines[0])["dnssec"] == "secure"
    assert {row["name"]: row["dnssec"] for row in rows} == {**ASKED, "ads.example": None}
    (bogus,) = http.get("queries?dnssec=bogus").json()["queries"]
    assert "in the zone lab.example expired" in bogus["cause"]
    assert [row for row in rows if row["cause"]] == [bogus]
    assert len(http.get("queries?dnssec=secure&client=127.0.0.1&name=www").json()["queries"]) == 3
    assert "secure, insecure, bogus" in http.get("queries?dnssec=x").json()["error"]

    stats = http.get("stats").json()
    assert (stats["queries"], stats["verdicts"]["cached"]) == (6, 2)
    assert stats["dnssec"] == {"secure": 3, "insecure": 1, "bogus": 1}
    assert 'validated_total{dnssec="secure"} 3' in http.get(validating.url + "metrics").text
    assert "3 secure, 1 insecure, 1 bogus" in run("stats", "--state-dir", "state").stdout
    log = ("log", "--state-dir", "state", "--dnssec", "bogus")
    assert run(*log).stdout.endswith(f"[bogus: {bogus['cause']}]\n")
    (row,) = csv.DictReader(io.StringIO(run(*log, "--csv").stdout))
    assert (row["dnssec"], row["cause"]) == ("bogus", bogus["cause"])


def test_one_click_makes_a_domain_insecure_and_another_undoes_it(validating, visit):
    before = validating.path.read_text()
    page = visit(validating)
    page.get_by_role("button", name="1 bogus").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("button", name="old.lab.example").click()
    expect(page.get_by_role("dialog")).to_contain_text("in the zone lab.example expired")
    page.get_by_role("button", name="Make insecure").click()
    expect(page.locator("#toast")).to_contain_text("lab.example is not validated")
    assert values(validating.ask("old.lab.example")) == ["192.0.2.1"]
    assert validating.path.read_text().startswith(before)
    page.get_by_role("link", name="Rules").click()
    expect(page.locator("main")).to_contain_text("for another 60 minutes")
    page.get_by_role("button", name="Validate lab.example again").click()
    expect(page.locator("#toast")).to_contain_text("is removed")
    assert status(validating.ask("old.lab.example")) == "SERVFAIL"
    assert validating.path.read_text().strip() == before.strip()


def test_an_exception_outlives_other_edits_and_explain_names_it(validating):
    def change(**fields):
        return validating.http.post("change", json={"change": fields})

    def route(name):
        return validating.http.get("explain", params={"name": name}).json()["route"]

    assert route("a.lab.example")["validates"]
    assert "no trust anchor" in route("plain.example")["manner"]
    for duration in ("1d", "1h"):
        assert change(op="add_insecure", name="Lab.Example.", duration=duration).is_success
    assert change(op="add_rule", effect="block", name="x.example", duration="1h").is_success
    (item,) = validating.http.get("config").json()["insecure"]
    assert (item["name"], item["until"] < time.time() + 3602) == ("lab.example", True)
    assert not route("a.lab.example")["validates"]
    assert "lab.example is set to be insecure" in route("a.lab.example")["manner"]
    for wrong in ({"name": "."}, {"name": ""}, {"name": "a..b"}, {"name": "a", "duration": "0s"}):
        assert change(op="add_insecure", **wrong).status_code == 400, wrong
    assert change(op="remove_insecure", name="lab.example").status_code == 400


def test_recursion_is_among_the_upstreams(with_web, write, upstream, monkeypatch):
    monkeypatch.setattr(recursion, "PORT", upstream.says(rcode="REFUSED").port)
    write("hints", ". 1 NS a.root.\na.root. 1 A 127.0.0.1\n")
    server = with_web('upstreams = ["recursive://"]\n[recursion]\nroot_hints="hints"')
    assert status(server.ask("a.example")) == "SERVFAIL"
    (item,) = server.http.get("stats").json()["upstreams"]
    assert (item["address"], item["is_up"], item["failures"]) == ("recursive://", False, None)
    assert 'upstream_up{upstream="recursive://"} 0' in server.http.get(server.url + "metrics").text
    assert f"recursive://: down ({item['trouble']})" in run("stats", "--state-dir", "state").stdout
    route = server.http.get("explain?name=a.example").json()["route"]
    assert route["manner"] == "recurses from the root, and validates"


def test_names_and_causes_stay_text_and_masking_drops_the_name():
    hostile = event("a.example", Reason("failed", dnssec="bogus", cause="\x1b[2J"), "tv\n")
    assert r"192.168.1.23 (tv\n)" in describe(hostile, 1)
    assert r"[bogus: \x1b[2J]" in describe(hostile, 1)
    (plain,), (masked,) = (RowMaker().rows([hostile], mask) for mask in (False, True))
    assert (plain.client_name, plain.cause, masked.client_name) == (r"tv\n", r"\x1b[2J", None)


def test_a_device_is_named_beside_its_address(with_web, visit):
    with contextlib.closing(LogStore("state/queries.sqlite")) as log:
        log.add(RowMaker().rows([event("a.example", Reason("cached", "default"), MARKUP)], False))
    server = with_web()
    label = f"192.168.1.23 ({MARKUP})"
    assert label in run("log", "--state-dir", "state").stdout
    block = {"change": {"op": "add_rule", "effect": "block", "name": "a.example"}}
    replay = server.http.post("preview", json=block).json()["replay"]
    assert replay["client_names"] == {"192.168.1.23": MARKUP}
    page = visit(server)
    page.get_by_role("button", name=label).click()
    expect(page.locator("td.client")).to_contain_text(MARKUP)
    page.get_by_role("button", name="a.example").click()
    expect(page.get_by_role("dialog")).to_contain_text(label)


def test_a_log_of_version_1_gains_the_columns():
    packed = pathlib.Path(__file__).parents[1] / "querylog/version-1.sqlite.gz"
    pathlib.Path("log").write_bytes(gzip.decompress(packed.read_bytes()))

    def found(**wanted):
        with reading("log") as view:
            return [(row.dnssec, row.client_name) for row in view.rows(Search(**wanted))]

    assert (found(dnssec="secure"), found()) == ([], [(None, None)] * 1501)
    new = event("a.example", Reason("cached", dnssec="secure"), "tv")
    with contextlib.closing(LogStore("log")) as log:
        log.add(RowMaker().rows([new], False))
    assert (found(dnssec="secure"), len(found())) == ([("secure", "tv")], 1502)
