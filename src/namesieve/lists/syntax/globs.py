"""dnscrypt-proxy's patterns, and the lines that mean one thing there and another elsewhere.

`ads[0-9]*` is a glob for the whole name to dnscrypt-proxy, and to Pi-hole a regular expression
that finds "downloads". Such a line waits until the rest of its list has shown whose it is.
"""

import re
from collections.abc import Callable

from namesieve.lists.syntax import regexes
from namesieve.lists.syntax.collector import (
    MAX_REGEXES,
    URL_RULE,
    Collector,
    LimitError,
    NotForUsError,
)
from namesieve.lists.syntax.plain import literal_name
from namesieve.rules.rule import BLOCK, EXACT, SUBTREE

EXACT_NAME = re.compile(r"=(\w[\w.-]*+)")

_PIECE = re.compile(r"\[\^?[\w.-]++\]|[\w.*?-]", re.ASCII)
_GLOB = re.compile(rf"(?!\.\*)(?:{_PIECE.pattern})++", re.ASCII)
# As a regular expression, a class with a star at either end of the pattern would say nothing.
_ONLY_A_GLOB = re.compile(r"\*.*\[.*|.*\]\*")


class GlobReader:
    """Holds back the lines that may be globs, and reads each once, when the list has ended."""

    def __init__(self, out: Collector, read_otherwise: Callable[[str], str]) -> None:
        self._out = out
        self._read_otherwise = read_otherwise
        self._waiting: list[tuple[int, str, str]] = []  # line, pattern, text
        self._has_exact = False

    def read_exact(self, name: str) -> None:
        if self._out.is_for_browsers:
            raise NotForUsError(URL_RULE)
        self._out.name(literal_name(name), EXACT)
        self._has_exact |= "." in name  # =word may also be a piece of a URL

    def holds_back(self, word: str) -> bool:
        if not re.search(r"[*?\[]", word.removeprefix("*.")) or not _GLOB.fullmatch(word):
            return False
        if self._out.is_for_browsers or not re.search("[a-z0-9]", re.sub(r"\[.*?\]", "", word)):
            return False
        if len(self._waiting) >= MAX_REGEXES:
            raise LimitError(f"over {MAX_REGEXES:,} globs and regular expressions")
        self._waiting.append((self._out.line, word, self._out.text))
        return True

    def finish(self) -> None:
        out = self._out
        has_regexes = out.syntaxes["regex"] > 0
        # Rules that are typed into the config come from anywhere, and say nothing of each other.
        has_globs = self._has_exact or any(_ONLY_A_GLOB.fullmatch(row[1]) for row in self._waiting)
        is_dnscrypt = has_globs and not has_regexes and not out.mode.inline
        is_pihole = has_regexes and not self._has_exact and not out.mode.inline
        guesses: dict[str, str] = {}
        for line, word, text in self._waiting:
            has_class = "[" in word and ("*" in word or "." in word)
            is_likelier = has_class and not is_pihole and not regexes.looks_like_regex(word)
            is_glob = is_dnscrypt or is_likelier or _ONLY_A_GLOB.fullmatch(word)
            with out.back_at(line, text):
                syntax = self._read_glob(word) if is_glob else self._read_otherwise(word)
                out.syntaxes[syntax] += 1
                if not (is_pihole if syntax == "regex" else is_dnscrypt and self._has_exact):
                    guesses.setdefault(syntax, word)
        if word := guesses.get("dnscrypt-proxy", ""):
            out.report.hints.append(
                f"{word} is read as dnscrypt-proxy's glob for a whole name, and so is any rule "
                f"like it; write /{word}/ for a regular expression"
            )
        if word := guesses.get("regex", ""):
            out.report.hints.append(
                f"{word} is read as a regular expression, which may match any part of a name, and "
                f"so is any rule like it; write /{word}/ to mean that"
            )

    def _read_glob(self, glob: str) -> str:
        if re.fullmatch(r"\*[\w.-]+", glob):  # there, this star stands for whole labels
            self._out.name(literal_name(glob[1:]), SUBTREE)
        else:
            marks = {"*": ".*", "?": ".", ".": r"\."}
            pattern = "".join(marks.get(piece, piece) for piece in _PIECE.findall(glob))
            regexes.add_regex(f"^{pattern}$", BLOCK, None, self._out)
        return "dnscrypt-proxy"
