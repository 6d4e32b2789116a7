"""Coverage-guided fuzzing: python fuzz/targets.py TARGET [libFuzzer's flags]"""

import contextlib
import importlib.util
import io
import os
import socket
import sys
import tempfile
import types

import atheris
import dns.dnssec
import dns.message

with atheris.instrument_imports(include=["namesieve"]):
    from namesieve.cache.entry import Limits, entry_from
    from namesieve.config.settings import load
    from namesieve.config.source import Source
    from namesieve.dnssec import algorithms
    from namesieve.dnssec.chain import Chain, Cut
    from namesieve.dnssec.judgement import Validation
    from namesieve.dnssec.proofs import ProofCache
    from namesieve.dnssec.records import Key, name_of
    from namesieve.dnssec.rollover import RootAnchors
    from namesieve.errors import ConfigError, ResolutionError, WireError
    from namesieve.lists.compiled import CompiledList, Mode
    from namesieve.lists.store import ListStore
    from namesieve.lists.syntax.parse import compile_text
    from namesieve.lists.syntax.zonefile import read_zone
    from namesieve.pipeline.query import Channel
    from namesieve.rules import sorting
    from namesieve.rules.records import RecordFile, Records
    from namesieve.rules.ruleset import RuleSet
    from namesieve.rules.trust import TrustPolicy
    from namesieve.service.serving import ServingProcess
    from namesieve.system.budget import Budget
    from namesieve.system.clock import Clock
    from namesieve.wire import codes, display, octets
    from namesieve.wire.answer import build
    from namesieve.wire.dissect import dissect
    from namesieve.wire.query import Query
    from namesieve.wire.reply import render
    from namesieve.wire.scan import scan

CONFIG = {
    "upstreams": [],
    "block": ["ad.test", "/^x/"],
    "records": {
        "*.test": ["10.0.0.1", "10.0.0.2"],
        "a.test": "CNAME b.test",
        "m.test": "MX 1 a.test",
    },
}
HEAD = b"\0\1\1\0\0\1\0\0\0\0\0\1"
QUERY = HEAD + b"\1a\4test\0\0\1\0\1\0\0\x29\x04\xd0\0\0\0\0\0\x0c\0\x0a\0\x08cookie!!"
REPLY = b"\0\1\x81\x80\0\1\0\2\0\0\0\0\1a\4test\0\0\1\0\1\xc0\x0c\0\5\0\1\0\0\0\x09\0\4\1b\xc0\x0e"
REPLY += b"\xc0\x24\0\1\0\1\0\0\0\x09\0\4\1\2\3\4"
KEY = b"\1\1\3\x0f" + bytes(32)
LISTS = [
    b"a.test\n0.0.0.0 b.test c.test # x\n*.d.test\nhttps://e.test/\nf.test 10.0.0.1",
    b"[Adblock]\n@@||a.test^$important,dnstype=~A,client='x'|10.0.0.0/8\n/^a[0-9]+/\nb.test##.c",
    b"address=/a.test/10.0.0.1\nserver=/b.test/::1#54\nsrv-host=_a._tcp.c,d,1",
    b'server:\nlocal-zone: "a.test" redirect\nlocal-data: "a.test 9 IN MX 1 b"',
    b'$ORIGIN z.\n$TTL 1h\n@ SOA a. b. (\n1 2 3 4 5 )\n*.a.test CNAME .\nb.test 9 TXT "x"',
    b'id,domain,enabled\n1,"a.test",1\n(^|\\.)b\\.test$;querytype=!A',
]


def wire():
    def test(data):
        with contextlib.suppress(WireError):
            message = scan(data)
            assert all(line.isprintable() for line in display.full_text(message))
            assert sum(field.length for field in dissect(message)) == message.end
            if len(message.questions) == 1 and message.rcode < 16:
                query = Query(data)
                query.read_body(data)
                render(query, entry_from(message, 0, Limits(5, 300, 60, True), True).answer, 1, 3)

    return test, [QUERY, REPLY]


def new_resolver():
    settings = load(Source(overrides=CONFIG, keeps_state=False), ListStore())
    return ServingProcess(settings, Clock(), print).resolver


def serving():
    resolver = new_resolver()

    def test(data):
        if reply := resolver.handle(data, "127.0.0.1", Channel(), None):
            message = scan(reply)
            assert (reply[:2], message.end) == (data[:2], len(reply))
            assert message.rcode != 2, "an internal fault"

    return test, [QUERY]


def lists():
    def test(data):
        action = ("auto", "block", "allow", "records")[len(data) % 4]
        text = data.decode(errors="surrogateescape")
        if not data.lstrip().startswith(b"<"):
            compiled = compile_text(io.StringIO(text), Mode(action))
            contents = CompiledList.from_buffer(memoryview(b"".join(compiled.to_chunks()))).contents
            RuleSet("", contents.tables, compiled.index).find("a.test", 1, 1, frozenset())
            if node := Records([RecordFile("", contents.records)]).find("a.test", 1):
                node.verdict("a.test", 255)

    return test, LISTS


def zones():
    path = os.path.join(tempfile.mkdtemp(), "zone")

    def test(data):
        with open(path, "wb") as file:
            file.write(data.upper().replace(b"$INCLUDE", b""))  # no other file is to be read
        with contextlib.suppress(ConfigError):
            Records(read_zone(path, None, str, str))

    return test, [LISTS[4], b"a.test. 1 IN HTTPS 1 . alpn=h2\nb LOC 1 N 1 E 0m\n MX 1 a"]


def signed_reply(question, rcode, answer, authority):
    """With signatures of the zone `z`, which has the key `KEY`. `*` marks a wildcard's set."""
    text = f"id 1\nflags QR\nrcode {rcode}\n;QUESTION\n{question}\n"
    for title, lines in (("ANSWER", answer), ("AUTHORITY", authority)):
        text += f";{title}\n"
        for line in lines:
            owner, rtype, data = line.lstrip("*").split(None, 2)
            fields = f"{owner.count('.') - line.startswith('*')} 60 2000 0 {Key(KEY).tag}"
            text += f"{owner} 60 IN {rtype} {data}\n"
            text += f"{owner} 60 IN RRSIG {rtype} 15 {fields} z. AAAA\n"
    return dns.message.from_text(text).to_wire()


def proofs():
    """Every signature counts as right, or no input would reach the proofs."""
    key, verifies = Key(KEY), algorithms.verifies
    algorithms.verifies = lambda *_: True
    policy = TrustPolicy((("z", (key.ds((b"z",)),)),))

    async def nothing():
        pass

    class Known(Chain):
        async def cut(self, name, context):
            return await super().cut(name, context) if len(name) == 1 else Cut()

        async def keys(self, zone, context):
            return {(key.tag, key.algorithm): [key]}

    def test(data):
        if len(data) > 4:
            assert not verifies(Key(b"\1\0\3" + data[:-1]), data[1:65], data)
        with contextlib.suppress(WireError, ResolutionError):
            message = scan(data)
            if len(message.questions) != 1:
                return
            (asked,), records = message.questions, message.records
            question = asked.name.lower() + data[asked.end - 4 : asked.end]
            times = {"now": lambda: 0, "wall": lambda: 1000}
            context = types.SimpleNamespace(budget=Budget(), take_turn=nothing, **times)
            chain = Known(policy, RootAnchors([]), 60)
            try:
                Validation(chain, question, message.rcode & 15, records, context).judge().send(None)
            except StopIteration as end:
                judgement = end.value
            scan(build(question, judgement.records, judgement.rcode).to_wire(question))
            if not judgement.insecure:
                given = {(r.name, r.type, r.rdata) for r in records}
                kept = {(r.name, r.type, r.rdata) for r in judgement.records}
                made = {codes.CNAME for _, rtype, _ in kept if rtype == codes.DNAME}
                assert {rtype for _, rtype, _ in kept - given} <= made
                cache = ProofCache(60)
                cache.add(judgement, 0, 60)
                for name in (asked.name, b"\1c\1z\0"):
                    cache.answer(name_of(name), asked.type, (b"z",), 1)

    soa, apex = "z. SOA a. b. 1 2 3 4 60", dns.dnssec.nsec3_hash("z.", "ab", 1, 1)
    plain, hashed = "z. NSEC x.y.z. SOA NS", f"{apex}.z. NSEC3 1 0 1 ab {apex} SOA NS"
    seeds = [("z. IN DNSKEY", "NOERROR", [f"z. DNSKEY \\# {len(KEY)} {KEY.hex()}"], [])]
    seeds.append(("a.d.z. IN A", "NOERROR", ["d.z. DNAME z.", "a.d.z. CNAME a.z."], []))
    for proof in (plain, hashed):
        seeds += [
            ("a.z. IN A", "NXDOMAIN", [], [soa, proof]),
            ("z. IN MX", "NOERROR", [], [soa, proof]),
            ("y.z. IN DS", "NOERROR", [], [soa, proof]),
            ("a.z. IN A", "NOERROR", ["*a.z. CNAME b.z.", "b.z. A 192.0.2.1"], [proof]),
        ]
    return test, [signed_reply(*seed) for seed in seeds]


def python_twin(module):
    name = module.__name__.rpartition(".")[2]
    path = os.path.join(os.path.dirname(module.__file__), f"{name}.py")
    spec = importlib.util.spec_from_file_location(f"{name}_twin", path)
    spec.loader.exec_module(twin := importlib.util.module_from_spec(spec))
    return twin


def native():
    """The modules that touch raw memory. `fuzz/run` builds them with AddressSanitizer."""
    from namesieve.listen.batches import Batches
    from namesieve.upstream.rawports import RawPort

    from namesieve.listen.udp import DatagramSocket

    twin, sorted_pages = python_twin(octets), python_twin(sorting).sorted_pages
    keys_of = python_twin(sorting).keys_of
    # Their branches guide the search.
    for function in (twin.plain_text, twin.ready_key, sorted_pages):
        atheris.instrument_func(function)
    pairs = []
    for family, bound, asked in (
        (socket.AF_INET, "0.0.0.0", "127.0.0.2"),
        (socket.AF_INET6, "::", "::1"),
    ):
        server, client = (socket.socket(family, socket.SOCK_DGRAM) for _ in range(2))
        server.bind((bound, 0))
        DatagramSocket(server)  # asks for each packet's destination
        client.connect((asked, server.getsockname()[1]))
        client.setblocking(False)
        pairs.append((Batches(server, new_resolver(), Channel(), lambda _: None), client))
    echo = socket.socket(type=socket.SOCK_DGRAM)
    echo.bind(("127.0.0.1", 0))
    port = RawPort(*echo.getsockname())

    def test(data):
        start, end = (int.from_bytes(data[n : n + 1], signed=True) for n in (0, 1))
        for name, arguments in {
            "cut": (data, start, end),
            "lowered": (data, end),
            "aged": (data, start, (end, 0), int.from_bytes(data[2:7], signed=True)),
            "plain_text": (data[12:],),
            "backwards": (data.decode(errors="replace"),),
            "name_end": (data,),
            "ready_key": (data, end),
            "readdressed": (data[::2], data, end),
            "headed": (1, 2, (start, end, 0, 1), data, data[3:]),
        }.items():
            try:
                result = getattr(octets, name)(*arguments)
            except IndexError:
                continue
            assert result == getattr(twin, name)(*arguments), name
        for rules in (data[::-1], (data * 8 + bytes(8))[: 8 * data.count(b"\n") + 8]):
            try:
                pages = sorting.sorted_pages(data, rules, end)
            except ValueError:
                continue
            assert pages == sorted_pages(data, rules, end)
        assert sorting.keys_of(data) == keys_of(data)
        count = 40 if start == 7 else 2
        port.send([data] * count)
        for _ in range(count):
            echo.sendto(*echo.recvfrom(65535))
        assert port.receive(count) + port.receive(count) == [data[:4097]] * count

    return test, [QUERY, QUERY + bytes(5000), b"\n".join(LISTS)]


if __name__ == "__main__":
    test, seeds = {item.__name__: item for item in (wire, serving, lists, zones, proofs, native)}[
        sys.argv[1]
    ]()
    os.makedirs(corpus := f"build/fuzz/{sys.argv[1]}", exist_ok=True)
    for number, seed in enumerate(seeds):
        with open(f"{corpus}/seed{number}", "wb") as file:
            file.write(seed)
    atheris.Setup(
        [sys.argv[0], corpus, "-artifact_prefix=build/fuzz/", *sys.argv[2:]],
        atheris.instrument_func(test),
    )
    atheris.Fuzz()
