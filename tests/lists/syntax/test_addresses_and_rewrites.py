"""Address rules and $dnsrewrite in lists, and what explain and the replay make of the filters."""

import io
import ipaddress
import random

import pytest

from namesieve.errors import ConfigError
from namesieve.lists.compiled import CompiledList, Mode
from namesieve.lists.syntax.parse import compile_text
from namesieve.querylog.rows import Row
from namesieve.reports.explain import explain
from namesieve.reports.replay import replay
from namesieve.rules.clients import Device
from namesieve.rules.ruleset import RuleSet
from namesieve.wire.text import pack_address
from tests.support.lists import Loaded, listed
from tests.support.running import run

ONE, TWO, FAR, SIX = ADDRESSES = ["192.0.2.1", "192.0.2.2", "192.0.20.1", "2001:db8::1"]


def verdict(rules, address):
    client, addresses = Device("127.0.0.1"), [pack_address(address)]
    return explain(rules.settings, "a.example", 1, client, 0, addresses=addresses)


def compiled(text, **mode):
    stored = b"".join(compile_text(io.StringIO(text), Mode(**mode)).to_chunks())
    return CompiledList.from_buffer(memoryview(stored))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((form, [ONE]) for form in ("||192.0.2.1^", "|192.0.2.1|", "192.0.2.1^")),
        *((f"||192.0.2.{end}", [ONE, TWO]) for end in ("", "*", "*^", "0/24^")),
        *((form, [SIX]) for form in ("||2001:DB8::1^", "||[2001:db8::1]^")),
        ("||192.0.*^\n@@||192.0.2.2^", [ONE, FAR]),
        ("||192.0.2.1^$important\n@@||192.0.2.", [ONE]),
        ("||192.0.2.1^$client=10.0.0.1\n||192.0.2.2^$client=127.0.0.0/8", [TWO]),
        ("||192.0.2.1^\n||192.0.2.1^$badfilter", []),
        ("||192.0.2.1^\n@@||a.example^", []),
        ("bogus-nxdomain=192.0.2.1\nbogus-nxdomain=2001:db8::/32", [ONE, SIX]),
        ("24.0.2.0.192.rpz-ip CNAME .\n32.2.2.0.192.rpz-ip CNAME rpz-passthru.", [ONE]),
        ("24.0.2.0.192.rpz-ip CNAME rpz-passthru.\n32.2.2.0.192.rpz-ip A 10.0.0.1", [TWO]),
        ("$ORIGIN rpz.example.\n32.zz.db8.2001.rpz-ip CNAME *.", [SIX]),
        ("128.1.zz.db8.2001.rpz-ip CNAME .", [SIX]),
        ("128.1.0.0.0.0.0.db8.2001.rpz-ip CNAME rpz-drop.", [SIX]),
    ],
)
def test_address_rules(write, text, expected):
    rules = listed(write("list", text))
    assert [ip for ip in ADDRESSES if verdict(rules, ip)["action"] == "blocked"] == expected
    assert rules.report.skipped == 0


def test_a_lists_action_applies_to_its_address_rules(write):
    path = write("list", f"||{ONE}^")
    audited = verdict(listed(path, "audit"), ONE)
    assert (audited["action"], audited["audit"]["line"]) == ("forward", 1)
    assert verdict(listed(path, "allow", block_answers=[ONE]), ONE)["action"] == "forward"


@pytest.mark.parametrize(
    "line",
    [
        *("||192.0.2.256^", "||192.*.2.1^", "||192.0.2.1/24^", "bogus-nxdomain=x"),
        *(f"{start}rpz-ip CNAME ." for start in ("", "24.", "24.1.2.0.192.", "33.1.2.0.192.")),
        "32.1.2.0.192.rpz-ip CNAME rpz-tcp-only.",
        f"||{ONE}^$dnsrewrite={TWO}",
        *(
            f"||a.example^$dnsrewrite={value}"
            for value in ("", "SERVFAIL", "NOERROR;A;::1", "NOERROR;MX;1 a.b", "a;b", "*.b", "1.2")
        ),
    ],
)
def test_a_bad_line_is_reported(line):
    report = compiled(line).contents.report
    assert (report.rules, report.skipped) == (0, 1)


@pytest.mark.parametrize(
    ("lines", "kept"),
    [
        (["0.0.0.0.0.rpz-ip CNAME .", "bogus-nxdomain=::/0", "||2000::/3^", "||fc00::/7^"], 1),
        (["||0.0.0.0/1^", "||128.0.0.0/1^"], 0),
        ([f"||{octet}.*^" for octet in range(256)], 127),
    ],
)
def test_a_download_cannot_block_every_address(lines, kept):
    assert compiled("\n".join(lines), downloaded=True).contents.report.rules == kept
    assert compiled("\n".join(lines)).contents.report.rules == len(lines)


def test_many_networks_match_as_the_standard_library_says():
    pick = random.Random(1)
    numbers = [pick.getrandbits(20) << 12 | pick.getrandbits(12) for _ in range(1000)]
    networks = [ipaddress.ip_network((n, pick.randint(6, 32)), strict=False) for n in numbers]
    made = compiled("\n".join(f"||{network}^" for network in networks))
    rules = RuleSet("list", made.contents.tables, made.index)
    for ip in map(ipaddress.ip_address, numbers[:100]):
        found = {rule.line for rule in rules.find_address(ip.packed, "a", 1, frozenset())}
        assert found == {line for line, network in enumerate(networks, 1) if ip in network}


def test_a_bad_network_in_the_config_names_its_line(write):
    with pytest.raises(ConfigError, match=r":2: block_answers: 'a\.example' is not an address"):
        Loaded(write("c.toml", 'block_answers = [\n"a.example"]'))


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (f"={ONE} =NOERROR;A;{TWO} ={SIX}", [ONE, TWO]),
        (f"={SIX}", []),
        (f"={SIX},dnstype=AAAA", "forward"),
        (f"={ONE} =NOERROR;CNAME;B.example.", ["b.example."]),
        ("=a.example", "forward"),
        (f"={ONE} =REFUSED", "blocked"),
        (f"={ONE} ={TWO} @=NOERROR;A;{ONE}", [TWO]),
        (f"={ONE} =b.example @=b.example", [ONE]),
        (f"={ONE} =NXDOMAIN =ad-block.dns.adguard.com @", "forward"),
        ("=NXDOMAIN @=REFUSED", "blocked"),
        (f"={ONE},important ={TWO} @", [ONE]),
        (f"={ONE},important @,important", "forward"),
        (f"={ONE} @,client=10.0.0.1", [ONE]),
        (f"={ONE} ={ONE},badfilter", "forward"),
    ],
)
def test_rewrites_and_their_exceptions(write, rules, expected):
    lines = [
        "@@" * (word[0] == "@") + "||a.example^$dnsrewrite" + word.lstrip("@")
        for word in rules.split()
    ]
    for order in (lines, lines[::-1]):
        loaded = listed(write("list", "\n".join(order)))
        result = loaded.explain("a.example")
        answer = sorted(record["data"] for record in result["answer"])
        assert (answer if result["action"] == "local" else result["action"]) == expected
        assert loaded.report.skipped == 0


def test_a_rewrite_ranks_between_records_and_other_rules(write):
    text = f"||example^$dnsrewrite={ONE}\n||a.example^$important\n@@||b.example^\n{TWO} c.example"
    rules = listed(write("list", text))
    assert [rules.answer(f"{name}.example") for name in "abc"] == [[ONE], [ONE], [TWO]]
    result = rules.explain("a.example")
    assert result["matches"][0] == result["rule"]
    assert Loaded(block=[f"/^a/$dnsrewrite={ONE}"]).answer("a.example") == [ONE]


def test_a_download_neither_rewrites_nor_lifts_a_rewrite():
    text = f"||a.example^$dnsrewrite={ONE}\n@@||b.example^$dnsrewrite"
    for action, skipped in (("auto", 1), ("records", 0)):
        contents = compiled(text, action=action, downloaded=True).contents
        assert (contents.report.skipped, contents.tables.has_rewrites) == (skipped, not skipped)


def row(name, verdict, answer, rtype="A", rule=None):
    start = (1, 0, "127.0.0.1", "default", name, rtype, verdict, answer, 0)
    route = None if verdict == "blocked" else "127.0.0.1:9"
    return Row(*start, None, route, None, rule and "block", None, None, rule)


def test_the_replay_knows_the_filters():
    rows = [row("a.example", "cached", answer) for answer in (FAR, f"{FAR}, {ONE}")]
    rows.append(row("h.example", "cached", f'HTTPS 1 . ipv4hint="{FAR},{TWO}"', "HTTPS"))
    rows += [row(name, "cached", FAR) for name in ("www.bing.com", "mask.icloud.com", "r.example")]
    rows += [
        row(n, "blocked", "NXDOMAIN", rule=f"answer {ip}: x")
        for n, ip in [("x.example", ONE), ("y.example", SIX)]
    ]
    keys = {"block_answers": ["192.0.2.0/24"], "block": [f"||r.example^$dnsrewrite={ONE}"]}
    result = replay(rows, Loaded(safe_search=True, block_bypass=True, **keys).settings)
    changes = {
        kind: {item["name"]: item["count"] for item in result[kind]["names"]}
        for kind in ("blocked", "unblocked", "local")
    }
    assert changes == {
        "blocked": {"a.example": 1, "h.example": 1, "mask.icloud.com": 1},
        "unblocked": {"y.example": 1},
        "local": {"www.bing.com": 1, "r.example": 1},
    }


def test_explain_tries_an_address(write):
    path = write("c.toml", f'upstreams = ["127.0.0.1:9"]\nblock_answers = ["{ONE}"]')
    assert "--answer" in run("explain", "-c", path, "a.example").stdout
    said = run("explain", "-c", path, "a.example", "--answer", ONE).stdout
    assert "is blocked" in said
    assert said.count(f"answer {ONE}: {ONE}/32") == 1
