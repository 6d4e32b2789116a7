"""Asking a zone's parent again when all the zone's servers fail, as it may have moved."""

import asyncio
from collections.abc import Callable

from namesieve.errors import ResolutionError
from namesieve.recursion.delegations import MAX_ADDRESSES, Delegation, delegation_in
from namesieve.recursion.network import TIME_LIMIT, Network
from namesieve.recursion.responses import FINAL, REFERRAL
from namesieve.recursion.zone import Step, WalkContext, ZoneQuestion
from namesieve.system.tasks import start_task
from namesieve.wire import names
from namesieve.wire.codes import AAAA, IN, A
from namesieve.wire.text import address_text

# The pause before the parent is asked once more doubles from the one to the other.
FIRST_PAUSE, LONGEST_PAUSE = 10.0, 160.0
MAX_GLUE_QUESTIONS = 4


class Renewals:
    """A delegation's questions share one renewal, and few are made (RFC 9520 section 3.3)."""

    def __init__(
        self, network: Network, root: Callable[[], Delegation], check_root: Callable[[], object]
    ) -> None:
        self._network = network
        self._root = root
        self._check_root = check_root
        self._running: dict[Delegation, asyncio.Task[None]] = {}

    def close(self) -> None:
        for task in self._running.values():
            task.cancel()

    def start(self, context: WalkContext, old: Delegation) -> "asyncio.Task[None] | None":
        now = self._network.clock.now()
        if old in self._running or not old.zone or now < old.renew_at:
            return self._running.get(old)
        is_fresh = old.made >= context.budget.deadline - TIME_LIMIT  # from this very query
        if is_fresh and not self._missing_glue(old):
            return None
        old.renew_at = now + min(FIRST_PAUSE * 2 ** min(old.renewals, 10), LONGEST_PAUSE)
        old.renewals += 1
        task = start_task(self._renew(context, old, is_fresh), "the renewal of a delegation")
        self._running[old] = task
        return task

    async def _renew(self, context: WalkContext, old: Delegation, is_fresh: bool) -> None:
        network = self._network
        parent = network.delegations.closest(names.parent(old.zone), network.clock.now())
        parent = parent or self._root()

        async def ask(name: str, rtype: int) -> Step:
            return await ZoneQuestion(network, context, parent, name, rtype, self.start).ask()

        try:
            if not is_fresh:
                self._compare(old, parent, await ask(old.zone, A))
            for name, rtype in () if old.is_replaced else self._missing_glue(old):
                if self._take_glue(old, await ask(name, rtype)):
                    break
        except ResolutionError:
            if parent.is_replaced:
                network.delegations.withdraw(old)
            else:
                self._check_root()  # it may be our own link that is down
        finally:
            del self._running[old]

    def _compare(self, old: Delegation, parent: Delegation, step: Step) -> None:
        network = self._network
        if step.reply and (step.outcome, step.detail) == (REFERRAL, old.zone):
            now = network.clock.now()
            new = delegation_in(step.reply, old.zone, parent.zone, network.options, now)
            if (new.servers.keys(), new.glue.keys()) != (old.servers.keys(), old.glue.keys()):
                new.expires = min(new.expires, parent.expires)
                new.renew_at, new.renewals = old.renew_at, old.renewals
                network.delegations.withdraw(old)
                network.delegations.add(new)
        elif step.outcome in (FINAL, REFERRAL):
            network.delegations.withdraw(old)

    def _missing_glue(self, old: Delegation) -> list[tuple[str, int]]:
        """The questions for servers inside the zone that have no address which we can reach."""
        network = self._network
        options, servers, now = network.options, network.servers, network.clock.now()
        types = [A] * options.ipv4 + [AAAA] * options.ipv6
        return [
            (name, rtype)
            for name, ips in old.servers.items()
            if names.is_within(name, old.zone) and name not in old.forbidden
            if not any(servers.has_route(":" in ip, now) for ip in ips)
            for rtype in types
            if servers.has_route(rtype == AAAA, now)
        ][:MAX_GLUE_QUESTIONS]

    def _take_glue(self, old: Delegation, step: Step) -> bool:
        """A parent gives it as an answer, or with the referral."""
        records = [
            record
            for record in (step.reply.records if step.reply else ())
            if (record.type, record.rclass) == (step.qtype, IN)
            if names.to_text(record.name) == step.name
            if self._network.options.may_ask(address_text(record.rdata))
        ]
        if records:
            ips = [address_text(record.rdata) for record in records[:MAX_ADDRESSES]]
            old.found[step.name] = (ips, old.expires)
        return bool(records)
