"""From a client's view, a question and the answers so far, to a verdict or a further question.

It does no I/O. The server feeds it replies, and `explain` and the replay feed it logged ones.
"""

from namesieve.cache.entry import Entry
from namesieve.pipeline.chain import AliasChain
from namesieve.pipeline.result import LookupResult
from namesieve.querylog.events import CACHED, FAILED
from namesieve.rules.rule import BLOCKED, LISTS, LOCAL, Route, Verdict
from namesieve.rules.safesearch import SEARCH_NAMES
from namesieve.rules.view import MAX_ALIASES, View
from namesieve.wire import codes
from namesieve.wire.addresses import addresses_in
from namesieve.wire.answer import build
from namesieve.wire.families import without_types
from namesieve.wire.query import Query, fold, question_for
from namesieve.wire.reply import failure, with_age
from namesieve.wire.scan import ResourceRecord

_WITH_OTHER_TYPES = (codes.HTTPS, codes.SVCB, codes.ANY)
_LOOP = Verdict(FAILED, None, failure(codes.SERVFAIL, codes.EDE_OTHER, "the aliases form a loop"))


class Decision:
    """While `route` is set, ask it for `question`, and give the result to `take`.

    `verdict` is for the name asked. `hop` is for `name`, the one that is sought now, which is
    another once aliases have led on; `alias_chain` then holds those aliases.
    """

    __slots__ = (
        *("age", "answer", "asked", "alias_chain", "entry", "hop", "name", "outcome", "question"),
        *("route", "security", "targets", "answered_by", "verdict", "view"),
    )

    targets: tuple[str, ...]

    def __init__(self, asked: Query, view: View) -> None:
        self.asked, self.view = asked, view
        self.alias_chain: AliasChain | None = None
        self.verdict = verdict = view.decide(asked.name, asked.qtype, asked.qclass)
        if verdict.aliases:
            self.alias_chain = AliasChain(True)
            self._go_on(verdict, asked.name)
            return
        self.hop, self.name = verdict, asked.name
        self.route: Route | None = verdict.route
        if verdict.route is not None:
            self.question = fold(asked.question)
        else:
            self._conclude(None)

    def take(self, result: LookupResult) -> None:
        """Screen the entry's aliases, and then its addresses, unless they lead on."""
        entry = result.entry
        if entry.targets and self._follow_aliases(result):
            return
        if entry.is_private or self.view.has_address_rules:
            self._screen_addresses(entry)
        self._conclude(result)

    def _go_on(self, hop: Verdict, name: str) -> None:
        """Seek `name` next, or the name at which its local aliases end."""
        if hop.aliases and hop.target is not None and self.alias_chain is not None:
            self.alias_chain.add_local(hop.aliases)
            name = hop.target
        self.hop, self.name, self.route = hop, name, hop.route
        self.question = question_for(name, self.asked.qtype)
        if hop.route is None:
            self._conclude(None)

    def _conclude(self, result: LookupResult | None) -> None:
        """Without a result, the answer is that of the hop. `age` is how far its TTLs have run."""
        verdict, chain = self.verdict, self.alias_chain
        if result is None:
            entry, outcome, upstream = None, self.hop.action, ""
            answer, age, self.targets, self.security = self.hop.answer, 0, (), ""
        else:
            entry, outcome, upstream = result.entry, result.outcome, result.upstream
            answer, age = entry.answer, result.now - entry.stored
            self.targets, self.security = entry.targets, entry.security
        if chain is not None:
            self.targets = chain.targets + self.targets
            self.security = chain.weakest(self.security)
        if verdict.action == BLOCKED:
            answer, outcome, age = verdict.answer, BLOCKED, 0
        elif chain is not None and answer is not None and outcome != FAILED:
            answer, age = chain.joined(self.asked.question, with_age(answer, age), self.question), 0
            if verdict.aliases:
                outcome = LOCAL
            elif entry is None or outcome == CACHED:
                outcome, upstream = chain.outcome, chain.answered_by
        assert answer is not None
        types = self.view.disabled_types
        if types and (answer.counts[2] or self.asked.qtype in _WITH_OTHER_TYPES):
            answer = without_types(answer, self.asked.question, types)
        self.route, self.entry, self.answer, self.age = None, entry, answer, age
        self.outcome, self.answered_by = outcome, upstream

    def _follow_aliases(self, result: LookupResult) -> bool:
        """Screen an entry's targets. Return True if there is a new hop."""
        entry, now = result.entry, result.now
        targets, onward = self._until_other_source(entry)
        self.verdict = self.view.screen_aliases(self.verdict, self.asked.qtype, targets)
        if self.verdict.action == BLOCKED:
            return False
        if onward is None:
            return self._cut_cycle(entry, now)
        if onward.action == BLOCKED:  # a local alias leads to a blocked name
            self.verdict = onward
            return False
        chain = self.alias_chain = self.alias_chain or AliasChain(False)
        is_loop = targets[-1] in (self.asked.name, *chain.targets, *targets[:-1])
        aged = with_age(entry.answer, now - entry.stored)
        chain.add(aged, entry.security, self.question, [self.name, *targets[:-1]])
        chain.targets += targets
        if result.outcome != CACHED or not chain.outcome:
            chain.outcome, chain.answered_by = result.outcome, result.upstream
        self._go_on(_LOOP if is_loop or len(chain.targets) > MAX_ALIASES else onward, targets[-1])
        return True

    def _until_other_source(self, entry: Entry) -> tuple[tuple[str, ...], Verdict | None]:
        """The targets up to the first that this route does not speak for, and its verdict."""
        view, qtype, targets = self.view, self.asked.qtype, entry.targets
        if self.asked.qclass != codes.IN or qtype in (codes.CNAME, codes.ANY):
            return targets, None
        # A list's allow has never reached past a local alias, and released configs count on that.
        allowed = self.verdict.allowed if self.verdict.allowed > LISTS else 0
        for position, target in enumerate(targets, 1):
            is_open = entry.is_partial and position == len(targets)
            if (
                self.alias_chain is not None
                and target in self.alias_chain.own_names
                and not is_open
            ):
                continue  # our alias has been applied, and the upstream's records stand
            onward = view.source_of(target, qtype, None if is_open else self.hop.route, allowed)
            if view.has_safe_search and not self._has_met_search(targets[: position - 1]):
                onward = view.safe_source_of(target, qtype, allowed) or onward
            if onward is not None:
                return targets[:position], onward
        return targets, None

    def _has_met_search(self, targets: tuple[str, ...]) -> bool:
        """A safe host may itself be an alias of the engine's usual name, which must then stand."""
        earlier = self.alias_chain.targets if self.alias_chain else ()
        met = (self.asked.name, self.verdict.target, self.name, *earlier, *targets)
        return not SEARCH_NAMES.isdisjoint(met)

    def _cut_cycle(self, entry: Entry, now: int) -> bool:
        """If the upstream's aliases lead back to a name that we rewrote, leave them out.

        Clients would see a loop. The records at their end are given as the sought name's own.
        """
        if self.alias_chain is None or self.alias_chain.own_names.isdisjoint(entry.targets):
            return False
        self._screen_addresses(entry)
        answer, records = with_age(entry.answer, now - entry.stored), []
        for item in answer.records(self.question):
            if (item.section, item.type) == (codes.ANSWER, self.asked.qtype):
                fields = (item.type, item.rclass, item.ttl, item.rdata)
                records.append(ResourceRecord(item.section, self.question[:-4], *fields))
            elif (item.section, item.type) == (codes.AUTHORITY, codes.SOA):
                records.append(item)
        self.alias_chain.targets += entry.targets  # they were screened, so the log must have them
        self.hop = Verdict(LOCAL, answer=build(self.question, records, answer.rcode))
        self.hop.varies = True  # its TTLs run down
        self._conclude(None)
        return True

    def _screen_addresses(self, entry: Entry) -> None:
        """Apply the address rules, and then rebind protection."""
        view, qtype = self.view, self.asked.qtype
        allowed = max(self.verdict.allowed, self.hop.allowed)
        if view.has_address_rules and entry.answer.counts[0]:
            addresses = []
            for record in entry.answer.records(self.question):
                if record.section == codes.ANSWER:
                    addresses += addresses_in(record)
            self.verdict = view.screen_addresses(self.verdict, self.name, qtype, addresses, allowed)
        if entry.is_private and self.verdict.action != BLOCKED and not allowed:
            verdict = view.screen_rebinding(self.hop, self.name, qtype)
            if verdict.action == BLOCKED:
                self.verdict = verdict
