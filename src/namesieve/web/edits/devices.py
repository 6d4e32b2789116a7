"""A device's name, and its place in a group."""

from typing import Any

from msgspec import UNSET

from namesieve.errors import ConfigError
from namesieve.rules.clients import NAME, Selector, parse_client, selector_text
from namesieve.rules.policy import DEFAULT_GROUP
from namesieve.web.changes import AddGroup, SetDevice
from namesieve.web.edits.bedtimes import without_twins
from namesieve.web.edits.groups import add_group, set_clients
from namesieve.web.edits.ruletables import adopt_rules
from namesieve.web.edits.tables import drop, put, table_at


def set_device(document: Any, change: SetDevice, inline: bool) -> None:
    known_as = [_one_device(text) for text in (change.client, *change.aliases)]
    if change.name is not UNSET:
        _name(document, known_as, (change.name or "").strip(), inline)
    if change.group is not UNSET:
        group = (change.group or "").strip() or DEFAULT_GROUP
        _place(document, known_as, group, inline)
        if change.mac:
            _place(document, [_one_device(change.mac)], group, inline)
    adopt_rules(document, selector_text(known_as[0]), change.aliases)


def _one_device(text: str) -> Selector:
    client = parse_client(text)
    if client.startswith(NAME) if isinstance(client, str) else client.num_addresses > 1:
        raise ConfigError(f"{text!r} may be several devices; give an address, a MAC or id:NAME")
    return client


def _name(document: Any, known_as: list[Selector], name: str, inline: bool) -> None:
    names = document.get("devices", {}).get("names", {})
    old = {str(key): parse_client(key) for key in names if parse_client(key) in known_as}
    kept = next((key for key in old if old[key] == known_as[0]), selector_text(known_as[0]))
    if name:
        put(table_at(document, ("devices", "names"), inline), kept, name)
    for key in old:
        if key != kept or not name:
            drop(document, "devices", "names", key)


def _place(document: Any, known_as: list[Selector], wanted: str, inline: bool) -> None:
    """It stays in groups that have a schedule, but under its best key, or that would beat them."""
    groups, client = document.get("groups", {}), selector_text(known_as[0])
    is_move = "schedule" not in groups.get(wanted, {})
    for name in without_twins(groups):
        old = list(map(str, groups[name].get("clients", ())))
        is_member = any(parse_client(text) in known_as for text in old)
        stays = name == wanted or (is_member and ("schedule" in groups[name] or not is_move))
        new = [text for text in old if parse_client(text) not in known_as[stays:]]
        if stays and known_as[0] not in map(parse_client, new):
            new.append(client)
        if new != old and name != DEFAULT_GROUP:
            set_clients(document, name, new, inline)
    if wanted not in (DEFAULT_GROUP, *without_twins(groups)):
        add_group(document, AddGroup(wanted, [client]), inline)
