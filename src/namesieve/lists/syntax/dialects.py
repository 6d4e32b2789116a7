"""A list as one other server reads it: fewer syntaxes, and some with another meaning."""

import re

from namesieve.errors import ConfigError
from namesieve.lists.compiled import Mode
from namesieve.lists.syntax import adblock, networks, plain
from namesieve.lists.syntax.collector import Collector, NotForUsError
from namesieve.rules.conditions import Conditions
from namesieve.rules.rewrites import YIELDING
from namesieve.rules.rule import BELOW, EXACT, REWRITE, SUBTREE
from namesieve.system.address import parse_ip

_NAME = r"[\w-]++(?:\.[\w-]++)*+\.?"
_DOTTED_NAME = r"(?:[\w-]++\.)+[^\W\d][\w-]*+\.?"
# By what stands before the name in a blocklist's line.
_SCOPES = {
    "pihole": {"": EXACT, "0.0.0.0 ": EXACT, "||": SUBTREE},
    "adguard": {"": EXACT, "0.0.0.0 ": EXACT, "||": SUBTREE, "*.": BELOW},
    "blocky": {"": EXACT, "0.0.0.0 ": EXACT, "||": EXACT, "*.": SUBTREE},
}


def bulk_scope(mode: Mode, before: str) -> int | None:
    """What a run of plain lines covers, or None if each has to be read by itself."""
    return None if mode.action == "allow" else _SCOPES[str(mode.dialect)].get(before)


def read_line(text: str, out: Collector) -> None:
    if out.mode.dialect == "adguard":
        _read_adguard(text, out)
        return
    is_allowlist = out.mode.action == "allow"
    rules = blocky_rules(text) if out.mode.dialect == "blocky" else _pihole(text, is_allowlist)
    for rule in rules:
        adblock.read_rule(rule, out)


def blocky_rules(line: str) -> list[str]:
    """One line, as rules in AdGuard's syntax."""
    words = line.partition("#")[0].split()
    if len(words) != 1:
        return _hosts(words, "Blocky")
    word = words[0].removeprefix("||").removesuffix("^")
    if len(word) > 2 and word[0] == word[-1] == "/":
        return [word]
    if parse_ip(word) or re.fullmatch(rf"\*\.{_NAME}", words[0]):
        return [f"||{word.removeprefix('*.')}^"]
    return _hosts(["0.0.0.0", word], "Blocky")


def _pihole(line: str, is_allowlist: bool) -> list[str]:
    words = line.partition("#")[0].split()
    if len(words) != 1:
        return _hosts(words, "Pi-hole")
    mark = "@@" if is_allowlist else ""
    if re.fullmatch(rf"{mark}\|\|{_NAME}\^", words[0]) and not parse_ip(words[0].strip("@|^")):
        return words
    return _hosts(["0.0.0.0", words[0] if "." in words[0] else ""], "Pi-hole")


def _hosts(words: list[str], server: str) -> list[str]:
    """The names in a line of a hosts file, each for itself alone."""
    names = [word for word in words[1:] if re.fullmatch(_NAME, word)]
    if words and not (names and plain.table_address(words[0])):
        raise NotForUsError(f"{server} takes no such line from a list")
    return [f"|{name}^" for name in names if not plain.BOILERPLATE.fullmatch(name.lower())]


def _read_adguard(text: str, out: Collector) -> None:
    words = text.partition("#")[0].split() or [text]
    if len(words) == 1 and re.fullmatch(_DOTTED_NAME, words[0]):
        words = ["0.0.0.0", words[0]]
    is_hosts = len(words) > 1 and plain.table_address(words[0])
    address = parse_ip(words[0]) if is_hosts and out.takes_records else None
    for rule in _hosts(words, "AdGuard Home") if is_hosts else [text]:
        if out.mode.action == "allow":
            _allow_before_all(rule.removeprefix("@@"), out)
        elif address and not (address.is_unspecified or address.is_loopback):
            conditions = Conditions(reply=YIELDING, rewrite=str(address))
            out.name(plain.listed_name(rule[1:-1]), EXACT, REWRITE, conditions)
            out.tables.has_rewrites = True
        else:
            adblock.read_rule(rule, out)


def _allow_before_all(rule: str, out: Collector) -> None:
    """AdGuard Home asks its allowlists first, so no block or rewrite wins over them."""
    modifiers = None if rule[:1] == rule[-1:] == "/" else adblock.MODIFIERS.search(rule)
    if modifiers and "dnsrewrite" in modifiers[1]:
        raise ConfigError("an allowlist rewrites no name")
    is_for_addresses = networks.in_adblock(rule[: modifiers.start()] if modifiers else rule)
    rule += ",important" if modifiers else "$important"
    adblock.read_rule(f"@@{rule}", out)
    if not is_for_addresses:
        adblock.read_rule(f"@@{rule},dnsrewrite", out)
