import json
import pathlib
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.importing import Moved

SCHEMA_5 = """
    dns:
      bind_host: 127.0.0.1
      port: 5353
      upstream_dns: ["tls://192.0.2.1", "[/corp.example/]10.0.0.2"]
      all_servers: true
      blocking_mode: nxdomain
      safesearch_enabled: true
      querylog_interval: 3
      blocked_services: [tiktok]
      rewrites: [{domain: nas.example, answer: 10.0.0.7}]
    user_rules: ["||ads.example^"]
    clients:
    - {name: Work PC, ip: 10.0.0.9, mac: 10:20:30:40:50:59, use_global_settings: false,
       filtering_enabled: false, safesearch_enabled: false}
    schema_version: 5
"""
SCHEMA_34 = """
    dns:
      bind_hosts: [127.0.0.1]
      port: 5353
      upstream_dns: ["# a comment", "tls://192.0.2.1", "[/corp.example/]10.0.0.2"]
      upstream_mode: parallel
    querylog: {interval: 72h}
    filtering:
      blocking_mode: nxdomain
      safe_search: {enabled: true, google: true}
      blocked_services: {ids: [tiktok], schedule: {time_zone: Local}}
      rewrites: [{domain: nas.example, answer: 10.0.0.7, enabled: true}]
    user_rules: ["||ads.example^"]
    clients:
      persistent:
      - name: Work PC
        ids: [10.0.0.9, 10:20:30:40:50:59]
        use_global_settings: false
        filtering_enabled: false
        safe_search: {enabled: false}
    schema_version: 34
"""


@pytest.mark.parametrize("text", [SCHEMA_5, SCHEMA_34])
def test_old_and_new_schemas_mean_the_same(move, text):
    moved = move(text)
    assert (moved.listen, moved.upstreams) == (["127.0.0.1:5353"], ["tls://192.0.2.1:853"])
    assert moved.route("a.corp.example") == ["10.0.0.2:53"]
    assert moved.answer("nas.example") == ["10.0.0.7"]
    assert moved.rcode("a.ads.example") == "NXDOMAIN"
    assert moved.blocked("ads.example", client="10.0.0.9") == []
    assert moved.answer("www.google.com") == ["forcesafesearch.google.com."]
    assert moved.answer("www.google.com", client="10.0.0.9") == []
    assert moved.config.groups["Work PC"].clients == ["10.0.0.9", "10:20:30:40:50:59"]
    assert (moved.config.forwarding.strategy, moved.config.query_log.max_age) == ("race", 259200)
    assert moved.blocked("tiktok.com") == ["tiktok.com"]
    assert moved.blocked("tiktok.com", client="10.0.0.9") == []
    assert "left out" not in moved.notes


def test_custom_rules(move):
    moved = move(r"""
        user_rules:
        - "! a comment"
        - plain.example
        - "||ads.example^"
        - "@@||ok.ads.example^"
        - 0.0.0.0 null.example
        - 10.0.0.7 nas.example
        - "||video.example^$client='Ann\\'s phone'"
        - "||games.example^$ctag=user_child"
        - "||news.example^$ctag=~user_child"
        - "||never.example^$ctag=os_linux"
        - "||own.example^$dnsrewrite=10.0.0.8,client=10.0.0.2"
        - "|mail.example^$dnsrewrite=NOERROR;MX;10 nas.example"
        - "example.org##.banner"
        clients:
          persistent:
          - {name: "Ann's phone", ids: [10.0.0.2, phone], tags: [user_child], ignore_querylog: true}
          - {name: TV, ids: [10.0.0.3], upstreams: [192.0.2.9], use_global_settings: true}
    """)
    names = [f"{name}.example" for name in ("video", "games", "news", "never")]
    assert moved.blocked(*names, "example.org") == ["news.example"]
    assert moved.blocked(*names, client="10.0.0.2") == names[:2]
    assert moved.blocked("plain.example", "a.plain.example", "ok.ads.example") == ["plain.example"]
    assert moved.answer("null.example") == moved.answer("ads.example") == ["0.0.0.0"]
    assert moved.answer("nas.example") == ["10.0.0.7"]
    assert moved.answer("own.example", client="10.0.0.2") == ["10.0.0.8"]
    assert moved.answer("own.example") == []
    assert moved.answer("mail.example", "MX") == ["10 nas.example."]
    assert moved.route("a.example", client="10.0.0.3") == ["192.0.2.9:53"]
    assert moved.blocked(*names, client="id:phone") == names[:2]
    assert all(word in moved.notes for word in ("##.banner", "os_linux", "ignore_querylog"))


def test_rewrites(move):
    moved = move("""
        dns: {upstream_dns: [192.0.2.1]}
        filtering:
          rewrites:
          - {domain: "*.lab.example", answer: 10.0.0.7}
          - {domain: "*.lab.example", answer: "fd00::7"}
          - {domain: out.lab.example, answer: out.lab.example}
          - {domain: git.example, answer: a.lab.example}
          - {domain: git.example, answer: 10.0.0.1}
          - {domain: "*.cdn.example", answer: edge.cdn.example}
          - {domain: off.example, answer: 10.0.0.2, enabled: false}
    """)
    assert moved.answer("a.b.lab.example", "AAAA") == ["fd00::7"]
    assert moved.answer("git.example") == ["10.0.0.7", "a.lab.example."]
    assert moved.answer("a.cdn.example") == ["edge.cdn.example."]
    for name in ("lab.example", "out.lab.example", "off.example", "a.cdn.example"):
        assert moved.route(name) == moved.upstreams
    assert all(word in moved.notes for word in ("git.example 10.0.0.1", "off.example"))


def test_an_address_in_quotes_is_still_an_address(move):
    moved = move("""
        user_rules:
        - "||a.example^$client='10.0.0.2'"
        - "||b.example^$client=~'10.0.0.0/24'"
    """)
    assert moved.blocked("a.example", "b.example", client="10.0.0.2") == ["a.example"]
    assert moved.blocked("a.example", "b.example", client="10.0.1.2") == ["b.example"]


def test_a_rewrite_to_a_type_leaves_the_other_types_empty(move):
    moved = move("""
        dns: {upstream_dns: [192.0.2.1]}
        filtering:
          rewrites:
          - {domain: "*.video.example", answer: A}
          - {domain: both.example, answer: A}
          - {domain: both.example, answer: AAAA}
    """)
    for name, rtype in (("a.b.video.example", "AAAA"), ("both.example", "HTTPS")):
        assert moved.blocked(name, rtype=rtype)
        assert (moved.rcode(name, rtype), moved.answer(name, rtype)) == ("NOERROR", [])
    assert not moved.blocked("a.video.example", "both.example")
    assert not moved.blocked("video.example", "both.example", "a.both.example", rtype="AAAA")


def test_a_rewrite_to_a_name_wins_over_one_to_an_address(move):
    moved = move("""
        dns: {upstream_dns: [192.0.2.1]}
        filtering:
          rewrites:
          - {domain: git.example, answer: 10.0.0.1}
          - {domain: git.example, answer: far.example}
          - {domain: "*.lab.example", answer: proxy.lab.example}
          - {domain: proxy.lab.example, answer: 10.0.0.2}
          - {domain: nas.lab.example, answer: 10.0.0.3}
    """)
    assert moved.answer("git.example") == ["far.example."]
    assert "differs: the rewrite nas.lab.example 10.0.0.3: it now wins" in moved.notes
    assert "proxy.lab.example" not in moved.notes


def test_lists_and_access(move, write):
    write("ads.txt", "ads.example\n||wide.example^\n")
    write("good.txt", "||ok.wide.example^\n")
    write("off.txt", "off.example\n")
    moved = move("""
        dns:
          upstream_dns: [192.0.2.1, "[/a.example/b.example/]10.0.0.2 10.0.0.3", "[/x.a.example/]#"]
          local_ptr_upstreams: [10.0.0.1]
          disallowed_clients: [10.6.0.0/16]
          blocked_hosts: [version.bind, noisy.example]
          aaaa_disabled: true
          bogus_nxdomain: [203.0.113.0/24]
          use_dns64: true
        filters:
        - {enabled: true, url: ads.txt, id: 1}
        - {enabled: false, url: off.txt, id: 2}
        - {enabled: true, url: missing.txt, id: 3}
        whitelist_filters: [{enabled: true, url: good.txt}]
    """)
    names = ("ads.example", "a.ads.example", "a.wide.example", "ok.wide.example", "off.example")
    assert moved.blocked(*names) == ["ads.example", "a.wide.example"]
    assert moved.route("b.example") == ["10.0.0.2:53", "10.0.0.3:53"]
    assert moved.route("x.a.example") == moved.upstreams
    assert moved.route("1.1.168.192.in-addr.arpa", "PTR") == ["10.0.0.1:53"]
    assert moved.rcode("a.example", client="10.6.0.1") == moved.rcode("noisy.example") == "REFUSED"
    assert (moved.rcode("ok.wide.example", "AAAA"), moved.answer("a.org", "AAAA")) == (
        "NOERROR",
        [],
    )
    assert moved.config.block_answers == ["203.0.113.0/24"]
    assert all(word in moved.notes for word in ("missing.txt", "dns.use_dns64"))


@pytest.mark.parametrize("key", ["protection_enabled", "filtering_enabled"])
def test_filtering_that_was_off_stays_off(move, key):
    moved = move(f"filtering: {{{key}: false}}\nuser_rules: ['||a.example^$important']")
    assert moved.blocked("a.example") == []
    assert key in moved.notes


def test_encrypted_listeners(move, certificates):
    moved = move(f"""
        dns: {{bind_hosts: [127.0.0.1], upstream_dns: [192.0.2.1], allowed_clients: [10.1.0.0/16]}}
        tls: {{enabled: true, port_https: 0, port_dns_over_tls: 8853, port_dns_over_quic: 0,
              certificate_path: {certificates.cert}, private_key_path: {certificates.key}}}
    """)
    assert moved.listen == ["127.0.0.1:53", "tls://127.0.0.1:8853"]
    assert moved.rcode("a.example", client="10.2.0.1") == "REFUSED"
    assert moved.route("a.example", client="10.1.0.1") == moved.upstreams


def test_a_client_rule_follows_a_client_whose_group_has_another_name(move):
    moved = move(r"""
        user_rules:
        - "||a.example^$client=default"
        - "||b.example^$client=iPad"
        - "||c.example^$important,client=10.0.0.9|ipad"
        - "||d.example^$client=~'Jo\\'s  TV',important"
        clients:
        - {name: default, ids: [10.0.0.1]}
        - {name: iPad, ids: [10.0.0.2]}
        - {name: ipad, ids: [10.0.0.3]}
        - {name: "Jo's  TV", ids: [10.0.0.4]}
    """)
    names = [f"{letter}.example" for letter in "abcd"]
    blocked = [moved.blocked(*names, client=f"10.0.0.{last}") for last in range(1, 6)]
    assert ["".join(name[0] for name in found) for found in blocked] == ["ad", "bd", "cd", "", "d"]


def test_a_comment_after_an_upstream_is_no_host(move):
    moved = move("""
        dns:
          upstream_dns:
          - "192.0.2.1 # the provider"
          - "[/corp.example/]10.0.0.2 10.0.0.3 #work"
          - "[/www.corp.example/] # # not at work"
    """)
    assert moved.upstreams == moved.route("www.corp.example") == ["192.0.2.1:53"]
    assert moved.route("corp.example") == ["10.0.0.2:53", "10.0.0.3:53"]


@pytest.mark.parametrize(("mode", "address"), [("default", "203.0.113.5"), ("null_ip", "0.0.0.0")])
def test_a_list_gives_addresses(move, write, mode, address):
    lines = "".join(f"203.0.113.5 {name}.example\n" for name in ("code", "good", "bad"))
    write("list", lines + "||nas.example^$dnsrewrite=10.0.0.7\n")
    moved = move(f"""
        dns: {{upstream_dns: [192.0.2.1]}}
        filtering: {{blocking_mode: {mode}}}
        filters: [{{enabled: true, url: list}}]
        user_rules: ["@@||good.example^", "||bad.example^", 203.0.113.5 own.example]
    """)
    answers = [moved.answer(f"{name}.example") for name in ("code", "own", "nas", "good", "bad")]
    assert answers == [[address], [address], ["10.0.0.7"], [], ["0.0.0.0"]]
    assert moved.paused("code.example").action == "forward"


def test_an_allowlist_comes_before_every_rule(move, write):
    write("good", "||a.example^\nb.example\n")
    moved = move("""
        dns: {upstream_dns: [192.0.2.1]}
        whitelist_filters: [{enabled: true, url: good}]
        user_rules: ["/example/$important", "||b.example^$dnsrewrite=10.0.0.7,important"]
    """)
    actions = [moved.explain(f"{name}.example")["action"] for name in ("a", "b", "c", "x.b")]
    assert actions == ["forward", "forward", "blocked", "local"]


def test_a_disallowed_client_is_refused_whatever_its_group(move):
    moved = move("""
        dns: {disallowed_clients: [10.6.0.0/16, phone], aaaa_disabled: true}
        user_rules: ["@@||a.example^$important"]
        clients: [{name: kid, ids: [10.6.0.2], upstreams: [192.0.2.9]}]
    """)
    assert moved.config.deny_from == ["10.6.0.0/16", "id:phone"]
    assert moved.rcode("a.example", client="10.6.0.2") == "REFUSED"
    assert moved.rcode("a.example", "AAAA") == "NOERROR"
    assert moved.paused("a.example", "AAAA").action == "local"


def test_a_client_keeps_its_name_for_the_rules_in_a_download(move):
    moved = move("""
        filters: [{enabled: true, url: "https://lists.example/a"}]
        clients: [{name: kid, ids: [10.0.0.2], use_global_settings: true}]
    """)
    copy = pathlib.Path(moved.settings.lists[0].copy.path)
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text("||games.example^$client=kid\n")
    moved = Moved("old")
    assert moved.blocked("games.example") == []
    assert moved.blocked("games.example", client="10.0.0.2") == ["games.example"]


def test_each_type_comes_from_its_own_rewrite(move):
    moved = move(r"""
        user_rules:
        - "||a.example^$dnsrewrite=10.0.0.7"
        - "||a.example^$dnsrewrite=NOERROR;TXT;v=1; b\\, c,important"
        - "||a.example^$dnsrewrite=NOERROR;MX;10 mail.example,client=10.0.0.2"
    """)
    assert moved.answer("a.example") == ["10.0.0.7"]
    assert moved.answer("x.a.example", "TXT") == ['"v=1; b, c"']
    assert moved.answer("a.example", "MX", client="10.0.0.2") == ["10 mail.example."]
    assert (moved.answer("a.example", "MX"), moved.rcode("a.example", "MX")) == ([], "NOERROR")


def test_blocked_services_and_safe_search_for_some_engines(move):
    moved = move("""
        filtering:
          safe_search: {enabled: true, google: true, bing: false, youtube: false, yandex: true}
          blocked_services:
            ids: [tiktok, no_such_service]
            schedule: {time_zone: Asia/Tokyo, mon: {start: 15h, end: 17h30m}, sun: {end: 1d}}
        user_rules: ["@@||help.tiktok.com^"]
        clients: [{name: kid, ids: [10.0.0.2], blocked_services: {ids: [reddit]}}]
    """)
    names = ("tiktok.com", "help.tiktok.com", "reddit.com")
    times = [(7, 14, 59), (7, 15, 0), (7, 17, 29), (7, 17, 30), (6, 12, 0), (8, 16, 0)]
    times = [datetime(2030, 1, *time, tzinfo=ZoneInfo("Asia/Tokyo")).timestamp() for time in times]
    expected = [["tiktok.com"] * is_blocked for is_blocked in (1, 0, 0, 1, 0, 1)]
    assert [moved.blocked(*names, now=now) for now in times] == expected
    assert moved.blocked(*names, client="10.0.0.2", now=times[0]) == ["reddit.com"]
    assert moved.config.safe_search == ["google", "duckduckgo"]
    first = moved.notes.partition("Other differences:")[0]
    assert all(word in first for word in ("no_such_service", "yandex"))


def test_lost_parental_control_comes_first_and_minor_keys_share_a_line(move):
    clients = [
        {"name": f"kid{n}", "ids": [f"10.0.0.{n}"], "ignore_statistics": True}
        | {"use_global_settings": False, "filtering_enabled": True, "parental_enabled": True}
        for n in range(40)
    ]
    values = {"theme": "dark", "dns": {"upstream_dns": ["192.0.2.1"], "bind_hosts": ["127.0.0.1"]}}
    moved = move(json.dumps(values | {"clients": clients}, indent=1))
    heading, parental, _, minor = moved.notes.split("\n")
    assert heading == "This changes who is filtered:"
    assert parental.startswith("left out: parental_enabled of kid0, ")
    assert "and 29 more" in minor
    assert all(word in "".join(moved.report()) for word in ("of kid39", "theme", "[40].ignore_st"))
