"""The user's own decisions, `[[rules]]`, and how they rank above every list."""

from collections.abc import Sequence

import msgspec

from namesieve.rules.clients import Selector
from namesieve.rules.rule import EVERYONE, Rule, closeness_of, level_of
from namesieve.rules.ruleset import RuleSet
from namesieve.rules.schedule import Schedule

STEPS = {
    1: "a client's rule wins over its group's, and a group's over everyone's",
    2: "a rule with a schedule or an end wins over one without",
    3: "the closest name wins",
    4: "allow wins",
}


class RuleTable(msgspec.Struct, frozen=True):
    """One `[[rules]]`. It is for a client, for a group, or with neither for everyone."""

    level: int
    rule_sets: Sequence[RuleSet]
    group: str | None = None
    client: Selector | None = None
    schedule: Schedule | None = None
    until: float | None = None
    is_time_limit: bool = False  # it blocks, at some times only
    gives_extra_time: bool = False

    def is_in_force(self, wall_time: float) -> bool:
        if self.until is not None and wall_time >= self.until:
            return False
        return self.schedule is None or self.schedule.covers(wall_time)


def less_time_limits(tables: list[RuleTable]) -> list[RuleTable]:
    """Extra time lifts the time limits that it would win over, and no other rule."""
    extra = max((table.level for table in tables if table.gives_extra_time), default=0)
    return [table for table in tables if not table.is_time_limit or table.level > extra]


def by_ending(rule_sets: Sequence[RuleSet]) -> tuple[dict[str, list[RuleSet]], list[RuleSet]]:
    """The sets to ask for a name, by its last two labels, and those to ask for any other.

    So most names cost one probe, however many rules there are.
    """
    for_any = [rules for rules in rule_sets if rules.endings is None]
    found: dict[str, list[RuleSet]] = {}
    for rules in rule_sets:
        for ending in rules.endings or ():
            found.setdefault(ending, list(for_any)).append(rules)
    return found, for_any


def step_between(winner: Rule, loser: Rule) -> int | None:
    """Which of the four steps tells two rules apart. None if either is not of `[[rules]]`."""
    high, low = level_of(winner) - EVERYONE, level_of(loser) - EVERYONE
    if min(high, low) < 0:
        return None
    if high != low:
        return 1 if high // 2 != low // 2 else 2
    return 3 if closeness_of(winner) > closeness_of(loser) else 4
