"""The decision for a name, as one kind of client sees it at one time."""

from collections.abc import Iterable, Sequence

from namesieve.rules import special
from namesieve.rules.blocking import NAMED, BlockReply
from namesieve.rules.networks import with_address
from namesieve.rules.ranked import by_ending
from namesieve.rules.records import NODATA, Node
from namesieve.rules.rewrites import ERROR_CODES, REWRITING, less_excepted, rewritten
from namesieve.rules.routes import levels
from namesieve.rules.routing import Names, Router
from namesieve.rules.rule import (
    ALLOW,
    AUDIT,
    BLOCK,
    BLOCKED,
    BUILT_IN,
    FORWARD,
    IMPORTANT_ALLOW,
    LISTS,
    LOCAL,
    OWN_TTL,
    RECORD,
    REFUSE,
    TOP_LEVEL,
    Route,
    Rule,
    Verdict,
    closeness_of,
    level_of,
)
from namesieve.rules.ruleset import RuleSet, canonical
from namesieve.wire import codes, names
from namesieve.wire.answer import Answer, negative
from namesieve.wire.codes import ANSWER, ANY, CNAME, DS, IN, NSEC, RRSIG
from namesieve.wire.reply import failure
from namesieve.wire.scan import ResourceRecord

MAX_ALIASES = 16

_ALLOWING = (ALLOW, IMPORTANT_ALLOW)
_ALIAS_LOOP = failure(codes.SERVFAIL, codes.EDE_OTHER, "local CNAME records form a loop")
_DISABLED = negative(codes.NOERROR, OWN_TTL, 0)
_REBINDING = Rule(BLOCK, BUILT_IN, None, "rebind_protection: a private address for a public name")


class View:
    """Gives verdicts. Only the order of local addresses differs between two equal questions."""

    def __init__(
        self,
        group: str,
        known: Names,
        rule_sets: Sequence[RuleSet],
        identities: frozenset[str],
        block_reply: BlockReply,
        lifted: int = 0,
    ) -> None:
        """A pause has `lifted` the blocks and allows up to that level."""
        self.group = group
        self._known = known
        self._records = known.records
        self._all_sets = list(rule_sets)
        in_force = [rules for rules in rule_sets if rules.level > lifted]
        of_names = [rules for rules in in_force if not rules.is_empty]
        self._lists = [rules for rules in of_names if rules.level == LISTS]
        ranked = [rules for rules in of_names if rules.level > LISTS]
        self._has_ranked = bool(ranked)
        self._ranked_by_ending, self._ranked_for_any = by_ending(ranked)
        self._top_level = max((rules.level for rules in in_force), default=0)
        self._address_sets = [rules for rules in in_force if rules.has_networks]
        self._rewriting_sets = [rules for rules in rule_sets if rules.has_rewrites]
        self._has_exceptions = any(rules.has_exceptions for rules in rule_sets)
        self.has_address_rules = bool(self._address_sets)
        self.has_safe_search = bool(known.safe_search)
        self.disabled_types = {
            qtype: Verdict(LOCAL, rule, _DISABLED) for qtype, rule in known.disabled_types.items()
        }
        self._redirects = self.has_safe_search or bool(self._rewriting_sets)
        self._cancelled = frozenset[str]().union(*(rules.cancelled for rules in rule_sets))
        inline = (rules.cancelled for rules in rule_sets if rules.is_inline)
        self._cancelled_inline = frozenset[str]().union(*inline)
        self._typed_sets = [rules for rules in rule_sets if rules.names_types]
        self._identities = identities
        self._block_reply = block_reply
        self._unfiltered: dict[int, View] = {}
        self._router = router = Router(known)
        self._default = router.default
        self._special_tlds = router.top_levels
        self._minds_dotless = router.minds_dotless

    def decide(self, name: str, qtype: int, qclass: int = IN, allowed: int = 0) -> Verdict:
        """Local records, rewrites, allow and block rules, safe search, special-use names, route.

        `allowed` is that of the name whose alias this one is.
        """
        if self.disabled_types and qtype in self.disabled_types:
            return self.disabled_types[qtype]
        node = self._own_node(name, qtype, allowed)
        if node is None:
            return self._decide_foreign(name, qtype, qclass, allowed)
        if node.alias is not None and qclass == IN and qtype not in (CNAME, ANY, RRSIG, NSEC):
            return self._follow_aliases(name, node, qtype, allowed)
        return self._decide_local(name, node, qtype if qclass == IN else 0)

    def screen_aliases(self, verdict: Verdict, qtype: int, targets: Iterable[str]) -> Verdict:
        """Put the CNAME targets of a forwarded answer before the rules, in order.

        Once a name is allowed, only a block of a higher level can stop its targets.
        """
        for target in targets:
            if verdict.allowed >= self._top_level:
                break
            rule, audit = self._strongest(target, qtype, CNAME)
            if rule and level_of(rule) > verdict.allowed:
                if rule.effect not in _ALLOWING:
                    return self._block(rule, target, qtype, IN, CNAME).changed(target=target)
                verdict = verdict.changed(allowed=level_of(rule))
            elif audit and not (verdict.audit or verdict.allowed):
                verdict = verdict.changed(audit=audit)
        return verdict

    def source_of(
        self, target: str, qtype: int, route: Route | None, allowed: int
    ) -> Verdict | None:
        """The verdict for an alias's target, unless what `route` said of that name stands.

        With `route` None, nothing was said. Block rules are left to `screen_aliases`.
        """
        if not self._records.is_empty and self._records.find(target, qtype):
            return self.decide(target, qtype, IN, allowed)
        verdict = self._route(target, qtype, IN)
        if verdict.route is not None:
            return verdict if route is None or verdict.route.tag != route.tag else None
        # A server that was asked may know a special-use name, such as one in .internal.
        is_built_in = verdict.rule is not None and verdict.rule.source == BUILT_IN
        return None if verdict.action == REFUSE or (route and is_built_in) else verdict

    def safe_source_of(self, target: str, qtype: int, allowed: int) -> Verdict | None:
        """The verdict for an alias's target if safe search leads on from it."""
        if self._records.find(target, qtype) or not (node := self._safe(target, qtype, TOP_LEVEL)):
            return None
        return self._follow_aliases(target, node, qtype, allowed)

    def screen_addresses(
        self, verdict: Verdict, name: str, qtype: int, addresses: Iterable[bytes], allowed: int
    ) -> Verdict:
        """Put each address of a forwarded answer before the address rules."""
        if allowed >= self._top_level or verdict.action == BLOCKED:
            return verdict
        for address in addresses:
            rule, audit = _strongest_of(self.address_rules(address, name, qtype))
            if rule and rule.effect not in _ALLOWING and level_of(rule) > allowed:
                reply = self._block_reply.for_rule(rule, name)
                return Verdict(BLOCKED, with_address(rule, address), reply.answer(qtype, IN))
            if audit and not (verdict.audit or allowed):
                verdict = verdict.changed(audit=with_address(audit, address))
        return verdict

    def address_rules(self, address: bytes, name: str, qtype: int) -> list[Rule]:
        """Every rule that covers an address in the answer for a name."""
        found: list[Rule] = []
        for rule_set in self._address_sets:
            rules = rule_set.find_address(address, name, qtype, self._identities)
            if rules:
                found += self._not_cancelled(rule_set, rules)
        return found

    def screen_rebinding(self, verdict: Verdict, name: str, qtype: int) -> Verdict:
        """Judge a forwarded answer that points into a private network."""
        exempt = self._known.rebind_exempt
        if exempt is None or verdict.allowed or not verdict.route:
            return verdict
        routed = verdict.route.rule is not None
        if routed or any(names.is_within(name, domain) for domain in ("home.arpa", *exempt)):
            return verdict
        return Verdict(BLOCKED, _REBINDING, self._block_reply.answer(qtype, IN))

    def matches(self, name: str, qtype: int) -> list[Rule]:
        """Every rule that covers a name, whether it decides or not."""
        nodes = self._records.find_all(name)
        rules = list(dict.fromkeys(rule for node in nodes for rule in node.rules()))
        listed = self._ranked_rules(name, qtype, qtype)
        listed += self._matching(self._lists, name, qtype, qtype)
        listed += filter(None, [self._known.safe_search.get(name)])
        rules += [
            Rule(RECORD, rule.source, rule.line, rule.text) if rule.effect in REWRITING else rule
            for rule in listed
        ]
        routes = map(self._known.routes.get, levels(name))
        rules += [route.rule for route in routes if route and route.rule]
        return rules + list(filter(None, map(self._known.local_zones.get, levels(name))))

    def unfiltered(self, level: int = TOP_LEVEL) -> "View":
        """This view in a pause, which lifts the rules up to a level.

        Rewrites and safe search block nothing, so they stay.
        """
        if level not in self._unfiltered:
            self._unfiltered[level] = View(
                self.group, self._known, self._all_sets, self._identities, self._block_reply, level
            )
        return self._unfiltered[level]

    def _own_node(self, name: str, qtype: int, allowed: int) -> Node | None:
        """The name's local records, or those that a rewrite or safe search gives it."""
        node = None if self._records.is_empty else self._records.find(name, qtype)
        if node is not None and self._has_ranked and self._overrules(node, name, qtype, allowed):
            return None
        if node is None and self._redirects:
            return self._rewritten(name, qtype, allowed) or self._safe(name, qtype, allowed)
        return node

    def _overrules(self, node: Node, name: str, qtype: int, allowed: int) -> bool:
        """`[[rules]]` beat a list's records, but a bedtime must leave the printer's name alone."""
        rules = self._ranked_rules(name, qtype, qtype)
        if not rules or any(item[0] not in self._known.lists for item in node.records.values()):
            return False
        rule = _strongest_of([r for r in rules if closeness_of(r) or r.effect != BLOCK])[0]
        return rule is not None and rule.effect == BLOCK and level_of(rule) > allowed

    def _rewritten(self, name: str, qtype: int, allowed: int) -> Node | None:
        found = self._matching(self._rewriting_sets, name, qtype, qtype)
        level = max([level_of(rule) for rule in found if rule.effect in REWRITING], default=0)
        if not level:
            return None
        rule = self._strongest(name, qtype, qtype)[0]
        is_contested = rule is not None or not self._lists  # as in a pause
        node = rewritten(name, [r for r in found if level_of(r) == level], is_contested)
        if rule is None or rule.effect in _ALLOWING:
            return node
        is_denied = level_of(rule) == level and rule.rewrite in ERROR_CODES
        return None if is_denied or level_of(rule) > max(level, allowed) else node

    def _safe(self, name: str, qtype: int, allowed: int) -> Node | None:
        """Only what would be forwarded is redirected. A DS record is the parent zone's."""
        rule = self._known.safe_search.get(name)
        if rule and qtype != DS and self._decide_foreign(name, qtype, IN, allowed).route:
            return rewritten(name, [rule])
        return None

    def _decide_local(self, name: str, node: Node, qtype: int) -> Verdict:
        verdict = node.verdict(name, qtype)
        if verdict.answer is NODATA and (own := self._known.zones.negative(name, True)):
            return Verdict(LOCAL, verdict.rule, own.answer)
        return verdict

    def _decide_foreign(self, name: str, qtype: int, qclass: int, allowed: int) -> Verdict:
        rule, audit = self._strongest(name, qtype, qtype)
        if rule is not None and (not allowed or level_of(rule) > allowed):
            if rule.effect not in _ALLOWING:
                return self._block(rule, name, qtype, qclass, 0)
            allowed = level_of(rule)
        verdict = self._route(name, qtype, qclass)
        if verdict.action != FORWARD or not (allowed or audit):
            return verdict
        marked = Verdict(FORWARD, rule or verdict.rule, None, verdict.route)
        marked.allowed, marked.audit = allowed, audit
        return marked

    def _route(self, name: str, qtype: int, qclass: int) -> Verdict:
        if name[name.rfind(".") + 1 :] in self._special_tlds or (
            self._minds_dotless and "." not in name
        ):
            return self._router.route(name, qtype if qclass == IN else 0)
        return self._default

    def _block(self, rule: Rule, name: str, qtype: int, qclass: int, via: int) -> Verdict:
        reply = self._block_reply.for_rule(rule, name)
        # NXDOMAIN would take the name's other types with it (RFC 8020).
        if reply.denies_the_name and not rule.reply and self._has_other_types(name, via):
            reply = NAMED["nodata"]
        return Verdict(BLOCKED, rule, reply.answer(qtype, qclass))

    def _has_other_types(self, name: str, via: int) -> bool:
        """Whether a blocked name has a type that is not. `via` is CNAME, or 0 if it was asked."""
        if not self._records.is_empty and self._records.find(name, ANY):
            return True
        if not self._typed_sets:
            return False
        named: set[int] = set()
        for rule_set in self._typed_sets:
            named |= rule_set.types_named(name)
        for qtype in (0, *named) if named else ():  # 0 stands for the types that no rule names
            rule = self._strongest(name, qtype, via or qtype)[0]
            if rule is None or rule.effect in _ALLOWING or self._rewritten(name, qtype, 0):
                return True
        return False

    def _follow_aliases(self, name: str, first: Node, qtype: int, allowed: int) -> Verdict:
        rule = first.verdict(name, CNAME).rule
        aliases: list[ResourceRecord] = []
        node: Node | None = first
        while node and (alias := node.alias):
            if len(aliases) == MAX_ALIASES:
                return Verdict(LOCAL, rule, _ALIAS_LOOP)
            strongest = self._strongest(name, qtype, qtype)[0]
            if strongest is not None and strongest.effect in _ALLOWING:
                allowed = max(allowed, level_of(strongest))
            aliases.append(
                ResourceRecord(ANSWER, names.to_wire(name), CNAME, IN, alias.ttl, alias.rdata)
            )
            name = names.to_text(alias.rdata)
            node = self._own_node(name, qtype, allowed)
        if node:
            end = self._decide_local(name, node, qtype)
        else:
            end = self._decide_foreign(name, qtype, IN, allowed)
        if end.action == BLOCKED:
            return end.changed(target=name)
        if end.action == REFUSE:  # the aliases alone still help a client that can follow them
            end = Verdict(LOCAL, answer=Answer(codes.NOERROR, codes.AA))
        return end.changed(action=LOCAL, rule=rule, aliases=tuple(aliases), target=name)

    def _matching(self, rule_sets: list[RuleSet], name: str, qtype: int, via: int) -> list[Rule]:
        found: list[Rule] = []
        for rule_set in rule_sets:
            rules = rule_set.find(name, qtype, via, self._identities)
            if rules and self._cancelled:
                rules = self._not_cancelled(rule_set, rules)
            found += rules
        if not found or special.is_this_machine(name):
            return []
        return less_excepted(found) if self._has_exceptions else found

    def _not_cancelled(self, rule_set: RuleSet, rules: list[Rule]) -> list[Rule]:
        if rule_set.level > LISTS:
            return rules
        # No list may cancel what its user typed.
        cancelled = self._cancelled_inline if rule_set.is_inline else self._cancelled
        return [rule for rule in rules if canonical(rule.text) not in cancelled]

    def _strongest(self, name: str, qtype: int, via: int) -> tuple[Rule | None, Rule | None]:
        if self._has_ranked and (ranked := self._ranked_rules(name, qtype, via)):
            found = _strongest_of(ranked)
            if found[0] is not None:
                return found
        return _strongest_of(self._matching(self._lists, name, qtype, via))

    def _ranked_rules(self, name: str, qtype: int, via: int) -> list[Rule]:
        ending = name[name.rfind(".", 0, name.rfind(".")) + 1 :]
        rule_sets = self._ranked_by_ending.get(ending, self._ranked_for_any)
        return self._matching(rule_sets, name, qtype, via) if rule_sets else []


def _strongest_of(rules: list[Rule]) -> tuple[Rule | None, Rule | None]:
    """Return the rule that blocks or allows or, if there is none, one that only marks."""
    best = audit = None
    strength = 0
    for rule in rules:
        effect = rule.effect
        if effect >= AUDIT:
            if effect == AUDIT:
                audit = audit or rule
            continue
        weight = rule.weight or effect
        if weight > strength or (weight == strength and rule.reply and best and not best.reply):
            best, strength = rule, weight
    return best, audit if best is None else None
