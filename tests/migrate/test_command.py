"""The command, and what it does with files that are damaged, hostile or secret."""

import contextlib
import functools
import json
import operator
import os
import shlex
import sqlite3
import textwrap
import tomllib
import zipfile

import pytest
import tomlkit
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from namesieve.errors import ConfigError
from namesieve.migrate import gravity
from namesieve.system import archives, host
from tests.migrate.test_adguard import SCHEMA_5, SCHEMA_34
from tests.migrate.test_blocky import NEW
from tests.migrate.test_pihole import SIX
from tests.support.importing import tar_of, zip_of
from tests.support.running import run


def test_the_config_goes_to_standard_output_or_a_new_file(write, tmp_path):
    write("old", "server=127.0.0.1#9\nno-hosts\nlog-queries\naddress=/a.example/10.0.0.1")
    printed = run("import", "old")
    assert tomllib.loads(printed.stdout)["records"] == {".a.example": "10.0.0.1"}
    assert "left out: log-queries" in printed.stderr
    assert run("import", "old", "-o", "new/c.toml").stdout == ""
    assert run("check", "-c", "new/c.toml").returncode == 0
    write("old", "server=127.0.0.1#10")
    again = run("import", "old", "-o", "new/c.toml")
    assert (again.returncode, "exists already" in again.stderr) == (1, True)
    assert (tmp_path / "new/c.toml").read_text() == printed.stdout


@pytest.mark.parametrize(
    "text",
    [
        "users: [{name: a, password: hunter2}]\ntls: {enabled: true, private_key: hunter2}\n"
        "http_proxy: http://a:hunter2@proxy.example\n"
        "dns: {upstream_dns: ['https://a:hunter2@dns.example/q', '[/a/]https://a:hunter2@b/']}\n"
        "filters: [{url: 'https://a:hunter2@l.example/a', enabled: true},\n"
        "  {url: 'https://l.example/a?token=hunter2', enabled: false}]",
        "caching: {}\nredis: {address: r.example, password: hunter2}\n"
        "queryLog: {type: mysql, target: 'a:hunter2@tcp(db)/n'}\n"
        "blocking: {denylists: {a: ['https://a:hunter2@l.example/a']}}",
    ],
)
def test_no_password_is_copied(move, text):
    moved = move(text)
    assert "hunter2" not in moved.text + moved.notes
    assert "password" in moved.notes
    assert moved.config.lists == []


def test_upstreams_by_name_can_be_found_on_a_machine_that_asks_itself(move):
    with open(host.RESOLV_CONF, "w") as file:
        file.write("nameserver 127.0.0.1\n")
    moved = move("upstreams: {groups: {default: [tcp-tls:dns.example]}}")
    assert moved.config.forwarding.bootstrap
    assert "forwarding.bootstrap" in moved.notes


@pytest.mark.parametrize(
    "text",
    [
        "server=127.0.0.1#5300\nserver=/a.example/127.0.0.1#5301\nlisten-address=127.0.0.1",
        "ports: {dns: [127.0.0.1:53, 127.0.0.1:54]}\nupstreams: {groups: {default: [127.0.0.1:9]}}",
    ],
)
def test_the_printed_command_listens_beside_the_old_server(write, text):
    write("old", text)
    flags = shlex.split(run("import", "old", "-o", "new.toml").stderr.partition(" serve ")[2])
    checked = run("check", *flags)
    assert checked.returncode == 0, checked.stderr
    assert ("-l" in flags, flags[1]) == ((True, "5300") if "ports" in text else (False, "5302"))


BLOCKY = "upstreams:\n  groups:\n    default: [192.0.2.1]\n"
CONFIG_MAP = "apiVersion: v1\nkind: ConfigMap\ndata:\n  config.yml: |\n"


@pytest.mark.parametrize(
    "text",
    [
        CONFIG_MAP + textwrap.indent(BLOCKY, "    "),
        "apiVersion: v1\nkind: HTTPRoute\nspec: {filters: [a]}\n---\n"
        + CONFIG_MAP
        + textwrap.indent(BLOCKY, "    "),
        CONFIG_MAP + "    dns: {upstream_dns: [192.0.2.1]}\n",
        "image: {repository: blocky}\nconfig:\n" + textwrap.indent(BLOCKY, "  "),
        "replicas: 2\nconfig: |\n" + textwrap.indent(BLOCKY, "  "),
    ],
)
def test_a_config_inside_a_manifest_or_a_charts_values(move, text):
    assert move(text).upstreams == ["192.0.2.1:53"]


def database(script):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(script)
        return connection.serialize()


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25))
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT i FROM n"
REFUSED = {
    "empty": (b"", "is empty"),
    "fence": ("```yaml\ndns: {}\n```\n", "old:1: not valid YAML; remove the lines of backticks"),
    "no-break space": ("[dns]\nport\xa0= 53\n", "no-break space"),
    "a list": ("0.0.0.0 ads.example\n", "cannot tell which server"),
    "other YAML": ("services:\n  web: {}\n", "cannot tell which server"),
    "Unbound": ("server:\n\tinterface: 0.0.0.0\n\tinterface: ::0\n", "namesieve serve -f "),
    "Unbound's includes": ('include-toplevel: "/etc/unbound/unbound.conf.d/*.conf"', "Unbound's"),
    "CoreDNS": (". {\n    forward . 192.0.2.1\n}\n", "CoreDNS's config, which cannot be imported"),
    "Compose": (
        "services:\n  dns:\n    environment:\n      FTLCONF_webserver_api_password: hunter2\n",
        "starts Pi-hole; .* mounted at /etc/pihole",
    ),
    "variables": ("TZ=UTC\nFTLCONF_dns_upstreams=192.0.2.1\n", "starts Pi-hole"),
    "AdGuard's image": ("services:\n  a:\n    image: adguard/adguardhome\n", "adguardhome/conf"),
    "template": ("apiVersion: v1\ndata:\n{{- toYaml .Values.config }}\n", "helm template"),
    "two configs": ("a: {upstream: {x: 1}}\nb: {upstream: {x: 2}}", "several configs"),
    "bad YAML": ("dns:\n  password: *hunter2\n", "old:2: an alias"),
    "open quote": ("dns:\n  password: 'hunter2\n", "not valid YAML"),
    "twice": ("dns: a\ndns: b\n", "old:2: this key stands twice"),
    "aliases": (LAUGHS, "over 500,000 values"),
    "own alias": ("dns: &a [*a]\n", "an alias has no anchor"),
    "deep": ("dns: " + "[" * 40 + "]" * 40, "over 32 levels"),
    "bad TOML": ('[dns]\npwhash = hunter2"\n', "pihole.toml:2: not valid TOML"),
    "cut tar": (tar_of({"adlist.json": os.urandom(5000)})[:999], "damaged"),
    "cut zip": (zip_of({"pihole.toml": SIX})[:99], "damaged"),
    "bzip2": (zip_of({"pihole.toml": SIX}, zipfile.ZIP_BZIP2), "deflate"),
    "large tar": (tar_of({"a": bytes(2 << 20)}), "unpacks to over 1 MB"),
    "large zip": (zip_of({"a": bytes(2 << 20)}), "unpacks to over 1 MB"),
    "members": (zip_of(dict.fromkeys(map(str, range(1001)), "")), "over 1,000 members"),
    "nested": (zip_of({"a.zip": zip_of({"pihole.toml": SIX})}), "none of Pi-hole's files"),
    "deep JSON": (tar_of({"adlist.json": "[" * 99_999}), "not a JSON list"),
    "no database": (zip_of({"gravity.db": "text" * 99}), "cannot read gravity.db"),
    "view": (database(f"CREATE VIEW adlist AS {ENDLESS}"), "not Pi-hole's"),
    "rows": (database(f"CREATE TABLE adlist AS {ENDLESS} LIMIT 101"), "over 100 rows"),
    "attach": ("CREATE TABLE adlist (id);\nATTACH 'made' AS a;", "not authorized"),
    "vacuum": ("CREATE TABLE adlist (id);\nVACUUM INTO 'made';", "cannot read"),
    "endless": (f"CREATE TABLE adlist AS {ENDLESS};", "not authorized"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_file_gets_a_message(move, monkeypatch, case):
    monkeypatch.setattr(archives, "MAX_BYTES", 1 << 20)
    monkeypatch.setattr(gravity, "MAX_ROWS", 100)
    content, message = REFUSED[case]
    with pytest.raises(ConfigError, match=message) as caught:
        move(content)
    assert "hunter2" not in str(caught.value)
    assert os.listdir() == ["old"]


def test_an_archive_reaches_no_file_and_no_terminal(move, write):
    other = write("other.conf", "address=/leak.example/10.0.0.1")
    comment = '\x1b[2J"]\nupstreams = ["192.0.2.66"]'
    members = {
        "../setupVars.conf": "PIHOLE_DNS_1=192.0.2.1",
        "dnsmasq.d/a.conf": f"conf-file={other}\naddn-hosts={other}",
        "blacklist.exact.json": json.dumps([{"domain": "a.example", "comment": comment}]),
        "blacklist.regex.json": json.dumps([{"domain": comment}, {"domain": "\ud800"}]),
        "\x1b[2J": "",
    }
    moved = move(tar_of(members))
    assert moved.upstreams == ["192.0.2.1:53"]
    assert moved.answer("leak.example") == []
    assert moved.blocked("a.example") == ["a.example"]
    assert "\x1b" not in moved.text + moved.notes
    assert sorted(os.listdir()) == ["imported.toml", "old", "other.conf"]


def paths_in(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    return [(key, *rest) for key in keys for rest in [(), *paths_in(value[key])]]


ODD = [
    "",
    "a b",
    "-1",
    "9" * 30,
    "\0",
    "://[",
    "[/",
    "*",
    -5,
    True,
    [[]],
    ["a", {}],
    {"a": {"b": 1}},
]


@settings(max_examples=60)
@given(st.sampled_from([SCHEMA_5, SCHEMA_34, NEW, SIX]), st.sampled_from(ODD), st.data())
def test_an_odd_value_anywhere_still_gives_a_config_that_loads(move, text, odd, data):
    is_toml = text == SIX
    values = tomllib.loads(text) if is_toml else yaml.load(textwrap.dedent(text), yaml.BaseLoader)
    *above, last = data.draw(st.sampled_from(paths_in(values)))
    functools.reduce(operator.getitem, above, values)[last] = odd
    assert move(tomlkit.dumps(values) if is_toml else json.dumps(values, indent=1)).listen


def test_a_folder_of_blockys_parts_is_told_how_to_get_in(write):
    os.mkdir("parts")
    write("parts/00-upstreams.yml", "upstreams: {groups: {default: [192.0.2.1]}}")
    assert "join Blocky's into one" in run("import", "parts").stderr
