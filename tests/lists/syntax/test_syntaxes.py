import pytest

from tests.support.lists import Loaded, listed

APEX, SUB, DEEP = "example.com", "cdn.example.com", "a.cdn.example.com"
LONGER, PREFIX = "notexample.com", "example.com.evil.test"
PROBES = (APEX, SUB, DEEP, LONGER, PREFIX, "com", "other.org")
TREE = [APEX, SUB, DEEP]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *(
            (line, TREE)
            for line in ("example.com", "*.example.com", ".example.com", "EXAMPLE.COM.")
        ),
        ("\t example.com\t# note", TREE),
        ("example.com#note", TREE),
        ("example.com ! note", TREE),
        ("https://example.com/", TREE),
        ("http://user@example.com:8080", TREE),
        ("cd*.example.com", [SUB, DEEP]),
        *((f"{ip} example.com", [APEX]) for ip in ("0.0.0.0", "::", "0:0:0:0:0:0:0:0", "0")),
        ("example.com 0.0.0.0", [APEX]),
        ("0.0.0.0\texample.com  cdn.example.com # other.org", [APEX, SUB]),
        ("0.0.0.0 *.example.com", TREE),
        ("||example.com^", TREE),
        ("||EXAMPLE.com.^|", TREE),
        ("||example.com", [*TREE, PREFIX]),
        ("|example.com^", [APEX]),
        ("|example.com|", [APEX]),
        ("|example", [APEX, PREFIX]),
        ("ample.com|", [*TREE, LONGER]),
        ("||*.example.com^", [SUB, DEEP]),
        ("||c*.example.com^", [SUB, DEEP]),
        ("|*.com^$denyallow=cdn.example.com|notexample.com", [APEX]),
        ("*$denyallow=com|test", ["other.org"]),
        ("||example.com^\n@@||cdn.example.com^", [APEX]),
        ("||example.com^$important\n@@||cdn.example.com^", TREE),
        ("||example.com^$important\n@@|cdn.example.com^$important", [APEX, DEEP]),
        ("||example.com^$badfilter\n||example.com^\n|other.org^", ["other.org"]),
        ("||example.com^$important\n||example.com^$badfilter", TREE),
        ("||example.com^\n@@||example.com^\n@@||example.com^$badfilter", TREE),
        ("||example.com^$dnsrewrite=REFUSED", TREE),
        ("/^(.*\\.)?example\\.com$/", TREE),
        ("/^[[:alpha:]]{3}\\.ex/", [SUB]),
        ("/example/\n@@/^cdn/$important", [APEX, DEEP, LONGER, PREFIX]),
        ("(^|\\.)example\\.com$", TREE),
        ("(\\.|^)example\\.com", [*TREE, PREFIX]),
        ("^c[a-z]{1,2}\\.(?#note)", [SUB]),
        ("^example\\.com$;reply=nodata", [APEX]),
        *((line, TREE) for line in ("address=/example.com/", "address=/.example.com/#")),
        *((line, TREE) for line in ("local=/example.com/", "server=/example.com/")),
        ("address=/example.com/other.org/0.0.0.0", [*TREE, "other.org"]),
        ("address=/*.example.com/", [SUB, DEEP]),
        ("address=/*example.com/", [*TREE, LONGER]),
        ("local=/example.com/\nserver=/cdn.example.com/#\nlocal=/a.cdn.example.com/", [APEX, DEEP]),
        ('server:\n  local-zone: "example.com." always_nxdomain', TREE),
        ("local-zone: example.com static # note", TREE),
        ('local-data: "example.com. A 0.0.0.0"', [APEX]),
        ('local-data: "example.com A 0.0.0.0"\nlocal-zone: "example.com" redirect', TREE),
        ('local-zone: "example.com" deny\nlocal-zone: "cdn.example.com" transparent', [APEX]),
        ("example.com CNAME .", [APEX]),
        ("*.example.com 60 IN CNAME *. ; note", [SUB, DEEP]),
        ("*.example.com CNAME rpz-drop.\ncdn.example.com CNAME rpz-passthru.", [DEEP]),
        (
            "$ORIGIN rpz.\n@ SOA a. b. (\n 1 ; serial\n 2 3\n 4 5 )\n NS a.\nexample.com CNAME .",
            [APEX],
        ),
        ("z.rpz. 1 IN SOA a. b. 1 2 3 4 5\nexample.com.z.rpz. 1 IN CNAME .", [APEX]),
        ("$ORIGIN rpz.\n@ SOA a. b. 1 2 3 4 5\n$ORIGIN example.com.rpz.\ncdn CNAME .", [SUB]),
        ("Domain,Seen,Source\r\nexample.com,2030-01-02,other.org", TREE),
        ('rank;site;note\n1;"example.com";"ads, mostly"', TREE),
        ("1,example.com", TREE),
        ("kind\tdomain\tnote\n\texample.com\tother.org", TREE),
        ("domain\tnote\nexample.com\ta tracker, US$5 ##x", TREE),
        ("note,domain\n#1 x=y,example.com", TREE),
        ('domain,note\nexample.com,"one\nother.org\nthree"', TREE),
        ("Website,Tracker domain\nother.org,example.com", TREE),
        ("ip\thost\tnote\n0.0.0.0\texample.com\tsee other.org", [APEX]),
        ('address="/example.com/"', TREE),
        ("address=/com/10.0.0.1\naddress=/example.com/", TREE),
        ("local=/example.com/\nserver=/example.com/127.0.0.2", []),
        ("address=/#/\nserver=/com/#\nserver=/test/127.0.0.2", ["other.org"]),
        ("local-zone: . refuse\nlocal-zone: com transparent", [PREFIX, "other.org"]),
        ("address=/*example.com/\nserver=/cdn.example.com/#\nserver=/com/#", [APEX, LONGER]),
        *(
            (f"server=/example.com/127.0.0.2\n{line}", TREE)
            for line in ("example.com", "||example.com^", "/^(a.)?(cdn.)?example.com$/")
        ),
        ("server=/cdn.example.com/127.0.0.2\nexample.com", TREE),
        ("address=/example.com/10.0.0.1\naddress=/*.cdn.example.com/", [DEEP]),
        ("*.example.com A 10.0.0.1\ncdn.example.com CNAME .", [SUB]),
        ("example.com CNAME .;note\nin CNAME rpz-passthru.", [APEX]),
        ("@ SOA (\n other.org\n example.com\n 1 2 3 4 5 )\ncdn.example.com CNAME .", [SUB]),
        ("*.example.com CNAME rpz-passthru.\ncdn.example.com CNAME .", [SUB]),
        (
            "local-zone: example.com always_transparent\nlocal-zone: cdn.example.com deny",
            [SUB, DEEP],
        ),
        ("cdn.*com", [SUB, DEEP]),
        ("cdns?.example", [SUB, DEEP]),
        ("*.cdn.*com", [SUB, DEEP]),
        ("Name,URL\nThe Example,https://example.com", TREE),
        ("name,site\nExample.com,www.example.com", TREE),
        ("name,url\nexample.com,https://other.org/thread/1", TREE),
        ("title,domain\nExample Inc. # 1,example.com", TREE),
        ("Ad hosts, sites\nexample.com # ads, tracking", TREE),
        ("^example\\.com$#note", [APEX]),
        ("example.com\tads\t1.5", TREE),
        ("ip,name\n0.0.0.0,example.com", [APEX]),
        ('"||example.com^",,', TREE),
        ("http://example.com^", [APEX]),
        ("||example.com/*", TREE),
        ("/^[^.]+$/", ["com"]),
        ("((^)|(.))example.com.", [PREFIX]),
        (r"cdns?\.", [SUB, DEEP]),
        (r"^cdn\d{,2}\.", [SUB]),
        (r"\<example\.com$", TREE),
        ("domain:example.com @ads", TREE),
        ("full:example.com", [APEX]),
        ("keyword:dn.ex", [SUB, DEEP]),
        (r"regexp:^[a-n]{1,3}\.ex", [SUB]),
        (
            "address /example.com/#\naddress /cdn.example.com/-\naddress /a.cdn.example.com/#4",
            [APEX, DEEP],
        ),
        ("address /example.com/10.0.0.1\naddress /-.cdn.example.com/#", [SUB]),
        ("=example.com", [APEX]),
        ("ex[a-c]*", [APEX, PREFIX]),
        ("cdn.*\n*example.com.evil.test\n=other.org", [SUB, PREFIX, "other.org"]),
        ("cd[m-o].example\n^other\\.", [SUB, DEEP, "other.org"]),
        ("DOMAIN-SUFFIX,example.com,REJECT", TREE),
        ("domain,example.com,phishing", TREE),
    ],
)
def test_what_a_line_blocks(write, text, expected):
    rules = listed(write("list", text))
    assert rules.blocked(*PROBES) == expected
    assert rules.report.skipped_lines == []


@pytest.mark.parametrize("heading", ["", "[Adblock Plus 2.0]\n"])
@pytest.mark.parametrize(
    "line",
    [
        *(
            f"example.com{mark}ad"
            for mark in ("##.", "###", "##", "#@#.", "#@##", "#?#", "#$#", "#%#", "$$")
        ),
        "other.org,example.com##.ad",
        "example.com##div:has(> a) > b",
        "||example.com^$third-party",
        "||example.com^$important,script",
        "example.com$popup",
        "||example.com^$csp=script-src 'self' other.org",
        "||example.com/ads.js",
        "||example.com^*/ad",
        "||example.com:8080^",
        "|https://example.com/",
        "example.com/ads",
        "https://example.com/some/ad.js",
        "/example/ads/*",
        "/^https?:\\/\\/example/",
        "&example=",
        "http://other.org?u=me@example.com",
        "https://example.com/#/page",
    ],
)
def test_browser_rules_are_counted_and_block_nothing(write, heading, line):
    rules = listed(write("list", heading + line))
    assert rules.blocked(*PROBES) == []
    assert (rules.report.rules, rules.report.skipped, rules.report.expected) == (0, 1, 1)


@pytest.mark.parametrize(
    "line",
    [
        *(
            "Com",
            "[Example]",
            "(c)",
            "*",
            "***",
            "|",
            "||",
            "^",
            "$",
            ".",
            "//x",
            "/|/",
            "/a*/",
            "\\_/",
        ),
        *(
            "=====",
            "*** example.com ***",
            "|_|\\___/",
            "^_^",
            "My example.com list",
            "example.com blocklist",
        ),
        *(
            "<!-- my list -->",
            "example.com## note",
            "a[-" * 5000,
            "/" + "[" * 16_000 + "/",
            "||" + "$" * 16_000,
        ),
        *("Source: example.com", "192.0.2.1", "0.0.0.0 192.0.2.1", "0.0.0.0 *", "a..example.com"),
        *("/(?=ex)/", "^example$;invert", "||example.com^$dnstype=NOPE", "example.com,allow"),
        *(
            "example.com,other.org",
            "32.1.2.0.192.rpz-nsip CNAME .",
            "address=/example.com",
            "x" * 20_000,
        ),
    ],
)
def test_titles_art_and_mistakes_cost_only_their_own_line(write, line):
    rules = listed(write("list", f"first.test\n{line}\nlast.test"))
    assert rules.blocked(*PROBES, "first.test", "last.test") == ["first.test", "last.test"]
    assert [item.line for item in rules.report.skipped_lines] == ([] if line == "//x" else [2])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("||example.com^$dnstype=aaaa|TXT", ["AAAA", "TXT"]),
        ("||example.com^$dnstype=~A", ["AAAA", "TXT"]),
        ("||example.com^$dnstype=~A|TXT", ["TXT"]),
        ("||*^$dnstype=AAAA", ["AAAA"]),
        (".*;querytype=!A,TXT", ["AAAA"]),
    ],
)
def test_rules_for_some_types(write, line, expected):
    rules = listed(write("list", line))
    assert [t for t in ("A", "AAAA", "TXT") if rules.blocked(APEX, rtype=t)] == expected


@pytest.mark.parametrize(
    "line", [".com^", "/example/", "-ad.", "example.com" + ",a.test" * 3000 + "##.ad"]
)
def test_in_a_browser_list_a_piece_of_a_url_blocks_nothing(write, line):
    rules = listed(write("list", f"[Adblock Plus 2.0]\n{line}"))
    assert (rules.blocked(*PROBES), rules.report.expected) == ([], 1)


@pytest.mark.parametrize(
    "text",
    [
        "address=/example.com/10.0.0.1\nserver=/cdn.example.com/#",
        "*.example.com A 10.0.0.1\ncdn.example.com CNAME rpz-passthru.",
        'local-zone: example.com redirect\nlocal-data: "example.com A 10.0.0.1"\n'
        "local-zone: cdn.example.com always_transparent",
    ],
)
def test_a_closer_exception_wins_over_a_wildcard_record(write, text):
    rules = listed(write("list", text))
    assert [rules.explain(name)["action"] for name in (SUB, "www." + APEX)] == ["forward", "local"]


@pytest.mark.parametrize("zero", ["0", "0.0", "0.00E+00"])
def test_a_row_that_says_otherwise_is_not_blocked(write, zero):
    rows = "id,type,domain,enabled\n1,0,other.org,1\n2,1,com,0\n3,1,example.com,1\n4,1,,1,other.org"
    rules = listed(write("list", rows.replace("0", zero)))
    assert (rules.blocked(*PROBES), rules.report.skipped) == (TREE, 3)


def test_a_row_with_two_likely_names_blocks_neither(write):
    rules = listed(write("list", "Name,URL\nOther.org,https://example.com/"))
    assert (rules.blocked(*PROBES), rules.report.skipped) == ([], 1)


def test_records_below_an_unread_line_go_to_no_earlier_name(write):
    rules = listed(write("list", "example.com CNAME .\nother.org TLSA 3 1 1 aa\n A 10.0.0.1"))
    assert (rules.blocked(APEX), rules.report.skipped) == ([APEX], 2)


def test_badfilter_reaches_other_lists(write):
    assert (
        listed(write("list", "||example.com^"), block=["||example.com^$badfilter"]).blocked(APEX)
        == []
    )


def test_a_regex_for_one_domain_goes_in_the_index(write):
    rules = listed(write("list", "/^(.*\\.)?a-b\\.test$/\n(^|\\.)c\\.test$\n^d.*\\.test$"))
    assert [row[1] for row in rules.settings.lists[0].compiled.contents.tables.regexes] == [3]
    assert rules.explain("x.a-b.test")["rule"]["text"] == "/^(.*\\.)?a-b\\.test$/"


def test_thousands_of_regexes(write):
    rules = listed(write("list", "\n".join(f"^ad{n}[a-z]+\\." for n in range(1200))))
    assert [rules.explain(f"ad{n}x.test")["rule"]["line"] for n in (0, 500, 1199)] == [1, 501, 1200]


@pytest.mark.parametrize(
    ("action", "blocked", "local"),
    [
        ("auto", ["zero.test"], ["loop.test", "lan.test"]),
        ("records", ["zero.test"], ["loop.test", "lan.test"]),
        ("block", ["zero.test", "loop.test", "lan.test"], []),
        ("allow", [], []),
    ],
)
def test_the_action_decides_what_an_address_means(write, action, blocked, local):
    names = ["zero.test", "loop.test", "lan.test"]
    boilerplate = "127.0.0.1 localhost\n::1 ip6-loopback\n0.0.0.0 0.0.0.0\nfe80::1%lo0 localhost\n"
    rules = listed(
        write("list", boilerplate + "0.0.0.0 zero.test\n127.0.0.1 loop.test\n10.0.0.1 lan.test"),
        action,
    )
    assert rules.blocked(*names) == blocked
    assert [name for name in names if rules.answer(name)] == local
    assert (rules.report.rules, rules.report.skipped) == (3, 0)


@pytest.mark.parametrize(("count", "hints"), [(1000, 0), (1001, 1)])
def test_many_loopback_names_get_a_hint(write, count, hints):
    rules = listed(write("list", "".join(f"127.0.0.1 a{n}.test\n" for n in range(count))))
    assert sum("--block" in text for text in rules.settings.warnings) == hints


def test_a_dnsmasq_conf(write):
    text = """
        domain-needed
        cache-size=1000
        server=127.0.0.9
        address=/.test/127.0.0.1
        address=/test/::1
        server=/unifi.test/#
        server=/corp.example/127.0.0.2#5353
        server=/corp.example/::1
        rev-server=10.1.0.0/16,127.0.0.3
        host-record=nas,nas.lan,10.0.0.5,fd00::5,60
        cname=git.lan,www.lan,nas.lan
        txt-record=nas.lan,"one, # two",three
        mx-host=lan,nas.lan,5
        srv-host=_a._tcp.lan,nas.lan,443,1,2
    """
    rules = listed(write("dnsmasq.conf", text))
    assert rules.report.left_out == ["cache-size", "server"]
    assert rules.answer("a.b.test") + rules.answer("test", "AAAA") == ["127.0.0.1", "::1"]
    assert rules.answer("git.lan", "AAAA") == ["nas.lan.", "fd00::5"]
    assert rules.answer("nas.lan", "TXT") == ['"one, # two" "three"']
    assert rules.answer("lan", "MX") + rules.answer("_a._tcp.lan", "SRV") == [
        "5 nas.lan.",
        "1 2 443 nas.lan.",
    ]
    for name, upstreams in {
        "x.unifi.test": ["127.0.0.1:9"],
        "x.corp.example": ["127.0.0.2:5353", "[::1]:53"],
        "5.0.1.10.in-addr.arpa": ["127.0.0.3:53"],
    }.items():
        assert rules.explain(name)["route"]["upstreams"] == upstreams


def test_unbounds_local_data(write):
    text = """server:
        local-zone: "lan." static
        local-data: "nas.lan. IN 60 A 10.0.0.5"
        local-data: 'nas.lan. TXT "a; b"'
        local-data-ptr: "10.0.0.6 printer.lan"
        local-zone: "apps.test" redirect
        local-data: "apps.test A 10.0.0.7"
        num-threads: 2
    """
    rules = listed(write("unbound.conf", text))
    assert rules.answer("nas.lan") + rules.answer("x.apps.test") == ["10.0.0.5", "10.0.0.7"]
    assert rules.answer("nas.lan", "TXT") + rules.answer("6.0.0.10.in-addr.arpa", "PTR") == [
        '"a; b"',
        "printer.lan.",
    ]
    assert (rules.explain("other.lan")["rcode"], rules.report.left_out) == (
        "NXDOMAIN",
        ["num-threads"],
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("txt-record=a.lan,v=DKIM1; k=rsa ;p=abc; # note", (10, '"v=DKIM1; k=rsa ;p=abc;"')),
        (r'txt-record=a.lan,"a\"b # c\\", d\e', (10, r'"a\"b # c\\" "d\\e"')),
        ('local-data: "a.lan 1h30m IN TXT one two ; note"', (5400, '"one" "two"')),
        ("$TTL 5m\na.lan TXT one two ; note", (300, '"one" "two"')),
        ("$TTL 300\na.lan IN 1D TXT one", (86400, '"one"')),
    ],
)
def test_record_data_means_what_it_does_to_its_own_server(write, text, expected):
    answer = listed(write("list", text)).explain("a.lan", "TXT")["answer"]
    assert [(record["ttl"], record["data"]) for record in answer] == [expected]


@pytest.mark.parametrize(("rule", "warnings"), [("cdn.*", 1), ("||cdn.*^", 0), ("cd*.test", 0)])
def test_a_glob_that_could_be_a_regex_is_pointed_out(write, rule, warnings):
    for rules in (listed(write("list", rule)), Loaded(block=[rule])):
        assert rules.blocked("cdn.test", "acdn.test") == ["cdn.test"]
        assert sum("/cdn.*/" in text for text in rules.settings.warnings) == warnings


@pytest.mark.parametrize("heading", ["enabled", "Active", "blocked"])
@pytest.mark.parametrize(
    ("off", "on"),
    [("FALSE", "TRUE"), ("0.0", "1.0"), ('"0,00"', '"1,00"'), ("0E+00", "1E+00"), ("f", "t")],
)
def test_a_row_that_is_switched_off_is_not_blocked(write, heading, off, on):
    rules = listed(write("list", f"domain,{heading}\nother.org,{off}\nexample.com,{on}"))
    assert (rules.blocked(*PROBES), rules.report.skipped) == (TREE, 1)


def test_a_typed_rule_may_be_one_word_or_everything():
    assert Loaded(block=["com"]).blocked(*PROBES) == [*TREE, LONGER, "com"]
    assert Loaded(block=["*"], allow=["com", "test"]).blocked(*PROBES) == ["other.org"]


@pytest.mark.parametrize(
    ("rewrite", "reply"),
    [
        ("NXDOMAIN", "nxdomain"),
        ("REFUSED;;", "refused"),
        ("NOERROR", "nodata"),
        ("0.0.0.0", "null"),
        ("NOERROR;AAAA;::", "null"),
        ("ad-block.dns.adguard.com", None),
        ("NOERROR;CNAME;ad-block.dns.adguard.com.", None),
    ],
)
def test_a_rewrite_that_blocks_keeps_the_reply_that_it_names(write, rewrite, reply):
    rules = listed(write("list", f"||example.com^$dnsrewrite={rewrite}\n*$dnsrewrite={rewrite}"))
    (shape,) = rules.settings.lists[0].compiled.contents.tables.shapes
    assert (shape.conditions.reply or None) == reply
    assert (rules.blocked(*PROBES), rules.report.skipped) == (TREE, 1)


def test_an_escaped_semicolon_starts_no_comment_in_a_policy_zone(write):
    rules = listed(write("list", r'a.example TXT v=1\;p=2 "x\";y" ; note'))
    assert rules.answer("a.example", "TXT") == [r'"v=1;p=2" "x\";y"']


def test_a_bad_line_that_is_read_last_costs_no_other(write):
    lines = ["address=/#/10.0.0.1", "address=/*localhost/::", 'local-data: "nas.lan A 10.0.0.2"']
    rules = listed(write("list", "\n".join(lines)))
    assert rules.answer("nas.lan") == ["10.0.0.2"]
    assert [item.line for item in rules.report.skipped_lines] == [2]
