"""Regular expressions: bare as in Pi-hole, and between slashes as in AdGuard."""

import re

from msgspec.structs import replace

from namesieve.errors import ConfigError
from namesieve.lists.syntax.collector import URL_RULE, Collector, NotForUsError
from namesieve.lists.syntax.matchable import can_match
from namesieve.rules.conditions import Conditions
from namesieve.rules.patterns import compile_regex
from namesieve.rules.rule import BELOW, BLOCK, EXACT, SUBTREE
from namesieve.wire.text import type_number

# Signs that no title, name or drawing shows by chance. "[Ads]" and "(c)" have none.
_EVIDENCE = re.compile(
    r"""^\^[\w(\[.\\] | [\w)\]*+?}]\$$ | [\w?*+)\]}]\\\. | \\\.\w | \\[dwS] | ^\.[*+] | \w\.[*+]
      | [\w.-]\[[^\]\[-]*+-[^\]\[]*+\] | \][*+?{] | \([\w.-]{2,}+\|[\w.|-]{2,}+\)
      | ^\w++\?\.\w | \(\^[|)] | \|[$^]\) | \w\{\d*,?\d\} | \\<\w | \w\\>
      | ;querytype= | ;reply=""",
    re.VERBOSE | re.ASCII,
)
_SCOPES = {
    **dict.fromkeys((r"(^|\.)", r"(\.|^)", r"(?:^|\.)", r"(?:\.|^)"), SUBTREE),
    **dict.fromkeys((r"^(.*\.)?", r"^(.+\.)?", r"^(\S+\.)?", r"^(?:.*\.)?", r"^(.*\.|)"), SUBTREE),
    **dict.fromkeys((r"\.", r".*\.", r"^.*\.", r"^.+\."), BELOW),
    "^": EXACT,
}
_ONE_DOMAIN = re.compile(
    f"({'|'.join(map(re.escape, _SCOPES))})" + r"((?:[\w-]{1,63}\\\.)*[\w-]{1,63})\$", re.ASCII
)
# What Pi-hole's regular expressions have and RE2's lack: {,n}, and the edges of a word.
_NO_MINIMUM = re.compile(r"(\{(?=,\d+\}))|\\.")
_WORD_EDGE = re.compile(r"(\\<(?=\w)|(?<=\w)\\>)|\\.")
_EVERYTHING = (".*", ".+", "^.*$", "^.+$")
_UNRELATED_NAMES = (b"a.io", b"www.example.org", b"mx-1.bund.test")


def looks_like_regex(text: str) -> bool:
    return _EVIDENCE.search(text) is not None


def with_minimums(pattern: str) -> str:
    """To RE2, {,n} is plain text, which no name has."""
    return _NO_MINIMUM.sub(lambda m: "{0" if m[1] else m[0], pattern)


def read_bare(text: str, out: Collector) -> None:
    pattern, *extensions = re.sub(r"\(\?#[^()]*+\)|(?<=\$)#.*", "", text).split(";")
    pattern = _WORD_EDGE.sub(lambda m: r"\b" if m[1] else m[0], with_minimums(pattern))
    conditions, reply = None, ""
    for extension in extensions:
        keyword, _, value = extension.partition("=")
        if keyword.lower() == "querytype":
            if conditions:
                raise ConfigError("give querytype once, with commas between the types")
            types = query_types(value.removeprefix("!").split(","))
            conditions = Conditions(not_types=types) if value[0] == "!" else Conditions(types)
        elif keyword.lower() == "reply":
            reply = value.lower()
        else:
            raise ConfigError(f"Pi-hole's extension {keyword[:20]!r} is not supported")
    if reply in ("nxdomain", "refused", "nodata"):
        conditions = replace(conditions or Conditions(), reply=reply)
    add_regex(pattern, BLOCK, conditions, out)


def query_types(words: list[str]) -> tuple[int, ...]:
    types = []
    for word in words:
        if (number := type_number(word)) is None:
            raise ConfigError(f"{word[:20]!r} is not a query type")
        types.append(number)
    return tuple(types)


def add_keyword(keyword: str, out: Collector) -> None:
    """Block every name that holds this text."""
    if "*" in keyword:
        raise ConfigError("a * is no wildcard in a keyword, so the rule matches nothing")
    add_regex(re.escape(keyword), BLOCK, None, out)


def add_regex(pattern: str, effect: int, conditions: Conditions | None, out: Collector) -> None:
    match = _ONE_DOMAIN.fullmatch(pattern.replace("\\-", "-"))
    if match and not out.mode.keeps_regexes:
        out.name(match[2].replace("\\", "").lower(), _SCOPES[match[1]], effect, conditions)
        return
    if pattern in _EVERYTHING:
        out.name("", SUBTREE, effect, conditions)
        return
    has_path = "/" in re.sub(r"\[[^\]\[]*+\]", "", pattern)
    if has_path and not (out.mode.is_trusted and can_match(pattern)):  # the path may be optional
        raise NotForUsError(URL_RULE)
    if out.is_for_browsers and re.fullmatch(r"[\w-]+", pattern):  # a folder's name
        raise NotForUsError(URL_RULE)
    if not pattern.isascii():
        raise ConfigError("names are matched in their xn-- form, so a pattern must be ASCII")
    if not re.search(r"[A-Za-z0-9]|^\^.|.\$$|\[.+\]", pattern):
        raise ConfigError("not a rule: it has no letter or digit")
    regex = compile_regex(pattern)
    if all(map(regex.search, _UNRELATED_NAMES)):
        problem = "it matches every name; if that is meant, write /.*/"
        if not (out.mode.inline and "{," in out.text):
            raise ConfigError(problem)
        out.warn(f"is left out: {problem}")
        return
    if not can_match(pattern):
        mend = "write {0,n} for {,n}" if "{," in pattern else "check its anchors, dots and signs"
        problem = f"no host name can match it; {mend}"
        if not out.mode.inline:
            raise (NotForUsError if out.is_for_browsers else ConfigError)(problem)
        out.warn(f"does nothing: {problem}")
    out.regex(pattern, effect, conditions)
