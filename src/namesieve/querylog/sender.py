"""Hand events to the process that writes them. Nothing here can make an answer wait.

The first process owns that writer. A worker sends its batches to the first process, where they
join the same queue.
"""

import asyncio
import contextlib
import logging
import queue
import struct
import subprocess
import threading
import time
from typing import IO

import msgspec

from namesieve.querylog.events import Event
from namesieve.system import children

log = logging.getLogger("namesieve")

# A batch gathers for a moment at least. Each one writes a page, so they are kept further apart.
GATHER_SECONDS = 0.25
BATCH_SECONDS = 1.5
BATCH_ROWS = 20_000
# Five seconds at 20,000 queries a second, and some 20 MB.
MAX_BACKLOG = 100_000
# Even with no queries the writer is woken now and then, to drop old rows.
IDLE_SECONDS = 30.0
# At the end, a writer that is stuck gets one such wait, and one that is only slow gets several.
LAST_WAIT_SECONDS = 2.0
LAST_WAITS = 4

_ARRAY_32 = b"\xdd"  # in MessagePack; the number of items follows
_HEADER = struct.Struct("!II")  # of a batch in a pipe: its bytes and its events


class Targets(msgspec.Struct, frozen=True):
    database: str | None
    jsonl: str | None
    max_age: float
    max_size: int
    mask_clients: bool


class Batch(msgspec.Struct, array_like=True):
    targets: Targets
    events: list[Event]


def read_batch(pipe: IO[bytes]) -> tuple[bytes, int]:
    """Return the batch and how many events it has. At the pipe's end, the batch is empty."""
    header = pipe.read(_HEADER.size)
    size, count = _HEADER.unpack(header) if len(header) == _HEADER.size else (0, 0)
    return data if len(data := pipe.read(size)) == size else b"", count


def _write_batch(pipe: IO[bytes], batch: bytes, count: int) -> None:
    pipe.write(_HEADER.pack(len(batch), count) + batch)
    pipe.flush()


class LogSender:
    """Gathers events into batches. Each event is either written or counted as dropped."""

    def __init__(self, drops: dict[str, int], to_first: IO[bytes] | None = None) -> None:
        self._drops = drops
        self._to_first = to_first  # in a worker
        self._lock = threading.RLock()  # for the drops, the backlog and the thread's start
        # Each is encoded as it comes, since a whole batch at once would hold up answers.
        self._events = bytearray()
        self._count = 0
        self._encode_into = msgspec.msgpack.Encoder().encode_into
        self._targets: Targets | None = None
        self._batches: queue.SimpleQueue[tuple[bytes, int] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._writer: subprocess.Popen[bytes] | None = None
        self._next_batch = 0.0
        self._is_closing = False
        self._backlog = self._answers = 0

    def configure(self, targets: Targets | None) -> None:
        if targets == self._targets:
            return
        if self._count:
            self._send()
        self._targets = targets
        self._send_in(0)

    def note(self, event: Event) -> None:
        end = len(self._events)
        try:
            self._encode_into(event, self._events, end)
        except UnicodeError:  # a file's name need not be text
            del self._events[end:]
            self._drop(1)
            return
        self._count += 1
        if self._count == 1:
            self._send_in(max(self._next_batch - time.monotonic(), GATHER_SECONDS))
        elif self._count >= BATCH_ROWS:
            self._send()

    def relay(self, pipe: IO[bytes]) -> None:
        """Pass on a worker's batches until it ends. This blocks."""
        with pipe:
            while (batch := read_batch(pipe))[0]:
                self._enqueue(*batch)
        self._drop(batch[1])  # it died in the middle of one

    def close(self) -> None:
        if self._timer:
            self._send()
            self._timer.cancel()
        if self._thread:
            self._batches.put(None)
            for _ in range(LAST_WAITS):
                before = self._answers
                self._thread.join(LAST_WAIT_SECONDS)
                if before and before == self._answers and not children.is_busy(self._writer):
                    break
            self._is_closing = True
            if writer := self._writer:
                writer.kill()
            self._thread.join(2)

    def _send_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._send)

    def _send(self) -> None:
        events, count = self._events, self._count
        self._events, self._count = bytearray(), 0
        if not self._targets:
            return
        array = msgspec.Raw(_ARRAY_32 + count.to_bytes(4) + events)
        if count or not self._to_first:
            self._enqueue(msgspec.msgpack.encode((self._targets, array)), count)
        if count:
            self._next_batch = time.monotonic() + BATCH_SECONDS
        if not self._to_first:
            self._send_in(min(max(self._targets.max_age / 2, 1), IDLE_SECONDS))

    def _enqueue(self, batch: bytes, count: int) -> None:
        with self._lock:
            if self._backlog >= MAX_BACKLOG:
                self._drop(count)
                return
            self._backlog += count
            self._batches.put((batch, count))
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="namesieve-log", daemon=True)
                self._thread.start()

    def _drop(self, count: int) -> None:
        with self._lock:
            self._drops["log"] += count

    def _run(self) -> None:
        trouble = ""
        while (batch := self._batches.get()) and not self._is_closing:
            cause = self._write(*batch)
            self._answers += 1
            with self._lock:
                self._backlog -= batch[1]
            if cause:
                self._drop(batch[1])
            if cause and not trouble:
                log.warning("query log: %s; rows are dropped until this is mended", cause)
            elif trouble and not cause and batch[1]:
                log.info("query log: writing again")
            if cause or batch[1]:  # an empty batch succeeds on a full disk too
                trouble = cause
        self._end_writer()

    def _write(self, batch: bytes, count: int) -> str:
        """Return why the batch was lost, if it was. The writer answers each with one line."""
        try:
            if self._to_first:  # which counts what is lost from there on
                _write_batch(self._to_first, batch, count)
                return ""
            if self._writer and self._writer.poll() is not None:  # a death at rest costs no rows
                self._end_writer()
            writer = self._writer or children.spawn(
                "namesieve.querylog.writer", stderr=subprocess.PIPE
            )
            self._writer = writer
            assert writer.stdin
            assert writer.stderr
            _write_batch(writer.stdin, batch, count)
            while line := writer.stderr.readline().decode(errors="replace"):
                kind, _, text = line.strip().partition(":")
                if kind == "done":
                    return text
                log.warning("query log: %s", text if kind == "note" else line.strip())
            cause = "its writer has ended"
        except OSError as error:
            cause = f"its writer cannot be reached ({error.strerror})"
        self._end_writer()
        return cause

    def _end_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            children.end(writer, 1)
            with contextlib.suppress(OSError):
                if writer.stderr:
                    writer.stderr.close()
