"""Logs that earlier commits wrote, by `write_old_log.py`."""

import contextlib
import gzip
import json
import os
import pathlib
import sqlite3
import sys
import zlib

import pytest

from namesieve.querylog.database import PERIODS
from namesieve.querylog.reader import Search, reading
from namesieve.querylog.store import LogStore
from tests.querylog.test_mishaps import LARGE, NOW, found, row
from tests.support.programs import in_namespace

END = NOW + 9000


def unpacked(version, kind):
    path = pathlib.Path(__file__).parent / f"old/version-{version}.{kind}.gz"
    return gzip.decompress(path.read_bytes())


def assert_whole(path, version):
    """It reads as it did for the commit that wrote it."""
    with reading(path) as view:
        rows = [item[:16] for item in view.rows(Search())]
        contents = {period: view.overview(period, END) for period in PERIODS}
        assert len(list(view.rows(Search(since=END - 300)))) == 100
        assert len(list(view.rows(Search(client_name="tv1")))) == (967 if version > 1 else 0)
        assert view.last_id() == 3000
    for overview in contents.values() if version == 1 else ():
        assert not "".join(item.pop("client_name") or "" for item in overview["top_clients"])
    contents["rows"] = [len(rows), zlib.crc32(repr(rows).encode())]
    assert contents == json.loads(unpacked(version, "json"))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("has_trigrams", [True, False])
def test_it_opens_whole_before_and_after_its_upgrade(version, has_trigrams):
    pathlib.Path("log").write_bytes(unpacked(version, "sqlite"))
    if not has_trigrams:
        with contextlib.closing(sqlite3.connect("log")) as db:
            db.executescript("""PRAGMA writable_schema = ON;
                UPDATE sqlite_master SET sql = replace(sql, 'trigram', 'unknown')""")
    assert_whole("log", version)
    with reading("log") as earlier, contextlib.closing(LogStore("log")) as log:
        assert_whole("log", version)
        assert len(list(earlier.rows(Search()))) == 2900
        assert earlier.overview("7d", END)["queries"] == 3000
        log.add([row(END, "new.example")])
        assert [item.id for item in found(name="new")] == [3001]
        log.tidy(END + 86400, 86400, LARGE)
        assert [item.id for item in found()] == [3001]
        assert log._db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        stored = b"".join(path.read_bytes() for path in pathlib.Path().glob("log*"))
    assert (b"early" in stored, b"later" in stored, b"new.example" in stored) == (0, 0, 1)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_new_rows_count_if_it_was_emptied_before_its_upgrade(version):
    pathlib.Path("log").write_bytes(unpacked(version, "sqlite"))
    with contextlib.closing(sqlite3.connect("log")) as db, db:
        db.execute("DELETE FROM queries")
    with contextlib.closing(LogStore("log")) as log:
        log.add([row(END, "new.example")])
    with reading("log") as view:
        assert {"name": "new.example", "count": 1} in view.overview("1h", END + 3000)["top_names"]


def on_small_disks():
    """Runs where `locked` is read-only, and `small` has 4 MB."""
    for version in (1, 2, 3):
        assert_whole(f"locked/{version}", version)
    pathlib.Path("small/log").write_bytes(unpacked(3, "sqlite"))
    with contextlib.closing(sqlite3.connect("small/log")) as db:
        db.executescript("""PRAGMA journal_mode = OFF;
            INSERT INTO postings SELECT 99, 0, 'gone.example', id, zeroblob(400) FROM queries;
            INSERT INTO postings SELECT 98, 0, 'gone.example', id, zeroblob(400) FROM queries;
            PRAGMA journal_mode = WAL""")
    assert os.path.getsize("small/log") > 3_000_000
    disk = os.statvfs("small")
    pathlib.Path("small/filler").write_bytes(bytes(disk.f_bavail * disk.f_frsize - 200_000))
    LogStore("small/log").close()
    assert_whole("small/log", 3)
    assert b"gone" not in pathlib.Path("small/log").read_bytes()
    print(os.path.getsize("small/log"))


def test_it_is_read_on_a_read_only_disk_and_upgraded_on_a_nearly_full_one(tmp_path):
    for version in (1, 2, 3):
        pathlib.Path(str(version)).write_bytes(unpacked(version, "sqlite"))
    script = f"""
        mkdir locked small; mount -t tmpfs none locked; mount -t tmpfs -o size=4m none small
        cp 1 2 3 locked; mount -o remount,ro locked
        export PYTHONPATH=$PYTHONPATH:{pathlib.Path(__file__).parents[2]}
        {sys.executable} -c 'import {__name__} as tests; tests.on_small_disks()'
    """
    assert int(in_namespace(script, tmp_path)) < 400_000
