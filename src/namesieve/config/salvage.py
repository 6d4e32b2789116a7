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
    """Only the flags, and the state folder that the file seems to mean."""
    values = _loose_values(source.path or "")
    # The slip may be in that very line.
    named = [values[key] for key in difflib.get_close_matches("state_dir", values, 3, 0.8)]
    texts = [f"state_dir = {json.dumps(path, ensure_ascii=False)}" for path in named]
    usual = ["", 'user = "any"']  # with a user, the default folder is another
    configs = []
    for text in texts or (usual[::-1] if "user" in values else usual):
        with contextlib.suppress(ConfigError):
            configs.append(read(source, Watch(), text).config)
    configs = configs or [read(replace(source, path=None), Watch()).config]
    has_served = (
        c for c in configs if ConfigHistory(c.state_dir or "", source.path or "").latest()
    )
    return next(has_served, configs[0])


def _loose_values(path: str) -> dict[str, str]:
    """The top-level settings, however badly they are written."""
    values: dict[str, str] = {}
    with contextlib.suppress(ConfigError):
        is_in_table = False
        for line in read_text(path).split("\n"):
            is_in_table = is_in_table or line.lstrip().startswith("[")
            match = _SETTING.match(line)
            if match and (not is_in_table or match[1] == "state_dir"):
                try:
                    values.setdefault(match[1], str(tomllib.loads(line)[match[1]]))
                except (ValueError, KeyError, RecursionError):
                    values.setdefault(match[1], match[2])
    return values
