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
# As a rewrite's `reply`: it is a hosts line of AdGuard's, which any other rule wins over.
YIELDING = "yielding"


def record_value(record: LocalRecord) -> str:
    """A rewrite to a record that is neither an address nor an alias."""
    return f"{record.type} {record.rdata.hex()}"


def less_excepted(rules: list[Rule]) -> list[Rule]:
    exceptions = [rule for rule in rules if rule.effect in EXCEPTING]
    return [rule for rule in rules if not any(_lifts(item, rule) for item in exceptions)]


def _lifts(exception: Rule, rule: Rule) -> bool:
    if not rule.rewrite or rule.effect in EXCEPTING or rule.reply == YIELDING:
        return False
    if exception.rewrite not in ("", rule.rewrite):
        return False
    if level_of(exception) != level_of(rule):
        return level_of(exception) > level_of(rule)
    return exception.effect == IMPORTANT_EXCEPTION or rule.effect in (BLOCK, REWRITE)


def rewritten(name: str, rules: list[Rule], is_contested: bool = False) -> Node | None:
    """Records add up, and the first alias wins over them. An alias to itself is no rewrite.

    `is_contested`: a rule blocks or allows the name, or there is a pause.
    """
    rewrites = [rule for rule in rules if rule.effect in REWRITING]
    firm = [rule for rule in rewrites if rule.reply != YIELDING]
    for rule in firm:
        if not (pack_address(rule.rewrite) or " " in rule.rewrite):
            return None if rule.rewrite == name else _node((rule,))
    rewrites = firm if firm or is_contested else rewrites
    return _node(tuple(rewrites)) if rewrites else None


@functools.lru_cache(4096)  # a node keeps its answers, and whose turn it is to come first
def _node(rules: tuple[Rule, ...]) -> Node:
    node = Node()
    for rule in rules:
        number, _, data = rule.rewrite.rpartition(" ")
        if number:
            rtype, rdata = int(number), bytes.fromhex(data)
        elif packed := pack_address(data):
            rtype, rdata = address_type(packed), packed
        else:
            rtype, rdata = CNAME, names.to_wire(data)
        node.add(rule.source, LocalRecord("", rtype, OWN_TTL, rdata, rule.line, rule.text))
    return node
