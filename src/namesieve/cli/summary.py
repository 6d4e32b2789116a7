"""What `serve` says when it starts and reloads."""

import os
from collections import Counter

from namesieve.cli.terminal import counted
from namesieve.config.lists import inline_counts
from namesieve.config.schema import GroupConfig, RulesConfig
from namesieve.config.settings import Settings
from namesieve.reports.lists import scope_of
from namesieve.reports.validation import manner_of
from namesieve.service.dashboard import TOKEN_VARIABLE, token_path
from namesieve.service.supervisor import Supervisor
from namesieve.system.address import reachable
from namesieve.system.build import __version__, describe_build
from namesieve.wire.codes import A


def rule_counts(settings: Settings) -> str:
    config = settings.config
    counts = Counter(route=len(config.routes))
    counts["record"] = sum(len(file.records) for file in settings.document.records + settings.zones)
    holders: list[GroupConfig | RulesConfig] = [
        GroupConfig(block=config.block, allow=config.allow),
        *config.groups.values(),
        *config.rules,
    ]
    for group in holders:
        counts.update(inline_counts("block", group.block))
        counts.update(inline_counts("allow", group.allow))
    for item in settings.lists:
        counts.update(item.report.kinds)
    nouns = {"record": "local record", "block": "block rule", "allow": "allow rule"}
    nouns |= {"audit": "audit rule", "route": "route", "zone": "local zone", "rewrite": "rewrite"}
    shown = [kind for kind in nouns if counts[kind] or kind in ("record", "block")]
    return ", ".join(counted(counts[kind], nouns[kind]) for kind in shown)


def start_summary(service: Supervisor) -> list[str]:
    settings = service.settings
    addresses = service.addresses or [binding.address for binding in service.bindings]
    default = settings.default
    upstreams = ", ".join(map(str, default.upstreams)) or "none, so other names are refused"
    if default.upstreams and settings.config.upstreams is None:
        upstreams += " (the system's)"
    listening = ", ".join(map(str, addresses)) + ("" if service.addresses else " (awaited)")
    rows = [("listening", listening), ("upstreams", upstreams)]
    if default.fallbacks:
        rows.append(("fallback", ", ".join(map(str, default.fallbacks))))
    rows += [("resolving", manner) for manner in _manners(settings)]
    if service.reload_error and (stand_in := service.last_good.stand_in):
        rows.append(("config", f"{stand_in.copy}, in place of {stand_in.path}"))
    elif settings.document.path:
        rows.append(("config", settings.document.path))
    if first := settings.config.follow:
        rows.append(("follows", first + ("" if settings.document.followed else " (no copy yet)")))
    rows.append(("rules", rule_counts(settings)))
    for item in settings.lists:
        absence = "to be downloaded" if item.copy else "left out"
        state = counted(item.report.rules, "rule") if item.compiled else absence
        skipped = item.report.skipped and counted(item.report.skipped, "line") + " skipped"
        details = ", ".join(filter(None, (state, skipped or "", scope_of(item, settings))))
        rows.append(("list", f"{item.source}: {details}"))
    if settings.config.workers > 1:
        rows.append(("workers", str(settings.config.workers)))
    if settings.redis:
        rows.append(("redis", repr(settings.redis)))
    if service.web.url:
        token = (
            TOKEN_VARIABLE
            if os.environ.get(TOKEN_VARIABLE)
            else token_path(settings.config.state_dir)
        )
        rows.append(("dashboard", f"{service.web.url} (the token is in {token})"))
    rows.append(("try", f"namesieve query {_name_to_try(settings)} @{reachable(addresses)}"))
    return [
        f"namesieve {__version__} ({describe_build()})",
        *(f"  {title:<10} {value}" for title, value in rows),
    ]


def _manners(settings: Settings) -> list[str]:
    """One line for each way of resolving. If routes differ, each line names its upstreams."""
    labels: dict[str, dict[str, None]] = {}
    for route in settings.policy.routes():
        if route.upstreams:
            labels.setdefault(manner_of(route), {}).update(dict.fromkeys(route.label.split()))
    if len(labels) == 1:
        return list(labels)
    return [f"{manner} ({', '.join(upstreams)})" for manner, upstreams in labels.items()]


def _name_to_try(settings: Settings) -> str:
    for file in settings.document.records + settings.zones:
        for record in file.records:
            if record.type == A:
                return record.pattern.replace("**", "*").replace("*", "app").lstrip(".")
    return "example.com" if settings.default.upstreams else "localhost"
