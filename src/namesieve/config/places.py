"""Where a setting came from, so that errors and verdicts can say so."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from namesieve.errors import ConfigError, shown_url

Key = tuple[str | int, ...]

_HEADER = re.compile(r"\s*(\[\[?)\s*([\w\"'. -]+?)\s*\]\]?\s*(?:#.*)?")
_TOKEN = re.compile(r"""#.*|("(?:\\.|[^"\\])*"|'[^']*'|[\w.-]+)\s*(=?)""")


def key_text(key: Key) -> str:
    parts = (
        f"[{part + 1}]"
        if isinstance(part, int)
        else "." + (part if re.fullmatch(r"[\w-]+", part) else f'"{part}"')
        for part in key
    )
    return "".join(parts).removeprefix(".")


def stray_character(text: str, line: int, column: int) -> str | None:
    """If a parser stopped at a character that editors hide or disguise, name it and the mend."""
    found = text.split("\n")[line - 1][column - 1 : column]
    if not found or " " <= found <= "~" or found == "\t" or found.isalnum():
        return None
    if unicodedata.category(found) == "Cs":
        return f"column {column} has a byte that is not UTF-8; save the file as UTF-8"
    name = unicodedata.name(found, "control character").lower()
    if "quotation" in name:
        mend = 'use straight quotes (")'
    elif found.isspace():
        mend = "type a plain space in its place"
    else:
        mend = "type it again in ASCII" if found.isprintable() else "delete it"
    return f"column {column} has U+{ord(found):04X} ({name}); {mend}"


class Places:
    """tomllib keeps no positions, so this finds a key's line by a plain reading of the text."""

    def __init__(self, source: str, text: str = "", flags: Mapping[str, str] | None = None) -> None:
        self.source = source
        self.flags = flags or {}  # the flag that overrides each key
        self._lines: dict[Key, int] = {}
        table: Key = ()
        key: Key = ()
        seen: dict[Key, int] = {}
        for number, line in enumerate(text.split("\n"), 1):
            if header := _HEADER.fullmatch(line):
                table = tuple(part.strip(" \"'") for part in header[2].split("."))
                if header[1] == "[[":
                    seen[table] = seen.get(table, -1) + 1
                    table = (*table, seen[table])
                self._lines.setdefault(table, number)
                continue
            for token, equals in _TOKEN.findall(line):
                if token[:1] in ('"', "'"):
                    token = re.sub(r"\\(.)", r"\1", token[1:-1]) if token[0] == '"' else token[1:-1]
                if equals:
                    key = (*table, token)
                self._lines.setdefault(key if equals else (*key, token), number)

    def line(self, *key: str | int) -> int | None:
        """The last part of a key may be one of its values."""
        while key and key not in self._lines:
            key = key[:-1]
        return self._lines.get(key)

    def error(self, key: Key, message: str, value: str | None = None) -> ConfigError:
        if key and key[0] in self.flags:
            return ConfigError(f"{self.flags[str(key[0])]}: {message}")
        line = self.line(*key) if value is None else self.line(*key, value)
        place = f"{self.source}:{line}" if line else self.source
        return ConfigError(": ".join(filter(None, (place, key_text(key), message))))

    def require(self, key: Key, kind: str, name: str, known: Collection[str]) -> None:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            mend = f"did you mean {close[0]}?" if close else "define it, or remove the name"
            raise self.error(key, f"no {kind} is named {shown_url(name)!r}; {mend}")

    @contextmanager
    def at(self, *key: str | int, value: str | None = None) -> Iterator[None]:
        """Add the place to any ConfigError raised inside."""
        try:
            yield
        except ConfigError as error:
            raise self.error(key, str(error), value) from None
