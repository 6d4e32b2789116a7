"""The walk from the closest known zone down to the one that holds a name."""

import asyncio
import logging

import msgspec

from namesieve.errors import BudgetError, ResolutionError
from namesieve.recursion import responses
from namesieve.recursion.delegations import Delegation, delegation_in, note_own_servers
from namesieve.recursion.network import TIME_LIMIT, Network
from namesieve.recursion.options import RecursionOptions
from namesieve.recursion.renewal import Renewals
from namesieve.recursion.zone import FAILED, Step, WalkContext, ZoneQuestion
from namesieve.system.budget import Budget
from namesieve.system.tasks import start_task
from namesieve.upstream.link import Dialer
from namesieve.wire import codes, names
from namesieve.wire.codes import AA, ANSWER, AUTHORITY, DS, NOERROR, NS, NXDOMAIN, A
from namesieve.wire.scan import ResourceRecord, set_type

log = logging.getLogger("namesieve")

# RFC 9156 section 2.3: one label is added in each of the first probes, and more in the later.
MAX_PROBES = 10
SINGLE_LABEL_PROBES = 4
PRIME_AGAIN_AFTER = 5.0  # if it failed

INTERCEPTED = (
    "this network intercepts port 53: a resolver answers in place of the root's servers; "
    "use an encrypted upstream here"
)

_PLAIN_FOR = 300.0


class Resolved(msgspec.Struct):
    """A zone's word on a name. Aliases that leave the zone are not followed."""

    rcode: int
    records: list[ResourceRecord]
    zone: str
    server: str  # its address
    expires: float  # with the delegation


class Recursor:
    """Only a parent's referral says where a zone is, and only that zone what is in it."""

    def __init__(self, options: RecursionOptions, dialer: Dialer, primes: bool = True) -> None:
        self.options = options
        self.trouble: str | None = None  # why the root's servers did not answer
        self._clock = dialer.clock
        self.network = Network(options, dialer)
        self._delegations = self.network.delegations
        hints = {
            name: [ip for ip in ips if options.has_family_of(ip) and ip not in options.own]
            for name, ips in options.hints.items()
        }
        self._root = Delegation("", hints, 0.0, float("inf"))
        self._hints = self._root
        self._prime_at = 0.0 if primes else float("inf")
        self._checked = float("-inf")
        self._priming: asyncio.Task[None] | None = None
        self._probes: dict[str, asyncio.Event] = {}  # those under way, by name
        self._renewals = Renewals(self.network, lambda: self._root, self.check_root)
        self._renew = None if options.stepwise else self._renewals.start

    def close(self) -> None:
        self._renewals.close()
        if self._priming:
            self._priming.cancel()

    def flush(self) -> None:
        self._delegations.clear()

    def distrust(self, ip: str, zone: str) -> None:
        """That server's answer was bogus, so the zone's others come first for a while."""
        servers, now = self.network.servers, self._clock.now()
        servers.note_lame(ip, zone, now)
        servers.get(ip, now).lacks_edns = False  # one FORMERR may have cost us the signatures

    def check_root(self) -> "asyncio.Task[None] | None":
        """Bring `trouble` up to date, unless that has just been done. Return the task for it."""
        return (
            self._start_priming()
            if self._clock.now() >= self._checked + PRIME_AGAIN_AFTER
            else None
        )

    def referred_ds(self, zone: str) -> Resolved | None:
        """What the referral to a zone said of its DS. It serves once, and saves a query."""
        now = self._clock.now()
        delegation = self._delegations.get(zone, now)
        if delegation is None or not delegation.proof:
            return None
        proof, delegation.proof = delegation.proof, []
        records = [record.with_ttl(record.ttl - int(now - delegation.made)) for record in proof]
        for record in records:
            record.section = ANSWER if set_type(record) == DS else AUTHORITY
        if min(record.ttl for record in records) <= 0:
            return None
        records.sort(key=lambda record: record.section)
        return Resolved(NOERROR, records, zone, "", delegation.expires)

    async def await_first_priming(self) -> None:
        """Later, the list of the root's servers that we have serves while it is renewed."""
        if self._checked == float("-inf") and self._prime_at == 0.0:
            await asyncio.wait([self._start_priming()])  # which a reload may cancel

    async def resolve(
        self,
        name: str,
        qtype: int,
        context: WalkContext,
        avoided: frozenset[str] = frozenset(),
    ) -> Resolved:
        """The `avoided` addresses are not asked for the answer. Raises ResolutionError."""
        if self.trouble:
            self.check_root()
        try:
            while not (resolved := await self._walk(name, qtype, context, avoided)):
                context.budget.spend("referrals")
            return resolved
        except ResolutionError as error:
            if self.trouble == INTERCEPTED and not isinstance(error, BudgetError):
                raise ResolutionError(error.code, INTERCEPTED) from None
            raise

    async def _walk(
        self,
        name: str,
        qtype: int,
        context: WalkContext,
        avoided: frozenset[str],
    ) -> Resolved | None:
        """Return None if a zone on the way turns out to have moved."""
        clock, budget = self._clock, context.budget
        holder = names.parent(name) if qtype == DS else name  # DS is the parent's record
        delegation = self._delegations.closest(holder, clock.now()) or await self._primed_root()
        budget.deadline = budget.deadline or clock.now() + TIME_LIMIT
        # A bogus DS may be the child's word, from a server that skipped the parent (RFC 4035 4.2).
        minimises = self.options.minimise or (qtype == DS and avoided)
        known, probes = delegation.zone, 0 if minimises else MAX_PROBES
        above: Delegation | None = None  # which has referred a probe, and may not the whole name
        while True:
            probe = _next_probe(name, known, probes)
            if probe != name:
                if probe in self._probes:
                    await self._await_probe(probe)
                    closer = self._delegations.closest(holder, clock.now())
                    if closer and len(closer.zone) > len(known):
                        delegation, known = closer, closer.zone
                        continue
                if self._delegations.is_plain(probe, clock.now()):
                    known = probe
                    continue
                probes += 1
            try:
                if probe == name:
                    step = await self._ask(context, delegation, name, qtype, avoided)
                else:
                    step = await self._probe(context, delegation, probe)
            except ResolutionError as error:
                if delegation.is_replaced:
                    return None
                if above is not None and not isinstance(error, BudgetError):
                    step = await self._ask(context, above, name, qtype, avoided)
                    if step.outcome == responses.FINAL:
                        self._delegations.withdraw(delegation)
                        return self._resolved(step, above, name, qtype)
                raise
            if step.outcome == responses.REFERRAL:
                budget.spend("referrals")
                above = delegation if probe != name and "." in delegation.zone else None
                delegation = self._follow(step, delegation)
                known = delegation.zone
            elif probe == name:
                return self._resolved(step, delegation, name, qtype)
            elif step.reply is not None and not step.reply.rcode:
                known = probe
                self._delegations.add_plain(
                    probe, min(delegation.expires, clock.now() + _PLAIN_FOR)
                )
            elif avoided or qtype == DS or not _is_denied_at_the_top(step):
                probes = MAX_PROBES  # some servers fail a name that only has names below it
            elif known and known == delegation.zone and _next_probe(name, probe, probes) != name:
                known = probe  # even a TLD may deny such a name, so it is shown one more label
            else:
                return self._resolved(step, delegation, name, qtype)

    async def _ask(
        self,
        context: WalkContext,
        delegation: Delegation,
        name: str,
        qtype: int,
        avoided: frozenset[str],
    ) -> Step:
        question = ZoneQuestion(
            self.network, context, delegation, name, qtype, self._renew, avoided
        )
        step = await question.ask()
        if step.detail in (responses.REFERS_TO_ITSELF, responses.SPEAKS_FROM_ABOVE) and step.ip:
            # That is NODATA from a server that owns the name, and lame from any other.
            alone = Delegation(delegation.zone, {step.server: [step.ip]}, 0.0, 0.0)
            check = await ZoneQuestion(self.network, context, alone, name, A).ask()
            if check.outcome != responses.FINAL or not (check.reply and check.reply.flags & AA):
                cause = f"{step.ip}: {responses.NOT_AUTHORITATIVE}"
                text = f"no server of the zone {delegation.zone}. gave an answer ({cause})"
                raise ResolutionError(codes.EDE_NO_REACHABLE_AUTHORITY, text)
        return step

    async def _await_probe(self, probe: str) -> None:
        """Wait for an equal probe, though never for long, as it may in turn wait for us."""
        event = self._probes[probe]
        timer = self._clock.call_later(self.network.servers.round_trip.limit() * 2, event.set)
        try:
            await event.wait()
        finally:
            timer.cancel()

    async def _probe(self, context: WalkContext, delegation: Delegation, probe: str) -> Step:
        """The step has no reply if the zone fails this name, and may yet answer the whole one."""
        event = self._probes[probe] = asyncio.Event()
        question = ZoneQuestion(self.network, context, delegation, probe, A, self._renew)
        try:
            return await question.ask(is_probe=True)
        except ResolutionError as error:
            has_hope = question.has_replies or question.may_have_been_dropped()
            if isinstance(error, BudgetError) or delegation.is_replaced or not has_hope:
                raise
            return Step(probe, A, delegation.zone, "", None, FAILED)
        finally:
            event.set()
            if self._probes.get(probe) is event:
                del self._probes[probe]

    def _follow(self, step: Step, parent: Delegation) -> Delegation:
        assert step.reply
        now = self._clock.now()
        delegation = delegation_in(step.reply, step.detail, parent.zone, self.options, now)
        # Or a zone that was taken away could live on in its children.
        delegation.expires = min(delegation.expires, parent.expires)
        self._delegations.add(delegation)
        return delegation

    def _resolved(self, step: Step, delegation: Delegation, name: str, qtype: int) -> Resolved:
        assert step.reply
        if step.outcome == responses.FINAL and delegation.zone:
            note_own_servers(delegation, step.reply, self.options)
        rcode, records = responses.believed(step.reply, delegation.zone, name, qtype)
        return Resolved(rcode, records, delegation.zone, step.ip or "", delegation.expires)

    async def _primed_root(self) -> Delegation:
        if self._clock.now() >= self._prime_at:
            self._start_priming()
            await self.await_first_priming()
        return self._root

    def _start_priming(self) -> "asyncio.Task[None]":
        if self._priming is None:
            self._priming = start_task(self._prime(), "priming")
        return self._priming

    async def _prime(self) -> None:
        """Ask the hints for the root's own list of its servers (RFC 9609)."""
        context = RootContext(self._clock.now() + TIME_LIMIT)
        question = ZoneQuestion(self.network, context, self._hints, "", NS)
        step = trouble = None
        try:
            step = await question.ask()
        except ResolutionError as error:
            trouble = str(error)
        finally:
            self._priming, self._checked = None, self._clock.now()
        if question.is_resolver and (step is None or step.outcome == responses.DOUBTFUL):
            trouble = INTERCEPTED
        if trouble and not self.trouble:
            log.warning("recursion is in trouble: %s", trouble)
        elif self.trouble and not trouble:
            log.info("the root's servers answer again")
        self.trouble, self._root = trouble, self._hints
        self._prime_at = self._checked + PRIME_AGAIN_AFTER
        if step is not None and step.reply is not None and not trouble:
            root = delegation_in(step.reply, "", "", self.options, self._checked)
            hints = self._hints.servers  # not all addresses need fit in the reply
            servers = {name: ips or hints.get(name, []) for name, ips in root.servers.items()}
            if any(servers.values()):
                self._root = Delegation("", servers, self._checked, float("inf"))
            self._prime_at = max(root.expires, self._checked + 60)


class RootContext:
    """For a question to the root that is no client's. It needs no further question."""

    def __init__(self, deadline: float = 0.0) -> None:
        self.budget = Budget()
        self.budget.deadline = deadline

    async def addresses(self, name: str, rtype: int) -> None:
        raise ResolutionError(codes.EDE_OTHER, "the hints lack its address")

    def note_step(self, step: Step) -> None:
        pass


def _is_denied_at_the_top(step: Step) -> bool:
    """Then nothing is below that name either (RFC 8020), and the rest of ours stays private."""
    reply = step.reply
    if reply is None or step.outcome != responses.FINAL or "." in step.zone:
        return False
    if reply.rcode != NXDOMAIN or any(record.section == ANSWER for record in reply.records):
        return False
    # Its server may have a child zone too, whose denial is worth no more than any other's.
    return all(names.to_text(r.name) == step.zone for r in reply.records if r.type == codes.SOA)


def _next_probe(name: str, known: str, probes: int) -> str:
    """The name to ask for next: `known` and as few more labels as RFC 9156 allows."""
    if probes >= MAX_PROBES - 1 or name == known:
        return name
    hidden = (name[: -len(known) - 1] if known else name).split(".")
    count = 1 if probes < SINGLE_LABEL_PROBES else max(len(hidden) // (MAX_PROBES - probes), 1)
    while count < len(hidden) and hidden[-count].startswith("_") and hidden[-count - 1][0] == "_":
        count += 1
    return ".".join([*hidden[-count:], known] if known else hidden[-count:])
