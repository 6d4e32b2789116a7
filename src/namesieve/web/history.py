"""The config's history as the dashboard shows it, and the undoing of one change."""

import difflib
import functools
import itertools
import os
import re
import tomllib
from typing import Any

from namesieve.config.history import ConfigCopy, ConfigHistory
from namesieve.config.rewrite import rewritten
from namesieve.errors import ConfigError, without_passwords
from namesieve.lists.decode import read_text
from namesieve.web.edits.differences import Difference, differences, take_back
from namesieve.web.sentences import sentence
from namesieve.wire.text import printable

_MOST_LINES = 400


class Changes:
    """A change has the number of the copy that it led to. An edit that was refused has the next."""

    def __init__(self, state_dir: str, config_path: str) -> None:
        self._history, self._path = ConfigHistory(state_dir, config_path), config_path

    def report(self, is_refused: bool) -> list[dict[str, Any]]:
        """The latest comes first."""
        copies = self._history.copies()
        rows = [_row(*pair) for pair in itertools.pairwise(copies)]
        if is_refused and copies and (text := self._file_text()) != copies[-1].text():
            rows.append(
                {
                    "id": copies[-1].number + 1,
                    "time": os.path.getmtime(self._path) if os.path.exists(self._path) else None,
                    "summary": "Made an edit that cannot be used.",
                    "diff": _diff(copies[-1].text(), text),
                    "is_in_force": False,
                }
            )
        return rows[::-1]

    def is_refused_edit(self, number: int) -> bool:
        latest = self._history.latest()
        return bool(latest and number == latest.number + 1)

    def without(self, number: int) -> str:
        """Return the file's text without one change. Later changes stay."""
        copies, text = self._history.copies(), self._file_text()
        if self.is_refused_edit(number):
            return copies[-1].text()
        pair = next((pair for pair in itertools.pairwise(copies) if pair[1].number == number), None)
        if not pair:
            raise ConfigError(f"the history has no change {number}; load it again")
        if text == pair[1].text():
            return pair[0].text()
        if _values(text) is None:
            raise ConfigError("the config has an error; undo or mend its last edit first")
        changes = _differences(*pair)
        new = rewritten(text, lambda document, inline: take_back(document, changes or [], inline))
        if _values(new) == _values(text):
            raise ConfigError("no setting of this change is left to undo; edit comments by hand")
        return new

    def _file_text(self) -> str:
        try:
            return read_text(self._path)
        except ConfigError:
            return ""


def _values(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):  # dns-proxy's JSON too
        return None


def _differences(before: ConfigCopy, after: ConfigCopy) -> list[Difference] | None:
    old, new = _values(before.text()), _values(after.text())
    return None if old is None or new is None else differences(old, new, after.time)


@functools.lru_cache(64)
def _row(before: ConfigCopy, after: ConfigCopy) -> dict[str, Any]:
    changes = _differences(before, after)
    return {
        "id": after.number,
        "time": after.time,
        "summary": _inert("Edited the file." if changes is None else sentence(changes)),
        "diff": _diff(before.text(), after.text()),
        "is_in_force": True,
    }


def _diff(old: str, new: str) -> str:
    lines = list(difflib.unified_diff(old.split("\n"), new.split("\n"), lineterm="", n=2))[2:]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"@@ {len(lines) - _MOST_LINES:,} more lines @@"]
    return "\n".join(_inert(line.expandtabs(4)) for line in lines)


def _inert(text: str) -> str:
    text = re.sub(r"(follow_token\b).*", r"\1 ***", text)
    # A URL with a slip in it still has its password.
    return printable(re.sub(r":[^\s:@/]+@", ":***@", without_passwords(text)))
