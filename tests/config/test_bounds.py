"""Every number of the config has a bound, and works at it, compiled or not."""

import msgspec
import pytest

from namesieve.config.schema import Config, Count, Positive, Table
from namesieve.config.units import MAX_NUMBER, Duration, Size
from namesieve.errors import ConfigError
from namesieve.system.clock import Clock
from tests.support.lists import Loaded
from tests.support.messages import until, values
from tests.support.running import run

LARGEST = {Count: MAX_NUMBER, Positive: MAX_NUMBER, Duration: 2**31 - 1, Size: "8589934591GB"}


def numbers(table=Config, prefix=""):
    for field in msgspec.structs.fields(table):
        if isinstance(field.default, Table):
            yield from numbers(field.type, f"{field.name}.")
        elif isinstance(field.default, int | float) and not isinstance(field.default, bool):
            yield prefix + field.name, field.type


@pytest.mark.parametrize(("key", "kind"), list(numbers()), ids=[key for key, _ in numbers()])
def test_a_number_that_is_too_large_is_an_error_with_its_key(write, key, kind):
    for value in [2**63, 10**20, 10**400, *['"999999999999GB"'] * (kind is Size)]:
        with pytest.raises(ConfigError, match=key):
            Loaded(write("c.toml", f"{key} = {value}"))


def test_the_largest_numbers_serve(serve):
    largest = [(key, LARGEST[kind]) for key, kind in numbers() if "." in key]
    text = "".join(f"{key} = {value!r}\n" for key, value in largest)
    server = serve(text + "query_log.enabled = true", Clock(), state_dir="state")
    for tcp in (False, False, True):
        assert values(server.ask("a.example", tcp=tcp)) == ["192.0.2.1"]
    until(lambda: run("log", "--state-dir", "state").stdout.count("a.example") == 3, every=0.2)
    assert run("stats", "--state-dir", "state").returncode == 0
