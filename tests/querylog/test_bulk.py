"""Rows are indexed and summed up in bulk, and nothing that reads them can tell."""

import asyncio
import contextlib
import gzip
import itertools
import os
import pathlib
import random
import sqlite3
import time
from collections import Counter

import dns.edns
import dns.message
import dns.rrset
import pytest

from namesieve.querylog import database, pruning, sender, store
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.reader import reading
from namesieve.querylog.rowmaker import RowMaker
from namesieve.querylog.rows import question_and_answer
from namesieve.querylog.sender import LogSender, Targets
from namesieve.querylog.store import LogStore
from namesieve.querylog.writer import Writer
from tests.querylog.test_mishaps import DAY, LARGE, NOW, batch, found, names, row, shrink_segments


@pytest.mark.parametrize("index_rows", [1, 70, 10_000])
def test_two_writers_agree_with_a_plain_list_at_every_stage(monkeypatch, index_rows):
    monkeypatch.setattr(store, "INDEX_ROWS", index_rows)
    monkeypatch.setattr(store, "SUMMARY_ROWS", index_rows // 2)
    shrink_segments(monkeypatch, 6)
    rng, rows = random.Random(1), []
    with contextlib.closing(LogStore("log")) as one, contextlib.closing(LogStore("log")) as two:
        for now in range(NOW, NOW + 1200, 30):
            new = [
                row(now, f"n{rng.randrange(9)}.example")._replace(
                    verdict=rng.choice(["cached", "blocked"]), dnssec=rng.choice([None, "bogus"])
                )
                for _ in range(rng.randrange(40))
            ]
            rng.choice([one, two]).add(new)
            rows += [item._replace(id=n) for n, item in enumerate(new, len(rows) + 1)]
            with reading("log") as view:
                overview = view.overview("1h", now)
            assert overview["verdicts"] == Counter(item.verdict for item in rows)
            blocked = Counter(item.name for item in rows if item.verdict == "blocked")
            assert {top["name"]: top["count"] for top in overview["top_blocked"]} == blocked
            assert found(dnssec="bogus") == [item for item in rows if item.dnssec]
        for age in (900, 400, 45, 1):
            rng.choice([one, two]).tidy(NOW + 1200, age, LARGE)
            kept = [item for item in rows if item.time >= NOW + 1200 - age]
            assert found(client="10.0.0.1") == found(name=".exa") == kept
        one.add([row(NOW + 1200, "last.example")])
    assert [item.id for item in found()] == [len(rows) + 1]
    with contextlib.closing(sqlite3.connect("log")) as db:
        assert db.execute("SELECT * FROM postings WHERE last <= ?", (len(rows),)).fetchall() == []


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_small_batch_writes_about_one_page(is_upgraded):
    if is_upgraded:
        unpack_version_1()
    with contextlib.closing(Writer()) as writer:
        assert not writer.write(batch(["first.example"]))
        before = os.path.getsize("log-wal")
        for n in range(100):
            assert not writer.write(batch([f"a{n}.example", f"b{n}.example"]))
        page = 4096 if is_upgraded else 2048
        assert 100 * page < os.path.getsize("log-wal") - before < 170 * page


@pytest.mark.parametrize("seed", range(4))
def test_the_index_finds_every_name_and_keeps_none_too_long(monkeypatch, seed):
    """Rows expire from the middle too, as the clock jumps."""
    monkeypatch.setattr(store, "INDEX_ROWS", 1 + 13 * seed)
    shrink_segments(monkeypatch, 4)
    rng, rows = random.Random(seed), []
    with contextlib.closing(LogStore("log")) as one, contextlib.closing(LogStore("log")) as two:
        for now in range(NOW, NOW + 60):
            when = now - rng.choice([0, 0, 0, 9, 12])
            new = [row(when, f"n{rng.randrange(60)}.example") for _ in range(rng.randrange(25))]
            rng.choice([one, two]).add(new)
            rng.choice([one, two]).index_names()
            rng.choice([one, two]).tidy(now, 14, LARGE)
            rows = [item for item in rows + new if item.time >= now - 14]
            for part in ("n1", "n22.", "7.ex"):
                assert names(name=part) == [item.name for item in rows if part in item.name]
            stored = "SELECT name FROM names UNION SELECT value FROM postings WHERE field = 0"
            assert {name for (name,) in one._db.execute(stored)} <= {item.name for item in rows}
        assert one._db.execute("SELECT count(*) FROM names").fetchone()[0] > 20


def test_expiry_within_a_segment_leaves_the_index_alone(monkeypatch):
    monkeypatch.setattr(store, "INDEX_ROWS", 1)
    shrink_segments(monkeypatch, 8)
    states = []
    with contextlib.closing(LogStore("log")) as log:
        log.add([row(NOW + n, f"n{n}.example") for n in range(1000)])
        log.index_names()
        for age in (990, 900, 800, 700, 600):
            log.tidy(NOW + 1000, age, LARGE)
            tables = (log._db.execute(f"SELECT * FROM {name}") for name in ("names", "postings"))
            states.append([table.fetchall() for table in tables])
    assert states[0] == states[1] == states[2] != states[3] == states[4]


def unpack_version_1():
    packed = pathlib.Path(__file__).with_name("version-1.sqlite.gz").read_bytes()
    pathlib.Path("log").write_bytes(gzip.decompress(packed))


def test_an_upgraded_log_is_indexed_part_by_part(monkeypatch):
    monkeypatch.setattr(store, "INDEX_ROWS", 1)
    monkeypatch.setattr(store, "_MAX_CAUGHT_UP", 400)
    shrink_segments(monkeypatch, 7)
    unpack_version_1()
    expected = names(name="n3.")
    with contextlib.closing(LogStore("log")) as log:
        for count in range(1, 6):
            log.add([row(NOW + 1500, "n3.example")])
            assert names(name="n3.") == expected + ["n3.example"] * count
            assert names(name="back") == ["back.example"]
            with reading("log") as view:
                assert view.overview("7d", NOW + 1500)["queries"] == 1501 + count
    with contextlib.closing(sqlite3.connect("log")) as db:
        assert db.execute("SELECT indexed FROM progress").fetchone() == (found()[-1].id,)


def test_rows_expire_in_steps_and_never_late(monkeypatch):
    counts = []
    with contextlib.closing(LogStore("log")) as log, contextlib.closing(Writer()) as writer:
        log.add([row(NOW + minute * 60, "a.example") for minute in range(400)])
        for minute in range(0, 240, 7):
            monkeypatch.setattr(time, "time", lambda at=NOW + 7 * DAY + minute * 60: at)
            writer.write(batch([], max_age=7 * DAY))
            assert 0 <= found()[0].time - (NOW + minute * 60) <= 3600
            counts.append(len(found()))
    assert len(set(counts)) in (4, 5)


def test_a_reply_is_never_taken_for_a_similar_one():
    rng, replies = random.Random(1), []
    for _ in range(500):
        query = dns.message.make_query(rng.choice(["a.test", "b.test", "\\000.test"]), "A")
        reply = dns.message.make_response(query)
        reply.use_edns(options=[dns.edns.GenericOption(10, rng.randbytes(8))])
        reply.set_rcode(rng.choice([0, 0, 3, 16]))
        for n in range(rng.randrange(3)):
            record = (rng.randrange(1 << 30), "IN", "A", f"10.0.{n}.{rng.randrange(2)}")
            reply.answer.append(dns.rrset.from_text(query.question[0].name, *record))
        replies.append(reply.to_wire()[: rng.choice([*[None] * 9, 5, 30])])
    rows = RowMaker().rows([Event(0, "::1", b"", r, Reason("cached"), 0) for r in replies], False)
    assert [(r.name, r.type, r.answer) for r in rows] == list(map(question_and_answer, replies))


def test_the_sender_sleeps_until_a_query_and_counts_what_it_cannot_encode():
    drops, (event,) = {"log": 0}, batch(["a.example"]).events

    async def send():
        log, loop = LogSender(drops), asyncio.get_running_loop()
        log.configure(Targets("log", None, DAY, LARGE, False))
        started = loop.time()
        await asyncio.sleep(0.001)
        assert log._timer.when() >= started + sender.IDLE_SECONDS
        for client in ("::1", "\udc80", "::2"):
            log.note(Event(event.time, client, b"", event.reply, event.reason, 0))
        assert log._timer.when() <= loop.time() + sender.BATCH_SECONDS
        log.close()

    asyncio.run(send())
    assert ([item.client for item in found()], drops) == (["::1", "::2"], {"log": 1})


def fill_segments(log, monkeypatch):
    monkeypatch.setattr(store, "INDEX_ROWS", 1)
    shrink_segments(monkeypatch, 8)
    asked = ["zqjwvk.example" if n == 300 else f"n{n}.example" for n in range(1200)]
    log.add([row(NOW + n, name) for n, name in enumerate(asked)])
    return asked


@pytest.mark.skipif(not database.HAS_TRIGRAMS, reason="this SQLite has no trigram index")
@pytest.mark.parametrize("is_same_writer", [False, True])
def test_a_merge_that_was_cut_short_is_made_up(monkeypatch, is_same_writer):
    def has_trigrams():
        query = "SELECT count(*) FROM name_search_data WHERE instr(block, CAST('qj' AS BLOB))"
        return log._db.execute(query).fetchone()[0]

    with contextlib.closing(LogStore("log")) as log:
        fill_segments(log, monkeypatch)
        while log.index_names():
            pass
        log.tidy(NOW + 1200, DAY, LARGE)
        with monkeypatch.context() as patch:
            patch.setattr(pruning.Pruner, "_merge", lambda _: None)
            log.tidy(NOW + 1200, 800, LARGE)
        assert has_trigrams()
        with contextlib.closing(LogStore("log")) as other:
            (log if is_same_writer else other).tidy(NOW + 1200, 800, LARGE)
        assert not has_trigrams()


def test_with_little_room_all_upkeep_goes_in_small_steps(monkeypatch):
    def count(table):
        return log._db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    with contextlib.closing(LogStore("log")) as log:
        asked = fill_segments(log, monkeypatch)
        assert count("names") == 0  # so that rows never wait for room for those
        monkeypatch.setattr(log, "has_room", lambda _: True)
        for module in (store, pruning):
            monkeypatch.setattr(module, "room_for", lambda *_: 49 * database.BYTES_PER_CHANGE)
        counts = [0]
        while log.index_names():
            counts.append(count("names"))
            assert names(name="77.") == [name for name in asked if "77." in name]
        assert (max(b - a for a, b in itertools.pairwise(counts)), counts[-1]) == (50, 768)
        counts = [1200]
        for _ in range(25):
            log.tidy(NOW + 1200, 400, LARGE)
            counts.append(count("queries"))
        assert (max(a - b for a, b in itertools.pairwise(counts)), counts[-1]) == (49, 400)
        assert (count("names"), names(name="77.")) == (0, [n for n in asked[800:] if "77." in n])


def test_rows_that_go_for_lack_of_size_still_count_in_the_overview():
    with contextlib.closing(LogStore("log")) as log:
        for turn in range(30):
            log.add([row(NOW + turn, f"{'n' * 50}.example") for _ in range(200)])
            log.tidy(NOW + turn, DAY, 100_000)
    with reading("log") as view:
        assert view.overview("1h", NOW + 30)["queries"] == 6000 > 10 * len(found())


def test_a_log_of_version_2_is_read_whole_and_upgraded(monkeypatch):
    with contextlib.closing(LogStore("log")) as log:
        expected = [name for name in fill_segments(log, monkeypatch) if "77." in name]
        log._db.executescript("""
            INSERT INTO names SELECT NULL, name, id >> 8, id >> 8 FROM queries;
            CREATE TABLE old AS SELECT indexed, summarised, deleted FROM progress;
            DROP TABLE progress; ALTER TABLE old RENAME TO progress; PRAGMA user_version = 2""")
    assert names(name="77.") == expected
    with contextlib.closing(LogStore("log")) as log:
        while log.index_names():
            assert names(name="77.") == expected
