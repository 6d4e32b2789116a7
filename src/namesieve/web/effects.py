"""What a new rule would overrule, and whom it would leave as they are, told before it is saved."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from namesieve.config.settings import Settings
from namesieve.errors import ConfigError
from namesieve.lists import services
from namesieve.reports.directory import directory_of
from namesieve.rules.clients import Device
from namesieve.rules.policy import DEFAULT_GROUP
from namesieve.rules.rule import BLOCKED, BUILT_IN, EFFECT_NAMES, LOCAL, Rule, Verdict
from namesieve.rules.schedule import Schedule
from namesieve.system.address import parse_ip
from namesieve.web.changes import AddRule
from namesieve.web.edits.bedtimes import SUFFIX
from namesieve.web.edits.rules import domains_of, rule_text
from namesieve.wire import names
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


def effects(change: AddRule, before: Settings, after: Settings) -> dict[str, Any]:
    """Each is found by asking both configs, for each audience, now and during each schedule."""
    rule = rule_text(change.name)
    wants_block = change.effect == "block" and not rule.startswith("@@")
    overrules: dict[str, None] = {}
    stays: dict[str, None] = {}
    probes, now = _names_to_try(rule, before), time.time()
    for who, group, device in _audiences(change, after):
        for when in _moments(change, after, now):
            old_group = _in_old_form(group, before, when)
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


def _names_to_try(rule: str, settings: Settings) -> list[str]:
    """The rule's own, and those of the user's narrower rules."""
    config, own = settings.config, domains_of(rule)
    holders: list[Any] = [config, *config.groups.values(), *config.temporary, *config.rules]
    texts = (text for holder in holders for text in (*holder.block, *holder.allow))
    others = [name for text in texts for name in domains_of(text) or ()]
    if own is None:  # then only a rule for every name is known to cover them
        return list(dict.fromkeys(others))[:_MOST_NAMES] if rule == "*" else []
    below = [name for name in others if any(names.is_within(name, domain) for domain in own)]
    return list(dict.fromkeys([*own[:1], *below, *own]))[:_MOST_NAMES]


def _audiences(change: AddRule, settings: Settings) -> Iterator[tuple[str, str | None, Device]]:
    directory, config = directory_of(settings, time.time()), settings.config
    clients = [change.device] if change.device else [item.client for item in config.rules]
    group = change.group
    if group and group not in config.groups:
        group = group.removesuffix(SUFFIX)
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
    if change.schedule or (change.group or "").endswith(SUFFIX):
        own = change.schedule or next(
            (i.schedule for i in settings.config.rules if f"{i.group}{SUFFIX}" == change.group),
            None,
        )
        return [starts.get(own or "", now)]
    ends = [item.until.timestamp() for item in settings.config.rules[-1:] if item.until]
    last = max(ends, default=now) if change.duration is not None else float("inf")
    return sorted({now, *(start for start in starts.values() if start < last)})


def _in_old_form(group: str | None, settings: Settings, when: float) -> str | None:
    """An older bedtime is a group of its own."""
    twin = next((g for g in settings.policy.groups if g.name == f"{group}{SUFFIX}"), None)
    return twin.name if twin and twin.schedule and twin.schedule.covers(when) else group
