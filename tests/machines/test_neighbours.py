"""The package beside other DNS software, and the machine's own look-ups throughout."""

import pytest

from tests.machines.machine import CONFIG, PATIENCE, ROUTER, SERVER, ask, last_lines, wait_for_dns
from tests.support.messages import until

STATIC = "nameserver 127.0.0.53\nsearch home.example\n"


def add_resolved(machine):
    machine.write("/etc/systemd/resolved.conf.d/router.conf", f"[Resolve]\nDNS={ROUTER}\n")
    machine.run("dpkg -i /srv/debs/systemd-resolved_*.deb; systemctl start systemd-resolved")


def assert_resolves(machine):
    assert machine.resolves("news.example") == "192.0.2.1"


def has_stub(machine):
    return "127.0.0.53" in machine.run("ss -Huln 'sport = :53'")


@pytest.mark.parametrize("case", ["a link", "a static file", "installed later"])
def test_systemd_resolved(machine, case):
    if case == "installed later":
        machine.install()
    add_resolved(machine)
    if case == "a static file":
        machine.run("rm /etc/resolv.conf")
        machine.write("/etc/resolv.conf", STATIC)
    if case != "installed later":
        assert has_stub(machine)
        machine.install()

    for step in (lambda: None, machine.reboot):
        step()
        assert ask("localhost") == ask("localhost", tcp=True) == ["127.0.0.1"]
        assert_resolves(machine)
    machine.run("systemctl stop namesieve")
    assert_resolves(machine)
    assert ("home.example" in machine.run("cat /etc/resolv.conf")) == (case == "a static file")

    machine.run("systemctl start namesieve")
    for verb in ("remove", "purge"):
        machine.run(f"apt-get {verb} -y namesieve")
        assert has_stub(machine)
        assert_resolves(machine)
    assert (machine.run("cat /etc/resolv.conf") == STATIC.strip()) == (case == "a static file")


@pytest.mark.parametrize("has_resolved", [False, True])
def test_a_machine_that_asked_only_namesieve_has_dns_after_removal(machine, has_resolved):
    if has_resolved:
        add_resolved(machine)
    machine.install()
    machine.run(f"ip route add default via {ROUTER}; rm /etc/resolv.conf")
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
    machine.run("apt-get remove -y namesieve")
    assert_resolves(machine)


@pytest.mark.parametrize("is_told", [True, False])
def test_dnsmasq_has_the_port(machine, is_told):
    machine.run("dpkg -i /srv/debs/dnsmasq_*.deb; systemctl start dnsmasq")
    cause, command = last_lines(machine.install())
    assert "dnsmasq" in cause
    assert machine.run("dpkg --audit") == ""
    if is_told:
        assert "#/login?code=" in machine.run(command)
    else:
        until(lambda: int(machine.unit("NRestarts")) > 5, PATIENCE)  # where systemd would give up
        machine.run("systemctl stop dnsmasq")
    until(lambda: machine.unit("ActiveState") == "active", PATIENCE)
    wait_for_dns()


def test_the_only_address_comes_late(machine):
    machine.install()
    machine.run(f"""sed -i 's/^listen = .*/listen = ["{SERVER}"]/' {CONFIG}""")
    machine.run(f"systemctl restart namesieve; ip address del {SERVER}/24 dev eth0")
    machine.reboot()
    assert "0.0.0.0:53" not in machine.run("ss -Huln")
    machine.run(f"ip address add {SERVER}/24 dev eth0")
    wait_for_dns()


def test_the_socket_unit_serves_the_network_and_goes_with_the_package(machine):
    machine.install()
    machine.run("systemctl stop namesieve; systemctl enable --now namesieve.socket")
    assert ask("localhost", seconds=PATIENCE) == ask("localhost", tcp=True) == ["127.0.0.1"]
    machine.run("apt-get remove -y namesieve")
    assert machine.run("ss -Htuln") == ""
