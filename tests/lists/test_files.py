import codecs
import gzip
import io
import json
import os
import random
import re
import string
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from namesieve.errors import ConfigError
from namesieve.lists import decode, store
from namesieve.lists.compiled import CompiledList, Mode
from namesieve.lists.store import ListStore
from namesieve.lists.syntax import collector, parse
from namesieve.lists.syntax.parse import compile_file, compile_lines, compile_text
from namesieve.rules.ruleset import RuleSet
from tests.support.lists import Loaded, listed

SAVINGS = {
    "bom and crlf": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    **{
        name: lambda text, name=name: text.encode(name, "replace")
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "gbk", "latin-1", "shift-jis")
    },
}
COMMENT = "caf\xe9 \u5e7f\u544a\u8868 \x85c.example.com"
LIST = f"0.0.0.0 a.example.com b.example.com # c.example.com\n# {COMMENT}\n||_d.example.com^\n"


@pytest.mark.parametrize(
    "save", [*SAVINGS.values(), lambda text: text.upper().encode()], ids=[*SAVINGS, "capitals"]
)
def test_a_list_however_it_was_saved(write, save):
    rules = listed(write("list", save(LIST)))
    names = [f"{label}.example.com" for label in ("a", "b", "_d", "c")]
    assert rules.blocked(*names) == names[:3]
    assert (rules.report.skipped, rules.explain(names[2])["rule"]["line"]) == (0, 3)


@pytest.mark.parametrize("save", SAVINGS.values(), ids=list(SAVINGS))
def test_zones_and_configs_however_they_were_saved(write, save):
    write("z", save(f"$ORIGIN test.\n; {COMMENT}\nzone\tA\t10.0.0.1\n"))
    toml = write("c.toml", save(f"# {COMMENT}\nzones = ['z']\n[records]\nown.test = '10.0.0.2'\n"))
    assert Loaded(toml).answer("zone.test") + Loaded(toml).answer("own.test") == [
        "10.0.0.1",
        "10.0.0.2",
    ]
    forged = {"requestsToForge": [{"comment": "caf\xe9", "hostName": "a.test", "ip": "10.0.0.3"}]}
    path = write("config.json", save(json.dumps(forged, indent=1, ensure_ascii=False)))
    assert Loaded(path).answer("a.test") == ["10.0.0.3"]


@pytest.mark.parametrize("form", ["{}", "0.0.0.0 {}", "||{}^", "address=/{}/", "{} CNAME ."])
def test_a_unicode_name_is_read_or_reported_but_never_guessed(write, form):
    line = form.format("M\xdcnchen.example")
    assert listed(write("list", line)).blocked("xn--mnchen-3ya.example")
    report = listed(write("legacy", line.encode("latin-1"))).report
    assert report.rules == 0
    assert "save the file as UTF-8" in report.skipped_lines[0].reason


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"ads.example\n" + "b.example\r\n".encode("utf-16"), "UTF-16 added"),
        (b"PK\x03\x04rest", "ZIP"),
        (b"\n<!DOCTYPE html>\nexample.com", "web page"),
        (gzip.compress(b"example.com\n" * 99, mtime=0)[:-9], "damaged gzip"),
        (b"\x7fELF" + bytes(99), "not a text file"),
    ],
)
def test_what_is_no_list_is_refused_by_name(write, content, message):
    with pytest.raises(ConfigError, match=message):
        listed(write("list", content))


@pytest.mark.parametrize(
    ("module", "limit", "line"),
    [
        (decode, "MAX_BYTES", "a{}.test"),
        (decode, "MAX_LINES", "a{}.test"),
        (collector, "MAX_RULES", "0.0.0.0 a{0}.test b{0}.test"),
        (collector, "MAX_REGEXES", "/a{}/"),
        (collector, "MAX_RECORDS", "10.0.0.1 a{}.test"),
    ],
)
def test_each_limit_refuses_the_list(write, monkeypatch, module, limit, line):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(ConfigError, match="over"):
        listed(write("list", "\n".join(map(line.format, range(9)))))


def test_a_file_that_unpacks_past_the_limit_is_refused(write, monkeypatch):
    assert decode.MAX_BYTES == 512 << 20
    monkeypatch.setattr(decode, "MAX_BYTES", 4 << 20)
    with pytest.raises(ConfigError, match="over 4 MB"):
        compile_file(str(write("list.gz", gzip.compress(b"#" * (1 << 20)) * 5)), Mode())


def test_a_large_lists_index_is_kept_and_made_again_when_it_must_be(write, tmp_path):
    path = str(write("list", "".join(f"name{n}.example\n" for n in range(9000))))

    def line_of(name):
        compiled = ListStore().load(path, Mode(), str(tmp_path / "indexes"), path)
        rules = RuleSet(path, compiled.contents.tables, compiled.index).find(
            name, 1, 1, frozenset()
        )
        return [rule.line for rule in rules]

    assert line_of("name8999.example") == [9000]
    (index,) = (tmp_path / "indexes").iterdir()
    made = index.stat().st_ino
    assert (line_of("name0.example"), index.stat().st_ino) == ([1], made)
    sound = index.read_bytes()
    for damaged in (b"", sound[:-9], sound[:999] + bytes(99) + sound[1098:]):
        index.write_bytes(damaged)
        assert (line_of("name0.example"), index.read_bytes()) == ([1], sound)
    write("list", "".join(f"name{n}.example\n" for n in reversed(range(9000))))
    assert line_of("name0.example") == [9000]


@pytest.mark.parametrize(
    "line", ["||a.test^$client=\udcfc", "/\udcfc/$badfilter", "server=/a.test/fe80::1%\udcfc"]
)
def test_undecoded_bytes_never_keep_a_list_from_being_stored(line):
    stored = b"".join(compile_lines([(1, line), (2, "b.test")], Mode()).to_chunks())
    assert CompiledList.from_buffer(memoryview(stored)).contents.report.kinds["block"] == 1


PIECES = [
    *(
        "||",
        "|",
        "^",
        "@@",
        "$",
        "*",
        "*.",
        ".",
        "/",
        "#",
        "##",
        ",",
        ";",
        '"',
        " ",
        "\t",
        "=",
        "\\",
    ),
    *(
        "ads",
        "ads.example",
        "0.0.0.0 ",
        "10.0.0.1",
        "address=/",
        "server=/",
        "local-zone: ",
        "static",
    ),
    *(
        "local-data: ",
        " CNAME ",
        " A ",
        " SOA ",
        "(",
        ")",
        "[",
        "]",
        "important",
        "dnstype=",
        "client=",
    ),
    *("cname=", "host-record=", "txt-record=", "$ORIGIN ", "https://", "\xfc", "\udcfc", "\0", "~"),
]
# Ways to say "every name" on purpose.
EVERYTHING = re.compile(
    r"\.[*+]|\|\|\*\^|\$(dnstype|client|denyallow)|/[#*]\.?/|^\W*\*\.? (CNAME|A) |zone: \W*\."
)


def some_line(rng):
    pieces, most = rng.choice([(PIECES, 7), (string.printable[:95], rng.choice([5, 30]))])
    return "".join(rng.choices(pieces, k=rng.randint(0, most)))


@pytest.mark.parametrize("action", ["auto", "block", "allow"])
def test_no_line_crashes_a_parser_or_blocks_a_name_it_does_not_mention(action):
    rng = random.Random(action)
    for _ in range(500):
        rows = [some_line(rng) for _ in range(rng.randint(1, 3))]
        text = "\n".join(["first.test", *rows, "last.test"])
        compiled = compile_text(io.StringIO(text), Mode(action))
        rules = RuleSet("list", compiled.contents.tables, compiled.index)
        assert rules.find("last.test", 1, 1, frozenset()), rows
        for rule in rules.find("zq.jvk", 1, 1, frozenset()):
            line = rows[rule.line - 2]
            assert EVERYTHING.search(line) or set(line.lower()) & set("zqjvk"), line


NAMES = ["a.test", "b.a.test", "c_d.example", "localhost.test", "a." * 124 + "test", "a.b1"]
FORMS = ["{}", "*.{}", "0.0.0.0 {}", "||{}^", "address=/{}/", "local=/{}/", "{}^", "||{}", "# {}"]
runs = st.builds(
    lambda form, names: [form.format(name) for name in names],
    st.sampled_from(FORMS),
    st.lists(st.sampled_from(NAMES), max_size=4),
) | st.sampled_from([[""], ["domain,note"], ["@ SOA a. b. (", "1 2 3 4 5 )"], ["x" * 40_000]])


@settings(max_examples=300)
@given(
    st.lists(runs, max_size=5),
    st.sampled_from(["auto", "allow", "records"]),
    st.sampled_from([1, 30, 1 << 16]),
)
def test_lines_mean_the_same_in_bulk_as_one_by_one(runs, action, block_size):
    rows = [row for run in runs for row in run]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parse, "_BLOCK_SIZE", block_size)
        in_bulk = compile_text(io.StringIO("\n".join(rows)), Mode(action))

    def meaning(compiled):
        rules = RuleSet("list", compiled.contents.tables, compiled.index)
        asked = [prefix + name for name in NAMES for prefix in ("", "x.")]
        found = [rules.find(name, 1, 1, frozenset()) for name in asked]
        return compiled.contents.report, [
            [(rule.effect, rule.line, rule.text) for rule in each] for each in found
        ]

    assert meaning(in_bulk) == meaning(compile_lines(enumerate(rows, 1), Mode(action)))


def test_a_busy_core_cannot_starve_a_reload(write, monkeypatch):
    monkeypatch.setattr(store, "SPARE_TIME_BYTES", 0)
    lists = ListStore()
    lists.is_serving = True
    path = str(write("list", "".join(f"name{n}.example\n" for n in range(9000))))
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    with subprocess.Popen(["sh", "-c", "while :; do :; done"]) as hog:
        try:
            assert lists.load(path, Mode(), None, path).contents.report.rules == 9000
        finally:
            hog.kill()
            os.sched_setaffinity(0, cores)
