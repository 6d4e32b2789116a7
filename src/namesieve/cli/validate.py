"""namesieve query --validate"""

from collections.abc import Callable
from typing import Any

import click

from namesieve.cache.entry import Entry
from namesieve.cli.terminal import echo
from namesieve.config.dnssec import TrustBuilder
from namesieve.config.source import Source, read
from namesieve.config.watch import Watch
from namesieve.dnssec.records import name_of, record_sets, text_of
from namesieve.errors import BogusError, ConfigError, ResolutionError
from namesieve.pipeline.chain import AliasChain
from namesieve.pipeline.counters import Counters
from namesieve.pipeline.lookup import Lookups
from namesieve.pipeline.nested import NestedLookup
from namesieve.pipeline.sources import Sources
from namesieve.querylog.events import BOGUS, FAILED, INSECURE, SECURE
from namesieve.recursion.walk import Recursor
from namesieve.recursion.zone import Step
from namesieve.rules.routes import route_to
from namesieve.rules.view import MAX_ALIASES
from namesieve.system.address import RECURSIVE, Address
from namesieve.system.budget import Budget
from namesieve.upstream.link import Dialer
from namesieve.upstream.pool import Pool
from namesieve.wire import codes, edns, text
from namesieve.wire.answer import build
from namesieve.wire.codes import ANSWER, AUTHORITY, NSEC, NSEC3, RRSIG
from namesieve.wire.query import question_for
from namesieve.wire.scan import Message, scan

ShowStep = Callable[[Step, int], None]

_PROOFS = (RRSIG, NSEC, NSEC3)
_NO_REPLY = (codes.EDE_NO_REACHABLE_AUTHORITY, codes.EDE_NETWORK_ERROR)


class _WatchedLookup(NestedLookup):
    """Shows its walk, indented by how many look-ups wait above it."""

    show: ShowStep

    def note_step(self, step: Step) -> None:
        depth, parents = 0, self.parents()
        while parents:
            depth, parents = depth + 1, parents[0].parents()
        self.show(step, depth)


class ChainCheck:
    """One question through a server's own look-up and validator. It tells of each link."""

    def __init__(
        self,
        source: list[Address] | Recursor,
        dialer: Dialer,
        options: dict[str, Any],
        show: ShowStep = lambda *_: None,
    ) -> None:
        if not source:
            raise ConfigError("the system names no resolver; give a server's address")
        self.source = ""  # who gave the last answer
        self._links: list[str] = []
        self._security: str | None = None
        self._error: str | None = None
        self._options = options
        dnssec = {"dnssec.validate": True, "dnssec.trust_anchors": list(options["trust_anchor"])}
        flags = {"dnssec": "--trust-anchor", "dnssec.trust_anchors": "--trust-anchor"}
        document = read(Source(overrides=dnssec, flags=flags, keeps_state=False), Watch())
        servers = [] if isinstance(source, Recursor) else source
        warnings: list[str] = []
        self._route = TrustBuilder(document, warnings).secured(route_to(servers or [RECURSIVE]))
        for warning in warnings:
            echo(f"warning: {text.printable(warning)}", err=True)
        pool = Pool(dialer.clock)
        pool.configure(servers, dialer, "ordered", options["timeout"] * (options["retries"] + 1))
        self._lookups = Lookups(dialer.clock, Counters(), pool)
        self._lookups.configure(document.config)
        self._sources = sources = Sources(self._lookups)
        sources.recursor = source if isinstance(source, Recursor) else None
        sources.validate([self._route], document.config)
        validator = sources.validator_for(self._route)
        assert validator
        self._chain = validator.chain
        self._chain.on_link = self._tell

        def new_lookup(*arguments: Any) -> NestedLookup:
            lookup = _WatchedLookup(sources, *arguments)
            lookup.show = show
            return lookup

        self._lookups.new_nested = new_lookup

    def as_json(self) -> dict[str, Any]:
        return {"dnssec": self._security, "chain": self._links, "error": self._error}

    async def ask(self, name: str, qtype: int) -> Message:
        """Return the answer as a server would give it. Raises BogusError or ResolutionError."""
        try:
            reply = await self._follow_aliases(name, qtype)
        except ResolutionError as error:
            self._error = str(error)
            if isinstance(error, BogusError):
                self._security = BOGUS
                raise BogusError(error.code, f"bogus: {error}") from None
            raise
        finally:
            self._sources.close()
            self._lookups.close()
            self._lookups.pool.close()
        self._show(f"the answer is {self._security}")
        return reply

    async def _follow_aliases(self, name: str, qtype: int) -> Message:
        budget, aliases, asked = Budget(), AliasChain(False), question_for(name, qtype)
        for _ in range(MAX_ALIASES):
            entry, question = await self._look_up(name, qtype, budget), question_for(name, qtype)
            self._tell_of(entry, question)
            if not entry.is_partial:
                break
            aliases.add(entry.answer, entry.security, question, [name, *entry.targets[:-1]])
            name = entry.targets[-1]
        else:
            raise ResolutionError(codes.EDE_OTHER, "the aliases form a loop")
        self._security = aliases.weakest(entry.security) or INSECURE
        answer = aliases.joined(asked, entry.answer, question)
        records = [
            record
            for record in answer.records(asked)
            if self._options["dnssec"] or record.type == qtype or record.type not in _PROOFS
        ]
        return scan(
            build(asked, records, answer.rcode, answer.flags, answer.options).to_wire(asked)
        )

    async def _look_up(self, name: str, qtype: int, budget: Budget) -> Entry:
        result = await self._lookups.answer(self._route, question_for(name, qtype), budget, 0, True)
        entry, self.source = result.entry, result.upstream or self.source
        if result.outcome == FAILED:
            code, cause = edns.extended_error_in(entry.answer.options)
            error = (BogusError if entry.security == BOGUS else ResolutionError)(code, cause)
            if code not in _NO_REPLY:
                error.exit_status = BogusError.exit_status  # a server has replied, with an error
            raise error
        return entry

    def _tell_of(self, entry: Entry, question: bytes) -> None:
        """The last links: the answer's own signatures, or why it needs none."""
        if entry.security != SECURE:
            reason = self._chain.start_for(name_of(question[:-4]), self._lookups.clock)[1]
            if reason and reason not in self._links:
                self._tell(reason)
            return
        records = list(entry.answer.records(question))
        for section in (ANSWER, AUTHORITY):
            for rrset in record_sets(records, section).values():
                for signature in rrset.signatures[:1]:  # the one that was checked comes first
                    signer = text_of(signature.signer)
                    self._tell(f"{rrset}: signed by key {signature.key_tag} of {signer}")

    def _tell(self, link: str) -> None:
        self._links.append(link)
        self._show(link)

    def _show(self, line: str) -> None:
        if not any(self._options[form] for form in ("json", "short", "hex")):
            echo(click.style(f";; {text.printable(line)}", bold=True))
