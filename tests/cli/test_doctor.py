"""Each finding of `doctor`, against a set-up that has that fault."""

import json
import os
import pathlib
import socket
import sys
import time

import pytest

from namesieve.config.source import Source
from namesieve.lists.copies import Copy, Receipt
from namesieve.service.doctor import holders
from namesieve.service.doctor import upstreams as trial
from namesieve.service.doctor.examine import examine
from namesieve.system import host
from namesieve.system.clock import Clock
from namesieve.system.files import is_root
from tests.support.messages import response, until
from tests.support.onezone import DAY, OneZone
from tests.support.programs import in_namespace
from tests.support.running import run
from tests.support.upstream import free_port

VALIDATE = "dnssec.validate"


class ShiftedClock(Clock):
    def __init__(self, seconds):
        super().__init__()
        self.wall = lambda: time.time() + seconds


@pytest.fixture
def zone(upstream):
    upstream.handler = OneZone(".")
    return upstream.handler


@pytest.fixture
def doctor(upstream, zone, write):
    def findings(text="", shift=0, **keys):
        keys = {"listen": ["127.0.0.1:0"], "upstreams": [upstream.address], **keys}
        keys = {"state_dir": "state", "dnssec.trust_anchors": [zone.anchor], **keys}
        return examine(Source(str(write("doctor.toml", text)), overrides=keys), ShiftedClock(shift))

    return findings


def having(status, findings):
    return [f"{f.check}: {f.text}; {f.mend}" for f in findings if f.status == status]


def assert_fault(findings, check, words):
    (line,) = having("wrong", findings)
    assert line.startswith(f"{check}: ")
    assert words in line
    assert not line.endswith("None")


def test_a_healthy_set_up_passes_before_and_after_its_start(launch, upstream, zone, write):
    write("ads.txt", "ads.example\n")
    write("ns.toml", f'[dnssec]\ntrust_anchors = ["{zone.anchor}"]')
    flags = ("-c", "ns.toml", "-l", f"127.0.0.1:{free_port()}", "-s", upstream.address, "--dnssec")
    flags += ("-f", "ads.txt", "--web", f"127.0.0.1:{free_port()}")
    before = run("doctor", *flags, "--state-dir", "state")
    assert (before.returncode, before.stdout.count(" is free")) == (0, 2), before.stdout
    server = launch(*flags, "--state-dir", "state")
    server.wait_for(r"resolving +forwards, and validates")
    after = run("doctor", *flags, "--state-dir", "state", "--json")
    report = json.loads(after.stdout)
    assert (after.returncode, report["ok"]) == (0, True), report
    assert after.stdout.count(f"this server (process {server.process.pid})") == 2
    passed = {item["check"] for item in report["findings"] if item["status"] == "ok"}
    assert passed == {"config", "port", "upstream", "dnssec", "port 53", "clock", "list", "state"}
    other = run("doctor", *flags, "--state-dir", "other")
    assert other.returncode == 1
    assert f"held by namesieve (process {server.process.pid})" in other.stdout


def test_a_broken_config(doctor):
    assert_fault(doctor("blok = []"), "config", "blok")


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_port_that_another_program_holds(doctor, kind):
    with socket.socket(type=kind) as holder:
        holder.bind(("127.0.0.1", port := free_port()))
        if kind == socket.SOCK_STREAM:
            holder.listen()
        words = f"(process {os.getpid()})" if sys.platform == "linux" else "in use"
        assert_fault(doctor(listen=[f"127.0.0.1:{port}"]), "port", words)
        assert not having("wrong", doctor(listen=[f"127.0.0.2:{port}"]))


def test_a_holder_is_named_though_one_reading_of_the_kernels_table_skips_it(doctor, monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port := free_port()))
        readings = [[], holders._bound_sockets(), holders._bound_sockets()]
        monkeypatch.setattr(holders, "_bound_sockets", lambda: readings.pop(0) if readings else [])
        assert_fault(doctor(listen=[f"127.0.0.1:{port}"]), "port", f"(process {os.getpid()})")


def test_an_address_that_the_machine_lacks(doctor):
    assert_fault(doctor(listen=["203.0.113.9:0"]), "port", "no address of this machine")
    assert not having("wrong", doctor(listen=["203.0.113.9:0", "127.0.0.1:0"]))


@pytest.mark.parametrize(
    ("named", "status", "words"),
    [
        (["127.0.0.9"], "ok", "where we listen"),
        (["127.0.0.9", "127.0.0.8"], "note", "also asks 127.0.0.8"),
        (["127.0.0.8"], "note", "make 127.0.0.9 its only resolver"),
        (["127.0.0.53"], "note", "systemd-resolved"),
    ],
)
def test_whether_the_system_uses_us(doctor, named, status, words):
    pathlib.Path(host.RESOLV_CONF).write_text("".join(f"nameserver {ip}\n" for ip in named))
    assert any(words in line for line in having(status, doctor(listen=["127.0.0.9:53"])))


def test_upstreams_that_fail(doctor, upstream, upstreams, certificates):
    closed = f"127.0.0.1:{free_port()}"
    assert_fault(doctor(**{"forwarding.fallback": [closed]}), "upstream", f"{closed} is not")
    quick = {"forwarding.timeout": "100ms"}
    assert_fault(doctor(upstreams=[upstreams().hold().address], **quick), "upstream", "timed out")
    untrusted = upstreams(tls=certificates.server()).address
    assert_fault(doctor(upstreams=[untrusted]), "upstream", "certificate")
    refusing = upstreams().says(rcode="REFUSED").address
    assert_fault(doctor(upstreams=[refusing]), "upstream", "REFUSED")
    assert not having("wrong", doctor(f'[routes]\nlan = ["{refusing}"]', **{VALIDATE: True}))


def test_a_slow_upstream(doctor, upstream, zone, monkeypatch):
    monkeypatch.setattr(trial, "SLOW", 0.01)
    upstream.handler = lambda query: time.sleep(0.02) or zone(query)
    assert any("which is slow" in line for line in having("note", doctor()))


def test_missing_dnssec_data_is_a_fault_only_if_we_validate(doctor, upstream, zone):
    def strips(query):
        reply = zone(query)
        del reply.answer[1:]
        return reply

    def drops(query):
        return None if query.ednsflags else response(query)

    upstream.handler = strips
    assert_fault(doctor(**{VALIDATE: True}), "dnssec", "no DNSSEC signatures")
    assert not having("wrong", doctor())
    upstream.handler = drops
    assert_fault(doctor(**{VALIDATE: True, "forwarding.timeout": "1s"}), "dnssec", "timed out")


def test_keys_that_no_anchor_names(doctor, upstream):
    upstream.handler = OneZone(".")
    assert_fault(doctor(**{VALIDATE: True}), "dnssec", "matches a trust anchor")


@pytest.mark.parametrize("validates", [True, False])
@pytest.mark.parametrize("days", [-30, 30])
def test_a_wrong_clock(doctor, days, validates):
    assert_fault(doctor(shift=days * DAY, **{VALIDATE: validates}), "clock", "set the clock")


def test_a_clock_in_1970_shows_without_signatures(doctor, upstream):
    upstream.says()
    assert_fault(doctor(shift=DAY - time.time()), "clock", "1970")


def test_one_stale_upstream_is_not_blamed_on_the_clock(doctor, upstream, upstreams, zone):
    stale = upstreams()
    stale.handler = zone.shifted(-30 * DAY)
    findings = doctor(upstreams=[upstream.address, stale.address], **{VALIDATE: True})
    assert_fault(findings, "dnssec", stale.address)


def test_lists_that_are_old_unreadable_or_not_to_be_had(doctor, serve, write):
    url = f"http://127.0.0.1:{free_port()}/ads.txt"
    text = f'[[lists]]\nsource = "{url}"'
    assert not having("wrong", doctor(text))
    server = serve(text, state_dir="state")
    until(lambda: server.service.refresher.errors)
    assert_fault(doctor(text), "list", "download failed")
    copy = Copy("idle", url)
    copy.keep_receipt(Receipt(checked=time.time() - 2 * DAY))
    pathlib.Path(copy.path).write_text("ads.example\n")
    assert not having("wrong", doctor(text, state_dir="idle"))
    assert_fault(doctor(text, 2 * DAY, state_dir="idle"), "list", "is due every")
    write("junk.txt", "!!! ??? &&&\n<<< >>> )))\n")
    assert_fault(doctor('[[lists]]\nsource = "junk.txt"'), "list", "no rule")


def test_a_state_folder_that_is_a_file(doctor, write):
    write("file", "")
    assert_fault(doctor(state_dir="file/state"), "state", "is not a folder")


@pytest.mark.skipif(not is_root(), reason="only root can become another user")
def test_a_state_folder_that_the_user_cannot_write(doctor):
    os.mkdir("state", 0o755)
    assert not having("wrong", doctor(user="nobody"))
    pathlib.Path("state/token").touch()
    assert_fault(doctor(user="nobody"), "state", "chown -R nobody")


SCRIPT = """
import json, sys, dns.flags, dns.rdatatype
from namesieve.config.source import Source
from namesieve.service.doctor.examine import examine
from namesieve.system.clock import Clock
from tests.support.messages import response
from tests.support.onezone import OneZone
from tests.support.upstream import Upstream

zone, server, results = OneZone("."), Upstream(port=53), {}

def root(query):
    reply = zone(query)
    if query.question[0].rdtype == dns.rdatatype.NS:
        reply = response(query, ". 300 NS a.root.", additional=["a.root. 300 A 127.0.0.1"])
    reply.flags = dns.flags.QR | dns.flags.AA
    return reply

def doctor(case, ip="127.0.0.1", **keys):
    with open("hints", "w") as file:
        file.write(f". 1 NS a.root.\\na.root. 1 A {ip}\\n")
    keys = {"listen": ["127.0.0.1:0"], "upstreams": ["recursive://"], "state_dir": "state", **keys}
    keys |= {"recursion.root_hints": "hints", "dnssec.trust_anchors": [zone.anchor]}
    found = examine(Source(None, overrides=keys), Clock())
    results[case] = [f"{f.check}: {f.text}" for f in found if f.status == "wrong"]

server.handler = root
doctor("healthy")
results["asked"] = [item.query.question[0].to_text() for item in server.received]
doctor("read-only", state_dir="locked")
doctor("full", state_dir="full")
doctor("absent", "127.0.0.2")
server.handler = lambda query: response(query, ". 300 NS a.root.")
doctor("intercepted")
with open("results.json", "w") as file:
    json.dump(results, file)
"""


def test_recursion_and_disks_in_a_namespace(tmp_path, write):
    write("script.py", SCRIPT)
    in_namespace(
        f"""mkdir locked full
        mount -t tmpfs -o ro none locked
        mount -t tmpfs -o size=1m none full
        head -c 1000000 /dev/zero > full/ballast
        PYTHONPATH=$PYTHONPATH:{pathlib.Path(__file__).parents[2]} {sys.executable} script.py""",
        tmp_path,
    )
    results = json.loads((tmp_path / "results.json").read_text())
    assert results.pop("healthy") == []
    assert set(results.pop("asked")) == {". IN NS", ". IN DNSKEY"}
    expected = {
        "read-only": "state: cannot write",
        "full": "state: the disk",
        "absent": "upstream: recursive:// fails",
        "intercepted": "port 53: this network intercepts",
    }
    for case, start in expected.items():
        (line,) = results[case]
        assert line.startswith(start)
