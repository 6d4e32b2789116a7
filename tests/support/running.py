"""A server in this process on a manual clock, and one in a process of its own."""

import contextlib
import os
import pathlib
import re
import shutil
import subprocess
import sys
import threading

from namesieve.config.source import Source
from namesieve.library.thread import ServerThread
from namesieve.service.supervisor import Supervisor
from namesieve.system.loops import new_loop
from tests.support.forks import run_forked
from tests.support.messages import WAIT, Client, question, until

COMMAND = [sys.executable, "-m", "namesieve"]


class Asking:
    def client(self, **options):
        return Client(self.address, **options)

    def send(self, message, **options):
        with self.client(**options) as client:
            return client.send(message).read()

    def ask(self, name, rtype="A", tcp=False, source=None, **options):
        return self.send(question(name, rtype, **options), tcp=tcp, source=source)


class Hosted(ServerThread):
    def call(self, function):
        """Run a function between two queries."""

        async def run():
            return function()

        return self.wait_for(run())


class Running(Asking):
    def __init__(self, path, clock, overrides):
        self.path, self.clock = path, clock
        source = Source(str(path), overrides=overrides, keeps_state=False)
        self.service = Supervisor(source, clock)
        self.hosted = Hosted(self.service, new_loop)
        self.hosted.started.result()
        self.resolver = self.service.serving.resolver

    @property
    def address(self):
        return self.address_of(self.service.addresses[0].scheme)

    def address_of(self, scheme):
        address = next(item for item in self.service.addresses if item.scheme == scheme)
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host), address.port

    def advance(self, seconds):
        self.hosted.call(lambda: self.clock.advance(seconds))

    def start(self, name, rtype="A", **options):
        """Send a query that must wait for an upstream, and return the client."""
        forwarder = self.resolver.lookups
        before = self.hosted.call(lambda: forwarder.waiting)
        client = self.client().send(question(name, rtype, **options))
        until(lambda: self.hosted.call(lambda: forwarder.waiting) > before)
        return client

    def settle(self):
        pool = self.resolver.lookups.pool
        until(lambda: not self.hosted.call(lambda: len(pool.timers) or self.is_checking(pool)))

    @staticmethod
    def is_checking(pool):
        return any(upstream.check for upstream in pool.upstreams.values())

    def reload(self, text=None):
        async def edit_and_reload():
            """In one turn of the loop, or the watcher could add a reload of its own."""
            if text is not None:
                self.path.write_text(text)
            await self.service.reload()

        self.hosted.wait_for(edit_and_reload())

    def stop(self):
        self.hosted.stop()


class Process(Asking):
    def __init__(self, *arguments, prefix=(), **options):
        self.lines = []
        self.process = subprocess.Popen(
            [*prefix, *COMMAND, "serve", *map(str, arguments)],
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr as stream:
            for line in stream:
                self.lines.append(line)

    @property
    def log(self):
        return "".join(self.lines)

    def wait_for(self, pattern):
        until(lambda: re.search(pattern, self.log) or not self._reader.is_alive(), 30)
        match = re.search(pattern, self.log)
        assert match, self.log
        return match

    @property
    def address(self):
        return "127.0.0.1", int(self.wait_for(r"try .*:(\d+)")[1])

    def end(self, number):
        self.process.send_signal(number)
        status = self.process.wait(WAIT)
        self._reader.join(WAIT)
        return status


def run(*arguments, prefix=(), **options):
    """With a prefix, or any option but `input`, it starts a new interpreter."""
    words = list(map(str, arguments))
    if prefix or options.keys() - {"input"}:
        options = {"capture_output": True, "text": True, "timeout": 60, **options}
        result = subprocess.run([*prefix, *COMMAND, *words], **options)
    else:
        result = run_forked(words, options.get("input") or "")
    assert "Traceback" not in str(result.stderr), result.stderr
    return result


def put(path, content):
    """Write a file in one step. A server could take the empty one between two for an edit."""
    path = pathlib.Path(path).resolve()
    new = path.with_name(f".{path.name}.new")
    new.write_bytes(content.encode() if isinstance(content, str) else content)
    if path.exists():
        os.chown(new, path.stat().st_uid, path.stat().st_gid)
        shutil.copymode(path, new)
    new.replace(path)


def _status_of(pid):
    """Its state and its parent, or nothing if it is gone."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b") ")[2].split()[:2]
    return []


def is_running(pid):
    return _status_of(pid)[:1] not in ([], [b"Z"], [b"X"])


def children_of(parent, module=""):
    """By each process's parent, as a thread's own list of children moves when that thread ends."""
    found = set()
    for pid in filter(str.isdigit, os.listdir("/proc")):
        if _status_of(pid)[1:] == [b"%d" % parent]:
            with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb") as file:
                if f"\0namesieve.{module}".encode() in file.read():
                    found.add(int(pid))
    return found
