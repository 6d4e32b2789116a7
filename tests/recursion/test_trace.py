import contextlib
import json

import pytest

from tests.support.programs import nsd
from tests.support.running import run
from tests.support.upstream import free_port

ROOT = """@ NS ns.root.
ns.root. A 127.0.0.11
example. NS ns.example.
ns.example. A 127.0.0.12"""
TLD = """@ NS ns
ns A 127.0.0.12
zone NS ns.zone
ns.zone A 127.0.0.13
glueless NS ns.zone.other.test.
lame NS a.lame
lame NS b.lame
lame NS c.lame
a.lame A 127.0.0.19
b.lame A 127.0.0.11
c.lame A 127.0.0.13
dead NS ns.zone
one NS ns.two
two NS ns.one"""
ZONE = """@ NS ns.zone.example.
www A 192.0.2.1
alias CNAME www.lame.example.
ping CNAME pong.lame.example.
pong CNAME ping.zone.example."""


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("trace"), free_port()
    leaves = dict.fromkeys(("zone.example.", "glueless.example.", "lame.example."), ZONE)
    leaves["test."] = "@ NS ns\nns.zone.other A 127.0.0.13"
    hints = folder / "hints"
    hints.write_text(". 3600 NS NS.ROOT.\nNS.ROOT. 3600 A 127.0.0.11\n")
    with contextlib.ExitStack() as stack:
        root = {".": ROOT + "\ntest. NS ns.test.\nns.test. A 127.0.0.13"}
        for number, zones in enumerate((root, {"example.": TLD}, leaves), 11):
            stack.enter_context(nsd(folder / str(number), f"127.0.0.{number}", port, zones))
        yield lambda *words: run("query", "--trace", "--root-hints", hints, "-p", port, *words)


WALK = ["referral", "referral"]
LAME = [*WALK, "failed", "lame"]


@pytest.mark.parametrize(
    ("name", "status", "outcomes"),
    [
        ("www.zone.example", 0, [*WALK, "answer"]),
        ("none.zone.example", 8, [*WALK, "answer"]),
        ("www.glueless.example", 0, [*WALK, "no-glue", "referral", "answer", "answer"]),
        ("www.lame.example", 0, [*LAME, "answer"]),
        ("alias.zone.example", 0, [*WALK, "alias", *LAME, "answer"]),
        ("www.dead.example", 9, [*WALK, "lame"]),
    ],
)
def test_every_step_is_shown(trace, name, status, outcomes):
    result = trace(name, "--json")
    assert result.returncode == status
    assert [step["outcome"] for step in json.loads(result.stdout)["steps"]] == outcomes


@pytest.mark.parametrize("name", ["ping.zone.example", "www.one.example"])
def test_loops_end(trace, name):
    result = trace(name)
    assert (result.returncode, "loop" in result.stdout + result.stderr) == (9, True)


def test_the_text_names_each_server(trace):
    shown = trace("www.zone.example").stdout
    assert all(f"(127.0.0.{number})" in shown for number in (11, 12, 13))
    assert shown.endswith("www.zone.example. 300 A 192.0.2.1\n")


def test_an_alias_without_authority_is_not_followed(upstream, write):
    upstream.says("@ 300 CNAME old.example.")
    hints = write("hints", ". 3600 NS ns.root.\nns.root. 3600 A 127.0.0.1\n")
    result = run(
        "query", "--trace", "--root-hints", hints, "-p", upstream.port, "a.example", "--json"
    )
    assert [step["outcome"] for step in json.loads(result.stdout)["steps"]] == ["lame"]
