"""Fifty followers: how soon all have a change, and what they cost the first server at rest."""

import contextlib
import os
import pathlib
import tempfile
import time

import dns.rcode
import httpx2

import namesieve
from bench import machine, servers
from namesieve.service.offer import HOLD_SECONDS

FOLLOWERS, WEB, TOKEN = 50, "127.0.0.1:5380", "the-token"
ALONE_SECONDS = 8


def by_thread(pids):
    threads = [int(t) for pid in pids for t in os.listdir(f"/proc/{pid}/task")]
    found = {}
    for thread in threads:
        with contextlib.suppress(OSError):
            task = pathlib.Path(f"/proc/{thread}/task/{thread}")
            nanoseconds, _, turns = map(int, (task / "schedstat").read_text().split())
            found[thread] = nanoseconds / 1e9, turns
    return found


def at_rest(title, pid, seconds, folder):
    """Threads come and go, and take their counts with them, so each is read every second."""
    pids, started = machine.family(pid), time.time()
    before, after = by_thread(pids), {}
    for _ in range(int(seconds)):
        time.sleep(1)
        after |= by_thread(pids)
    cpu, wakes = (
        sum(counts[n] - before.get(thread, (0, 0))[n] for thread, counts in after.items())
        for n in (0, 1)
    )
    written = [str(p.relative_to(folder)) for p in folder.rglob("*") if p.stat().st_mtime > started]
    print(
        f"{title}: {cpu / seconds:.2%} of a core, {wakes / seconds:.1f} wake-ups a second, "
        f"{machine.pss_mib(pids):.0f} MB; written on any server: {written or 'nothing'}",
        flush=True,
    )


def time_until(title, followers, name, is_blocked):
    started, rcode = time.perf_counter(), dns.rcode.NXDOMAIN if is_blocked else dns.rcode.NOERROR
    for follower in followers:
        while servers.ask(name, follower.address[1], 10).rcode() != rcode:
            if time.perf_counter() - started > 30:
                raise SystemExit(f"{title} does not arrive")
            time.sleep(0.02)
    print(
        f"{title}: on all {len(followers)} after {time.perf_counter() - started:.1f} s", flush=True
    )


def main():
    machine.seal_network()
    print(machine.describe())
    os.environ["NAMESIEVE_TOKEN"] = TOKEN
    with contextlib.ExitStack() as stack:
        folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        config = servers.written(folder / "config", f'web = "{WEB}"\nquery_log.enabled = false')
        names = servers.written(folder / "list", "\n".join(f"ad{n}.example" for n in range(1000)))
        command = servers.namesieve_command(
            *("-c", config, "-f", names, "--state-dir", folder / "state", "-p", servers.PORT),
            *("-s", f"127.0.0.1:{servers.UPSTREAM_PORT}"),
            build="src",
        )
        stack.enter_context(servers.upstream(folder))
        first = stack.enter_context(servers.running(command))
        headers = {"authorization": f"Bearer {TOKEN}"}
        api = httpx2.Client(base_url=f"http://{WEB}/api/v1/", headers=headers, trust_env=False)
        token = api.post("issue_token", json={"name": "all"}, timeout=30).json()["token"]
        time.sleep(2)
        at_rest("alone", first.pid, ALONE_SECONDS, folder)

        keys = {"follow": f"http://{WEB}", "follow_token": token, "listen": ["127.0.0.1:0"]}
        followers = [
            stack.enter_context(namesieve.Server(state_dir=str(folder / str(n)), **keys))
            for n in range(FOLLOWERS)
        ]
        time_until("the first copy, from the last start", followers, "ad1.example", True)
        config.write_text(config.read_text() + 'block = ["edit.example"]\n')
        time_until("an edit by hand", followers, "edit.example", True)
        names.write_text(names.read_text() + "listed.example\n")
        time_until("a changed list", followers, "listed.example", True)
        api.post("pause")
        time_until("a pause", followers, "ad1.example", False)
        time.sleep(3)
        at_rest(f"with {FOLLOWERS} followers", first.pid, HOLD_SECONDS, folder)
        states = [item["state"] for item in api.get("followers").json()["followers"]]
        print(f"in step: {states.count('in step')} of {FOLLOWERS}")


if __name__ == "__main__":
    main()
