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
    adopt_rules,
    client_key,
    end_of,
    put_rules,
    scope_of,
    tables_of,
    take_rules,
)
from namesieve.web.edits.tables import append_table
from namesieve.wire import names
from namesieve.wire.text import name_as_typed

_NAME_OR_LINK = re.compile(r"[a-z]+://[^\s|^$]+|(\*?\.)?[^\s*^$|/\\()\[\]{}?+=&;,:@#!]+", re.I)
_LINK_WITHOUT_SCHEME = re.compile(r"([\w-]+\.)+[a-z]{2,}(:\d+|(:\d+)?/[^\s|^$]*)", re.I)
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
    if _LINK_WITHOUT_SCHEME.fullmatch(typed):
        typed = f"https://{typed}"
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
    scope = _scope(document, change, inline)._replace(except_groups=change.except_groups or None)
    scope = scope._replace(schedule=change.schedule or scope.schedule)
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
    scope = Scope(change.group, client_key(change.device), change.schedule)
    if change.group and change.group not in document.get("groups", ()):
        scope = _at_bedtime(document, scope)
    holders = [item for item in _holders(document, scope) if end_of(item) == change.until]
    if not take_rules(holders, change.effect, [change.rule]):
        raise ConfigError("the config has no such rule")


def cut_off(document: Any, change: CutOff, now: float, inline: bool) -> None:
    """It replaces the last cut-off, and ends extra time."""
    scope, tables = _timed_tables(document, change, inline)
    take_rules(tables, "block", [EVERY_NAME])
    if change.duration is not None:
        for table in tables:
            table.pop("extra_time", None)
        scope = scope._replace(until=_end_after(change.duration, now))
        append_table(document, "rules", {**scope.keys(), "block": [EVERY_NAME]})


def give_time(document: Any, change: GiveTime, now: float, inline: bool) -> None:
    """It adds to the extra time that is left. A longer cut-off goes on after it."""
    scope, tables = _timed_tables(document, change, inline)
    start = max([now, *(end_of(table) or 0 for table in tables if table.get("extra_time"))])
    for table in tables:
        table.pop("extra_time", None)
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


def _scope(document: Any, change: AddRule | CutOff | GiveTime, inline: bool) -> Scope:
    if change.group and change.device:
        raise ConfigError("a rule is for a group or for a device; give one")
    scope = Scope(change.group or None, client_key(change.device))
    if scope.client:
        adopt_rules(document, scope.client, change.aliases)
    if scope.group:
        owner = bedtimes.owner_of(document, scope.group)
        if owner and bedtimes.is_plain_copy(document, owner):
            convert_bedtime(document, owner, inline)
        if scope.group not in document.get("groups", ()):
            scope = _at_bedtime(document, scope)
        require_group(document, scope.group or "")
    return scope


def _at_bedtime(document: Any, scope: Scope) -> Scope:
    owner = scope.group and bedtimes.owner_of(document, scope.group)
    if not owner:
        return scope
    return scope._replace(group=owner, schedule=bedtimes.bedtime_schedule(document, owner))


def _timed_tables(
    document: Any, change: CutOff | GiveTime, inline: bool
) -> tuple[Scope, list[Any]]:
    if not (change.group or change.device):
        raise ConfigError("give a group or a device")
    scope = _scope(document, change, inline)
    tables = tables_of(document, scope.group, scope.client)
    return scope, [item for item in tables if "until" in item and "schedule" not in item]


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
