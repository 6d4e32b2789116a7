"""What the compiled modules and the ready reply earn: the server with each of them taken out."""

import argparse
import functools
import pathlib
import shutil
import tempfile

from bench import machine, servers
from bench.report import cell
from bench.works import WORKS, Data, measure

ROWS = ("hits", "blocked", "local", "misses", "first")
# A compiled module needs those whose C types it uses, so they can only go from the top down.
_PIPELINE = ("listen/*", "pipeline/*")
LEFT_OUT = {
    "nothing": (),
    "sorting": ("rules/sorting*",),
    "rawports": ("upstream/rawports*",),
    "and upstream": ("upstream/*",),
    "batches": ("listen/*",),
    "and pipeline": _PIPELINE,
    "and rules, cache": (*_PIPELINE, "rules/*", "cache/*"),
    "all compiled": ("*/*",),
    "and ready reply": ("*/*",),
}


def add_servers(folder):
    for number, (name, patterns) in enumerate(LEFT_OUT.items()):
        build = folder / f"build{number}"
        package = shutil.copytree(servers.ROOT / "build/compiled/namesieve", build / "namesieve")
        for pattern in patterns:
            for path in package.glob(f"{pattern}.so"):
                path.unlink()
        if name == "and ready reply":
            with open(package / "pipeline/ready.py", "a") as file:
                file.write("ReadyReplies.reply_to = lambda *_: None\n")
        servers.SERVERS[name] = functools.partial(servers.SERVERS["namesieve"], build=build)


def main():
    parser = argparse.ArgumentParser("python -m bench.earnings", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1)
    options = parser.parse_args()
    machine.seal_network()
    print(machine.describe())
    with tempfile.TemporaryDirectory() as folder, servers.upstream(pathlib.Path(folder)):
        data = Data(pathlib.Path(folder))
        add_servers(data.folder)
        rows = [measure(WORKS[key], LEFT_OUT, data, options) for key in ROWS]
    print(f"\n| taken out | {' | '.join(WORKS[key].title for key in ROWS)} |")
    print(f"|{' --- |' * (len(ROWS) + 1)}")
    for name in LEFT_OUT:
        print(f"| {name} | {' | '.join(cell(runs.get(name)) for runs in rows)} |")


main()
