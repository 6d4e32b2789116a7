"""The rules that keys such as `safe_search`, `block_answers` and `local_zones` stand for."""

from collections.abc import Callable
from typing import TypeVar

from namesieve.config.places import Key, Places
from namesieve.config.schema import GroupConfig
from namesieve.config.source import Document
from namesieve.errors import ConfigError
from namesieve.rules.blocking import CANARIES
from namesieve.rules.conditions import Conditions
from namesieve.rules.indexing import IndexBuilder
from namesieve.rules.networks import NetworkRule
from namesieve.rules.rule import BLOCK, EXACT, RECORD, Rule
from namesieve.rules.ruleset import NAME_MARK, NO_LINE, RuleSet, RuleTables, Shape
from namesieve.rules.safesearch import ENGINES, safe_search_rules
from namesieve.system.address import parse_network
from namesieve.wire import names
from namesieve.wire.text import type_number

T = TypeVar("T")


class Filters:
    """A group's `safe_search` replaces the top level's, and its `block_answers` add to those."""

    def __init__(self, document: Document) -> None:
        self._config = config = document.config
        self._places = places = document.places
        self._shared = _address_rules(places, ("block_answers",), config.block_answers)
        if config.block_bypass:
            self._shared.append(_bypass_rules(places))
        self.local_zones = self._settings("local_zones", config.local_zones, _zone)
        self.disabled_types = self._settings("disabled_types", config.disabled_types, _type)

    def rule_sets(self, key: Key, group: GroupConfig) -> list[RuleSet]:
        own = _address_rules(self._places, (*key, "block_answers"), group.block_answers)
        return own + self._shared

    def safe_search(self, key: Key, group: GroupConfig) -> dict[str, Rule]:
        is_on = group.safe_search
        if is_on is None:
            key, is_on = (), self._config.safe_search
        key = (*key, "safe_search")
        engines = list(ENGINES) * is_on if isinstance(is_on, bool) else [*map(str.lower, is_on)]
        for name in engines:
            if name not in ENGINES:
                raise self._places.error(key, f"{name!r} is not one of {', '.join(ENGINES)}")
        return safe_search_rules(engines, self._places.source, self._places.line(*key))

    def _settings(self, key: str, texts: list[str], parse: Callable[[str], T]) -> dict[T, Rule]:
        """They are no blocks, so no allow rule and no pause lifts them."""
        found, places = {}, self._places
        for text in texts:
            with places.at(key, value=text):
                line = places.line(key, text)
                found[parse(text)] = Rule(RECORD, places.source, line, f"{key}: {text}")
        return found


def _zone(text: str) -> str:
    domain = names.from_user(text.removeprefix("*.").removeprefix("."))
    if "*" in domain:
        raise ConfigError('give a domain such as "home.example"')
    return domain


def _type(text: str) -> int:
    if (number := type_number(text)) is None:
        raise ConfigError(f"{text!r} is not a record type such as AAAA or HTTPS")
    return number


def _address_rules(places: Places, key: Key, texts: list[str]) -> list[RuleSet]:
    tables = RuleTables()
    for text in texts:
        with places.at(*key, value=text):
            network = parse_network(text)
        first, line = network.network_address.packed, places.line(*key, text)
        tables.networks.append(NetworkRule(first, network.prefixlen, BLOCK, line, str(network)))
    if not texts:
        return []
    return [RuleSet(places.source, tables, IndexBuilder().finish(), is_inline=True)]


def _bypass_rules(places: Places) -> RuleSet:
    index = IndexBuilder()
    for name in CANARIES:
        index.add(name, places.line("block_bypass") or NO_LINE, 0)
    shape = Shape(BLOCK, EXACT, f"block_bypass: {NAME_MARK}", Conditions(reply="nxdomain"))
    return RuleSet(places.source, RuleTables([shape]), index.finish(), is_inline=True)
