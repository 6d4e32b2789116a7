"""The config file is the one source of truth: a change is validated, then written to it whole."""

import asyncio
import contextlib
import hashlib
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace
from starlette.exceptions import HTTPException

from namesieve.config.followed import link_to, refusal_to_change
from namesieve.config.rewrite import keep_aside, saved_like, write_file
from namesieve.config.salvage import config_in_force
from namesieve.config.schema import Config
from namesieve.config.settings import Settings, load_to_serve
from namesieve.config.source import Document, Source, is_json, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_bytes, read_text
from namesieve.lists.store import ListStore
from namesieve.querylog.reader import Search, reading
from namesieve.reports.lists import list_report
from namesieve.reports.replay import replay
from namesieve.rules.policy import DEFAULT_GROUP
from namesieve.service.refresh import download_missing
from namesieve.web.changes import AddList, AddRule, Change, SetDnssec, SetUpstreams
from namesieve.web.edits.document import edited
from namesieve.web.edits.rules import rule_text
from namesieve.web.effects import effects, groups_to_spare, require_effect, service_meant
from namesieve.web.history import Changes
from namesieve.web.household import bedtimes, extra_time, rules_report
from namesieve.web.obstacles import obstacle_to_editing

_NEW_FILE = "# Edit this file by hand or on the dashboard; both apply at once.\nversion = 1\n"
_NEWER_EDIT = (
    "the config file has changed meanwhile; nothing was written. Repeat the change if it still fits"
)


class Editor:
    """Makes one change at a time, and never writes over an edit that it has not read."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._path = source.path or ""
        self._store = ListStore()
        self._turn = threading.Lock()

    def describe(self) -> dict[str, Any]:
        """Only chosen parts: the file may hold passwords."""
        raw = self._bytes() if os.access(self._path, os.R_OK) else None
        about = {"path": self._path, "exists": raw is not None, "revision": _revision(raw)}
        try:
            document = read(self._source, Watch())
        except ConfigError as error:
            return {
                **about,
                "locked": f"Mend the config first: {error}"
                if raw is not None
                else obstacle_to_editing(self._path) or str(error),
                "records": [],
                "rules": [],
                "extra_time": [],
                "insecure": [],
                "groups": [],
                "bedtimes": {},
                "schedules": [],
            }
        records = [
            {
                "pattern": pattern,
                "value": value,
                "is_in_config": file.source == self._path,
            }
            for file in document.records
            for pattern, _, value in (record.text.partition("=") for record in file.records)
        ]
        at_bedtime = bedtimes(document.config)
        groups = list(dict.fromkeys([DEFAULT_GROUP, *document.config.groups, *at_bedtime]))
        return {
            **about,
            "locked": self._obstacle(),
            "follows": document.config.follow and link_to(document.config.follow),
            "records": records,
            "rules": rules_report(document.config, time.time()),
            "extra_time": extra_time(document.config, time.time()),
            "insecure": _insecure(document),
            "groups": groups,
            "bedtimes": at_bedtime,
            "schedules": list(document.config.schedules),
            "masks_clients": document.config.query_log.mask_clients,
        }

    def config(self) -> Config:
        """While the file is broken, the pages show the config that serves."""
        return config_in_force(self._source)[0]

    def candidate(self, change: Change) -> Settings:
        """What the server would run on after a change."""
        with self._turn:
            return self._try(change, self._text(self._bytes()))[1]

    def preview(self, change: Change) -> dict[str, Any]:
        with self._turn:
            current = load_to_serve(self._source, self._store)
            candidate = self._try(change, self._text(self._bytes()))[1]
        added = None
        if isinstance(change, AddList):
            item = next(i for i in candidate.lists if i.config.source == change.source.strip())
            added = list_report(item, candidate)
        with reading(current.config.query_log_path) as log:
            return {"list": added, "replay": replay(log.rows(Search()), candidate, current)}

    def weigh(self, change: AddRule) -> dict[str, Any]:
        service = service_meant(change.name)
        if service and "." not in change.name:  # a word, which is no rule as it stands
            return {"service": service, "rule": None, "overrules": [], "stays": []}
        with self._turn:
            current = load_to_serve(self._source, self._store)
            change = self._sparing_groups(change)
            candidate = self._try(change, self._text(self._bytes()))[1]
        found = effects(change, current, candidate)
        return {"service": service, "rule": rule_text(change.name), **found}

    def apply(self, change: Change, revision: str | None) -> str:
        """The change is made to the file as it is now. Return its new revision."""
        with self.editing(revision) as raw:
            return self._write(self._try(change, self._text(raw))[0], raw)

    def undo(self, changes: Changes, number: int, revision: str | None) -> str:
        with self.editing(revision) as raw:
            text = changes.without(number)
            text = text if text.strip() else _NEW_FILE
            if not changes.is_refused_edit(number):
                try:
                    load_to_serve(self._source, self._store, text=text)
                except ConfigError as error:
                    raise ConfigError(f"without this change the config fails: {error}") from None
            elif raw:  # no copy of it is in the history
                keep_aside(os.path.realpath(self._path), "refused")
            return self._write(text, raw)

    @contextlib.contextmanager
    def editing(self, revision: str | None = None) -> Iterator[bytes | None]:
        """Give the file as it is now, if it can be written and is still at this revision."""
        with self._turn:
            if obstacle := self._obstacle():
                raise HTTPException(409, obstacle)
            raw = self._bytes()
            if revision not in (None, _revision(raw)):
                raise HTTPException(409, _NEWER_EDIT)
            try:
                yield raw
            except OSError as error:
                raise HTTPException(409, f"cannot write {self._path}: {error.strerror}") from None

    def _obstacle(self) -> str | None:
        return refusal_to_change(self.config()) or obstacle_to_editing(self._path)

    def _try(self, change: Change, text: str) -> tuple[str, Settings]:
        if is_json(self._path, text):
            raise HTTPException(409, obstacle_to_editing(self._path))
        self._require_no_flag(change)
        document = read(self._source, Watch(), text)
        if refusal := refusal_to_change(document.config):
            raise HTTPException(409, refusal)
        if isinstance(change, AddRule) and document.config.groups:
            change = self._sparing_groups(change)
        lists = document.config.lists[: document.lists_in_file]
        new = edited(text, change, lists, time.time())
        settings = load_to_serve(self._source, self._store, text=new)
        if isinstance(change, AddList):
            wanted = [i for i in settings.lists if i.config.source == change.source.strip()]
            for error in asyncio.run(download_missing(wanted, settings, self._store)):
                raise ConfigError(error)
            settings = load_to_serve(self._source, self._store, text=new)
        self._store.keep_only(item.compiled for item in settings.lists if item.compiled)
        if isinstance(change, AddRule):
            require_effect(change, settings)
        return new, settings

    def _sparing_groups(self, change: AddRule) -> AddRule:
        if change.except_groups is not None or change.group or change.device:
            return change
        current = load_to_serve(self._source, self._store)
        return replace(change, except_groups=groups_to_spare(change, current))

    def _require_no_flag(self, change: Change) -> None:
        key = "dnssec.validate" if isinstance(change, SetDnssec) else None
        if isinstance(change, SetUpstreams) and change.of == "default":
            key = "upstreams"
        if key in self._source.overrides:
            raise ConfigError(f"a flag sets {key}, and beats the config; start without that flag")

    def _bytes(self) -> bytes | None:
        return read_bytes(self._path) if os.path.exists(self._path) else None

    def _text(self, raw: bytes | None) -> str:
        return _NEW_FILE if raw is None else read_text(self._path)

    def _write(self, text: str, expected: bytes | None) -> str:
        def require_unchanged() -> None:
            if self._bytes() != expected:
                raise HTTPException(409, _NEWER_EDIT)

        content = saved_like(expected or b"", text)
        write_file(os.path.realpath(self._path), content, require_unchanged)  # a link stays a link
        return _revision(content)


def _revision(raw: bytes | None) -> str:
    return hashlib.sha256(raw or b"").hexdigest()[:16]


def _insecure(document: Document) -> list[dict[str, Any]]:
    config, now = document.config, time.time()
    temporary = [
        {"name": name, "until": item.until.timestamp()}
        for item in config.temporary
        for name in item.insecure
        if item.until.timestamp() > now
    ]
    return [*temporary, *({"name": name, "until": None} for name in config.dnssec.insecure)]
