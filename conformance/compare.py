"""Put the same broken name servers to five recursors, and print who finds the right answer."""

import argparse
import asyncio
import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import dns.asyncquery
import dns.exception
import dns.message
import dns.rcode

from conformance.network import isolate
from conformance.recursors import RECURSORS, recursing
from conformance.servers import HOST, PORT
from tests.recursion.flaws import FLAWS, pairs, site_with
from tests.recursion.sites import RIGHT, WRONG, Site, internet

Case = tuple[str, ...]  # the names of its flaws

AT_ONCE = 12  # sites for one run of a recursor; with many more, one flaw spoils the next
SPACING = 0.3  # seconds between their visits, so that no recursor waits for the CPU


async def ask(name: str, rtype: str) -> dns.message.Message | None:
    """As a stub resolver does: once more after 5 s of silence, or after SERVFAIL."""
    query = dns.message.make_query(name, rtype, use_edns=0)
    for _ in range(2):
        with contextlib.suppress(dns.exception.DNSException, OSError):
            reply = await dns.asyncquery.udp(query, HOST, 5, PORT)
            if reply.rcode() != dns.rcode.SERVFAIL:
                return reply
    return None


async def visit_all(recursor: str, cases: list[Case], home: Path) -> list[str]:
    async def visit(number: int, site: Site) -> str:
        await asyncio.sleep(1 + number * SPACING)
        return await site.visit(ask)

    world = internet()
    sites = [site_with(world, case, number) for number, case in enumerate(cases)]
    async with world.listening(53, str):
        for version in {4, 6} - sites[0].routes:
            subprocess.run(f"ip -{version} route del local default dev lo".split(), check=True)
        with contextlib.ExitStack() as stack:
            await asyncio.to_thread(stack.enter_context, recursing(recursor, home, world.hints()))
            return await asyncio.gather(*(visit(*each) for each in enumerate(sites)))


def run(recursor: str, cases: list[Case]) -> list[str]:
    """In a network namespace of its own. All the cases have the same routes."""
    isolate()
    Path("/proc/sys/net/ipv6/ip_nonlocal_bind").write_text("1")  # which holds for it alone
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with tempfile.TemporaryDirectory(prefix="compare-") as home:
        return asyncio.run(visit_all(recursor, cases, Path(home)))


def batches(cases: list[Case]) -> list[list[Case]]:
    by_routes = defaultdict(list)
    for case in cases:
        by_routes[frozenset(site_with(internet(), case).routes)].append(case)
    return [x[at : at + AT_ONCE] for x in by_routes.values() for at in range(0, len(x), AT_ONCE)]


def row(cells: list[str], title: str) -> None:
    print("".join(f"{cell:<11}" for cell in cells) + title)


def main() -> int:
    parser = argparse.ArgumentParser(prog="compare", description=__doc__)
    parser.add_argument("--pairs", type=int, default=100, metavar="N", help="pairs of flaws")
    parser.add_argument("--seed", type=int, default=0, help="chooses the pairs")
    parser.add_argument("-k", default="", metavar="TEXT", help="only cases with this in their name")
    parser.add_argument("-j", type=int, default=15, metavar="N", help="recursors at once")
    args = parser.parse_args()
    cases: list[Case] = [*((name,) for name in FLAWS), *pairs(args.pairs, args.seed)]
    cases = [case for case in cases if args.k in " + ".join(case)]
    jobs = [(recursor, batch) for batch in batches(cases) for recursor in RECURSORS]
    verdicts: dict[Case, list[str]] = {case: [] for case in cases}
    with multiprocessing.Pool(args.j, maxtasksperchild=1) as pool:
        for (_, batch), results in zip(jobs, pool.starmap(run, jobs, 1), strict=True):
            for case, verdict in zip(batch, results, strict=True):
                verdicts[case].append(verdict)
    row(list(RECURSORS), "")
    for case, cells in verdicts.items():
        row(cells, " + ".join(case))
    for size, title in ((1, "flaws"), (2, "pairs")):
        rows = [cells for case, cells in verdicts.items() if len(case) == size]
        counts = [Counter(column) for column in zip(*rows, strict=True)]
        for verdict in (RIGHT, WRONG) if rows else ():
            row([str(count[verdict]) for count in counts], f"{verdict} of {len(rows)} {title}")
    behind = [
        case
        for case, (ours, *others) in verdicts.items()
        if ours == WRONG or (ours != RIGHT and others.count(RIGHT) >= 2)
    ]
    for case in behind:
        print("namesieve is wrong, or fails where two others do not:", " + ".join(case))
    return 1 if behind else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except OSError as error:
        sys.exit(str(error))
