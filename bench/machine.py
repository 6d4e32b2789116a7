"""A sealed network, two CPUs to pin to, and what processes use."""

import contextlib
import os
import pathlib
import platform
import shutil
import subprocess
import sys

SERVER_CPU, LOAD_CPU = sorted(os.sched_getaffinity(0))[0], sorted(os.sched_getaffinity(0))[-1]

_PACKAGES = {"dnsmasq": "dnsmasq-base", "ip": "iproute2", "kresd": "knot-resolver"}
_PACKAGES |= dict.fromkeys(("ldns-keygen", "ldns-signzone"), "ldnsutils")


def program(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    return path or sys.exit(
        f"{name} is missing; install the Debian package {_PACKAGES.get(name, name)}"
    )


def seal_network():
    """Start this program again where nothing can leave the machine."""
    if not os.environ.get("BENCH_SEALED"):
        user = [] if os.geteuid() == 0 else ["--map-root-user"]
        environment = {**os.environ, "BENCH_SEALED": "1"}
        os.execvpe(
            "unshare", ["unshare", "--net", *user, sys.executable, *sys.orig_argv[1:]], environment
        )
    subprocess.run([program("ip"), "link", "set", "lo", "up"], check=True)


def pinned(cpu, command):
    return ["taskset", "-c", str(cpu), *map(str, command)]


def family(pid):
    found = [pid]
    for path in pathlib.Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            found += [inner for child in path.read_text().split() for inner in family(int(child))]
    return found


def _sum_over(pids, pattern, read):
    total = 0
    for path in (path for pid in pids for path in pathlib.Path(f"/proc/{pid}").glob(pattern)):
        with contextlib.suppress(OSError):
            total += read(path.read_text())
    return total


def cpu_seconds(pids):
    return _sum_over(pids, "task/*/schedstat", lambda text: int(text.split()[0]) / 1e9)


def context_switches(pids):
    """Voluntary and involuntary ones, of every thread."""

    def read(text):
        return sum(int(line.split()[1]) for line in text.splitlines() if "ctxt_switches" in line)

    return _sum_over(pids, "task/*/status", read)


def pss_mib(pids):
    return _sum_over(
        pids, "smaps_rollup", lambda text: int(text.split("Pss:")[1].split()[0]) / 1024
    )


def bytes_written(pids):
    """To a disk, each time that a clean page is changed."""
    return _sum_over(pids, "io", lambda text: int(text.split("\nwrite_bytes:")[1].split()[0]))


def descriptors(pids):
    return sum(len(list(pathlib.Path(f"/proc/{pid}/fd").glob("*"))) for pid in pids)


def datagrams_sent():
    """By all processes of this namespace."""
    rows = [line.split() for line in pathlib.Path("/proc/net/snmp").read_text().splitlines()]
    return int(dict(zip(*(row for row in rows if row[0] == "Udp:"), strict=True))["OutDatagrams"])


def describe():
    lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), "?")
    system = f"Linux {platform.release()}, Python {platform.python_version()}"
    return f"{os.cpu_count()} cores of {model}, {system}"
