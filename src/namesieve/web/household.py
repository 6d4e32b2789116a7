"""What the pages for devices, groups and upstreams show of the config and the running server."""

import contextlib
from typing import Any

import msgspec

from namesieve.config.schema import Config, GroupConfig, ScheduleConfig
from namesieve.config.source import Source
from namesieve.errors import ConfigError, shown_url, without_secrets
from namesieve.rules.clients import parse_client
from namesieve.rules.policy import DEFAULT_GROUP
from namesieve.rules.schedule import Schedule
from namesieve.system.address import parse_upstream
from namesieve.web.edits.groups import bedtime_of, named_lists, without_bedtimes
from namesieve.web.edits.upstreams import masked


def bedtimes(config: Config) -> dict[str, str]:
    """Each group that is a bedtime, and the group whose it is."""
    groups = _as_written(config)["groups"]
    return {twin: name for name in groups if (twin := bedtime_of(groups, name))}


def groups_report(config: Config, now: float) -> dict[str, Any]:
    written = _as_written(config)
    schedules = {name: _schedule(name, item, now) for name, item in config.schedules.items()}
    names = [name for name in without_bedtimes(written["groups"]) if name != DEFAULT_GROUP]
    groups = []
    for name in [*names, DEFAULT_GROUP]:
        group, bedtime = config.groups.get(name, GroupConfig()), None
        clients = group.clients or []
        if twin := bedtime_of(written["groups"], name):
            asleep = config.groups[twin]
            covered = set(map(_spelt, asleep.clients or ()))
            bedtime = {
                **schedules.get(asleep.schedule or "", {"times": []}),
                "group": twin,
                "missed": [text for text in clients if _spelt(text) not in covered],
            }
        groups.append(
            {
                "name": name,
                "clients": clients,
                "lists": named_lists(written, name),
                "safe_search": group.safe_search,
                "schedule": group.schedule,
                "upstreams": _masked(group.upstreams),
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


def device_report(device: dict[str, Any], config: Config) -> dict[str, Any]:
    """An ID says nothing of an address, which others may share, so it has no aliases."""
    aliases = [] if device["id"] else [ip.partition("%")[0] for ip in device["addresses"]]
    aliases = [ip for ip in aliases if ip != device["client"]]
    keys = set(map(_spelt, [device["client"], *aliases]))
    listing = (
        name
        for name, group in config.groups.items()
        if not group.schedule and keys.intersection(map(_spelt, group.clients or ()))
    )
    return {**device, "aliases": aliases, "listed_in": next(listing, None)}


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
    """The groups and the lists' names, in the form that the edits work on."""
    groups = {
        name: {
            key: value for key, value in msgspec.structs.asdict(group).items() if value is not None
        }
        for name, group in config.groups.items()
    }
    return {"groups": groups, "lists": [{"name": item.name} for item in config.lists]}


def _schedule(name: str, config: ScheduleConfig, now: float) -> dict[str, Any]:
    is_on = False
    with contextlib.suppress(ConfigError):  # the server says what is wrong with it
        is_on = Schedule(config.timezone, config.times).covers(now)
    return {"name": name, "timezone": config.timezone, "times": config.times, "is_on": is_on}


def _masked(texts: list[str] | None) -> list[str] | None:
    return None if texts is None else list(map(masked, texts))


def _address(text: str) -> str:
    with contextlib.suppress(ConfigError):
        return str(parse_upstream(text))
    return text.strip().lower()


def _spelt(client: str) -> object:
    with contextlib.suppress(ConfigError):
        return parse_client(client)
    return client
