"""The validator's place in the pipeline: it gets its keys through the look-up."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from namesieve.cache.entry import CacheTerms
from namesieve.config.schema import Config
from namesieve.dnssec.chain import Chain, ValidatedAnswer
from namesieve.dnssec.judgement import Judgement, Validation
from namesieve.dnssec.proofs import ProofCache
from namesieve.dnssec.records import Name, name_of, record_sets, text_of, wire_of
from namesieve.dnssec.rollover import RootAnchors
from namesieve.dnssec.signatures import WRONG_DATES
from namesieve.errors import BogusError, BudgetError, ResolutionError
from namesieve.pipeline.asker import Asker, SourceAnswer
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.stripping import Strippers
from namesieve.querylog.events import INSECURE, SECURE, STALE
from namesieve.rules.rule import Route
from namesieve.rules.view import MAX_ALIASES
from namesieve.system.clock import Clock
from namesieve.wire import codes, names
from namesieve.wire.codes import AAAA, AD, ANSWER, CNAME, DS, IN, SOA, A
from namesieve.wire.query import question_for
from namesieve.wire.reply import with_age
from namesieve.wire.scan import ResourceRecord
from namesieve.wire.text import type_name

log = logging.getLogger("namesieve")

UNCHECKED_TTL = 10
CLOCK_WARNING_EVERY = 3600


class _Context:
    """One validation's view of its look-up."""

    def __init__(self, asker: Asker, route: Route, clock: Clock) -> None:
        self.budget, self.take_turn = asker.budget, asker.take_turn
        self.wall, self.now = clock.wall, clock.now
        self._asker, self._route = asker, route

    async def fetch(self, name: Name, rtype: int) -> ValidatedAnswer:
        text = names.to_text(wire_of(name))
        try:
            result = await self._asker.ask(self._route, text, rtype, 0)
            if result.outcome == STALE:  # no chain may rest on it
                raise ResolutionError(codes.EDE_NO_REACHABLE_AUTHORITY, "its source fails")
        except (BogusError, BudgetError):
            raise
        except ResolutionError as error:
            message = f"cannot get the {type_name(rtype)} of {text_of(name)}: {error}"
            raise ResolutionError(error.code, message, True) from None
        entry = result.entry
        records = with_age(entry.answer, result.now - entry.stored).records(
            question_for(text, rtype)
        )
        return ValidatedAnswer(entry.answer.rcode, list(records), entry.security == SECURE)


class RouteValidator:
    """Validates the answers of one route, with keys that came by that route."""

    def __init__(self, route: Route, root: RootAnchors, clock: Clock, longest: int) -> None:
        assert route.trust
        self.chain = Chain(route.trust, root, longest)
        self._route, self._clock = route, clock
        self._proofs = ProofCache(longest) if route.recurses else None
        self._time_servers = tuple(name and f".{name}" for name in route.trust.time_servers)
        self._next_clock_warning = 0.0

    async def check(
        self, asker: Asker, found: SourceAnswer, terms: CacheTerms
    ) -> tuple[int, list[ResourceRecord], int]:
        """Return the RCODE, records and flags to serve, and fill in `terms`."""
        question = asker.request.question
        if found.is_proven:
            left = min(record.ttl for record in found.records)
            judgement = Judgement(found.rcode, found.records, valid_for=left)
        else:
            is_time_server = self._is_time_server(question)
            if is_time_server:
                found = await _to_the_end(asker, found)
            context = _Context(asker, self._route, self._clock)
            parts = (question, found.rcode, found.records, context, found.reply is not None)
            try:
                judgement = await Validation(self.chain, *parts).judge()
            except BogusError as error:
                if error.code not in WRONG_DATES:
                    raise
                blamed = self._blame_the_clock(question, error, is_time_server)
                if not is_time_server:
                    raise blamed from None
                terms.valid_for, terms.keep_for = UNCHECKED_TTL, 0
                return found.rcode, _follow(question, found.records)[1], 0
        terms.valid_for = max(judgement.valid_for, 0)
        terms.is_denial = judgement.is_denial
        terms.security = INSECURE if judgement.insecure else SECURE
        if judgement.insecure:
            return judgement.rcode, judgement.records, 0
        if self._proofs is not None and not found.is_derived:
            self._proofs.add(judgement, self._clock.now(), terms.keep_for)
        return judgement.rcode, judgement.records, AD

    def from_proofs(self, question: bytes) -> SourceAnswer | None:
        if self._proofs is None or self._proofs.is_empty or not question.endswith(b"\0\1"):
            return None
        name, qtype = name_of(question), question[-4] << 8 | question[-3]
        holder = name[:-1] if qtype == codes.DS else name
        anchor, reason, _ = self.chain.start_for(holder, self._clock)
        denial = None if reason else self._proofs.answer(name, qtype, anchor, self._clock.now())
        if denial is None:
            return None
        return SourceAnswer(denial.rcode, denial.records, None, "", is_derived=True, is_proven=True)

    def _is_time_server(self, question: bytes) -> bool:
        """A board without a clock needs such an address before anything can validate."""
        if not f".{names.to_text(question[:-4])}".endswith(self._time_servers):
            return False
        return int.from_bytes(question[-4:-2]) in (A, AAAA) and int.from_bytes(question[-2:]) == IN

    def _blame_the_clock(
        self, question: bytes, error: BogusError, is_time_server: bool
    ) -> BogusError:
        """Any zone may let its signatures lapse, so the log hears only of those that matter."""
        date = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(self._clock.wall()))
        says, name = f"this machine's clock says {date}", name_of(question)
        is_roots = not (name[:-1] if int.from_bytes(question[-4:-2]) == DS else name)
        if (is_roots or is_time_server) and self._clock.now() >= self._next_clock_warning:
            self._next_clock_warning = self._clock.now() + CLOCK_WARNING_EVERY
            log.warning(
                "%s, and signatures are not valid then; while that lasts, only the addresses of "
                "dnssec.time_servers and the usual time servers are served unchecked",
                says,
            )
        return error if error.is_inherited else BogusError(error.code, f"{error}; {says}")


class Validators:
    """One validator for each route that validates, and what they share: the root's keys, and
    the knowledge of which upstreams strip signatures.
    """

    def __init__(self, lookups: Lookups) -> None:
        self.root = RootAnchors([])
        self.on_root: Callable[[RootAnchors], None] = lambda _: None  # is told of a new one
        self._lookups = lookups
        lookups.fails_sentinel = lambda name: self.root.fails_sentinel(name)
        self.strippers = Strippers(lookups)
        self._by_tag: dict[bytes, RouteValidator] = {}
        self._longest = 0

    def configure(self, routes: list[Route], config: Config) -> None:
        anchors = [
            ds for route in routes if route.trust for ds in dict(route.trust.anchors).get("", ())
        ]
        root = RootAnchors(set(anchors))
        longest = int(min(config.cache.max_negative_ttl, config.cache.max_ttl))
        if (root.state.configured, longest) != (self.root.state.configured, self._longest):
            self._by_tag, self._longest = {}, longest
        if root.state.configured != self.root.state.configured:
            self.root = root
            self.on_root(root)
        tags = {route.tag for route in routes}
        self._by_tag = {tag: item for tag, item in self._by_tag.items() if tag in tags}

    def flush(self) -> None:
        self._by_tag = {}

    def for_route(self, route: Route) -> RouteValidator:
        validator = self._by_tag.get(route.tag)
        if validator is None:
            parts = (self.root, self._lookups.clock, self._longest)
            validator = self._by_tag[route.tag] = RouteValidator(route, *parts)
        return validator


async def _to_the_end(asker: Asker, found: SourceAnswer) -> SourceAnswer:
    """Complete a time server's aliases. As a question of its own, a target is not exempt."""
    question = asker.request.question
    seen = {name_of(question)}
    while len(seen) <= MAX_ALIASES:
        end, addresses = _follow(question, found.records)
        if addresses or end in seen or found.rcode or any(r.type == SOA for r in found.records):
            break
        seen.add(end)
        if (more := await asker.ask_apart(wire_of(end) + question[-4:])) is None:
            break
        found = replace(found, rcode=more.rcode, records=found.records + more.records)
    return found


def _follow(question: bytes, records: list[ResourceRecord]) -> tuple[Name, list[ResourceRecord]]:
    """The name at which the aliases end, and its records as those of the name asked."""
    sets, name = record_sets(records, ANSWER), name_of(question)
    while alias := sets.pop((name, CNAME), None):
        name = name_of(alias.records[0].rdata)
    end = sets.get((name, int.from_bytes(question[-4:-2])))
    found = end.records if end else []
    return name, [ResourceRecord(ANSWER, question[:-4], r.type, IN, r.ttl, r.rdata) for r in found]
