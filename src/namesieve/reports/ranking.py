"""Why the deciding rule wins over the others that cover a name."""

from typing import Any

from namesieve.rules.ranked import STEPS, step_between
from namesieve.rules.rule import EFFECT_NAMES, IMPORTANT_BLOCK, LISTS, Rule, level_of

_OPPOSITES = {"allow": ("block",), "block": ("allow", "rewrite", "record")}


def rule_json(rule: Rule | None) -> dict[str, Any] | None:
    if rule is None:
        return None
    effect = EFFECT_NAMES[rule.effect]
    return {"source": rule.source, "line": rule.line, "text": rule.text, "effect": effect}


def overruled_by(winner: Rule | None, matches: list[Rule]) -> list[dict[str, Any]]:
    """The rules that say the opposite, the strongest first."""
    if winner is None:
        return []
    opposites = _OPPOSITES.get(EFFECT_NAMES[winner.effect], ())
    losers = [
        rule
        for rule in matches
        if EFFECT_NAMES[rule.effect] in opposites[: None if winner.weight else 1]
        and level_of(rule) <= level_of(winner)
    ]
    return [
        {**(rule_json(rule) or {}), "scope": rule.scope or None, **_reason(winner, rule)}
        for rule in sorted(losers, key=lambda rule: -rule.weight)
    ]


def _reason(winner: Rule, loser: Rule) -> dict[str, Any]:
    if step := step_between(winner, loser):
        return {"step": step, "why": STEPS[step]}
    if level_of(winner) > LISTS:
        return {"step": None, "why": "[[rules]] come before lists, block and allow"}
    is_important = winner.effect >= IMPORTANT_BLOCK
    return {"step": None, "why": "$important wins" if is_important else "among lists, allow wins"}
