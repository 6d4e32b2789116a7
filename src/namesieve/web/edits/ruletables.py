"""`[[rules]]` in a document, with one table for each scope."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import tomlkit

from namesieve.rules.clients import parse_client, selector_text
from namesieve.web.edits.tables import append_table, plain

EFFECTS = ("block", "allow")
EVERY_NAME = "*"


class Scope(NamedTuple):
    """For whom a table is, and when."""

    group: str | None = None
    client: str | None = None  # in its one spelling
    schedule: str | None = None
    until: datetime | None = None
    except_groups: list[str] | None = None

    def keys(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}


def client_key(client: str | None) -> str | None:
    return selector_text(parse_client(client)) if client else None


def scope_of(table: Any) -> Scope:
    group, client, schedule, until, others = (plain(table.get(key)) for key in Scope._fields)
    end = datetime.fromisoformat(until) if isinstance(until, str) else until
    end = end and (end if end.tzinfo else end.astimezone())
    return Scope(group, client_key(client), schedule, end, others or None)


def tables_of(document: Any, group: str | None, client: str | None = None) -> Iterator[Any]:
    """Those for a group, for a client, or with neither for everyone."""
    return (table for table in document.get("rules", ()) if scope_of(table)[:2] == (group, client))


def put_rules(document: Any, scope: Scope, effect: str, rules: list[str]) -> None:
    table = next((item for item in document.get("rules", ()) if scope_of(item) == scope), None)
    if table is None:
        if rules:
            append_table(document, "rules", {**scope.keys(), effect: list(rules)})
        return
    for rule in rules:
        if rule not in (listed := table.setdefault(effect, tomlkit.array())):
            listed.append(rule)
            is_array = isinstance(listed, tomlkit.items.Array) and "\n" not in listed.as_string()
            if is_array and len(listed) > 2 and not isinstance(table, tomlkit.items.InlineTable):
                listed.multiline(True)


def take_rules(holders: list[Any], effect: str, rules: list[str]) -> bool:
    """From tables of any kind. Return whether there were any."""
    found = [(item, rule) for item in holders for rule in item.get(effect, ()) if rule in rules]
    for holder, rule in found:
        holder[effect].remove(rule)
    return bool(found)


def adopt_rules(document: Any, client: str, aliases: list[str]) -> None:
    """A device's rules are kept under one spelling, so that they meet in one table."""
    for table in document.get("rules", ()):
        if "client" in table and client_key(table["client"]) in set(map(client_key, aliases)) - {
            client
        }:
            table["client"] = client


def forget_exceptions(document: Any, group: str) -> None:
    """Before a group goes."""
    for table in document.get("rules", ()):
        if group in (names := table.get("except_groups", ())):
            names.remove(group)
            if not names:
                del table["except_groups"]


def end_of(table: Any) -> float | None:
    until = scope_of(table).until
    return None if until is None else until.timestamp()


def is_spent(table: Any, now: float) -> bool:
    """For `[[temporary]]` too."""
    end = end_of(table)
    is_empty = not any(map(table.get, (*EFFECTS, "insecure", "extra_time")))
    return is_empty or (end is not None and end <= now)
