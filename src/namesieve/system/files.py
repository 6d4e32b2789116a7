"""Noticing that a file has changed, and making one that is whole and has the right owner."""

import contextlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import IO

from namesieve.errors import ConfigError

if sys.platform != "win32":
    import fcntl
    import pwd

Stamp = tuple[int, ...] | None

# The user may keep other files beside ours, so only names of our own making are removed.
_PART = re.compile(r"(tmp|\..+\.)\w{8}\.part")

# In the state folder, for what a follower is sent.
FOLLOWED = "followed-1"
_SENT = re.compile(rf"(?s).*?[/\\]{FOLLOWED}[/\\][ab][/\\]")


def named_in(file: str, typed: str) -> str:
    """Where a path in a file leads. A file that a follower was sent may name only its like."""
    path = os.path.join(os.path.dirname(file), typed)
    if not (sent := _SENT.match(file)):
        return path
    if "\0" in path or not (os.path.abspath(path) + os.sep).startswith(
        os.path.abspath(sent[0]) + os.sep
    ):
        raise ConfigError(f"{typed!r} is not among the files that the first server has sent")
    return os.path.abspath(path)


def stamp_of(path: str) -> Stamp:
    """Differs after an edit, a rename over the file, or the swap of a link on the way to it."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def user_name(uid: int | None = None) -> str:
    """By default, of the user that we run as."""
    if sys.platform != "win32":
        uid = os.geteuid() if uid is None else uid
        try:
            return pwd.getpwuid(uid).pw_name
        except KeyError:
            return str(uid)
    return os.environ.get("USERNAME", "")


def is_mount_point(path: str) -> bool:
    """Nothing can be renamed over one. os.path.ismount misses those from the same disk."""
    with contextlib.suppress(OSError), open("/proc/self/mountinfo", "rb") as file:
        places = (line.split(b" ")[4] for line in file)
        return os.fsencode(path) in (
            re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), place) for place in places
        )
    return False


def give_to_folders_owner(descriptor: int, path: str) -> None:
    """What root makes in another user's folder is for that user, who runs the service."""
    if sys.platform != "win32" and is_root():
        with contextlib.suppress(OSError):  # not every file system has owners
            folder, own = os.stat(os.path.dirname(os.path.abspath(path))), os.fstat(descriptor)
            is_only_here = stat.S_ISDIR(own.st_mode) or own.st_nlink == 1
            if folder.st_uid != 0 and own.st_uid == 0 and is_only_here:
                os.fchown(descriptor, folder.st_uid, folder.st_gid)


def make_folder(path: str) -> None:
    """Like os.makedirs, but each new folder belongs to the owner of the one above."""
    path = os.path.abspath(path)
    if os.path.isdir(path):
        return
    if (parent := os.path.dirname(path)) != path:
        make_folder(parent)
    os.makedirs(path, exist_ok=True)
    if sys.platform != "win32" and is_root():
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        give_to_folders_owner(descriptor, path)
        os.close(descriptor)


def create(path: str, mode: int) -> bool:
    """Make an empty file for the owner of its folder. Return False if the name is taken."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    give_to_folders_owner(descriptor, path)
    os.close(descriptor)
    return True


@contextlib.contextmanager
def locked(path: str, waits: bool = True) -> Iterator[None]:
    """Hold an advisory lock on a file or a folder, where the system has such locks.

    Raises BlockingIOError if another has it and `waits` is false.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            except BlockingIOError:
                raise
            except OSError:  # some network file systems have none
                pass
        yield


def clear_parts_of(folder: str, prefix: str = "") -> None:
    """Remove the files of `part_file` that a killed process was writing."""
    with contextlib.suppress(OSError):
        for name in filter(_PART.fullmatch, os.listdir(folder)):
            path = os.path.join(folder, name)
            if name.startswith(prefix):  # Windows itself refuses to remove one that is open
                with contextlib.suppress(OSError), locked(path, waits=False):
                    os.unlink(path)


@contextlib.contextmanager
def part_file(folder: str, prefix: str = "tmp") -> Iterator[tuple[IO[bytes], str]]:
    """An open file of mode 0600 and its path. It is removed at the end, unless it was renamed."""
    make_folder(folder)
    while True:
        descriptor, path = tempfile.mkstemp(".part", prefix, folder)
        try:
            with open(descriptor, "w+b") as file, contextlib.ExitStack() as stack:
                with contextlib.suppress(FileNotFoundError):
                    stack.enter_context(locked(path))
                if os.path.exists(path):  # else it was cleared away before we had the lock
                    give_to_folders_owner(descriptor, path)
                    yield file, path
                    return
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)


def close_durably(file: IO[bytes]) -> None:
    with file:
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def replacing(path: str, last_check: Callable[[], None] | None = None) -> Iterator[IO[bytes]]:
    """Readers see the old file or the new one, whatever happens in between. Mode 0600."""
    folder, name = os.path.split(os.path.abspath(path))
    with part_file(folder, f".{name}.") as (file, temporary):
        yield file
        close_durably(file)
        if last_check:
            last_check()
        os.replace(temporary, path)
    with contextlib.suppress(OSError):  # or a power cut could bring the old file back
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
