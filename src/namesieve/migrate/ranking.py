"""Give each rule the place where it wins and loses as it did.

In the old servers an allow wins over a block, however close that is and whomever it is for. In
`[[rules]]` it may not. So such a block joins the lists, or the allow is repeated beside it.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from namesieve.lists import services
from namesieve.migrate.draft import Draft, DraftGroup, DraftList, DraftRule, Filter
from namesieve.migrate.report import FILTERING
from namesieve.rules.patterns import compile_regex
from namesieve.wire.names import is_within

_NAME = re.compile(r"(?:@@)?(\|\|?)([a-z0-9_.:-]+)\^\|?(?:\$.*)?")
_REGEX = re.compile(r"(?:@@)?/(.+)/(?:\$[a-z].*)?")
_EVERY_NAME = re.compile(r"(?:@@)?(?:\*|/\^?\.[*+]\$?/)(?:\$.*)?")
_compiled = functools.lru_cache(4096)(compile_regex)


def settle(draft: Draft) -> None:
    """Afterwards `draft.shared` has what all clients get, and each group only the rest."""
    for group in (draft.default, *draft.groups):
        group.filters = list(dict.fromkeys(_in_one_group(draft, group.filters)))
    draft.groups = _groups_that_matter(draft)
    groups = [draft.default, *draft.groups]
    common = set(draft.default.filters).intersection(*(group.filters for group in groups))
    shared = [item for item in draft.default.filters if item in common]
    draft.shared = list(dict.fromkeys(draft.shared + shared))
    allows = _Allows(shared)
    for group in groups:
        own = [item for item in group.filters if item not in common]
        blocks = list(filter(_is_ranked_block, own))
        again = [allow for block in blocks for allow in allows.meeting(block)]
        group.filters = list(dict.fromkeys([*own, *again]))
        levels = [_level(item, 1) for item in shared] + [_level(item, 3) for item in own]
        _note_aliases(draft, group, list(zip([*shared, *own], levels, strict=True)))
        if blocks:
            how = "a pause for everyone now leaves these in force; pause a device to lift them"
            draft.differs(f"the blocks of the group {group.name}", how, FILTERING)


def _in_one_group(draft: Draft, filters: list[Filter]) -> Iterator[Filter]:
    allows = _Allows(filters)
    has_allowlist = any(isinstance(item, DraftList) and item.action == "allow" for item in filters)
    for item in filters:
        if not (isinstance(item, DraftRule) and _is_ranked_block(item)):
            yield item
            continue
        met = allows.meeting(item)
        wider = [allow for allow in met if _may_be_closer(item.text, allow.text)]
        if not item.schedule:
            yield replace(item, with_lists=any(not allow.schedule for allow in wider))
            if has_allowlist and wider and all("$dnstype=" in allow.text for allow in wider):
                draft.differs(f"the block {item.text}", "an allowlist now lifts it", FILTERING)
            continue
        yield item
        yield from (replace(a, schedule=item.schedule) for a in met if not a.schedule)
        for allow in wider:
            how = f"while it is in force, it may win over the allow rule {allow.text}"
            draft.differs(f"the block {item.text} with a schedule", how, FILTERING)


def _groups_that_matter(draft: Draft) -> list[DraftGroup]:
    """A group like the default one matters only if its clients could fall into another."""
    usual = (set(draft.default.filters), draft.default.keys)
    special = [g for g in draft.groups if g.is_named_by_rule or (set(g.filters), g.keys) != usual]
    clients = [client for group in draft.groups for client in group.clients] if special else []
    return draft.groups if any(re.search("[/:]", client) for client in clients) else special


def _level(item: Filter, base: int) -> int:
    """By steps 1 and 2 of `[[rules]]`. Lists have 0."""
    return base + bool(item.schedule) if isinstance(item, DraftRule) and not item.with_lists else 0


def _note_aliases(draft: Draft, group: DraftGroup, levels: list[tuple[Filter, int]]) -> None:
    weakest = min((level for item, level in levels if item.action == "allow"), default=5)
    if any(level > weakest for item, level in levels if item.action == "block"):
        how = "one may now be blocked if it is an alias of a name that your own rules block"
        draft.differs(f"the allowed names of the group {group.name}", how)


def _is_ranked_block(item: Filter) -> bool:
    return isinstance(item, DraftRule) and item.action == "block" and not item.with_lists


class _Allows:
    """The allow rules that go into `[[rules]]`, by the last two labels of their names."""

    def __init__(self, filters: Iterable[Filter]) -> None:
        rules = [item for item in filters if isinstance(item, DraftRule)]
        self._all = [rule for rule in rules if rule.action == "allow" and not rule.with_lists]
        self._by_ending: dict[str, list[DraftRule]] = {}
        for rule in self._all:
            self._by_ending.setdefault(_ending(rule.text), []).append(rule)

    def meeting(self, block: Filter) -> list[DraftRule]:
        """Those that may cover one of its names."""
        assert isinstance(block, DraftRule)
        near = self._all
        if ending := _ending(block.text):
            near = self._by_ending.get(ending, []) + self._by_ending.get("", [])
        return [allow for allow in near if may_meet(block.text, allow.text)]


def may_meet(one: str, other: str) -> bool:
    """Whether two rules may cover one name. It errs only towards yes."""
    for rule, names in ((one, _names(other)), (other, _names(one))):
        if (regex := _REGEX.fullmatch(rule)) and names and all(is_exact for _, is_exact in names):
            return any(_compiled(regex[1]).search(name.encode()) for name, _ in names)
    return not (_names(one) and _names(other)) or any(
        a == b or (not a_is_exact and is_within(b, a)) or (not b_is_exact and is_within(a, b))
        for a, a_is_exact in _names(one)
        for b, b_is_exact in _names(other)
    )


def _may_be_closer(block: str, allow: str) -> bool:
    if _EVERY_NAME.fullmatch(block):
        return False
    if _REGEX.fullmatch(block):
        return not _names(allow) and bool(_EVERY_NAME.fullmatch(allow) or not _REGEX.match(allow))
    pairs = [(name, wide) for name, _ in _names(block) for wide, _ in _names(allow)]
    return not pairs or any(name != wide and is_within(name, wide) for name, wide in pairs)


@functools.lru_cache(1 << 16)
def _names(rule: str) -> tuple[tuple[str, bool], ...]:
    """Each with whether it stands for itself alone. A pattern has none."""
    if rule.startswith(services.PREFIX):
        domains = services.require(rule.removeprefix(services.PREFIX)).domains
        return tuple((domain, False) for domain in domains)
    match = _NAME.fullmatch(rule.lower())
    return ((match[2].strip("."), match[1] == "|"),) if match else ()


def _ending(rule: str) -> str:
    names = _names(rule)
    return ".".join(names[0][0].split(".")[-2:]) if len(names) == 1 and "." in names[0][0] else ""
