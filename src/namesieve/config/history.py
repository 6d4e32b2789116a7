"""A copy of each config that has served, for `--last-good` and for the dashboard's history.

Format 1: `configs-1/HASH/NUMBER-TIME.toml` in the state folder holds the file's text in UTF-8.
HASH stands for the config's path, as servers may share a state folder.
"""

import contextlib
import hashlib
import os
import re
from typing import NamedTuple

from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text
from namesieve.system.files import clear_parts_of, replacing

KEPT = 50

_NAME = re.compile(r"([0-9]+)-([0-9]+)\.toml")


class ConfigCopy(NamedTuple):
    """The config as it was from `time` on. The number gives the order, as clocks jump."""

    number: int
    time: int
    path: str

    def text(self) -> str:
        return read_text(self.path)


class ConfigHistory:
    """The copies of one config file. Its methods block."""

    def __init__(self, state_dir: str, config_path: str) -> None:
        # Not the file's own link: Kubernetes points that elsewhere at each edit.
        folder, name = os.path.split(os.path.abspath(config_path))
        place = os.fsencode(os.path.join(os.path.realpath(folder), name))
        self._folder = os.path.join(state_dir, "configs-1", hashlib.sha256(place).hexdigest()[:16])

    def copies(self) -> list[ConfigCopy]:
        """The oldest comes first."""
        try:
            matches = filter(None, map(_NAME.fullmatch, os.listdir(self._folder)))
        except OSError:
            return []
        return sorted(
            ConfigCopy(int(m[1]), int(m[2]), os.path.join(self._folder, m[0])) for m in matches
        )

    def latest(self) -> ConfigCopy | None:
        return max(self.copies(), default=None)

    def keep(self, text: str, now: float) -> ConfigCopy:
        """Return the copy that has this text. Raises OSError."""
        latest = self.latest()
        with contextlib.suppress(ConfigError):
            if latest and latest.text() == text:
                return latest
        number, time = latest.number + 1 if latest else 1, max(int(now), 0)
        copy = ConfigCopy(number, time, os.path.join(self._folder, f"{number:04}-{time}.toml"))
        with replacing(copy.path) as file:
            file.write(text.encode(errors="surrogateescape"))
        for old in self.copies()[:-KEPT]:
            os.unlink(old.path)
        clear_parts_of(self._folder)
        return copy
