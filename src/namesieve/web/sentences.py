"""A change of the config in words, whether a hand or the dashboard made it."""

import json
from datetime import datetime
from typing import Any

from namesieve.config.places import key_text
from namesieve.web.edits.differences import Difference

_MOST_CLAUSES = 3
_VERBS = {"block": "blocked", "allow": "allowed", "insecure": "stopped validating"}
_NOUNS = {"block": "block of", "allow": "exception for", "insecure": "DNSSEC exception for"}
_SWITCHES = {"safe_search": "safe search", "dnssec.validate": "DNSSEC validation"}


def sentence(changes: list[Difference]) -> str:
    if not changes:
        return "Changed only comments or the layout."
    # A bedtime's own schedule comes and goes with it.
    told = [i for i in changes if not (i.key[0] == "schedules" and i.key[-1].endswith("-bedtime"))]
    clauses = list(dict.fromkeys(_clause(item, changes) for item in told or changes))
    if len(clauses) > _MOST_CLAUSES + 1:
        clauses[_MOST_CLAUSES:] = [f"made {len(clauses) - _MOST_CLAUSES} more changes"]
    text = " and ".join(filter(None, (", ".join(clauses[:-1]), clauses[-1])))
    return f"{text[0].upper()}{text[1:]}."


def _clause(change: Difference, others: list[Difference]) -> str:
    key, is_added = change.key, change.new is not None
    value, verb = (change.new, "added") if is_added else (change.old, "removed")
    whose = ""
    if change.key[0] == "groups" and len(change.key) == 3:
        key, whose = change.key[2:], f" for the group {change.key[1]}"
    if change.position is not None:
        match key:
            case ("block" | "allow" as effect,):
                done = _VERBS[effect] if is_added else f"removed the {_NOUNS[effect]}"
                return f"{done} {_rule(value)}{whose}"
            case ("lists",) if isinstance(value, dict):
                same = [i for i in others if i.key == key and _source(i) == _source(change)]
                verb = "changed" if len(same) > 1 else verb
                return f"{verb} the list {value.get('name') or value.get('source')}"
            case ("temporary" | "rules",):
                return _table(value, is_added)
            case ("clients",):
                return f"{verb} {value} {'to' if is_added else 'from'} the group {change.key[1]}"
            case ("records" | "routes" as table, *labels):
                return f"{verb} the {table[:-1]} {'.'.join(labels)} = {value}"
        return f"{verb} {_shown(value)} {'to' if is_added else 'from'} {key_text(key)}{whose}"
    match key:
        case ("groups" | "schedules" as kind, name):
            return f"{verb} the {kind[:-1]} {name}"
        case ("devices", "names", client):
            return f"named {client} {value}" if is_added else f"removed the name of {client}"
    name = key_text(key)
    if not is_added:
        return f"reset {name}{whose}"
    if isinstance(value, bool):
        return f"switched {_SWITCHES.get(name, name)} {'on' if value else 'off'}{whose}"
    return f"set {name} to {_shown(value)}{whose}"


def _source(change: Difference) -> object:
    return (change.new or change.old).get("source")


def _rule(rule: object) -> str:
    return "every name" if rule == "*" else str(rule)


def _table(table: dict[str, Any], is_added: bool) -> str:
    """One of `[[rules]]` or `[[temporary]]`."""
    whose = f" for the group {table['group']}" if table.get("group") else ""
    whose = f" for {table['client']}" if table.get("client") else whose
    until = table.get("until")
    end = until.astimezone().strftime("%Y-%m-%d %H:%M %Z") if isinstance(until, datetime) else until
    when = f" until {end}" if end and is_added else ""
    if table.get("extra_time"):
        return f"{'gave' if is_added else 'ended the'} extra time{whose}{when}"
    if table.get("schedule") and table.get("block") == ["*"]:
        return f"{'set a' if is_added else 'removed the'} bedtime{whose}"
    when = f" during {table['schedule']}{when}" if "schedule" in table else when
    parts = [
        f"{verb if is_added else f'removed the {_NOUNS[key]}'} {', '.join(map(_rule, table[key]))}"
        for key, verb in _VERBS.items()
        if table.get(key)
    ]
    return f"{' and '.join(parts) or 'changed an empty rule'}{whose}{when}"


def _shown(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
