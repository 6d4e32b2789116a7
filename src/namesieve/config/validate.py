"""Check plain values against the schema, with errors that name the key and the mend."""

import difflib
import re
import typing
from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from namesieve.config.places import Key, Places
from namesieve.config.schema import VERSION, Config, Table, ZoneConfig
from namesieve.config.units import Duration, Size
from namesieve.errors import ConfigError
from namesieve.lists.syntax.origins import parse_origin
from namesieve.wire.names import require_unicode

T = TypeVar("T", bound=Table)

_MAX_LABELS = 127
_WORDS = {
    "`array`": "a list in [ ]",
    "`str`": "text in quotes",
    "`int`": "a whole number",
    "`float`": "a fraction",
    "`bool`": "true or false",
    "`object`": "a table",
    "`bool | array`": "true, false or a list in [ ]",
    "`str | array`": "text in quotes or a list of such",
}


def validate(values: Mapping[str, Any], places: Places) -> Config:
    if isinstance(version := values.get("version"), int) and version > VERSION:
        raise places.error(("version",), f"this namesieve reads up to {VERSION}; upgrade it")
    values = dict(values)
    for key, value in values.items():
        if _nests_too_deeply(value, _MAX_LABELS):
            message = (
                f"a key has too many dots or brackets; a name has at most {_MAX_LABELS} labels"
            )
            raise places.error((key,), message)
    for key in ("records", "routes"):
        if isinstance(values.get(key), Mapping):
            values[key] = join_dotted(values[key])
            for name in values[key]:
                if name in Config.__struct_fields__ and _is_misplaced(name, values[key][name]):
                    raise places.error((key, name), _above_tables(name))
    config = _table(Config, values, (), places)
    if config.cache.min_ttl > config.cache.max_ttl:
        raise places.error(("cache", "min_ttl"), "it is above max_ttl; lower it")
    durations: dict[Key, float] = {
        ("forwarding", "timeout"): config.forwarding.timeout,
        ("limits", "idle_timeout"): config.limits.idle_timeout,
    }
    for place, seconds in durations.items():
        if seconds < 0.01:
            raise places.error(place, 'it must be at least "10ms"')
    return config


def _nests_too_deeply(value: object, levels_left: int) -> bool:
    """Each dot of a key without quotes is a level, and Python's stack has room for few."""
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return not levels_left or any(_nests_too_deeply(item, levels_left - 1) for item in items)


def _is_misplaced(name: str, value: object) -> bool:
    """A setting written below [records] or [routes] would silently become a name there."""
    if name in ("web", "redis", "follow") and isinstance(
        value, str
    ):  # these are likely host names too
        return "://" in value or bool(re.search(r"^[^:]*:\d+$", value))
    return name not in (
        "cache",
        "web",
        "redis",
        "follow",
        "user",
        "workers",
        "rules",
    ) or not isinstance(value, str | list)


def _above_tables(name: str) -> str:
    return f"{name} is a top-level key; move it above the first [table]"


def join_dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads `nas.home = ...` without quotes as nested tables."""
    joined: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, Mapping) and value:
            found = {f"{name}.{rest}": item for rest, item in join_dotted(value).items()}
        else:
            found = {name: value}
        for key, item in found.items():  # a name may stand both with and without quotes
            joined[key] = [*_listed(joined[key]), *_listed(item)] if key in joined else item
    return joined


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _table(kind: type[T], values: object, key: Key, places: Places) -> T:
    if not isinstance(values, Mapping):
        raise places.error(key, "expected a table of keys")
    fields = {field.name: field for field in msgspec.structs.fields(kind)}
    for name in values:
        if name not in fields:
            close = difflib.get_close_matches(str(name).lower(), fields, 1)
            mend = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(fields)}"
            if name in Config.__struct_fields__:
                mend = _above_tables(name)
            raise places.error((*key, name), f"unknown key; {mend}")
    for name, field in fields.items():
        if field.required and name not in values:
            raise places.error(key, f"the key {name} is missing; add it")
    return kind(**{n: _value(fields[n].type, v, (*key, n), places) for n, v in values.items()})


def _value(kind: Any, value: object, key: Key, places: Places) -> object:
    inner = typing.get_args(kind)[-1:]
    if isinstance(kind, type) and issubclass(kind, Table):
        return _table(kind, value, key, places)
    if typing.get_origin(kind) is dict and isinstance(value, Mapping):
        return {str(n): _value(inner[0], item, (*key, str(n)), places) for n, item in value.items()}
    if key == ("zones",):
        if not isinstance(value, list | tuple):
            raise places.error(key, 'expected a list in [ ], such as ["lab.zone"]')
        return [_zone(item, (*key, n), places) for n, item in enumerate(value)]
    if typing.get_origin(kind) is list and issubclass(inner[0], Table):
        if not isinstance(value, list | tuple):
            raise places.error(key, f"write [[{key[-1]}]], with two brackets, above each")
        return [_table(inner[0], item, (*key, n), places) for n, item in enumerate(value)]
    if key == ("redis",) and not (
        value is None or (isinstance(value, str) and value.isprintable())
    ):
        raise places.error(key, "expected a URL in quotes")  # and no echo of its password
    if key[0] not in places.flags:  # a path on the command line may hold any bytes
        with places.at(*key):
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, str) and "\0" in require_unicode(item):
                    raise ConfigError("it holds a NUL character; remove that")
    try:
        if kind in (Duration, Size):
            return kind.parse(value)
        converted = msgspec.convert(value, kind)
        if isinstance(converted, datetime) and not 1971 <= converted.year <= 9000:
            raise ValueError("give a year from 1971 to 9000")
        return converted
    except msgspec.ValidationError as error:
        raise places.error(key, _reword(str(error), kind, value)) from None
    except ValueError as error:
        raise places.error(key, str(error)) from None


def _zone(item: object, key: Key, places: Places) -> object:
    if not isinstance(item, Mapping):
        return _value(str, item, key, places)
    zone = _table(ZoneConfig, item, key, places)
    if zone.origin is not None:
        with places.at(*key, "origin"):
            parse_origin(zone.origin)
    return zone


def _reword(message: str, kind: Any, value: object) -> str:
    if message.startswith("Invalid enum"):
        literals = [kind, *typing.get_args(kind)]
        choices = [c for item in literals for c in typing.get_args(item) if isinstance(c, str)]
        return f"{value!r} is not one of {', '.join(choices)}"
    message = re.sub(r" - at .*", "", message.replace(" | null", "")).replace(
        "Expected", "expected"
    )
    for term, words in _WORDS.items():
        message = message.replace(term, words)
    if isinstance(value, str) and message.startswith("expected a list"):
        message += f'; write ["{value}"]'
    return message
