import asyncio
import contextlib
import json
import os
import signal

import dns.query
import dns.quic
import pytest

from namesieve.service.workers import Order
from tests.support.messages import WAIT, errors, question, until, values
from tests.support.programs import answers
from tests.support.running import children_of, is_running, run
from tests.support.upstream import free_port


def children(server):
    return children_of(server.process.pid)


def stats():
    return json.loads(run("stats", "--json").stdout)


def everywhere(server, name):
    """Each query has a new source port, so together they reach every worker."""
    replies = [server.ask(name, tcp=number % 4 == 0) for number in range(60)]
    return {" ".join(values(reply)) or errors(reply)[0] for reply in replies}


@pytest.fixture
def server(launch, write, upstream):
    config = write("c.toml", 'block = ["ads.example"]\nrecords."a.test" = "10.0.0.1"\n')
    running = launch("-c", config, "-p0", "--workers", 3, "-s", upstream.address)
    running.wait_for("try")
    return running


def test_reload_steering_and_counts_reach_all(server, write):
    assert everywhere(server, "a.example") == {"192.0.2.1"}
    assert stats()["cache_entries"] == 3  # each has its own cache
    write("c.toml", 'block = ["ads.example"]\nrecords."a.test" = "10.0.0.2"\n')
    server.wait_for("reloaded")
    assert everywhere(server, "a.test") == {"10.0.0.2"}
    assert run("pause").returncode == 0
    assert everywhere(server, "ads.example") == {"192.0.2.1"}
    assert run("resume").returncode == run("flush").returncode == 0
    assert everywhere(server, "ads.example") == {15}
    found = stats()
    assert (found["queries"], found["workers"], found["cache_entries"]) == (240, 3, 0)


def test_counts_are_current_while_a_worker_is_asked_something_else(serve):
    server = serve(workers=2, records={"a.test": "10.0.0.1"})

    async def counted():
        (worker,) = server.service.workers.serving.values()
        both = worker.order(Order("devices")), server.service.commands.handle("stats", {})
        return (await asyncio.gather(*both))[1]["queries"]

    everywhere(server, "a.test")
    assert server.hosted.wait_for(counted()) == 60


@pytest.mark.parametrize("flaw", ["broken [", 'listen = ["{}"]'])
def test_a_dead_worker_is_replaced_even_while_the_config_is_broken(server, write, upstreams, flaw):
    first = children(server)
    write("c.toml", flaw.format(f"tcp://{upstreams().address}"))
    server.wait_for("keeps serving")
    os.kill(min(first), signal.SIGKILL)
    assert everywhere(server, "a.test") == {"10.0.0.1"}
    server.wait_for("cannot start")
    write("c.toml", 'records."a.test" = "10.0.0.2"\n')
    server.wait_for("reloaded")
    until(lambda: stats()["workers"] == 3, 30, 0.3)
    assert everywhere(server, "a.test") == {"10.0.0.2"}
    assert len(children(server) - first) == 1


def test_a_new_listen_address_reaches_all(launch, write, upstream):
    port = free_port()
    server = launch("-c", write("c.toml", ""), "-p", port, "--workers", 2, "-s", upstream.address)
    assert everywhere(server, "a.example") == {"192.0.2.1"}
    upstream.says("@ 300 A 192.0.2.2")  # which a worker that was replaced would give
    write("c.toml", 'listen = ["0.0.0.0"]')
    server.wait_for("now listening")
    assert everywhere(server, "a.example") == {"192.0.2.1"}


def test_quic_connections_outlast_a_change_to_other_listeners(launch, write, certificates):
    port = free_port()
    listen = f'records."a.test" = "10.0.0.1"\nlisten = ["127.0.0.1:0", "quic://127.0.0.1:{port}"'
    flags = ("--workers", 2, "--tls-cert", certificates.cert, "--tls-key", certificates.key)
    server = launch("-c", write("c.toml", listen + "]"), "-s127.0.0.1:9", *flags)
    server.wait_for("try")
    with contextlib.ExitStack() as stack:
        managers = [
            dns.quic.SyncQuicManager(verify_mode=str(certificates.ca), server_name="dns.test")
            for _ in range(8)
        ]
        connections = [stack.enter_context(item).connect("127.0.0.1", port) for item in managers]

        def ask_all():
            return {
                values(dns.query.quic(question("a.test"), "127.0.0.1", WAIT, port, connection=one))[
                    0
                ]
                for one in connections
            }

        assert ask_all() == {"10.0.0.1"}
        write("c.toml", f'{listen}, "127.0.0.1:{free_port()}"]')
        server.wait_for("now listening")
        assert ask_all() == {"10.0.0.1"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_port_is_theirs_alone_until_the_end_reaches_all(server, number):
    for workers in (1, 2):
        assert (
            run(
                "serve", "-p", server.address[1], "--workers", workers, "-s", "127.0.0.1:9"
            ).returncode
            == 3
        )
    pids = children(server)
    assert len(pids) == 2
    server.end(number)
    until(lambda: not any(map(is_running, pids)))


@pytest.mark.parametrize("wakes", [False, True])
def test_no_worker_stays_behind_in_a_reload(server, write, wakes):
    """One hangs for good, or reads the config only after it has been broken again."""
    sleeper = min(children(server))
    os.kill(sleeper, signal.SIGSTOP)
    write("c.toml", 'records."a.test" = "10.0.0.2"\n')

    def is_new():
        return (reply := answers(server.address, "a.test")) and values(reply) == ["10.0.0.2"]

    until(is_new, every=0.03)
    if wakes:
        write("c.toml", "broken [")
        os.kill(sleeper, signal.SIGCONT)
    server.wait_for("being replaced")
    server.wait_for("reloaded")  # as the one that was replaced first may be the other
    assert everywhere(server, "a.test") == {"10.0.0.2"}
