"""Another server's keys. What no reader takes is reported, so nothing is dropped silently."""

import re
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from namesieve.config.units import Duration
from namesieve.migrate.draft import Draft
from namesieve.migrate.report import ANSWERS, FILTERING, MINOR

T = TypeVar("T")

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTH |= dict.fromkeys(("false", "no", "off", "0"), False)
_EMPTY: tuple[object, ...] = (None, "", [], {})
# How much a key matters that no reader took. Any other is minor.
_WEIGHTS = {
    FILTERING: r"useAsClient|EDNS0ECS|CNAME_?deep|AandAAAA|A_AND_AAAA|ignore_?Localhost"
    r"|(deny|allow|black|white)lists|clientGroups|\.(list)?schedules?\b|_clients|blocked_(hosts|services)"
    r"|^(user_rules|(whitelist_)?filters|clients(\.persistent)?|blocking)$",
    ANSWERS: r"rewrite|dns64|subnet\.enabled|ecs\.|ipset|reply\.|mapping|Unmapped|specialUse"
    r"|fallback|^upstreams?\.(groups|default)|dhcp\.enabled|ESNI",
}

NO_DHCP = "namesieve has no DHCP server"
NO_DASHBOARD = "the dashboard has its own address and login; set `web` to turn it on"


class OldSettings:
    """Hands out values by dotted key, and remembers which were taken.

    A setting that has moved between releases is asked for by all its keys, the newest first.
    A value of the wrong type is not taken. The report names keys only, as a value may be secret.
    """

    def __init__(self, values: Mapping[str, Any], draft: Draft, prefix: str = "") -> None:
        self._values, self._draft, self._prefix = values, draft, prefix
        self._taken: set[str] = set()

    def peek(self, key: str) -> Any:
        value: Any = self._values
        for part in key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        return value

    def skip(self, *keys: str) -> None:
        self._taken.update(keys)

    def flag(self, *keys: str, default: bool = False) -> bool:
        found = self._take(keys, lambda value: _TRUTH.get(_plain(value)))
        return default if found is None else found

    def text(self, *keys: str) -> str:
        return self._take(keys, _scalar) or ""

    def number(self, *keys: str) -> int | None:
        def convert(value: object) -> int | None:
            return int(_plain(value)) if re.fullmatch(r"-?[0-9]{1,18}", _plain(value)) else None

        return self._take(keys, convert)

    def seconds(self, *keys: str, unit: int = 1) -> float | None:
        """A duration as Go writes it. A bare number counts in `unit` seconds."""

        def convert(value: object) -> float | None:
            text = _plain(value)
            try:
                size = Duration.parse(text.removeprefix("-")) * (unit if text[-1].isdigit() else 1)
            except ValueError:
                return None
            return -size if text[0] == "-" else size

        return self._take(keys, convert)

    def items(self, *keys: str) -> list[Any]:
        """One value counts as a list of one."""
        return self._take(keys, lambda value: value if isinstance(value, list) else [value]) or []

    def texts(self, *keys: str) -> list[str]:
        return self.texts_in(self.items(*keys), keys[0])

    def texts_in(self, value: object, key: str) -> list[str]:
        items = value if isinstance(value, list) else [value]
        if any(isinstance(item, list | dict) for item in items):
            self._draft.left_out(f"an item of {self._prefix}{key}", "it is not plain text")
        return list(filter(None, map(_scalar, items)))

    def table(self, *keys: str) -> dict[str, Any]:
        return self._take(keys, lambda value: value if isinstance(value, dict) else None) or {}

    def rows(self, *keys: str) -> Iterator["OldSettings"]:
        """The tables in a list. The caller reports the rest of each."""
        for number, row in enumerate(self.items(*keys), 1):
            name = f"{self._prefix}{keys[0]}[{number}]"
            if isinstance(row, dict):
                yield OldSettings(row, self._draft, name + ".")
            else:
                self._draft.left_out(name, "it is not a table of keys")

    def report_rest(self, defaults: str = "", reasons: Mapping[str, str] | None = None) -> None:
        """`defaults` has words like KEY=VALUE or KEY=ONE|OTHER. Keys and values may be globs."""
        usual = [word.split("=") for word in defaults.split()]
        for key, value in self._leaves(self._values, ""):
            choices = [c for glob, v in usual if fnmatchcase(key, glob) for c in v.split("|")]
            if any(fnmatchcase(_plain(value), choice.lower()) for choice in choices):
                continue
            found = (text for glob, text in (reasons or {}).items() if fnmatchcase(key, glob))
            weights = (w for w, sign in _WEIGHTS.items() if re.search(sign, key, re.IGNORECASE))
            self._draft.left_out(self._prefix + key, next(found, ""), next(weights, MINOR))

    def _take(self, keys: tuple[str, ...], convert: Callable[[Any], T | None]) -> T | None:
        for key in keys:
            if (value := self.peek(key)) not in _EMPTY and (found := convert(value)) is not None:
                self._taken.add(key)
                return found
        return None

    def _leaves(self, table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in table.items():
            if (prefix + name in self._taken and "." not in name) or value in _EMPTY:
                continue
            if isinstance(value, dict) and prefix.count(".") < 8:
                yield from self._leaves(value, f"{prefix}{name}.")
            else:
                yield prefix + name, value


def _scalar(value: object) -> str | None:
    return None if value is None or isinstance(value, list | dict) else str(value).strip()


def _plain(value: object) -> str:
    items = value if isinstance(value, list) else [value]
    return ",".join(_scalar(item) or "?" for item in items).lower()
