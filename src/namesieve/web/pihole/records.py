"""The config's `[records]` as Pi-hole's entries: "ADDRESS NAME" and "NAME,TARGET[,TTL]"."""

import re

from starlette.exceptions import HTTPException

from namesieve.config.salvage import config_in_force
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.rules.records import parse_record
from namesieve.system.address import parse_ip
from namesieve.web.api import Api, Proposal
from namesieve.web.changes import AddRecord, RemoveRecord
from namesieve.wire import names
from namesieve.wire.codes import AAAA, CNAME, A
from namesieve.wire.text import address_text

_NAME = r"\w[\w.-]{0,253}"  # so no wildcard
_FORMS = {
    "hosts": (
        rf"(?P<data>[0-9A-Fa-f:.]+)\s+(?P<name>{_NAME})",
        'an address and one name, such as "192.168.1.5 nas.home.arpa"',
    ),
    "cnameRecords": (
        rf"(?P<name>{_NAME}),\s*(?P<data>{_NAME})(?:,\s*(?P<ttl>[0-9]{{1,10}}))?",
        'one name, its target and optionally a TTL, such as "git.home.arpa,nas.home.arpa,300"',
    ),
}


class RecordEntries:
    """Two records are the same if their entries are, however the file spells them."""

    def __init__(self, api: Api, source: Source) -> None:
        self._api, self._source = api, source

    def report(self, kind: str) -> dict[str, object]:
        return {"config": {"dns": {kind: list(self._listed(kind))}}}

    def add(self, kind: str, typed: str) -> None:
        pattern, value = _record(kind, typed)
        listed = self._listed(kind)
        if _entry(kind, pattern, value) in listed:
            raise ConfigError("Item already present")  # external-dns looks for these words
        if other := next((entry for entry in listed if entry.startswith(f"{pattern},")), None):
            raise ConfigError(f"a name has only one CNAME; delete {other} first")
        self._change(AddRecord(pattern, value))

    def remove(self, kind: str, typed: str) -> None:
        if not (records := self._listed(kind).get(_entry(kind, *_record(kind, typed)))):
            raise HTTPException(404, "Item not found")
        for pattern, value in records:
            self._change(RemoveRecord(pattern, value))

    def _listed(self, kind: str) -> dict[str, list[tuple[str, str]]]:
        """Each entry, with the patterns and values that the file has for it."""
        listed: dict[str, list[tuple[str, str]]] = {}
        for pattern, values in config_in_force(self._source)[0].records.items():
            for value in [values] if isinstance(values, str) else values:
                if entry := _entry(kind, pattern, value):
                    listed.setdefault(entry, []).append((pattern, value))
        return listed

    def _change(self, change: AddRecord | RemoveRecord) -> None:
        if warning := self._api.change(Proposal(change))["warning"]:
            raise HTTPException(409, warning)


def _record(kind: str, typed: str) -> tuple[str, str]:
    form, mend = _FORMS[kind]
    match = re.fullmatch(form, typed.strip())
    if not match or (kind == "hosts" and not parse_ip(match["data"])):
        raise ConfigError(f"cannot read {typed[:300]!r}; write {mend}")
    value = match["data"]
    if kind != "hosts":
        value = f"{match['ttl'] or ''} CNAME {names.from_user(value)}".lstrip()
    return names.from_user(match["name"]), value


def _entry(kind: str, pattern: str, value: str) -> str:
    """Empty for a record that this kind of entry cannot express."""
    record = parse_record(pattern, value)
    if not re.fullmatch(_NAME, record.pattern):
        return ""
    if kind == "hosts" and record.type in (A, AAAA):
        return f"{address_text(record.rdata)} {record.pattern}"
    if kind != "hosts" and record.type == CNAME:
        ttl = f",{record.ttl}" if value.lstrip()[0].isdigit() else ""
        return f"{record.pattern},{names.to_text(record.rdata.lower())}{ttl}"
    return ""
