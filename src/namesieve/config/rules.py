"""`[[rules]]`, read and checked."""

from collections.abc import Mapping

from msgspec.structs import replace

from namesieve.config.lists import inline_rules
from namesieve.config.places import Key, Places
from namesieve.config.schema import Config, RulesConfig
from namesieve.config.source import Document
from namesieve.rules.clients import parse_client, selector_text
from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP
from namesieve.rules.ranked import RuleTable
from namesieve.rules.rule import CLIENT, EVERYONE, GROUP, TIMED
from namesieve.rules.schedule import Schedule


def rule_tables(
    document: Document, schedules: Mapping[str, Schedule], warnings: list[str]
) -> list[RuleTable]:
    config, places, tables = document.config, document.places, []
    for position, item in enumerate(config.rules):
        key = ("rules", position)
        _check(places, key, item)
        groups = [DEFAULT_GROUP, *config.groups]
        if item.group is not None:
            places.require((*key, "group"), "group", item.group, groups)
        for name in item.except_groups:
            places.require((*key, "except_groups"), "group", name, groups)
        if item.schedule is not None:
            places.require((*key, "schedule"), "schedule", item.schedule, schedules)
        with places.at(*key, "client"):
            client = None if item.client is None else parse_client(item.client)
        is_timed = item.schedule is not None or item.until is not None
        level = CLIENT if client is not None else EVERYONE if item.group is None else GROUP
        level += TIMED * is_timed
        scope = _scope(item, "" if client is None else selector_text(client))
        blocks = inline_rules(places, (*key, "block"), "block", item.block, warnings, level, scope)
        allows = inline_rules(places, (*key, "allow"), "allow", item.allow, warnings, level, scope)
        schedule = None if item.schedule is None else schedules[item.schedule]
        until = item.until.timestamp() if item.until else None
        table = RuleTable(level, allows, item.group, client, schedule, until, item.except_groups)
        table = replace(table, gives_extra_time=item.extra_time)
        if item.allow or item.extra_time:
            tables.append(table)
        if item.block:
            tables.append(replace(table, rule_sets=blocks, blocks=True))
    return tables


def _check(places: Places, key: Key, item: RulesConfig) -> None:
    if item.group is not None and item.client is not None:
        raise places.error(key, "it has both a group and a client; keep one")
    if item.except_groups and (item.group is not None or item.client is not None):
        raise places.error((*key, "except_groups"), "only a rule for everyone has it; remove it")
    if item.extra_time and item.until is None and item.schedule is None:
        raise places.error((*key, "extra_time"), "it needs an end; add until")


def _scope(item: RulesConfig, client: str) -> str:
    who = client or ("everyone" if item.group is None else f"the group {item.group}")
    who += f" but {', '.join(item.except_groups)}" if item.except_groups else ""
    during = f" during {item.schedule}" if item.schedule else ""
    until = f" until {item.until.astimezone():%Y-%m-%d %H:%M %Z}" if item.until else ""
    return f"for {who}{during}{until}"


def bedtime_moment(config: Config, name: str | None, now: float) -> float | None:
    """For a name such as `kids-bedtime`: now if that bedtime is on, or else its next start."""
    for item in config.rules:
        is_bedtime = item.group and "*" in item.block and item.until is None
        if is_bedtime and item.schedule and f"{item.group}{BEDTIME_SUFFIX}" == name:
            schedule = config.schedules[item.schedule]
            return Schedule(schedule.timezone, schedule.times).next_moment(now)
    return None
