"""A search of a large log shows how far it has come, and can be left."""

import contextlib
import os
import pty
import signal
import sqlite3
import subprocess
import time

from namesieve.querylog.store import LogStore
from tests.querylog.test_mishaps import row
from tests.support.running import COMMAND

DATABASE = "state/queries.sqlite"


def spread_out(gap):
    """Three rows. A search takes its steps by ID, so the IDs between them make it slow."""
    with contextlib.closing(LogStore(DATABASE)) as log:
        log.add([row(time.time(), f"{word}.example") for word in ("oldest", "older", "newest")])
        log._db.execute("UPDATE queries SET id = id * ?", (gap,))


def test_the_command_shows_its_progress_on_a_terminal_and_ends_at_ctrl_c():
    spread_out(1 << 50)
    ours, theirs = pty.openpty()
    words = [*COMMAND, "log", "--state-dir", "state", "-n0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        try:
            assert b"oldest.example" in process.stdout.readline()
            while b"rows left" not in shown:
                shown += os.read(ours, 4096)
        finally:
            process.send_signal(signal.SIGINT)
        with open(ours, "rb", 0) as terminal, contextlib.suppress(OSError):
            while more := terminal.read(65536):
                shown += more
    assert (process.returncode, shown.rpartition(b"\x1b[K")[2].strip()) == (-signal.SIGINT, b"")


def test_a_command_that_waits_for_its_pager_holds_no_transaction():
    with contextlib.closing(LogStore(DATABASE)) as log:
        log.add([row(time.time(), "a.example")] * 5000)
        words = [*COMMAND, "log", "--state-dir", "state", "-n0"]
        with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            log.add([row(time.time(), "b.example")])
            with contextlib.closing(sqlite3.connect(DATABASE, timeout=20)) as db:
                assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)
            assert len(process.stdout.readlines()) == 4999
