"""What a first server and a follower say to each other, and the config that is offered."""

import os
from collections import defaultdict
from typing import Annotated

import msgspec

from namesieve.config.followed import shared_values
from namesieve.config.paths import change_paths, paths_in
from namesieve.config.settings import Settings
from namesieve.config.source import is_json
from namesieve.errors import ConfigError
from namesieve.system.files import Stamp, stamp_of
from namesieve.system.stored import Stored

# How long a follower's question stays open while nothing changes. Proxies often allow 60 s.
HOLD_SECONDS = 50.0
MAX_TEXT = 500

Line = Annotated[str, msgspec.Meta(max_length=MAX_TEXT)]


class CheckIn(Stored, frozen=True):
    """A follower's question. One without a name only tries the connection."""

    name: Line = ""
    turn: Line = ""  # of the last news that it has dealt with
    problem: Line | None = None  # why it could not use them


class News(Stored, frozen=True):
    """Pauses are in seconds from now, as the two clocks may differ."""

    turn: Line  # the first server's ID, a dot, and a count of its changes
    release: Line
    pause: float
    client_pauses: dict[str, float]
    config: str = ""
    digest: Line = ""  # of the zip of its files
    problem: str | None = None  # why there is no config


class Offer(msgspec.Struct, frozen=True):
    config: str
    files: dict[str, tuple[str, Stamp]]  # each one's path and state, by its name in the config


def offer_of(settings: Settings) -> Offer:
    """The config in force with its flags, whatever has become of the file. This blocks."""
    values = shared_values(settings.config)
    document, records = settings.document, defaultdict(list)
    for file in document.records:
        is_forged = file.source == document.path and is_json(file.source, document.text)
        for record in file.records:
            pattern, _, value = record.text.partition("=")
            if is_forged:  # dns-proxy's text shows neither the TTL nor the kind of pattern
                pattern, value = record.pattern, f"{record.ttl} {value}"
            records[pattern].append(value)
    if records:
        values["records"] = {key: v[0] if len(v) == 1 else v for key, v in records.items()}
    included = [item.config.source for item in settings.lists if item.named_by]
    paths = [*paths_in(values), *included, *(file.source for file in settings.zones)]
    try:
        top = os.path.commonpath([os.path.dirname(os.path.abspath(p)) for p in paths] or [""])
    except ValueError:
        raise ConfigError("its lists and zones are on several drives; move them to one") from None
    names = {path: os.path.relpath(path, top).replace(os.sep, "/") for path in paths}
    change_paths(values, names.__getitem__)
    files = {name: (path, stamp_of(path)) for path, name in names.items()}
    return Offer(msgspec.json.encode(values).decode(), files)
