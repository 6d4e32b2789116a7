"""The package replaces version 0.1, installed as that version's docs/start.md says."""

import pytest

from tests.machines.dashboard import Dashboard
from tests.machines.machine import CONFIG, ROOT, ROUTER, ask, blocks, package, sh

RELEASED = "f274790"
UNITS = "/etc/systemd/system"


@pytest.fixture
def old(machine):
    """There is no network for pip, so its work is done with the package's libraries."""
    page = sh(f"git -C {ROOT} show {RELEASED}:docs/start.md")
    sh(f"git -C {ROOT} archive {RELEASED} src deploy | tar -x -C {machine.path('/root')}")
    sh(f"dpkg-deb -x {package(machine.release)} {machine.path('/srv/files')}")
    machine.write(
        "/opt/namesieve/bin/namesieve",
        "#!/opt/namesieve/bin/python\nfrom namesieve.cli import main\nmain()\n",
    )
    machine.run("""
        python3 -m venv --without-pip /opt/namesieve
        chmod +x /opt/namesieve/bin/namesieve
        rm -r /srv/files/usr/lib/namesieve/namesieve
        mv /srv/files/usr/lib/namesieve/* src/namesieve /opt/namesieve/lib/*/site-packages/
    """)
    install, start = blocks(page)
    machine.run("\n".join(install.splitlines()[2:]))
    machine.write(CONFIG, blocks(page, "toml")[0])
    dashboard = Dashboard().open(machine.run(start))
    dashboard.change("set_upstreams", upstreams=[ROUTER])
    dashboard.change("add_rule", effect="block", name="ads.example")
    assert "0.1.0" in machine.run("sudo namesieve --version")
    return machine


def take_over(machine):
    kept = f"cat {CONFIG} /var/lib/namesieve/token"
    before = machine.run(kept)
    machine.install()
    assert machine.run(kept) == before
    assert "0.1.0" not in machine.run("sudo namesieve --version")
    assert "/usr/bin/namesieve serve --last-good" in command_of(machine)
    assert machine.unit("FragmentPath").endswith("/lib/systemd/system/namesieve.service")
    assert ask("ads.example") == "NXDOMAIN"

    machine.run("rm -r /opt/namesieve")
    machine.reboot()
    assert ask("ads.example") == "NXDOMAIN"
    dashboard = Dashboard().open(machine.run("sudo namesieve dashboard"))
    dashboard.change("add_rule", effect="block", name="more.example")


def command_of(machine):
    return machine.run(f"tr '\\0' ' ' < /proc/{machine.unit('MainPID')}/cmdline")


def test_with_the_socket_that_cut_off_the_network(old):
    old.run(f"""
        cp deploy/namesieve.socket {UNITS}
        systemctl stop namesieve; systemctl enable --now namesieve.socket; systemctl start namesieve
    """)
    assert ask("ads.example", seconds=1) is None
    take_over(old)
    assert "namesieve" not in old.unit("DropInPaths")


def test_with_an_edited_unit(old):
    edits = "s/^ExecStart=.*/& -r nas.test=10.0.0.5\\nEnvironment=MINE=1/; /^ProtectHome/d"
    old.run(f"sed -i '{edits}' {UNITS}/namesieve.service")
    old.write(f"{UNITS}/namesieve.service.d/override.conf", "[Service]\nNice=-1\n")
    old.run("systemctl daemon-reload")
    take_over(old)
    assert ask("nas.test") == ["10.0.0.5"]
    settings = [old.unit(key) for key in ("Environment", "ProtectHome", "Nice", "Restart")]
    assert settings == ["MINE=1", "no", "-1", "always"]
