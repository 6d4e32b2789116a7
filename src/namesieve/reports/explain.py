"""The verdict for a name, through the code that serves, with all that bears on it."""

from collections.abc import Sequence
from typing import Any

from namesieve.config.rules import bedtime_moment
from namesieve.config.settings import Settings
from namesieve.reports.ranking import overruled_by, rule_json
from namesieve.reports.rehearsal import query_for, rehearse
from namesieve.reports.validation import exemption, manner_of
from namesieve.rules.clients import NAME, Device
from namesieve.rules.networks import with_address
from namesieve.rules.policy import BEDTIME_SUFFIX
from namesieve.rules.rule import BUILT_IN, FORWARD, REFUSE, ROUTE, Rule, Verdict
from namesieve.rules.validity import DENIED
from namesieve.wire import codes, display, names, text


def _refusal(settings: Settings, device: Device) -> str | None:
    """One whose address is not known gets the benefit of the doubt."""
    if settings.policy.denies(device):
        return f"{device.address or device.key} is in deny_from"
    if device.ip is not None and not settings.policy.admits(device.ip, device.id):
        return f"{device.address} is not in allow_from"
    return None


def explain(
    settings: Settings,
    name: str,
    qtype: int,
    device: Device,
    now: float,
    cnames: Sequence[str] = (),
    group: str | None = None,
    addresses: Sequence[bytes] = (),
) -> dict[str, Any]:
    """`matches` has every rule that covers the name, the deciding one first.

    `cnames` and `addresses` are what an upstream gave for the name, if that is known.
    """
    if group and (moment := bedtime_moment(settings.config, group, now)):
        group, now = group.removesuffix(BEDTIME_SUFFIX), moment
    view = settings.policy.view(device.ip, now, group, device)
    matches = view.matches(name, qtype)
    query, error = query_for(name, qtype, is_strict=settings.config.profile == "filter")
    met, records = [], []
    if not group and (refusal := _refusal(settings, device)):
        verdict = Verdict(REFUSE, Rule(ROUTE, BUILT_IN, None, refusal), DENIED)
    elif error:
        verdict = Verdict(REFUSE, Rule(ROUTE, BUILT_IN, None, error.options[6:].decode()), error)
    else:
        decision = rehearse(query, view, cnames, addresses)
        verdict, sought = decision.verdict, decision.name
        met = [*(names.to_text(alias.rdata) for alias in verdict.aliases), *decision.targets]
        for address in addresses if decision.entry else ():
            rules = view.address_rules(address, sought, qtype)
            matches += [with_address(rule, address) for rule in rules]
        if verdict.action != FORWARD:
            found = decision.answer.records(query.question)
            records = [record for record in found if record.section == codes.ANSWER]

    for target in met:
        matches += view.matches(target, qtype)
    matches = sorted(dict.fromkeys(matches), key=lambda rule: rule != verdict.rule)
    owner = verdict.target if verdict.aliases and verdict.target is not None else name
    overruled = overruled_by(verdict.rule, matches)
    route = verdict.route
    exempt = exemption(route, owner, now) if route else None
    is_built_in = verdict.rule is not None and verdict.rule.source == BUILT_IN
    return {
        "name": name or ".",
        "type": text.type_name(qtype),
        "client": device.address or device.key or NAME + device.name,
        "device": device.to_json(),
        "group": view.group,
        "action": verdict.action,
        "rule": None if is_built_in else rule_json(verdict.rule),
        "reason": verdict.rule.text if verdict.rule and is_built_in else None,
        "matches": list(map(rule_json, matches)),
        "scope": (verdict.rule and verdict.rule.scope) or None,
        "step": overruled[0]["step"] if overruled else None,
        "overruled": overruled,
        "audit": rule_json(verdict.audit),
        "target": verdict.target,
        "screens_addresses": bool(route and view.has_address_rules and not verdict.allowed),
        "rcode": text.rcode_name(verdict.answer.rcode) if verdict.answer else None,
        "answer": list(map(display.record_json, records)),
        "route": route
        and {
            "upstreams": list(map(str, route.upstreams)),
            "fallback": list(map(str, route.fallbacks)),
            "rule": rule_json(route.rule),
            "recurses": route.recurses,
            "validates": route.trust is not None and not exempt,
            "manner": manner_of(route) + (f", but not this name: {exempt}" if exempt else ""),
        },
        "not_downloaded": [item.source for item in settings.lists if not item.compiled],
    }
