import base64
import socket
import ssl

import dns.query
import dns.quic
import h2.connection
import h2.events
import h2.settings
import httpx2
import pytest

from namesieve.errors import ConfigError
from tests.support.certificates import Certificates
from tests.support.messages import Client, parse, question, status, until, values
from tests.support.running import run

SCHEMES = ("tls", "https", "quic")
DNS = {"content-type": "application/dns-message"}
LOCAL = {"*.test": "127.0.0.1"}


@pytest.fixture
def server(serve, certificates):
    return serve(
        listen=[f"{scheme}://0.0.0.0:0" for scheme in SCHEMES], records=LOCAL, **certificates.shown
    )


@pytest.fixture(params=["HTTP/1.1", "HTTP/2"])
def web(request, server, certificates):
    url = f"https://127.0.0.1:{server.address_of('https')[1]}"
    with httpx2.Client(
        base_url=url, verify=certificates.client(), http2=request.param == "HTTP/2"
    ) as client:
        assert client.get("/").http_version == request.param
        yield client


def over(scheme, server, ca, message, ip="127.0.0.1"):
    port = server.address_of(scheme)[1]
    if scheme == "https":
        with httpx2.Client(verify=ssl.create_default_context(cafile=ca), http2=True) as client:
            return parse(
                client.post(
                    f"https://{ip}:{port}/dns-query", content=message.to_wire(), headers=DNS
                ).content
            )
    return getattr(dns.query, scheme)(
        message, ip, 10, port, verify=str(ca), server_hostname="dns.test"
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_local_and_forwarded_answers_are_padded_on_request(server, certificates, scheme):
    for name, expected in {"a.test": "127.0.0.1", "a.example": "192.0.2.1"}.items():
        assert not over(scheme, server, certificates.ca, question(name)).options
        reply = over(scheme, server, certificates.ca, question(name, pad=128))
        assert (values(reply), len(reply.wire)) == ([expected], 468)


def test_quic_replies_from_the_address_asked(server, certificates):
    address = f"@quic://127.0.0.9:{server.address_of('quic')[1]}#dns.test"
    assert (
        run("query", "a.test", address, "--ca-file", certificates.ca, "--short").stdout
        == "127.0.0.1\n"
    )


def test_get_and_post_with_cache_headers(web, upstream):
    upstream.says("@ 300 CNAME b.example.", "b.example. 77 A 192.0.2.1")
    wire = question("a.example", id=0).to_wire()
    encoded = base64.urlsafe_b64encode(wire).decode().rstrip("=")
    for reply in (
        web.get(f"/dns-query?ct&dns={encoded}"),
        web.post("/dns-query", content=wire, headers=DNS),
    ):
        assert (reply.status_code, values(parse(reply.content))[-1]) == (200, "192.0.2.1")
        assert (reply.headers["content-type"], reply.headers["cache-control"]) == (
            DNS["content-type"],
            "max-age=77",
        )


def test_status_codes_on_one_connection(web):
    wire = question("a.test").to_wire()
    for expected, method, target, body, headers in [
        (404, "POST", "/other", wire, DNS),
        (405, "PUT", "/dns-query", wire, DNS),
        (405, "HEAD", "/dns-query", None, {}),
        (415, "POST", "/dns-query", wire, {"content-type": "text/plain"}),
        (413, "POST", "/dns-query", bytes(70_000), DNS),
        (400, "POST", "/dns-query", b"short", DNS),
        (400, "GET", "/dns-query", None, {}),
        (400, "GET", "/dns-query?dns=!!", None, {}),
        (200, "POST", "/dns-query", wire[:-3], DNS),
        (200, "POST", "/dns-query", wire, DNS),
    ]:
        assert web.request(method, target, content=body, headers=headers).status_code == expected


def test_http2_keeps_to_the_clients_window_and_survives_a_cancel(server, certificates, upstream):
    upstream.hold()
    http = h2.connection.H2Connection()
    http.initiate_connection()
    http.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 7})
    for stream, name in ((1, "a.example"), (3, "a.test")):
        target = [
            (":method", "POST"),
            (":scheme", "https"),
            (":authority", "x"),
            (":path", "/dns-query"),
        ]
        http.send_headers(stream, target + list(DNS.items()))
        http.send_data(stream, question(name).to_wire(), end_stream=True)
    body, events = b"", []
    with Client(server.address_of("https"), True, tls=certificates.client("h2")) as client:
        client.socket.sendall(http.data_to_send())
        held = upstream.wait_for(1)
        http.reset_stream(1)
        while not any(isinstance(event, h2.events.StreamEnded) for event in events):
            client.socket.sendall(http.data_to_send())
            for event in (events := http.receive_data(client.socket.recv(9999))):
                if isinstance(event, h2.events.DataReceived):
                    body += event.data
                    http.acknowledge_received_data(len(event.data), 3)
        held.answer()
        server.settle()
    assert values(parse(body)) == ["127.0.0.1"]


def test_plain_http_is_for_a_named_proxy(serve):
    with pytest.raises(ConfigError, match="trusted_proxies"):
        serve(listen=["http://127.0.0.1:0"])
    groups = {"kids": {"clients": ["10.0.0.7"], "block": ["a.example"]}}
    server = serve(listen=["http://127.0.0.1:0"], trusted_proxies=["127.0.0.2"], groups=groups)

    def post(source, forwarded):
        with httpx2.Client(transport=httpx2.HTTPTransport(local_address=source)) as client:
            url = f"http://127.0.0.1:{server.address[1]}/dns-query"
            return client.post(
                url,
                content=question("a.example").to_wire(),
                headers={**DNS, "x-forwarded-for": forwarded},
            )

    assert post("127.0.0.1", "10.0.0.8").status_code == 403
    for forwarded, expected in {
        "10.0.0.8": "NOERROR",
        "10.0.0.8, 10.0.0.7": "NXDOMAIN",
        "10.0.0.8, 203.0.113.6": "REFUSED",
        "10.0.0.7:4711": "NXDOMAIN",
        "nonsense": "REFUSED",
    }.items():
        reply = post("127.0.0.2", forwarded)
        assert (status(parse(reply.content)), "private" in reply.headers["cache-control"]) == (
            expected,
            True,
        )


def test_a_renewed_certificate_applies_without_a_restart(serve, tmp_path, caplog):
    old = Certificates(tmp_path / "live")
    server = serve(
        listen=[f"{scheme}://127.0.0.1:0" for scheme in SCHEMES], records=LOCAL, **old.shown
    )
    new = Certificates(tmp_path / "next")
    with Client(server.address_of("tls"), True, tls=old.client()) as kept:
        new.cert.replace(old.cert)
        until(lambda: "not a pair" in caplog.text)
        assert values(over("tls", server, old.ca, question("a.test")))
        new.key.replace(old.key)
        until(lambda: server.service.reloads["ok"])
        for scheme in SCHEMES:
            assert values(over(scheme, server, new.ca, question("a.test"))) == ["127.0.0.1"]
        assert values(kept.send(question("a.test")).read()) == ["127.0.0.1"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_garbage_stops_no_listener(server, certificates, scheme):
    kind = socket.SOCK_DGRAM if scheme == "quic" else socket.SOCK_STREAM
    with socket.socket(type=kind) as sock:
        sock.connect(server.address_of(scheme))
        sock.send(b"\xc3\0\0\0\1" + b"GET / HTTP/1.1\r\n\r\n" * 70)
    if scheme == "https":
        for junk in (b"\0\1\2\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\1\4" + b"\xff" * 99):
            with Client(server.address_of(scheme), True, tls=certificates.client()) as client:
                client.socket.sendall(junk)
                until(lambda: not client.socket.recv(999))
    assert values(over(scheme, server, certificates.ca, question("a.test"))) == ["127.0.0.1"]
    until(lambda: not server.service.serving.listeners.connections.sessions)


def test_an_idle_tls_connection_is_closed_politely(server, certificates):
    with Client(server.address_of("tls"), True, tls=certificates.client()) as client:
        client.socket.suppress_ragged_eofs = False
        client.send(question("a.test")).read()
        server.advance(31)
        assert client.socket.recv(1) == b""
