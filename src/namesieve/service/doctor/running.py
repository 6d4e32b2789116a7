"""What the servers of our state folder say of themselves."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from namesieve.config.salvage import config_in_force
from namesieve.config.source import Source
from namesieve.errors import NamesieveError
from namesieve.service.control import contacts
from namesieve.system.address import Address, parse_address
from namesieve.wire.text import printable


class RunningServer(NamedTuple):
    """`sockets` are those that it really has, with the dashboard's."""

    pid: int
    sockets: list[Address]
    listen_flag: str | None  # what chose them in place of the config: a flag, or "systemd"
    has_this_config: bool
    reload_error: str | None
    list_errors: dict[str, str]  # why the last download failed, by source
    following: dict[str, Any] | None = None
    followers: Sequence[dict[str, Any]] = ()

    def answers_at(self, address: Address) -> bool:
        hosts = (address.host, "::" if ":" in address.host else "0.0.0.0")
        near = [item for item in self.sockets if item.host in hosts and item.port == address.port]
        return address.protocols <= {name for item in near for name in item.protocols}


def describe_servers(source: Source) -> list[RunningServer]:
    found = []
    ours = printable(os.path.realpath(source.path)) if source.path else None
    state_dir = config_in_force(source)[0].state_dir
    for contact in contacts(state_dir) if state_dir else ():
        with contextlib.suppress(OSError, NamesieveError):
            about = contact.call("ping", 5)
            texts = list(about.get("sockets", about["listen"]))  # an older server may be running
            if about["web"]:
                texts.append("tcp://" + about["web"].split("/")[2])
            errors = {i["source"]: i["error"] for i in contact.call("lists", 5) if i["error"]}
            path = about.get("config")
            found.append(
                RunningServer(
                    contact.pid,
                    list(map(parse_address, texts)),
                    about.get("listen_flag"),
                    bool(path) and os.path.realpath(path) == ours,
                    about.get("reload_error"),
                    errors,
                    about.get("following"),
                    about.get("followers", ()),
                )
            )
    return found
