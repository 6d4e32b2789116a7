"""What a new rule would overrule, and whom it would leave as they are, told before it is saved."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from namesieve.config.rules import bedtime_moment
from namesieve.config.settings import Settings
from namesieve.errors import ConfigError
from namesieve.lists import services
from namesieve.reports.directory import directory_of
from namesieve.rules.clients import Device
from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP
from namesieve.rules.rule import (
    BLOCKED,
    BUILT_IN,
    EFFECT_NAMES,
    LISTS,
    LOCAL,
    Rule,
    Verdict,
    level_of,
)
from namesieve.rules.ruleset import RuleSet
from namesieve.rules.schedule import Schedule
from namesieve.rules.view import View
from namesieve.system.address import parse_ip
from namesieve.web.changes import AddRule
from namesieve.web.edits.rules import domains_of, rule_text
from namesieve.wire.codes import A
from namesieve.wire.text import type_number

_MOST_NAMES = 40
_MOST_LINES = 8


def service_meant(typed: str) -> dict[str, str] | None:
    """The service that a word, a link or one of its own domains stands for."""
    service = None if "." in typed else services.find(typed)
    with contextlib.suppress(ConfigError):
        name = rule_text(typed)
        owner = services.owner_of(name)
        is_whole = owner and ("://" in typed or name.removeprefix("www.") in owner.domains)
        service = owner if is_whole else service
    if not service or typed.strip().lower().startswith(services.PREFIX):
        return None
    return {"rule": services.PREFIX + service.name, "title": service.title}


def require_effect(change: AddRule, settings: Settings) -> None:
    """No rule blocks the name of a local record."""
    if change.client and not parse_ip(change.client):
        raise ConfigError(f"the client {change.client!r} is not an IP address")
    if (qtype := type_number(change.type)) is None:
        raise ConfigError(f"{change.type!r} is not a record type")
    domains = domains_of(rule_text(change.name)) or []
    if change.effect == "block" and len(domains) == 1 and not change.schedule:
        _, group, device = list(_audiences(change, settings))[-1]
        verdict = settings.policy.view(device.ip, time.time(), group, device).decide(
            domains[0], qtype
        )
        rule = verdict.rule
        if verdict.action == LOCAL and rule and EFFECT_NAMES[rule.effect] == "record":
            raise ConfigError(
                f"this would have no effect, as a local record decides: {rule.text} "
                f"({rule.place}); remove that"
            )


def groups_to_spare(change: AddRule, settings: Settings) -> list[str]:
    """Those whose own lists or older blocks an allow for everyone would lift.

    If it cannot be told what the allow covers, they are all that have any.
    """
    rule, policy, now = rule_text(change.name), settings.policy, time.time()
    if change.group or change.device or not (change.effect == "allow" or rule.startswith("@@")):
        return []
    *groups, default = policy.groups
    common, spared = {rules for rules, _ in default.rule_sets}, []
    for group in groups:
        own = [rules for rules, _ in group.rule_sets if rules not in common]
        probes = _names_to_try(rule, settings, own)
        blocks = (
            block
            for when in _moments(change, settings, now)
            for name in probes
            for block in _listed_blocks(policy.view(None, when, group.name), name)
            - _listed_blocks(policy.view(None, when, default.name), name)
        )
        if any(blocks) or (own and domains_of(rule) is None):
            spared.append(group.name)
    return spared


def _listed_blocks(view: View, name: str) -> set[Rule]:
    if view.decide(name, A).action != BLOCKED:
        return set()
    blocks = (rule for rule in view.matches(name, A) if EFFECT_NAMES[rule.effect] == "block")
    return {rule for rule in blocks if level_of(rule) == LISTS}


def effects(change: AddRule, before: Settings, after: Settings) -> dict[str, Any]:
    """Each is found by asking both configs, for each audience, now and during each schedule."""
    rule = rule_text(change.name)
    wants_block = change.effect == "block" and not rule.startswith("@@")
    overrules: dict[str, None] = {}
    stays: dict[str, None] = {}
    probes, now = _names_to_try(rule, before)[:_MOST_NAMES], time.time()
    for who, group, device in _audiences(change, after):
        for when in _moments(change, after, now):
            old_group = _in_old_form(group, before, after, when)
            old = before.policy.view(device.ip, when, old_group, device)
            new = after.policy.view(device.ip, when, group, device)
            for name in probes:
                was, will = old.decide(name, A), new.decide(name, A)
                if (will.action == BLOCKED) != wants_block:
                    if will.action != LOCAL and will.rule:
                        state = "allowed" if wants_block else "blocked"
                        stays[f"For {who}, it stays {state} by {_told(will.rule)}."] = None
                elif was.rule and _is_opposite(was, wants_block, before, who):
                    overrules[f"For {who}, it overrules {_told(was.rule)}."] = None
    for name in _standing_in_for(change.group, after):
        stays[f"It does not hold while the group {name} applies, which has its own rules."] = None
    if change.except_groups and not stays:
        stays[f"It is not for {', '.join(change.except_groups)}, whose own blocks stay."] = None
    if rule.isalnum():
        stays[f"This is only for names that end in .{rule}. A site's is like {rule}.com."] = None
    return {"overrules": list(overrules)[:_MOST_LINES], "stays": list(stays)[:_MOST_LINES]}


def _is_opposite(was: Verdict, wants_block: bool, before: Settings, who: str) -> bool:
    """Lifting a list that all have is the usual purpose, and no news."""
    rule = was.rule
    if not rule or rule.source == BUILT_IN:
        return False
    if EFFECT_NAMES[rule.effect] != ("allow" if wants_block else "block"):
        return False
    claimed = {name for group in before.config.groups.values() for name in group.lists or ()}
    is_chosen = any(i.source == rule.source and i.config.name in claimed for i in before.lists)
    return rule.source == before.document.places.source or (is_chosen and "group" in who)


def _told(rule: Rule) -> str:
    what = "every name" if rule.text == "*" else rule.text
    return f"the rule to {EFFECT_NAMES[rule.effect]} {what} {rule.scope or f'in {rule.place}'}"


def _standing_in_for(name: str | None, settings: Settings) -> list[str]:
    """The groups with a schedule that take some of this group's clients."""
    groups = settings.policy.groups
    own = {client for group in groups if group.name == name for client in group.clients}
    timed = (g for g in groups if g.schedule and name not in (g.name, g.bedtime_of))
    return [group.name for group in timed if own.intersection(group.clients)]


def _names_to_try(rule: str, settings: Settings, lists: Sequence[RuleSet] = ()) -> list[str]:
    """The rule's own, and those of the narrower rules of the user and of these lists."""
    own = domains_of(rule) or []
    sets = [*(rules for rules in settings.policy.rule_sets if rules.is_inline), *lists]
    domains = [""] if rule == "*" else own
    below = [name for rules in sets for top in domains for name in rules.names_within(top, 99)]
    return list(dict.fromkeys([*own[:1], *below, *own]))


def _audiences(change: AddRule, settings: Settings) -> Iterator[tuple[str, str | None, Device]]:
    directory, config = directory_of(settings, time.time()), settings.config
    clients = [change.device] if change.device else [item.client for item in config.rules]
    if not change.device:  # those that an older rule names with $client
        inline = (rules for rules in settings.policy.rule_sets if rules.is_inline)
        clients += [text for rules in inline for text in sorted(rules.clients) if "/" in text]
    group = change.group
    if group and group not in config.groups:
        group = group.removesuffix(BEDTIME_SUFFIX)
    for client in dict.fromkeys(filter(None, clients)):
        device = directory.find(client)
        if not group or settings.policy.view(device.ip, time.time(), None, device).group == group:
            yield device.name or client, None, device
    for item in [] if change.device else settings.policy.groups:
        if group in (None, item.name):
            others = "everyone else" if config.groups else "everyone"
            who = others if item.name == DEFAULT_GROUP else f"the group {item.name}"
            yield who, item.name, Device()


def _moments(change: AddRule, settings: Settings, now: float) -> list[float]:
    starts = {
        name: Schedule(item.timezone, item.times).next_moment(now)
        for name, item in settings.config.schedules.items()
    }
    if change.schedule:
        return [starts.get(change.schedule, now)]
    if moment := bedtime_moment(settings.config, change.group, now):
        return [moment]
    ends = [item.until.timestamp() for item in settings.config.rules[-1:] if item.until]
    last = max(ends, default=now) if change.duration is not None else float("inf")
    return sorted({now, *(start for start in starts.values() if start < last)})


def _in_old_form(group: str | None, before: Settings, after: Settings, when: float) -> str | None:
    """An older bedtime was a group of its own, until this change made it a rule."""
    gone = (g for g in before.policy.groups if g.name not in after.config.groups)
    twin = next((g for g in gone if group and g.bedtime_of == group), None)
    return twin.name if twin and twin.schedule and twin.schedule.covers(when) else group
