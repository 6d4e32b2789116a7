"""Run in a namespace whose resolv.conf lists both servers. glibc asks while they come and go."""

import itertools
import os
import pathlib
import signal
import socket
import threading
import time

from tests.support.messages import errors, until
from tests.support.programs import answers
from tests.support.running import Process, put
from tests.support.upstream import Upstream

ADDRESSES = {"first": "127.0.0.2", "second": "127.0.0.3"}


def resolves(name):
    try:
        return socket.getaddrinfo(name, None, socket.AF_INET)[0][4][0]
    except socket.gaierror as error:
        return error.errno


def blocks(ip, name):
    return (reply := answers((ip, 53), name)) and errors(reply) == [15]


class Household(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self.blocked, self.wrong, self.rounds = ["ads.example"], [], 0

    def run(self):
        for self.rounds in itertools.count():
            expected = {f"n{self.rounds}.example.": "192.0.2.1"}
            expected |= {f"{name}.": socket.EAI_NONAME for name in self.blocked[:]}
            found = {name: resolves(name) for name in expected}
            self.wrong += [found] * (found != expected)
            time.sleep(0.01)

    def go_on(self):
        goal = self.rounds + 5
        until(lambda: self.rounds > goal, 30)


def main(servers):
    os.environ["NAMESIEVE_TOKEN"] = os.environ["NAMESIEVE_FOLLOW_TOKEN"] = "the-token"
    first, second, ads = map(pathlib.Path, ("first.toml", "second.toml", "ads.txt"))
    ads.write_text("ads.example\n")
    first.write_text(f"""
        upstreams = ["{Upstream().address}"]
        web = "127.0.0.2:8053"
        lists = [{{source = "ads.txt"}}]
    """)
    second.write_text('follow = "http://127.0.0.2:8053"\nworkers = 2\n')
    home = Household()

    def start(which):
        flags = ["-c", f"{which}.toml", "-l", ADDRESSES[which], "--state-dir", which]
        servers[which] = Process(*flags, start_new_session=True)
        servers[which].wait_for("try ")

    def kill(which, is_last=False):
        # This waits for the end of its log, and so for its children, which hold its ports too.
        (server := servers.pop(which)).end(signal.SIGKILL)
        assert "Traceback" not in server.log, server.log
        if not is_last:
            home.go_on()

    def add(path, line, name, where=ADDRESSES):
        put(path, f"{path.read_text()}\n{line}\n")
        for ip in map(ADDRESSES.get, where):
            until(lambda ip=ip: all(blocks(ip, name) for _ in range(20)), 30, 0.05)  # each worker

    def in_step():
        servers["second"].wait_for("(?<!not )in step with")

    start("first")
    start("second")
    in_step()
    home.start()
    add(first, 'block = ["edit.example"]', "edit.example")
    home.blocked.append("edit.example")
    kill("first")
    add(second, 'rules = [{block = ["own.example"]}]', "own.example", ["second"])
    start("first")
    kill("second")
    add(ads, "missed.example", "missed.example", ["first"])
    start("second")
    in_step()
    home.blocked.append("missed.example")
    kill("first")

    # After a power cut, the follower may be the only one that comes back.
    assert home.wrong == [], home.wrong
    kill("second", is_last=True)
    start("second")
    assert resolves("fresh.example.") == "192.0.2.1"
    assert {resolves(f"{name}.") for name in home.blocked} == {socket.EAI_NONAME}
    print("no look-up failed")


if __name__ == "__main__":
    running = {}
    try:
        main(running)
    finally:
        for item in running.values():
            os.killpg(item.process.pid, signal.SIGKILL)
            print(item.log)
