"""Try a piece of the new config with the code that will load it. Nothing is sent."""

import functools
import re
from typing import Any

from namesieve.config.settings import Settings, load
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists.compiled import Action, Mode
from namesieve.lists.store import ListStore
from namesieve.lists.syntax.parse import compile_lines
from namesieve.rules.view import View


@functools.cache
def _baseline() -> Settings:
    """Each trial follows this one as a reload would, so the trust store is read only once."""
    return load(Source(overrides={"upstreams": []}, keeps_state=False), ListStore())


def _load(values: dict[str, Any]) -> Settings:
    source = Source(overrides={"upstreams": [], **values}, keeps_state=False)
    return load(source, ListStore(), previous=_baseline())


def default_view(values: dict[str, Any]) -> View | None:
    try:
        return _load(values).policy.view(None, 0)
    except ConfigError:
        return None


def settings_problem(values: dict[str, Any]) -> str | None:
    try:
        settings = _load(values)
    except ConfigError as error:
        return re.sub(r"^settings: \S+: ", "", str(error))
    if any(item.report.skipped and not item.report.rules for item in settings.lists):
        return "it has no rule that namesieve can use"
    return None


def text_problem(text: str) -> str | None:
    is_sound = text.isprintable() and "\ufffd" not in text
    return None if is_sound else "it has a character that is not printable UTF-8"


@functools.lru_cache(1024)
def rule_problem(action: Action, rule: str) -> str | None:
    if problem := text_problem(rule):
        return problem
    report = compile_lines([(1, rule)], Mode(action, inline=True)).contents.report
    return report.skipped_lines[0].reason if report.skipped_lines else None
