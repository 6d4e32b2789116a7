import json

import dns.flags
import pytest

from tests.support.messages import question, response
from tests.support.running import run
from tests.support.upstream import free_port

NOWHERE = ("-s", "127.0.0.1:9")


@pytest.fixture
def ask(upstream):
    return lambda *words: run("query", *words, f"@{upstream.address}")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["a.example"], "a.example. IN A"),
        (["mx", "a.example"], "a.example. IN MX"),
        (["mx", "ns"], "mx. IN NS"),
        ([".", "TYPE65280"], ". IN TYPE65280"),
        (["B\xfccher.example"], "xn--bcher-kva.example. IN A"),
        (["-x", "192.0.2.5"], "5.2.0.192.in-addr.arpa. IN PTR"),
    ],
)
def test_query_takes_its_arguments_in_any_order(ask, upstream, words, expected):
    assert ask(*words).returncode == 0
    assert upstream.received[0].query.question[0].to_text() == expected


def test_query_forms(ask, upstream):
    upstream.says('@ 60 TXT "a\\027b"', authority=["example. 9 NS ns.example."])
    assert ask("a.example", "TXT").stdout == 'a.example. 60 TXT "a\\027b"\n'
    assert ask("a.example", "--short").stdout == '"a\\027b"\n'
    full = ask("a.example", "--full", "--dnssec", "--tcp").stdout
    assert all(text in full for text in ("NOERROR", "qr rd ra", "EDNS", "example. 9 IN NS", " ms"))
    assert upstream.received[-1].connection
    assert upstream.received[-1].query.ednsflags == dns.flags.DO
    assert json.loads(ask("a.example", "--json").stdout)["authority"][0]["data"] == "ns.example."
    assert "ns.example." in run("decode", input=ask("a.example", "--hex").stdout).stdout


def test_query_retries_checks_replies_and_falls_back_to_tcp(ask, upstream):
    def difficult(query):
        if not upstream.received:
            return response(question("other.example", id=query.id), "@ 1 A 203.0.113.6")
        return response(query, *(f"@ 1 A 10.0.0.{n}" for n in range(100)))

    upstream.handler = difficult
    assert len(ask("a.example", "--timeout", "0.5", "--retries", "9").stdout.splitlines()) == 100
    assert any(item.connection for item in upstream.received)


def test_query_exit_status(ask, upstream):
    upstream.says(rcode="NXDOMAIN")
    result = ask("a.example")
    assert (result.returncode, result.stdout, "NXDOMAIN" in result.stderr) == (8, "", True)
    upstream.hold()
    assert ask("a.example", "--timeout", "50ms", "--retries", "1").returncode == 9
    upstream.wait_for(3)
    assert run("query", "a.example", "@127.0.0.1", "-p", free_port()).returncode == 9
    for words in ([], ["a.example", "NOPE"], ["a..b"], ["-x", "a"], ["a", "--timeout", "x"]):
        assert ask(*words).returncode == 1


WIRE = response(question("a.example", id=7), "@ 60 MX 1 mail.a.example.").to_wire()


def test_decode_shows_offsets_and_pointers(write):
    shown = run("decode", WIRE.hex()).stdout
    assert "1 mail.a.example. (pointer to offset 12)" in shown
    dump = "\n".join(WIRE[n : n + 16].hex(" ") for n in range(0, len(WIRE), 16))
    for content in (WIRE, dump, WIRE.hex().encode("utf-16")):
        assert run("decode", write("message", content)).stdout == shown
    fields = json.loads(run("decode", "--json", WIRE.hex()).stdout)["fields"]
    assert [(f["offset"], f["pointers"]) for f in fields if "pointers" in f] == [
        (27, [12]),
        (39, [12]),
    ]


@pytest.mark.parametrize(
    ("digits", "message"),
    [
        (WIRE[:30].hex(), "offset 29: a record is cut off"),
        (WIRE.hex() + "00", "follow the last record"),
        (WIRE[:12].hex() + "c00c00010001", "offset 12: a compression pointer loops"),
        ("abc", "half a byte"),
        ("xyz", "nor hex"),
    ],
)
def test_decode_names_offset_and_cause(digits, message):
    result = run("decode", digits)
    assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_explain_gives_the_deciding_rule_and_all_others(write, upstream):
    write("ads", "# title\n||example.com^\n/^ads?\\./\n")
    write(
        "c.toml",
        '[routes]\n"example.com" = "127.0.0.2"\n'
        + '[groups.me]\nclients = ["10.0.0.1"]\nallow = [\n"ads.example.com"]',
    )
    words = ("explain", "ads.example.com", "-c", "c.toml", "-f", "ads", "-s", upstream.address)

    def explained(*more):
        return json.loads(run(*words, "--json", *more).stdout)

    blocked = explained()
    assert (blocked["action"], blocked["rule"]) == (
        "blocked",
        {"source": "ads", "line": 2, "text": "||example.com^", "effect": "block"},
    )
    assert [(rule["source"], rule["line"]) for rule in blocked["matches"]] == [
        ("ads", 2),
        ("ads", 3),
        ("c.toml", 2),
    ]
    allowed = explained("--client", "10.0.0.1")
    assert (allowed["action"], allowed["group"], allowed["rule"]["line"]) == ("forward", "me", 6)
    assert allowed["route"]["upstreams"] == ["127.0.0.2:53"]
    assert explained("--client", "203.0.113.6")["action"] == "refused"
    assert explained("-r", "*.example.com=10.0.0.2")["action"] == "local"
    assert all(text in run(*words).stdout for text in ("is blocked", "ads:2", "ads:3"))
    assert not upstream.received


def test_check_reports_each_list(write):
    write("ads", "a.example\n0.0.0.0 b.example\nnot \x1b[2J this\nx.example##.ad\n")
    report = json.loads(run("check", "--json", "-f", "ads", *NOWHERE).stdout)
    assert (report["ok"], report["lists"][0]["rules"], report["lists"][0]["skipped"]) == (
        True,
        2,
        2,
    )
    shown = run("check", "-f", "ads", *NOWHERE).stdout
    assert "ads:3: not \\x1b[2J this: several words" in shown
    failed = run("check", "--json", "-f", "gone", *NOWHERE)
    assert (failed.returncode, json.loads(failed.stdout)["ok"]) == (1, False)


@pytest.mark.parametrize(
    "words", [[], ["serve"], ["query"], ["decode"], ["explain"], ["check"], ["init"]]
)
def test_help_works_everywhere(words):
    result = run(*words, "-h", timeout=60)  # in a new interpreter, with nothing imported yet
    assert (result.returncode, result.stdout[:6]) == (0, "Usage:")
