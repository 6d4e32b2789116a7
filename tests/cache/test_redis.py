import asyncio
import contextlib
import os
import re
import signal
import subprocess

import pytest
import redis

from namesieve.cache import shared
from namesieve.cache.shared import ANSWERS, FLUSH, PAUSE, _checksum
from namesieve.service.control import ControlServer, contacts
from tests.support.clock import ManualClock
from tests.support.messages import WAIT, Client, errors, question, response, until, values
from tests.support.programs import answers, daemon, need
from tests.support.running import run
from tests.support.upstream import free_port

ONE = ["192.0.2.1"]


class Redis:
    def __init__(self, *flags, **options):
        self.port, self._flags = free_port(), flags
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis("127.0.0.1", self.port, retry=None, **options)
        self.start()

    def start(self):
        flags = [*self._flags, "--bind", "127.0.0.1", "--port", self.port]
        self.process = subprocess.Popen(
            [need("redis-server"), *map(str, flags)], stdout=subprocess.DEVNULL
        )
        until(self._is_up)

    def _is_up(self):
        with contextlib.suppress(redis.ConnectionError):
            return self.client.ping()
        return False

    def close(self):
        self.process.kill()
        self.process.wait()

    def answers(self):
        return self.client.keys(ANSWERS + b"*")


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """A stall of the machine must not count as Redis's failure."""
    monkeypatch.setattr(shared, "SOCKET_TIMEOUT", WAIT)
    monkeypatch.setattr(shared, "RETRY_SECONDS", 0.1)


@pytest.fixture
def store():
    with contextlib.closing(Redis("--save", "")) as running:
        yield running


def connected(server):
    until(lambda: server.resolver.lookups.shared.is_up)
    return server


@pytest.fixture
def instance(serve, store):
    return lambda **keys: connected(serve(**{"redis": store.url, **keys}))


def test_answers_are_shared_and_filtering_is_not(instance, store, upstream, upstreams):
    upstream.says("@ 300 CNAME b.example.", "b.example. 300 A 192.0.2.1")
    instance().ask("a.example")
    (key,) = until(store.answers)
    assert key.startswith(b"namesieve:1:")
    assert 280 < store.client.ttl(key) <= 300
    second = instance()
    second.advance(40)
    reply = second.ask("A.Example")
    assert ([item.ttl for item in reply.answer], values(reply)[1:]) == ([260, 260], ONE)
    assert errors(instance(block=["b.example"]).ask("a.example")) == [15]
    assert len(upstream.received) == 1

    other = upstreams("192.0.2.2").address
    group = {"g": {"clients": ["127.0.0.1"], "upstreams": [other]}}
    for keys in ({"upstreams": [other]}, {"groups": group}):
        assert values(instance(**keys).ask("a.example")) == ["192.0.2.2"]


def test_an_answer_in_flight_during_a_reload_is_not_shared_as_the_new_upstreams(
    serve, store, upstream, upstreams
):
    other = upstreams("192.0.2.2").address
    server = connected(serve(f'upstreams = ["{upstream.hold().address}"]', redis=store.url))
    with server.start("a.example"):
        held = upstream.wait_for(1)
        server.reload(f'upstreams = ["{other}"]')
        held.answer()
        until(store.answers)
    assert values(connected(serve(upstreams=[other], redis=store.url)).ask("a.example")) == [
        "192.0.2.2"
    ]


@pytest.mark.parametrize(("when", "entries"), [(-60, 1), (60, 0)])
def test_a_flush_since_the_start_is_obeyed_at_first_contact(serve, store, when, entries):
    store.client.config_set("requirepass", "closed")
    server = serve(redis=store.url)
    server.ask("a.example")
    store.client.set(FLUSH, f"{server.clock.wall() + when:.0f} nonce")
    store.client.config_set("requirepass", "")
    until(lambda: len(connected(server).resolver.lookups.cache) == entries)


@pytest.mark.parametrize(("when", "entries"), [(-60, 1), (60, 0)])
def test_orders_from_while_an_instance_was_down_reach_it(
    instance, store, monkeypatch, when, entries
):
    start = ControlServer.start

    async def start_after_first_contact(self, folder):
        calls = store.client.info("commandstats").get("cmdstat_mget", {}).get("calls", 0)
        while store.client.info("commandstats").get("cmdstat_mget", {}).get("calls", 0) < calls + 2:
            await asyncio.sleep(0.01)
        await start(self, folder)

    monkeypatch.setattr(ControlServer, "start", start_after_first_contact)
    first = instance(state_dir="state")
    first.ask("a.example")
    first.stop()
    store.client.set(FLUSH, f"{first.clock.wall() + when:.0f} nonce")
    store.client.set(PAUSE, f"{first.clock.wall() + 999:.0f} nonce")
    clock = ManualClock()
    clock.epoch += 100
    second = instance(state_dir="state", clock=clock)
    until(
        lambda: (
            second.resolver.access.paused_until and len(second.resolver.lookups.cache) == entries
        )
    )


def sealed(key, wire, server):
    rest = int(server.clock.wall()).to_bytes(8) + wire
    return _checksum(key, rest) + rest


@pytest.mark.parametrize(
    "kind", ["noise", "flipped", "other question", "cut", "truncated", "failure", "wrong type"]
)
def test_garbage_is_passed_over(instance, store, upstream, kind):
    server = instance()
    server.ask("a.example")
    (key,) = until(store.answers)
    value = store.client.getdel(key)
    if kind == "wrong type":
        store.client.lpush(key, value)
    else:
        garbage = {
            "noise": b"\xff" * 9,
            "flipped": value.replace(b"\xc0\0\2\1", b"\6\6\6\6"),
            "other question": sealed(
                key, response(question("b.example"), "@ 9 A 6.6.6.6").to_wire(), server
            ),
            "truncated": sealed(key, value[16:18] + bytes([value[18] | 2]) + value[19:], server),
            "cut": sealed(key, value[16:-15], server),
            "failure": sealed(
                key, response(question("a.example"), rcode="SERVFAIL").to_wire(), server
            ),
        }
        store.client.set(key, garbage[kind])
    assert (values(instance().ask("a.example")), len(upstream.received)) == (ONE, 2)


def test_a_frozen_or_dead_redis_costs_one_short_wait_and_sharing_resumes(instance, store, caplog):
    server = instance()
    store.process.send_signal(signal.SIGSTOP)
    with server.start("a.example") as client:
        server.advance(0.005)
        assert values(client.read()) == ONE
    assert values(server.ask("b.example")) == ONE  # with the clock standing still
    store.close()
    until(lambda: "is unusable" in caplog.text)
    assert values(server.ask("c.example")) == ONE
    store.start()
    connected(server).ask("d.example")
    assert b"d.example" in until(store.answers)[0]
    assert caplog.text.count("is unusable") == 1


def test_orders_reach_every_instance(instance, store, upstream):
    servers = [instance(block=["ads.example"], state_dir=f"state{n}") for n in range(2)]

    def blocking():
        return [errors(server.ask("ads.example")) == [15] for server in servers]

    assert "every instance" in run("pause", "1h", "--state-dir", "state0").stdout
    servers.append(instance(block=["ads.example"]))
    until(lambda: blocking() == [False] * 3)
    resumed = run("resume", "--redis", store.url)
    assert (resumed.returncode, resumed.stdout) == (0, "blocking is resumed on every instance\n")
    until(lambda: blocking() == [True] * 3)
    servers[0].ask("a.example")
    until(lambda: any(b":a.example" in key for key in store.answers()))  # or it outlasts the flush
    assert [values(server.ask("a.example")) for server in servers] == [ONE] * 3
    upstream.says("@ 300 A 192.0.2.2")
    run("flush", "--state-dir", "state1")
    until(lambda: [values(server.ask("a.example")) for server in servers] == [["192.0.2.2"]] * 3)


def test_tls_with_a_password_that_is_never_shown(launch, serve, upstream, certificates, caplog):
    port = free_port()
    tls = [
        "--tls-port",
        port,
        "--tls-cert-file",
        certificates.cert,
        "--tls-key-file",
        certificates.key,
        "--tls-auth-clients",
        "no",
    ]
    with contextlib.closing(Redis("--requirepass", "s3cr@t", *tls, password="s3cr@t")) as store:
        url, trusting = f"rediss://:{{}}@127.0.0.1:{port}/0", ("--ca-file", certificates.ca)
        server = launch("-p0", "-s", upstream.address, "--redis", url.format("s3cr%40t"), *trusting)
        until(lambda: server.ask(f"{len(upstream.received)}.example") and store.answers())
        assert values(server.ask("a.example")) == ONE
        assert "s3cr" not in run("stats", "--json").stdout + server.log
        for password, keys, cause in [
            ("s3cr-no", certificates.trusted, "password"),
            ("s3cr@t", {}, "certificate"),
        ]:
            server = serve(redis=url.format(password), state_dir=cause, **keys)
            until(lambda cause=cause: re.search(f"unusable.*{cause}", caplog.text))
            assert values(server.ask("a.example")) == ONE
            assert "s3cr" not in run("stats", "--json", "--state-dir", cause).stdout + caplog.text
            server.stop()
    for url in ("redis://:s3cr@host:port", "redis://127.0.0.1?password=a@s3cr"):
        result = run("check", "-s", upstream.address, "--redis", url)
        assert (result.returncode, "s3cr" in result.stderr) == (1, False)


def test_sentinel_leads_to_the_new_master(serve, store, write):
    store.client.config_set("repl-diskless-sync-delay", 0)
    with contextlib.closing(Redis("--save", "", "--replicaof", "127.0.0.1", store.port)) as replica:
        until(lambda: replica.client.info("replication")["master_link_status"] == "up")
        config = write("sentinel.conf", f"sentinel monitor dns 127.0.0.1 {store.port} 1\n")
        with contextlib.closing(Redis(config, "--sentinel")) as sentinel:
            server = connected(
                serve(
                    redis=f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}/dns"
                )
            )
            server.ask("a.example")
            until(
                lambda: (
                    replica.answers()
                    and any(
                        not item["is_disconnected"] and item["runid"]
                        for item in sentinel.client.sentinel_slaves("dns")
                    )
                )
            )
            store.close()
            # With a short down-after-milliseconds, a stall would rule out the replica too.
            sentinel.client.sentinel_failover("dns")
            names = (f"{n}.example" for n in range(10**6))

            def stores_in_the_replica():
                # Sentinel ends the connections of the replica's clients when it promotes it.
                with contextlib.suppress(redis.ConnectionError):
                    return values(server.ask(next(names))) == ONE and len(replica.answers()) > 1

            until(stores_in_the_replica, 30, 0.03)


def test_three_instances_behind_dnsdist(launch, store, upstream, write):
    need("dnsdist")
    config = write("c.toml", 'cache.redis_timeout = "1s"')
    servers = [
        launch("-c", config, "-p0", "-s", upstream.address, "--redis", store.url) for _ in range(3)
    ]
    front = ("127.0.0.1", free_port())
    lines = [
        f'newServer({{address="127.0.0.1:{s.address[1]}", checkName="localhost."}})'
        for s in servers
    ]
    lines += [
        'setSecurityPollSuffix("")',
        f'setLocal("127.0.0.1:{front[1]}")',
        "setServerPolicy(roundrobin)",
    ]
    running = contacts(os.path.join(os.environ["XDG_STATE_HOME"], "namesieve"))
    until(lambda: [item.call("stats")["redis"]["is_up"] for item in running] == [True] * 3)

    def resolves(name):
        """Like any stub resolver, ask again if no reply comes."""
        return values(until(lambda: answers(front, name))) == ONE

    with daemon(
        [need("dnsdist"), "--supervised", "-C", write("dnsdist.conf", "\n".join(lines))], front
    ):
        with Client(front) as client:  # once, so that only one instance has it
            assert values(client.send(question("a.example")).read()) == ONE
        until(store.answers)
        upstream.says("@ 300 A 192.0.2.2")
        assert all(resolves("a.example") for _ in range(9))
        upstream.says("@ 300 A 192.0.2.1")
        for kill in (lambda: servers[0].end(signal.SIGKILL), store.close):
            kill()
            assert all(resolves(f"{len(upstream.received)}.example") for _ in range(20))


def order(server, verb, **arguments):
    return server.hosted.wait_for(server.service.commands.handle(verb, arguments))


@pytest.mark.parametrize("refusal", ["replica", "full"])
def test_a_redis_that_takes_no_writes_is_read_with_one_warning(
    instance, store, upstream, caplog, refusal
):
    instance().ask("a.example")
    until(store.answers)
    if refusal == "replica":
        store.client.replicaof("127.0.0.1", free_port())
    else:
        store.client.config_set("maxmemory", 1)
    server, names = instance(), (f"{n}.example" for n in range(10**6))

    def has_gone_on():
        server.ask(next(names))
        stats = store.client.info("stats")
        if refusal == "replica":  # we connect again, in case the address has moved
            return stats["total_connections_received"] >= connections + 2
        return stats["total_error_replies"] >= 5

    connections = store.client.info("stats")["total_connections_received"]
    until(has_gone_on)
    assert values(server.ask("a.example")) == ONE
    assert upstream.names.count("a.example") == 1
    (warning,) = [item.getMessage() for item in caplog.records if item.levelname == "WARNING"]
    assert "takes no writes" in warning


def test_orders_given_while_redis_is_down_arrive_when_it_is_back(instance, store):
    first, second = instance(), instance()
    second.ask("a.example")
    store.close()
    assert "once it is back" in order(first, "pause", duration=600)["warning"]
    assert order(first, "flush")["warning"]
    store.start()
    until(lambda: order(second, "stats")["paused_until"] and not len(second.resolver.lookups.cache))


def test_an_order_that_waited_does_not_undo_a_later_one(instance, store):
    server = instance()
    store.client.config_set("requirepass", "closed")
    store.client.client_kill_filter(_type="normal", skipme=True)
    assert order(server, "pause", duration=600)["warning"]
    store.client.set(PAUSE, later := b"0 nonce %d" % (server.clock.wall() + 1))
    store.client.config_set("requirepass", "")
    until(lambda: not order(server, "stats")["paused_until"])
    assert store.client.get(PAUSE) == later


def test_a_follower_joins_the_first_servers_redis(instance, serve, store, upstream, monkeypatch):
    monkeypatch.setenv("NAMESIEVE_TOKEN", "the-token")
    keys = {"web": "127.0.0.1:0", "state_dir": "first", "block": ["ads.example"]}
    first = instance(**keys)
    second = serve(follow=first.service.web.url, follow_token="the-token", state_dir="second")
    until(lambda: second.resolver.lookups.shared)
    first.ask("a.example")
    until(store.answers)
    assert values(connected(second).ask("a.example")) == ONE
    assert len(upstream.received) == 1

    second.clock.epoch -= 86400  # by Redis's date, the pause would last a day here
    first.hosted.wait_for(first.service.commands.handle("pause", {"duration": 60}))
    until(lambda: values(second.ask("ads.example")) == ONE)
    second.advance(61)
    assert errors(second.ask("ads.example")) == [15]

    second.stop()
    first.stop()
    assert [row["state"] for row in serve(**keys).service.commands.followers.report()] == ["gone"]
