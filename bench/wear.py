"""Bytes that a full query log writes for a query, at two a second, under a simulated clock."""

import contextlib
import os
import random
import sys
import tempfile
import time
from unittest import mock

import dns.message
import dns.rrset
from msgspec.structs import replace

from bench import machine
from bench.load import made_up_names, skewed
from namesieve.config.schema import QueryLogConfig
from namesieve.querylog.events import Event, Reason
from namesieve.querylog.sender import BATCH_SECONDS, Batch, Targets
from namesieve.querylog.writer import Writer
from namesieve.rules.rule import BLOCK, Rule

RATE, START, TARGET = 2, 1_800_000_000, 3000
WRITEBACK_SECONDS = 30  # Linux's default
UPSTREAM, DEVICE = "tls://192.0.2.53:853#dns.example", ("laptop", "02:00:00:00:00:01")
VERDICTS = ["cached"] * 3 + ["forwarded", "blocked"]


def reply_for(name):
    reply = dns.message.make_response(dns.message.make_query(name, "A"))
    reply.answer.append(dns.rrset.from_text(f"{name}.", 60, "IN", "A", "192.0.2.1"))
    return reply.to_wire()


class Household:
    """50 clients that draw from 200,000 names by Zipf's law."""

    def __init__(self, writer, targets, total):
        rng, clients = random.Random(1), [f"10.0.0.{n}" for n in range(50)]
        self.now, self.count = START, 0
        self._writer, self._targets = writer, targets
        self._names = skewed(made_up_names(200_000, 5), total, rng)
        self._clients = skewed(clients, total, rng)
        self._replies = {name: reply_for(name) for name in set(self._names)}

    def date(self):
        return self.now

    def ask_until(self, count, batch_seconds):
        synced = self.now
        while self.count < count:
            self.now += batch_seconds
            due = min(int((self.now - START) * RATE), count)
            events = [self._event(n) for n in range(self.count, due)]
            self.count, self.now = due, min(self.now, START + count / RATE)
            if cause := self._writer.write(Batch(self._targets, events)):
                sys.exit(cause)
            if self.now >= synced + WRITEBACK_SECONDS:
                os.sync()
                synced = self.now
        os.sync()

    def _event(self, n):
        name, verdict = self._names[n], VERDICTS[n % 5]
        reason = Reason(verdict, "default", route=UPSTREAM, dnssec="insecure")
        if verdict == "forwarded":
            reason = replace(reason, upstream=UPSTREAM)
        elif verdict == "blocked":
            reason = Reason(verdict, "default", Rule(BLOCK, "lists/ads.txt", n, f"||{name}^"))
        when, seconds = START + n / RATE, 0.0123 * (verdict == "forwarded")
        return Event(when, self._clients[n], b"", self._replies[name], reason, seconds, *DEVICE)


def main():
    print(machine.describe())
    config = QueryLogConfig()
    full = int(config.max_age) * RATE
    warm, measured = full + 3600 * RATE, 6 * 3600 * RATE  # the longest step of the summaries
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Writer()) as writer:
        targets = Targets(f"{folder}/log", None, config.max_age, int(config.max_size), False)
        household = Household(writer, targets, warm + measured)
        with mock.patch.object(time, "time", household.date):
            household.ask_until(full, 2000)
            household.ask_until(warm, BATCH_SECONDS)
            before = machine.bytes_written([os.getpid()])
            household.ask_until(warm + measured, BATCH_SECONDS)
            written = (machine.bytes_written([os.getpid()]) - before) / measured
    if not written:
        sys.exit(f"{folder} is not on a disk; set TMPDIR to a folder that is")
    verdict = "met" if written <= TARGET else "missed"
    print(f"a full log: {written:,.0f} bytes a query (at most {TARGET:,}: {verdict})")


if __name__ == "__main__":
    main()
