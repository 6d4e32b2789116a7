"""One change, from the config's text to its next text."""

from typing import Any

from namesieve.config.rewrite import rewritten
from namesieve.config.schema import ListConfig
from namesieve.web import changes
from namesieve.web.changes import Change
from namesieve.web.edits import devices, groups, records, rules, upstreams
from namesieve.web.edits.lists import add_list, remove_list, schedule_list
from namesieve.web.edits.ruletables import EFFECTS, is_spent
from namesieve.web.edits.tables import prune, put


def edited(text: str, change: Change, lists: list[ListConfig], now: float) -> str:
    """`lists` are the file's, with paths resolved."""
    return rewritten(text, lambda document, inline: _apply(document, change, lists, now, inline))


def _apply(
    document: Any, change: Change, lists: list[ListConfig], now: float, inline: bool
) -> None:
    match change:
        case changes.AddRule():
            rules.add_rule(document, change, now, inline)
        case changes.CutOff():
            rules.cut_off(document, change, now, inline)
        case changes.GiveTime():
            rules.give_time(document, change, now, inline)
        case changes.RemoveRule():
            rules.remove_rule(document, change)
        case changes.AddInsecure():
            rules.add_insecure(document, change, now)
        case changes.RemoveInsecure():
            rules.remove_insecure(document, change)
        case changes.AddList():
            add_list(document, change, lists, inline)
        case changes.RemoveList():
            remove_list(document, change, lists)
        case changes.ScheduleList():
            schedule_list(document, change, lists)
        case changes.AddRecord():
            records.add_record(document, change.pattern.strip(), change.value.strip())
        case changes.RemoveRecord():
            records.remove_record(document, change.pattern, change.value)
        case changes.SetDevice():
            devices.set_device(document, change, inline)
        case changes.AddGroup():
            groups.add_group(document, change, inline)
        case changes.SetGroup():
            groups.set_group(document, change, inline)
        case changes.RemoveGroup():
            groups.remove_group(document, change.name, inline)
        case changes.SetBedtime():
            groups.set_bedtime(document, change, inline)
        case changes.SetSchedule():
            groups.set_schedule(document, change.name.strip(), change, inline)
        case changes.RemoveSchedule():
            groups.remove_schedule(document, change.name)
        case changes.SetFilter():
            put(document, change.key, change.value)
        case changes.SetUpstreams():
            upstreams.set_upstreams(document, change, inline)
        case changes.SetDnssec():
            upstreams.set_dnssec(document, change.validate, inline)
    for key in ("temporary", "rules"):
        prune(document, key, lambda item: is_spent(item, now))
    for table in document.get("rules", ()):
        for effect in [effect for effect in EFFECTS if table.get(effect) == []]:
            del table[effect]
