"""What outlasts a restart."""

import json
import os
import pathlib
import signal

import pytest

from namesieve.service import remembered
from namesieve.service.control import contacts
from tests.support.clock import ManualClock
from tests.support.messages import errors, until

CONFIG = 'block = ["ads.example"]\nstate_dir = "state"\n'
# Either has the devices listed, and the dashboard costs two more processes.
WEB = CONFIG + 'web = "127.0.0.1:0"\n'
NAMED = CONFIG + 'devices.names."127.0.0.2" = "tv"\n'


def call(verb, **arguments):
    (contact,) = contacts("state")
    return contact.call(verb, **arguments)


def is_blocked(server, source="127.0.0.1"):
    return errors(server.ask("ads.example", source=source)) == [15]


def later(seconds):
    clock = ManualClock()
    clock.epoch += seconds
    return clock


def seen():
    return {item["client"]: item["last_seen"] for item in call("devices")["devices"]}


@pytest.mark.parametrize("client", [None, "127.0.0.2"])
@pytest.mark.parametrize(("away", "left"), [(100, 200), (-86400, 300), (301, 0)])
def test_a_pause_goes_on_and_never_grows(serve, client, away, left):
    server = serve(CONFIG)
    call("pause", duration=300, client=client)
    server.stop()
    server = serve(CONFIG, later(away))
    assert is_blocked(server, "127.0.0.3") == bool(client or not left)
    if left:
        server.advance(left - 2)
        assert not is_blocked(server, "127.0.0.2")
    server.advance(3)
    assert is_blocked(server, "127.0.0.2")


def test_a_pause_that_was_ended_stays_ended(serve):
    server = serve(CONFIG)
    call("pause", duration=300), call("pause", duration=300, client="127.0.0.1"), call("resume")
    server.stop()
    assert is_blocked(serve(CONFIG))


def test_pauses_outlast_a_kill_and_devices_a_stop_in_every_worker(launch, write, upstream):
    write("c.toml", NAMED)
    flags = ("-c", "c.toml", "-l", "127.0.0.1:0", "-s", upstream.address, "--workers", "2")
    sources = {f"127.0.0.{n}" for n in range(2, 18)}
    server = launch(*flags)
    assert all(is_blocked(server, source) for source in sources)
    server.end(signal.SIGTERM)
    server = launch(*flags)
    server.wait_for("try ")
    assert seen().keys() == sources
    call("pause", duration=300)
    server.end(signal.SIGKILL)
    server = launch(*flags)
    assert not any(is_blocked(server, source) for source in sources)


def test_a_new_device_is_saved_soon_and_a_known_one_seldom(serve):
    server, path = serve(NAMED), pathlib.Path("state/devices.json")
    server.ask("a.example", source="127.0.0.2")
    server.advance(remembered.CHECK_INTERVAL)
    first = until(lambda: path.exists() and path.read_text())
    for _ in range(3):
        server.ask("a.example", source="127.0.0.2")
        server.advance(remembered.CHECK_INTERVAL)
    before = seen()
    assert path.read_text() == first
    server.stop()
    serve(NAMED, later(1000))
    assert seen() == before


def test_masking_forgets_the_saved_devices(serve):
    server = serve(NAMED)
    server.ask("a.example")
    server.stop()
    assert os.path.exists("state/devices.json")
    server = serve(WEB + "query_log.mask_clients = true")
    assert seen() == {}
    server.stop()
    assert not os.path.exists("state/devices.json")


@pytest.mark.parametrize(
    "content", ["", "[1", '{"version": 2}', '{"version": 1, "until": "x", "links": 1}']
)
def test_a_file_that_cannot_be_used_stops_nothing(serve, write, caplog, content):
    os.mkdir("state")
    write("state/pauses.json", content), write("state/devices.json", content)
    assert is_blocked(serve(CONFIG))
    assert caplog.text.count("cannot use") == 2


def test_the_files_of_format_1(serve, write):
    os.mkdir("state")
    now = ManualClock().wall()
    pauses = {"version": 1, "saved": now, "until": 0, "clients": {"127.0.0.2": now + 60}}
    device = {"address": "10.0.0.9", "mac": "02:00:00:00:00:09", "id": "", "seen": now - 5}
    write("state/pauses.json", json.dumps(pauses))
    write("state/devices.json", json.dumps({"version": 1, "devices": [device]}))
    server = serve(WEB)
    assert seen() == {device["mac"]: now - 5}
    assert not is_blocked(server, "127.0.0.2")
