"""What can still be told of a set-up whose config file is broken."""

import contextlib
import difflib
import json
import re
import tomllib

from msgspec.structs import replace

from namesieve.config.history import ConfigHistory
from namesieve.config.schema import Config
from namesieve.config.source import Source, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text

_SETTING = re.compile(r"""\s*([\w-]+)\s*[=:]?\s*["'\u201c]?([^"'\u201d#]*[^\s"'\u201d#])""")


def last_good(source: Source) -> Source | None:
    """The same set-up with the last config that served in place of the file, if one is kept."""
    state_dir = _bare_config(source).state_dir
    copy = source.path and state_dir and ConfigHistory(state_dir, source.path).latest()
    return replace(source, copy=copy.path) if copy else None


def config_in_force(source: Source) -> tuple[Config, ConfigError | None]:
    """The file's config. Or else its error, with the last good config or what is left of it."""
    try:
        return read(source, Watch()).config, None
    except ConfigError as error:
        with contextlib.suppress(ConfigError):
            if stand_in := last_good(source):
                return read(stand_in, Watch()).config, error
        return _bare_config(source), error


def _bare_config(source: Source) -> Config:
    """Only the flags, and the keys that say where the state folder is."""
    lines = []
    with contextlib.suppress(ConfigError):
        lines = read_text(source.path or "").split("\n")
    values: dict[str, object] = {}
    for line in lines:
        if match := _SETTING.match(line):
            try:
                value = tomllib.loads(line)[match[1]]
            except (ValueError, KeyError, RecursionError):
                value = match[2]
            values.setdefault(match[1], value)
    # The slip may be in these very lines.
    nearest = {key: difflib.get_close_matches(key, values, 1, 0.8) for key in ("state_dir", "user")}
    text = "".join(
        f"{key} = {json.dumps(values[names[0]], ensure_ascii=False)}\n"
        for key, names in nearest.items()
        if names and isinstance(values[names[0]], str)
    )
    with contextlib.suppress(ConfigError):
        return read(source, Watch(), text).config
    return read(replace(source, path=None), Watch()).config
