"""Put the same questions to a model of an old server, and to the config imported from it.

IMPORT_SEEDS=2000 tries more set-ups than the suite has time for.
"""

import os
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest

from namesieve.reports.rehearsal import query_for, rehearse
from namesieve.rules.clients import Device
from namesieve.rules.rule import EVERYONE, TIMED, Rule
from namesieve.wire import codes, text

SEEDS = range(int(os.environ.get("IMPORT_SEEDS", "12")))

# Few names, so that rules overlap in every way.
NAMES = ["ads.example", "a.ads.example", "b.a.ads.example", "shop.example", "a.shop.example"]
REGEXES = [r"(^|\.)ads\.example$", r"^a\.", "shop", r"^b\..*(/path)?", ".*"]
ANSWERS = ["203.0.113.7", "203.0.113.8"]
MONDAY = datetime(2030, 1, 7, tzinfo=UTC)
DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
BLOCKED, DENIED = "blocked", "denied"


class Question(NamedTuple):
    device: Device
    name: str
    rtype: str
    time: datetime
    is_paused: bool
    target: str | None  # the upstream answers with a CNAME to this name,
    address: str | None  # and with this address


class Case(NamedTuple):
    """An outcome is BLOCKED, DENIED, a set of local data, or the upstream that is asked."""

    asked: Question
    theirs: object
    why: str  # in the model's words
    ours: object
    rule: Rule
    group: str


def is_within(name, domain):
    return f".{name}".endswith(f".{domain}")


def some(pick, items, most):
    return pick.sample(items, pick.randint(0, min(most, len(items))))


def questions(pick, devices, names, types=("A", "A", "AAAA")):
    for _ in range(400):
        name, target = pick.sample(names, 2)
        rtype, kind = pick.choice(types), pick.random()
        time = MONDAY + timedelta(days=pick.randrange(7), hours=pick.randrange(24))
        # Only the first name, which is never a local one, comes with an address behind it.
        target = target if kind < 0.25 else None
        has_address = rtype == "A" and (kind > 0.8 or target == names[0])
        address = pick.choice(ANSWERS) if has_address else None
        yield Question(
            pick.choice(devices), name, rtype, time, pick.random() < 0.15, target, address
        )


def our_outcome(moved, asked):
    settings, device = moved.settings, moved.settings.devices.renamed(asked.device)
    if settings.policy.denies(device) or not settings.policy.admits(device.ip, device.id):
        return DENIED, None, ""
    view = settings.policy.view(device.ip, asked.time.timestamp(), None, device)
    view = view.unfiltered(EVERYONE + TIMED) if asked.is_paused else view
    query = query_for(asked.name, text.type_number(asked.rtype))[0]
    addresses = [text.pack_address(asked.address)] if asked.address else []
    decision = rehearse(query, view, [asked.target] if asked.target else [], addresses)
    verdict = decision.verdict
    if verdict.action == "forward":
        return str(verdict.route.upstreams[0].ip), verdict.rule, view.group
    if verdict.action == "blocked":
        return BLOCKED, verdict.rule, view.group
    found = [
        item for item in decision.answer.records(query.question) if item.section == codes.ANSWER
    ]
    values = frozenset(map(text.rdata_text, found[:1] if verdict.aliases else found))
    return values, verdict.rule, view.group


def compare(moved, model, asked, excuses):
    """An excuse gives the words with which the report has to name a case, if it is of its kind."""
    report = moved.report()
    for question in asked:
        theirs, why = model(question)
        ours, rule, group = our_outcome(moved, question)
        if ours != theirs:
            case = Case(question, theirs, why, ours, rule or Rule(0, "", None, ""), group)
            wanted = filter(None, (excuse(case) for excuse in excuses))
            if not any(all(word in line for word in words) for words in wanted for line in report):
                pytest.fail(f"{case}\n{vars(model)}\n{moved.text}", pytrace=False)


def a_pause_leaves_a_groups_blocks(case):
    if case.asked.is_paused and case.ours == BLOCKED and "the group" in case.rule.scope:
        return f"the blocks of the group {case.group}", "a pause for everyone"
    return None


def an_allowed_target_ends_the_checks(case):
    if case.why == "address behind an allowed target":
        return "an allowed CNAME target", "no longer checked"
    return None


def an_allowed_alias_meets_a_higher_block(case):
    if case.asked.target or case.asked.address:
        is_own_block = case.ours == BLOCKED and case.rule.scope
        if case.why == "allowed" and is_own_block:
            return f"the allowed names of the group {case.group}", "an alias"
    return None
