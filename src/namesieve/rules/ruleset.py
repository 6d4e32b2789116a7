"""The block and allow rules of one list."""

import ipaddress
from typing import Any

import msgspec

from namesieve.rules.clients import Device, selects
from namesieve.rules.conditions import Conditions
from namesieve.rules.index import Index, Parts
from namesieve.rules.networks import NetworkIndex, NetworkRule
from namesieve.rules.patterns import RegexSet
from namesieve.rules.rewrites import EXCEPTING, less_excepted
from namesieve.rules.routes import DOTLESS, levels
from namesieve.rules.rule import (
    ALLOW,
    AUDIT,
    EVERY_NAME,
    IMPORTANT_ALLOW,
    LISTS,
    PATTERN,
    Rule,
    weighed,
)
from namesieve.system.address import IPAddress

# In a shape's text these stand for the listed name: as it is, and with a \ before each dot.
NAME_MARK = "\0"
ESCAPED_NAME_MARK = "\1"
# The line number of a rule that stands in no file.
NO_LINE = 0xFFFFFFFF

_ALWAYS = Conditions()


class Shape(msgspec.Struct, frozen=True, array_like=True):
    """All of a rule but its name and its line."""

    effect: int
    scope: int
    text: str
    conditions: Conditions | None = None
    is_zoned: bool = False  # of such rules in one list, only the closest to the name counts
    has_holes: bool = False  # as in dnsmasq and Unbound, the list's `holes` are taken out of it


class RuleTables(msgspec.Struct):
    """What a list's rules need beside the index."""

    shapes: list[Shape] = []
    regexes: list[tuple[str, int, int]] = []  # pattern, line, shape
    cancelled: list[str] = []  # by $badfilter, in any list
    holes: list[str] = []  # domains that this list takes out of its own wider rules
    networks: list[NetworkRule] = []
    has_rewrites: bool = False  # to an address or a name, or exceptions that may lift such


def canonical(text: str) -> str:
    """A rule's text in the form in which $badfilter names it."""
    pattern, mark, modifiers = text.lower().rpartition("$")
    if not mark or modifiers == "/":
        return text.lower()
    kept = sorted(modifier for modifier in modifiers.split(",") if modifier != "badfilter")
    return f"{pattern}${','.join(kept)}" if kept else pattern


class RuleSet:
    """Finds a list's rules for a name. `is_inline`: they were typed into the config.

    A `level` and a `scope` are for one of `[[rules]]`.
    """

    def __init__(
        self,
        source: str,
        tables: RuleTables,
        parts: Parts,
        audit: bool = False,
        is_inline: bool = False,
        level: int = LISTS,
        scope: str = "",
    ) -> None:
        self.source = source
        self.level, self._scope = level, scope
        self.audit = audit
        self.is_inline = is_inline
        self.names_types = any(
            shape.conditions and (shape.conditions.types or shape.conditions.not_types)
            for shape in tables.shapes
        )
        self.cancelled = frozenset(() if audit else tables.cancelled)
        self.is_empty = not tables.shapes  # of rules about names
        self.has_rewrites = tables.has_rewrites and not audit
        self.has_exceptions = any(shape.effect in EXCEPTING for shape in tables.shapes)
        self.has_networks = bool(tables.networks)
        self._network_index = NetworkIndex(tables.networks)
        self._index = Index(parts)
        self._shapes = [msgspec.structs.astuple(shape) for shape in tables.shapes]
        self._holes = frozenset(tables.holes)
        self._regexes = tables.regexes
        self._regex_set = RegexSet([row[0] for row in tables.regexes]) if tables.regexes else None
        self._for_every_name = {shape for pattern, _, shape in tables.regexes if not pattern}
        # The last two labels of every name that it covers, if it is small and that can be told.
        self.endings: set[str] | None = None
        if level > LISTS and not tables.regexes:
            endings = {".".join(name.split(".")[-2:]) for name in self._index.names()}
            self.endings = endings if all("." in ending for ending in endings) else None
        modifiers = [shape.conditions for shape in tables.shapes]
        modifiers += [rule.conditions for rule in tables.networks]
        self.clients = {
            client for item in modifiers if item for client in item.clients + item.not_clients
        }
        self._networks = {text: ipaddress.ip_network(text) for text in self.clients if "/" in text}

    def networks_with(self, ip: IPAddress | None, device: Device) -> list[str]:
        """Return those networks in $client modifiers that hold this client."""
        return [text for text, network in self._networks.items() if selects(network, ip, device)]

    def find(self, name: str, qtype: int, via: int, identities: frozenset[str]) -> list[Rule]:
        """Return every rule that matches: longer names first, then regular expressions.

        `via` is CNAME for a name met in an answer, which $dnstype can single out.
        """
        found = self._index.find(name)
        if self._regex_set is not None:
            found += self._regex_rows(name)
        if found and self._holes:
            found = self._outside_holes(name, found)
        rules = []
        closest = None
        for listed, where, line, number in found:
            effect, scope, text, conditions, is_zoned, _ = self._shapes[number]
            if not scope & where:
                continue
            if conditions is not None and not conditions.hold(name, {qtype, via}, identities):
                continue
            if is_zoned:
                closest = closest or listed
                if listed != closest:
                    continue
            text = text.replace(NAME_MARK, listed)
            if ESCAPED_NAME_MARK in text:
                text = text.replace(ESCAPED_NAME_MARK, listed.replace(".", "\\."))
            place = line if line < NO_LINE else None
            if conditions is None:
                rule = Rule(effect, self.source, place, text)
            else:
                rule = Rule(effect, self.source, place, text, conditions.reply, conditions.rewrite)
            if self.level > LISTS:
                rule = weighed(rule, self.level, self._closeness(listed, number), self._scope)
            rules.append(rule)
        return _as_marks(rules) if self.audit and rules else rules

    def find_address(
        self, address: bytes, name: str, qtype: int, identities: frozenset[str]
    ) -> list[Rule]:
        """Return every rule that matches an address in the answer for a name."""
        rules = []
        narrowest = None
        for row in self._network_index.find(address):
            conditions = row.conditions or _ALWAYS
            if not conditions.hold(name, {qtype}, identities):
                continue
            if row.is_zoned:
                narrowest = narrowest or row
                if row.length != narrowest.length:
                    continue
            reply, rewrite = conditions.reply, conditions.rewrite
            rule = Rule(row.effect, self.source, row.line, row.text, reply, rewrite)
            if self.level > LISTS:
                rule = weighed(rule, self.level, PATTERN + row.length, self._scope)
            rules.append(rule)
        return _as_marks(rules) if self.audit and rules else rules

    def names_within(self, domain: str, most: int) -> list[str]:
        return self._index.names(domain, most)

    def types_named(self, name: str) -> set[int]:
        """The types that the rules about a name single out."""
        rows = self._index.find(name) + self._regex_rows(name)
        conditions = filter(None, (self._shapes[row[3]][3] for row in rows))
        return {rtype for item in conditions for rtype in item.types + item.not_types}

    def _closeness(self, listed: str, shape: int) -> int:
        if listed:
            return PATTERN + 1 + listed.count(".")
        return EVERY_NAME if shape in self._for_every_name else PATTERN

    def _regex_rows(self, name: str) -> list[Any]:
        numbers = () if self._regex_set is None else self._regex_set.find(name)
        return [("", -1, *self._regexes[n][1:]) for n in numbers]

    def _outside_holes(self, name: str, found: list[Any]) -> list[Any]:
        """Drop the rules that are wider than the closest hole."""
        hole = next((part for part in levels(name) if part in self._holes), "")
        if not hole:
            return found
        size = 0 if hole == DOTLESS else len(hole)
        wider = [row for row in found if 0 < len(row[0]) < size] + self._regex_rows(hole)
        return [row for row in found if row not in wider or not self._shapes[row[3]][-1]]


def _as_marks(rules: list[Rule]) -> list[Rule]:
    rules = [rule for rule in less_excepted(rules) if rule.effect < AUDIT]
    if not rules or max(rule.effect for rule in rules) in (ALLOW, IMPORTANT_ALLOW):
        return []
    return [msgspec.structs.replace(rule, effect=AUDIT) for rule in rules]
