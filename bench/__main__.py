"""namesieve beside the C servers, in turns, in one run."""

import argparse
import pathlib
import tempfile
from statistics import median

from bench import chart, machine, servers
from bench.report import cell
from bench.works import EVERY, WORKS, Data, measure

CHARTED = ("hits", "blocked", "misses", "mix")


def verdicts(work, runs):
    found = []
    for ours, comparison, factor, other in work.targets:
        if ours in runs and other in runs:
            ratio = median(runs[ours]) / median(runs[other])
            is_met = ratio >= factor if comparison == ">=" else ratio <= factor
            who = "" if ours == "namesieve" else f"{ours} "
            result = "met" if is_met else "**missed**"
            found.append(f"{who}{ratio:.2f}x {other} ({comparison} {factor}: {result})")
    return "; ".join(found)


def main():
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("works", nargs="*", help=f"any of: {' '.join(WORKS)}")
    parser.add_argument(
        "--servers",
        default=",".join(name for name in EVERY if name != "with rules"),
        help="default: %(default)s",
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--chart", type=pathlib.Path, help="write the README's chart here")
    options = parser.parse_args()
    names = options.servers.split(",")
    if unknown := (set(options.works) - set(WORKS)) | (set(names) - set(EVERY)):
        parser.error(f"unknown: {', '.join(unknown)}")
    machine.seal_network()
    print(machine.describe())
    results, unit = {}, None
    with tempfile.TemporaryDirectory() as folder, servers.upstream(pathlib.Path(folder)):
        data = Data(pathlib.Path(folder))
        print(f"\n| work | {' | '.join(names)} | target |\n|{' --- |' * (len(names) + 2)}")
        for key in options.works or WORKS:
            work = WORKS[key]
            runs = results[key] = measure(
                work, [n for n in work.servers if n in names], data, options
            )
            if work.unit != unit:
                print(f"| *{(unit := work.unit)}* |{' |' * (len(names) + 1)}")
            cells = " | ".join(cell(runs.get(name)) for name in names)
            print(f"| {work.title} | {cells} | {verdicts(work, runs)} |", flush=True)
    if options.chart and all(len(results.get(key, ())) == len(names) for key in CHARTED):
        options.chart.write_text(chart.draw({WORKS[key].title: results[key] for key in CHARTED}))


main()
