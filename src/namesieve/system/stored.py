"""Small JSON files of the state folder. Each has a `version`, and is replaced whole."""

import logging
from typing import TypeVar

import msgspec

from namesieve.system.files import replacing

log = logging.getLogger("namesieve")


class Stored(msgspec.Struct, frozen=True, kw_only=True):
    version: int = 1


T = TypeVar("T", bound=Stored)


def decode(content: bytes, kind: type[T]) -> T:
    """Raises ValueError."""
    try:
        if msgspec.json.decode(content, type=Stored).version > 1:
            raise ValueError("it is from a newer namesieve")
        return msgspec.json.decode(content, type=kind)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"it is damaged ({error})") from None


def load(path: str, kind: type[T]) -> T | None:
    """A file that cannot be used must not stop a server, so it counts as missing."""
    try:
        with open(path, "rb") as file:
            return decode(file.read(), kind)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        log.warning("cannot use %s: %s", path, getattr(error, "strerror", error))
    return None


def save(path: str, value: Stored) -> None:
    """Raises OSError."""
    with replacing(path) as file:
        file.write(msgspec.json.encode(value) + b"\n")
