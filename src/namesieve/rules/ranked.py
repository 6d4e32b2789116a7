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
    """The blocks or the allows of one `[[rules]]`: for a client, a group, or else everyone."""

    level: int
    rule_sets: Sequence[RuleSet]
    group: str | None = None
    client: Selector | None = None
    schedule: Schedule | None = None
    until: float | None = None
    except_groups: Sequence[str] = ()
    blocks: bool = False
    gives_extra_time: bool = False

    def is_for(self, group: str) -> bool:
        return self.group in (None, group) and group not in self.except_groups

    def is_in_force(self, wall_time: float) -> bool:
        if self.until is not None and wall_time >= self.until:
            return False
        return self.schedule is None or self.schedule.covers(wall_time)


def less_time_limits(tables: list[RuleTable]) -> list[RuleTable]:
    """Extra time lifts the timed blocks that it would win over, but no cut-off made after it."""
    extra = [(place, table.level) for place, table in enumerate(tables) if table.gives_extra_time]

    def is_lifted(position: int, table: RuleTable) -> bool:
        if not table.blocks or table.gives_extra_time or not (table.until or table.schedule):
            return False
        first = 0 if table.until is None else position
        return any(place >= first and level >= table.level for place, level in extra)

    return [table for position, table in enumerate(tables) if not is_lifted(position, table)]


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
