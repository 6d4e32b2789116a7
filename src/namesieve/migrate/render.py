"""A draft as commented TOML."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any
from urllib.parse import urlsplit

import tomlkit

from namesieve.config.schema import Config
from namesieve.errors import without_passwords
from namesieve.migrate.draft import Draft, DraftGroup, DraftList, DraftRule, Filter
from namesieve.wire.text import printable

_WIDTH = 100
_AUTO = ("action", "auto")
_DURATIONS = ("ttl", "timeout", "max_age", "refresh", "serve_stale")
_ABOUT = {
    "listen": "Where to answer. Without allow_from, only private networks may ask.",
    "upstreams": "Where other names are asked.",
    "block_reply": "The reply to a blocked name: nxdomain, refused, nodata, null or an address.",
    "deny_from": "Clients that are refused.",
    "disabled_types": "Every name gets an empty answer for these.",
    "local_zones": "Domains that are never forwarded.",
    "records": "Local records. `*.name` is everything below a name, and `.name` is the name too.",
    "routes": "Conditional forwarding. [] leads back to the default upstreams.",
    "devices.names": "The names that devices are shown by.",
}


def render(draft: Draft, origin: str) -> str:
    everyone, shared = [draft.default, *draft.groups], draft.shared
    own = _unique(item for group in everyone for item in group.filters)
    names = _list_names(item for item in own if isinstance(item, DraftList))

    lines = _comment(f"Imported from {draft.server}: {origin}")
    order = Config.__struct_fields__
    keys = sorted(draft.keys, key=lambda key: order.index(key.partition(".")[0]))
    for key in (key for key in keys if "." not in key):
        lines += ["", *_comment(_ABOUT.get(key, "")), *_pair(key, draft.keys[key])]
    lines += ["", "# The dashboard and its query log:", '# web = "127.0.0.1:8053"']
    if rules := _rules(_with_lists(shared)):
        lines += ["", "# These rank with the lists' own rules, as they did.", *rules]
    tables: dict[str, dict[str, Any]] = {}
    for table, _, key in (key.partition(".") for key in keys if "." in key):
        tables.setdefault(table, {})[key] = draft.keys[f"{table}.{key}"]
    tables["devices.names"] = draft.device_names
    tables["records"] = {name: _one_or_all(list(found)) for name, found in draft.records.items()}
    tables["routes"] = draft.routes
    tables |= {f"schedules.{_key(name)}": values for name, values in draft.schedules.items()}
    for table, values in tables.items():
        if values:
            lines += ["", *_comment(_ABOUT.get(table, "")), f"[{table}]", *_pairs(values)]
    for item in (*shared, *own):
        if isinstance(item, DraftList):
            lines += ["", *_list(item, names.get(item))]
    for group in everyone:
        if body := _group(group, names):
            about = "" if group.clients else "All other clients."
            lines += ["", *_comment(about), f"[groups.{_key(group.name)}]", *body]
    lines += _rule_tables(shared, None)
    for group in everyone:
        lines += _rule_tables(group.filters, group.name)
    for reason, items in draft.off.items():
        lines += ["", f"# These {reason}:"]
        off = [_list(i, None) for i in _unique(items) if isinstance(i, DraftList)]
        for part in filter(None, (_rule_tables(_unique(items), None)[1:], *off)):
            lines += ["#", *(f"# {without_passwords(line)}".rstrip() for line in part)]
    if notes := draft.lines(is_whole=True):
        lines += ["", "# What the import reported:"]
        lines += [line for note in notes for line in _comment(note, "  ")]
    return "\n".join(lines) + "\n"


def _group(group: DraftGroup, names: dict[DraftList, str]) -> list[str]:
    values: dict[str, Any] = {"clients": group.clients} if group.clients else {}
    if names:
        values["lists"] = [names[item] for item in group.filters if isinstance(item, DraftList)]
    return [*_pairs(values | group.keys), *_rules(_with_lists(group.filters))]


def _with_lists(filters: list[Filter]) -> list[DraftRule]:
    return [item for item in filters if isinstance(item, DraftRule) and item.with_lists]


def _rule_tables(filters: list[Filter], group: str | None) -> list[str]:
    tables: dict[str | None, list[DraftRule]] = {}
    for item in filters:
        if isinstance(item, DraftRule) and not item.with_lists:
            tables.setdefault(item.schedule, []).append(item)
    lines = []
    for schedule, rules in tables.items():
        values = {key: value for key, value in (("group", group), ("schedule", schedule)) if value}
        lines += ["", "[[rules]]", *_pairs(values), *_rules(rules)]
    return lines


def _list_names(lists: Iterable[DraftList]) -> dict[DraftList, str]:
    names: dict[DraftList, str] = {}
    counts: dict[str, int] = {}
    for item in lists:
        url = urlsplit(item.source) if "://" in item.source else None
        parts = re.split(r"[/\\]", url.path if url else item.source)
        owner = (
            parts[1:2] if url and "github" in url.netloc else [url.hostname or ""] if url else []
        )
        words = re.findall(r"[a-z0-9.]+", " ".join([*owner, parts[-1].rsplit(".", 1)[0]]).lower())
        name = "-".join(words)[:60] or "list"
        counts[name] = counts.get(name, 0) + 1
        names[item] = name if counts[name] == 1 else f"{name}_{counts[name]}"
    return names


def _list(item: DraftList, name: str | None) -> list[str]:
    values = {"name": name, **asdict(item), "remark": None}
    values = {key: value for key, value in values.items() if value and (key, value) != _AUTO}
    return [*_comment(item.remark[:200]), "[[lists]]", *_pairs(values)]


def _rules(filters: list[DraftRule]) -> list[str]:
    lines = []
    for action in ("block", "allow"):
        if rules := [rule for rule in filters if rule.action == action]:
            lines.append(f"{action} = [")
            for rule in rules:
                remark = _safe(rule.remark)[:200]
                lines.append(f"    {_value(rule.text)}," + (f"  # {remark}" if remark else ""))
            lines.append("]")
    return lines


def _pairs(values: Mapping[str, Any]) -> list[str]:
    return [line for key, value in values.items() for line in _pair(key, value)]


def _pair(key: str, value: Any) -> list[str]:
    if key.endswith(_DURATIONS) and isinstance(value, int | float):
        value = _duration(value)
    line = f"{_key(key)} = {_value(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list):
        return [line]
    return [f"{_key(key)} = [", *(f"    {_value(item)}," for item in value), "]"]


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("m", 60), ("s", 1)):
        if seconds and seconds % size == 0:
            return f"{seconds // size:.0f}{unit}"
    return f"{seconds * 1000:.0f}ms" if seconds else "0s"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if not isinstance(value, str):
        return str(tomlkit.item(value).as_string())
    value = value if value.isprintable() else printable(value)
    return tomlkit.string(value, literal="\\" in value and "'" not in value).as_string()


def _comment(text: str, indent: str = "") -> list[str]:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    lines = textwrap.wrap(_safe(text), _WIDTH - 2, subsequent_indent=indent, **options)
    return [f"# {line}" for line in lines]


def _safe(text: str) -> str:
    return printable(without_passwords(" ".join(text.split())))


def _one_or_all(values: list[str]) -> str | list[str]:
    return values[0] if len(values) == 1 else values


def _unique(items: Iterable[Filter]) -> list[Filter]:
    return list(dict.fromkeys(items))
