"""namesieve schema"""

import types
import typing
from typing import Any

import click
import msgspec

from namesieve.cli.terminal import echo_json
from namesieve.config.schema import Config, Table
from namesieve.config.units import Duration, Size


@click.command("schema", short_help="Print the config's JSON Schema.")
def command() -> None:
    """Print the config's JSON Schema, for editors that check and complete TOML."""
    echo_json(config_schema())


def config_schema() -> dict[str, Any]:
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "namesieve",
        **_schema(Config),
    }


def _schema(kind: Any) -> dict[str, Any]:
    """msgspec describes plain types, but cannot write the defaults of our own."""
    if kind in (Duration, Size):
        form = '"2s" or "1d", or seconds' if kind is Duration else '"64MB", or bytes'
        return {"type": ["string", "number"], "description": f"Like {form}."}
    if _is_table(kind):
        fields = msgspec.structs.fields(kind)
        return {
            "type": "object",
            "properties": {
                field.name: _schema(field.type) | _default(field.default) for field in fields
            },
            "required": [field.name for field in fields if field.required],
            "additionalProperties": False,
        }
    if typing.get_origin(kind) is list:
        return {"type": "array", "items": _schema(typing.get_args(kind)[0])}
    if typing.get_origin(kind) is dict:
        return {"type": "object", "additionalProperties": _schema(typing.get_args(kind)[1])}
    if isinstance(kind, types.UnionType) and any(map(_is_table, typing.get_args(kind))):
        return {"anyOf": list(map(_schema, typing.get_args(kind)))}
    return msgspec.json.schema(kind)


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Table)


def _default(value: Any) -> dict[str, Any]:
    plain = next((kind for kind in (bool, int, float, str) if isinstance(value, kind)), None)
    return {"default": plain(value)} if plain else {}
