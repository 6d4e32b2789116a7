"""The API's description, made from the handlers' own types."""

import typing
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from namesieve.system.build import __version__

ZIP = "application/zip"

_ERROR = {"type": "object", "properties": {"error": {"type": "string"}}, "required": ["error"]}


def argument_type(handler: Callable[..., Any]) -> Any:
    return next(iter(typing.get_type_hints(handler).values()))


def _json(description: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def describe(routes: Mapping[tuple[str, str], Callable[..., Any]]) -> dict[str, Any]:
    kinds = list(map(argument_type, routes.values()))
    references, schemas = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    paths = {}
    for ((method, name), handler), kind, reference in zip(
        routes.items(), kinds, references, strict=True
    ):
        operation: dict[str, Any] = {
            "operationId": name,
            "summary": handler.__doc__,
            "responses": {
                "200": _json("The result.", {"type": "object"}),
                "default": _json("Why the request was refused.", _ERROR),
            },
        }
        if typing.get_type_hints(handler)["return"] is bytes:
            operation["responses"]["200"] = {"description": "The file.", "content": {ZIP: {}}}
        schema = schemas.get(kind.__name__, {})
        if kind is bytes:
            operation["requestBody"] = {"content": {ZIP: {}}, "required": True}
        elif method == "GET":
            operation["parameters"] = [
                {"name": key, "in": "query", "required": key in schema["required"], "schema": value}
                for key, value in schema["properties"].items()
            ]
        elif schema["properties"]:
            operation["requestBody"] = {
                **_json("", reference),
                "required": bool(schema["required"]),
            }
        paths[f"/api/v1/{name}"] = {method.lower(): operation}
    return {
        "openapi": "3.1.0",
        "info": {"title": "namesieve", "version": __version__},
        "paths": paths,
        "security": [{"token": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
