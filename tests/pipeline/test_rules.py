"""`[[rules]]`, services, and the settings that are no blocks."""

import json

import dns.flags
import dns.message
import dns.rdata
import pytest

from namesieve.errors import ConfigError
from namesieve.lists.services import all_services
from namesieve.wire.answer import build
from namesieve.wire.codes import AAAA, ANSWER, AUTHORITY, IN
from namesieve.wire.families import without_types
from namesieve.wire.names import is_within
from namesieve.wire.scan import ResourceRecord
from tests.support.lists import Loaded
from tests.support.messages import errors, flags, response, status, values
from tests.support.running import run

KID, OTHER = "127.0.0.2", "127.0.0.3"
HOME = f"""
groups.kids.clients = ["{KID}"]
schedules.bedtime = {{ timezone = "UTC", times = ["21:00-07:00"] }}
"""
NIGHT = 10 * 3600


def closed(server, *names, source=KID):
    return [name for name in names if errors(server.ask(name, source=source)) == [15]]


def order(server, verb, **arguments):
    server.hosted.wait_for(server.service.commands.handle(verb, arguments))


def test_a_bedtime_only_closes_and_extra_time_lifts_only_that(serve, write):
    write("list", "@@||open.example^$important\nads.example")
    rules = """lists = [{ source = "list" }]
    records."printer.lan" = "10.0.0.9"
    rules = [
        { allow = ["all.example"] },
        { group = "kids", block = ["all.example", "open.example"] },
        { group = "kids", schedule = "bedtime", block = ["*"], allow = ["school.example"] },
    """
    server = serve(HOME + rules + "]")
    names = ("all.example", "open.example", "ads.example", "a.example", "school.example")
    assert closed(server, *names, "printer.lan") == list(names[:3])
    server.advance(NIGHT)
    assert closed(server, *names, "printer.lan") == list(names[:4])
    extra = f'{{ client = "{KID}", until = 2030-01-07T22:30:00Z, extra_time = true }}]'
    server.reload(HOME + rules + extra)
    assert closed(server, *names) == list(names[:3])
    server.advance(1800)
    assert closed(server, *names) == list(names[:4])


def test_what_each_pause_lifts(serve):
    rules = f"""block = ["old.example"]
    rules = [
        {{ block = ["all.example"] }},
        {{ group = "kids", block = ["group.example"] }},
        {{ client = "{KID}", block = ["own.example"] }},
    ]"""
    server, names = serve(HOME + rules), [f"{n}.example" for n in ("old", "all", "group", "own")]
    order(server, "pause", duration=60)
    assert closed(server, *names) == names[2:]
    order(server, "pause", duration=60, client=KID)
    assert closed(server, *names) == []


@pytest.mark.parametrize(
    ("allow", "block", "is_closed"),
    [
        ("{}", "group", True),
        ("group", "group", False),
        ("group", "{}", False),
        ("list", "{}", True),
    ],
)
def test_an_allow_covers_its_aliases_only_against_rules_that_are_no_stronger(
    serve, upstream, allow, block, is_closed
):
    upstream.says("@ 300 CNAME cdn.tiktok.com.", "cdn.tiktok.com. 300 A 192.0.2.1")
    whom = {"{}": {}, "group": {"group": "kids"}}
    keys = {"rules": [{**whom[block], "block": ["service:tiktok"]}], "allow": ["shop.example"]}
    keys["rules"] += [{**whom[allow], "allow": ["shop.example"]}] if allow != "list" else []
    assert bool(closed(serve(HOME, **keys), "shop.example")) == is_closed


@pytest.mark.parametrize(
    ("winner", "loser", "step"),
    [
        ({"client": "127.0.0.1", "block": ["*"]}, {"group": "default", "allow": ["a.example"]}, 1),
        ({"until": "2999-01-01T00:00:00Z", "block": ["*"]}, {"allow": ["a.example"]}, 2),
        ({"block": ["example"]}, {"allow": ["/^a\\.example$/", "a*.example"]}, 3),
        ({"block": ["/^a/"]}, {"allow": ["*"]}, 3),
        ({"allow": ["a.example"]}, {"block": ["||a.example^$important"]}, 4),
    ],
)
def test_explain_names_the_step_and_what_was_overruled(winner, loser, step):
    told = Loaded(rules=[loser, winner]).explain("a.example")
    assert (told["step"], told["rule"]["effect"] in winner) == (step, True)
    assert {rule["text"] for rule in told["overruled"]} == set(list(loser.values())[-1])


def test_explain_prints_the_reason_and_applies_rebind_protection(write):
    rules = 'rules = [{ allow = ["a.example"] }, { group = "kids", block = ["a.example"] }]'
    write("c.toml", f"forwarding.rebind_protection = true\n{HOME}{rules}")
    flags = ("-c", "c.toml", "-s", "127.0.0.1:9")
    text = run("explain", "a.example", "--client", KID, *flags).stdout
    assert "(block for the group kids, c.toml:5)" in text
    assert "overrules a.example  (allow for everyone, c.toml:5)\n            step 1: " in text
    assert "is blocked" in run("explain", "b.example", "--answer", "192.168.9.9", *flags).stdout


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('block = ["service:tictoc"]', "the nearest is tiktok"),
        ('[[rules]]\nallow = ["service:"]', "no service is named"),
        ('[[rules]]\ngroup = "kid"', "did you mean kids"),
        ('[[rules]]\nschedule = "bed"', "no schedule is named"),
        ('[[rules]]\ngroup = "kids"\nclient = "10.0.0.1"', "keep one"),
        ('[[rules]]\nclient = "tablet"', "name:"),
        ("[[rules]]\nextra_time = true", "add until"),
        ('[rules]\nblock = ["a"]', "two brackets"),
        ('safe_search = ["yahoo"]', "not one of google"),
        ('safe_search = "google"', "true, false or a list"),
        ('disabled_types = ["IPv6"]', "such as AAAA"),
        ('deny_from = ["nobody"]', "not an address"),
        ('[groups.default]\nskip_lists = ["gone"]', "no list is named"),
    ],
)
def test_mistakes_name_their_place_and_mend(write, text, words):
    with pytest.raises(ConfigError, match=rf"c.toml:\d.*{words}"):
        Loaded(write("c.toml", HOME + text))


def test_a_service_stands_wherever_a_rule_may(write):
    write("list", "Service:Twitter # by its old name")
    rules = Loaded(block=["service:tiktok", "YouTube"], lists=[{"source": "list"}])
    assert rules.blocked("x.com", "v.tiktokcdn.com", "youtube.com") == ["x.com", "v.tiktokcdn.com"]
    assert "write service:youtube" in rules.settings.warnings[0]
    assert "tiktokv.com" in run("services", "TikTok").stdout.split()
    assert len(json.loads(run("services", "--json").stdout)) >= 50


def test_no_service_takes_in_a_shared_host_or_another_service():
    shared = "akamaized.net cloudfront.net fastly.net amazonaws.com azureedge.net googleapis.com"
    shared += " gstatic.com accounts.google.com login.live.com appleid.apple.com aws.amazon.com"
    pairs = [(service.name, domain) for service in all_services() for domain in service.domains]
    assert [d for _, d in pairs for name in shared.split() if is_within(name, d)] == []
    inside = {(one, two) for one, a in pairs for two, b in pairs if a is not b and is_within(a, b)}
    assert inside == {("messenger", "facebook")}


def test_safe_search_for_some_engines(serve):
    server = serve(HOME + 'safe_search = ["bing"]\ngroups.kids.safe_search = ["youtube"]')
    for source, expected in ((OTHER, [2, 1]), (KID, [1, 2])):
        names = ("www.bing.com", "m.youtube.com")
        assert [len(values(server.ask(name, source=source))) for name in names] == expected


def test_settings_that_are_no_blocks_outlast_a_pause_and_an_allow(serve, upstream):
    keys = {"deny_from": ["name:kid"], "disabled_types": ["aaaa"], "local_zones": ["home.example"]}
    keys |= {"records": {"nas.home.example": "fd00::1"}, "devices": {"names": {KID: "kid"}}}
    server = serve(rules=[{"allow": ["*"]}], **keys)
    for client in (None, KID, "127.0.0.1"):
        order(server, "pause", duration=60, client=client)
        assert status(server.ask("a.example", source=KID)) == "REFUSED"
        for name, rtype, expected in [
            *((name, "AAAA", "NOERROR") for name in ("a.example", "nas.home.example")),
            ("home.example", "A", "NOERROR"),
            ("other.home.example", "A", "NXDOMAIN"),
        ]:
            reply = server.ask(name, rtype)
            assert (status(reply), values(reply), errors(reply)) == (expected, [], [])
    assert not upstream.received


def test_a_disabled_family_leaves_no_hint_and_no_signature_over_one(serve, upstream):
    def handler(query):
        hints = "mandatory=alpn,ipv6hint alpn=h2 ipv4hint=192.0.2.1 ipv6hint=2001:db8::1"
        signature = "13 2 300 20400101000000 20200101000000 1 example. AAAA"
        lines = (f"@ 300 HTTPS 1 . {hints}", f"@ 300 RRSIG HTTPS {signature}")
        reply = response(query, *lines, additional=["@ 300 AAAA 2001:db8::1", "@ 300 A 192.0.2.1"])
        reply.flags |= dns.flags.AD
        return reply

    upstream.handler = handler
    server = serve(disabled_types=["AAAA"])
    for age in (0, 0, 7, 7):
        server.advance(age)
        reply = server.ask("a.example", "HTTPS", want_dnssec=True)
        assert values(reply) == ['1 . mandatory="alpn" alpn="h2" ipv4hint="192.0.2.1"']
        assert ([item.rdtype.name for item in reply.additional], "AD" in flags(reply)) == (
            ["A"],
            False,
        )
    assert reply.answer[0].ttl == 286


def test_a_disabled_family_in_the_additional_section_costs_no_ad(serve, upstream):
    def handler(query):
        reply = response(query, "@ 300 MX 1 a.example.", additional=["@ 300 AAAA 2001:db8::1"])
        reply.flags |= dns.flags.AD
        return reply

    upstream.handler = handler
    reply = serve(disabled_types=["AAAA"]).ask("a.example", "MX", want_dnssec=True)
    assert (reply.additional, "AD" in flags(reply)) == ([], True)


@pytest.mark.parametrize(
    ("rtype", "lines", "counts"),
    [
        ("HTTPS", [f"HTTPS 1 . ipv6hint=2001:db8::{n}" for n in (1, 2)], (1, 1, 0)),
        ("ANY", ["AAAA 2001:db8::1"], (0, 0, 0)),
    ],
)
def test_a_disabled_family_leaves_no_twins_and_no_referral(rtype, lines, counts):
    def record(section, line):
        rdata = dns.rdata.from_text("IN", *line.split(" ", 1))
        return ResourceRecord(section, question[:-4], rdata.rdtype, IN, 300, rdata.to_wire())

    question = dns.message.make_query("a.example", rtype).to_wire()[12:]
    records = [*(record(ANSWER, line) for line in lines), record(AUTHORITY, "NS ns.example.")]
    assert without_types(build(question, records, 0), question, [AAAA]).counts == counts


def test_a_masked_log_replays_without_changes_under_a_devices_rules(serve):
    text = f"""{HOME}query_log = {{ enabled = true, mask_clients = true }}
    rules = [{{ client = "{KID}", block = ["a.example"] }}]"""
    server = serve(text, state_dir="state")
    assert closed(server, "a.example") == ["a.example"]
    server.stop()
    flags = ("-c", server.path, "--state-dir", "state", "-s", "127.0.0.1:9")
    told = json.loads(run("check", "--replay", "--json", *flags).stdout)["replay"]
    assert (told["queries"], told["changed"]) == (1, 0)
