"""What passes between a nested look-up, its sources and its validator."""

from __future__ import annotations

from collections.abc import Awaitable
from typing import TYPE_CHECKING, Protocol

import msgspec

from namesieve.pipeline.result import LookupResult
from namesieve.rules.rule import Route
from namesieve.system.budget import Budget
from namesieve.wire.query import Request
from namesieve.wire.scan import Message, ResourceRecord

if TYPE_CHECKING:
    from namesieve.recursion.zone import Step


class SourceAnswer(msgspec.Struct):
    """An answer as its source gave it."""

    rcode: int
    records: list[ResourceRecord]
    reply: Message | None  # if it came whole, from an upstream or Redis
    source: str  # an upstream's label or a name server's address
    zone: str = ""
    expires: float = float("inf")
    is_forwarded: bool = False
    is_derived: bool = False  # from what we had, with no query of its own
    is_proven: bool = False  # made from validated proofs


class Asker(Protocol):
    """The look-up for which the work is done."""

    budget: Budget
    route: Route
    request: Request

    async def ask(self, route: Route, name: str, rtype: int, flags: int) -> LookupResult: ...

    def take_turn(self) -> Awaitable[None]:
        """Called before slow work, so that other queries can go first."""

    async def ask_apart(self, question: bytes) -> SourceAnswer | None: ...

    async def addresses(self, name: str, rtype: int) -> tuple[list[str], int] | None: ...

    def note_step(self, step: Step) -> None: ...
