import ctypes
import os
import socketserver
import threading

import pytest

from tests.machines.machine import LAPTOP, ROUTER, WORK, Machine, copy_of, sh
from tests.support.messages import parse, response

NEW_NETWORK, NEW_MOUNTS = 0x40000000, 0x20000  # CLONE_NEWNET and CLONE_NEWNS


class RouterDns(socketserver.BaseRequestHandler):
    def handle(self):
        wire, sock = self.request
        query = parse(wire)
        answers = ["@ 0 A 192.0.2.1"] if query.question[0].rdtype == 1 else []
        sock.sendto(response(query, *answers).to_wire(), self.client_address)


@pytest.fixture(scope="session", autouse=True)
def _home_network():
    """The test is the router, whose DNS knows every name, and a laptop. There is no internet."""
    # The package's upstreams are real hosts, and the mounts below must not reach the system.
    assert ctypes.CDLL(None).unshare(NEW_NETWORK | NEW_MOUNTS) == 0, "these tests need root"
    sh(f"""
        mount --make-rprivate /
        mount -t tmpfs tmpfs /run
        ip link set lo up
        ip link add lan address 02:00:00:00:00:01 up type bridge
        ip address add {ROUTER}/24 dev lan
        ip address add {LAPTOP}/24 dev lan
        ip address add fd00::50/64 dev lan nodad
    """)
    with socketserver.UDPServer((ROUTER, 53), RouterDns) as router:
        threading.Thread(target=router.serve_forever, daemon=True).start()
        yield
        router.shutdown()


@pytest.fixture
def machine(tmp_path):
    """Debian without namesieve, booted."""
    release = os.environ["DEBIAN"]
    with copy_of(WORK / f"machine-{release}", tmp_path) as root, Machine(root, release) as booted:
        booted.path("/etc/resolv.conf").write_text(f"nameserver {ROUTER}\n")
        booted.boot()
        yield booted


@pytest.fixture
def report(capsys):
    """Show a measured figure, also when the test passes."""

    def show(text):
        with capsys.disabled():
            print(f"\n{text}")

    return show
