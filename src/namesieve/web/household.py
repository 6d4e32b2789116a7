"""What the pages for devices, groups and upstreams show of the config and the running server."""

import contextlib
from typing import Any

import msgspec

from namesieve.config.schema import Config, GroupConfig, RulesConfig, ScheduleConfig
from namesieve.config.source import Source
from namesieve.errors import ConfigError, shown_url, without_secrets
from namesieve.rules.clients import parse_client
from namesieve.rules.policy import BEDTIME_SUFFIX, DEFAULT_GROUP
from namesieve.rules.schedule import Schedule
from namesieve.system.address import parse_upstream
from namesieve.web.edits.bedtimes import bedtime_schedule, owner_of, twin_of, without_twins
from namesieve.web.edits.groups import named_lists
from namesieve.web.edits.ruletables import client_key
from namesieve.web.edits.upstreams import masked


def bedtimes(config: Config) -> dict[str, str]:
    """Each bedtime by its name, and the group whose it is."""
    written = _as_written(config)
    names = (name + BEDTIME_SUFFIX for name in config.groups)
    return {name: owner for name in names if (owner := owner_of(written, name))}


def rules_report(config: Config, now: float) -> list[dict[str, Any]]:
    """Those of both forms. A rule of a bedtime has that bedtime's name as its group."""
    written = _as_written(config)
    tables = [
        *config.rules,
        *(
            RulesConfig(i.group, until=i.until, block=i.block, allow=i.allow)
            for i in config.temporary
        ),
        RulesConfig(block=config.block, allow=config.allow),
        *(RulesConfig(name, block=i.block, allow=i.allow) for name, i in config.groups.items()),
    ]
    rows = []
    for table in tables:
        scope = _scope(table)
        if (
            table.group
            and table.schedule
            and table.schedule == bedtime_schedule(written, table.group)
        ):
            scope |= {"group": table.group + BEDTIME_SUFFIX, "schedule": None}
        if scope["until"] is None or scope["until"] > now:
            scope |= {"except_groups": table.except_groups} if table.except_groups else {}
            for effect, rules in (("allow", table.allow), ("block", table.block)):
                rows += [{"effect": effect, "rule": rule, **scope} for rule in rules]
    return rows


def extra_time(config: Config, now: float) -> list[dict[str, Any]]:
    scopes = (_scope(table) for table in config.rules if table.extra_time)
    return [scope for scope in scopes if scope["until"] and scope["until"] > now]


def _scope(table: RulesConfig) -> dict[str, Any]:
    until = table.until and table.until.timestamp()
    device = client_key(table.client)
    return {"group": table.group, "until": until, "device": device, "schedule": table.schedule}


def groups_report(config: Config, now: float) -> dict[str, Any]:
    written = _as_written(config)
    schedules = {name: _schedule(name, item, now) for name, item in config.schedules.items()}
    names = [name for name in without_twins(written["groups"]) if name != DEFAULT_GROUP]
    groups = []
    for name in [*names, DEFAULT_GROUP]:
        group = config.groups.get(name, GroupConfig())
        clients, missed = group.clients or [], []
        schedule = bedtime_schedule(written, name)
        if not schedule and (twin := twin_of(written["groups"], name)):
            schedule = config.groups[twin].schedule
            covered = set(map(_selector, config.groups[twin].clients or ()))
            missed = [text for text in clients if _selector(text) not in covered]
        bedtime = None
        if schedule:
            times = schedules.get(schedule, {"times": []})
            bedtime = {**times, "group": name + BEDTIME_SUFFIX, "missed": missed}
        groups.append(
            {
                "name": name,
                "clients": clients,
                "lists": named_lists(written, name),
                "skip_lists": [
                    shown_url(item.source)
                    for item in config.lists
                    if {item.name, item.source}.intersection(group.skip_lists)
                ],
                "safe_search": group.safe_search,
                "schedule": group.schedule,
                "upstreams": group.upstreams and list(map(masked, group.upstreams)),
                "bedtime": bedtime,
            }
        )
    return {
        "groups": groups,
        "schedules": list(schedules.values()),
        "lists": [
            {"name": item.name, "source": shown_url(item.source), "schedule": item.schedule}
            for item in config.lists
        ],
        "safe_search": config.safe_search,
        "block_bypass": config.block_bypass,
    }


def groups_at_bedtime(config: Config, now: float) -> set[str]:
    groups = groups_report(config, now)["groups"]
    asleep = [item for item in groups if item["bedtime"] and item["bedtime"].get("is_on")]
    return {name for item in asleep for name in (item["name"], item["bedtime"]["group"])}


def device_report(device: dict[str, Any], config: Config, asleep: set[str]) -> dict[str, Any]:
    """An ID says nothing of an address, which others may share, so it has no aliases."""
    aliases = [] if device["id"] else [ip.partition("%")[0] for ip in device["addresses"]]
    linked = [device["mac"]] if device["is_linked"] and device["mac"] else []
    aliases = [ip for ip in aliases if ip != device["client"]]
    keys = set(map(_selector, [device["client"], *aliases, *linked]))
    listing = (
        name
        for name, group in config.groups.items()
        if not group.schedule and keys.intersection(map(_selector, group.clients or ()))
    )
    more = {"listed_in": next(listing, None), "is_bedtime": device["group"] in asleep}
    return {**device, "aliases": aliases, **more}


def upstreams_report(config: Config, source: Source, stats: dict[str, Any]) -> dict[str, Any]:
    health = {item["address"]: without_secrets(item) for item in stats["upstreams"]}
    named: set[str] = set()

    def rows(texts: str | list[str] | None) -> list[dict[str, Any]] | None:
        if texts is None:
            return None
        texts = [texts] if isinstance(texts, str) else texts
        named.update(map(_address, texts))
        return [{"address": masked(t), "health": health.get(_address(t))} for t in texts]

    twins = bedtimes(config)
    report = {
        "default": rows(config.upstreams),
        "fallback": rows(config.forwarding.fallback),
        "routes": {domain: rows(texts) for domain, texts in config.routes.items()},
        "groups": {
            name: rows(group.upstreams)
            for name, group in config.groups.items()
            if group.upstreams is not None and name not in twins
        },
    }
    return {
        **report,
        # The system's resolvers, and the routes in lists.
        "others": rows([address for address in health if address not in named]),
        "strategy": config.forwarding.strategy,
        "validate": config.dnssec.validate,
        "by_flag": [key for key in ("upstreams", "dnssec.validate") if key in source.overrides],
    }


def _as_written(config: Config) -> dict[str, Any]:
    """The groups, the rules and the lists' names, in the form that the edits work on."""

    def keys(table: GroupConfig | RulesConfig) -> dict[str, Any]:
        values = msgspec.structs.asdict(table).items()
        return {key: value for key, value in values if value is not None}

    return {
        "groups": {name: keys(group) for name, group in config.groups.items()},
        "rules": list(map(keys, config.rules)),
        "lists": [{"name": item.name} for item in config.lists],
    }


def _schedule(name: str, config: ScheduleConfig, now: float) -> dict[str, Any]:
    is_on = False
    with contextlib.suppress(ConfigError):  # the server says what is wrong with it
        is_on = Schedule(config.timezone, config.times).covers(now)
    return {"name": name, "timezone": config.timezone, "times": config.times, "is_on": is_on}


def _address(text: str) -> str:
    with contextlib.suppress(ConfigError):
        return str(parse_upstream(text))
    return text.strip().lower()


def _selector(client: str) -> object:
    with contextlib.suppress(ConfigError):
        return parse_client(client)
    return client
