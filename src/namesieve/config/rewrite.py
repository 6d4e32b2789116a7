"""Change a config file, and keep its comments, its encoding and its owner."""

import codecs
import contextlib
import difflib
import itertools
import os
import re
import stat
import sys
import tomllib
from collections import Counter
from collections.abc import Callable
from typing import Any

import tomlkit

from namesieve.errors import ConfigError
from namesieve.system.files import clear_parts_of, replacing


def rewritten(text: str, edit: Callable[[Any, bool], None]) -> str:
    """`edit` works on plain values too. Its second argument asks for inline tables only."""
    expected = tomllib.loads(text)
    edit(expected, False)
    # tomlkit can put a new [table] among dotted keys, where it swallows those that follow.
    for inline in (False, True):
        with contextlib.suppress(tomlkit.exceptions.TOMLKitError, ValueError):
            document = tomlkit.parse(text)
            edit(document, inline)
            new = _with_comments_of(text, tomlkit.dumps(document))
            if tomllib.loads(new) == expected:
                return new
    raise ConfigError("this file's layout cannot be edited safely; make the change by hand")


def saved_like(old: bytes, text: str) -> bytes:
    if b"\r\n" in old.replace(b"\0", b""):
        text = text.replace("\n", "\r\n")
    if old.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return text.encode("utf-16")
    return text.encode(
        "utf-8-sig" if old.startswith(codecs.BOM_UTF8) else "utf-8", "surrogateescape"
    )


def keep_aside(path: str, reason: str) -> str:
    """Give a file a second name, and return that. The ~ keeps it out of a folder of hosts files."""
    names = (f"{path}.{reason}-{number}~" for number in itertools.count(1))
    other = next(name for name in names if not os.path.lexists(name))
    try:
        os.link(path, other, follow_symlinks=False)
    except OSError:  # another user's file, or a disk without links
        with open(path, "rb") as file:
            write_file(other, file.read())
    return other


def write_file(
    path: str, content: bytes, last_check: Callable[[], None] | None = None, mode: int = 0o600
) -> None:
    """In one step, with the owner and the mode of the file that it replaces. Raises OSError."""
    folder, name = os.path.split(path)
    clear_parts_of(folder, f".{name}.")
    with replacing(path, last_check) as file:
        file.write(content)
        if sys.platform != "win32":
            if os.path.isfile(path) and not os.path.islink(path):
                mode = stat.S_IMODE((status := os.stat(path)).st_mode)
                with contextlib.suppress(PermissionError):
                    os.fchown(file.fileno(), status.st_uid, status.st_gid)
            os.fchmod(file.fileno(), mode)


def _comment_in(line: str) -> str:
    tokens = re.findall(r""""(?:\\.|[^"\\])*"|'[^']*'|(#.*)""", line)
    return tokens[-1] if tokens else ""


def _with_comments_of(old: str, new: str) -> str:
    """tomlkit drops the comments beside and below what it removes. We keep every one."""
    before, after, lines = old.split("\n"), new.split("\n"), []
    lost = Counter(map(_comment_in, before)) - Counter(map(_comment_in, after))
    del lost[""]
    for kind, start, end, new_start, new_end in difflib.SequenceMatcher(
        None, before, after
    ).get_opcodes():
        if kind != "equal":
            lines += [text for text in map(_comment_in, before[start:end]) if text in lost]
        for line in after[new_start:new_end]:
            is_new_table = kind != "equal" and line.startswith("[") and lines and lines[-1].strip()
            lines += ["", line] if is_new_table else [line]
    return "\n".join(lines)
