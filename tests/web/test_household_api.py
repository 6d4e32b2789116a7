"""The routes for devices, groups and upstreams, and the link that logs in."""

import contextlib
import ipaddress
import pathlib
import time
import tomllib

import dns.flags
import dns.rdatatype
import httpx2
import pytest

from namesieve.config import recursion
from namesieve.config.source import Source
from namesieve.reports.reach import reach_report
from namesieve.system import host
from namesieve.web.changes import SetUpstreams
from namesieve.web.editor import Editor
from namesieve.web.trial import try_upstreams
from tests.support.clock import ManualClock
from tests.support.encrypted import Http2Server
from tests.support.messages import errors, response, until, values
from tests.support.onezone import OneZone
from tests.support.running import run

MAC = "02:00:00:00:00:01"


def post(server, route, **change):
    return server.http.post(route, json={"change": change})


def test_a_link_logs_in_once_and_not_for_long(with_web, caplog, tmp_path):
    server = with_web(clock=ManualClock())
    link = run("dashboard", "--state-dir", "state", "--host", "localhost").stdout.strip()
    place, first = link.split("#/login?code=")
    assert place == server.url.replace("127.0.0.1", "localhost")
    issue = server.service.commands.handle
    second, late = (server.hosted.wait_for(issue("issue_login", {})) for _ in range(2))

    def log_in(**fields):
        with httpx2.Client(base_url=server.url + "api/v1/", timeout=30) as browser:
            status = browser.post("login", json=fields).status_code
            assert (browser.get("stats").status_code == 200) == (status == 200)
            return status

    assert [log_in(token=first), log_in(code=first), log_in(code=first)] == [401, 200, 401]
    server.advance(299)
    assert log_in(code=second) == 200
    server.advance(1)
    assert [log_in(code=late), log_in(), log_in(code="x"), log_in(code="x")] == [401] * 3 + [429]
    stored = [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    assert first.encode() not in b"".join([caplog.text.encode(), *stored])


def test_without_a_dashboard_there_is_no_link(serve):
    serve(state_dir="state")
    result = run("dashboard", "--state-dir", "state")
    assert (result.returncode, result.stdout, "--web" in result.stderr) == (1, "", True)


def test_a_tablet_keeps_its_group_at_a_new_address(with_web, write):
    write("leases", f"0 {MAC} 127.0.0.23 ipad *\n")
    text = 'devices.leases = ["leases"]\n[groups.kids]\nclients = ["127.0.0.23"]\nblock = ["*"]'
    server = with_web(text)
    (device,) = server.http.get("devices").json()["devices"]
    assert (device["client"], device["name"], device["listed_in"]) == (MAC, "ipad", "kids")
    keys = {key: device[key] for key in ("client", "aliases")}
    assert post(server, "change", op="set_device", **keys, name="Anna", group="kids").is_success
    write("leases", f"0 {MAC} 127.0.0.24 ipad *\n")
    until(lambda: errors(server.ask("a.example", source="127.0.0.24")) == [15])
    until(lambda: values(server.ask("a.example", source="127.0.0.23")))

    assert post(server, "change", op="set_bedtime", group="kids", times=["mon-sun"]).is_success
    kids, default = server.http.get("groups").json()["groups"]
    assert (kids["bedtime"]["is_on"], kids["bedtime"]["missed"]) == (True, [])
    assert default["name"] == "default"
    before = server.path.read_text()
    for bad in ({"times": ["noon"]}, {"times": ["mon"], "timezone": "Mars"}):
        assert post(server, "change", op="set_bedtime", group="kids", **bad).status_code == 400
    reply = post(server, "change", op="set_upstreams", upstreams=["127.0.0.1:9"])
    assert "a flag sets upstreams" in reply.json()["error"]
    assert server.path.read_text() == before

    server.reload('block_answers = ["203.0.113.0/24"]')
    for addresses, action in (("203.0.113.9", "blocked"), ("192.0.2.1", "forward"), ("x", None)):
        reply = server.http.get("explain", params={"name": "a.example", "addresses": addresses})
        assert reply.json().get("action") == action


def test_a_stored_password_is_kept_but_never_shown(with_web, certificates, upstreams):
    unrelated = upstreams()
    with contextlib.closing(Http2Server(certificates)) as far:
        address = far.address.replace("//", "//me:s3cret@") + "?token=s3cret"
        text = f'upstreams = ["{address}"]\nroutes.lan = "{unrelated.address}"'
        server = with_web(text, ca_file=str(certificates.ca))
        assert values(server.ask("a.example"))
        until(lambda: server.http.get("queries").json()["queries"])
        stored = b"".join(path.read_bytes() for path in pathlib.Path().rglob("queries.sqlite*"))
        assert (b"token=***" in stored, b"s3cret" in stored) == (True, False)
        (shown,) = server.http.get("upstreams").json()["default"]
        assert shown["health"]["queries"] > 0

        change = {"op": "set_upstreams", "upstreams": [shown["address"]]}
        asked = len(far.queries)
        replies = [post(server, "trial", **change)]
        assert replies[0].json()["ok"]
        assert len(far.queries) > asked
        replies.append(post(server, "trial", op="set_dnssec", validate=True))
        assert not replies[1].json()["ok"]  # it gives no signatures
        assert (unrelated.received, server.path.read_text()) == ([], text)

        change["upstreams"].insert(0, unrelated.address)
        replies += [post(server, route, **change) for route in ("preview", "change")]
        assert tomllib.loads(server.path.read_text())["upstreams"] == [unrelated.address, address]
        for path, methods in server.http.get("openapi.json").json()["paths"].items():
            if "get" in methods:
                asking = {"name": "a.example"} if "explain" in path else {}
                replies.append(server.http.get(path.rpartition("/")[2], params=asking))
    assert [reply.url for reply in replies if "s3cret" in reply.text or reply.is_error] == []


@pytest.mark.parametrize(
    ("listen", "is_exposed", "has_port_53", "addresses"),
    [
        (["127.0.0.1:53", "[::1]:53"], False, True, []),
        (["127.0.0.1:53", "tls://0.0.0.0:853"], False, True, []),
        (["127.0.0.1:53", "192.168.1.2:5300"], True, False, ["192.168.1.2"]),
        (["[::]:53", "0.0.0.0:53"], True, True, ["192.168.1.2", "172.17.0.1", "fd00::2"]),
    ],
)
def test_where_a_router_can_point(listen, is_exposed, has_port_53, addresses, monkeypatch):
    own = ("127.0.0.1", "172.17.0.1", "fe80::2", "fd00::2", "192.168.1.2")
    monkeypatch.setattr(host, "interfaces", lambda: [(ipaddress.ip_address(i), None) for i in own])
    assert list(reach_report(listen).values()) == [is_exposed, has_port_53, addresses]


def test_recursion_is_tried_before_it_is_saved(upstream, write, monkeypatch):
    zone = OneZone(".")

    def root(query):
        reply = zone(query)
        if query.question[0].rdtype == dns.rdatatype.NS:
            reply = response(query, ". 300 NS a.root.", additional=["a.root. 300 A 127.0.0.1"])
        reply.flags = dns.flags.QR | dns.flags.AA
        return reply

    monkeypatch.setattr(recursion, "PORT", upstream.port)
    write("hints", ". 1 NS a.root.\na.root. 1 A 127.0.0.1\n")
    text = f'recursion.root_hints = "hints"\ndnssec.trust_anchors = ["{zone.anchor}"]'
    editor = Editor(Source(str(write("c.toml", text)), keeps_state=False))
    change = SetUpstreams(["recursive://"])
    for handler, is_ok, words in (
        (root, True, "recursive:// gets an answer"),
        (lambda query: response(query, ". 300 NS a.root."), False, "port 53"),
    ):
        upstream.handler = handler
        result = try_upstreams(change, editor.candidate(change))
        assert (result["ok"], words in result["findings"][0]["text"]) == (is_ok, True), result


OLDER = """
lists = [{ source = "list" }]
schedules.night = { timezone = "UTC", times = ["mon-sun"] }
groups.kids = { clients = ["127.0.0.2"], block = ["games.example"], allow = ["ok.games.example"] }
groups.teens = { clients = ["127.0.0.3"] }
groups.teens-bedtime = { clients = ["127.0.0.3"], schedule = "night", block = ["*"] }
"""


def closed_for(server, name):
    return [last for last in "234" if errors(server.ask(name, source=f"127.0.0.{last}")) == [15]]


def test_an_allow_for_everyone_leaves_older_blocks_and_bedtimes(with_web, write):
    write("list", "games.example")
    server = with_web(OLDER)
    rule = {"op": "add_rule", "effect": "allow", "name": "games.example"}
    told = post(server, "weigh", **rule).json()
    assert (told["overrules"], [line[:19] for line in told["stays"]]) == (
        [],
        ["For the group kids,", "For the group teens"],
    )
    assert server.path.read_text() == OLDER
    assert post(server, "change", **rule).is_success
    assert [closed_for(server, name) for name in ("games.example", "ok.games.example")] == [
        ["2", "3"],
        ["3"],
    ]


@pytest.mark.parametrize("is_converted", [False, True])
def test_a_bedtime_keeps_its_name_in_the_api(with_web, write, is_converted):
    write("list", "")
    server = with_web(OLDER)
    if is_converted:
        post(server, "change", op="set_bedtime", group="teens", times=["mon-sun"])
    bedtime = server.http.get("groups").json()["groups"][1]["bedtime"]
    assert (bedtime["group"], bedtime["is_on"]) == ("teens-bedtime", True)
    rule = {"effect": "allow", "group": bedtime["group"]}
    assert post(server, "change", op="add_rule", name="school.example", **rule).is_success
    config = server.http.get("config").json()
    assert config["bedtimes"] == {"teens-bedtime": "teens"}
    assert [row["group"] for row in config["rules"] if row["rule"] == "school.example"] == [
        rule["group"]
    ]
    told = server.http.get("explain", params={"name": "a.example", "group": rule["group"]}).json()
    assert (closed_for(server, "school.example"), told["action"]) == ([], "blocked")
    assert post(server, "change", op="remove_rule", rule="school.example", **rule).is_success
    assert closed_for(server, "school.example") == ["3"]
    for seconds in (1800, 3600):
        post(server, "change", op="give_time", device="127.0.0.3")
        (extra,) = server.http.get("config").json()["extra_time"]
        assert extra["until"] == pytest.approx(time.time() + seconds, abs=60)
    assert closed_for(server, "a.example") == []
    reply = post(server, "change", op="add_rule", effect="block", name="Disney Plus")
    assert "write service:disney-plus" in reply.json()["error"]


KIDS = 'groups.kids.clients = ["127.0.0.2"]\n'
ALWAYS = 'schedules.always = { timezone = "UTC", times = ["mon-sun"] }\n'
TWIN = """[groups.kids-bedtime]
clients = ["127.0.0.2"]
schedule = "always"
block = ["*", "||chat.school.example^$important"]
allow = ["school.example"]
"""


def test_an_allow_for_everyone_spares_a_group_with_its_own_block(with_web, write):
    write("list", "a.b.example")
    server = with_web(KIDS)
    for text, allowed in (
        ('lists = [{ source = "list", name = "own" }]\ngroups.kids.lists = ["own"]', "b.example"),
        ('lists = [{ source = "list", name = "own" }]\ngroups.kids.lists = ["own"]', "/example/"),
        ('block = ["||a.b.example^$client=kids"]', "b.example"),
        ('groups.kids.block = ["||a.b.example^$important"]', "@@||b.example^"),
        ('groups.kids.block = ["/^a/"]', "a.b.example"),
    ):
        server.reload(KIDS + text)
        rule = {"op": "add_rule", "effect": "allow", "name": allowed}
        assert "kids" in post(server, "weigh", **rule).json()["stays"][0], text
        assert post(server, "change", **rule).is_success
        assert closed_for(server, "a.b.example") == ["2"], text
        assert post(server, "change", op="remove_rule", effect="allow", rule=allowed).is_success


def test_an_older_bedtime_takes_its_groups_blocks_and_extra_time(with_web):
    server = with_web('allow = ["open.example"]\n' + KIDS + ALWAYS + TWIN)
    names = ("open.example", "school.example", "chat.school.example", "x.school.example", "a.test")

    def closed():
        return [name for name in names if closed_for(server, name)]

    post(server, "change", op="add_rule", effect="block", name=names[3], group="kids")
    post(server, "change", op="give_time", device="127.0.0.3")
    assert closed() == list(names[2:])
    post(server, "change", op="give_time", device="127.0.0.2")
    assert closed() == [names[3]]
    assert TWIN in server.path.read_text()


def test_the_later_of_a_cut_off_and_extra_time_wins(with_web):
    server = with_web(KIDS + ALWAYS)
    timed = {"op": "add_rule", "group": "kids", "schedule": "always"}
    post(server, "change", op="add_rule", effect="block", name="tv.example", group="kids")
    post(server, "change", effect="allow", name="tv.example", **timed)
    post(server, "change", effect="block", name="game.example", **timed)
    for op, whom, duration, closed in (
        ("give_time", {"device": "127.0.0.2"}, "1h", []),
        ("cut_off", {"group": "kids"}, "1d", ["2"]),
        ("give_time", {"group": "kids"}, "1h", []),
        ("give_time", {"group": "kids"}, None, ["2"]),
    ):
        assert post(server, "change", op=op, duration=duration, **whom).is_success
        assert (closed_for(server, "game.example"), closed_for(server, "tv.example")) == (
            closed,
            [],
        )


def test_what_a_rule_will_not_do_is_told(with_web):
    study = 'groups.study = { clients = ["127.0.0.2"], schedule = "always" }'
    server = with_web(KIDS + ALWAYS + study)

    def told(name, **whom):
        return post(server, "weigh", op="add_rule", effect="block", name=name, **whom).json()

    assert "while the group study applies" in told("a.example", group="kids")["stays"][0]
    assert "end in .casino" in told("Casino")["stays"][0]
    assert told("www.youtube.com/watch?v=1")["service"]["rule"] == "service:youtube"
    assert told("shop.example:8080")["rule"] == "shop.example"
