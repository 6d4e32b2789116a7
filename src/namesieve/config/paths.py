"""The keys of a config that name a file which the server reads."""

from collections.abc import Callable, Iterator
from typing import Any

from namesieve.config.schema import ListConfig

_KEYS = (
    *(("ca_file",), ("tls_cert",), ("tls_key",), ("follow_ca",), ("recursion", "root_hints")),
    *(("forwarding", "client_cert"), ("forwarding", "client_key")),
)


def paths_in(document: Any) -> list[str]:
    """`document` has the plain values of a valid config."""
    return [table[key] for table, key in _places(document)]


def change_paths(document: Any, change: Callable[[str], str]) -> None:
    skipped = [group.get("skip_lists", []) for group in document.get("groups", {}).values()]
    for table, key in list(_places(document)):
        if (new := change(old := str(table[key]))) != old:
            table[key] = new
            for sources in (items for items in skipped if key == "source" and old in items):
                sources[sources.index(old)] = new


def _places(document: Any) -> Iterator[tuple[Any, str | int]]:
    for *tables, key in _KEYS:
        table = document.get(tables[0], {}) if tables else document
        if table.get(key):
            yield table, key
    for item in document.get("lists", ()):
        if not ListConfig(str(item["source"])).is_url:
            yield item, "source"
    for position, zone in enumerate(zones := document.get("zones", ())):
        yield (zones, position) if isinstance(zone, str) else (zone, "file")
