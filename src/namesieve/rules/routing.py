"""Who speaks for a name that has no local record of the type asked, and is not blocked."""

from collections.abc import Collection, Mapping, Sequence

import msgspec

from namesieve.rules import special
from namesieve.rules.records import Records
from namesieve.rules.routes import DOTLESS, levels, private_part
from namesieve.rules.rule import BUILT_IN, FORWARD, REFUSE, ROUTE, Route, Rule, Verdict
from namesieve.rules.zones import Zones
from namesieve.wire import codes
from namesieve.wire.codes import AAAA, DS, A
from namesieve.wire.reply import failure

_NO_UPSTREAM = Verdict(
    REFUSE,
    Rule(ROUTE, BUILT_IN, None, "no upstream is set"),
    failure(codes.REFUSED, codes.EDE_NOT_AUTHORITATIVE, "no upstream is set"),
)


class Names(msgspec.Struct, frozen=True):
    """What a group's clients get for names that no block rule stops."""

    records: Records
    zones: Zones
    routes: Mapping[str, Route]  # one without upstreams leads to the default
    default: Route
    rebind_exempt: Sequence[str] | None  # None: no protection
    # dnsmasq's `local=` and Unbound's `static`. None takes a domain out of the zones around it.
    local_zones: Mapping[str, Rule | None] = {}
    single_labels: bool = True  # whether public upstreams are asked for their addresses
    domain_needed: Rule | None = None  # dnsmasq's option: no upstream is asked for them
    has_own_root: bool = False  # then recursion is as private as a private upstream
    safe_search: Mapping[str, Rule] = {}  # by name; empty if it is off
    disabled_types: Mapping[int, Rule] = {}
    lists: Collection[str] = ()  # the sources of those records that come from lists


class Router:
    """The closest route or zone decides. Without one, no special-use name goes to a public server.

    A name gets `default` unless it is under `top_levels`, or has no dot and `minds_dotless`.
    """

    def __init__(self, known: Names) -> None:
        self._known = known
        self.default = _forward(known.default)
        private = private_part(known.default, known.has_own_root)
        self._private = _forward(private) if private else None
        domains = {*special.DOMAINS, *known.zones.apexes, *known.local_zones, *known.routes}
        self.top_levels = {domain.rpartition(".")[2] for domain in domains}
        self.minds_dotless = bool(
            DOTLESS in domains or known.domain_needed or not known.single_labels
        )

    def route(self, name: str, qtype: int) -> Verdict:
        known, domains = self._known, levels(name)
        exists = name in known.records.parents
        for domain in domains:
            if domain in special.NEVER_FORWARDED:
                return special.never_forwarded(domain, name, qtype)
        if qtype == DS and (name in known.routes or name in special.PRIVATE_ZONES):
            # It is the parent's record (RFC 4035 section 4.2, RFC 8375 section 4).
            parents = [domain for domain in domains[1:] if domain != DOTLESS]
            verdict = self._configured(name, parents, exists)
            if verdict or special.PRIVATE_ZONES.isdisjoint(parents):
                return verdict or self.default
            domains = parents
        wants_a_host = DOTLESS in domains and qtype in (A, AAAA)
        if wants_a_host and known.domain_needed:
            return special.negative(known.domain_needed, exists)
        if verdict := self._configured(name, domains, exists):
            return verdict
        for domain in domains:
            if domain in special.ONLY_BY_ROUTE:
                return special.negative(special.ONLY_BY_ROUTE[domain], exists)
            if domain in special.PRIVATE_ZONES:
                return self._private or special.in_empty_zone(domain, name, qtype, exists)
        top_level = name.rpartition(".")[2]
        if top_level in special.PRIVATE_TOP_LEVELS:
            return self._keep_private(special.PRIVATE_TOP_LEVELS[top_level], exists)
        if wants_a_host and not known.single_labels:
            return self._keep_private(special.SINGLE_LABEL, exists)
        return self.default

    def _configured(self, name: str, domains: list[str], exists: bool) -> Verdict | None:
        known = self._known
        is_taken_out = False
        for domain in domains:
            if route := known.routes.get(domain):
                if not route.upstreams:
                    # For a name without a dot, the usual servers are those set for such names.
                    usual = known.routes.get(DOTLESS) if DOTLESS in domains else None
                    usual = usual if usual and usual.upstreams else known.default
                    route = msgspec.structs.replace(usual, rule=route.rule)
                return _forward(route)
            if domain in known.zones.apexes and (own := known.zones.negative(name, exists)):
                return own
            if domain in known.local_zones and not is_taken_out:
                if rule := known.local_zones[domain]:
                    return special.negative(rule, exists)
                is_taken_out = True
        return None

    def _keep_private(self, rule: Rule, exists: bool) -> Verdict:
        if self.default is _NO_UPSTREAM:
            return _NO_UPSTREAM
        return self._private or special.negative(rule, exists)


def _forward(route: Route) -> Verdict:
    return Verdict(FORWARD, route.rule, route=route) if route.upstreams else _NO_UPSTREAM
