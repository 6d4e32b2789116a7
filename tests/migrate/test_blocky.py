import base64
from datetime import UTC, datetime

import pytest

from tests.support.importing import Moved

OLD = """
    upstream:
      default: [tcp+udp:192.0.2.1, tcp-tls:192.0.2.2:853#dns.example]
    upstreamTimeout: 3s
    port: 127.0.0.1:5353
    disableIPv6: true
    caching: {minTime: 5}
    blocking:
      blackLists: {ads: [ads.txt]}
      whiteLists:
        ads:
        - |
          ok.wide.example
      clientGroupsBlock: {default: [ads]}
      blockType: nxDomain
"""
NEW = """
    upstreams:
      groups:
        default: [192.0.2.1, tcp-tls:192.0.2.2#dns.example]
      timeout: 3s
    ports: {dns: [127.0.0.1:5353]}
    filtering: {queryTypes: [AAAA]}
    caching: {minTime: 5m}
    blocking:
      denylists: &lists {ads: [ads.txt]}
      allowlists:
        <<: *lists
        ads: ["# a comment\\nok.wide.example"]
      clientGroupsBlock: {default: [ads]}
      blockType: nxDomain
"""


@pytest.mark.parametrize("text", [OLD, NEW])
def test_old_and_new_keys_mean_the_same(move, write, text):
    write("ads.txt", "ads.example\n*.wide.example\n")
    moved = move(text)
    assert moved.upstreams == ["192.0.2.1:53", "tls://192.0.2.2:853#dns.example"]
    assert moved.listen == ["127.0.0.1:5353"]
    names = ("ads.example", "a.ok.wide.example", "a.ads.example", "ok.wide.example")
    assert moved.blocked(*names) == list(names[:2])
    assert (moved.rcode("ads.example"), moved.rcode("a.org", "AAAA")) == ("NXDOMAIN", "NOERROR")
    assert (moved.config.cache.min_ttl, moved.config.forwarding.timeout) == (300, 3)
    assert [note.split(": ")[1] for note in moved.report()] == [
        "an allowed CNAME target in an answer"
    ]


def test_a_new_key_wins_and_the_old_one_is_reported(move):
    moved = move("upstream: {default: [192.0.2.1]}\nupstreams: {groups: {default: [192.0.2.2]}}")
    assert moved.upstreams == ["192.0.2.2:53"]
    assert "upstream.default" in moved.notes


def test_a_client_gets_the_lists_of_every_entry_that_matches(move):
    moved = move(r"""
        upstreams:
          groups: {default: [192.0.2.1], 10.0.0.0/24: [192.0.2.2], 10.7.0.1: [192.0.2.3]}
        clientLookup: {clients: {kid-pc: [10.0.0.3]}}
        blocking:
          denylists:
            a: ["a.example\n203.0.113.9"]
            b: ["b.example\n"]
            c: ["/^c\\./\n"]
            d: ["d.example\n"]
          allowlists: {only: ["a.example\n"]}
          clientGroupsBlock:
            default: [a]
            10.0.0.0/24: [b]
            10.0.0.2,kid*: [c]
            10.5.0.1: [only]
            tv[0-9]: [d]
    """)
    names = [f"{letter}.example" for letter in "abcd"]
    assert moved.blocked(*names) == moved.blocked(*names, client="10.7.0.1") == names[:1]
    assert moved.blocked(*names, client="10.0.0.9") == names[1:2]
    assert moved.blocked(*names, client="10.0.0.2") == names[1:3]
    assert moved.blocked(*names, client="10.0.0.3") == names[1:3]
    assert moved.blocked(*names, client="name:tv1") == names[3:]
    assert moved.blocked(*names, client="10.5.0.1") == names[1:]
    assert moved.route("e.example", client="10.0.0.2") == ["192.0.2.2:53"]
    assert moved.route("e.example", client="10.7.0.1") == ["192.0.2.3:53"]
    assert moved.blocked("e.example", answer="203.0.113.9") == ["e.example"]
    assert moved.blocked("e.example", answer="203.0.113.9", client="10.0.0.9") == []


def test_records_and_routes(move):
    moved = move("""
        customDNS:
          customTTL: 30
          mapping: {printer.lan: "10.0.0.3, fd00::3", no: 10.0.0.4, empty.lan: }
          zone: |
            $ORIGIN lab.example.
            www 60 CNAME printer.lan.
            @ 60 TXT "a b"
        conditional:
          mapping: {fritz.box: "10.0.0.1,tcp:10.0.0.2:5353", .: 10.0.0.1}
        hostsFile: {sources: ["10.0.0.5 tv.example\\n"]}
    """)
    assert moved.answer("my.printer.lan", "AAAA") == ["fd00::3"]
    assert moved.explain("printer.lan")["answer"][0]["ttl"] == 1800
    assert moved.answer("3.0.0.10.in-addr.arpa", "PTR") == ["printer.lan."]
    assert moved.answer("no") + moved.answer("tv.example") == ["10.0.0.4", "10.0.0.5"]
    assert moved.answer("www.lab.example") == ["10.0.0.3", "printer.lan."]
    assert moved.answer("lab.example", "TXT") == ['"a b"']
    assert moved.route("a.fritz.box") == ["10.0.0.1:53", "tcp://10.0.0.2:5353"]
    assert all(word in moved.notes for word in ("without a dot", "empty.lan"))


def test_a_schedule(move, write, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    write("games.txt", "games.example\n")
    moved = move("""
        blocking:
          denylists: {games: [games.txt]}
          clientGroupsBlock: {default: [games]}
          schedules: {night: {weekdays: [mon], start: 21:00, end: 07:00}}
          listSchedules: {games: [night]}
    """)
    monday = [datetime(2030, 1, 7, hour, tzinfo=UTC).timestamp() for hour in (11, 13)]
    assert [moved.blocked("games.example", now=now) for now in monday] == [[], ["games.example"]]


def test_stamps(move):
    def stamp(protocol, *fields):
        data = bytes([protocol, *bytes(8)]) + b"".join(bytes([len(f)]) + f for f in fields)
        return "sdns://" + base64.urlsafe_b64encode(data).decode().rstrip("=")

    stamps = [
        stamp(0, b"192.0.2.1:5353"),
        stamp(2, b"192.0.2.2", bytes(32), b"doh.example", b"/q"),
        stamp(3, b"", b"", b"dot.example"),
        stamp(1, b"192.0.2.3"),
        stamp(2, b"192.0.2.4"),
    ]
    moved = move(f"upstreams: {{groups: {{default: {stamps}}}}}")
    assert moved.upstreams == [
        "192.0.2.1:5353",
        "https://192.0.2.2:443/q#doh.example",
        "tls://dot.example:853",
    ]
    assert all(word in moved.notes for word in ("DNSCrypt", "damaged", "not pinned"))


def test_the_server_that_names_clients_becomes_a_route(move):
    moved = move("""
        upstreams: {groups: {default: [192.0.2.1]}}
        clientLookup: {upstream: "udp:192.168.178.1"}
        conditional: {mapping: {10.in-addr.arpa: 10.0.0.1}}
    """)
    assert moved.route("9.178.168.192.in-addr.arpa", "PTR") == ["192.168.178.1:53"]
    assert moved.route("9.0.0.10.in-addr.arpa", "PTR") == ["10.0.0.1:53"]
    assert "left out" not in moved.notes


def test_an_entry_without_lists_gets_the_default_ones(move):
    moved = move(r"""
        blocking:
          denylists: {a: ["a.example\n"], b: ["b.example\n"]}
          clientGroupsBlock: {default: [a], 10.0.0.1: [], home.dyn.example: [b]}
    """)
    assert moved.blocked("a.example", "b.example", client="10.0.0.1") == ["a.example"]
    assert "the client 10.0.0.1: it names no lists" in moved.notes
    assert "the client home.dyn.example: it matches a device" in moved.notes


def test_the_other_files_of_a_split_config_are_reported(write):
    folder = write("config.yml", "upstreams: {groups: {default: [192.0.2.1]}}").parent
    assert Moved(folder).notes == ""
    write("lists.yaml", "blocking: {blockType: nxDomain}")
    assert "left out: the files lists.yaml" in Moved(folder).notes


@pytest.mark.parametrize("source", ["school.txt", '"school.example\\n"'])
def test_allowlists_alone_close_the_rest_only_during_their_schedule(
    move, write, monkeypatch, source
):
    monkeypatch.setenv("TZ", "UTC")
    write("school.txt", "school.example\n")
    moved = move(f"""
        blocking:
          allowlists: {{school: [{source}]}}
          clientGroupsBlock: {{10.0.0.2: [school]}}
          schedules: {{morning: {{weekdays: [thu], start: 00:00, end: 12:00}}}}
          listSchedules: {{school: [morning]}}
    """)
    names = ("school.example", "games.example")
    found = [moved.blocked(*names, client="10.0.0.2", now=hour * 3600) for hour in (11, 12)]
    assert found == [["games.example"], []]
    assert moved.blocked(*names) == []


def test_a_name_gets_the_lists_of_every_glob_that_matches_it(move):
    moved = move(r"""
        blocking:
          denylists: {a: ["a.example\n"], b: ["b.example\n"], c: ["c.example\n"]}
          clientGroupsBlock: {"kid-*": [a], "*-tablet": [b], "*red*": [c], "10.0.1.*": [c]}
    """)
    clients = ["kid-tablet", "kid-2-tablet", "kid-red-tablet", "kid-pc", "red-tablet", "tablet"]
    names = [f"{letter}.example" for letter in "abc"]
    found = [moved.blocked(*names, client=f"name:{client}") for client in clients]
    assert ["".join(name[0] for name in row) for row in found] == ["ab", "ab", "abc", "a", "bc", ""]
    assert moved.blocked(*names, client="10.0.1.9") == ["c.example"]


def test_too_many_overlapping_globs_are_reported(move):
    entries = ", ".join(f'"*{letter}*": [a]' for letter in "abcdefgh")
    moved = move(
        f'blocking: {{denylists: {{a: ["a.example\\n"]}}, clientGroupsBlock: {{{entries}}}}}'
    )
    assert "too many names with * overlap" in moved.notes
    assert moved.blocked("a.example", client="name:bad") == ["a.example"]


def test_an_address_in_a_file_blocks_answers_and_a_type_stays_off_in_a_pause(move, write):
    write("bad.txt", "203.0.113.9\n")
    moved = move("""
        upstream: {default: [192.0.2.1]}
        filtering: {queryTypes: [AAAA]}
        blocking: {denylists: {bad: [bad.txt]}, clientGroupsBlock: {default: [bad]}}
    """)
    assert moved.blocked("a.example", answer="203.0.113.9") == ["a.example"]
    assert moved.blocked("a.example", answer="203.0.113.8") == []
    assert moved.paused("a.example", "AAAA").action == "local"


def test_a_rule_gets_no_comment_from_its_twin_in_an_unused_group(move):
    moved = move("""
        blocking:
          denylists:
            ads: ["ads.example\\n"]
            spare: ["ads.example\\n"]
          clientGroupsBlock:
            default: [ads]
    """)
    lines = [line.strip("# ") for line in moved.text.split("\n") if "ads.example" in line]
    assert lines == ['"|ads.example^",', '"|ads.example^",  # spare']
