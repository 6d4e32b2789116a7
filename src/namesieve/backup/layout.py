"""What is in a backup, and which keys of a config name a file.

Format 1 is a zip with these members:

    backup.json      a `Manifest`
    namesieve.toml   the config, byte for byte
    password.json    the password's hash, if one is set
    files/PATH       each file in or below the config's folder, by its path from there
    outside/PATH     each other file, by its whole path
"""

import os
import pathlib
import tomllib
from collections.abc import Callable, Iterator
from typing import Any

from namesieve.config.schema import ListConfig
from namesieve.config.source import is_json
from namesieve.system.stored import Stored

MANIFEST = "backup.json"
CONFIG = "namesieve.toml"
BESIDE = "files/"
OUTSIDE = "outside/"

_KEYS = (
    *(("ca_file",), ("tls_cert",), ("tls_key",), ("recursion", "root_hints")),
    *(("forwarding", "client_cert"), ("forwarding", "client_key")),
)


class Manifest(Stored, frozen=True):
    made_by: str  # the release
    members: dict[str, str]  # for each path, as the config spells it


def member_for(path: str, folder: str) -> str:
    """A hidden file counts as outside, so that no backup can plant a .profile or an .ssh."""
    file = pathlib.Path(os.path.abspath(path))
    is_inside = file.is_relative_to(folder) and stays_inside(path, folder)
    if is_inside and not is_hidden(inner := file.relative_to(folder).as_posix()):
        return BESIDE + inner
    return OUTSIDE + "/".join(file.parts[1:])


def stays_inside(path: str, folder: str) -> bool:
    """Whether no link on the way to a file leads out of the folder."""
    return pathlib.Path(path).parent.resolve().is_relative_to(os.path.realpath(folder))


def is_hidden(relative_path: str) -> bool:
    return "/." in f"/{relative_path}"


def located(typed: str, folder: str) -> str:
    """Where a path that a config spells this way leads."""
    return os.path.abspath(os.path.join(folder, os.path.expanduser(typed)))


def named_paths(config_path: str, text: str) -> list[str]:
    """The files that a valid config reads, but for leases: those are the DHCP server's own."""
    values = {} if is_json(config_path, text) else tomllib.loads(text)
    return [table[key] for table, key in _places(values)]


def change_paths(document: Any, change: Callable[[str], str]) -> None:
    skipped = [group.get("skip_lists", []) for group in document.get("groups", {}).values()]
    for table, key in list(_places(document)):
        if (new := change(old := str(table[key]))) != old:
            table[key] = new
            for sources in (items for items in skipped if key == "source" and old in items):
                sources[sources.index(old)] = new


def _places(document: Any) -> Iterator[tuple[Any, str | int]]:
    for *tables, key in _KEYS:
        table = document.get(tables[0], {}) if tables else document
        if table.get(key):
            yield table, key
    for item in document.get("lists", ()):
        if not ListConfig(str(item["source"])).is_url:
            yield item, "source"
    for position, zone in enumerate(zones := document.get("zones", ())):
        yield (zones, position) if isinstance(zone, str) else (zone, "file")
