"""Runs a command in a fork of a process that has done the imports, which are most of its cost.

The command still has a process, a folder, an environment and an exit status of its own.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import time

SECONDS = 60
_IMPORTS = ("namesieve.cli.terminal", "namesieve.service.supervisor")
_idle = []


class _Parent:
    """It runs one command at a time, and ends with its line."""

    def __init__(self):
        self._line, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(theirs.fileno()), *_IMPORTS],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                cwd="/",
            )
        atexit.register(self._close)

    def _close(self):
        self._line.close()
        self._process.wait()

    def run(self, arguments, streams):
        request = json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode()
        socket.send_fds(self._line, [request], [stream.fileno() for stream in streams])
        return int(self._line.recv(99))


def run_forked(arguments, input=""):
    try:
        parent = _idle.pop()
    except IndexError:
        parent = _Parent()
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(3)]
        streams[0].write(input)
        streams[0].seek(0)
        status = parent.run(arguments, streams)
        _idle.append(parent)
        for stream in streams:
            stream.seek(0)
        result = subprocess.CompletedProcess(arguments, status, *(s.read() for s in streams[1:]))
    assert status != -signal.SIGALRM, f"it took over {SECONDS} s: {result}"
    return result


def _fork_for_each_request(line):
    """Returns only in a fork."""
    while True:
        request, descriptors, _, _ = socket.recv_fds(line, 1 << 20, 3)
        if not request:
            os._exit(0)
        if not (pid := os.fork()):
            return json.loads(request), descriptors
        for descriptor in descriptors:
            os.close(descriptor)
        line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _main(descriptor, *modules):
    for module in modules:
        importlib.import_module(module)
    assert "namesieve.cli.installed" not in sys.modules  # it must see each test's environment
    gc.freeze()
    with socket.socket(fileno=int(descriptor)) as line:
        (sys.argv[1:], folder, environment), descriptors = _fork_for_each_request(line)
    signal.alarm(SECONDS)
    for number, descriptor in enumerate(descriptors):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    runpy.run_module("namesieve", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
