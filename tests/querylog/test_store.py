import contextlib
import itertools
import os
import random
import sqlite3

import pytest

from namesieve.errors import ConfigError
from namesieve.querylog import reader, store
from namesieve.querylog.reader import Search, reading
from namesieve.querylog.rows import Row
from namesieve.querylog.store import LogStore
from namesieve.rules.clients import name_matches

NOW = 1_900_000_800


def row(time, name, client="10.0.0.1", verdict="cached", rtype="A"):
    return Row(0, time, client, "default", name, rtype, verdict, "192.0.2.1", 0.1, *[None] * 7)


@pytest.fixture
def log(monkeypatch):
    """With small steps, so that a few rows take many."""
    monkeypatch.setattr(reader, "STEP_READS", 700)
    monkeypatch.setattr(store, "SUMMARY_ROWS", 350)
    with contextlib.closing(LogStore("log")) as opened:
        yield opened


def test_every_search_agrees_with_a_plain_filter(log):
    rng = random.Random(1)
    rows = [
        row(
            NOW + n,
            f"n{int(rng.paretovariate(0.3)) % 900}.a_{n % 2}%.example",
            f"10.0.0.{rng.randrange(4)}",
            rng.choice(["cached", "blocked"]),
            rng.choice(["A", "MX"]),
        )
        for n in range(3000)
    ]
    for start in range(0, 3000, 100):
        log.add(rows[start : start + 100])
    log.tidy(NOW + 3000, 2700, 1 << 30)
    rows = [item._replace(id=n) for n, item in enumerate(rows, 1)][300:]
    choices = (
        ["", "n1.", "n77", "7", "example", "_1%", '"', "none"],
        ["", "10.0.0.2"],
        ["", "blocked"],
        ["", "MX"],
        [0, NOW + 2000],
    )
    with reading("log") as view:
        for search in itertools.starmap(Search, itertools.product(*choices)):
            expected = [
                item
                for item in rows
                if search.name in item.name
                and item.time >= search.since
                and all(
                    getattr(search, key) in ("", getattr(item, key))
                    for key in ("client", "verdict", "type")
                )
            ]
            assert list(view.rows(search)) == expected[::-1], search
            assert list(view.rows(search, in_order=True)) == expected, search
        assert list(view.rows(Search(after=1000), in_order=True)) == rows[700:]


def test_a_search_by_device_name_asks_python_only_about_likely_rows(log, monkeypatch):
    devices = [None, "TV", "tv.lan", "tv.lan.x", "tv2", "x.tv", "t_", "9%", "Émile", "a\\b", "İ"]
    log.add([row(NOW, "a.example")._replace(client_name=name) for name in devices])
    asked = []
    monkeypatch.setattr(reader, "name_matches", lambda *a: asked.append(a) or name_matches(*a))
    with reading("log") as view:
        for glob in [*(name.lower() for name in devices[1:]), "*", "t*", "*v", "*.lan", "é*"]:
            found = [item.client_name for item in view.rows(Search(client_name=glob), True)]
            assert found == [name for name in devices[1:] if name_matches(glob, name)]
    assert {name for glob, name in asked if glob == "tv"} == {"TV", "tv.lan", "tv.lan.x"}


def test_the_overview_counts_by_time_name_and_client(log):
    log.add([row(NOW - 7200, "old.example")] * 9)
    for _ in range(2):
        log.add(
            [row(NOW - 90, "a.example")] * 3 + [row(NOW - 5, "ad.example", "10.0.0.2", "blocked")]
        )
    with reading("log") as view:
        hour, day = view.overview("1h", NOW), view.overview("24h", NOW)
    assert (hour["verdicts"], day["queries"]) == ({"cached": 6, "blocked": 2}, 17)
    assert [(point["queries"], point["blocked"]) for point in hour["points"][-3:]] == [
        (6, 0),
        (2, 2),
        (0, 0),
    ]
    assert hour["top_blocked"] == [{"name": "ad.example", "count": 2}]
    assert [item["name"] for item in day["top_names"] + day["top_clients"]] == [
        "old.example",
        "a.example",
        "10.0.0.1",
        "10.0.0.2",
    ]


def test_a_top_client_has_the_name_of_its_latest_row(log):
    def asking(when, client, name, count):
        return [row(when, "a.example", client)._replace(client_name=name)] * count

    log.add(asking(NOW - 5 * 86400, "::1", "old", 9) + asking(NOW - 4 * 86400, "::1", "gone", 1))
    log.add(asking(NOW - 99, "::2", "old", 400) + asking(NOW - 99, "::3", None, 5))
    log.add(asking(NOW - 9, "::2", "renamed", 1))
    with reading("log") as view:
        clients = view.overview("7d", NOW)["top_clients"]
    assert [item["client_name"] for item in clients] == ["renamed", "gone", None]


def test_a_reader_that_waits_keeps_its_rows_and_lets_the_files_stay_small(log):
    log.add([row(NOW, "first.example")] * 1000)
    with reading("log") as view:
        view.overview("1h", NOW)
        searches = [view.rows(Search()), view.rows(Search(), in_order=True)]
        assert [next(rows).id for rows in searches] == [1000, 1]
        for _ in range(40):
            log.add([row(NOW, "later.example")] * 500)
            log.tidy(NOW, 86400, 300_000)
        assert os.path.getsize("log") + os.path.getsize("log-wal") < 600_000
        assert {item.name for rows in searches for item in rows} == {"first.example"}


def test_old_rows_leave_no_name_behind(log):
    log.add([row(NOW, f"secret{n % 150}.example") for n in range(500)])
    assert "secret" in str(log._db.execute("SELECT * FROM tops").fetchall())
    log.tidy(NOW + 9 * 86400, 86400, 1 << 30)
    log.add([row(NOW + 9 * 86400, "new.example")])
    assert "secret" not in "".join(log._db.iterdump())


def test_the_file_stays_near_its_size(log):
    for turn in range(60):
        log.add([row(NOW, f"n{turn}-{n}.example") for n in range(500)])
        log.tidy(NOW, 86400, 1_000_000)
    with reading("log") as view:
        assert next(view.rows(Search())).name == "n59-499.example"
        assert len(list(view.rows(Search()))) > 2000
    assert os.path.getsize("log") + os.path.getsize("log-wal") < 1_700_000


def test_a_newer_schema_is_left_alone():
    with contextlib.closing(sqlite3.connect("log")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(ConfigError, match="newer"):
        LogStore("log")
