"""AdGuard's $dnsrewrite: which rules its exceptions leave, and the records that those make."""

import functools

from namesieve.rules.records import LocalRecord, Node
from namesieve.rules.rule import (
    BLOCK,
    EXCEPTION,
    IMPORTANT_EXCEPTION,
    IMPORTANT_REWRITE,
    OWN_TTL,
    REWRITE,
    Rule,
    level_of,
)
from namesieve.wire import names
from namesieve.wire.codes import CNAME
from namesieve.wire.text import address_type, pack_address

REWRITING = (REWRITE, IMPORTANT_REWRITE)
EXCEPTING = (EXCEPTION, IMPORTANT_EXCEPTION)
# These values win over those that give records.
ERROR_CODES = ("NXDOMAIN", "REFUSED")


def less_excepted(rules: list[Rule]) -> list[Rule]:
    exceptions = [rule for rule in rules if rule.effect in EXCEPTING]
    return [rule for rule in rules if not any(_lifts(item, rule) for item in exceptions)]


def _lifts(exception: Rule, rule: Rule) -> bool:
    if not rule.rewrite or rule.effect in EXCEPTING or exception.rewrite not in ("", rule.rewrite):
        return False
    if level_of(exception) != level_of(rule):
        return level_of(exception) > level_of(rule)
    return exception.effect == IMPORTANT_EXCEPTION or rule.effect in (BLOCK, REWRITE)


def rewritten(name: str, rules: list[Rule]) -> Node | None:
    """Addresses add up, and the first alias wins over them. An alias to itself is no rewrite."""
    rewrites = [rule for rule in rules if rule.effect in REWRITING]
    for rule in rewrites:
        if not pack_address(rule.rewrite):
            return None if rule.rewrite == name else _node((rule,))
    return _node(tuple(rewrites)) if rewrites else None


@functools.lru_cache(4096)  # a node keeps its answers, and whose turn it is to come first
def _node(rules: tuple[Rule, ...]) -> Node:
    node = Node()
    for rule in rules:
        packed = pack_address(rule.rewrite)
        rtype = address_type(packed) if packed else CNAME
        rdata = packed or names.to_wire(rule.rewrite)
        node.add(rule.source, LocalRecord("", rtype, OWN_TTL, rdata, rule.line, rule.text))
    return node
