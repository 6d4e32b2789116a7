import gzip
import os
import re

import pytest

from namesieve.lists import download
from tests.support.messages import errors, status, until, values
from tests.support.running import run
from tests.support.site import Site


@pytest.fixture
def site():
    with Site() as running:
        yield running


@pytest.fixture
def subscribe(serve, site):
    def start(url=site.url, action="auto", **keys):
        return serve(
            state_dir="state", lists=[{"source": url, "refresh": "1h", "action": action}], **keys
        )

    return start


def blocks(server, name="ads.example"):
    return errors(server.ask(name)) == [15]


def tick_until(server, condition, step=60):
    """Move the clock on until something happens, and return how far."""
    start = server.clock.elapsed
    until(lambda: condition() or server.advance(step))
    return server.clock.elapsed - start


def test_refresh_is_conditional_and_applies_changes(subscribe, site):
    server = subscribe()
    until(lambda: blocks(server))
    assert tick_until(server, lambda: len(site.requests) >= 2) >= 3600 * 0.9
    assert site.requests[1]["if-none-match"]
    site.page = gzip.compress(b"new.example\n")
    tick_until(server, lambda: blocks(server, "new.example"), 600)
    assert not blocks(server)


def test_a_download_never_delays_the_start(subscribe, site):
    site.page = lambda handler: site.released.wait() and handler.reply(200, b"ads.example")
    server = subscribe(block=["own.example"])
    assert (blocks(server, "own.example"), blocks(server)) == (True, False)
    site.released.set()
    until(lambda: blocks(server))


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        (b"", "empty"),
        (b"# nothing today\n", "no rule"),
        (b"<!DOCTYPE html>\n<p>\nlogin.example\n", "web page"),
        (b"<br />\n<b>Error</b> in\nindex.php\n", "web page"),
        (b"<script>\nlocation.href\n</script>", "web page"),
        (lambda handler: handler.reply(503, b"new.example\n"), "503"),
        (lambda handler: handler.reply(200, b"new.example\n", length=24), "complete"),
        (lambda handler: handler.reply(200, b"new.exam", length=False), "cut off"),
        (
            lambda handler: handler.reply(200, b"", length=600 << 20) or handler.wfile.write(b"x"),
            "limit",
        ),
        (lambda handler: handler.server.released.wait(), "stopped answering"),
    ],
)
def test_a_bad_download_leaves_the_last_good_copy(
    subscribe, site, caplog, monkeypatch, page, cause
):
    server = subscribe()
    until(lambda: blocks(server))
    if cause == "stopped answering":
        monkeypatch.setattr(download, "SILENCE_TIMEOUT", 0.1)
    site.page = page
    tick_until(server, lambda: "next try in 10 s" in caplog.text, 600)
    assert cause in caplog.text
    assert "next try in 5 s" in caplog.text
    assert blocks(server)
    server.stop()
    assert blocks(subscribe())


def test_a_list_that_all_but_vanishes_needs_the_users_word(subscribe, site, caplog):
    site.page = b"ads.example\n" + b"".join(b"a%d.example\n" % n for n in range(200))
    server = subscribe()
    until(lambda: blocks(server))
    site.page = b"Access denied, site.example"
    tick_until(server, lambda: "fell from 201 to 1" in caplog.text, 600)
    assert blocks(server)
    os.unlink(re.search(r"delete (.*)\)", caplog.text)[1])
    until(lambda: blocks(server, "site.example"))


def test_a_damaged_copy_is_fetched_again(subscribe, tmp_path):
    first = subscribe()
    until(lambda: blocks(first))
    first.stop()
    next((tmp_path / "state/lists").glob("*.list")).write_bytes(b"\x1f\x8bnonsense")
    second = subscribe()
    until(lambda: blocks(second))


def test_a_download_adds_records_and_routes_only_if_told_to(subscribe, site, upstreams):
    other = upstreams("203.0.113.6")
    site.page = b"127.0.0.1 ads.example\n10.0.0.1 bank.example\n/.*/\n||*^$dnstype=~TXT\n"
    site.page += f"server=/shop.example/{other.address}".encode()
    server = subscribe()
    until(lambda: blocks(server))
    assert [values(server.ask(name)) for name in ("bank.example", "shop.example")] == [
        ["192.0.2.1"]
    ] * 2
    trusting = subscribe(action="records")
    assert [values(trusting.ask(name)) for name in ("bank.example", "shop.example")] == [
        ["10.0.0.1"],
        ["203.0.113.6"],
    ]


def test_the_host_is_found_through_our_own_upstreams_even_if_blocked(
    subscribe, upstream, certificates
):
    upstream.says("@ 300 A 127.0.0.1")
    with Site(certificates.server()) as secure:
        url = f"https://dns.test:{secure.server_port}/moved"
        server = subscribe(url, block=["dns.test"], **certificates.trusted)
        until(lambda: blocks(server))
        assert secure.requests[0]["host"] == f"dns.test:{secure.server_port}"
    assert status(server.ask("dns.test")) == "NXDOMAIN"


def test_https_is_verified_and_never_downgraded(subscribe, site, certificates, caplog):
    with Site(certificates.server()) as secure:
        subscribe(secure.url.replace("//", "//me:secret@"))
        until(lambda: "certificate is refused" in caplog.text)
        secure.page = lambda handler: handler.reply(302, b"", location=site.url)
        subscribe(secure.url, **certificates.trusted)
        until(lambda: "plain HTTP" in caplog.text)
    assert not site.requests
    assert "secret" not in caplog.text


def test_check_downloads_and_explain_does_not(site):
    flags = ("-s", "127.0.0.1:9", "-f", site.url)
    assert "not downloaded yet" in run("explain", "ads.example", *flags).stdout
    assert not site.requests
    assert "1 rule" in run("check", *flags).stdout
    assert "is blocked" in run("explain", "ads.example", *flags).stdout
    site.page = b""
    assert run("check", "-s", "127.0.0.1:9", "-f", site.url + "2").returncode == 1


@pytest.mark.parametrize("tag", ['"caf\xe9"', '"\xe2\x82\xac"'])
def test_any_byte_in_a_header_is_sent_back_as_it_came(subscribe, site, tag):
    site.page = lambda handler: handler.reply(200, b"ads.example\n", etag=tag, last_modified=tag)
    server = subscribe()
    until(lambda: blocks(server))
    tick_until(server, lambda: len(site.requests) >= 2, 600)
    assert [site.requests[1][key] for key in ("if-none-match", "if-modified-since")] == [tag] * 2


@pytest.mark.parametrize("variable", ["http_proxy", "ALL_PROXY"])
@pytest.mark.parametrize("form", ["{}", "http://{}/", "me:s3cret@{}"])
def test_a_proxy_is_named_as_for_curl(subscribe, site, monkeypatch, variable, form):
    monkeypatch.setenv(variable, form.format(f"127.0.0.1:{site.server_port}"))
    server = subscribe("http://lists.test/ads")
    until(lambda: blocks(server))
    assert ("proxy-authorization" in site.requests[0]) == ("@" in form)


@pytest.mark.parametrize(
    ("proxy", "cause"),
    [
        ("socks5://me:s3cret@127.0.0.1:9", "install socksio|through the proxy"),
        ("ftp://me:s3cret@127.0.0.1:9", "cannot use http_proxy"),
        ("http://me:s3cret/x@127.0.0.1:9", "cannot use http_proxy"),
        ("127.0.0.1:99999", "cannot use http_proxy"),
        ("me:s3cret@127.0.0.1:9", "through the proxy 127.0.0.1:9: connection refused"),
    ],
)
def test_an_unusable_proxy_is_named_and_tried_again(subscribe, caplog, monkeypatch, proxy, cause):
    monkeypatch.setenv("http_proxy", proxy)
    server = subscribe()
    until(lambda: "cannot download" in caplog.text)
    assert re.search(cause, caplog.text)
    assert "s3cret" not in caplog.text
    monkeypatch.delenv("http_proxy")
    tick_until(server, lambda: blocks(server))


def test_an_internal_error_is_logged_and_the_refresh_goes_on(subscribe, caplog, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(download.Download, "_fetch", None)
        server = subscribe()
        until(lambda: "next try" in caplog.text)
    assert "internal error: TypeError" in caplog.text
    tick_until(server, lambda: blocks(server))
    caplog.clear()


def test_a_packed_list_that_the_server_packs_again_loads(subscribe, site):
    packed = gzip.compress(gzip.compress(b"ads.example\n"))
    site.page = lambda handler: handler.reply(200, packed, content_encoding="gzip")
    server = subscribe()
    until(lambda: blocks(server))
