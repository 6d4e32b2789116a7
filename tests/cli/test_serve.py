import os
import pty
import re
import resource
import shlex
import signal
import subprocess

import dns.flags
import pytest

from namesieve.errors import StartError
from namesieve.listen import sockets
from tests.support.messages import question, status, until, values
from tests.support.programs import answers, in_namespace
from tests.support.running import COMMAND, Asking, run
from tests.support.upstream import free_port

NOWHERE = ("-s", "127.0.0.1:9")
NAMESIEVE = shlex.join(COMMAND)


@pytest.mark.parametrize(
    ("number", "expected"), [(signal.SIGINT, -signal.SIGINT), (signal.SIGTERM, 0)]
)
def test_signals_end_it_even_with_work_under_way(launch, upstream, number, expected):
    server = launch("-p0", "-s", upstream.hold().address)
    with server.client(tcp=True) as client:
        client.send(question("a.example"))
        upstream.wait_for(1)
        assert server.end(number) == expected


def test_the_summary_gives_a_query_that_works(launch):
    server = launch("-p0", "-r", "*.test=127.0.0.1", *NOWHERE)
    words = server.wait_for("try +namesieve (.*)")[1].split()
    assert run(*words).stdout == "app.test. 10 A 127.0.0.1\n"
    server.process.send_signal(signal.SIGHUP)
    server.wait_for("reloaded: 1 local record")


def test_flags_override_the_config_or_add_to_it(launch, write, upstream):
    text = 'port = 1\nupstreams = ["[::1]:9"]\nblock = ["a.example"]\nrecords.a.test = "10.0.0.1"'
    flags = ("-r", "b.test=10.0.0.2", "--block", write("ads", "127.0.0.1 b.example"))
    server = launch("-c", write("c.toml", text), "-p2", "-p0", "-a", upstream.address, *flags)
    names = ("a.test", "b.test", "a.example", "b.example", "c.example")
    assert [values(server.ask(n)) for n in names] == [
        ["10.0.0.1"],
        ["10.0.0.2"],
        [],
        [],
        ["192.0.2.1"],
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--nope"], "No such option"),
        (["-p", "x"], "-p"),
        (["-p", "70000"], "--port: expected"),
        (["-r", "a.test"], "PATTERN=VALUE"),
        (["-f", "gone"], "no such file"),
        (["-f", "."], "folder"),
        (["-c", "gone"], "no such file"),
        (["-l", "nope.test"], "IP address"),
        (["--profile", "filter"], "-f"),
        (["--profile", "relay"], "dnsrelay.txt"),
        (["-p0", "--user", "nobody-at-all"], "no user"),
    ],
)
def test_bad_arguments_exit_1(arguments, message):
    result = run("serve", *NOWHERE, *arguments)
    assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_a_taken_port_exits_3(upstream):
    result = run("serve", *NOWHERE, "-p", upstream.port)
    assert (result.returncode, f"127.0.0.1:{upstream.port}" in result.stderr) == (3, True)


def test_no_usable_address_exits_3():
    result = run("serve", *NOWHERE, "-p0", "-l", "203.0.113.6", "-l", "fe80::1%gone0")
    assert (result.returncode, "no such address" in result.stderr) == (3, True)


def test_port_53_gets_the_likely_cause_and_the_mend(tmp_path):
    serve = f"{NAMESIEVE} serve -s 127.0.0.1:9"
    script = f"""
        unshare --user {serve} || echo status $?
        {serve} 2> log & trap "kill $!" EXIT
        until grep -qs try log; do sleep 0.02; done
        {serve} || echo status $?
    """
    output = in_namespace(script, tmp_path)
    assert output.count("status 3") == 2
    assert re.search(
        r"127.0.0.1:53.*privileges.*-p 5300\n.*127.0.0.1:53.*systemd-resolved.*DNSStubListener",
        output,
    )


def test_no_socket_is_status_2(serve, monkeypatch):
    monkeypatch.setattr(sockets, "_endpoints", lambda _: [(99, "127.0.0.1")])
    with pytest.raises(StartError) as caught:
        serve()
    assert caught.value.exit_status == 2


def test_no_upstream_socket_is_status_4(serve, write, monkeypatch):
    def exhausted(*_):
        raise OSError(24, "Too many open files")

    monkeypatch.setattr("namesieve.upstream.reach.connected_socket", exhausted)
    with pytest.raises(StartError) as caught:
        serve(profile="filter", lists=[{"source": str(write("ads", ""))}])
    assert caught.value.exit_status == 4


def test_an_unreachable_upstream_stops_only_the_filter_profile(launch, write):
    flags = (
        "-p0",
        "-l",
        "127.0.0.1",
        "-s",
        f"tcp://127.0.0.1:{free_port()}",
        "-f",
        write("ads", ""),
    )
    assert run("serve", "--profile", "filter", *flags).returncode == 5
    assert status(launch(*flags).ask("a.example")) == "SERVFAIL"


def test_the_filter_profile(launch, write, upstream):
    table = write("ads", "# note\nads.example some words\n10.0.0.1 host.example\nzip\nnonsense !!")
    port = free_port()
    flags = ("-p", port, "-l", "127.0.0.1", *NOWHERE, "-s", upstream.address, "-f", table)
    process = launch("--profile", "filter", *flags)
    server = Asking()
    server.address = ("127.0.0.1", port)
    until(lambda: answers(server.address))
    two = question("a.example")
    two.question += question("b.example").question
    for message, expected in [
        *((question(name), "REFUSED") for name in ("x.ads.example", "host.example", "a.zip")),
        (question("a.example", flags=dns.flags.AD | dns.flags.CD), "NOERROR"),
        (question("a.example", "AAAA"), "NOTIMP"),
        (two, "NOTIMP"),
        (question("a.example", flags=0x40), "FORMERR"),
        (question("a.example", flags=dns.flags.QR), "FORMERR"),
    ]:
        assert status(server.send(message)) == expected
    with server.client() as client:
        client.send(question("a.example", flags=dns.flags.QR | 1, id=1)).send(
            question("a.example", id=2)
        )
        assert client.read().id == 2
    assert (process.end(signal.SIGTERM), process.log) == (0, "")


def test_debug_lines_are_plain_text(launch, upstream, write):
    upstream.says('@ 300 TXT "\\027[31m\\010"')
    server = launch("-p0", "-dd", "-s", upstream.address, "-f", write("ads", "ads.example"))
    server.ask("\\027\\[2J.example", "TXT", id=4242)
    server.ask("ads.example")
    server.wait_for(r"\d\d:\d\d:\d\d\S* 127.0.0.1 ads.example A blocked NXDOMAIN \S+ms .*ads:1")
    assert re.search(r'\\027\[2j.example TXT forwarded TXT "\\027\[31m\\010"', server.log)
    sent = [item.query.id for item in upstream.received]  # a slow reply has it sent again
    assert int(re.search(r"client ID 4242, upstream ID (\d+)", server.log)[1]) in sent
    assert "\x1b" not in server.log


def test_debug_lines_are_coloured_on_a_terminal():
    ours, theirs = pty.openpty()
    port = free_port()
    with subprocess.Popen(
        [*COMMAND, "serve", "-d", f"-p{port}", *NOWHERE], stderr=theirs
    ) as process:
        os.close(theirs)
        try:
            until(lambda: answers(("127.0.0.1", port)))
            shown = b""
            while b"ms" not in shown.partition(b"try")[2]:
                shown += os.read(ours, 999)
        finally:
            process.terminate()
            os.close(ours)
    assert b"\x1b[36mlocal\x1b[0m" in shown


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_user_drops_root_after_binding(launch, upstream):
    server = launch("-p0", "-s", upstream.address, "--user", "nobody", "--state-dir", "state", "-d")
    assert values(server.ask("a.example")) == ["192.0.2.1"]
    server.wait_for("forwarded 192.0.2.1")
    with open(f"/proc/{server.process.pid}/status") as file:
        rows = [line.split()[1:] for line in file if line.startswith(("Uid", "Gid", "Groups"))]
    assert {number for row in rows for number in row} == {"65534"}


def test_init_writes_the_default_config_once(launch):
    path = run("init").stdout.split()[1]
    assert run("init").returncode == 1
    server = launch("-p0", *NOWHERE)
    assert values(server.ask("a.test")) == ["127.0.0.1"]
    assert path in server.log


def test_init_leaves_no_half_config_on_a_full_disk():
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    no_bytecode = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}  # or that would be cut short too
    result = run("init", "c.toml", preexec_fn=fill_the_disk, env=no_bytecode)
    assert (result.returncode, "cannot write c.toml" in result.stderr) == (1, True)
    assert not os.path.exists("c.toml")


def test_a_log_that_nobody_reads_stops_nothing():
    server, command = Asking(), [*COMMAND, "serve", "-dd", f"-p{(port := free_port())}", *NOWHERE]
    server.address = ("127.0.0.1", port)
    with subprocess.Popen(command, stderr=subprocess.PIPE, pipesize=4096) as process:
        try:
            until(lambda: answers(server.address))
            for number in range(300):
                assert values(server.ask("localhost")) == ["127.0.0.1"]
                if number % 100 == 0:
                    process.send_signal(signal.SIGHUP)
        finally:
            process.terminate()
        assert process.wait(10) == 0
