"""Rows are summed up in bulk, and nothing that reads them can tell."""

import asyncio
import contextlib
import gzip
import itertools
import os
import pathlib
import random
import time
from collections import Counter

import dns.edns
import dns.message
import dns.rrset
import pytest

from namesieve.querylog import sender, store
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.reader import reading
from namesieve.querylog.rowmaker import RowMaker
from namesieve.querylog.rows import question_and_answer
from namesieve.querylog.sender import LogSender, Targets
from namesieve.querylog.store import LogStore
from namesieve.querylog.writer import Writer
from tests.querylog.test_mishaps import DAY, LARGE, NOW, batch, found, names, row


@pytest.mark.parametrize("summary_rows", [1, 35, 5000])
def test_two_writers_agree_with_a_plain_list_at_every_stage(monkeypatch, summary_rows):
    monkeypatch.setattr(store, "SUMMARY_ROWS", summary_rows)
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


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_small_batch_writes_about_one_page(monkeypatch, is_upgraded):
    monkeypatch.setattr(time, "time", lambda: NOW - 1000 * DAY)  # or a step of expiry may fall due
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
def test_every_name_is_found_and_none_is_kept_too_long(monkeypatch, seed):
    """Rows expire from the middle too, as the clock jumps."""
    monkeypatch.setattr(store, "SUMMARY_ROWS", 1 + 13 * seed)
    rng, rows = random.Random(seed), []
    with contextlib.closing(LogStore("log")) as one, contextlib.closing(LogStore("log")) as two:
        for now in range(NOW, NOW + 60):
            when = now - rng.choice([0, 0, 0, 9, 12])
            new = [row(when, f"n{rng.randrange(60)}.example") for _ in range(rng.randrange(25))]
            rng.choice([one, two]).add(new)
            rng.choice([one, two]).tidy(now, 14, LARGE)
            rows = [item for item in rows + new if item.time >= now - 14]
            for part in ("n1", "n22.", "7.ex"):
                assert names(name=part) == [item.name for item in rows if part in item.name]


def unpack_version_1():
    packed = pathlib.Path(__file__).with_name("version-1.sqlite.gz").read_bytes()
    pathlib.Path("log").write_bytes(gzip.decompress(packed))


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


def test_with_little_room_rows_go_in_small_steps(monkeypatch):
    monkeypatch.setattr(store, "room_for", lambda *_: 49 * store.BYTES_PER_ROW)
    with contextlib.closing(LogStore("log")) as log:
        log.add([row(NOW + n, f"n{n}.example") for n in range(1200)])
        counts = [1200]
        for _ in range(25):
            log.tidy(NOW + 1200, 400, LARGE)
            counts.append(len(found()))
    assert (max(a - b for a, b in itertools.pairwise(counts)), counts[-1]) == (49, 400)


def test_rows_that_go_for_lack_of_size_still_count_in_the_overview():
    with contextlib.closing(LogStore("log")) as log:
        for turn in range(30):
            log.add([row(NOW + turn, f"{'n' * 50}.example") for _ in range(200)])
            log.tidy(NOW + turn, DAY, 100_000)
    with reading("log") as view:
        assert view.overview("1h", NOW + 30)["queries"] == 6000 > 10 * len(found())
