"""One client's query, as the stages hand it on."""

from __future__ import annotations

import time
from collections.abc import Callable

from namesieve.pipeline.access import Client
from namesieve.pipeline.decision import Decision
from namesieve.pipeline.lookup import Waiter
from namesieve.pipeline.result import LookupResult
from namesieve.wire.query import Query
from namesieve.wire.reply import DATAGRAM


class Channel:
    """Where queries come from, and where a reply that had to wait goes."""

    carrier = DATAGRAM

    def deliver(self, reply: bytes, token: object) -> None:
        raise NotImplementedError


class ClientQuery(Waiter):
    """It has a `decision` once it has proved sound, and its client may ask."""

    __slots__ = (
        *("_channel", "_resume", "_token", "asked", "carrier", "client", "data", "decision"),
        *("is_waiting", "reply", "started"),
    )

    decision: Decision

    def __init__(
        self,
        data: bytes,
        client: Client,
        channel: Channel,
        carrier: int,
        token: object,
        resume: Callable[[ClientQuery, LookupResult], None],
    ) -> None:
        self.budget = self.parent = None
        self.data = data
        self.asked = Query(data)
        self.client = client
        self.carrier = carrier
        self.reply: bytes | None = None
        self.is_waiting = False
        self.started = self.stale_at = 0.0
        self._channel = channel
        self._token = token
        self._resume = resume

    def take(self, result: LookupResult) -> None:
        self._resume(self, result)

    def wait(self) -> bytes | None:
        self.is_waiting = True
        self.started = self.started or time.perf_counter()
        return None

    def finish(self, reply: bytes) -> None:
        self.reply = reply
        if self.is_waiting:
            self._channel.deliver(reply, self._token)
