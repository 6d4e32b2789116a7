"""The arm64 package under QEMU's user mode. There is no systemd, but the unit's command runs."""

import os
import re
import subprocess

import pytest

from tests.machines.dashboard import Dashboard
from tests.machines.machine import PATIENCE, ROUTER, WORK, ask, package, sh, wait_for_dns
from tests.support.messages import until
from tests.support.site import Site

DNS = ("127.0.0.1", 5300)


@pytest.fixture
def root(tmp_path):
    """A real copy, as dpkg cannot rename folders on an overlay in a user namespace."""
    release, root = os.environ["DEBIAN"], tmp_path / "root"
    sh(f"""
        mkdir {root}; mount -t tmpfs -o mode=755 tmpfs {root}
        cp -a {WORK}/arm64-{release}/. {package(release, "arm64")} {root}
        mount --rbind /dev {root}/dev; mount --rbind /proc {root}/proc
    """)
    sh("apt-get install -y ./namesieve_*.deb", ["chroot", root])
    yield root
    sh(f"umount --lazy {root}")


def test_it_installs_and_filters(root):
    def run(script):
        return sh(script, ["chroot", root])

    assert run("uname -m") == "aarch64"
    assert "(compiled)" in run("namesieve --version")
    run("PYTHONPATH=/usr/lib/namesieve python3 -c 'import aioquic.asyncio, redis, uvloop, yaml'")
    unit = (root / "lib/systemd/system/namesieve.service").read_text()
    command = re.search("ExecStart=(.*)", unit)[1].replace(
        "${STATE_DIRECTORY}", "/var/lib/namesieve"
    )

    # In place of systemd. The test's router has port 53.
    run("install -d -m 700 -o namesieve /var/lib/namesieve")
    as_user = ["chroot", "--userspec=namesieve:namesieve", root, "env", "-i"]
    with subprocess.Popen([*as_user, *command.split(), "-p", "5300"]) as server, Site() as site:
        try:
            wait_for_dns(DNS)
            site.page = b"||ads.example^\n/^track[0-9]+\\./\n"
            dashboard = Dashboard(ROUTER).open(run(f"namesieve dashboard --host {ROUTER}"))
            dashboard.change("set_upstreams", upstreams=[ROUTER])
            dashboard.change("add_list", source=site.url)
            until(lambda: ask("ads.example", DNS) == "NXDOMAIN", PATIENCE)
            assert ask("track7.example", DNS, tcp=True) == "NXDOMAIN"
            assert ask("news.example", ("::1", 5300)) == ["192.0.2.1"]
            until(lambda: dashboard.get("queries?name=news")["queries"], PATIENCE)
        finally:
            server.terminate()
    assert server.returncode == 0
