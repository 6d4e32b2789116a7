"""What is in a backup.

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

from namesieve.config.paths import paths_in
from namesieve.config.source import is_json
from namesieve.system.stored import Stored

MANIFEST = "backup.json"
CONFIG = "namesieve.toml"
BESIDE = "files/"
OUTSIDE = "outside/"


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
    return paths_in(values)
