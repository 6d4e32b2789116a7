"""Tell the syntaxes apart, line by line."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, TextIO

from namesieve.errors import ConfigError
from namesieve.lists import decode, services
from namesieve.lists.compiled import CompiledList, Mode
from namesieve.lists.syntax import (
    adblock,
    dialects,
    dnsmasq,
    foreign,
    globs,
    mosdns,
    plain,
    proxies,
    regexes,
    rpz,
    sheet,
    smartdns,
    unbound,
)
from namesieve.lists.syntax.collector import URL_RULE, Collector, LimitError, NotForUsError
from namesieve.rules.rule import BLOCK, EXACT, SUBTREE
from namesieve.rules.ruleset import NAME_MARK, NO_LINE, Shape
from namesieve.wire.text import pack_address

MAX_LINE = 16_384

_UNDECIDED = "undecided"  # in place of a syntax, for a line that is read last
_BLOCK_SIZE = 1 << 16
_HEAD_SIZE = 1 << 13  # enough to tell what kind of file it is
# Nearly every line of a large list has one of these forms, and skips the general path.
_BULK_FORMS = {
    ("", ""): ("domains", SUBTREE),
    ("*.", ""): ("domains", SUBTREE),
    ("0.0.0.0 ", ""): ("hosts", EXACT),
    ("||", "^"): ("adblock", SUBTREE),
    ("address=/", "/"): ("dnsmasq", SUBTREE),
    ("local=/", "/"): ("dnsmasq", SUBTREE),
    ("server=/", "/"): ("dnsmasq", SUBTREE),
}
_BULK_FORM = re.compile(r"(\*\.|0\.0\.0\.0 |\|\||(?:address|local|server)=/|)[\w.-]++([\^/]?)\n")
# A name that is certain to be sound. Any other takes the general path.
_SOUND_NAME = r"(?!localhost|.{250})(?:[a-z0-9_-]{1,63}+\.)++[a-z]{2,63}+"
_BULK_RUNS = {
    (before, after): re.compile(rf"(?:{re.escape(before)}{_SOUND_NAME}{re.escape(after)}\n)++")
    for before, after in _BULK_FORMS
}

_INVISIBLE = {0xA0: " ", 0x3000: " "} | dict.fromkeys((0x1A, 0x200B, 0x200E, 0x2060, 0xFEFF))
_COMMENT_LINE = re.compile(r"[#!;]|//|\[Adblock|sep=.$", re.IGNORECASE)
_UP_TO_COMMENT = re.compile(r"""(?:"[^"]*+"|\s(?![#!;]|//)|\S)*+""")
# A list with this many cosmetic rules is for browsers, whether it says so or not.
_COSMETICS_OF_A_BROWSER_LIST = 5
_HTML = re.compile(
    r"<(!doctype|\?xml|(html|head|body|meta|title|link|script|style|iframe|form|table|center"
    r"|div|span|img|h[1-6]|br|p|b|a)[\s/>])",
    re.IGNORECASE,
)
_NAME_LIKE = re.compile(r"(?!\.\*)[^\s^$|/\\()\[\]{}?+=&;,:]+")
# As a glob, this would be about a piece of the top-level domain.
_REGEX_NOT_GLOB = re.compile(r"\w[\w.-]*(?:\.\*[\w-]++)++", re.ASCII)


def compile_file(path: str, mode: Mode, scratch: IO[bytes] | None = None) -> CompiledList:
    with decode.open_text(path) as file:
        try:
            return compile_text(file, mode, scratch)
        except LimitError as error:
            raise ConfigError(f"{path} cannot be used: it has {error}") from None


def compile_text(file: TextIO, mode: Mode, scratch: IO[bytes] | None = None) -> CompiledList:
    parser = _Parser(Collector(mode, scratch))
    number = 1
    for block in _blocks(file):
        if number == 1:
            head = block[: block.rfind("\n", 0, _HEAD_SIZE) + 1]
            if what := foreign.describe(head):
                return _nothing_from(what, chain([block], _blocks(file)), mode)
            parser.smartdns.look_at(head)
        number = parser.take_block(number, block)
    return parser.finish()


def compile_lines(lines: Iterable[tuple[int, str]], mode: Mode) -> CompiledList:
    parser = _Parser(Collector(mode))
    for number, line in lines:
        parser.take_line(number, line)
    return parser.finish()


def _nothing_from(what: str, blocks: Iterable[str], mode: Mode) -> CompiledList:
    """No line is quoted in the report, since a config may hold passwords."""
    out = Collector(mode)
    report = out.report
    report.skipped = report.expected = sum(block.count("\n") for block in blocks)
    report.reasons["the file is not a list"] = report.skipped
    report.hints.append(f"this is {what}")
    return out.finish()


def _blocks(file: TextIO) -> Iterator[str]:
    """Whole lines. An endless one is cut, so that it cannot fill the memory."""
    while block := file.read(_BLOCK_SIZE):
        block += (rest := file.readline(MAX_LINE + 1))
        while rest and rest[-1] != "\n":
            rest = file.readline(_BLOCK_SIZE)
        yield block if block[-1] == "\n" else block + "\n"


class _Parser:
    """Hands each line to the reader of its syntax. A line that fails costs only itself."""

    def __init__(self, out: Collector) -> None:
        self._out = out
        self._dnsmasq = dnsmasq.DnsmasqReader(out)
        self._unbound = unbound.UnboundReader(out)
        self._rpz = rpz.RpzReader(out)
        self._sheet = sheet.SheetReader(out.mode.action)
        self._proxies = proxies.ProxyReader(out)
        self._globs = globs.GlobReader(out, lambda word: self._read_unmarked(word, in_cell=True))
        self.smartdns = smartdns.SmartdnsReader(out)
        self._cosmetics = 0
        self._is_indented = False

    def take_block(self, number: int, block: str) -> int:
        """Read lines from the one with this number on. Return the number of the next."""
        start = 0
        while start < len(block):
            stands_alone = not self._sheet.delimiter and not self._rpz.open_fields
            form = _BULK_FORM.match(block, start) if stands_alone else None
            scope = form and self._bulk_scope(form[1], form[2])
            if form and scope and (run := _BULK_RUNS[form[1], form[2]].match(block, start)):
                end = run.end()
                number += self._take_run(number, run[0], form[1], form[2], scope)
            else:
                end = block.index("\n", start) + 1
                self.take_line(number, block[start : end - 1][: MAX_LINE + 1])
                number += 1
            start = end
        return number

    def take_line(self, number: int, line: str) -> None:
        self._out.line = number
        try:
            self._read(line)
        except ConfigError as error:
            self._out.skip(error)
        self._out.is_zoned = self._out.is_option = False

    def finish(self) -> CompiledList:
        self._dnsmasq.finish()
        self._unbound.finish()
        self._rpz.finish()
        try:
            self._sheet.finish()
        except ConfigError as error:
            self._out.skip(error)
        self._globs.finish()
        del self._out.syntaxes[_UNDECIDED]
        compiled = self._out.finish()
        if self._out.mode.exclusive:  # no rule of the list's own, so the report does not count it
            tables = compiled.contents.tables
            tables.regexes.append(("", NO_LINE, len(tables.shapes)))
            tables.shapes.append(Shape(BLOCK, SUBTREE, "not on this exclusive allowlist"))
        return compiled

    def _bulk_scope(self, before: str, after: str) -> int | None:
        mode = self._out.mode
        if (before, after) not in _BULK_FORMS:
            return None
        if mode.dialect:
            return dialects.bulk_scope(mode, before)
        return EXACT if mode.exact and not before else _BULK_FORMS[before, after][1]

    def _take_run(self, number: int, run: str, before: str, after: str, scope: int) -> int:
        out = self._out
        names = run[len(before) : -len(after) - 1].replace(f"{after}\n{before}", "\n")
        syntax = out.mode.dialect or _BULK_FORMS[before, after][0]
        text = before + NAME_MARK + after
        if syntax == "dnsmasq":
            out.close_run(names, number, text, may_be_zone=before != "address=/")
            count = run.count("\n")
        else:
            count = out.run(names, number, scope, text)
        out.syntaxes[syntax] += count
        return count

    def _read(self, line: str) -> None:
        out = self._out
        line = line.translate(_INVISIBLE).rstrip("\n")
        out.text = text = line.strip().rstrip(",;\t ")
        if self._sheet.takes(line):
            out.syntaxes[self._read_row(line)] += 1
            return
        if len(text) > 1 and text[0] == text[-1] == '"' and '"' not in text[1:-1].replace('""', ""):
            out.text = text = text[1:-1].replace('""', '"').strip()  # a spreadsheet's one cell
        self._skip_cosmetic(text)
        if not text or _COMMENT_LINE.match(text):
            return
        if not (out.mode.inline or out.uses or out.syntaxes) and _HTML.match(text + " "):
            raise LimitError("the text of a web page, not of a list; fetch the raw file")
        if len(line) > MAX_LINE and not re.search(r"\s#", text):
            kind = NotForUsError if out.is_for_browsers else ConfigError
            raise kind(f"the line is longer than {MAX_LINE:,} characters")
        uncommented = dnsmasq.TEXT_OPTION.match(line.strip().rstrip(",")) or _UP_TO_COMMENT.match(
            text
        )
        out.text = text = uncommented[0].rstrip() if uncommented else text
        if out.mode.dialect:
            dialects.read_line(text, out)
            out.syntaxes[out.mode.dialect] += 1
            return
        if self._rpz.open_fields:
            self._rpz.continue_soa(text.partition(";")[0])
            return
        if "," in text and (match := proxies.RULE.fullmatch(text)):  # it may look like a heading
            self._proxies.read(match)
            out.syntaxes["proxy"] += 1
            return
        if not out.mode.inline and (sheet.is_lone_heading(text) or self._sheet.read_heading(line)):
            return
        self._is_indented = line[0].isspace()
        try:
            out.syntaxes[self._read_rule(text, in_cell=False)] += 1
        except ConfigError as error:
            if not out.is_zoned:
                self._rpz.forget_owner()
            if out.is_for_browsers and not text.startswith(("|", "@@", "/")):
                raise NotForUsError(URL_RULE) from error
            raise

    def _skip_cosmetic(self, text: str) -> None:
        out = self._out
        out.is_for_browsers |= text[:8].lower() == "[adblock"
        # In other lists, a line that starts with ## is a comment.
        if (match := adblock.COSMETIC.match(text)) and (text[0] != "#" or out.is_for_browsers):
            if text[match.end() : match.end() + 1] == " " and not out.is_for_browsers:
                raise ConfigError("## after a name starts a cosmetic rule; put a space before it")
            self._cosmetics += 1
            out.is_for_browsers |= self._cosmetics >= _COSMETICS_OF_A_BROWSER_LIST
            raise NotForUsError("a cosmetic rule changes a page and blocks no name")

    def _read_rule(self, text: str, in_cell: bool) -> str:
        """Read one rule, and return the name of its syntax."""
        out = self._out
        words = text.partition("#")[0].split()
        if not words:
            raise ConfigError("not a rule in any syntax that is known here")
        if text.lower().startswith(services.PREFIX):
            for domain in services.require(" ".join(words)[len(services.PREFIX) :]).domains:
                out.name(domain, SUBTREE)
            return "service"
        if re.search(r"\$[a-z~,-]*+=", words[0]) and words[0][0] in "|@/*$":  # values have spaces
            adblock.read_rule(text, out)
            return "adblock"
        if match := dnsmasq.OPTION.fullmatch(text):
            self._dnsmasq.read(match)
            return "dnsmasq"
        if match := unbound.STATEMENT.fullmatch(text):
            self._unbound.read(match)
            return "unbound"
        if match := mosdns.RULE.fullmatch(text):
            mosdns.read_rule(match, out)
            return "mosdns"
        if match := self.smartdns.match(text):
            self.smartdns.read(match)
            return "smartdns"
        if len(words) == 1:
            return self._read_word(text, in_cell)
        is_address = plain.table_address(words[0])
        if not is_address and (match := rpz.match_record(text, self._is_indented)):
            self._rpz.read(match)
            return "rpz"
        leads = "." in words[0] and not is_address and _NAME_LIKE.fullmatch(words[0])
        if out.mode.leading_names and leads:
            return self._read_word(words[0], in_cell)
        is_row = words[0][-1] in ",;" or (text.count("\t") and words[0] == "0")
        if not is_row and plain.read_table_row(words, out):
            return "hosts"
        if not in_cell and re.search("[,;\t]", text):
            return self._read_row(text)
        raise ConfigError("several words, but not an address and names; keep one name a line")

    def _read_word(self, text: str, in_cell: bool) -> str:
        out = self._out
        name = text.partition("#")[0].strip()
        if text.startswith(("|", "@@", "/", "://")) or adblock.MODIFIERS.search(text):
            adblock.read_rule(text if "/" in text else name, out)
            return "adblock"
        if re.fullmatch(r"http://[^/]+\^\|?", name):
            adblock.read_rule(name, out)
            return "adblock"
        if re.fullmatch(r"\w++://[^,;]+", text):
            plain.read_domain(text, out)
            return "domains"
        if match := globs.EXACT_NAME.fullmatch(name):
            self._globs.read_exact(match[1])
            return "dnscrypt-proxy"
        return _UNDECIDED if self._globs.holds_back(name) else self._read_unmarked(text, in_cell)

    def _read_unmarked(self, text: str, in_cell: bool) -> str:
        """Read one word that does not start with the mark of a syntax."""
        out = self._out
        name = text.partition("#")[0].strip()
        if _REGEX_NOT_GLOB.fullmatch(name):
            regexes.read_bare(name, out)
            return "regex"
        if (_NAME_LIKE.fullmatch(name) and '"' not in name) or pack_address(name.partition("/")[0]):
            plain.read_domain(name, out)
            return "domains"
        if re.fullmatch(r"[\w.*-]++(\^\|?|\|)", name):
            adblock.read_rule(name, out)
            return "adblock"
        is_row = re.match(r'"|[^\\^(\[{,;]*+[,;](?!querytype=|reply=|invert)', text)
        if is_row and not in_cell:
            return self._read_row(text)
        if regexes.looks_like_regex(text):
            regexes.read_bare(text, out)
            return "regex"
        if re.search(r"\w[/?=&^]|[/?=&^]\w", text) and text.isascii():
            raise NotForUsError(URL_RULE)
        raise ConfigError("not a rule in any syntax that is known here")

    def _read_row(self, line: str) -> str:
        if (rule := self._sheet.rule_in(line)) is not None:
            self._out.text = rule
            self._read_rule(rule, in_cell=True)
        return "csv"
