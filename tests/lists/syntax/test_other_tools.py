"""A line from another tool's file is read as that tool reads it, or else reported.

Each tool has a grammar that makes lines, and with each line a model of the names that it blocks.
"""

import fnmatch
import io
import itertools
import json
import random
import re

import pytest

from namesieve.lists.compiled import Mode
from namesieve.lists.syntax.matchable import can_match
from namesieve.lists.syntax.parse import compile_text
from namesieve.rules.rule import BLOCK
from namesieve.rules.ruleset import RuleSet
from namesieve.wire.codes import A
from tests.support.lists import Loaded, listed
from tests.support.running import run

LABELS = ("ads", "ad", "ads1", "loads", "bank")
NAMES = [
    ".".join((*labels, top))
    for depth in range(4)
    for labels in itertools.product(LABELS, repeat=depth)
    for top in ("com", "ads", "ads1")
]


def domain(rng):
    return ".".join([*rng.choices(LABELS, k=rng.randint(1, 2)), "com"])


def below(name):
    return lambda asked: asked.endswith("." + name)


def within(name):
    return lambda asked: f".{asked}".endswith("." + name)


def nothing(asked):
    return False


def regex(rng):
    """Any such pattern that can match a host name matches one of NAMES."""
    label = rng.choice(("ads", "ads?", r"ads\d{,2}", "ads[0-9]+", "(ads|bank)", "[^.]+", r"\w{3}"))
    start = rng.choice(("", "^", r"(^|\.)", r"\.", "((^)|(.))", r"^\.", "^https?:", "com$"))
    return (
        start + label + rng.choice((r"\.", r"\.com$", "$", r"\.$", r"\.\.", r"\.(com|ads)$", "^"))
    )


def go_search(pattern):
    """To Go's regular expressions, {,2} is plain text."""
    return re.compile(pattern.replace("{,", r"\{,")).search


def pihole(rng):
    pattern = regex(rng)
    return pattern, re.compile(pattern).search


def adguard(rng):
    if rng.random() < 0.3:
        pattern = regex(rng)
        return f"/{pattern}/", re.compile(pattern).search
    start = rng.choice(("||", "|", "://", "http://", "https://", "|http://", ""))
    body = rng.choice(("", "", "*.", "*")) + domain(rng)
    end = rng.choice(("^", "^|", "/*", "/ads^", ":443^"))
    modifier = rng.choice(("", "", "$dnsrewrite=REFUSED", "$dnsrewrite=ad-block.dns.adguard.com"))
    # Only a pattern that starts like a URL is tried on one, which is http:// and the name.
    before = {"||": r"^http://(.*\.)?", "|": "^", "|http://": "^http://"}.get(start, start)
    after = "$" if end in ("^", "^|", "/*") else end[:-1]
    pattern = re.compile(before + body.replace(".", r"\.").replace("*", ".*") + after)
    scheme = "" if start[:2] in ("", "|", "|h") else "http://"
    return start + body + end + modifier, lambda asked: pattern.search(scheme + asked)


def mosdns(rng):
    name, pattern = rng.choice(("", "", "", "*.")) + domain(rng), regex(rng)
    keyword = rng.choice(("ads", "s.b", "ds1", "ad*", "a/b", name))
    return rng.choice(
        [
            (f"domain:{name}", within(name)),
            (f"full:{name} # note", name.__eq__),
            (f"keyword:{keyword}", lambda asked: keyword in asked),
            (f"regexp:{pattern}", go_search(pattern)),
            (f"domain:{name} 10.0.0.1", nothing),
        ]
    )


def smartdns(rng):
    name = domain(rng)
    written, covers = rng.choice(
        [
            (name, within(name)),
            ("*." + name, below(name)),
            ("-." + name, name.__eq__),
            ("*" + name, lambda asked: asked.endswith(name)),
            ("a*." + name, nothing),
            ("domain-set:ads", nothing),
        ]
    )
    return rng.choice(
        [
            *((f"address /{written}/{target}", covers) for target in ("#", "#4", "0.0.0.0")),
            (f"domain-rules /{written}/ -address #", covers),
            (f"nameserver /{written}/office", nothing),
            (f"group-begin kids\naddress /{written}/#\ngroup-end", nothing),
        ]
    )


def dnscrypt(rng):
    name = domain(rng)
    glob = rng.choice(("ads[0-9]*", "ad?.", "ads?.", "a*s.", "[a-b]d.", "ads.*", "*ank*", "*.ad*"))
    glob += rng.choice(("com", "*", "bank.com")) if glob[-1] == "." else ""
    return rng.choice(
        [
            *((mark + name, within(name)) for mark in ("", "*.", "*")),
            ("=" + name, name.__eq__),
            (f"{name} @evening", nothing),
            *[(glob, lambda asked: fnmatch.fnmatchcase(asked, glob))] * 5,
        ]
    )


def proxy(rng):
    name = domain(rng)
    rule, covers = rng.choice(
        [
            (f"DOMAIN,{name}", name.__eq__),
            (f"DOMAIN-SUFFIX,{name}", within(name)),
            (f"host-suffix, {name}", within(name)),
            ("DOMAIN-KEYWORD,bank", lambda asked: "bank" in asked),
            (f"DOMAIN-WILDCARD,*.{name}", below(name)),
            (f"PROCESS-NAME,{name}", nothing),
            ("IP-CIDR,10.0.0.0/8", nothing),
        ]
    )
    dash = rng.choice(("", "  - "))
    return rng.choice(
        [
            *((f"{dash}{rule},{policy}", covers) for policy in ("REJECT", "reject-drop")),
            *((dash + rule + policy, nothing) for policy in (",DIRECT", ",Streaming")),
            (dash + rule, covers),
            (
                f"{rule},DIRECT\nDOMAIN-SUFFIX,{name},REJECT",
                lambda asked: within(name)(asked) and not covers(asked),
            ),
        ]
    )


# Some patterns are valid for two tools, so the file has a line that shows whose it is.
@pytest.mark.parametrize(
    ("tool", "other_line"),
    [
        *((tool, "") for tool in (adguard, mosdns, smartdns, proxy)),
        (pihole, r"^other\.test$"),
        (dnscrypt, "=other.test"),
    ],
)
def test_a_line_is_read_as_its_tool_reads_it_or_reported(tool, other_line):
    rng = random.Random(1)
    lines = dict(tool(rng) for _ in range(400))
    read = 0
    for line, blocks in lines.items():
        compiled = compile_text(io.StringIO(f"{line}\n{other_line}"), Mode())
        report = compiled.contents.report
        rules = RuleSet("list", compiled.contents.tables, compiled.index)
        found = {name: rules.find(name, A, A, frozenset()) for name in NAMES}
        ours = {name for name in NAMES if any(rule.effect == BLOCK for rule in found[name])}
        theirs = set(filter(blocks, NAMES))
        assert ours <= theirs, f"{line} blocks too much"
        if report.rules > bool(other_line):
            assert ours, f"{line} counts as a rule, and matches nothing"
            assert ours == theirs or report.hints, f"{line} blocks too little"
            read += 1
        else:
            assert report.skipped, f"{line} is dropped silently"
    assert read > len(lines) / 6


def test_a_pattern_that_matches_a_name_is_never_called_hopeless():
    rng = random.Random(1)
    pieces = ["a", "ds", r"\.", ".", "^", "$", "/", "[^.]", "[./]", r"\b", "|", "(", ")", *"?*+"]
    matched = 0
    for _ in range(5000):
        pattern = "".join(rng.choices(pieces, k=rng.randint(1, 7)))
        try:
            search = re.compile(pattern).search
        except re.error:
            continue
        if not re.search(r"[?*+]\+", pattern) and any(map(search, NAMES[:12])):
            assert can_match(pattern), pattern
            matched += 1
    assert matched > 300


@pytest.mark.parametrize("line", ["ads[0-9]*", "ad[0-9].example.com", "ads?.example.com"])
def test_a_guess_between_a_glob_and_a_regex_is_pointed_out(write, line):
    for rules in (listed(write("list", line)), Loaded(block=[line])):
        assert sum(f"/{line}/" in text for text in rules.settings.warnings) == 1
        assert rules.blocked("downloads.example") == []


@pytest.mark.parametrize("note", ["", " # which keeps it from the bulk path"])
def test_an_exact_list_frees_only_its_own_names(write, note):
    lines = ("a.test", "https://b.test/", "*.c.test", "||d.test^", "e*e.test")
    source = str(write("list", "".join(f"{line}{note}\n" for line in lines)))
    rules = Loaded(block=["test"], lists=[{"source": source, "action": "allow", "exact": True}])
    names = [f"{sub}{name}.test" for name in ("a", "b", "c", "d", "ee") for sub in ("", "www.")]
    assert rules.blocked(*names) == ["www.a.test", "www.b.test", "www.ee.test"]


def test_a_proxys_rules_without_a_policy_take_the_lists_action(write):
    path = write("list", "payload:\n  - DOMAIN-SUFFIX,ads.com\n  - DOMAIN,bank.com,DIRECT")
    assert listed(path, "block").blocked("a.ads.com", "bank.com") == ["a.ads.com"]


def test_smartdns_options_are_no_hosts(write):
    rules = listed(write("list", "bind [::]:53\nserver 192.0.2.1\naddress /a.test/10.0.0.1,::2"))
    assert (rules.report.left_out, rules.report.rules) == (["bind", "server"], 2)
    assert rules.answer("x.a.test") + rules.answer("a.test", "AAAA") == ["10.0.0.1", "::2"]


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("dns:\n  bind_hosts:\n    - 0.0.0.0\nfiltering:\n  x: a.test, b", "AdGuard Home"),
        ("upstreams:\n  # ours\n  groups:\n    default: |\n      a.test", "Blocky"),
        ('# Pi-hole\n[dns]\n  # help\n  hosts = [\n    "10.0.0.1 a.test"\n  ]', "Pi-hole"),
        ("proxies:\n  - name: a\nrules:\n  - DOMAIN,a.test,REJECT", "a proxy's"),
        ("DOMAIN,localhost,DIRECT\nDOMAIN-SUFFIX,a.test,DIRECT", "a proxy's"),
        ("plugins:\n  - tag: x\n    args: |\n      a.test", "mosdns"),
        ("server_names = [\n  'a.test',\n]", "dnscrypt-proxy"),
        ('allow = [\n  "a.test",\n]', "with -c"),
        ('zone "lab" {\n  also-notify {\n    a.test;\n  };\n};', "BIND"),
        (".:53 {\n  hosts {\n    10.0.0.1 a.test\n  }\n  forward . 10.0.0.2\n}", "CoreDNS"),
        ('{\n  "direct": [\n    "a.test"\n  ]\n}', "JSON"),
        ("# by DHCP\nsearch lan\nnameserver 10.0.0.1", "resolv.conf"),
    ],
)
def test_another_programs_config_gives_no_rule_and_is_named(write, text, what):
    rules = listed(write("file", text))
    assert rules.report.rules == 0
    (warning,) = (warning for warning in rules.settings.warnings if what in warning)
    assert ("namesieve import" in warning) == (what in ("AdGuard Home", "Blocky", "Pi-hole"))


@pytest.mark.parametrize(
    "text",
    ["blocking:\n  a.test", "[dns]\na.test", "nameserver 10.0.0.1\na.test", '[\n"a.test",\n]'],
)
def test_a_list_that_looks_a_little_like_a_config_is_still_read(write, text):
    assert listed(write("list", text)).blocked("a.test") == ["a.test"]


@pytest.mark.parametrize(
    ("text", "is_ok", "said"),
    [("schema_version: 29", False, "gave no rule: this is AdGuard"), ("# none", True, "no rule")],
)
def test_check_never_calls_a_list_fine_that_gave_nothing(write, text, is_ok, said):
    command = [
        "check",
        "-s",
        "127.0.0.1:9",
        "-f",
        write("good", "a.test"),
        "-f",
        write("list", text),
    ]
    plain, as_json = run(*command), run(*command, "--json")
    assert said in plain.stdout + plain.stderr
    assert ("ok:" in plain.stdout, plain.returncode == 0) == (False, is_ok)
    result = json.loads(as_json.stdout)
    assert result["ok"] == is_ok
    assert said in result["warnings" if is_ok else "errors"][0]
