import contextlib
import json
import sqlite3

import pytest

from tests.support.importing import Moved, tar_of, zip_of

KID, GUEST, BOTH, NONE = "10.0.0.2", "10.0.1.9", "10.0.0.4", "10.0.0.5"
TOML = """
[dns]
upstreams = ["127.0.0.1#5335"]
hosts = ["10.0.0.7 nas nas.example"]
cnameRecords = ["git.example,nas.example,60"]
expandHosts = true
dnssec = true
blockESNI = false
revServers = ["true,10.0.0.0/24,10.0.0.1#53,fritz.box", "false,10.9.0.0/16,10.9.0.1,off.example"]
{domain}
[dns.blocking]
mode = "NX"
[webserver.api]
pwhash = "hunter2"
[misc]
dnsmasq_lines = ["address=/dev.example/10.0.0.8"]
nice = -10
"""
SIX = TOML.format(domain='domain = { name = "home.example", local = true }')


def tables(folder):
    for name in ("ads", "games", "off", "good"):
        (folder / f"{name}.txt").write_text(f"{name}.example\n")
    (folder / "good.txt").write_text("ads.example\nown.example\n")
    lists = [("ads", 0, 1, [0]), ("games", 0, 1, [1]), ("off", 0, 0, [0]), ("good", 1, 1, [2])]
    domains = [
        ("exact.example", 1, 1, [0]),
        ("ok.track.example", 0, 1, [0]),
        (r"(^|\.)track\.example$", 3, 1, [0]),
        ("ads.*net", 3, 1, [0]),
        ("^v6only;querytype=!A,MX;reply=refused", 3, 1, [0]),
        ("^inverted;invert", 3, 1, [0]),
        ("disabled.example", 1, 0, [0]),
        ("sleeping.example", 1, 1, [3]),
        ("nobody.example", 1, 1, []),
        ("video.example", 1, 1, [1]),
        ("own.example", 1, 1, [2]),
    ]
    clients = [(KID, [1, 3]), ("10.0.1.0/24", [2]), (BOTH, [0, 1]), (NONE, []), ("10.0.1.7", [0])]
    clients += [(":eth1", [1]), ("02:00:00:00:00:AA", [1]), ("tablet", [1])]
    names = ("Default", "Kids", "Guests", "Sleeping")
    found = {
        "group": [{"id": n, "enabled": int(n < 3), "name": name} for n, name in enumerate(names)],
        "adlist": [
            {"id": n, "address": f"file://{folder}/{name}.txt", "type": kind, "enabled": on}
            for n, (name, kind, on, _) in enumerate(lists)
        ],
        "domainlist": [
            {"id": n, "domain": domain, "type": kind, "enabled": on, "comment": "a\nb = 1"}
            for n, (domain, kind, on, _) in enumerate(domains)
        ],
        "client": [{"id": n, "ip": ip} for n, (ip, _) in enumerate(clients)],
    }
    for table, rows in (("adlist", lists), ("domainlist", domains), ("client", clients)):
        found[f"{table}_by_group"] = [
            {f"{table}_id": n, "group_id": group} for n, row in enumerate(rows) for group in row[-1]
        ]
    return found


def database(folder):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        for name, rows in tables(folder).items():
            connection.execute(f'CREATE TABLE "{name}" ({", ".join(rows[0])})')
            marks = ", ".join(f":{column}" for column in rows[0])
            connection.executemany(f'INSERT INTO "{name}" VALUES ({marks})', rows)
        return connection.serialize(), "\n".join(connection.iterdump())


def as_json(folder):
    found = tables(folder)
    domains = found.pop("domainlist")
    stems = ("whitelist.exact", "blacklist.exact", "whitelist.regex", "blacklist.regex")
    found |= {stem: [r for r in domains if r["type"] == kind] for kind, stem in enumerate(stems)}
    return {f"./{name}.json": json.dumps(rows) for name, rows in found.items()}


@pytest.fixture(params=["teleporter 5", "teleporter 6", "folder", "database", "dump"])
def moved(request, tmp_path, move):
    binary, dump = database(tmp_path)
    if request.param == "folder":
        (folder := tmp_path / "pihole").mkdir()
        (folder / "gravity.db").write_bytes(binary)
        result = Moved(folder)
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"gravity.db": binary}
        return result
    forms = {
        "teleporter 5": tar_of(as_json(tmp_path)),
        "teleporter 6": zip_of({"etc/pihole/gravity.db": binary, "etc/pihole/pihole.toml": SIX}),
        "database": binary,
        "dump": dump,
    }
    return move(forms[request.param])


def test_every_form_gives_each_client_its_rules(moved):
    names = [f"{name}.example" for name in ("ads", "games", "exact", "video", "own")]
    assert moved.blocked(*names) == ["ads.example", "exact.example"]
    assert moved.blocked(*names, client=KID) == ["games.example", "video.example"]
    assert moved.blocked(*names, client=BOTH) == names[:4]
    assert moved.blocked(*names, client=NONE) == []
    assert moved.blocked(*names, client=GUEST) == ["own.example"]  # in spite of its allowlist
    assert moved.blocked(*names, client="10.0.1.7") == moved.blocked(*names)
    for client in ("02:00:00:00:00:aa", "name:tablet"):
        assert moved.blocked(*names, client=client) == moved.blocked(*names, client=KID)

    assert moved.blocked("a.exact.example", "a.ads.example", "ok.track.example") == []
    assert len(moved.blocked("a.ok.track.example", "track.example", "myads.example.net")) == 3
    assert moved.rcode("v6only.example", "AAAA") == "REFUSED"
    assert moved.blocked("v6only.example") == []

    off = [f"{name}.example" for name in ("off", "disabled", "sleeping", "nobody", "inverted")]
    assert [moved.blocked(*off, client=ip) for ip in ("127.0.0.1", KID, BOTH)] == [[], [], []]
    assert all(word in moved.text for word in ("off.txt", "disabled.example", "nobody.example"))
    assert all(word in moved.notes for word in (":eth1", ";invert", "Sleeping", "switched off"))


def test_without_the_tables_of_groups_all_is_for_everyone(move):
    moved = move(tar_of({"./blacklist.exact.json": '[{"id": 1, "domain": "a.example"}]'}))
    assert moved.blocked("a.example", "b.a.example") == ["a.example"]
    assert moved.answer("a.example") == ["0.0.0.0"]
    assert "no pihole.toml or setupVars.conf" in moved.notes


@pytest.mark.parametrize("text", [SIX, TOML.format(domain='domain = "home.example"')])
def test_the_settings_of_version_6(move, text):
    moved = move(text)
    assert moved.upstreams == ["127.0.0.1:5335"]
    assert moved.answer("nas.home.example") == moved.answer("nas") == ["10.0.0.7"]
    assert moved.answer("git.example") == ["10.0.0.7", "nas.example."]
    assert moved.answer("a.dev.example") == ["10.0.0.8"]
    assert moved.route("tv.fritz.box") == ["10.0.0.1:53"]
    assert moved.route("9.0.0.10.in-addr.arpa", "PTR") == ["10.0.0.1:53"]
    assert moved.route("off.example") == moved.upstreams
    assert moved.rcode("who.home.example") == ("NXDOMAIN" if text == SIX else None)
    assert (moved.config.block_reply, moved.config.dnssec.validate) == ("nxdomain", True)
    for word in ("--recursive", "dns.blockESNI", "pwhash", "gravity.db", "off.example"):
        assert word in moved.notes
    assert "misc.nice" not in moved.notes
    assert "hunter2" not in moved.text + moved.notes


@pytest.mark.parametrize(
    "forwarding",
    [
        "REV_SERVER=true\nREV_SERVER_CIDR=10.0.0.0/24\n"
        "REV_SERVER_TARGET=10.0.0.1\nREV_SERVER_DOMAIN=box.example",
        "CONDITIONAL_FORWARDING=true\nCONDITIONAL_FORWARDING_REVERSE=0.0.10.in-addr.arpa\n"
        "CONDITIONAL_FORWARDING_IP=10.0.0.1\nCONDITIONAL_FORWARDING_DOMAIN=box.example",
    ],
)
def test_the_settings_of_version_5(move, forwarding):
    members = {
        "setupVars.conf": f"WEBPASSWORD=hunter2\nPIHOLE_DNS_1=192.0.2.1#5353\n{forwarding}",
        "pihole-FTL.conf": "#; a comment\nBLOCKINGMODE=IP-NODATA-AAAA\nBLOCK_IPV4=10.0.0.9",
        "custom.list": "10.0.0.7 nas.example\r\n",
        "dnsmasq.d/01-pihole.conf": "server=192.0.2.1#5353\nlocal-ttl=2",
        "dnsmasq.d/04-pihole-static-dhcp.conf": "dhcp-host=02:00:00:00:00:01,10.0.0.3,tv",
        "dnsmasq.d/05-pihole-custom-cname.conf": "cname=git.example,nas.example",
        "surprise.json": "[]",
    }
    moved = move(tar_of(members))
    assert moved.upstreams == ["192.0.2.1:5353"]
    assert moved.route("a.box.example") == ["10.0.0.1:53"]
    assert moved.route("9.0.0.10.in-addr.arpa", "PTR") == ["10.0.0.1:53"]
    assert moved.answer("git.example") == ["10.0.0.7", "nas.example."]
    assert moved.answer("tv.lan") == ["10.0.0.3"]
    assert moved.config.devices.names == {"02:00:00:00:00:01": "tv"}
    assert moved.config.block_reply == "10.0.0.9"
    assert moved.rcode("use-application-dns.net") == "NXDOMAIN"
    assert "surprise.json" in moved.notes
    assert "local-ttl" not in moved.notes
    assert "hunter2" not in moved.text + moved.notes


def test_blocking_that_was_off_stays_off(move):
    rules = '[{"id": 1, "domain": "a.example"}]'
    moved = move(
        tar_of({"setupVars.conf": "BLOCKING_ENABLED=false", "blacklist.exact.json": rules})
    )
    assert moved.blocked("a.example") == []
    assert "blocking was off" in moved.notes


@pytest.mark.parametrize("is_read", [True, False])
def test_a_folder_with_dnsmasqs_beside_it(tmp_path, write, is_read):
    for name in ("pihole", "dnsmasq.d"):
        (tmp_path / name).mkdir()
    write("dnsmasq.d/10-own.conf", "address=/own.example/10.0.0.8")
    write("pihole/dhcp.leases", "0 02:00:00:00:00:01 10.0.0.3 tv *\n")
    switch = f"[misc]\netc_dnsmasq_d = {str(is_read).lower()}"
    write(
        "pihole/pihole.toml",
        f"[dns]\nupstreams = ['10.0.0.1']\ndomain.local = true\n[dhcp]\nactive = true\n{switch}",
    )
    moved = Moved(tmp_path / "pihole")
    assert moved.answer("own.example") == ["10.0.0.8"] * is_read
    assert ("10-own.conf" in moved.notes) != is_read
    assert (moved.answer("tv.lan"), moved.rcode("radio.lan")) == (["10.0.0.3"], "NXDOMAIN")


def with_rules(move, adlist=(), **domains):
    members = {"adlist.json": json.dumps([{"address": f"file://{path}"} for path in adlist])}
    for stem, texts in domains.items():
        members[f"{stem.replace('_', '.')}.json"] = json.dumps([{"domain": d} for d in texts])
    return move(tar_of(members))


def test_the_user_wins_over_a_list(move, write):
    lines = "@@||own.example^\n||good.example^$important\n||good.example^\n||x.example^$important\n"
    moved = with_rules(
        move,
        [write("list", lines + "||wide.example^\n@@||a.wide.example^\n")],
        blacklist_exact=["own.example", "a.free.example"],
        whitelist_exact=["good.example"],
        whitelist_regex=[r"free\.example$"],
    )
    names = [f"{name}.example" for name in ("own", "a.wide", "good", "x", "a.free")]
    assert moved.blocked(*names) == names[:2]
    assert [(table.block, len(table.allow)) for table in moved.config.rules] == [
        (["|own.example^"], 2)
    ]
    assert "$important" not in moved.text


@pytest.mark.parametrize(
    "regex",
    [r"(^|\.)video\.example(/.*adult.*)?", r"^(https?://)?video\.", r"/ads/|video", ".", "^.*"],
)
def test_a_regular_expression_that_can_match_a_name_blocks_it(move, regex):
    assert with_rules(move, blacklist_regex=[regex]).blocked("video.example") == ["video.example"]


def test_a_regular_expression_that_needs_a_path_is_reported_first(move):
    notes = with_rules(move, blacklist_regex=[r"video\.example/adult"]).notes.split("\n")
    assert notes[0] == "This changes who is filtered:"
    assert "a URL or a path" in notes[1]


def test_the_folder_of_version_4(tmp_path, write):
    for name in ("pihole", "dnsmasq.d"):
        (tmp_path / name).mkdir()
    ads = write("ads", "ads.example\ngood.example\n")
    write("pihole/adlists.list", f"## Ads\nfile://{ads}\n#https://lists.example/off\n")
    write("pihole/blacklist.txt", "own.example\r\n")
    write("pihole/whitelist.txt", "# mine\ngood.example\n")
    write("pihole/regex.list", r"(^|\.)wide\.example$")
    write("pihole/lan.list", "10.0.0.7 nas.example")
    write("dnsmasq.d/01-pihole.conf", "addn-hosts=/etc/pihole/gravity.list")
    write("dnsmasq.d/02-lan.conf", f"addn-hosts={tmp_path}/pihole/lan.list")
    moved = Moved(tmp_path / "pihole")
    names = [f"{name}.example" for name in ("ads", "own", "a.wide", "good", "a.own")]
    assert moved.blocked(*names) == names[:3]
    assert moved.answer("nas.example") == ["10.0.0.7"]
    assert '# source = "https://lists.example/off"' in moved.text
    assert "gravity" not in moved.notes


def test_an_allow_for_everyone_still_wins_over_a_groups_block(move):
    links = [(1, 0), (1, 1), (2, 1)]
    tables = {
        "whitelist.exact": [{"id": 1, "domain": "school.example"}],
        "blacklist.regex": [{"id": 2, "domain": "example"}],
        "domainlist_by_group": [{"domainlist_id": row, "group_id": group} for row, group in links],
        "client": [{"id": 1, "ip": KID}],
        "client_by_group": [{"client_id": 1, "group_id": 1}],
    }
    moved = move(tar_of({f"{name}.json": json.dumps(rows) for name, rows in tables.items()}))
    assert moved.blocked("school.example", "games.example", client=KID) == ["games.example"]
