"""Read a zip or a tar that is not trusted. Nothing is unpacked to the disk."""

import gzip
import io
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from namesieve.errors import ConfigError

MAX_BYTES = 128 << 20
MAX_MEMBERS = 1000

_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError),
    *(ValueError, RuntimeError, OverflowError),
)

Members = Iterator[tuple[str, bytes | None]]


class _UnfitError(Exception):
    pass


def members_of(name: str, file: IO[bytes], mend: str) -> dict[str, bytes] | None:
    """None if the file is no zip or tar. Archives inside it are not opened.

    `mend` says what to do with a sound archive that we do not unpack.
    """
    head = file.read(512)
    file.seek(0)
    try:
        if head.startswith(b"PK\x03\x04"):
            return _collect(_zip_members(_bounded(file)))
        data = _bounded(gzip.GzipFile(fileobj=file, mode="rb")) if head[:2] == b"\x1f\x8b" else head
        if data[257:262] != b"ustar":
            return None
        return _collect(_tar_members(_bounded(file) if data is head else data))
    except _UnfitError as error:
        raise ConfigError(f"{name} {error}; {mend}") from None
    except _DAMAGE:
        raise ConfigError(f"{name} is a damaged or encrypted archive; export it again") from None


def _bounded(file: IO[bytes] | gzip.GzipFile) -> bytes:
    data = file.read(MAX_BYTES + 1)
    _require_within_limit(len(data))
    return data


def _require_within_limit(size: int) -> None:
    if size > MAX_BYTES:
        raise _UnfitError(f"unpacks to over {MAX_BYTES >> 20} MB, which is the limit")


def _zip_members(data: bytes) -> Members:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _require_within_limit(sum(item.file_size for item in archive.infolist()))
        for item in archive.infolist():
            # Only these two methods unpack no more than is asked for.
            if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise _UnfitError("is not packed with deflate")
            with archive.open(item) as member:
                yield item.filename, None if item.is_dir() else member.read(item.file_size + 1)


def _tar_members(data: bytes) -> Members:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for item in archive:
            member = archive.extractfile(item) if item.isreg() and not item.issparse() else None
            # A link or a device has a name, so that it is reported, but no content.
            yield item.name, None if item.isdir() else member.read() if member else b""


def _collect(members: Members) -> dict[str, bytes]:
    files = {}
    for count, (name, content) in enumerate(members, 1):
        if count > MAX_MEMBERS:
            raise _UnfitError(f"has over {MAX_MEMBERS:,} members, which is the limit")
        name = posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")
        if content is not None and not posixpath.basename(name).startswith("._"):  # macOS's
            files[name] = content
    return files
