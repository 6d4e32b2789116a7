"""Durations and sizes, as people write them."""

import math
import re

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}
_PART = r"([0-9]+(?:\.[0-9]+)?)\s*(ms|[smhdw])\s*"
_MAX_SECONDS = 2**31 - 1
ENDLESS = _MAX_SECONDS  # the length of a pause that lasts until it is resumed
# The largest number that TOML has, and that compiled code holds.
MAX_NUMBER = 2**63 - 1


class Duration(float):
    """In seconds."""

    @classmethod
    def parse(cls, value: object) -> "Duration":
        seconds = math.nan
        if isinstance(value, int | float) and not isinstance(value, bool):
            seconds = value
        elif isinstance(value, str) and re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
            seconds = float(value)
        elif isinstance(value, str) and re.fullmatch(f"(?:{_PART})+", value):
            seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_PART, value))
        if not 0 <= seconds <= _MAX_SECONDS:
            raise ValueError(f'{value!r} is not a duration; write it like "500ms", "2s" or "1d"')
        return cls(seconds)


class Size(int):
    """In bytes."""

    @classmethod
    def parse(cls, value: object) -> "Size":
        match = re.fullmatch(r"([0-9]{1,19}(?:\.[0-9]+)?)\s*([kmg]?)(?:i?b)?", str(value).lower())
        if not match:
            raise ValueError(f'{value!r} is not a size; write it like "256KB" or "64MB"')
        if (size := cls(float(match[1]) * _BYTES[match[2]])) > MAX_NUMBER:
            raise ValueError(f'{value!r} is too large; write it like "256KB" or "64MB"')
        return size


def is_endless(seconds_left: float) -> bool:
    return seconds_left > ENDLESS / 2


def short_duration(seconds: float) -> str:
    for unit in "dhm":
        if seconds >= 2 * _SECONDS[unit]:
            return f"{seconds / _SECONDS[unit]:.0f} {unit.replace('m', 'min')}"
    return f"{seconds:.0f} s"
