"""`dialect` and `exclusive`."""

import pytest

from namesieve.errors import ConfigError
from tests.support.lists import Loaded

LINES = """
plain.example
0.0.0.0 hosts.example
||wide.example^
*.star.example
@@||a.wide.example^
||strong.example^$important
/^regex\\./
address=/other.example/
"""
HOSTS = "plain a.plain hosts wide a.wide b.wide star a.star strong regex other"


def loaded(write, text, **options):
    return Loaded(lists=[{"source": str(write("list", text)), "action": "block", **options}])


@pytest.mark.parametrize(
    ("dialect", "blocked"),
    [
        ("pihole", "plain hosts wide a.wide b.wide"),
        ("adguard", "plain hosts wide b.wide a.star strong regex"),
        ("blocky", "plain hosts wide star a.star regex"),
    ],
)
@pytest.mark.parametrize("line_end", ["\n", " # not in bulk\n"])
def test_a_dialect_takes_what_its_server_does(write, dialect, blocked, line_end):
    rules = loaded(write, LINES.replace("\n", line_end), dialect=dialect)
    found = rules.blocked(*(f"{host}.example" for host in HOSTS.split()))
    assert found == [f"{host}.example" for host in blocked.split()]


def test_adguards_hosts_lines_add_up_and_make_no_route(write):
    text = "192.0.2.1 a.example\n2001:db8::1 a.example\n127.0.0.1 b.example\nserver=/c/10.0.0.1\n"
    rules = loaded(write, text, dialect="adguard", action="records")
    assert rules.answer("a.example") + rules.answer("a.example", "AAAA") == [
        "192.0.2.1",
        "2001:db8::1",
    ]
    assert rules.report.kinds == {"rewrite": 2, "block": 1}


def test_an_exclusive_allowlist_blocks_every_other_name(write):
    rules = loaded(write, "school.example\n", action="allow", exclusive=True)
    assert rules.blocked("a.school.example", "games.example") == ["games.example"]
    assert rules.report.rules == 1
    with pytest.raises(ConfigError, match='needs action = "allow"'):
        loaded(write, "school.example\n", exclusive=True)
