"""The changes that the API can make to the config. `edits/` carries them out."""

from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType

from namesieve.lists.compiled import Action

Effect = Literal["allow", "block"]


class _Change(msgspec.Struct, frozen=True, tag_field="op", forbid_unknown_fields=True):
    pass


class AddRule(_Change, frozen=True, tag="add_rule"):
    """Allow or block a name and all below it, `service:NAME`, or a rule in any syntax.

    It is for everyone, a group or a device, and for good, during a schedule or for a while.
    """

    effect: Effect
    name: str
    group: str | None = None
    duration: str | float | None = None
    client: str | None = None  # with `type`, the query that led to it
    type: str = "A"
    device: str | None = None  # in any form that a group's clients have
    schedule: str | None = None
    aliases: list[str] = []  # the device's other spellings, whose rules become its own
    except_groups: list[str] | None = None  # left out, those whose own blocks an allow would lift


class RemoveRule(_Change, frozen=True, tag="remove_rule"):
    effect: Effect
    rule: str
    group: str | None = None
    until: float | None = None  # of a temporary rule, in Unix time
    device: str | None = None
    schedule: str | None = None


class CutOff(_Change, frozen=True, tag="cut_off"):
    """Block every name for a group or a device, for a while. Null ends that."""

    duration: str | float | None = "1h"
    group: str | None = None
    device: str | None = None
    aliases: list[str] = []


class GiveTime(_Change, frozen=True, tag="give_time"):
    """Lift the timed blocks of a group or a device, as a bedtime, for a while. Null ends that."""

    duration: str | float | None = "30m"
    group: str | None = None
    device: str | None = None
    aliases: list[str] = []


class AddInsecure(_Change, frozen=True, tag="add_insecure"):
    """For a while, do not validate a domain and all below it (RFC 7646). It is for everyone."""

    name: str
    duration: str | float = "1h"


class RemoveInsecure(_Change, frozen=True, tag="remove_insecure"):
    name: str
    until: float | None = None  # of a temporary one, in Unix time


class AddList(_Change, frozen=True, tag="add_list"):
    """Only by URL, so that the API cannot be made to read a file."""

    source: str
    action: Action = "auto"
    name: str | None = None
    group: str | None = None  # if it is not for everyone
    schedule: str | None = None


class ScheduleList(_Change, frozen=True, tag="schedule_list"):
    """Apply a list only during a schedule, or with null at all times."""

    source: str
    schedule: str | None
    name: str | None = None


class RemoveList(_Change, frozen=True, tag="remove_list"):
    source: str
    name: str | None = None  # tells apart lists with one source


class AddRecord(_Change, frozen=True, tag="add_record"):
    pattern: str
    value: str


class RemoveRecord(_Change, frozen=True, tag="remove_record"):
    pattern: str
    value: str


class SetDevice(_Change, frozen=True, tag="set_device"):
    """Name a device, or put it in a group. Null undoes either; what is left out stays.

    `client` is an address, a MAC or `id:NAME`. Entries for its `aliases` give way to it.
    A `mac` that is given with an ID joins the group too.
    """

    client: str
    aliases: list[str] = []
    name: str | UnsetType | None = UNSET
    group: str | UnsetType | None = UNSET  # it is made if it is new
    mac: str | None = None


class AddGroup(_Change, frozen=True, tag="add_group"):
    name: str
    clients: list[str]


class SetGroup(_Change, frozen=True, tag="set_group"):
    """Null removes a key; what is left out stays. The clients in no group keep their lists."""

    name: str
    clients: list[str] | UnsetType = UNSET
    lists: list[str] | UnsetType = UNSET
    safe_search: bool | list[str] | UnsetType | None = UNSET
    schedule: str | UnsetType | None = UNSET
    skip_lists: list[str] | UnsetType = UNSET  # sources, as `GET groups` shows them


class RemoveGroup(_Change, frozen=True, tag="remove_group"):
    name: str


class SetBedtime(_Change, frozen=True, tag="set_bedtime"):
    """Block every name for a group at these times. Without times, it has no bedtime."""

    group: str
    times: list[str]
    timezone: str = "UTC"


class SetSchedule(_Change, frozen=True, tag="set_schedule"):
    name: str
    times: list[str]
    timezone: str = "UTC"


class RemoveSchedule(_Change, frozen=True, tag="remove_schedule"):
    name: str


class SetFilter(_Change, frozen=True, tag="set_filter"):
    """Switch a filter on or off for everyone."""

    key: Literal["safe_search", "block_bypass"]
    value: bool | list[str]


class SetUpstreams(_Change, frozen=True, tag="set_upstreams"):
    """Set the default upstreams, the fallbacks, a route's or a group's. Null removes the key.

    An address that is sent as `GET upstreams` shows it keeps its stored password.
    """

    upstreams: list[str] | None
    of: Literal["default", "fallback", "route", "group"] = "default"
    name: str = ""  # the route's domain or network, or the group


class SetDnssec(_Change, frozen=True, tag="set_dnssec"):
    """With null, only what `recursive://` finds is validated."""

    validate: bool | None


Change = (
    AddRule
    | RemoveRule
    | CutOff
    | GiveTime
    | AddInsecure
    | RemoveInsecure
    | AddList
    | ScheduleList
    | RemoveList
    | AddRecord
    | RemoveRecord
    | SetDevice
    | AddGroup
    | SetGroup
    | RemoveGroup
    | SetBedtime
    | SetSchedule
    | RemoveSchedule
    | SetFilter
    | SetUpstreams
    | SetDnssec
)
