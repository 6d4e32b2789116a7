"""Put logged queries before other settings, and see which would be answered differently."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from namesieve.config.settings import Settings
from namesieve.devices.records import LEASES
from namesieve.errors import without_passwords
from namesieve.querylog import events
from namesieve.querylog.rows import MAX_ANSWER, Row, question_and_answer
from namesieve.reports.explain import rule_json
from namesieve.rules.clients import Device
from namesieve.rules.networks import address_named_in
from namesieve.rules.rule import BLOCKED, BUILT_IN, FORWARD, LOCAL, REFUSE, Rule, Verdict
from namesieve.rules.view import View
from namesieve.wire.addresses import is_private_address
from namesieve.wire.codes import IN
from namesieve.wire.query import Query, Request, question_for
from namesieve.wire.reply import STREAM, render
from namesieve.wire.text import pack_address, rdata_text, type_number

MAX_ROWS = 1_000_000
MAX_NAMES_SHOWN = 200

CHANGES = ("blocked", "unblocked", "local", "routed", "refused")

_ACTIONS = {events.LOCAL: LOCAL, events.BLOCKED: BLOCKED, events.REFUSED: REFUSE}
_HINTS = re.compile(r'ipv[46]hint="?([0-9a-f.:,]+)')
_type_number = functools.cache(type_number)


class _Fate(NamedTuple):
    action: str
    route: str
    answer: frozenset[str] | None = None  # of a local one, if it is known
    rule: Rule | None = None


def replay(
    rows: Iterable[Row], candidate: Settings, current: Settings | None = None
) -> dict[str, Any]:
    """Compare with what `current` would do or, without it, with what was logged."""
    has_schedules = any(item and item.config.schedules for item in (candidate, current))
    minds_addresses = any(
        rules.has_networks
        for item in filter(None, (candidate, current))
        for group in item.policy.groups
        for rules, _ in group.rule_sets
    )
    # Queries that no rule can tell apart are decided once.
    counts: Counter[tuple[Any, ...]] = Counter()
    samples: dict[tuple[Any, ...], Row] = {}
    client_names: dict[str, str] = {}
    for row in itertools.islice(rows, MAX_ROWS):
        if row.verdict not in (events.INVALID, events.LIMITED) and row.name != "-":
            minute = row.time // 60 if has_schedules else 0
            key: tuple[Any, ...] = (row.client, row.group, row.name, row.type, row.cnames, minute)
            key += (_logged(row), _is_private(row.answer), minds_addresses and _addresses(row))
            key += (_device(row),)
            counts[key] += 1
            samples.setdefault(key, row)
            if row.client_name:
                client_names.setdefault(row.client, row.client_name)

    changes: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in CHANGES}
    for key, row in samples.items():
        before = _decide(current, row) if current else _logged(row)
        after = _decide(candidate, row)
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


@functools.lru_cache(256)
def _shown(route: str) -> str:
    """The log masks an upstream's token, though older rows may have it."""
    return without_passwords(route)


def _device(row: Row) -> Device:
    return Device(row.client, row.client_mac or "", row.client_id or "", row.client_name or "")


def _logged(row: Row) -> _Fate:
    action = _ACTIONS.get(row.verdict, FORWARD)
    if row.verdict == events.FAILED and row.rule_effect == "record":  # an alias's target failed
        return _Fate(LOCAL, "")
    answer = _own_part(row.answer) if action == LOCAL else None
    return _Fate(action, _shown(row.route or "") if action == FORWARD else "", answer)


@functools.lru_cache(4096)
def _own_part(answer: str) -> frozenset[str] | None:
    """Of a logged answer: its values in any order or, as the rest may vary, its first alias."""
    values = answer.split(", ")
    if answer == "TRUNCATED" or len(answer) > MAX_ANSWER:
        return None
    return frozenset([value for value in values if value.startswith("CNAME ")][:1] or values)


@functools.lru_cache(4096)
def _is_private(answer: str) -> bool:
    return any(map(is_private_address, filter(None, map(pack_address, answer.split(", ")))))


def _addresses(row: Row) -> frozenset[bytes]:
    """Those that an upstream gave. Of an answer blocked for an address, only that one is known."""
    if row.verdict == events.BLOCKED:
        return frozenset(filter(None, [address_named_in(row.rule_text or "")]))
    return _addresses_in(row.answer) if row.route else frozenset()


@functools.lru_cache(4096)
def _addresses_in(answer: str) -> frozenset[bytes]:
    values = answer.split(", ")
    for value in answer.split(", "):
        if value.startswith(("HTTPS ", "SVCB ")):
            values += ",".join(_HINTS.findall(value)).split(",")
    return frozenset(filter(None, map(pack_address, values)))


def _local_answer(verdict: Verdict, name: str, qtype: int) -> str:
    if verdict.aliases or not verdict.answer:
        return f"CNAME {rdata_text(verdict.aliases[0])}"
    query = Query(wire := Request(question_for(name, qtype), 0).to_wire(0))
    query.read_body(wire)
    return question_and_answer(render(query, verdict.answer, STREAM))[2]


def _decide(settings: Settings, row: Row) -> _Fate:
    class_name, _, type_name = row.type.rpartition(" ")  # such as "CH TXT"; IN is left out
    qclass = 0 if class_name else IN  # the rules treat all other classes alike
    device = settings.devices.renamed(_device(row))
    ip, qtype = device.ip, _type_number(type_name) or 0
    # A masked address may fall outside a narrow allow_from, which says nothing of the client.
    is_masked = settings.config.query_log.mask_clients and row.verdict != events.REFUSED
    # Nor does allow_from apply to those behind a trusted forwarder.
    may_be_behind = settings.devices.forwarders and row.verdict != events.REFUSED
    if ip is None or not (settings.policy.admits(ip, device.id) or is_masked or may_be_behind):
        return _Fate(REFUSE, "")
    view = settings.policy.view(ip, row.time, row.group if is_masked else None, device)
    name = "" if row.name == "." else row.name
    verdict = view.decide(name, qtype, qclass)
    is_configured = verdict.action == LOCAL and verdict.answer and verdict.answer.counts[0]
    if row.rule_source == LEASES and settings.devices.domain and not is_configured:
        return _logged(row)  # the lease may be gone by now, which is no change of the config
    if verdict.route and row.cnames:
        verdict = view.screen(verdict, qtype, row.cnames.split())
    was_rebinding = row.verdict == events.BLOCKED and row.rule_source == BUILT_IN
    is_theirs = row.route and not _leads_home(view, qtype, (row.cnames or "").split())
    if verdict.route and view.has_address_rules and (is_theirs or row.verdict == events.BLOCKED):
        addresses = sorted(_addresses(row))
        verdict = view.screen_answer(verdict, verdict.target or name, qtype, addresses)
    if verdict.route and (was_rebinding or (is_theirs and _is_private(row.answer))):
        verdict = view.screen_address(verdict, name, qtype)
    route = _shown(verdict.route.label) if verdict.route and verdict.action == FORWARD else ""
    answer = _own_part(_local_answer(verdict, name, qtype)) if verdict.action == LOCAL else None
    return _Fate(verdict.action, route, answer, verdict.rule)


def _change(before: _Fate, after: _Fate) -> str | None:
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


def _leads_home(view: View, qtype: int, targets: list[str]) -> bool:
    sources = (view.source_of(target, qtype, None) for target in targets)
    return any(source and source.action == LOCAL and not source.route for source in sources)
