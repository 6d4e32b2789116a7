"""Ask each upstream, and for recursion the root hints, as the server would."""

import asyncio
import time

from msgspec.structs import replace

from namesieve.config.settings import Settings
from namesieve.errors import ResolutionError, UpstreamError, WireError
from namesieve.pipeline.counters import Counters
from namesieve.pipeline.lookup import Lookups
from namesieve.recursion.options import RecursionOptions
from namesieve.recursion.walk import INTERCEPTED, Recursor, RootContext
from namesieve.rules.routes import DOTLESS
from namesieve.rules.rule import Route
from namesieve.rules.trust import TrustPolicy
from namesieve.service.bootstrap import Bootstrap
from namesieve.service.doctor.finding import NOTE, OK, WRONG, Finding
from namesieve.service.doctor.keys import KeyEvidence, top_zone
from namesieve.system.address import ENCRYPTED, RECURSIVE, Address, is_private
from namesieve.system.clock import Clock
from namesieve.upstream.link import Dialer
from namesieve.upstream.pool import Pool
from namesieve.upstream.replies import failure_in
from namesieve.upstream.transports import ask
from namesieve.wire.codes import CD, DNSKEY, NS, RD, SOA, A
from namesieve.wire.query import Request, question_for
from namesieve.wire.scan import Message, ResourceRecord

SLOW = 0.5  # seconds
_AT_ONCE = 32
_ROOT = "the root's servers"


class UpstreamTrial:
    """One round of questions. No name server below the root is ever asked."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._settings = settings
        self._bootstrap = Bootstrap(Lookups(clock, Counters(), Pool(clock)))
        self._dialer = Dialer(clock, settings.trust, self._bootstrap.upstream_host)
        self._keys = KeyEvidence(settings.config.state_dir, clock.wall())
        self._turns = asyncio.Semaphore(_AT_ONCE)
        # Each upstream's routes, with their domains. "" stands for all names.
        self._uses: dict[Address, list[tuple[str, Route]]] = {}
        for group in settings.policy.groups:
            for domain, route in [("", group.names.default), *group.names.routes.items()]:
                for address in route.upstreams + route.fallbacks:
                    self._uses.setdefault(address, []).append((domain, route))

    async def run(self) -> list[Finding]:
        self._bootstrap.configure(replace(self._settings, asks_further=False))  # or it may recurse
        trials = [self._try(address) for address in self._uses if address != RECURSIVE]
        if self._settings.recursion:
            trials.append(self._try_root(self._settings.recursion))
        try:
            findings = [item for found in await asyncio.gather(*trials) for item in found]
        finally:
            self._bootstrap.close()
        if not self._settings.recursion:
            findings.append(self._exposure())
        return findings + self._keys.check_clock()

    def _trust_in(self, address: Address) -> TrustPolicy | None:
        for _, route in self._uses[address]:
            if route.trust and (address == RECURSIVE or not route.trust.is_for_recursion_only):
                return route.trust
        return None

    async def _ask(self, address: Address, request: Request) -> tuple[Message, float]:
        async with self._turns:
            started, timeout = time.perf_counter(), self._settings.config.forwarding.timeout
            reply = await ask(address, request, self._dialer, float(timeout), 1)
        return reply, time.perf_counter() - started

    async def _try(self, address: Address) -> list[Finding]:
        # A server for one domain need not know the root.
        domain = min((domain for domain, _ in self._uses[address]), key=len)
        questions = [("", NS), ("example.com", A)]
        if domain:
            questions = [("" if domain == DOTLESS else domain, SOA)]
        try:
            for name, rtype in questions:
                reply, seconds = await self._ask(address, Request(question_for(name, rtype), RD))
                if not (fault := failure_in(reply)):
                    break
        except UpstreamError as error:
            return [self._unreachable(address, error)]
        if fault and not domain:
            mend = "let it resolve for this machine, or use another"
            return [Finding("upstream", WRONG, f"{address} is reached, but {fault}", mend)]
        findings = [_round_trip(f"{address} answers", seconds, address.scheme in ENCRYPTED)]
        if fault:
            text = f"{address} is reached, but for the SOA of {domain} {fault}"
            findings = [Finding("upstream", NOTE, text, "see that it serves that domain")]
        trust = self._trust_in(address)
        if trust or not domain:
            request = Request(question_for(top_zone(trust), DNSKEY), RD | CD, True)
            try:
                records: list[ResourceRecord] = list((await self._ask(address, request))[0].records)
                findings.append(self._keys.judge(str(address), records, trust))
            except (UpstreamError, WireError) as error:
                findings.append(_no_keys(str(address), error, trust))
        return findings

    def _unreachable(self, address: Address, error: UpstreamError) -> Finding:
        text, settings = f"{address} is not reached: {error}", self._settings
        is_unknown = "cannot find the address" in text
        if is_unknown and settings.recursion and not settings.bootstrap:
            return Finding("upstream", NOTE, f"{text}; the server would find it by recursion")
        mend = f"check its address, and that a firewall lets port {address.port} out"
        if is_unknown:
            mend = f"check the name, or write ADDRESS#{address.host}, or set forwarding.bootstrap"
        cause, _, own_mend = text.partition("; ")  # a refused certificate comes with one
        return Finding("upstream", WRONG, cause, own_mend or mend)

    async def _try_root(self, options: RecursionOptions) -> list[Finding]:
        recursor = Recursor(options, self._dialer)
        if priming := recursor.check_root():
            await priming
        if recursor.trouble == INTERCEPTED:
            text, _, mend = INTERCEPTED.partition("; ")
            return [Finding("port 53", WRONG, text, mend)]
        if recursor.trouble:
            mend = "let UDP and TCP port 53 out, check recursion.root_hints, or use an upstream"
            return [Finding("upstream", WRONG, f"{RECURSIVE} fails: {recursor.trouble}", mend)]
        seconds = recursor.network.servers.round_trip.smoothed
        findings = [_round_trip(f"{RECURSIVE} gets an answer from {_ROOT}", seconds, False)]
        trust = self._trust_in(RECURSIVE)
        if not top_zone(trust):
            at_hints = Recursor(options, self._dialer, primes=False)
            try:
                resolved = await at_hints.resolve("", DNSKEY, RootContext())
                findings.append(self._keys.judge(str(RECURSIVE), resolved.records, trust))
            except (ResolutionError, WireError) as error:
                findings.append(_no_keys(str(RECURSIVE), error, trust))
        return [*findings, Finding("port 53", OK, f"no resolver answers in place of {_ROOT}")]

    def _exposure(self) -> Finding:
        """An interceptor looks like any resolver, unless it is asked as the root."""
        exposed = [
            str(address)
            for address in self._uses
            if address.port == 53 and not (address.ip and is_private(address.ip))
        ]
        if not exposed:
            return Finding("port 53", OK, "no query goes to the internet on port 53")
        text = f"whether the network intercepts queries to {', '.join(exposed)} is not tested"
        return Finding("port 53", NOTE, text, "`doctor --recursive` tests it, and DoT avoids it")


def _round_trip(subject: str, seconds: float, has_handshake: bool) -> Finding:
    text = f"{subject} in {seconds * 1000:.1f} ms" + ", with the handshake" * has_handshake
    if seconds > SLOW * (3 if has_handshake else 1):
        return Finding("upstream", NOTE, f"{text}, which is slow", "try a nearer upstream")
    return Finding("upstream", OK, text)


def _no_keys(source: str, error: Exception, trust: TrustPolicy | None) -> Finding:
    text = f"{source} gives no reply with DNSSEC data: {error}"
    mend = "let large replies and TCP through the firewall, or use another upstream"
    return Finding("dnssec", WRONG if trust else NOTE, text, mend)
