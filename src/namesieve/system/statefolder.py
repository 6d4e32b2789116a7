"""Upkeep of the state folder, which a server shares with commands that root may run."""

import contextlib
import os
import re

from namesieve.system.files import clear_parts_of, give_to_folders_owner, is_root

_SUBFOLDERS = ("lists", "indexes", "running")
# The user may keep other files there, so only names of our own making are touched.
_STORED = re.compile(r"[0-9a-f]{24}(-[0-9a-f]+)?\.(list|json|index)")


def clear_parts(state_dir: str) -> None:
    """Remove what a killed process was writing."""
    for name in ("", *_SUBFOLDERS):
        clear_parts_of(os.path.join(state_dir, name))


def hand_back(state_dir: str) -> None:
    """As root, give the lists and indexes that root made to the folder's owner."""
    if not is_root():
        return
    for name in _SUBFOLDERS:
        folder = os.path.join(state_dir, name)
        if not os.path.islink(folder):
            _give(folder)
            with contextlib.suppress(OSError):
                for entry in filter(_STORED.fullmatch, os.listdir(folder)):
                    _give(os.path.join(folder, entry))


def _give(path: str) -> None:
    with contextlib.suppress(OSError):
        flags = os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
        descriptor = os.open(path, flags)
        try:
            give_to_folders_owner(descriptor, path)
        finally:
            os.close(descriptor)
