import contextlib
import random

import dns.edns
import dns.message
import dns.name
import dns.rdata
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from namesieve.cache.entry import Limits, entry_from
from namesieve.errors import WireError
from namesieve.rules.validity import read_query
from namesieve.wire import answer, display, names
from namesieve.wire.dissect import dissect
from namesieve.wire.query import Query
from namesieve.wire.reply import DATAGRAM, STREAM, render
from namesieve.wire.scan import HEADER, scan
from namesieve.wire.stream import Frames, frame

labels = st.sampled_from([b"a", b"www", b"example", b"com"]) | st.binary(min_size=1, max_size=20)
domain_names = st.lists(labels.map(bytes.lower), max_size=5).map(lambda x: dns.name.Name([*x, b""]))
FORMS = [
    "A 192.0.2.7",
    "AAAA 2001:db8::7",
    "NS {0}",
    "CNAME {0}",
    "MX 10 {0}",
    "SOA {0} {1} 1 2 3 4 5",
    "SRV 1 2 3 {0}",
    'NAPTR 1 2 "u" "sip" "" {0}',
    "RP {0} {1}",
    "DNAME {0}",
    'TXT "one" "two"',
    "HTTPS 1 {0} alpn=h2",
    "NSEC {0} A MX",
    "RRSIG A 13 2 300 20300101000000 20290101000000 1 {0} AAAA",
    "TYPE65280 \\# 4 c00cc00c",
]


@st.composite
def messages(draw):
    message = dns.message.make_query(
        draw(domain_names), draw(st.sampled_from(["A", "MX", "HTTPS"]))
    )
    message.id = draw(st.integers(0, 65535))
    message.flags = draw(st.integers(0, 65535)) & ~0x7A00
    if draw(st.booleans()):
        options = [dns.edns.GenericOption(65001, draw(st.binary(max_size=9)))]
        message.use_edns(
            0, draw(st.sampled_from([0, 0x8000])), draw(st.integers(512, 65535)), options=options
        )
    for section in message.sections[1:]:
        for form in draw(st.lists(st.sampled_from(FORMS), max_size=4)):
            targets = [draw(domain_names) for _ in range(form.count("{"))]
            rtype, data = form.format(*targets).split(None, 1)
            ttl = draw(st.integers(0, 2**31 - 1))
            section.append(dns.rrset.from_text(draw(domain_names), ttl, "IN", rtype, data))
    return message


def rows(message):
    return [
        (number, item.name.to_wire(), item.rdtype, item.rdclass, item.ttl, item[0].to_wire())
        for number, section in enumerate(message.sections[1:])
        for item in section
    ]


@given(messages())
def test_the_scanner_agrees_with_dnspython(message):
    wire = message.to_wire(max_size=65535)
    scanned = scan(wire)
    assert (scanned.id, scanned.flags, scanned.end) == (message.id, message.flags, len(wire))
    assert scanned.questions[0].name == message.question[0].name.to_wire()
    found = [(r.section, r.name, r.type, r.rclass, r.ttl, r.rdata) for r in scanned.records]
    assert found == rows(message)
    assert scanned.options == [(item.otype, item.to_wire()) for item in message.options]
    assert sum(field.length for field in dissect(scanned)) == len(wire)


@given(messages())
def test_dnspython_reads_what_the_builder_writes(message):
    scanned = scan(message.to_wire(max_size=65535))
    question = scanned.data[12 : scanned.questions[0].end]
    built = answer.build(question, scanned.records, 0)
    wire = HEADER.pack(1, 0x8000, 1, *built.counts) + question + built.body
    assert rows(dns.message.from_wire(wire, one_rr_per_rrset=True)) == rows(message)
    assert len(built.body) <= sum(len(r.name) + 10 + len(r.rdata) for r in scanned.records)


def damaged(wire, rng):
    wire = bytearray(wire)
    for _ in range(rng.randint(1, 4)):
        wire[rng.randrange(len(wire))] = rng.choice([0, 1, 12, 41, 0xC0, 255])
    return bytes(wire[: rng.choice([None, rng.randint(0, len(wire))])])


@given(messages(), st.lists(st.binary(max_size=80), min_size=2, max_size=2))
def test_any_bytes_give_a_result_or_the_one_error(message, noise):
    rng = random.Random(wire := message.to_wire(max_size=65535))
    for data in noise + [damaged(wire, rng) for _ in range(4)]:
        read_and_show(data)


def read_and_show(data):
    if len(data) >= 12:
        query = Query(data)
        if error := read_query(query, data, strict=False):
            assert scan(render(query, error, DATAGRAM)).id == query.id
    with contextlib.suppress(WireError):
        message = scan(data)
        assert all(line.isprintable() for line in display.full_text(message))
        assert all(field.value.isprintable() for field in dissect(message))
        if len(message.questions) == 1 and message.rcode < 16:
            render(
                query, entry_from(message, 0, Limits(0, 86400, 3600), False).answer, STREAM, age=1
            )


def test_chains_of_pointers_cannot_make_the_work_quadratic():
    def chained(records):
        chain = b"\0" + b"".join((0xC000 | max(23, 22 + 2 * n)).to_bytes(2) for n in range(records))
        first = b"\0\xff\x00\0\1\0\0\0\0" + len(chain).to_bytes(2) + chain
        other = (0xC000 | 22 + 2 * records).to_bytes(2) + b"\xff\x00\0\1\0\0\0\0\0\0"
        return HEADER.pack(0, 0, 0, records + 1, 0, 0) + first + other * records

    assert len(scan(chained(100)).records) == 101
    with pytest.raises(WireError, match="too many pointers"):
        scan(chained(4000))


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=5))
def test_a_names_text_is_printable_and_keeps_its_labels(parts):
    wire = dns.name.Name([*parts, b""]).to_wire()
    text = names.to_text(wire)
    assert text.isascii()
    assert text.isprintable()
    assert text.count(".") == max(len(parts) - 1, 0)
    assert names.to_wire(text) == wire.lower()


@given(st.lists(st.binary(max_size=300), max_size=6), st.integers(1, 50))
def test_frames_survive_any_split(parts, step):
    stream, frames, taken = b"".join(map(frame, parts)), Frames(), []
    for start in range(0, len(stream), step):
        frames.feed(stream[start : start + step])
        taken += iter(frames.take, None)
    assert taken == parts
