"""The compiled modules and their Python sources give the same results."""

import functools
import importlib.machinery
import importlib.util
import json
import os
import pathlib
import random
import subprocess
import sys

import dns.edns
import pytest

from tests.support.messages import question, response, soa

ROOT = pathlib.Path(__file__).parents[2]


def compiled(module):
    suffix = importlib.machinery.EXTENSION_SUFFIXES[0]
    path = ROOT / "build/compiled/namesieve" / (module + suffix)
    if not path.exists():
        pytest.skip("needs make compile, and the Debian package gcc")
    return path


def damaged(wire, rng):
    wire = bytearray(wire)
    while rng.random() < 0.15:
        wire[rng.randrange(2, len(wire))] = rng.choice([0, 1, 12, 41, 65, 0x80, 0xC0, 0xFF])
    return wire[: rng.randrange(len(wire)) if rng.random() < 0.03 else None].hex()


@functools.cache
def script(seed):
    return "\n".join(steps(seed))


def steps(seed):
    rng = random.Random(seed)
    answers = [
        ["@ 20 A 192.0.2.1"],
        ["@ 300 CNAME x.b.example.", "x.b.example. 9 A 192.0.2.2"],
        ["@ 300 CNAME c.test.", "c.test. 9 A 10.9.9.9", "other. 9 A 192.0.2.3"],
        [f"@ 2147483647 TXT {n}{'x' * 200}" for n in range(4)],
        [],
    ]
    recent = []
    for _ in range(1500):
        name = rng.choice(["www", "a", "b", "t", "ad", "a.b", "x\\000y"]) + rng.choice(
            [".example", ".test", ".onion"]
        )
        options = rng.choice(
            [
                {"use_edns": False},
                {},
                {"want_dnssec": True},
                {"pad": 128},
                {"options": [dns.edns.GenericOption(10, rng.randbytes(8))]},
            ]
        )
        rtype = rng.choice(["A", "A", "AAAA", "MX", "ANY"])
        client = rng.choice(["127.0.0.1", "127.0.0.1", "10.0.0.7", "203.0.113.6"])
        recent = [*recent[-40:], (name, rtype, options, client, rng.choice([0, 0, 1, 2]))]
        name, rtype, options, client, carrier = rng.choice(recent[-rng.choice([1, 3, 40]) :])
        name = "".join(rng.choice([c, c.upper()]) for c in name)
        query = question(name, rtype, id=rng.randrange(65536), **options)
        reply = response(
            query,
            *rng.choice(answers),
            rcode=rng.choice(["NOERROR"] * 6 + ["NXDOMAIN", "SERVFAIL"]),
            authority=[soa()],
        )
        wire = reply.to_wire(max_size=65535, want_shuffle=False)
        yield json.dumps(
            [
                damaged(query.to_wire(), rng),
                client,
                carrier,
                rng.choice([0, 0, 0, 1, 3]),
                damaged(wire, rng),
            ]
        )


@functools.cache
def replies(build, seed, *flags):
    """Return which build ran, and what it printed."""
    result = subprocess.run(
        [sys.executable, "-m", "tests.compiled.replies", *flags],
        input=script(seed),
        capture_output=True,
        text=True,
        env={**os.environ, "PYTHONPATH": f"{ROOT / build}:{ROOT}"},
    )
    assert (result.returncode, result.stderr) == (0, "")
    kind, *lines = result.stdout.splitlines()
    assert len(set(lines)) > 1000
    return kind, lines


@pytest.mark.parametrize("seed", [1, 2])
def test_both_builds_give_the_same_replies(seed):
    compiled("pipeline/resolver")
    outputs = dict(replies(build, seed) for build in ("src", "build/compiled"))
    assert outputs["compiled"] == outputs["pure Python"]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_ready_reply_is_the_one_that_would_be_worked_out(seed):
    assert replies("src", seed) == replies("src", seed, "--nothing-ready")


@pytest.fixture(scope="module")
def twins():
    modules = []
    for path in (ROOT / "src/namesieve/wire/octets.py", compiled("wire/octets")):
        spec = importlib.util.spec_from_file_location("octets", path)
        modules.append(importlib.util.module_from_spec(spec))
        spec.loader.exec_module(modules[-1])
    return modules


PIECES = [b"\0", b"\3AbZ", b"\2a.", b"\0\0\1\0\1\0\0\x29" + bytes(8) + b"\0\x0a\0\2"]


def some_bytes(rng, size):
    return bytes(rng.choices(rng.choice([range(256), b"\0\0\0\1\2\3\x3f@AZ[`az{\xff"]), k=size))


def test_the_byte_operations_agree(twins):
    def results(module, data, header, start, end, text):
        query = header + data
        zero = module.name_end(query)
        try:
            name = module.plain_text(data)
        except IndexError:
            name = IndexError
        return [
            *(zero, name, module.ready_key(query, zero), module.backwards(text)),
            *(module.cut(data, start, end), module.lowered(data, end)),
            module.headed(start, end << 8, (1, start, end, 65535), data, header),
            module.aged(query, start % 5, (0, 4, len(query) - 8)[: end % 4], end << start // 2),
            zero > 0 and module.readdressed(query[::-1] + data, query, zero),
        ]

    rng = random.Random(1)
    for _ in range(3000):
        pieces = PIECES + [some_bytes(rng, rng.randint(0, 9)) for _ in PIECES]
        data = b"".join(rng.choices(pieces, k=rng.randint(0, 8)))
        text = "".join(rng.choices("aZ..\0\x7f\xfc\u5e7f\U0001f600", k=rng.randint(0, 9)))
        case = data, some_bytes(rng, 12), rng.randint(0, 60), rng.randint(0, 60), text
        assert results(twins[0], *case) == results(twins[1], *case), case
