"""What differs on Windows, on macOS and between Pythons, with stand-ins for the first two."""

import asyncio
import contextlib
import os
import select
import selectors
import socket
import subprocess
import types

import pytest

from namesieve.lists import store
from namesieve.lists.compiled import Mode
from namesieve.system import clock, files, loops, tls
from tests.support.certificates import Certificates
from tests.support.messages import status, until, values
from tests.support.programs import need
from tests.support.running import run
from tests.support.site import Site


@pytest.mark.parametrize(
    ("platform", "name"), [("darwin", "CLOCK_MONOTONIC_RAW"), ("linux", "CLOCK_BOOTTIME")]
)
def test_the_clock_counts_sleep(monkeypatch, platform, name):
    readings = {7: 100.0}
    time = types.SimpleNamespace(
        time=None, monotonic=lambda: 100.0, clock_gettime=readings.get, **{name: 7}
    )
    monkeypatch.setattr(clock, "time", time)
    monkeypatch.setattr(clock, "sys", types.SimpleNamespace(platform=platform))
    now = clock.Clock().now
    readings[7] += 3600
    assert now() == 3700


def test_more_sockets_than_windows_selects_on(monkeypatch):
    def limited(readers, writers, failed, timeout):
        if max(len(readers), len(writers)) > 512:
            raise ValueError("too many file descriptors in select()")
        poll = select.poll()  # select() itself fails from descriptor 1024 on
        for descriptor in readers:
            poll.register(descriptor, select.POLLIN)
        return [fd for fd, _ in poll.poll(timeout and timeout * 1000)], [], []

    monkeypatch.setattr(loops, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(loops, "select", types.SimpleNamespace(select=limited))
    monkeypatch.setattr(selectors.SelectSelector, "_select", staticmethod(limited))

    async def exchange(sockets):
        loop = asyncio.get_running_loop()
        assert isinstance(loop._selector, selectors.SelectSelector)
        reading = [asyncio.create_task(loop.sock_recv(sock, 9)) for sock in sockets]
        await asyncio.sleep(0)
        async with asyncio.timeout(20):
            for number in reversed(range(len(sockets))):
                sockets[0].sendto(b"%d" % number, sockets[number].getsockname())
                if number % 50 == 0:
                    await reading[number]
            return await asyncio.gather(*reading)

    with contextlib.ExitStack() as stack, asyncio.Runner(loop_factory=loops.new_loop) as runner:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(600)]
        for sock in sockets:
            sock.bind(("127.0.0.77", 0))  # where no late reply of another test arrives
            sock.setblocking(False)
        assert runner.run(exchange(sockets)) == [b"%d" % number for number in range(600)]


def test_an_index_is_stored_where_open_files_cannot_be_moved(monkeypatch, write, tmp_path):
    def as_on_windows(action):
        def guarded(*paths):
            in_use = {os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")}
            if in_use & set(map(os.path.realpath, paths)):  # a mapping keeps a descriptor too
                raise PermissionError(13, "the file is being used by another process")
            return action(*paths)

        return guarded

    def load(version):
        names = "".join(f"name{number}.v{version}.example\n" for number in range(5000))
        path = str(write("list", names))
        return store.ListStore().load(path, Mode(), str(folder), path)

    folder = tmp_path / "indexes"
    with monkeypatch.context() as patch:
        patch.setattr(files, "sys", types.SimpleNamespace(platform="win32"))
        for name in ("replace", "unlink"):
            patch.setattr(os, name, as_on_windows(getattr(os, name)))
        serving = load(1)
        (first,) = folder.iterdir()
        load(2)
        (second,) = set(folder.iterdir()) - {first}
        del serving
        patch.setattr(store.children, "spawn", None)  # the next start compiles nothing
        load(2)
    assert list(folder.iterdir()) == [second]


@pytest.fixture(scope="module")
def home_made(tmp_path_factory):
    """A CA and a certificate as most guides make them, with no key usage in either."""
    folder = tmp_path_factory.mktemp("openssl")
    (folder / "names").write_text("subjectAltName=DNS:dns.test,IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for line in (
        f"req -x509 {key} -subj /CN=home -keyout ca.key -out ca.pem",
        f"req {key} -subj /CN=dns.test -keyout key.pem -out request",
        "x509 -req -in request -CA ca.pem -CAkey ca.key -set_serial 1 -extfile names -out cert.pem",
    ):
        subprocess.run(
            [need("openssl"), *line.split()], cwd=folder, check=True, capture_output=True
        )
    return folder


@pytest.fixture
def strict_by_default(monkeypatch):
    """As from Python 3.13."""
    create = tls.ssl.create_default_context

    def create_strict(**options):
        context = create(**options)
        context.verify_flags |= tls.ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(tls.ssl, "create_default_context", create_strict)


@pytest.mark.usefixtures("strict_by_default")
@pytest.mark.parametrize("scheme", ["tls", "https", "quic"])
def test_a_ca_from_plain_openssl_is_trusted(serve, home_made, scheme):
    shown = {"tls_cert": str(home_made / "cert.pem"), "tls_key": str(home_made / "key.pem")}
    far = serve(listen=[f"{scheme}://127.0.0.1:0"], **shown)
    near = serve(upstreams=[str(far.service.addresses[0])], ca_file=str(home_made / "ca.pem"))
    assert values(near.ask("a.example")) == ["192.0.2.1"]


@pytest.mark.usefixtures("strict_by_default")
def test_a_ca_from_plain_openssl_is_trusted_for_lists(serve, home_made):
    context = tls.ssl.SSLContext(tls.ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(home_made / "cert.pem", home_made / "key.pem")
    with Site(context) as site:
        trusted = {"ca_file": str(home_made / "ca.pem")}
        server = serve(lists=[{"source": site.url}], state_dir="state", **trusted)
        until(lambda: status(server.ask("ads.example")) == "NXDOMAIN")


def test_an_intermediate_ca_is_trusted_by_itself(serve, certificates, tmp_path):
    issued = Certificates(tmp_path / "issued", authority=certificates.authority.create_child_ca())
    far = serve(listen=["tls://127.0.0.1:0"], **issued.shown)
    near = serve(upstreams=[str(far.service.addresses[0])], **issued.trusted)
    assert values(near.ask("a.example")) == ["192.0.2.1"]


@pytest.mark.parametrize("scheme", ["tls", "quic"])
def test_the_hint_is_true_when_a_ca_file_was_given(serve, certificates, home_made, write, scheme):
    def complaint(shown, ca):
        address = serve(listen=[f"{scheme}://127.0.0.1:0"], **shown).service.addresses[0]
        return run("query", "a.example", f"@{address}", "--ca-file", ca).stderr

    assert "check that --ca-file names" in complaint(certificates.shown, home_made / "ca.pem")
    # Signed by a certificate that is no CA's.
    signing = "x509 -req -in request -CA cert.pem -CAkey key.pem -set_serial 2 -extfile names"
    signing += " -subj /CN=other"
    leaf = subprocess.check_output([need("openssl"), *signing.split()], cwd=home_made)
    chain = write("chain.pem", leaf + (home_made / "cert.pem").read_bytes())
    text = complaint(
        {"tls_cert": str(chain), "tls_key": str(home_made / "key.pem")}, home_made / "ca.pem"
    )
    assert ("issued anew" in text, "--ca-file" in text) == (True, False), text
