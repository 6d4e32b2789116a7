"""The kinds of work, and how one server is measured at each."""

import functools
import random
import shutil
import statistics
import sys
from dataclasses import dataclass, field

import trustme

from bench import machine, servers
from bench.load import dnsperf, made_up_names, mixed_case, skewed, write_queries

EVERY = tuple(servers.SERVERS)
OURS = ("namesieve", "pure Python")


class WrongAnswerError(Exception):
    pass


class Data:
    """Made once, on first use."""

    def __init__(self, folder):
        self.folder = folder
        self.rng = random.Random(1)
        self.hot = made_up_names(5000, 1)
        self.few_blocked = made_up_names(50_000, 2)

    @functools.cached_property
    def million(self):
        return made_up_names(1_000_000, 3)

    @functools.cached_property
    def certificate(self):
        path = self.folder / "tls.pem"
        trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(path)
        return path

    def queries(self, kind):
        path, rng, hot = self.folder / f"{kind}.queries", self.rng, self.hot
        if not path.exists():
            names = {
                "hot": lambda: hot,
                "cookies": lambda: hot * 60,
                "case": lambda: [mixed_case(name, rng) for name in hot * 60],
                "blocked": lambda: (f"n{n}.{rng.choice(self.few_blocked)}" for n in range(900_000)),
                "local": lambda: (f"n{n}.local.bench" for n in range(900_000)),
                "misses": lambda: (f"n{n}.{hot[n % 5000]}" for n in range(400_000)),
                "mix": self._mix,
            }[kind]()
            write_queries(path, names, rng if kind == "cookies" else None)
        return path

    def _mix(self):
        """200,000 names by Zipf's law, of which a sixth are blocked."""
        names = made_up_names(170_000, 4) + self.few_blocked[:30_000]
        self.rng.shuffle(names)
        return skewed(names, 900_000, self.rng)


def check_answers(data, blocked):
    """SmartDNS blocks with an empty answer, and the others with NXDOMAIN."""
    for name, expected in [
        *((name, [servers.UPSTREAM_ADDRESS]) for name in data.hot[::250]),
        ("x.local.bench", [servers.LOCAL_ADDRESS]),
        (f"x.{blocked[-1]}", []),
    ]:
        reply = servers.ask(name.title())
        found = [item.to_text() for records in reply.answer for item in records]
        if found != expected or reply.rcode() not in (0, 3):
            raise WrongAnswerError(f"{name}: {found}")


def check_outcome(outcome):
    wrong = sum(
        count for code, count in outcome.rcodes.items() if code not in ("NOERROR", "NXDOMAIN")
    )
    if not outcome.answered or wrong + outcome.sent - outcome.answered > outcome.sent / 1000:
        raise WrongAnswerError(f"{outcome.sent} sent, but {outcome.rcodes}")


@dataclass
class Work:
    title: str
    unit: str
    servers: tuple
    targets: list = field(default_factory=list)  # ours, the comparison, the factor, theirs

    def blocked(self, data):
        return data.million if "million" in self.title else data.few_blocked


@dataclass
class Throughput(Work):
    kind: str = "hot"
    mode: str = "udp"

    def measure(self, name, data, seconds):
        tls = data.certificate if self.mode == "dot" else None
        path, is_new = data.queries(self.kind), self.kind in ("blocked", "local", "misses", "mix")
        with servers.start(name, data.folder, self.blocked(data), tls) as process:
            # Some caches keep each spelling apart, and are given the time to learn the file's.
            dnsperf(data.queries("hot") if is_new else path, once=True, seconds=10)
            before = servers.cpu_seconds(process)
            outcome = dnsperf(path, seconds, self.mode, once=is_new)
            used = servers.cpu_seconds(process) - before
            check_outcome(outcome)
            check_answers(data, self.blocked(data))
        return outcome.answered / used / 1000


@dataclass
class Latency(Work):
    def measure(self, name, data, seconds):
        is_reloading = "reload" in self.title and name in OURS
        blocked = self.blocked(data) if is_reloading else data.few_blocked
        with servers.start(name, data.folder, blocked):
            dnsperf(data.queries("hot"), once=True)
            if is_reloading:
                outcome = self._during_reload(data)
            else:
                outcome = dnsperf(data.queries("hot"), seconds, rate=10_000, timed=True)
            check_outcome(outcome)
        return statistics.quantiles(outcome.latencies, n=100)[98] * 1e6

    def _during_reload(self, data):
        """Keep the latencies from the edit until the new name is blocked."""
        path = data.folder / f"plain{len(data.million)}.list"
        size, name = path.stat().st_size, f"new{data.rng.random()}.example"
        with open(path, "a") as file:
            file.write(name + "\n")
        whole = dnsperf(data.queries("hot"), 1, rate=10_000, timed=True)
        while servers.ask(name).rcode() != 3:
            part = dnsperf(data.queries("hot"), 1, rate=10_000, timed=True)
            check_outcome(part)
            whole.latencies += part.latencies
        with open(path, "a") as file:
            file.truncate(size)
        return whole


@dataclass
class Memory(Work):
    def measure(self, name, data, seconds):
        with servers.start(name, data.folder, data.million) as process:
            dnsperf(data.queries("hot"), 1)
            check_answers(data, data.million)
            return machine.pss_mib(machine.family(process.pid))


@dataclass
class Start(Work):
    def measure(self, name, data, seconds):
        if "first" in self.title:
            shutil.rmtree(data.folder / "state", ignore_errors=True)
        elif name in OURS:
            with servers.start(name, data.folder, data.million):
                pass
        with servers.start(name, data.folder, data.million) as process:
            check_answers(data, data.million)
            return process.start_seconds


def _rate(title, other, factor, among=EVERY, **how):
    targets = [("namesieve", ">=", factor, other)]
    return Throughput(title, "thousand queries per CPU-second", among, targets, **how)


def _at_most(kind, title, unit, factor, other, among=EVERY):
    return kind(title, unit, among, [("namesieve", "<=", factor, other)])


_STREAMS = (*OURS, "Unbound", "dnsdist")
WORKS = {
    "hits": _rate("cache hits", "Unbound", 1.2),
    "case": _rate("hits, mixed case", "Unbound", 0.9, kind="case"),
    "cookies": _rate("hits, new cookie each", "Unbound", 0.9, kind="cookies"),
    "list": _rate("hits, million-name list", "Unbound", 0.9),
    "blocked": _rate("blocked, new names", "Unbound", 0.85, kind="blocked"),
    "local": _rate("wildcard, new names", "Unbound", 0.85, kind="local"),
    "misses": _rate("misses", "Unbound", 1.3, kind="misses"),
    "tcp": _rate("hits over TCP", "Unbound", 0.7, _STREAMS, mode="tcp"),
    "tls": _rate("hits over TLS", "Unbound", 0.7, _STREAMS, mode="dot"),
    "mix": _rate("skewed mix", "dnsdist", 1.0, kind="mix"),
    "p99": _at_most(Latency, "p99 at 10,000 a second", "microseconds", 2, "Unbound"),
    "reload": _at_most(
        Latency, "p99 in a million-name reload", "microseconds", 2, "Unbound", (*OURS, "Unbound")
    ),
    "memory": _at_most(Memory, "memory, million names", "MiB", 0.9, "dnsmasq"),
    "first": _at_most(Start, "first start, million names", "seconds", 1.3, "dnsmasq"),
    "later": _at_most(Start, "later start, million names", "seconds", 0.6, "dnsmasq"),
}
WORKS["hits"].targets.append(("pure Python", ">=", 0.6, "dnsmasq"))


def measure(work, names, data, options):
    """The servers take turns, so that a drift in the machine's speed hits all alike."""
    runs = {name: [] for name in names}
    for turn in range(options.rounds):
        order = list(runs)
        for name in order[turn % len(order) :] + order[: turn % len(order)]:
            try:
                runs[name].append(work.measure(name, data, options.seconds))
            except (WrongAnswerError, OSError) as error:
                if name in OURS:
                    sys.exit(f"{name} answered wrongly at {work.title}: {error}")
                print(f"{name}, {work.title}: not counted: {error!r}", file=sys.stderr)
    return {name: values for name, values in runs.items() if values}
