"""The cache in a file, so that it survives a restart.

Format 2: the line `namesieve cache 2`, the SHA-256 of the rest, and one MessagePack map. Format 1
lacks the last field of each row. The stored types are apart from those in memory.
"""

import contextlib
import glob
import hashlib
import logging
import os
from collections.abc import Iterable

import msgspec

from namesieve.cache.entry import Entry
from namesieve.cache.memory import DEFAULT_TAG, question_in
from namesieve.system.files import replacing
from namesieve.wire.answer import Answer
from namesieve.wire.codes import DNSKEY, DS

log = logging.getLogger("namesieve")

_MAGIC = b"namesieve cache "
_VERSION = b"2"
_READABLE = (b"1", _VERSION)


class _Row(msgspec.Struct, array_like=True, gc=False):
    key: bytes
    age: int  # when the file was written
    lifetime: int
    rcode: int
    flags: int
    body: bytes
    counts: tuple[int, int, int]
    ttl_offsets: tuple[int, ...]
    needed: int
    options: bytes
    targets: tuple[str, ...]
    is_private: bool
    security: str = ""


class _Snapshot(msgspec.Struct):
    written: float  # Unix time
    default_upstreams: bytes  # their tag; the keys of their entries start with zeros instead
    rows: list[_Row]


def save(
    items: Iterable[tuple[bytes, Entry]], path: str, upstreams: bytes, now: int, wall: float
) -> None:
    rows = [
        _Row(
            key,
            now - entry.stored,
            entry.expires - entry.stored,
            entry.answer.rcode,
            entry.answer.flags,
            entry.answer.body,
            entry.answer.counts,
            entry.answer.ttl_offsets,
            entry.answer.needed,
            entry.answer.options,
            entry.targets,
            entry.is_private,
            entry.security,
        )
        for key, entry in items
    ]
    payload = msgspec.msgpack.encode(_Snapshot(wall, upstreams, rows))
    try:
        with replacing(path) as file:
            file.write(_MAGIC + _VERSION + b"\n" + hashlib.sha256(payload).digest() + payload)
    except OSError as error:
        log.warning("cannot save the cache to %s: %s", path, error.strerror)


def path_in(folder: str, process: int) -> str:
    return os.path.join(folder, f"cache{process or ''}.snapshot")


def discard_all(folder: str) -> None:
    for path in glob.glob(os.path.join(glob.escape(folder), "cache*.snapshot")):
        with contextlib.suppress(OSError):
            os.unlink(path)


def load(
    path: str, upstreams: bytes, now: int, wall: float
) -> tuple[list[tuple[bytes, Entry]], float]:
    """Return the answers that today's upstreams gave, and when they were saved."""
    try:
        with open(path, "rb") as file:
            first, checksum, payload = file.readline(64), file.read(32), file.read()
        snapshot = _decode(first, checksum, payload)
    except (FileNotFoundError, NotADirectoryError):
        return [], wall
    except OSError as error:
        log.warning("cannot read the cache snapshot %s: %s", path, error.strerror)
        return [], wall
    except ValueError as error:
        _set_aside(path, str(error))
        return [], wall
    if wall < snapshot.written - 60:
        # With no battery-backed clock a machine boots in the past, and every age is unknown.
        log.warning("the cache snapshot %s is from the future, so it is not used", path)
        return [], wall
    elapsed = max(round(wall - snapshot.written), 0)
    entries = []
    for row in snapshot.rows:
        is_foreign = row.key.startswith(DEFAULT_TAG) and snapshot.default_upstreams != upstreams
        if is_foreign or _has_keys(row):
            continue
        stored = now - row.age - elapsed
        answer = Answer(
            row.rcode, row.flags, row.body, row.counts, row.ttl_offsets, row.needed, row.options
        )
        entry = Entry(answer, row.targets, row.is_private, stored, stored + row.lifetime)
        entry.security = row.security
        entries.append((row.key, entry))
    return entries, snapshot.written


def _has_keys(row: _Row) -> bool:
    """A clock that stood still hides the age of keys, and old ones would fail the time servers."""
    if not (row.security and row.counts[0]):
        return False
    return int.from_bytes(question_in(row.key)[-4:-2]) in (DS, DNSKEY)


def _decode(first: bytes, checksum: bytes, payload: bytes) -> _Snapshot:
    if first.startswith(_MAGIC) and first[len(_MAGIC) : -1] not in _READABLE:
        raise ValueError("from a newer namesieve")
    if not first.startswith(_MAGIC) or hashlib.sha256(payload).digest() != checksum:
        raise ValueError("damaged")
    try:
        return msgspec.msgpack.decode(payload, type=_Snapshot)
    except msgspec.MsgspecError:
        raise ValueError("damaged") from None


def _set_aside(path: str, cause: str) -> None:
    try:
        os.replace(path, path + ".damaged")
        outcome = f"it is set aside as {path}.damaged"
    except OSError as error:
        outcome = f"it cannot be set aside ({error.strerror})"
    log.warning("the cache snapshot %s is %s; %s, and the cache starts empty", path, cause, outcome)
