"""Code in C closes its own descriptors alone, and has room for its numbers."""

import os
import subprocess
import sys

import pytest

from tests.compiled.test_equality import compiled

SCRIPT = """
import os, sys
sys.path.append(sys.argv[1])
from rawports import RawPort
before = os.listdir("/proc/self/fd")
try:
    RawPort({})
except (TypeError, ValueError, OverflowError):
    pass
assert os.listdir("/proc/self/fd") == before
"""


@pytest.mark.parametrize("arguments", ["'127.0.0.1', 9", "None, 9", "'x', 9", "'::1', 65536"])
def test_whatever_the_arguments_the_same_descriptors_stay_open(arguments):
    folder = compiled("upstream/rawports").parent
    script = SCRIPT.format(arguments)
    subprocess.run([sys.executable, "-c", script, folder], input=b"", check=True)


def test_the_largest_rcode_is_written_as_in_python():
    script = (
        "from namesieve.wire import edns; print(edns.__file__, edns.record(b'', 0, 4095).hex())"
    )
    env = {**os.environ, "PYTHONPATH": str(compiled("wire/edns").parents[2])}
    path, wire = subprocess.check_output([sys.executable, "-c", script], env=env, text=True).split()
    assert (path.endswith(".so"), wire) == (True, "00002904d0ff0000000000")
