"""An idle server keeps no timer running, and still notices what changes."""

import asyncio
import os
import queue
import shlex
import threading
import types

import pytest

from namesieve.config import watch
from namesieve.service import supervisor
from namesieve.system.threads import Poller
from tests.support.messages import errors, question, until, values
from tests.support.programs import in_namespace, need
from tests.support.running import COMMAND

LEASED = {"leases": ["leases"], "domain": "lan"}


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(supervisor, "INTERVAL", 0.02)
    monkeypatch.setattr(supervisor, "LEASE_INTERVAL", 0.02)
    monkeypatch.setattr(watch, "SETTLE_SECONDS", 0.02)


def lease(address, end=0):
    return f"{end:.0f} 02:00:00:00:00:01 {address} tablet *\n"


def timers(server):
    return server.hosted.call(lambda: [t for _, _, t in server.clock._timers if t.callback])


def test_a_config_map_applies_when_its_folder_link_is_swapped(serve, tmp_path):
    """The file's own link stays, and each version has the same size and date."""

    def publish(version):
        (tmp_path / version).mkdir()
        (tmp_path / version / "list").write_text(f"{version}.example")
        os.utime(tmp_path / version / "list", (0, 0))
        (tmp_path / "..new").symlink_to(version)
        (tmp_path / "..new").replace(tmp_path / "..data")

    publish("v1")
    (tmp_path / "list").symlink_to("..data/list")
    server = serve(lists=[{"source": "list"}])
    for version in ("v2", "v3"):
        publish(version)
        until(lambda version=version: errors(server.ask(f"{version}.example")) == [15])
    assert server.service.reloads["failed"] == 0


def test_a_file_that_is_still_being_written_has_not_changed_yet(write, monkeypatch):
    files, parts = watch.Watch(), ["half", "whole"]
    files.file(str(write("list", "")))
    time = types.SimpleNamespace(sleep=lambda _: parts and write("list", parts.pop(0)))
    monkeypatch.setattr(watch, "time", time)
    assert not files.has_changed()
    write("list", "h")
    assert [files.has_changed() for _ in range(3)] == [False, False, True]


def test_timers_end_with_the_connection_and_the_new_client(serve, write):
    write("leases", lease("127.0.0.2"))
    server = serve(devices=LEASED, records={"a.test": "10.0.0.1"}, upstreams=[])
    for _ in range(2):
        with server.client(tcp=True) as client:
            assert values(client.send(question("a.test")).read()) == ["10.0.0.1"]
            assert timers(server)
            server.advance(31)
            assert client.socket.recv(1) == b""
        until(lambda: server.advance(1) or not timers(server))


def test_leases_that_a_reload_adds_are_polled_until_one_removes_them(serve, write):
    def pollers():
        return sum(item.name == "namesieve-poll" for item in set(threading.enumerate()) - earlier)

    earlier = set(threading.enumerate())
    server = serve(upstreams=[])
    server.reload('devices = {leases = ["leases"], domain = "lan"}')
    for address in ("10.0.0.2", "10.0.0.33"):
        until(lambda: server.advance(1) or not timers(server))
        write("leases", lease(address))
        until(lambda a=address: server.advance(1) or values(server.ask("tablet.lan")) == [a])
    server.reload("")
    until(lambda: pollers() == 1)
    server.stop()
    until(lambda: pollers() == 0)


def test_a_lease_ends_when_the_date_jumps_past_it(serve, write):
    server = serve(devices=LEASED, upstreams=[])
    write("leases", lease("10.0.0.2", server.clock.wall() + 86400))
    until(lambda: server.advance(1) or values(server.ask("tablet.lan")))
    server.clock.epoch += 86400
    server.advance(10)
    assert not values(server.ask("tablet.lan"))


def test_a_lease_reaches_every_worker_without_a_new_client(launch, write):
    config = write("c.toml", 'upstreams = []\ndevices = {leases = ["leases"], domain = "lan"}')
    write("leases", lease("127.0.0.1"))  # a client with a lease causes no look at the file
    server = launch("-c", config, "-p0", "--workers", 2)

    def is_everywhere():
        return all(
            values(server.ask("tv.lan")) == ([address] if address else []) for _ in range(40)
        )

    for address in ("10.0.0.2", "10.0.0.33", None):
        other = f"0 02:00:00:00:00:02 {address} tv *\n" if address else ""
        write("leases", lease("127.0.0.1") + other)
        until(is_everywhere, every=0.05)


def test_a_known_address_follows_its_new_mac(tmp_path, write):
    write(
        "c.toml",
        'listen = ["10.7.0.1"]\nupstreams = []\n'
        + "".join(
            f'groups.g{n} = {{clients = ["02:00:00:00:00:0{n}"], block = ["g{n}.example"]}}\n'
            for n in (1, 2, 3)
        ),
    )
    script = f"""
        trap 'kill $(jobs -p); wait; cat log' EXIT
        soon() {{ for _ in $(seq 300); do "$@" && return; sleep 0.05; done; echo "no $*"; false; }}
        blocked() {{ {need("dig")} +tries=1 -b 10.7.0.2 @10.7.0.1 $1 | grep -q "EDE: 15"; }}
        ip link add lan type veth peer name other
        ip address add 10.7.0.1/24 dev lan
        ip address add 10.7.0.2/32 dev lo
        ip link set lan up
        {shlex.join(COMMAND)} serve -c c.toml --state-dir state 2> log &
        soon grep -qs try log
        for n in 1 2 3; do
            ip neighbour replace 10.7.0.2 lladdr 02:00:00:00:00:0$n dev lan
            soon blocked g$n.example
            echo in group $n
        done
    """
    assert "in group 3" in in_namespace(script, tmp_path)


def test_a_look_that_hangs_holds_up_no_stop_and_brings_no_news():
    looking, answers, news = queue.SimpleQueue(), queue.SimpleQueue(), []

    def look():
        looking.put(threading.current_thread())
        return answers.get()

    async def run():
        poller = Poller(0, look, lambda: news.append(True))
        poller.start()
        answers.put(False)
        answers.put(True)
        for _ in range(3):
            thread = await asyncio.to_thread(looking.get)
        await poller.stop()
        answers.put(True)
        await asyncio.to_thread(thread.join)

    asyncio.run(run())
    assert news == [True]
