import errno
import ipaddress
import itertools
import random
from types import SimpleNamespace

import pytest

from namesieve.pipeline import pacer
from namesieve.system.address import socket_address
from namesieve.upstream.ports import Port
from tests.recursion.hierarchy import Hierarchy, on_loopback


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch, world):
    """Whatever a referral says, no packet leaves. The choice of servers is seeded too."""

    def checked(ip, port):
        if ipaddress.ip_address(ip).version not in world.routes:
            raise OSError(errno.ENETUNREACH, "Network is unreachable")
        return socket_address(on_loopback(ip), port)

    monkeypatch.setattr("namesieve.upstream.udp.RawPort", Port)  # which has no such hook
    for module in ("ports", "tcp"):
        monkeypatch.setattr(f"namesieve.upstream.{module}.socket_address", checked)
    for module in ("servers", "choice"):
        monkeypatch.setattr(f"namesieve.recursion.{module}.random", random.Random(0))
    # On the real clock, the machine's load would decide which look-up gets which random number.
    ticks = itertools.count(1, pacer.SLICE / 16)
    monkeypatch.setattr(pacer, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))


@pytest.fixture
def world():
    return Hierarchy()
