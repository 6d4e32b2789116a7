import os
import pathlib
import signal
import socket
import subprocess
import sys

import pytest

from tests.support.messages import Client, question, values
from tests.support.programs import need
from tests.support.running import run
from tests.support.upstream import free_port

DEPLOY = pathlib.Path(__file__).parents[2] / "deploy"
FLAGS = ("-s", "127.0.0.1:9", "-r", "a.test=10.0.0.1")


def test_the_units_pass_systemds_own_check(write):
    paths = [
        write(path.name, path.read_text().replace("/opt/namesieve/bin/namesieve", sys.executable))
        for path in DEPLOY.glob("namesieve.*")
    ]
    result = subprocess.run(
        [need("systemd-analyze"), "verify", *paths], capture_output=True, text=True
    )
    assert (len(paths), result.returncode, "namesieve" in result.stdout + result.stderr) == (
        2,
        0,
        False,
    )


def test_the_home_config_is_valid(tmp_path):
    result = run("check", "-c", DEPLOY / "home.toml", "--state-dir", tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


def test_readiness_and_reloads_are_notified(launch, write):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("notify")
        manager.settimeout(20)
        server = launch(
            "-p0", "-c", write("c.toml", ""), *FLAGS, env={**os.environ, "NOTIFY_SOCKET": "notify"}
        )
        assert manager.recv(99) == b"READY=1"
        assert values(server.ask("a.test")) == ["10.0.0.1"]
        server.process.send_signal(signal.SIGHUP)
        assert manager.recv(99).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(99) == b"READY=1"
        server.end(signal.SIGTERM)
        assert manager.recv(99) == b"STOPPING=1"


@pytest.mark.parametrize(("kind", "workers"), [(["--datagram"], 1), ([], 2)])
def test_socket_activation_answers_the_query_that_woke_it(launch, kind, workers):
    port = free_port()
    passed = [
        f"--setenv={name}"
        for name in ("XDG_STATE_HOME", "XDG_CONFIG_HOME", "PYTHONPATH")
        if name in os.environ
    ]
    activator = [need("systemd-socket-activate"), *kind, *passed, "-l", f"0.0.0.0:{port}"]
    server = launch(*FLAGS, "--workers", workers, prefix=activator)
    server.wait_for("Listening on")
    with Client(("127.0.0.2", port), tcp=not kind) as client:
        assert values(client.send(question("a.test")).read()) == ["10.0.0.1"]
    assert server.address[1] == port


def test_bash_completes_commands_and_flags():
    script = (
        run("completion", "bash").stdout
        + """
        COMP_WORDS=(namesieve serve --block-r) COMP_CWORD=2
        _namesieve_completion namesieve && echo "${COMPREPLY[@]}"
    """
    )
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-c", script], capture_output=True, text=True, env={**os.environ, "PATH": path}
    )
    assert result.stdout == "--block-reply\n"


@pytest.mark.parametrize("scheme", ["udp", "tcp", "quic"])
def test_a_dual_stack_socket_shows_plain_addresses(launch, certificates, scheme):
    port = free_port()
    passed = [f"--setenv={name}" for name in os.environ if name.startswith(("XDG_", "PYTHONPATH"))]
    kind = [] if scheme == "tcp" else ["--datagram", f"--fdname={scheme.replace('udp', 'dns')}"]
    activator = [need("systemd-socket-activate"), *kind, *passed, "-l", f"[::]:{port}"]
    shown = ("--tls-cert", certificates.cert, "--tls-key", certificates.key)
    server = launch(*FLAGS, "-d", *shown, prefix=activator)
    server.wait_for("Listening on")
    asking = ("--ca-file", certificates.ca, "--timeout", "20s", "--short")
    assert run("query", "a.test", f"@{scheme}://127.0.0.1:{port}", *asking).stdout == "10.0.0.1\n"
    assert server.wait_for(r"(\S+) a.test A local")[1] == "127.0.0.1"


def test_a_dual_stack_socket_is_not_its_own_upstream(launch):
    port = free_port()
    passed = [f"--setenv={name}" for name in os.environ if name.startswith(("XDG_", "PYTHONPATH"))]
    activator = [need("systemd-socket-activate"), "--datagram", *passed, "-l", f"[::]:{port}"]
    server = launch("-s", f"127.0.0.1:{port}", prefix=activator)
    server.wait_for("Listening on")
    with Client(("127.0.0.1", port)) as client:
        client.send(question("localhost"))
    assert server.process.wait(30) == 1
    server.wait_for("itself|ourselves|own")
