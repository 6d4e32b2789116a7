"""The sources of routes that recurse or validate. Each part is imported when a route needs it."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any

from namesieve.config.schema import Config
from namesieve.config.settings import Settings
from namesieve.errors import BogusError, BudgetError, ResolutionError
from namesieve.pipeline.asker import Asker, SourceAnswer
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.pacer import Pacer
from namesieve.rules.routes import route_to, with_trust
from namesieve.rules.rule import Route
from namesieve.system.address import RECURSIVE, Address
from namesieve.system.tasks import start_task
from namesieve.upstream.link import Dialer
from namesieve.upstream.replies import failure_in
from namesieve.upstream.resolution import Result
from namesieve.wire import codes, names
from namesieve.wire.query import Request
from namesieve.wire.scan import Message

if TYPE_CHECKING:
    from namesieve.pipeline.validation import RouteValidator, Validators
    from namesieve.recursion.walk import Recursor, Resolved
    from namesieve.recursion.zone import Step

Failed = tuple[Result, str]  # with the label of the upstream


class _KeySeeker:
    """The context of a walk whose answer will be validated.

    It asks for each signed zone's keys as the walk passes, so that the answer need not wait.
    """

    def __init__(self, asker: Asker, sources: Sources) -> None:
        self.budget, self.addresses = asker.budget, asker.addresses
        self._asker, self._sources = asker, sources

    def note_step(self, step: Step) -> None:
        self._asker.note_step(step)
        for zone in step.signed_zones():
            self._sources.run(self._seek(zone))

    async def _seek(self, zone: str) -> None:
        with contextlib.suppress(ResolutionError):  # the validator will meet it, if it matters
            await self._asker.ask(self._asker.route, zone, codes.DNSKEY, 0)


class Sources:
    """Asks a route's pool and the recursor in the route's order, and its fall-backs only if those
    are all down.
    """

    def __init__(self, lookups: Lookups) -> None:
        self.recursor: Recursor | None = None
        self.validators: Validators | None = None
        self.recursive_route = route_to([RECURSIVE])
        self.pacer = Pacer()
        self._lookups = lookups
        self._pool = lookups.pool
        self._tasks: set[asyncio.Task[None]] = set()

    def configure(self, settings: Settings, dialer: Dialer) -> None:
        options, old = settings.recursion, self.recursor
        if options is None and old is not None:  # or it would still find upstreams' hosts
            old.close()
            self.recursor = None
        elif options is not None and (old is None or old.options != options):
            from namesieve.recursion.walk import Recursor

            self.recursor = Recursor(options, dialer)
            if old is not None:
                old.close()
                if old.options.hints != options.hints:
                    self._lookups.flush()
        self.validate([route for route in settings.policy.routes() if route.trust], settings.config)

    def validate(self, routes: list[Route], config: Config) -> None:
        if routes and self.validators is None:
            from namesieve.pipeline.validation import Validators

            self.validators = Validators(self._lookups)
        if self.validators is not None:
            self.validators.configure(routes, config)

    def flush(self) -> None:
        for part in (self.recursor, self.validators):
            if part is not None:
                part.flush()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self.recursor is not None:
            self.recursor.close()

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """As a task, until it ends or we close."""
        start_task(work, "a look-up", self._tasks)

    def validator_for(self, route: Route) -> RouteValidator | None:
        if route.trust is None or self.validators is None:
            return None
        if route.trust.is_for_recursion_only and is_mixed(route):
            route = with_trust(self.recursive_route, route.trust)
        return self.validators.for_route(route)

    def is_down(self, route: Route) -> bool:
        return self._are_down(route.upstreams + route.fallbacks)

    def at_hand(
        self, asker: Asker, validator: RouteValidator, is_for_keys: bool
    ) -> SourceAnswer | None:
        """An answer that recursion has without a query: from proofs, or from a referral."""
        question = asker.request.question
        if asker.route.upstreams != (RECURSIVE,) or self.recursor is None:
            return None
        is_for_ds = is_for_keys and int.from_bytes(question[-4:-2]) == codes.DS
        if is_for_ds and (resolved := self.recursor.referred_ds(names.to_text(question[:-4]))):
            found = _found(resolved)
            found.is_derived = True
            return found
        return validator.from_proofs(question)

    async def fetch(
        self,
        asker: Asker,
        request: Request,
        rejected: list[SourceAnswer],
        take_late: Callable[[SourceAnswer], None],
    ) -> SourceAnswer | Failed:
        """Sources whose answers were `rejected` are left out. Raises ResolutionError."""
        route = asker.route
        if self.recursor is not None and route.recurses and not is_mixed(route):
            return await self._recurse(self.recursor, asker, rejected)
        failure: Failed | ResolutionError = ResolutionError(codes.EDE_OTHER, "no source is left")
        groups = [route.upstreams + route.fallbacks]
        if route.recurses:
            groups = [*_split(route.upstreams), *_split(route.fallbacks)]
            is_bogus = any(not found.is_forwarded for found in rejected)
            if is_bogus and route.trust and route.trust.is_for_recursion_only:
                groups = [(RECURSIVE,)]  # an upstream would hand on the same data unchecked
        for position, group in enumerate(groups, 1):
            if group[0] in route.fallbacks and not await self._has_failed(route.upstreams):
                break
            has_next = position < len(groups)
            if has_next and group == (RECURSIVE,) and self.recursor is not None:
                await self.recursor.await_first_priming()
            is_passed_over = has_next and self._are_down(group)
            if group != (RECURSIVE,):
                result = await self._forward(
                    route, group, request, rejected, take_late, is_passed_over
                )
                if isinstance(result, SourceAnswer):
                    return result
                failure = result or failure
            elif self.recursor is not None and is_passed_over:
                self.recursor.check_root()
            elif self.recursor is not None:
                try:
                    return await self._recurse(self.recursor, asker, rejected)
                except BudgetError:
                    raise
                except ResolutionError as error:
                    failure = error
                    if has_next and groups[position][0] in route.upstreams:
                        self.recursor.check_root()  # so that later queries need not wait for us
        if isinstance(failure, ResolutionError):
            raise failure
        return failure

    async def note_bogus(
        self, route: Route, found: SourceAnswer, error: BogusError
    ) -> BogusError | None:
        """Return a better error, if the source itself turns out to be the cause."""
        if found.is_forwarded and self.validators is not None:
            address = next(a for a in route.upstreams + route.fallbacks if str(a) == found.source)
            return await self.validators.strippers.test(route, address, found)
        if self.recursor is not None and not found.is_derived:
            self.recursor.distrust(found.source, found.zone)
        return None

    def _are_down(self, group: Sequence[Address]) -> bool:
        if RECURSIVE in group and not (self.recursor and self.recursor.trouble):
            return False
        return self._pool.is_down([address for address in group if address != RECURSIVE])

    async def _has_failed(self, group: Sequence[Address]) -> bool:
        """One zone's failure says nothing of recursion as such, so the root is asked."""
        recursor = self.recursor if RECURSIVE in group else None
        if recursor and not recursor.trouble and (priming := recursor.check_root()):
            await asyncio.wait([priming])
        return self._are_down(group)

    async def _forward(
        self,
        route: Route,
        group: tuple[Address, ...],
        request: Request,
        rejected: list[SourceAnswer],
        take_late: Callable[[SourceAnswer], None],
        is_passed_over: bool,
    ) -> SourceAnswer | Failed | None:
        tried = {found.source for found in rejected}
        left = [address for address in group if not tried or str(address) not in tried]
        upstreams = [address for address in left if address in route.upstreams]
        fallbacks = [address for address in left if address not in route.upstreams]
        if route.trust is not None and self.validators is not None:
            upstreams = self.validators.strippers.left_out_of(upstreams)
        if not upstreams and self._are_down(route.upstreams):
            upstreams, fallbacks = fallbacks, []
        if not upstreams or (tried and self._pool.is_down(upstreams)):
            return None
        future: asyncio.Future[SourceAnswer | Failed] = asyncio.get_running_loop().create_future()

        def done(result: Result, label: str) -> None:
            found = None
            if isinstance(result, Message) and failure_in(result) is None:
                found = SourceAnswer(
                    result.rcode, [*result.records], result, label, is_forwarded=True
                )
            if not future.done():
                future.set_result(found or (result, label))
            elif found and not future.cancelled():
                take_late(found)

        self._pool.ask(upstreams, () if tried else fallbacks, request, done)
        return None if is_passed_over else await future  # then the query only finds its return

    async def _recurse(
        self, recursor: Recursor, asker: Asker, rejected: list[SourceAnswer]
    ) -> SourceAnswer:
        question = asker.request.question
        if int.from_bytes(question[-2:]) != codes.IN:
            raise ResolutionError(codes.EDE_NOT_SUPPORTED, "recursion is only for class IN")
        avoided = frozenset(f.source for f in rejected if f.source and not f.is_forwarded)
        name, qtype = names.to_text(question[:-4]), int.from_bytes(question[-4:-2])
        route, is_for_keys = asker.route, qtype in (codes.DS, codes.DNSKEY)
        is_unchecked = route.trust is None or asker.request.flags & codes.CD or is_mixed(route)
        seeks_keys = not (is_unchecked or is_for_keys or recursor.options.stepwise)
        context = _KeySeeker(asker, self) if seeks_keys else asker
        return _found(await recursor.resolve(name, qtype, context, avoided))


def is_mixed(route: Route) -> bool:
    return route.recurses and len(route.upstreams) + len(route.fallbacks) > 1


def _split(group: tuple[Address, ...]) -> list[tuple[Address, ...]]:
    """Recursion stands apart from the pool: before it if it is named first, or else after it."""
    pooled = tuple(address for address in group if address != RECURSIVE)
    parts = [pooled, (RECURSIVE,) * (RECURSIVE in group)]
    return list(filter(None, parts[::-1] if group[:1] == (RECURSIVE,) else parts))


def _found(resolved: Resolved) -> SourceAnswer:
    return SourceAnswer(
        resolved.rcode, resolved.records, None, resolved.server, resolved.zone, resolved.expires
    )
