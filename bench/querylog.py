"""What the query log costs in CPU time and disk writes, and how long reading it takes."""

import argparse
import contextlib
import json
import os
import pathlib
import random
import sqlite3
import sys
import tempfile
import time
from http.client import HTTPConnection
from statistics import median

from bench import machine, servers
from bench.load import dnsperf, made_up_names, skewed, write_queries
from namesieve.querylog.store import LogStore

RATE, TOP_RATE, QUIET_RATE = 15_000, 20_000, 2
RARE_NAME, RARE_CLIENT = "needle.example", "10.9.9.9"
SAMPLE, SIX_DAYS = 200_000, 6 * 86400
FILL = """INSERT INTO queries SELECT ?1 + rowid, ?2 + (?1 + rowid) * ?3, '10.0.0.' || client,
    'default', name, 'A', CASE rowid % 5 WHEN 0 THEN 'blocked' ELSE 'cached' END, '192.0.2.1', 0.1,
    NULL, 'tls://192.0.2.53:853#dns.example', NULL, NULL, NULL, NULL, NULL, 'insecure', NULL,
    'laptop-' || client, '02:00:00:00:00:01', NULL FROM sample"""
READS = {
    "overview, day": "overview?period=24h",
    "overview, week": "overview?period=7d",
    "search, common name": "queries?name=www.",
    "search, blocked": "queries?verdict=blocked",
    "search, name in the oldest row alone": "queries?name=needle",
    "search, absent name": "queries?name=nowhere.example",
    "search, busy client": "queries?client=10.0.0.0",
    "search, client in the oldest row alone": f"queries?client={RARE_CLIENT}",
    "search, absent device name": "queries?client=nobody",
    "search, absent name in the last hour": "queries?name=nowhere.example&since={hour_ago}",
}


def server(folder, is_pinned=False):
    (folder / "config").write_text('query_log.max_size = "8GB"\ncache.snapshot = false')
    flags = [
        "-c",
        folder / "config",
        "-p",
        servers.PORT,
        "-s",
        "127.0.0.1:5400",
        "--state-dir",
        folder,
    ]
    command = servers.namesieve_command(*flags, "--web", "127.0.0.1:8053")
    command = machine.pinned(machine.SERVER_CPU, command) if is_pinned else command
    return servers.running(command, env={**os.environ, "NAMESIEVE_TOKEN": "bench"})


def fetch(connection, path):
    connection.request("GET", f"/api/v1/{path}", headers={"authorization": "Bearer bench"})
    reply = connection.getresponse()
    body = reply.read()
    assert reply.status == 200, body
    return body


def cpu_for_a_hit(process, queries, rate, seconds):
    """Microseconds of all the server's processes, and how many queries it has answered."""
    warming = dnsperf(queries, once=True)
    time.sleep(3)
    before = servers.cpu_seconds(process)
    outcome = dnsperf(queries, seconds, rate=rate)
    time.sleep(2)  # for the last rows
    used = servers.cpu_seconds(process) - before
    return used / outcome.answered * 1e6, warming.answered + outcome.answered


def count_rows(folder):
    with contextlib.closing(sqlite3.connect(folder / "queries.sqlite")) as db:
        query = "SELECT count(*) FROM queries WHERE name != 'app.local.bench'"
        return db.execute(query).fetchone()[0]


def measure_hits(new_folder, options):
    queries = write_queries(new_folder() / "queries", made_up_names(5000, 1))
    ours, theirs = [], []
    for _ in range(options.rounds):
        with server(new_folder(), is_pinned=True) as process:
            ours.append(cpu_for_a_hit(process, queries, RATE, options.seconds)[0])
        with servers.start("Unbound", new_folder(), []) as process:
            theirs.append(cpu_for_a_hit(process, queries, RATE, options.seconds)[0])
    ratios = sorted(peer / own for own, peer in zip(ours, theirs, strict=True))
    print(
        f"hits at {RATE:,} a second, all processes: {median(ours):.1f} µs with the log, "
        f"Unbound {median(theirs):.1f} µs without one: "
        f"{median(ratios):.2f}x ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )


def measure_loss(new_folder, options):
    queries = write_queries(new_folder() / "queries", made_up_names(5000, 1))
    with server(folder := new_folder()) as process:
        answered = cpu_for_a_hit(process, queries, TOP_RATE, options.seconds)[1]
    print(f"at {TOP_RATE:,} a second: {answered - count_rows(folder)} of {answered:,} rows missing")


def measure_bytes(new_folder, options):
    """With the live log open. The checkpoint that the writes have made due is counted too."""
    names = skewed(made_up_names(5000, 1), QUIET_RATE * options.quiet_seconds, random.Random(1))
    with server(folder := new_folder()):
        time.sleep(3)
        checkpoint(folder)
        os.sync()
        before, started = machine.bytes_written(machine.family(os.getpid())), time.monotonic()
        with contextlib.closing(HTTPConnection("127.0.0.1", 8053)) as connection:
            for number, name in enumerate(names):
                time.sleep(max(started + number / QUIET_RATE - time.monotonic(), 0))
                servers.ask(name, seconds=5)
                fetch(connection, "queries?limit=10")
        time.sleep(2)
        assert count_rows(folder) == len(names)
        checkpoint(folder)
        written = machine.bytes_written(machine.family(os.getpid())) - before
    if not written:
        sys.exit(f"{folder} is not on a disk; set TMPDIR to a folder that is")
    print(f"at {QUIET_RATE} a second, all processes: {written / len(names):,.0f} bytes a query")


def checkpoint(folder):
    with contextlib.closing(sqlite3.connect(folder / "queries.sqlite")) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def fill(folder, count):
    """Six days of 200,000 names by Zipf's law, from 50 named clients."""
    rng, path = random.Random(1), str(folder / "queries.sqlite")
    clients = skewed(range(50), SAMPLE, rng)
    sample = zip(skewed(made_up_names(200_000, 5), SAMPLE, rng), clients, strict=True)
    LogStore(path).close()
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = OFF; CREATE TEMP TABLE sample (name, client)")
        db.executemany("INSERT INTO sample VALUES (?, ?)", sample)
        for first in range(0, count, SAMPLE):
            db.execute(FILL, (first, time.time() - SIX_DAYS, SIX_DAYS / count))
        db.execute("UPDATE queries SET name = ?, client = ? WHERE id = 1", (RARE_NAME, RARE_CLIENT))
    with contextlib.closing(LogStore(path)) as store:
        store.add([])  # which sums them up


def reading_time(connection, path):
    """The median of as many requests as fit in two seconds, and of three at least."""
    runs = []
    while len(runs) < 3 or (len(runs) < 21 and sum(runs) < 2):
        started = time.perf_counter()
        fetch(connection, path.format(hour_ago=time.time() - 3600))
        runs.append(time.perf_counter() - started)
    return median(runs)


def measure_reading(new_folder, options):
    fill(folder := new_folder(), options.rows)
    size = (folder / "queries.sqlite").stat().st_size
    print(f"{options.rows:,} rows take {size / 2**20:,.0f} MiB")
    with server(folder), contextlib.closing(HTTPConnection("127.0.0.1", 8053)) as connection:
        assert len(json.loads(fetch(connection, "queries?name=needle"))["queries"]) == 1
        for title, path in READS.items():
            print(f"| {title} | {reading_time(connection, path) * 1000:,.0f} ms |", flush=True)


ROWS = {
    "hits": measure_hits,
    "loss": measure_loss,
    "bytes": measure_bytes,
    "reading": measure_reading,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=10, help="of each round of hits")
    parser.add_argument("--quiet-seconds", type=int, default=120, help="of counting bytes")
    parser.add_argument("--rows", type=int, default=1_200_000, help="of the log that is read")
    options = parser.parse_args()
    machine.seal_network()
    print(machine.describe(), end="\n\n")
    with tempfile.TemporaryDirectory() as name, servers.upstream(pathlib.Path(name)):
        for row in options.only:
            ROWS[row](lambda: pathlib.Path(tempfile.mkdtemp(dir=name)), options)


if __name__ == "__main__":
    main()
