"""The query log under jumping clocks, its owner's SQL, deleted files and full disks."""

import contextlib
import gzip
import os
import pathlib
import random
import re
import sqlite3
import sys
import time

import msgspec
import pytest

from namesieve.errors import ConfigError
from namesieve.querylog import database, store
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.reader import Search, reading
from namesieve.querylog.rows import Row
from namesieve.querylog.sender import Batch, LogSender, Targets
from namesieve.querylog.store import LogStore
from namesieve.querylog.writer import Writer
from tests.support.messages import question, response
from tests.support.programs import in_namespace

NOW, DAY, LARGE = 1_900_000_800, 86400, 1 << 30


def row(when, name):
    return Row(0, when, "10.0.0.1", "default", name, "A", "cached", "192.0.2.1", 0.1, *[None] * 7)


def found(**search):
    with reading("log") as view:
        rows = list(view.rows(Search(**search), in_order=True))
        assert list(view.rows(Search(**search))) == rows[::-1]
    return rows


def names(**search):
    return [item.name for item in found(**search)]


@pytest.fixture
def log():
    with contextlib.closing(LogStore("log")) as opened:
        yield opened


def test_a_log_of_version_1_is_read_whole_and_upgraded():
    """It has a spell three days back, and a name that two writers lost between them."""
    packed = pathlib.Path(__file__).with_name("version-1.sqlite.gz").read_bytes()
    pathlib.Path("log").write_bytes(gzip.decompress(packed))

    def contents():
        with reading("log") as view:
            return found(), found(since=NOW + 100), view.overview("7d", NOW + 1500)

    before = contents()
    assert (len(before[0]), len(before[1]), before[2]["queries"]) == (1501, 701, 1501)
    with contextlib.closing(LogStore("log")) as log:
        assert contents() == before
        assert (names(name="back"), len(names(name="n3."))) == (["back.example"], 214)
        log.tidy(NOW + 1500, DAY, LARGE)
    assert len(found()) == 801
    with contextlib.closing(sqlite3.connect("log")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (4,)


def test_too_old_a_library_is_named(log, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    for opening in (database.open_to_write, database.open_to_read):
        with pytest.raises(ConfigError, match=r"needs SQLite 3\.24 or later"):
            opening("log")


@pytest.mark.parametrize("jump", [400 * DAY, 3 * DAY, -3 * DAY, -NOW + 10])
@pytest.mark.parametrize(("before", "spell"), [(0, 1), (700, 1), (700, 2100)])
def test_searches_and_ages_are_right_after_the_clock_jumps(log, jump, before, spell):
    rows = [row(NOW + n, f"before{n % 9}.example") for n in range(before)]
    rows += [row(NOW + 1000 + jump, "spell.example")] * spell
    rows += [row(NOW + 2000 + n, f"after{n % 9}.example") for n in range(1500)]
    log.add(rows)
    for since in (NOW - 4 * DAY, NOW + 500, NOW + 3000):
        for part in ("", "after3"):
            expected = [item.name for item in rows if item.time >= since and part in item.name]
            assert names(since=since, name=part) == expected
    with reading("log") as view:
        assert "spell" not in str(view.overview("24h", NOW + 4000))
    log.tidy(NOW + 4000, DAY, LARGE)
    assert len([name for name in names() if name != "spell.example"]) == before + 1500
    log.tidy(NOW + 3000 + DAY, DAY, LARGE)
    assert names() == [item.name for item in rows[-500:]]
    with contextlib.closing(sqlite3.connect("log")) as db:
        assert "spell" not in "".join(db.iterdump())


@pytest.mark.parametrize("jump", [3 * DAY, 2 * 3600, -3 * DAY, -NOW + 10])
@pytest.mark.parametrize("spell", [0, 5 * 3600])
def test_the_overview_shows_its_rows_when_the_clock_returns_to_them(log, jump, spell):
    def overviews():
        with reading("log") as view:
            return [view.overview(period, NOW) for period in ("1h", "24h")]

    log.add([row(NOW - n, f"n{n % 9}.example") for n in range(2500, 0, -1)])
    before = overviews()
    assert [item["queries"] for item in before] == [2500, 2500]
    for now in range(NOW + jump, NOW + jump + spell + 1, 600):
        log.add([row(now, "spell.example")])
        log.tidy(now, 7 * DAY, LARGE)
    log.tidy(NOW, 7 * DAY, LARGE)
    assert overviews() == before


@pytest.mark.parametrize("count", [900, 3000])
@pytest.mark.parametrize(
    "which", ["", "WHERE id < 540", "WHERE id > 540", "WHERE id % 3", "WHERE name LIKE 'n3%'"]
)
def test_its_owner_may_delete_any_rows(log, which, count):
    log.add([row(NOW + n, f"n{n % 9}.example") for n in range(count)])
    with contextlib.closing(sqlite3.connect("log")) as db, db:
        db.execute(f"DELETE FROM queries {which}")
    old = found()
    log.add([row(NOW + 3000, "new.example")] * 2)
    new = found(after=count)
    assert [item.id for item in new] == [count + 1, count + 2]
    assert found(name="new") == found(since=NOW + 3000) == new
    with reading("log") as view:
        assert {"name": "new.example", "count": 2} in view.overview("1h", NOW + 3000)["top_names"]
    log.tidy(NOW + 3000, 2300, LARGE)
    assert found() == [item for item in old if item.time >= NOW + 700] + new
    log.tidy(NOW + 9000, 2300, LARGE)
    with contextlib.closing(LogStore("log")) as later:
        later.add([row(NOW + 9000, "last.example")])
    assert [item.id for item in found()] == [count + 3]


def test_a_board_that_boots_in_1970_keeps_its_log(log):
    log.add([row(NOW, "a.example")] * 5)
    for now, kept in ((10, 6), (NOW + 100, 5)):
        if now == 10:
            log.add([row(now, "a.example")])
        log.tidy(now, DAY, LARGE)
        assert len(names(name="a.ex")) == kept


def test_names_that_age_out_and_return_are_found_whoever_writes(log, monkeypatch):
    monkeypatch.setattr(store, "SUMMARY_ROWS", 2)
    rng, expected = random.Random(1), []
    with contextlib.closing(LogStore("log")) as other:
        for now in range(NOW, NOW + 60):
            rows = [row(now, f"n{rng.randrange(20)}.example") for _ in range(3)]
            rng.choice([log, other]).add(rows)
            rng.choice([log, other]).tidy(now, 3, LARGE)
            expected = [item for item in expected + rows if item.time >= now - 3]
            for name in {item.name for item in rows}:
                assert names(name=name) == [item.name for item in expected if item.name == name]


@pytest.mark.parametrize("expired", [3000, 1700])
def test_expired_names_cannot_be_read_in_any_file(log, expired):
    rng = random.Random(1)
    asked = [f"x{rng.getrandbits(48):012x}.example" for _ in range(3000)]
    for start in range(0, 3000, 50):
        log.add([row(NOW + n * 100, asked[n]) for n in range(start, start + 50)])
    log.tidy(NOW + expired * 100 + 30 * DAY, 30 * DAY, LARGE)
    stored = b"".join(path.read_bytes() for path in pathlib.Path().glob("log*"))
    readable = {name.decode() for name in re.findall(rb"x[0-9a-f]{12}\.example", stored)}
    assert readable == set(asked[expired:])


def batch(asked, path="log", age=0, max_age=DAY):
    replies = (response(question(name)).to_wire() for name in asked)
    events = [Event(time.time() - age, "::1", b"", wire, Reason("cached"), 0) for wire in replies]
    return Batch(Targets(path, None, max_age, LARGE, False), events)


@pytest.mark.parametrize("pattern", ["log", "log*", "log-*"])
def test_no_later_row_vanishes_when_files_are_deleted_under_two_writers(pattern):
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(writer_process()) for _ in range(2)]
        assert [write(batch(["old.example"])) for write in writers] == ["", ""]
        for path in list(pathlib.Path().glob(pattern)):
            path.unlink()
        assert [writers[n % 2](batch([f"new{n}.example"])) for n in range(6)] == [""] * 6
        assert names(name="new") == [f"new{n}.example" for n in range(6)]
    assert len(names(name="new")) == 6


def test_a_log_that_is_emptied_in_place_starts_again():
    with writer_process() as write:
        assert write(batch(["old.example"])) == ""
        os.truncate("log", 0)
        assert write(batch(["new.example"])) == ""
        assert names() == ["new.example"]


@contextlib.contextmanager
def writer_process():
    """SQLite shares locks within a process, so only real ones show what two servers do."""

    sender = LogSender({})
    try:
        yield lambda sent: sender._write(msgspec.msgpack.encode(sent), len(sent.events))
    finally:
        sender._end_writer()


def fill_a_small_disk():
    """Runs where the only writable folder is `state`, of 3 MB."""
    writer, rng, path = Writer(), random.Random(1), "state/log"
    log = LogStore(path)
    while log.has_room(200):
        log.add([row(time.time() - 100, f"{rng.getrandbits(99):x}.example") for _ in range(200)])
    log.close()
    assert "almost full" in writer.write(batch(["lost.example"] * 200, path))
    with open("state/filler", "wb", 0) as filler, contextlib.suppress(OSError):
        while True:
            filler.write(bytes(4096))
    for _ in range(3):
        assert writer.write(batch([], path, max_age=10))
    os.truncate("state/filler", os.path.getsize("state/filler") - 600_000)  # less than the log
    for _ in range(100):
        writer.write(batch([], path, max_age=10))
    assert not writer.write(batch(["new.example"], path, max_age=50))
    with reading(path) as view:
        assert [item.name for item in view.rows(Search())] == ["new.example"]
    print("pruned")


def test_a_log_that_fills_its_disk_is_still_pruned_or_says_why_not(tmp_path):
    root = pathlib.Path(__file__).parents[2]
    script = f"""
        mkdir state; mount -t tmpfs -o size=3m none state
        mkdir none; mount -t tmpfs -o size=4k none none; cat /dev/zero > none/filler || true
        export SQLITE_TMPDIR=$PWD/none PYTHONPATH=$PYTHONPATH:{root}
        {sys.executable} -c 'import {__name__} as tests; tests.fill_a_small_disk()'
    """
    output = in_namespace(script, tmp_path)
    assert output.startswith("pruned")
    assert output.count("max_age and max_size do not hold") == 1
