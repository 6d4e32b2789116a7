"""What an import tells its user. What changes who is filtered comes first."""

from typing import NamedTuple

from namesieve.errors import without_passwords
from namesieve.wire.text import printable

FILTERING, ANSWERS, MINOR = range(3)

_HEADINGS = {FILTERING: "This changes who is filtered:", ANSWERS: "Other differences:"}
_NAMED = 12  # in one line of the summary


class _Topic(NamedTuple):
    weight: int
    kind: str
    why: str


class ImportReport:
    """Notes of one kind and reason share a line."""

    def __init__(self) -> None:
        self._topics: dict[_Topic, dict[str, None]] = {}

    def note(self, kind: str, what: str, why: str = "", weight: int = ANSWERS) -> None:
        self._topics.setdefault(_Topic(weight, kind, why), {})[what] = None

    def left_out(self, what: str, why: str = "", weight: int = ANSWERS) -> None:
        self.note("left out", what, why, weight)

    def differs(self, what: str, how: str, weight: int = ANSWERS) -> None:
        self.note("differs", what, how, weight)

    def lines(self, is_whole: bool) -> list[str]:
        """Unless it `is_whole`, long lines are cut short, and all minor settings share one."""
        topics: dict[_Topic, list[str]] = {}
        for topic in sorted(self._topics, key=lambda topic: topic.weight):
            whats = self._topics[topic]
            if topic.weight == MINOR and not is_whole:
                topic = topic._replace(why="minor settings, which filter nothing")
            topics.setdefault(topic, []).extend(whats)
        has_first = any(topic.weight == FILTERING for topic in topics)
        headings = dict(_HEADINGS) if has_first else {}
        lines: list[str] = []
        for (weight, kind, why), named in topics.items():
            lines += filter(None, [headings.pop(min(weight, ANSWERS), "")])
            more = 0 if is_whole else max(len(named) - _NAMED, 0)
            what = ", ".join(named[: len(named) - more])
            what += f" and {more:,} more (see the end of the config)" if more else ""
            lines.append(printable(without_passwords(": ".join(filter(None, (kind, what, why))))))
        return lines
