"""Why the dashboard cannot write a config file, and how to mend that."""

import contextlib
import os
import shlex
import sys

from namesieve.config.source import is_json
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text
from namesieve.system.files import is_mount_point, user_name


def obstacle_to_editing(path: str) -> str | None:
    if not path:
        return "This server has no config file, so it cannot be changed here."
    target = folder = os.path.realpath(path)
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with contextlib.suppress(ConfigError):
        if is_json(path, read_text(target)):
            return f"{path} is JSON, which is not edited here. Edit it by hand, or move to TOML."
    if is_mount_point(target):
        return (
            f"{path} is mounted as a single file, so it is read-only here. "
            "Edit it by hand, or mount its folder instead."
        )
    # Root may write anything, but a file without write bits was meant to stay as it is.
    closed = [
        place
        for place in [target] * os.path.exists(target) + [folder]
        if not os.access(place, os.W_OK | os.R_OK) or not os.stat(place).st_mode & 0o222
    ]
    if not closed:
        return None
    return f"{closed[0]} is read-only, so the config cannot be changed here. {_mend(closed)}"


def _mend(closed: list[str]) -> str:
    if sys.platform == "win32":
        return "Edit it by hand."
    if os.statvfs(closed[0]).f_flag & os.ST_RDONLY:
        return "Its disk is mounted read-only for the server, so edit it by hand."
    if not (others := [place for place in closed if os.stat(place).st_uid != os.geteuid()]):
        return f"Edit it by hand, or run: sudo chmod u+rw {shlex.join(closed)}"
    owner = user_name(os.stat(others[0]).st_uid)
    if os.path.isdir(others[-1]) and "namesieve" not in others[-1]:  # such as /etc itself
        return f"It belongs to {owner}. Move the config to a folder that {user_name()} owns."
    return f"It belongs to {owner}. Run: sudo chown {user_name()} {shlex.join(others)}"
