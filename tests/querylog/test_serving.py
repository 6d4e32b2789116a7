import contextlib
import csv
import fcntl
import functools
import io
import json
import os
import pathlib
import signal
import sqlite3
import subprocess
import sys
import threading

import pytest

from namesieve.querylog import sender
from namesieve.querylog.reader import Search, reading
from namesieve.system import children
from namesieve.system.clock import Clock
from tests.support import messages
from tests.support.messages import errors, values
from tests.support.programs import in_namespace
from tests.support.running import COMMAND, children_of, is_running, run

DATABASE = "state/queries.sqlite"
CONFIG = 'state_dir = "state"\nblock = ["ads.example"]\nquery_log.enabled = true\n'
until = functools.partial(messages.until, every=0.03)  # each look opens the log


def logged():
    with reading(DATABASE) as log:
        return list(log.rows(Search(), in_order=True))


def writer_pid(pid):
    return min(children_of(pid, "querylog"), default=None)


@pytest.fixture(autouse=True)
def _quick_batches(monkeypatch):
    for name in ("GATHER_SECONDS", "BATCH_SECONDS"):
        monkeypatch.setattr(sender, name, 0.02)


@pytest.fixture
def server(serve):
    return serve(CONFIG + 'records."a.test" = "10.0.0.1"', clock=Clock())


def test_each_reply_is_a_row_with_its_reason(server, upstream):
    upstream.says("@ 300 CNAME b.example.", "b.example. 300 A 192.0.2.1")
    for name in ("A.example", "a.example", "a.example", "x.ads.example", "a.test"):
        server.ask(name)
    until(lambda: len(logged()) == 5)
    rows = logged()
    assert [row.verdict for row in rows] == ["forwarded", "cached", "cached", "blocked", "local"]
    assert (rows[0].name, rows[0].type, rows[0].client) == ("a.example", "A", "127.0.0.1")
    assert (rows[0].upstream, rows[0].answer) == (upstream.address, "CNAME b.example., 192.0.2.1")
    assert (rows[2].cnames, rows[3].rule_text, rows[3].rule_line) == ("b.example", "ads.example", 2)
    assert rows[0].duration_ms > 0
    assert os.stat(DATABASE).st_mode & 0o777 == 0o600


def test_it_is_off_unless_asked_for(serve):
    server = serve(state_dir="state")
    server.ask("a.example")
    server.stop()
    assert not os.path.exists(DATABASE)


def test_masked_clients_and_json_lines(serve):
    server = serve(
        CONFIG + 'query_log.mask_clients = true\nquery_log.jsonl = "lines"', clock=Clock()
    )
    server.ask("ads.example", source="127.0.0.77")
    server.stop()
    line = json.loads(pathlib.Path("lines").read_text())
    assert (line["client"], line["verdict"], line["rule"]["text"]) == (
        "127.0.0.0",
        "blocked",
        "ads.example",
    )
    assert b"127.0.0.77" not in b"".join(
        path.read_bytes() for path in pathlib.Path("state").glob("queries*")
    )
    assert [row.client for row in logged()] == ["127.0.0.0"]


def test_a_stopped_writer_costs_rows_and_no_answer(server, monkeypatch):
    monkeypatch.setattr(sender, "MAX_BACKLOG", 10)
    pid = until(lambda: writer_pid(os.getpid()))
    os.kill(pid, signal.SIGSTOP)
    try:
        until(
            lambda: (
                values(server.ask("a.test")) == ["10.0.0.1"]
                and server.resolver.counters.drops["log"]
            )
        )
    finally:
        os.kill(pid, signal.SIGKILL)
    until(lambda: server.ask("again.example") and "again.example" in [row.name for row in logged()])


def test_a_stop_waits_for_a_writer_that_is_still_starting(serve, monkeypatch):
    stopping = threading.Event()
    join, spawn = threading.Thread.join, children.spawn

    def join_in_vain_once(thread, seconds=None):
        if thread.name == "namesieve-log" and not stopping.is_set():
            return stopping.set()
        return join(thread, seconds)

    monkeypatch.setattr(threading.Thread, "join", join_in_vain_once)
    monkeypatch.setattr(children, "spawn", lambda *a, **k: stopping.wait() and spawn(*a, **k))
    server = serve(CONFIG, clock=Clock())
    server.ask("last.example")
    server.stop()
    assert [row.name for row in logged()] == ["last.example"]


def test_a_kill_leaves_the_file_whole(launch, write, upstream):
    server = launch("-c", write("c.toml", CONFIG), "-p0", "-s", upstream.address)
    until(lambda: all(server.ask("a.example") for _ in range(10)) and len(logged()) > 50)
    os.kill(writer_pid(server.process.pid), signal.SIGKILL)
    server.end(signal.SIGKILL)
    with contextlib.closing(sqlite3.connect(DATABASE)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert len(logged()) > 50


def test_one_writer_serves_all_workers_through_deaths_a_reload_and_the_end(launch, write):
    def ask(word):
        """From many ports, so that every process gets some."""
        asked = {f"{word}{number}.test" for number in range(40)}
        for name in asked:
            server.ask(name, source="127.0.0.7")
        return asked

    def are_logged(asked):
        return asked <= {row.name for row in logged()}

    def workers():
        return children_of(pid, "cli.worker")

    text = CONFIG + 'records."*.test" = "10.0.0.1"\n'
    server = launch("-c", write("c.toml", text), "-p0", "-s127.0.0.1:9", "--workers", 3)
    pid, first = server.process.pid, ask("first")
    until(lambda: are_logged(first))
    (writer,) = children_of(pid, "querylog")
    assert [children_of(worker, "querylog") for worker in workers()] == [set(), set()]

    os.kill(writer, signal.SIGKILL)
    os.kill(killed := workers().pop(), signal.SIGKILL)
    until(lambda: len(workers() - {killed}) == 2 and not is_running(writer))
    second = ask("second")
    until(lambda: are_logged(second))

    write("c.toml", text + 'query_log.mask_clients = true\nquery_log.jsonl = "lines"')
    server.wait_for("reloaded")
    last = ask("last")
    server.end(signal.SIGTERM)
    lines = [json.loads(line) for line in pathlib.Path("lines").read_text().splitlines()]
    assert {item["name"]: item["client"] for item in lines} == dict.fromkeys(last, "127.0.0.0")
    assert sorted(row.name for row in logged() if row.client == "127.0.0.0") == sorted(last)


def test_the_batch_that_a_worker_dies_in_counts_as_dropped():
    pipe, drops = io.BytesIO(), {"log": 0}
    sender._write_batch(pipe, bytes(99), 7)
    sender.LogSender(drops).relay(io.BytesIO(pipe.getvalue()[:-1]))
    assert drops == {"log": 7}


def test_a_damaged_file_is_set_aside(serve, write, caplog):
    os.mkdir("state")
    write(DATABASE, b"nonsense" * 999)
    server = serve(CONFIG, clock=Clock())
    until(lambda: "writing again" in caplog.text or not server.ask("a.example"))
    assert logged()
    assert pathlib.Path(DATABASE + ".damaged").read_bytes() == b"nonsense" * 999


def test_a_full_disk_drops_and_counts(tmp_path, write):
    write("c.toml", CONFIG)
    command = " ".join(COMMAND)
    script = f"""
        mkdir state; mount -t tmpfs -o size=1m none state
        {command} serve -c c.toml -s 127.0.0.1:9 2> log & trap "kill $!" EXIT
        until grep -qs try log; do sleep 0.02; done
        cat /dev/zero > state/filler || true
        {command} query --short localhost @127.0.0.1
        until grep -q "rows are dropped" log; do sleep 0.02; done
        until {command} stats -c c.toml | grep 'dropped.*1 log'; do sleep 0.1; done
        cat log
    """
    output = in_namespace(script, tmp_path)
    assert output.startswith("127.0.0.1\n")
    assert output.count("rows are dropped") == 1


def test_the_log_command_filters_follows_and_stays_text(server, upstream):
    upstream.says('@ 1 TXT "\\027[2J"')
    for name in ("=1+1.example", "\\027.example", "ads.example"):
        server.ask(name, "TXT")
    until(lambda: len(logged()) == 3)
    words = ("log", "--state-dir", "state")
    assert "\x1b" not in run(*words).stdout
    assert json.loads(run(*words, "--json", "--verdict", "blocked").stdout)["name"] == "ads.example"
    assert [
        row["name"] for row in csv.DictReader(io.StringIO(run(*words, "--csv", "1+").stdout))
    ] == ["'=1+1.example"]
    with subprocess.Popen(
        [*COMMAND, *words, "-f", "-n1"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "ads.example TXT blocked" in process.stdout.readline()
            server.ask("a.test")
            assert "a.test A local 10.0.0.1" in process.stdout.readline()
            with contextlib.closing(sqlite3.connect(DATABASE)) as db, db:
                db.execute("DELETE FROM queries")
            server.ask("ads.example")
            assert "ads.example A blocked" in process.stdout.readline()
        finally:
            process.terminate()


def test_pause_resume_flush_and_stats(serve, upstream):
    server = serve('state_dir = "state"\nblock = ["ads.example"]')
    where = ("-c", server.path)
    for end in (lambda: server.advance(1), lambda: run("resume", *where)):
        assert errors(server.ask("ads.example")) == [15]
        assert run("pause", "5m", *where).returncode == 0
        server.advance(299)
        assert values(server.ask("ads.example")) == ["192.0.2.1"]
        end()
    assert errors(server.ask("ads.example")) == [15]
    for _ in range(3):
        server.ask("a.example")
    run("flush", *where)
    server.ask("a.example")
    assert upstream.names.count("a.example") == 2
    assert "blocked    3" in run("stats", *where).stdout
    server.stop()
    assert "no running server" in run("stats", *where).stderr


def test_replay_shows_what_a_config_would_change(server, upstream, write):
    for name in (
        "new.example",
        "new.example",
        "ads.example",
        "own.example",
        "corp.example",
        "same.example",
    ):
        server.ask(name)
    upstream.says("@ 300 CNAME t.new.example.", "t.new.example. 300 A 192.0.2.1")
    server.ask("shop.example", source="127.0.0.2")
    until(lambda: len(logged()) == 7)
    rules = 'block = ["new.example"]\nrecords."own.example" = "10.0.0.1"\n'
    rules += 'routes."corp.example" = "127.0.0.2"'
    words = ("check", "--replay", "--state-dir", "state", "-s", upstream.address, "-c")
    result = json.loads(run(*words, write("next.toml", rules), "--json").stdout)["replay"]
    found = {
        kind: [(n["name"], n["count"]) for n in result[kind]["names"]]
        for kind in ("blocked", "unblocked", "local", "routed")
    }
    assert found == {
        "blocked": [("new.example", 2), ("shop.example", 1)],
        "unblocked": [("ads.example", 1)],
        "local": [("own.example", 1)],
        "routed": [("corp.example", 1)],
    }
    assert result["blocked"]["clients"] == {"127.0.0.1": 2, "127.0.0.2": 1}
    assert "0 of 7" in run(*words, server.path).stdout


def test_a_shipper_that_is_down_costs_the_stored_log_nothing(serve, caplog):
    os.mkfifo("lines")
    serve(CONFIG + 'query_log.jsonl = "lines"', clock=Clock()).ask("a.example")
    until(lambda: logged() and "cannot write" in caplog.text)


def test_an_empty_log_has_no_rows(server):
    until(lambda: os.path.exists(f"{DATABASE}-wal"))
    for words in ((), ("--json",), ("--json", "--since", "10m"), ("--json", "--since", "10m", "a")):
        result = run("log", "-c", server.path, *words)
        assert (result.returncode, result.stdout) == (0, ""), words


def test_workers_do_not_mix_their_lines_in_a_full_pipe(launch, write):
    config = write("c.toml", 'query_log.jsonl = "-"\nrecords."*.test" = "10.0.0.1"')
    server = launch("-c", config, "-p0", "-s127.0.0.1:9", "--workers", 3, stdout=subprocess.PIPE)
    with server.process.stdout as output:
        fcntl.fcntl(output, fcntl.F_SETPIPE_SZ, 4096)
        asked = {f"n{number}.test" for number in range(600)}
        for name in asked:
            server.ask(name)
        assert {json.loads(output.readline())["name"] for _ in asked} == asked


def test_replay_sees_new_local_answers_and_private_addresses(serve, upstream, write):
    records = '[records]\n"two.test" = ["10.0.0.2", "10.0.0.3"]\n"alias.test" = "CNAME a.example"\n'
    records += '"mail.test" = "MX 1 two.test"\n"nas.test" = "10.0.0.1"\n'
    server = serve(CONFIG + records, clock=Clock())
    upstream.says(rcode="SERVFAIL")
    server.ask("alias.test")
    upstream.says("@ 300 A 10.1.1.1")
    for name in ("two.test", "two.test", "nas.test", "private.example", "localhost", "a.onion"):
        server.ask(name)
    for name in ("mail.test", "two.test", "alias.test"):
        server.ask(name, "MX")
    upstream.says("@ 300 CNAME two.test.")
    server.ask("ours.example")
    server.stop()
    words = ("check", "--replay", "-s", upstream.address, "-c")
    assert "0 of 11" in run(*words, server.path).stdout
    edited = CONFIG + "forwarding.rebind_protection = true\n" + records.replace("0.1", "0.9")
    result = json.loads(run(*words, write("new.toml", edited), "--json").stdout)["replay"]
    assert [item["name"] for item in result["local"]["names"]] == ["nas.test"]
    blocked = {item["name"] for item in result["blocked"]["names"]}
    assert blocked & {"private.example", "ours.example"} == {"private.example"}


@pytest.mark.parametrize("signal", ["TERM", "KILL"])
def test_the_log_of_a_stopped_server_is_read_on_a_full_or_read_only_disk(tmp_path, write, signal):
    write("c.toml", CONFIG)
    # The writer empties its WAL now and then, so a kill alone may leave nothing there.
    write(
        "unfinished.py",
        f"import os, sqlite3; db = sqlite3.connect('{DATABASE}', isolation_level=None)\n"
        "db.execute('UPDATE queries SET duration_ms = duration_ms + 1'); os._exit(0)",
    )
    command = " ".join(COMMAND)
    script = f"""
        mkdir state; mount -t tmpfs -o size=2m none state
        {command} serve -c c.toml -s 127.0.0.1:9 2> log & server=$!
        until grep -qs try log; do sleep 0.02; done
        {command} query localhost @127.0.0.1 > /dev/null
        until grep -qs localhost {DATABASE}*; do sleep 0.02; done
        until {command} log -c c.toml 2>&1 | grep -q localhost; do sleep 0.1; done
        writer=$(cat /proc/$server/task/*/children)
        [ {signal} = TERM ] || kill -KILL $writer
        kill -{signal} $server; wait $server 2> /dev/null || true
        [ {signal} = TERM ] || {sys.executable} unfinished.py
        rm -f {DATABASE}-shm
        cat /dev/zero > state/filler 2> /dev/null || true
        {command} log -c c.toml 2>&1 || true
        rm state/filler
        {command} log -c c.toml
        [ {signal} = KILL ] || rm {DATABASE}-*
        mount -o remount,ro state
        {command} log -c c.toml
    """
    full, *others = in_namespace(script, tmp_path).splitlines()
    assert ("localhost" if signal == "TERM" else "its disk is full") in full
    assert ["localhost" in line for line in others] == [True, True]
