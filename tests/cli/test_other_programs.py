import base64
import shlex
import subprocess

import pytest

from tests.support.messages import parse, question, values
from tests.support.programs import in_namespace, need, output, unbound
from tests.support.running import COMMAND
from tests.support.upstream import free_port

RULES = {"records": {"*.test": "127.0.0.9"}, "block": ["ads.example"]}
BIG = [f'big.example. 300 TXT "{letter * 240}"' for letter in "abcdefghijkl"]


@pytest.fixture(scope="module")
def unbound_ports(tmp_path_factory, certificates):
    ports = [free_port() for _ in range(3)]
    with unbound(
        tmp_path_factory.mktemp("unbound"),
        ports,
        certificates,
        ["www.example. 300 A 192.0.2.7", *BIG],
    ):
        yield ports


@pytest.mark.parametrize(("position", "scheme"), list(enumerate(["udp", "tls", "https"])))
def test_real_clients_in_front_of_unbound(serve, unbound_ports, certificates, position, scheme):
    server = serve(
        upstreams=[f"{scheme}://127.0.0.1:{unbound_ports[position]}"],
        **RULES,
        **certificates.trusted,
    )
    port = server.address[1]
    for client in (["dig", "@127.0.0.1", "-p", port], ["kdig", "@127.0.0.1", "-p", port]):
        assert output(*client, "a.test", "+short") == "127.0.0.9\n"
        assert output(*client, "www.example", "+short", "+tcp") == "192.0.2.7\n"
        assert "Blocked" in output(*client, "x.ads.example", "+edns")
        assert "NXDOMAIN" in output(*client, "none.example")
        assert output(*client, "big.example", "TXT", "+short").count('"') == 24
    assert "Address: 192.0.2.7" in output("nslookup", f"-port={port}", "www.example.", "127.0.0.1")
    server.advance(10)
    assert server.ask("www.example").answer[0].ttl == 290


@pytest.mark.parametrize(
    ("program", "scheme", "option"),
    [
        *(
            ("dig", "tls", "+tls"),
            ("dig", "https", "+https"),
            ("dig", "https", "+https-get"),
            ("dig", "http", "+http-plain"),
        ),
        *(
            ("kdig", "tls", "+tls"),
            ("kdig", "https", "+https"),
            ("kdig", "https", "+https-get"),
            ("kdig", "quic", "+quic"),
        ),
    ],
)
def test_dig_and_kdig_on_encrypted_listeners(serve, certificates, program, scheme, option):
    server = serve(
        listen=[f"{scheme}://127.0.0.1:0"],
        trusted_proxies=["127.0.0.1"],
        **RULES,
        **certificates.shown,
    )
    trust = [] if scheme == "http" else [f"+tls-ca={certificates.ca}", "+tls-hostname=dns.test"]
    for name, expected in {"a.test": "127.0.0.9", "a.example": "192.0.2.1"}.items():
        shown = output(
            program, "@127.0.0.1", "-p", server.address[1], *trust, option, "+short", name
        )
        assert shown.strip() == expected


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_curl(serve, certificates, version):
    server = serve(listen=["https://127.0.0.1:0"], **certificates.shown)
    url = f"https://127.0.0.1:{server.address[1]}/dns-query"
    wire = question("a.example").to_wire()
    get = [f"{url}?dns={base64.urlsafe_b64encode(wire).decode().rstrip('=')}"]
    for request in (
        get,
        [url, "-H", "content-type: application/dns-message", "--data-binary", "@-"],
    ):
        command = [need("curl"), "-sf", version, "--cacert", certificates.ca, *request]
        assert values(parse(subprocess.run(command, input=wire, capture_output=True).stdout)) == [
            "192.0.2.1"
        ]


def test_as_the_systems_resolver(tmp_path, write, certificates):
    need("getent")
    write("resolv.conf", "nameserver 127.0.0.1\n")
    write("ads", "ads.example\n")
    write("c.toml", 'upstreams = ["tls://dns.test"]\nforwarding.bootstrap = ["127.0.0.2"]')
    serve = shlex.join([*COMMAND, "serve"])
    script = f"""
        mount --bind resolv.conf /etc/resolv.conf
        trap 'kill $(jobs -p)' EXIT
        {serve} -l 127.0.0.2 -l tls://127.0.0.2 -s 127.0.0.1:9 -r dns.test=127.0.0.2 \
            -r '*.example=192.0.2.7' \
            --tls-cert {certificates.cert} --tls-key {certificates.key} 2> far &
        until grep -qs try far; do sleep 0.02; done
        {serve} -c c.toml -r '*.app.test=127.0.0.9' -f ads --ca-file {certificates.ca} 2> near &
        until grep -qs try near; do sleep 0.02; done
        for name in a.app.test www.example ads.example; do getent hosts $name || echo none; done
    """
    assert in_namespace(script, tmp_path).split() == [
        "127.0.0.9",
        "a.app.test",
        "192.0.2.7",
        "www.example",
        "none",
    ]
