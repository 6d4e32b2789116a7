"""Addresses that the machine gets after the start. Each test has a network of its own."""

import shlex
import sys

import pytest

from namesieve.errors import StartError
from tests.support.messages import values
from tests.support.programs import in_namespace, need
from tests.support.running import COMMAND

NAMESIEVE = shlex.join(COMMAND)
# As on macOS and Windows, where only an address that is there can be bound.
WITHOUT_FREEBIND = shlex.join(
    [
        sys.executable,
        "-c",
        "from namesieve import cli; from namesieve.listen import sockets; "
        "sockets.HAS_FREEBIND = False; cli.main()",
    ]
)


def scenario(folder, command, flags, steps):
    script = f"""
        logged() {{ for _ in {{1..400}}; do [[ $(<log) =~ $1 ]] && return; sleep .1; done; false; }}
        : > log
        ask() {{ {need("dig")} +short +tries=1 +time=10 a.test "$@"; }}
        {command} serve -s 127.0.0.1:9 -r a.test=10.0.0.1 --state-dir state {flags} 2> log &
        trap "kill $!; wait; cat log" EXIT
        logged try
        {steps}
    """
    return in_namespace(script, folder)


@pytest.mark.parametrize("command", [NAMESIEVE, WITHOUT_FREEBIND], ids=["early", "deferred"])
def test_addresses_are_served_when_they_come(tmp_path, write, command):
    write("c.toml", 'listen = ["10.99.0.1", "127.0.0.1"]')
    steps = """
        ask @127.0.0.1
        ip address add 10.99.0.1/32 dev lo
        logged "also listening on 10.99.0.1:53"
        for _ in $(seq 8); do ask @10.99.0.1; done
        echo 'listen = ["10.99.0.1", "fd99::1"]' > new && mv new c.toml
        logged "address fd99::1 yet"
        ip address add fd99::1/128 dev lo nodad
        logged "also listening on .fd99::1"
        ask @fd99::1
        ask @fd99::1 +tcp
    """
    output = scenario(tmp_path, command, "-c c.toml --workers 2", steps)
    assert output.splitlines().count("10.0.0.1") == 11
    assert output.count("does not have the address 10.99.0.1 yet") == 1
    assert "@127.0.0.1:53" in output
    assert "worker 1" not in output


def test_the_dashboard_waits_too(tmp_path):
    steps = f"""
        ip address add 10.99.0.1/32 dev lo
        {need("curl")} -s --max-time 30 -o /dev/null -w 'status %{{http_code}}' \
            http://10.99.0.1:8053/healthz
    """
    output = scenario(tmp_path, NAMESIEVE, "--web 10.99.0.1:8053", steps)
    assert "status 200" in output
    assert "does not have the address 10.99.0.1 yet" in output


def test_a_port_that_is_taken_meanwhile_is_named_once_and_tried_again(tmp_path):
    holder = (
        "import socket, sys; s = socket.socket(type=socket.SOCK_DGRAM); s.setsockopt(0, 15, 1); "
        "s.bind(('10.99.0.1', 53)); print(flush=True); sys.stdin.read()"
    )
    steps = f"""
        coproc holder {{ exec {sys.executable} -c "{holder}"; }}
        read <&${{holder[0]}}
        ip address add 10.99.0.1/32 dev lo
        logged "in use"
        ask @127.0.0.1
        kill $holder_PID
        logged "also listening"
        ask @10.99.0.1
    """
    output = scenario(tmp_path, WITHOUT_FREEBIND, "-l 127.0.0.1 -l 10.99.0.1", steps)
    assert (output.splitlines().count("10.0.0.1"), output.count("in use")) == (2, 1)


def test_a_reload_that_leaves_no_usable_address_changes_nothing(serve):
    server = serve('listen = ["127.0.0.1:0"]')
    with pytest.raises(StartError, match="no such address"):
        server.reload('listen = ["203.0.113.6:0"]')
    assert values(server.ask("a.example")) == ["192.0.2.1"]
