import json

import pytest

from namesieve.config.source import Source, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.system.address import parse_upstream
from tests.support.lists import Loaded


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("192.0.2.1", "192.0.2.1:53"),
        ("192.0.2.1#5353", "192.0.2.1:5353"),
        ("::1", "[::1]:53"),
        ("[::1]:54", "[::1]:54"),
        ("::1#54", "[::1]:54"),
        ("DNS.Example", "dns.example:53"),
        ("tcp://[::1]", "tcp://[::1]:53"),
        ("tls://192.0.2.1#dns.example", "tls://192.0.2.1:853#dns.example"),
        ("https://dns.example", "https://dns.example:443/dns-query"),
        ("https://192.0.2.1:8443/q?x=1#dns.example", "https://192.0.2.1:8443/q?x=1#dns.example"),
        ("quic://dns.example", "quic://dns.example:853"),
    ],
)
def test_addresses(typed, expected):
    assert str(parse_upstream(typed)) == expected


@pytest.mark.parametrize(
    "typed",
    [
        "",
        "1.2.3",
        "1.2.3.256",
        "a:b",
        "a:70000",
        "a:0",
        "ftp://a",
        "http://a",
        "a#name",
        "tls://a/b",
        "[::1",
    ],
)
def test_bad_addresses(typed):
    with pytest.raises(ConfigError, match=r"address|upstream"):
        parse_upstream(typed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nupstream = []", "c.toml:2: upstream: unknown key; did you mean upstreams"),
        ("[cache]\nsise = 1", "c.toml:2: cache.sise: unknown key; did you mean size"),
        ("[cache]\nport = 1", "top-level key; move it above"),
        ('[records]\nblock = ["a.test"]', "top-level key; move it above"),
        ('block = "a.test"', r'expected a list .* write \["a.test"\]'),
        ("port = 70000", "c.toml:1: port: expected a whole number <= 65535"),
        ('[cache]\nserve_stale = "soon"', "c.toml:2: cache.serve_stale: 'soon' is not a duration"),
        ('[forwarding]\nstrategy = "best"', "not one of fastest, ordered, race"),
        ('[forwarding]\ntimeout = "0s"', "at least"),
        ('block_reply = "drop"', "use nxdomain, refused"),
        ('[records]\n\n"a.test" = "MX ten"', 'c.toml:3: records."a.test": bad MX data'),
        ('[records]\n"a.test" = "A 10.0.0.1\\nA 10.0.0.2"', "each record by itself"),
        ("[records]\n'a.test' = 'TXT \"v=1\"; k=rsa'", "inside the quotes"),
        ('block = ["<html>"]', "c.toml:1: block: cannot use '<html>'"),
        ("[[temporary]]\nuntil = 0001-01-01T00:00:00\nblock = ['a.test']", "c.toml:2: .*1971"),
        ("[[temporary]]\nuntil = 0001-01-01T00:00:00\ninsecure = ['a.test']", "c.toml:2: .*1971"),
        ("[[rules]]\nuntil = 9999-01-01T00:00:00Z", r"c.toml:2: rules\[1\].until: .*9000"),
        ('[[lists]]\nsource = "ftp://a.test/list"', "a file's path, or an http"),
        ('[records]\n"a b" = "10.0.0.1"', "not a domain name"),
        ('block = [\n"a.test",\n"a b c",\n]', "c.toml:3: block: cannot use 'a b c'"),
        ('[lists]\nsource = "x"', r"write \[\[lists\]\]"),
        ('[[lists]]\nname = "x"', "source is missing"),
        (
            '[[lists]]\nsource = "c.toml"\n[[lists]]\nsource = "gone"',
            r"c.toml:4: lists\[2\].source: cannot read",
        ),
        (
            '[groups.a]\nclients = ["10.0.0.1"]\nlists = ["x"]',
            "c.toml:3: groups.a.lists: no list is named 'x'",
        ),
        (
            '[groups.a]\nclients = ["10.0.0.1"]\n[groups.b]\nclients = ["10.0.0.1"]',
            "also in the group a",
        ),
        ('[groups.a]\nclients = ["laptop"]', "not an address or a network"),
        ('[schedules.a]\ntimezone = "Mars"\ntimes = []', "unknown time zone"),
        ('[schedules.a]\ntimezone = "UTC"\ntimes = ["mon 25:00-26:00"]', "from 00:00 to 24:00"),
        ('listen = ["tls://127.0.0.1"]', "needs a certificate"),
        ('ca_file = "c.toml"', "no PEM certificate"),
        ("version = 2", "upgrade"),
        ("port = 1\nblock = [\u201ca\u201d]", "c.toml:2: not valid TOML.*straight quotes"),
        ('{"localDnsPort": 53,}', "c.toml:1: not valid JSON"),
        ('{"requestsToForge": [{"hostName": "a"}]}', "item 1 .*needs an ip or a cname"),
        ('{"remoteDnsConnectionMode": "doh"}', "neither"),
    ],
)
def test_errors_name_the_place_and_the_mend(write, text, message):
    with pytest.raises(ConfigError, match=message):
        Loaded(write("c.toml", text))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.toml", "port\xa0= 53", r":1: .*column 5 has U\+00A0 \(no-break space\); type a plain"),
        ("c.toml", "port = 53\n\u200bdebug = 1", r":2: .*zero width space\); delete it"),
        ("c.toml", "port \uff1d 53", "fullwidth equals sign"),
        ("c.toml", "a = " + "[" * 5000, "nested too deeply"),
        ("c.toml", "[records]\n" + "a." * 1500 + 'b = "10.0.0.1"', "records: .* too many dots"),
        ("c.toml", "[routes]\n" + "a." * 1500 + 'b = "10.0.0.1"', "routes: .* too many dots"),
        ("c.toml", "[cache]\nmin_ttl." + "a." * 1500 + "b = 1", "cache: .* too many dots"),
        ("c.toml", 'zones = "lab.zone"', "zones: expected a list"),
        ("c.toml", "zones = [1]", r"zones\[1\]: expected text"),
        ("c.toml", 'zones = [{ origin = "lab" }]', "the key file is missing"),
        ("c.toml", 'zones = [{ file = "z", origin = "a b" }]', "origin: 'a b' is not a domain"),
        ("c.toml", 'zones = [{ file = "z", origin = "10.0.0.0/8" }]', "in-addr.arpa"),
        ("c.toml", "```toml\nport = 53\n```", ":1: .*backticks"),
        ("c.json", "```json\n{}\n```", ":1: .*backticks"),
        ("c.json", " \n", "the file is empty"),
        ("c.json", '{\n// port\n"localDnsPort": 53}', ":2: .*JSON has no comments"),
        ("c.conf", '/* mine */ {"localDnsPort": 53}', "JSON has no comments"),
        ("c.json", '{"localDnsPort":\xa053}', "no-break space"),
        ("c.json", '{"localDnsPort": 53,\n}', "remove the comma"),
        ("c.json", '{"localDnsPort": 53', "ends too early"),
        ("c.json", "{'localDnsPort': 53}", "double quotes"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_a_config_that_cannot_be_read_names_the_cause(write, name, text, message):
    with pytest.raises(ConfigError, match=message):
        Loaded(write(name, text))


def test_paths_are_relative_to_the_file(tmp_path, write):
    (tmp_path / "etc").mkdir()
    write("etc/ads", "ads.example")
    assert Loaded(write("etc/c.toml", '[[lists]]\nsource = "ads"')).blocked("ads.example")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"upstreamDnsIP": "192.0.2.1", "upstreamDnsPort": 54}, "192.0.2.1:54"),
        ({"upstreamDnsUdpHost": "::1", "upstreamDnsUdpPort": 55}, "[::1]:55"),
        (
            {
                "remoteDnsConnectionMode": "tls",
                "upstreamDnsIP": "192.0.2.1",
                "upstreamDnsTlsHost": "192.0.2.2",
            },
            "tls://192.0.2.2:853",
        ),
    ],
)
def test_dns_proxys_upstreams(write, keys, expected):
    path = write("config.json", json.dumps({"localDnsPort": 5300, "note": 1, **keys}))
    config = read(Source(str(path)), Watch()).config
    assert (config.upstreams, config.port) == ([expected], 5300)


def test_dns_proxys_first_match_wins(write):
    items = [
        {"hostName": "a.example.com", "cname": "b.example.com"},
        {"hostName": "a.example.com", "ip": "10.0.0.9"},
        {"hostName": "*.example.com", "ip": "10.0.0.1"},
        {"hostName": "b.example.com", "ip": "10.0.0.9"},
        {"hostName": "*.deep.example.com", "ip": "10.0.0.9"},
        {"hostName": "*", "ip": "10.0.0.2"},
    ]
    rules = Loaded(
        write("config.json", json.dumps({"forgedRequestsTTL": 77, "requestsToForge": items}))
    )
    assert rules.answer("a.example.com") == ["b.example.com.", "10.0.0.1"]
    assert rules.answer("x.deep.example.com") + rules.answer("example.com") == [
        "10.0.0.1",
        "10.0.0.2",
    ]
    assert rules.explain("example.com")["answer"][0]["ttl"] == 77


def test_the_relay_profiles_defaults():
    config = read(Source(overrides={"profile": "relay"}), Watch()).config
    assert (config.upstreams, config.lists[0].source) == (["114.114.114.114"], "dnsrelay.txt")
    assert config.listen == ["0.0.0.0", "::"]


def test_an_allow_list_is_not_the_filter_profiles_filter_file(write):
    with pytest.raises(ConfigError, match="filter file"):
        Loaded(
            profile="filter", lists=[{"source": str(write("list", "a.test")), "action": "allow"}]
        )
