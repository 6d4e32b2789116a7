"""The one place where a user's file becomes text.

A legacy code page is never guessed. Its bytes pass through as lone surrogates: harmless in a
comment, and reported wherever they would change a name or a value.
"""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TextIO, cast

from namesieve.errors import ConfigError
from namesieve.system.files import user_name

MAX_BYTES = 512 << 20
MAX_LINES = 20_000_000

_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    rb"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or export it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Office document; export it as CSV or plain text",
    rb"\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|7z\xbc\xaf": "packed, and not with gzip; unpack it",
    rb"(?s:.{257})ustar": "a tar archive; unpack it",
    rb"\{\\rtf": "rich text; save it as plain text",
    rb"%PDF-": "a PDF; save the names as plain text",
    rb"SQLite format": "a database; export the names as plain text",
}


def require_file(path: str) -> os.stat_result:
    try:
        status = os.stat(path)
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if stat.S_ISDIR(status.st_mode):
        raise ConfigError(f"{path} is a folder; name the files in it one by one")
    if not stat.S_ISREG(status.st_mode) and path != os.devnull:
        raise ConfigError(f"{path} is a pipe or a device, which cannot be reloaded; save it first")
    if status.st_size > MAX_BYTES:
        raise _too_large(path)
    return status


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    require_file(path)
    try:
        with open(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ConfigError(f"{path} is a damaged gzip file ({error}); fetch it again") from None
    except OSError as error:
        raise _unreadable(path, error) from None


@contextmanager
def open_text(path: str) -> Iterator[TextIO]:
    """Open a file whatever its packing, encoding and line ends, if it is within the limits."""
    with ExitStack() as stack:
        file = stack.enter_context(open_bytes(path))
        for _ in range(2):  # a web server may pack a packed file again
            if _head(file).startswith(b"\x1f\x8b"):
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb")))
        encoding = _encoding(path, _head(file))
        _check_limits(path, file)
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        yield stack.enter_context(io.TextIOWrapper(file, encoding, errors, newline=None))


def read_text(path: str) -> str:
    with open_text(path) as file:
        return file.read().rstrip("\x1a")  # DOS's end-of-file mark


def _head(file: IO[bytes]) -> bytes:
    head = file.read(4096)
    file.seek(0)
    return head


def _encoding(path: str, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for signature, what in _NOT_TEXT.items():
        if re.match(signature, head):
            raise ConfigError(f"{path} is {what}")
    if b"\0" not in head[:8] and re.search(rb"[\r\n](\xff\xfe)?([ -~]\0){4}", head):
        raise ConfigError(f"{path} is UTF-8 with UTF-16 added to its end; save it all as UTF-8")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > len(head) // 100 + 1:
        raise ConfigError(f"{path} is not a text file")
    return "utf-8"


def _check_limits(path: str, file: IO[bytes]) -> None:
    """A pass that only counts is quick, so that a refusal is too."""
    size = feeds = returns = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        feeds += chunk.count(b"\n")
        returns += b"\r" in chunk and chunk.count(b"\r")  # finding is much quicker
        if size > MAX_BYTES:
            raise _too_large(path)
        if max(feeds, returns) > MAX_LINES:
            raise ConfigError(f"{path} has over {MAX_LINES:,} lines, which is the limit; split it")
    file.seek(0)


def _too_large(path: str) -> ConfigError:
    return ConfigError(f"{path} holds over {MAX_BYTES >> 20} MB, which is the limit; split it")


def _unreadable(path: str, error: Exception) -> ConfigError:
    if isinstance(error, FileNotFoundError):
        return ConfigError(f"cannot read {path}: no such file; check the path")
    if isinstance(error, PermissionError):
        return ConfigError(
            f"cannot read {path}: {error.strerror}; let the user {user_name()} read it"
        )
    return ConfigError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}")


def read_bytes(path: str) -> bytes:
    with open_bytes(path) as file:
        return file.read()
