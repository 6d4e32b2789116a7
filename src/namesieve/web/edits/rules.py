"""Allow and block rules, time limits, and domains that are not validated."""

import re
from datetime import UTC, datetime
from typing import Any

from namesieve.config.lists import inline_counts
from namesieve.config.units import Duration
from namesieve.errors import ConfigError
from namesieve.lists import services
from namesieve.web.changes import (
    AddInsecure,
    AddRule,
    CutOff,
    GiveTime,
    RemoveInsecure,
    RemoveRule,
)
from namesieve.web.edits import bedtimes
from namesieve.web.edits.groups import convert_bedtime, require_group
from namesieve.web.edits.ruletables import (
    EFFECTS,
    EVERY_NAME,
    Scope,
    end_of,
    put_rules,
    scope_of,
    spelt,
    tables_of,
    take_rules,
)
from namesieve.web.edits.tables import append_table, drop, plain
from namesieve.wire import names
from namesieve.wire.text import name_as_typed

_NAME_OR_LINK = re.compile(r"[a-z]+://[^\s|^$]+|(\*?\.)?[^\s*^$|/\\()\[\]{}?+=&;,:@#!]+", re.I)
_NAME_IN_RULE = re.compile(r"(?:@@)?(?:\|\||\*?\.)?([\w.-]+)\^?(?:\$important)?")


def rule_name(typed: str) -> str:
    name = names.from_user(name_as_typed(typed.strip().removeprefix(".")).removeprefix("*."))
    if "*" in name:
        raise ConfigError("give a name without a *; a rule covers all below it anyway")
    return name


def rule_text(typed: str) -> str:
    """A name or a link becomes a name. Any other syntax is left to the config's own reader."""
    typed = typed.strip()
    if typed.lower().startswith(services.PREFIX):
        return services.PREFIX + services.require(typed[len(services.PREFIX) :]).name
    if "." not in typed and (service := services.find(typed)):
        raise ConfigError(f"{service.title} is no domain name; write service:{service.name}")
    if _NAME_OR_LINK.fullmatch(typed):
        name = rule_name(typed)
        return f"*.{name}" if "." not in name and services.find(name) else name
    if not (typed.isprintable() and inline_counts("block", [typed])):
        raise ConfigError(f"{typed[:80]!r} is no name, service or rule; write it like ads.example")
    return typed


def domains_of(rule: str) -> list[str] | None:
    """What a rule covers, with all below, if that can be told without running it."""
    if rule.lower().startswith(services.PREFIX):
        return services.require(rule[len(services.PREFIX) :]).domains
    match = _NAME_IN_RULE.fullmatch(rule.lower())
    return [match[1].removesuffix(".")] if match and rule.isascii() else None


def add_rule(document: Any, change: AddRule, now: float, inline: bool) -> None:
    rule, effect = rule_text(change.name), change.effect
    effect = "allow" if rule.startswith("@@") else effect
    opposite = "block" if effect == "allow" else "allow"
    scope = _scope(document, change.group, change.device, change.schedule, inline)
    if scope.group is None and scope.client is None and effect == "allow":
        _keep_groups_blocks(document, rule, inline)
    if change.duration is not None:
        scope = scope._replace(until=_end_after(change.duration, now))

    spellings = [rule, f"{'@@' * (opposite == 'allow')}||{rule}^$important"]
    for holder in _holders(document, scope):
        end = scope_of(holder).until
        if scope.until is None or (end and end <= scope.until):
            take_rules([holder], opposite, spellings)
        elif end and effect == "block" and any(holder is t for t in document.get("rules", ())):
            # One that lasts longer applies again afterwards. Allow wins a tie, so it steps down.
            was_allowed = take_rules([holder], "allow", [rule])
            if was_allowed and not (scope.client or scope.schedule):
                append_table(document, "temporary", {**scope_of(holder).keys(), "allow": [rule]})
    put_rules(document, scope, effect, [rule])


def remove_rule(document: Any, change: RemoveRule) -> None:
    scope = Scope(change.group, spelt(change.device), change.schedule)
    if change.group and change.group not in document.get("groups", ()):
        scope = _at_bedtime(document, scope)
    holders = [item for item in _holders(document, scope) if end_of(item) == change.until]
    if not take_rules(holders, change.effect, [change.rule]):
        raise ConfigError("the config has no such rule")


def cut_off(document: Any, change: CutOff, now: float, inline: bool) -> None:
    scope = _without_time_changes(document, change, inline)
    if change.duration is not None:
        scope = scope._replace(until=_end_after(change.duration, now))
        put_rules(document, scope, "block", [EVERY_NAME])


def give_time(document: Any, change: GiveTime, now: float, inline: bool) -> None:
    """It adds to the extra time that is left."""
    own = tables_of(document, change.group, spelt(change.device))
    start = max([now, *(end_of(table) or 0 for table in own if table.get("extra_time"))])
    for name in map(str, list(document.get("groups", ()))) if change.device else ():
        convert_bedtime(document, name, inline)  # extra time lifts only rules
    scope = _without_time_changes(document, change, inline)
    if change.duration is not None:
        scope = scope._replace(until=_end_after(change.duration, start))
        append_table(document, "rules", {**scope.keys(), "extra_time": True})


def add_insecure(document: Any, change: AddInsecure, now: float) -> None:
    name, until = rule_name(change.name), _end_after(change.duration, now)
    take_rules(_temporary(document, None), "insecure", [name])
    append_table(document, "temporary", {"until": until, "insecure": [name]})


def remove_insecure(document: Any, change: RemoveInsecure) -> None:
    holders = [item for item in document.get("temporary", ()) if end_of(item) == change.until]
    if change.until is None:
        holders = [document.get("dnssec", {})]
    if not take_rules(holders, "insecure", [change.name]):
        raise ConfigError("the config does not set that domain to be insecure")


def _scope(
    document: Any, group: str | None, device: str | None, schedule: str | None, inline: bool
) -> Scope:
    if group and device:
        raise ConfigError("a rule is for a group or for a device; give one")
    scope = Scope(group or None, spelt(device), schedule or None)
    if group:
        convert_bedtime(document, bedtimes.owner_of(document, group) or group, inline)
        scope = _at_bedtime(document, scope)
        require_group(document, scope.group or "")
    return scope


def _at_bedtime(document: Any, scope: Scope) -> Scope:
    owner = scope.group and bedtimes.owner_of(document, scope.group)
    if not owner:
        return scope
    return scope._replace(group=owner, schedule=bedtimes.bedtime_schedule(document, owner))


def _without_time_changes(document: Any, change: CutOff | GiveTime, inline: bool) -> Scope:
    """A cut-off and extra time each replace the last of either."""
    if not (change.group or change.device):
        raise ConfigError("give a group or a device")
    scope = _scope(document, change.group, change.device, None, inline)
    for table in tables_of(document, scope.group, scope.client):
        if "until" in table and "schedule" not in table:
            take_rules([table], "block", [EVERY_NAME])
            table.pop("extra_time", None)
    return scope


def _keep_groups_blocks(document: Any, rule: str, inline: bool) -> None:
    """A group's older rules rank with the lists, so an allow for everyone would lift them."""
    for name in list(map(str, groups := document.get("groups", {}))):
        holders = [groups.get(name, {}), *_temporary(document, name)]
        if not any(_overlap(rule, old) for item in holders for old in item.get("block", ())):
            continue
        owner = bedtimes.owner_of(document, name)
        convert_bedtime(document, owner or name, inline)
        if not owner:
            for effect in EFFECTS:
                put_rules(document, Scope(name), effect, plain(groups[name].get(effect, [])))
                drop(document, "groups", name, effect)
            bedtimes.move_timed_rules(document, name, Scope(name))


def _overlap(one: str, other: str) -> bool:
    these, those = domains_of(one), domains_of(other)
    if these is None or those is None:
        return True
    return any(names.is_within(a, b) or names.is_within(b, a) for a in these for b in those)


def _holders(document: Any, scope: Scope) -> list[Any]:
    """The tables of either form that are for the same clients and schedule, whatever their end."""
    tables = tables_of(document, scope.group, scope.client)
    found = [table for table in tables if scope_of(table).schedule == scope.schedule]
    if not (scope.client or scope.schedule):
        lasting = document.get("groups", {}).get(scope.group, {}) if scope.group else document
        found += [*_temporary(document, scope.group), _Lists(lasting)]
    return found


class _Lists(dict[str, Any]):
    """Only the `block` and `allow` of a group or of the whole config, which have no end."""

    def __init__(self, holder: Any) -> None:
        super().__init__({effect: holder[effect] for effect in EFFECTS if effect in holder})


def _end_after(duration: str | float, now: float) -> datetime:
    try:
        seconds = Duration.parse(duration)
        until = datetime.fromtimestamp(round(now + seconds), UTC)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if seconds < 1:
        raise ConfigError("a rule must last at least a second")
    return until


def _temporary(document: Any, group: str | None) -> list[Any]:
    return [item for item in document.get("temporary", ()) if item.get("group") == group]
