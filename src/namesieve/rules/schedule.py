"""Weekly schedules, by the clock on the wall."""

import re
from collections.abc import Iterable
from datetime import datetime
from zoneinfo import ZoneInfo

from namesieve.errors import ConfigError

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = 24 * 60
_WEEK = 7 * _DAY
_SPAN = re.compile(r"([a-z,\s-]*?)\s*(?:(\d\d?):([0-5]\d)\s*-\s*(\d\d?):([0-5]\d))?")
_FORMS = 'write it like "mon-fri 21:00-07:00", "sat,sun" or "12:00-13:00"'


class Expiry:
    """In force until a moment, once."""

    def __init__(self, end: float) -> None:
        self.end = end

    def covers(self, wall_time: float) -> bool:
        return wall_time < self.end


class Schedule:
    """Spans of the week in one time zone."""

    def __init__(self, timezone: str, times: Iterable[str]) -> None:
        try:
            self._zone = ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ConfigError(
                f'unknown time zone {timezone!r}; write it like "Europe/Berlin" or "UTC"'
            ) from None
        self._spans = [span for text in times for span in _parse(text)]

    def covers(self, wall_time: float) -> bool:
        # Reading the local clock makes 07:00 mean 07:00 on both sides of a daylight-saving change.
        local = datetime.fromtimestamp(wall_time, self._zone)
        minute = local.weekday() * _DAY + local.hour * 60 + local.minute
        return any((minute - start) % _WEEK < length for start, length in self._spans)

    def next_moment(self, wall_time: float) -> float:
        """The first time from this one on that it covers, if there is one."""
        moments = (wall_time + 60 * minute for minute in range(_WEEK + 60))
        return next(filter(self.covers, moments), wall_time)


def _parse(text: str) -> list[tuple[int, int]]:
    """Return the first minute of the week and the length of each span."""
    match = _SPAN.fullmatch(text.strip().lower().replace("\u2013", "-"))
    if not match or not match[0]:
        raise ConfigError(f"cannot read the time {text!r}; {_FORMS}")
    start, end = 0, _DAY
    if match[2]:
        start, end = int(match[2]) * 60 + int(match[3]), int(match[4]) * 60 + int(match[5])
    if start >= _DAY or end > _DAY or start == end:
        raise ConfigError(f"{text!r} needs two different times from 00:00 to 24:00")
    days = []
    for part in re.split(r"[,\s]+", re.sub(r"\s*-\s*", "-", match[1]) or "mon-sun"):
        first, _, last = part.partition("-")
        begin = _day(first, text)
        days += [(begin + n) % 7 for n in range((_day(last or first, text) - begin) % 7 + 1)]
    return [(day * _DAY + start, (end - start) % _DAY or _DAY) for day in days]


def _day(word: str, text: str) -> int:
    for number, day in enumerate(_DAYS):
        if len(word) >= 3 and day.startswith(word):
            return number
    raise ConfigError(f"{word!r} in {text!r} is not a day; {_FORMS}")
