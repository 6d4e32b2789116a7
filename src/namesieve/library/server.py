"""A server inside another program."""

import asyncio
import os
import threading
from collections.abc import Iterable, Mapping
from typing import Any, Self

from msgspec.structs import replace

from namesieve.config.source import Source
from namesieve.errors import ConfigError, NamesieveError
from namesieve.library.thread import ServerThread
from namesieve.rules.patterns import parse_pattern
from namesieve.rules.records import parse_record
from namesieve.service.supervisor import Supervisor
from namesieve.system.address import reachable


class Server:
    """A DNS server that runs, in a thread, for the length of a `with` or `async with` block.

    The keywords are the config's keys, and override those of the file `config`. Nothing is
    written to disk unless `state_dir` is set.
    """

    def __init__(self, *, config: str | os.PathLike[str] | None = None, **keys: Any) -> None:
        keys = _plain(keys)
        records = keys.pop("records", None) or {}
        if not isinstance(records, dict):
            raise ConfigError('records: expected a mapping such as {"*.test": "127.0.0.1"}')
        self._records = [
            pair for pattern, value in records.items() for pair in _pairs(pattern, value)
        ]
        path = None if config is None else os.path.abspath(config)
        flags = {key: key for key, value in keys.items() if isinstance(value, str)}
        self._source = Source(
            path,
            overrides=keys,
            flags=flags,
            keeps_state=False,
            records_source="records",
            folder=os.getcwd(),
        )
        self._changing = threading.Lock()
        self._running: ServerThread | None = None

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port at which to ask it."""
        if not self._running:
            raise NamesieveError("the server is not running; use it in a with block")
        address = reachable(self._running.service.addresses)
        return address.host, address.port

    def add(self, pattern: str, value: str | Iterable[str]) -> None:
        """Add local records, as under [records]. They are in force when this returns."""
        with self._changing:
            self._use([*self._records, *_pairs(pattern, value)])

    def remove(self, pattern: str) -> None:
        """Remove the records that `records` or `add` gave for a pattern."""
        with self._changing:
            unwanted = parse_pattern(pattern)
            kept = [pair for pair in self._records if parse_pattern(pair[0]) != unwanted]
            if len(kept) == len(self._records):
                raise ConfigError(f"there is no record for {pattern!r}")
            self._use(kept)

    def __enter__(self) -> Self:
        hosted = self._start()
        try:
            hosted.started.result()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if running := self._let_go():
            running.stop()

    async def __aenter__(self) -> Self:
        hosted = self._start()
        try:
            await asyncio.wrap_future(hosted.started)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if running := self._let_go():
            running.begin_to_stop()
            await asyncio.wrap_future(running.ended)
            running.stop()

    def _new_service(self, source: Source) -> Supervisor:
        return Supervisor(source)

    def _start(self) -> ServerThread:
        if self._running:
            raise NamesieveError("the server is running already")
        self._running = ServerThread(self._new_service(self._source_with(self._records)))
        return self._running

    def _let_go(self) -> ServerThread | None:
        with self._changing:
            running, self._running = self._running, None
        return running

    def _source_with(self, records: list[tuple[str, str]]) -> Source:
        return replace(self._source, records=[f"{pattern}={value}" for pattern, value in records])

    def _use(self, records: list[tuple[str, str]]) -> None:
        if self._running:
            self._running.wait_for(self._running.service.reload(self._source_with(records)))
        self._records = records


def _pairs(pattern: str, value: object) -> list[tuple[str, str]]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    pairs = [(str(pattern), str(item)) for item in values]
    for pair in pairs:
        try:
            parse_record(*pair)
        except ConfigError as error:
            raise ConfigError(f"the record {pattern!r}: {error}") from None
    return pairs


def _plain(value: Any) -> Any:
    """The values as TOML would have given them."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
