"""What is said of a list, to `check`, the API and the start-up summary alike."""

from typing import Any

import msgspec

from namesieve.config.groups import lists_of
from namesieve.config.lists import LoadedList
from namesieve.config.schema import GroupConfig
from namesieve.config.settings import Settings
from namesieve.rules.policy import DEFAULT_GROUP


def scope_of(item: LoadedList, settings: Settings) -> str:
    """Say so if a list is not for everyone at all times."""
    groups = {DEFAULT_GROUP: GroupConfig(), **settings.config.groups}
    users = [
        name
        for name, group in groups.items()
        if any(item is other for other in lists_of(group, settings.document, settings.lists))
    ]
    scope = "" if len(users) == len(groups) else f"only for {', '.join(users) or 'no group'}"
    during = f"during {item.config.schedule}" if item.config.schedule else ""
    return f"{scope} {during}".strip()


def list_report(item: LoadedList, settings: Settings) -> dict[str, Any]:
    position = next(n for n, other in enumerate(settings.lists) if other is item)
    checked = item.copy.receipt().checked if item.copy else None
    return {
        "source": item.source,
        "name": item.config.name,
        "action": item.config.action,
        "is_url": item.config.is_url,
        "is_in_config": position < settings.document.lists_in_file,
        "scope": scope_of(item, settings),
        "updated": (checked or item.updated) if item.compiled else None,
        "syntax": next(iter(item.report.syntaxes), None),
        **msgspec.structs.asdict(item.report),
    }


def other_warnings(settings: Settings) -> list[str]:
    """All but those that a list's own report tells of."""
    of_lists = {text for item in settings.lists for text in item.warnings()}
    return [text for text in settings.warnings if text not in of_lists]
