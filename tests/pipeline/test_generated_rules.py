"""What must hold of any household's rules. HOUSEHOLDS=500 tries more of them."""

import itertools
import os
import pathlib

import pytest

from namesieve.querylog.rowmaker import RowMaker
from namesieve.reports.directory import directory_of
from namesieve.reports.explain import explain
from namesieve.reports.rehearsal import query_for, rehearse
from namesieve.reports.replay import replay
from namesieve.rules.networks import address_named_in
from namesieve.wire.text import pack_address, type_number
from tests.support import households
from tests.support.households import CLIENTS, MAC, MOMENTS, NAMES, Household
from tests.support.lists import Loaded
from tests.support.messages import errors, status, values

SEEDS = range(int(os.environ.get("HOUSEHOLDS", "12")))
ACTIONS = {"cached": "forward", "forwarded": "forward"}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_reply_the_cache_the_log_explain_and_the_replay_agree(serve, upstreams, seed):
    default, routed = upstreams(), upstreams()
    home = Household(seed, default.address, routed.address)
    default.handler = routed.handler = home.answer
    server, events = serve(home.write()), []
    server.resolver.reporter.observers = [events.append]
    commands = server.service.commands
    for moment in MOMENTS:
        server.advance(moment - server.clock.wall())
        for name in NAMES:
            source, rtype = home.pick.choice(CLIENTS), home.pick.choice(["A", "A", "AAAA"])
            typed = home.pick.choice([name, name.upper()])
            replies = [server.ask(typed, rtype, source=source) for _ in range(3)]
            seen = [(status(r), sorted(values(r)), errors(r)) for r in replies]
            assert seen[0] == seen[1] == seen[2]
            rows = server.hosted.call(lambda: list(RowMaker().rows(events[-3:], False)))
            assert len({(ACTIONS.get(r.verdict, r.verdict), r.rule_text) for r in rows}) == 1
            row, cnames = rows[0], (rows[0].cnames or "").split()
            assert (row.verdict == "blocked") == (errors(replies[0]) == [15])
            if row.verdict == "failed":  # the aliases form a loop
                continue
            known = [value for value in values(replies[0]) if pack_address(value)]
            if row.rule_source == "built-in" or address_named_in(row.rule_text or ""):
                known = [
                    row.rule_text.split()[1][:-1] if "answer " in row.rule_text else "10.0.0.1"
                ]
            asked = {"name": name, "qtype": type_number(rtype), "client": source, "group": None}
            told = server.hosted.wait_for(
                commands.handle("explain", {**asked, "cnames": cnames, "addresses": known})
            )
            assert told["action"] == ACTIONS.get(row.verdict, row.verdict), (row, told)
            if row.verdict != "refused":
                assert (told["rule"]["text"] if told["rule"] else told["reason"]) == row.rule_text
    pathlib.Path("leases").write_text("")
    server.reload()
    report = replay(RowMaker().rows(events, False), server.service.settings)
    assert (report["queries"], report["changed"]) == (len(events), 0), report


def fates(home):
    """For each client, moment and name: what is done, and the rule that decides."""
    pathlib.Path("c.toml").write_text(home.write())
    settings, found = Loaded("c.toml").settings, {}
    directory, policy = directory_of(settings, 0), settings.devices.policy_at(settings.policy, 0)
    for client, moment in itertools.product(CLIENTS, MOMENTS):
        device = directory.identify(client)
        view = policy.view(device.ip, moment, None, device)
        for name in NAMES:
            query = query_for(name, 1)[0]
            chain = home.chain(view.decide(name, 1).target or name)
            decision = rehearse(query, view, chain[1:], [pack_address(home.address_of(chain[-1]))])
            found[client, moment, name] = decision.verdict
    return found


def told(verdict):
    return verdict.action, verdict.rule and (verdict.rule.text, verdict.rule.scope)


def blocked(verdicts):
    return {key for key, verdict in verdicts.items() if verdict.action == "blocked"}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_block_or_a_bedtime_never_opens_a_name(seed):
    home = Household(seed)
    before = blocked(fates(home))
    bedtime = {"group": home.pick.choice(home.groups), "schedule": "late", "block": ["*"]}
    blocks = [{**households.table(home.pick, home.groups), "allow": [], "extra_time": False}]
    for rules in ([bedtime], blocks):
        assert before <= blocked(fates(home.changed(rules)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_for_one_device_is_for_all_its_addresses_and_no_other(seed):
    home = Household(seed)
    own = households.table(home.pick, home.groups) | {"client": CLIENTS[0]}
    own.pop("group", None)
    before, after = fates(home), fates(home.changed([own]))
    for (client, *rest), verdict in after.items():
        other = after[CLIENTS[0], *rest] if client == CLIENTS[1] else before[client, *rest]
        assert client == CLIENTS[0] or told(verdict) == told(other)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_list_and_no_rule_for_everyone_overrules_a_groups_rule(seed):
    home = Household(seed)
    home.config["groups"]["kids"]["clients"] = [MAC]
    home.config["groups"]["adults"]["clients"] = ["name:tv"]
    names = home.pick.sample(NAMES, 4)
    home = home.changed([{"group": "kids", "block": names[:2], "allow": names[2:]}])
    before = fates(home)
    decided = {k for k, v in before.items() if v.rule and "the group kids" in v.rule.scope}
    lines = [f"@@||{name}^$important" for name in names[:2]] + [f"||{n}^$important" for n in names]
    for_all = [{"allow": names[:2], "block": names[2:], "schedule": "late"}, {"allow": ["*"]}]
    after = fates(home.changed(for_all, [*lines, f"||{names[0]}^$dnsrewrite=10.0.0.9"]))
    assert blocked(before) & decided == blocked(after) & decided


def by_the_four_steps(tables, client, group, moment, name):
    """The manual's words, for rules that are names or `*`."""
    ranked = []
    for item in tables:
        is_on = item.get("schedule") in (None, *moment)
        if is_on and item.get("client") in (None, client) and item.get("group") in (None, group):
            whom = 2 * ("client" in item) + ("group" in item)
            for effect in ("block", "allow"):
                for text in item[effect]:
                    if text == "*" or f".{name}".endswith(f".{text}"):
                        closeness = 0 if text == "*" else len(text)
                        ranked.append((whom, "schedule" in item, closeness, effect == "allow"))
    return "blocked" if ranked and not max(ranked)[-1] else "forward"


@pytest.mark.parametrize("seed", SEEDS)
def test_the_four_steps_decide_as_the_manual_says(seed):
    pick, names, tables = Household(seed).pick, NAMES[:5], []
    for _ in range(8):
        whom = pick.choice([{}, {"group": "kids"}, {"client": "10.0.0.1"}, {"client": "10.0.0.3"}])
        texts = {key: pick.sample([*names, "*"], pick.randint(0, 2)) for key in ("block", "allow")}
        tables.append(whom | texts | pick.choice([{}, {"schedule": "noon"}]))
    keys = {"groups": {"kids": {"clients": ["10.0.0.0/31", "10.0.0.2"]}}, "rules": tables}
    settings = Loaded(
        schedules={"noon": {"timezone": "UTC", "times": ["12:00-13:00"]}}, **keys
    ).settings
    directory = directory_of(settings, 0)
    for last, moment, name in itertools.product("1234", MOMENTS[1:3], names):
        client, on = f"10.0.0.{last}", ["noon"] * (moment == MOMENTS[1])
        expected = by_the_four_steps(tables, client, "kids" if last < "3" else "", on, name)
        assert explain(settings, name, 1, directory.identify(client), moment)["action"] == expected
