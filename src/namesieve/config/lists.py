"""Load the lists that a config names, and its inline rules."""

import contextlib
import os
import re
from collections.abc import Callable
from urllib.parse import urlsplit

import msgspec
from msgspec.structs import replace

from namesieve.config.hostsfiles import files_at
from namesieve.config.places import Key, Places
from namesieve.config.schema import Config, ListConfig
from namesieve.config.source import Document
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError, shown_url
from namesieve.lists import services
from namesieve.lists.compiled import Action, CompiledList, Mode, Report
from namesieve.lists.copies import Copy
from namesieve.lists.store import ListStore
from namesieve.rules.rule import LISTS
from namesieve.rules.ruleset import NO_LINE, RuleSet
from namesieve.system.files import is_root, named_in
from namesieve.wire.text import printable

_WARNINGS_PER_LIST = 3


class LoadedList(msgspec.Struct, frozen=True):
    """A list of the config, with what was compiled from it."""

    config: ListConfig
    source: str  # as it is shown
    mode: Mode
    compiled: CompiledList | None = None  # None until the first download
    rules: RuleSet | None = None
    copy: Copy | None = None
    updated: float | None = None  # when the file was last written
    problems: list[str] = []  # with the files that it names
    named_by: str | None = None  # the source of the dnsmasq config that names it

    @property
    def origin(self) -> str:
        """The source that the config gives for it."""
        return self.named_by or self.config.source

    @property
    def report(self) -> Report:
        return self.compiled.contents.report if self.compiled else Report()

    def warnings(self) -> list[str]:
        report = self.report
        unreadable = [item for item in report.skipped_lines if not item.is_expected]
        shown = unreadable[:_WARNINGS_PER_LIST]
        found = [
            f"{self.source}:{item.line}: skipped {item.text!r}: {item.reason}" for item in shown
        ]
        if more := report.skipped - report.expected - len(shown):
            found.append(f"{self.source}: {more:,} more lines skipped; `namesieve check` has them")
        if report.left_out:
            found.append(f"{self.source}: options left out: {', '.join(report.left_out)}")
        return found + [f"{self.source}: {hint}" for hint in report.hints]


def index_folder(config: Config) -> str | None:
    if not config.state_dir:
        return None
    if is_root():  # it must not map files that another user can write
        with contextlib.suppress(OSError):
            if os.stat(config.state_dir).st_uid:
                return None
        if config.user:
            return None
    return os.path.join(config.state_dir, "indexes")


def load_lists(
    document: Document, store: ListStore, watch: Watch, previous: list[LoadedList]
) -> list[LoadedList]:
    """Those of the config in its order, and then the hosts files that they name."""
    config, places = document.config, document.places
    known = {(id(item.compiled), item.source): item.rules for item in previous}

    def load(item: ListConfig, source: str, mode: Mode, copy: Copy | None = None) -> LoadedList:
        path = copy.path if copy else item.source
        watch.file(path)
        identity = item.source if copy else os.path.abspath(path)
        compiled = store.load(path, mode, index_folder(config), identity)
        rules = known.get((id(compiled), source)) or RuleSet(
            source, compiled.contents.tables, compiled.index, audit=item.action == "audit"
        )
        return LoadedList(item, source, mode, compiled, rules, copy, watch.modified(path))

    loaded: list[LoadedList] = []
    for position, item in enumerate(config.lists):
        if item.name and any(item.name == other.config.name for other in loaded):
            raise places.error(("lists", position, "name"), "two lists have this name; change one")
        if item.refresh < 1:
            raise places.error(("lists", position, "refresh"), 'it must be at least "1s"')
        if item.exclusive and item.action != "allow":
            raise places.error(("lists", position, "exclusive"), 'it needs action = "allow"')
        is_filter = config.profile == "filter" and item.action == "block"
        mode = Mode(item.action, downloaded=item.is_url, leading_names=is_filter, exact=item.exact)
        mode = replace(mode, dialect=item.dialect, exclusive=item.exclusive)
        source, copy = printable(item.source), None
        if item.is_url:
            if not config.state_dir:
                raise places.error(("lists", position), "a list by URL needs state_dir; set it")
            if not _is_sound_url(item.source):
                raise ConfigError(
                    f"cannot read the URL {shown_url(item.source)!r}; check its host and port"
                )
            copy = Copy(config.state_dir, item.source)
            source = shown_url(item.source)
        elif scheme := re.search(r"(?i)\b[a-z]+://", item.source):
            message = f"{scheme[0]} is not supported; give a file's path, or an http or https URL"
            raise ConfigError(message)
        try:
            loaded.append(load(item, source, mode, copy))
        except ConfigError as error:
            if copy:  # missing or damaged: it is fetched again, and must not stop the start
                loaded.append(LoadedList(item, source, mode, copy=copy))
                continue
            if document.is_lenient:
                loaded.append(LoadedList(item, source, mode, problems=[f"left out: {error}"]))
                continue
            if position < document.lists_in_file:
                raise places.error(("lists", position, "source"), str(error)) from None
            raise
    return loaded + [named for parent in loaded for named in _hosts_files(parent, watch, load)]


def _hosts_files(
    parent: LoadedList, watch: Watch, load: Callable[[ListConfig, str, Mode], LoadedList]
) -> list[LoadedList]:
    """They are for the same clients as their list. One that is missing is read when it comes."""
    found = []
    for typed, line in parent.compiled.contents.dnsmasq.hosts_files if parent.compiled else ():
        problems, paths = [], []
        try:
            paths = files_at(named_in(parent.config.source, typed), watch)
        except ConfigError as error:
            problems.append(error)
        for path in paths:
            try:
                item = load(replace(parent.config, source=path), printable(path), parent.mode)
                found.append(replace(item, named_by=parent.config.source))
            except ConfigError as error:
                problems.append(error)
        parent.problems.extend(f"{parent.source}:{line}: {printable(str(e))}" for e in problems)
    return found


def _is_sound_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def inline_counts(action: Action, rules: list[str]) -> dict[str, int]:
    """How many rules of each kind these lines make. A comment makes none."""
    if not rules:
        return {}
    from namesieve.lists.syntax.parse import compile_lines

    return compile_lines(enumerate(rules, 1), Mode(action, inline=True)).contents.report.kinds


def inline_rules(
    places: Places,
    key: Key,
    action: Action,
    rules: list[str],
    warnings: list[str],
    level: int = LISTS,
    scope: str = "",
) -> list[RuleSet]:
    """A rule that was typed into the config is never just skipped."""
    if not rules:
        return []
    from namesieve.lists.syntax.parse import compile_lines

    lines = [(places.line(*key, rule) or NO_LINE, rule) for rule in rules]
    compiled = compile_lines(lines, Mode(action, inline=True, keeps_regexes=level > LISTS))
    for item in compiled.contents.report.skipped_lines:
        raise places.error(key, f"cannot use {item.text!r}: {item.reason}", item.text)
    warnings += [f"{places.source}: {hint}" for hint in compiled.contents.report.hints]
    for word in (rule for rule in rules if re.fullmatch(r"[\w-]+", rule)):
        if service := services.find(word):
            hint = (
                f"{word} is a top-level domain here; for the service, write service:{service.name}"
            )
            warnings.append(str(places.error(key, hint, word)))
    tables = compiled.contents.tables
    return [RuleSet(places.source, tables, compiled.index, False, True, level, scope)]
