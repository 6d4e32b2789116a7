"""Put logged queries before other settings, and see which would be answered differently."""

import bisect
import functools
import itertools
import re
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from namesieve.config.settings import Settings
from namesieve.devices.directory import Directory
from namesieve.devices.records import LEASES
from namesieve.errors import without_passwords
from namesieve.querylog import events
from namesieve.querylog.rows import MAX_ANSWER, Row, question_and_answer
from namesieve.reports.directory import directory_of
from namesieve.reports.ranking import rule_json
from namesieve.reports.rehearsal import query_for, rehearse
from namesieve.rules.clients import Device
from namesieve.rules.networks import address_named_in
from namesieve.rules.policy import Policy
from namesieve.rules.rule import BLOCKED, BUILT_IN, FORWARD, LOCAL, REFUSE, Rule
from namesieve.rules.view import View
from namesieve.wire.addresses import is_private_address
from namesieve.wire.codes import IN
from namesieve.wire.reply import STREAM, render
from namesieve.wire.text import address_text, pack_address, type_number

MAX_ROWS = 1_000_000
MAX_NAMES_SHOWN = 200

CHANGES = ("blocked", "unblocked", "local", "routed", "refused")

_ACTIONS = {events.LOCAL: LOCAL, events.BLOCKED: BLOCKED, events.REFUSED: REFUSE}
_HINTS = re.compile(r'ipv[46]hint="?([0-9a-f.:,]+)')
_ANY_PRIVATE_ADDRESS = bytes([10, 0, 0, 1])
_OTHER_CLASS = 3  # the rules treat all but IN alike
_type_number = functools.cache(type_number)


class _Fate(NamedTuple):
    action: str
    route: str
    answer: frozenset[str] | None = None  # of a local one, if it is known
    rule: Rule | None = None
    may_be_alias: bool = False  # the log does not tell of a local alias whose target has failed


def replay(
    rows: Iterable[Row], candidate: Settings, current: Settings | None = None
) -> dict[str, Any]:
    """Compare with what `current` would do or, without it, with what was logged."""
    turns = sorted({end for item in (candidate, current) if item for end in item.policy.ends})
    has_schedules = any(item and item.config.schedules for item in (candidate, current))
    minds_addresses = any(
        item.policy.has_address_rules for item in filter(None, (candidate, current))
    )
    # Queries that no rule can tell apart are decided once.
    counts: Counter[tuple[Any, ...]] = Counter()
    samples: dict[tuple[Any, ...], Row] = {}
    client_names: dict[str, str] = {}
    for row in itertools.islice(rows, MAX_ROWS):
        if row.verdict not in (events.INVALID, events.LIMITED) and row.name != "-":
            minute = (row.time // 60 if has_schedules else 0, bisect.bisect(turns, row.time))
            key: tuple[Any, ...] = (row.client, row.group, row.name, row.type, row.cnames, minute)
            key += (_logged(row), _addresses(row, minds_addresses), _lease(row), _device(row))
            counts[key] += 1
            samples.setdefault(key, row)
            if row.client_name:
                client_names.setdefault(row.client, row.client_name)

    logged = dict.fromkeys(map(_device, reversed(samples.values())))
    directory = directory_of(candidate, time.time(), logged)
    after_change = _Rehearser(candidate, directory)
    before_change = current and _Rehearser(current, directory)
    changes: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in CHANGES}
    for key, row in samples.items():
        if candidate.config.query_log.mask_clients and _was_personal(row, candidate):
            continue
        before = before_change.fate(row) if before_change else _logged(row)
        after = after_change.fate(row)
        if kind := _change(before, after):
            fresh = {
                "name": row.name,
                "count": 0,
                "clients": Counter(),
                "rule": rule_json(after.rule),
            }
            entry = changes[kind].setdefault(row.name, {**fresh, "route": after.route.split()})
            entry["count"] += counts[key]
            entry["clients"][row.client] += counts[key]
    return {
        "client_names": client_names,
        "queries": counts.total(),
        "changed": sum(entry["count"] for names in changes.values() for entry in names.values()),
        **{kind: _summary(list(names.values())) for kind, names in changes.items()},
    }


def _was_personal(row: Row, settings: Settings) -> bool:
    """A masked row does not tell its device, so what a device's rule decided is taken to stay."""
    tables = (item for item in settings.config.rules if item.client)
    is_own = row.rule_source == settings.document.places.source
    return is_own and any(row.rule_text in (*item.block, *item.allow) for item in tables)


@functools.lru_cache(256)
def _shown(route: str) -> str:
    """The log masks an upstream's token, though older rows may have it."""
    return without_passwords(route)


def _device(row: Row) -> Device:
    return Device(row.client, row.client_mac or "", row.client_id or "", row.client_name or "")


def _logged(row: Row) -> _Fate:
    action = _ACTIONS.get(row.verdict, FORWARD)
    answer = _own_part(row.answer) if action == LOCAL else None
    route = _shown(row.route or "") if action == FORWARD else ""
    return _Fate(action, route, answer, may_be_alias=row.verdict == events.FAILED)


@functools.lru_cache(4096)
def _own_part(answer: str) -> frozenset[str] | None:
    """Of a logged answer: its values in any order or, as the rest may vary, its first alias."""
    if answer == "TRUNCATED" or len(answer) > MAX_ANSWER:
        return None
    # A name in the answer takes its case from the question.
    values = [value if '"' in value else value.lower() for value in answer.split(", ")]
    return frozenset([value for value in values if value.startswith("cname ")][:1] or values)


def _addresses(row: Row, are_all_wanted: bool = True) -> tuple[bytes, ...]:
    """Those of the answer. Of one that was blocked for an address, only that is known."""
    if row.verdict != events.BLOCKED:
        found = _addresses_in(row.answer) if row.route else ()
    elif row.rule_source == BUILT_IN:  # rebind protection
        found = (_ANY_PRIVATE_ADDRESS,)
    else:
        found = tuple(filter(None, [address_named_in(row.rule_text or "")]))
    return found if are_all_wanted else tuple(filter(is_private_address, found))


@functools.lru_cache(4096)
def _addresses_in(answer: str) -> tuple[bytes, ...]:
    values = answer.split(", ")
    for value in answer.split(", "):
        if value.startswith(("HTTPS ", "SVCB ")):
            values += ",".join(_HINTS.findall(value)).split(",")
    return tuple(sorted(set(filter(None, map(pack_address, values)))))


def _lease(row: Row) -> tuple[str, tuple[str, ...]]:
    """The name and the addresses of a lease that may have answered, and may be gone by now."""
    last = row.answer.rpartition("CNAME ")[2].partition(", ")[0].lower().removesuffix(".")
    addresses = tuple(map(address_text, _addresses_in(row.answer)))
    if row.rule_source == LEASES:
        name, _, address = (row.rule_text or "").partition("=")
        return name, addresses or (address,)
    # Behind an alias, only the name counts, as the addresses are not compared.
    is_found = row.answer.startswith("CNAME ")
    return (last, (address_text(_ANY_PRIVATE_ADDRESS),)) if is_found else ("", ())


class _Rehearser:
    """Gives logged queries to the server's decision, under one config."""

    def __init__(self, settings: Settings, directory: Directory) -> None:
        self._settings = settings
        self._completed = functools.lru_cache(4096)(directory.completed)
        self._with_lease = functools.lru_cache(256)(self._policy_with)

    def fate(self, row: Row) -> _Fate:
        view = self._view(row)
        if view is None:
            return _Fate(REFUSE, "")
        class_name, _, type_name = row.type.rpartition(" ")  # such as "CH TXT"; IN is left out
        name, qtype = "" if row.name == "." else row.name, _type_number(type_name) or 0
        query = query_for(name, qtype, _OTHER_CLASS if class_name else IN)[0]
        decision = rehearse(query, view, (row.cnames or "").split(), _addresses(row))
        is_told = row.verdict not in (events.BLOCKED, events.FAILED)
        if is_told and bool(view.decide(name, qtype).aliases) != (row.verdict == events.LOCAL):
            decision = rehearse(query, view)  # the logged answer was for another name
        verdict = decision.verdict
        route = _shown(verdict.route.label) if verdict.route and verdict.action == FORWARD else ""
        answer = None
        if verdict.action == LOCAL:
            answer = _own_part(question_and_answer(render(query, decision.answer, STREAM))[2])
        return _Fate(verdict.action, route, answer, verdict.rule, bool(verdict.aliases))

    def _view(self, row: Row) -> View | None:
        settings = self._settings
        name, addresses = _lease(row)
        policy = settings.policy
        if name and name.partition(".")[2] == settings.devices.domain:
            policy = self._with_lease(name, addresses)
        device = settings.devices.renamed(self._completed(_device(row)))
        # A masked address may fall outside a narrow allow_from, which says nothing of the client.
        is_masked = settings.config.query_log.mask_clients and row.verdict != events.REFUSED
        # Nor does allow_from apply to those behind a trusted forwarder.
        may_be_behind = settings.devices.forwarders and row.verdict != events.REFUSED
        is_admitted = policy.admits(device.ip, device.id) or is_masked or may_be_behind
        if not is_admitted or (policy.denies(device) and not is_masked):
            return None
        return policy.view(device.ip, row.time, row.group if is_masked else None, device)

    def _policy_with(self, name: str, addresses: tuple[str, ...]) -> Policy:
        return self._settings.devices.with_hosts(self._settings.policy, {name: list(addresses)})


def _change(before: _Fate, after: _Fate) -> str | None:
    if before.action == FORWARD and before.may_be_alias and after.may_be_alias:
        return None
    if before[:2] == after[:2]:
        return LOCAL if before.answer and after.answer and before.answer != after.answer else None
    if after.action != FORWARD:
        return after.action
    return "unblocked" if before.action == BLOCKED else "routed"


def _summary(entries: list[dict[str, Any]]) -> dict[str, Any]:
    entries.sort(key=lambda entry: (-entry["count"], entry["name"]))
    clients: Counter[str] = Counter()
    for entry in entries:
        clients.update(entry["clients"])
        entry["clients"] = [client for client, _ in entry["clients"].most_common()]
    return {
        "count": clients.total(),
        "distinct_names": len(entries),
        "clients": dict(clients.most_common()),
        "names": entries[:MAX_NAMES_SHOWN],
    }
