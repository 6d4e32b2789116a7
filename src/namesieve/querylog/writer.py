"""The process that writes the query log. It reads batches, and answers each with one line."""

import contextlib
import gc
import os
import sqlite3
import sys
import time
from collections.abc import Iterable

import msgspec

from namesieve.errors import ConfigError
from namesieve.querylog.database import SUFFIXES
from namesieve.querylog.rowmaker import RowMaker
from namesieve.querylog.rows import Row
from namesieve.querylog.sender import Batch, Targets, read_batch
from namesieve.querylog.store import LogStore
from namesieve.system import children, files

# Deleting writes many pages, so rows go in steps: early by this part of max_age, at most an hour.
_EXPIRY_STEPS = 168


class Writer:
    """Puts each batch in the database and the JSON Lines file. One's failure spares the other."""

    def __init__(self) -> None:
        self._store: LogStore | None = None
        self._maker = RowMaker()
        self._cannot_prune = False

    def write(self, batch: Batch) -> str:
        """Return why rows were lost, if any were."""
        targets = batch.targets
        rows: Iterable[Row] = self._maker.rows(batch.events, targets.mask_clients)
        if targets.jsonl:  # they are needed twice
            rows = list(rows)
        causes = []
        if targets.database:
            try:
                if not self._add(targets.database, batch, rows):
                    causes.append(
                        f"the disk of {targets.database} is almost full "
                        "(free some room, or lower query_log.max_size)"
                    )
            except (sqlite3.Error, OSError, ConfigError) as error:
                self.close()
                causes.append(f"cannot write {targets.database}: {error}")
                if _code(error).startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                    _set_aside(targets.database)
        if targets.jsonl:
            try:
                _append_lines(targets.jsonl, rows)
            except OSError as error:
                causes.append(f"cannot write {targets.jsonl}: {error.strerror}")
        return "; ".join(causes)

    def close(self) -> None:
        if self._store:
            self._store.close()
            self._store = None

    def _add(self, path: str, batch: Batch, rows: Iterable[Row]) -> bool:
        """Return False if the disk has no room. Old rows go even then, which may make some."""
        if self._store and not self._store.is_at(path):
            self.close()
        store = self._store = self._store or LogStore(path)
        try:
            has_room = store.has_room(len(batch.events))
            if batch.events and has_room:
                store.add(rows)
        finally:
            self._tidy(store, batch.targets)
        return has_room

    def _tidy(self, store: LogStore, targets: Targets) -> None:
        now = time.time()
        early = (targets.max_age - now) % min(targets.max_age / _EXPIRY_STEPS or 1, 3600)
        try:
            store.tidy(now, targets.max_age - early, targets.max_size)
        except sqlite3.OperationalError as error:
            if not _code(error).startswith("SQLITE_BUSY"):  # else its owner is at it
                if not self._cannot_prune:
                    _note(f"max_age and max_size do not hold, as {store.path} fails: {error}")
                self._cannot_prune = True
            return
        self._cannot_prune = False


def _code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _note(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"note:{text}", file=sys.stderr, flush=True)


def _append_lines(path: str, rows: Iterable[Row]) -> None:
    """Opened for each batch, so that the file can be rotated by renaming it."""
    objects = [{"version": 1, **row.to_json()} for row in rows]
    for item in objects:
        del item["id"]
    # A FIFO may have no reader.
    flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0)
    if path != "-":
        files.create(path, 0o640)
    with open(os.dup(1) if path == "-" else os.open(path, flags, 0o640), "wb") as file:
        if sys.platform != "win32":
            os.set_blocking(file.fileno(), True)
        file.write(msgspec.json.Encoder().encode_lines(objects))


def _set_aside(path: str) -> None:
    for suffix in SUFFIXES:
        with contextlib.suppress(OSError):
            os.replace(path + suffix, f"{path}.damaged{suffix}")
    _note(f"{path} is damaged; it is set aside as {path}.damaged")


def main() -> None:
    children.leave_signals_to_parent()
    children.yield_to_serving()
    gc.set_threshold(200_000)
    writer, source = Writer(), sys.stdin.buffer
    decoder = msgspec.msgpack.Decoder(Batch)
    while data := read_batch(source)[0]:
        cause = writer.write(decoder.decode(data))
        with contextlib.suppress(OSError):
            print("done:" + " ".join(cause.split()), file=sys.stderr, flush=True)
    writer.close()


if __name__ == "__main__":
    main()
