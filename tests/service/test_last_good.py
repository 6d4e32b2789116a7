"""`serve --last-good`, and the way to a server whose config is broken."""

import json
import os
import pathlib
import shutil
import signal
import socket
import tomllib

import pytest

from namesieve.config.history import KEPT, ConfigHistory
from namesieve.config.source import Source
from namesieve.service.supervisor import Supervisor
from tests.listen.test_late_addresses import NAMESIEVE, scenario
from tests.support.messages import errors, until, values
from tests.support.running import Hosted, put, run
from tests.support.site import Site
from tests.support.upstream import free_port

GOOD = 'state_dir = "state"\nlisten = ["127.0.0.1:0"]\n[records]\n"a.test" = "10.0.0.1"\n'


@pytest.fixture
def start(launch, upstream):
    def started(*flags):
        server = launch("-c", "c.toml", "-s", upstream.address, "--last-good", *flags)
        server.wait_for("try ")
        return server

    return started


def after_a_good_run(text=GOOD):
    put("c.toml", text)
    service = Supervisor(Source("c.toml", overrides={"upstreams": ["127.0.0.1:9"]}))
    service.last_good.is_wanted = True
    hosted = Hosted(service)
    hosted.started.result()
    hosted.stop()


SLIPS = {
    "syntax": GOOD + "block = [",
    "key": "blok = []\n" + GOOD,
    "missing list": GOOD + '[[lists]]\nsource = "gone.txt"',
    "address": GOOD.replace("127.0.0.1:0", "203.0.113.9:0"),
    "user": 'user = "nobody-at-all"\n' + GOOD,
    "the state folder's key": GOOD.replace("state_dir", "state_dri"),
    "the state folder's quote": GOOD.replace('"state"', '"state'),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_the_last_good_config_serves_until_the_file_is_mended(start, write, upstream, slip):
    after_a_good_run()
    write("c.toml", SLIPS[slip])
    server = start()
    assert values(server.ask("a.test")) == ["10.0.0.1"]
    assert "the last good configuration serves" in server.log
    doctor = run("doctor", "-c", "c.toml", "-s", upstream.address)
    assert (doctor.returncode, "has refused its config" in doctor.stdout) == (1, True)
    write("c.toml", GOOD.replace("10.0.0.1", "10.0.0.2"))
    server.wait_for("reloaded")
    assert values(server.ask("a.test")) == ["10.0.0.2"]
    assert json.loads(run("stats", "-c", "c.toml", "--json").stdout)["reload_error"] is None


@pytest.mark.parametrize("left", [b"", b"\0" * 200, None])
def test_what_a_power_cut_leaves_is_no_config(start, write, left):
    after_a_good_run()
    os.unlink("c.toml") if left is None else write("c.toml", left)
    server = start("--state-dir", "state", "--workers", "2")
    assert {values(server.ask("a.test"))[0] for _ in range(16)} == {"10.0.0.1"}
    assert json.loads(run("stats", "--state-dir", "state", "--json").stdout)["workers"] == 2


def test_without_the_flag_or_a_copy_a_bad_config_exits_1(write):
    write("c.toml", SLIPS["key"])
    assert run("serve", "-c", "c.toml", "--last-good").returncode == 1
    after_a_good_run()
    write("c.toml", SLIPS["key"])
    assert run("serve", "-c", "c.toml").returncode == 1
    shutil.copy("c.toml", "other.toml")  # another config in the same state folder
    assert run("serve", "-c", "other.toml", "--last-good").returncode == 1


def test_files_that_were_lost_are_left_out(start, write, certificates):
    write("ads", "ads.example"), write("kept", "kept.example"), write("z", "$ORIGIN z.\n")
    shutil.copy(certificates.cert, "cert"), shutil.copy(certificates.key, "key")
    head = 'zones = ["z"]\ntls_cert = "cert"\ntls_key = "key"\nweb = "127.0.0.1:0"\n'
    lists = '[[lists]]\nsource = "ads"\n[[lists]]\nsource = "kept"'
    after_a_good_run(head + GOOD.replace(':0"', ':0", "tls://127.0.0.1:0"') + lists)
    os.unlink("ads"), os.rename("key", "away"), write("z", "nonsense")
    server = start()
    assert [errors(server.ask(f"{name}.example")) for name in ("kept", "ads")] == [[15], []]
    assert (server.log.count("left out: "), "http://" in server.log) == (3, False)
    write("z", "$ORIGIN z.\n"), os.rename("away", "key"), write("ads", "ads.example")
    server.wait_for("now listening on .*tls://")
    assert errors(server.ask("ads.example")) == [15]


def test_a_taken_dashboard_port_does_not_stop_dns(start, write):
    port = free_port()
    after_a_good_run(f'web = "127.0.0.1:{port}"\n' + GOOD)
    with socket.create_server(("127.0.0.1", port)):
        server = start()
        assert values(server.ask("a.test")) == ["10.0.0.1"]
        assert "the dashboard is left out" in server.log


def test_downloads_still_apply_while_the_file_is_broken(start, write):
    with Site() as site:
        site.page = b"one.example"
        write("c.toml", GOOD + f'[[lists]]\nsource = "{site.url}"\n')
        server = start()
        until(lambda: errors(server.ask("one.example")) == [15])
        write("c.toml", SLIPS["syntax"])
        server.wait_for("keeps serving")
        site.page = b"two.example"
        server.process.send_signal(signal.SIGHUP)
        until(lambda: errors(server.ask("two.example")) == [15])
    assert json.loads(run("stats", "-c", "c.toml", "--json").stdout)["reload_error"]


def test_the_only_address_may_come_late(tmp_path, write):
    write("c.toml", 'listen = ["10.99.0.1"]')
    steps = """
        ip address add 10.99.0.1/32 dev lo
        ask @10.99.0.1
    """
    for _ in range(2):  # without a copy, and with one
        output = scenario(tmp_path, NAMESIEVE, "-c c.toml --last-good", steps)
        assert ("10.0.0.1" in output.splitlines(), "error" in output) == (True, False)


def test_commands_reach_a_server_whose_config_is_broken(launch, write, upstream):
    write("c.toml", 'web = "127.0.0.1:0"\n' + GOOD)
    launch("-c", "c.toml", "-s", upstream.address).wait_for("try ")
    for slip in ("syntax", "key", "the state folder's key"):
        write("c.toml", SLIPS[slip])
        for command in ("pause", "stats", "dashboard"):
            result = run(command, "-c", "c.toml")
            assert (result.returncode, result.stderr.count("warning: c.toml")) == (0, 1), slip


def test_copies_are_bounded_and_keep_their_order_when_the_clock_jumps():
    history = ConfigHistory("state", "c.toml")
    for number in range(KEPT + 10):
        for _ in range(2):
            history.keep(f"port = {number}", now=1000 - number)
    assert [tomllib.loads(copy.text())["port"] for copy in history.copies()] == [*range(10, 60)]
    assert pathlib.Path(history.latest().path).stat().st_mode & 0o777 == 0o600


def test_the_default_places_need_no_flag(launch, upstream):
    good = GOOD.replace('state_dir = "state"', "") + 'user1 = "10.0.0.2"\n'
    path = pathlib.Path(os.environ["XDG_CONFIG_HOME"], "namesieve/namesieve.toml")
    path.parent.mkdir(parents=True)
    for text in (good, f"oops\n{good}", "", None, f'user = "nobody-at-all"\n{good}'):
        path.unlink() if text is None else path.write_text(text)
        server = launch("--last-good", "-s", upstream.address)
        assert values(server.ask("a.test")) == ["10.0.0.1"], text
        assert server.end(signal.SIGTERM) == 0


def test_a_token_that_cannot_be_kept_costs_only_the_dashboard(start, write):
    os.makedirs("state/token")
    write("c.toml", 'web = "127.0.0.1:0"\n' + GOOD)
    server = start()
    assert values(server.ask("a.test")) == ["10.0.0.1"]
    assert "the dashboard is left out" in server.log
