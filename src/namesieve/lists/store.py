"""Compile lists away from the serving process, keep the result on disk, and map it."""

import contextlib
import errno
import glob
import hashlib
import mmap
import os
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import msgspec

from namesieve.errors import ConfigError
from namesieve.lists import decode
from namesieve.lists.compiled import CompiledList, Mode
from namesieve.system import children
from namesieve.system.build import __version__
from namesieve.system.files import Stamp, part_file, stamp_of

# An index is derived data: one of another format, release or machine is simply made again.
FORMAT = 9
# Below this size a list compiles in less time than a process takes to start.
IN_PROCESS_BYTES = 64 << 10
# Above this size it takes long enough to show in a busy core's latencies.
SPARE_TIME_BYTES = 4 << 20

# How the compiling process ends when it has no index to give.
BAD_LIST = 3
CANNOT_WRITE = 4

_CHUNK_SIZE = 1 << 16
_KEY_SIZE = 32
_CHECKSUM_SIZE = 4


class _StarvedError(Exception):
    pass


class ListStore:
    """Its methods block, so a server calls them in a thread."""

    def __init__(self) -> None:
        self._loaded: dict[tuple[str, Mode], tuple[Stamp, CompiledList]] = {}
        self._compilers: set[subprocess.Popen[bytes]] = set()
        self._closed = False
        self.is_serving = False  # then answers come before compiling

    def load(self, path: str, mode: Mode, folder: str | None, source: str) -> CompiledList:
        """The index of a large list is kept in `folder`, under a name made from `source`."""
        size = decode.require_file(path).st_size
        stamp = stamp_of(path)
        if (known := self._loaded.get((path, mode))) and known[0] == stamp:
            return known[1]
        with decode.open_bytes(path) as file:
            is_small = size < IN_PROCESS_BYTES and file.read(2) != b"\x1f\x8b"
        if is_small:
            from namesieve.lists.syntax.parse import compile_file

            compiled = compile_file(path, mode)
        else:
            compiled = self._load_large(path, mode, folder, source)
        self._loaded[path, mode] = (stamp, compiled)
        return compiled

    def keep_only(self, lists: Iterable[CompiledList]) -> None:
        wanted = set(map(id, lists))
        loaded = list(self._loaded.items())
        self._loaded = {key: known for key, known in loaded if id(known[1]) in wanted}

    def forget(self) -> None:
        self._loaded = {}

    def close(self) -> None:
        self._closed = True
        for compiler in list(self._compilers):
            compiler.kill()

    def _load_large(self, path: str, mode: Mode, folder: str | None, source: str) -> CompiledList:
        stamp = stamp_of(path)
        with decode.open_bytes(path) as file:
            digest = hashlib.sha256()
            for chunk in _chunks(file, decode.MAX_BYTES, self.is_serving):
                digest.update(chunk)
        digest.update(repr((FORMAT, __version__, sys.byteorder, mode)).encode())
        key = digest.digest()
        name = hashlib.sha256(ascii((source, mode)).encode()).hexdigest()
        is_full = False
        if folder:
            # Windows cannot replace a file that is mapped, so each version has its own name.
            stem = os.path.join(folder, name[:24])
            stored = f"{stem}-{key.hex()[:16]}.index"
            compiled = _open_index(stored, key, self.is_serving)
            if not compiled:
                try:
                    self._store(path, stamp, mode, key, stored)
                except OSError as error:  # of the compiler's we have only the text
                    is_full = os.strerror(errno.ENOSPC) in str(error)
                compiled = _open_index(stored, key, self.is_serving)
            if compiled:
                for other in set(glob.glob(glob.escape(stem) + "*.index")) - {stored}:
                    with contextlib.suppress(OSError):  # if it is in use, it goes the next time
                        os.unlink(other)
                return compiled
        # With no folder, or a full or read-only one, the list is compiled at every start.
        try:
            with tempfile.TemporaryFile() as file:
                self._compile(path, mode, key, file, tempfile.gettempdir())
                compiled = _map(file, key, self.is_serving)
        except OSError as error:
            raise ConfigError(
                f"cannot compile {path}: {error.strerror or error}; "
                f"make room in {folder or 'the folder for temporary files'}"
            ) from None
        if not compiled:
            raise ConfigError(f"cannot compile {path}: its index was damaged; check the disk")
        if is_full:
            compiled.contents.report.hints.append(
                f"the disk of {folder} is full, so the list is compiled at every start; make room"
            )
        return compiled

    def _store(self, path: str, stamp: Stamp, mode: Mode, key: bytes, stored: str) -> None:
        folder = os.path.dirname(stored)
        with part_file(folder) as (file, part):
            with file:  # Windows renames no file that is open
                self._compile(path, mode, key, file, folder)
            if stamp_of(path) == stamp:
                os.replace(part, stored)

    def _compile(self, path: str, mode: Mode, key: bytes, output: IO[bytes], folder: str) -> None:
        """The compiler keeps its scratch file in `folder`."""
        arguments = [path, msgspec.json.encode(mode).decode(), key.hex(), folder]
        if self.is_serving and os.path.getsize(path) > SPARE_TIME_BYTES:
            with contextlib.suppress(_StarvedError):
                self._run_compiler(path, arguments, output, in_spare_time=True)
                return
            output.seek(0)
            output.truncate()
        self._run_compiler(path, arguments, output, in_spare_time=False)

    def _run_compiler(
        self, path: str, arguments: list[str], output: IO[bytes], in_spare_time: bool
    ) -> None:
        options = {"stdout": output, "stderr": subprocess.PIPE}
        with children.spawn("namesieve.lists.compiler", *arguments, **options) as compiler:
            self._compilers.add(compiler)
            try:
                if self._closed:
                    compiler.kill()
                if in_spare_time and not children.run_in_spare_time(compiler):
                    raise _StarvedError
                assert compiler.stderr
                complaint = compiler.stderr.read().decode(errors="replace").strip()
                status = compiler.wait()
            finally:
                self._compilers.discard(compiler)
                compiler.kill()
        if status == 0:
            return
        if status == CANNOT_WRITE:
            raise OSError(complaint)
        if status == BAD_LIST:
            raise ConfigError(complaint)
        cause = complaint.rpartition("\n")[2] or "it was killed; is there enough memory?"
        raise ConfigError(f"cannot compile {path}: {cause}")


def write_index(compiled: CompiledList, key: bytes, output: IO[bytes]) -> None:
    checksum = 0
    for chunk in (key, *compiled.to_chunks()):
        for start in range(0, len(chunk), _CHUNK_SIZE):  # one long write would hold the core
            output.write(chunk[start : start + _CHUNK_SIZE])
        checksum = zlib.crc32(chunk, checksum)
    output.write(checksum.to_bytes(_CHECKSUM_SIZE))
    output.flush()


def _chunks(file: IO[bytes], size: int, is_serving: bool) -> Iterator[bytes]:
    """Between two, the serving thread gets the CPU if it wants it."""
    while size and (chunk := file.read(min(size, _CHUNK_SIZE))):
        size -= len(chunk)
        yield chunk
        if is_serving:
            time.sleep(0)


def _open_index(path: str, key: bytes, is_serving: bool) -> CompiledList | None:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return _map(file, key, is_serving)
    return None


def _map(file: IO[bytes], key: bytes, is_serving: bool) -> CompiledList | None:
    """The trie trusts its bytes, so a damaged file must never reach it."""
    left = file.seek(0, os.SEEK_END) - _CHECKSUM_SIZE - _KEY_SIZE
    file.seek(0)
    if left <= 0 or file.read(_KEY_SIZE) != key:
        return None
    checksum = zlib.crc32(key)
    for chunk in _chunks(file, left, is_serving):
        checksum = zlib.crc32(chunk, checksum)
    if file.read() != checksum.to_bytes(_CHECKSUM_SIZE):
        return None
    mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return CompiledList.from_buffer(memoryview(mapped)[_KEY_SIZE:])
