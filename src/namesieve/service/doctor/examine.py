"""All checks, in the order of the report."""

import asyncio
import contextlib

from namesieve.config.settings import load_to_serve
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists.store import ListStore
from namesieve.reports.lists import other_warnings
from namesieve.service.doctor import ports, storage
from namesieve.service.doctor.finding import NOTE, OK, WRONG, Finding
from namesieve.service.doctor.following import check_following
from namesieve.service.doctor.running import RunningServer, describe_servers
from namesieve.service.doctor.upstreams import UpstreamTrial
from namesieve.system.clock import Clock


def examine(source: Source, clock: Clock) -> list[Finding]:
    servers = describe_servers(source)
    refusals = [
        Finding("config", WRONG, _refusal(server), "correct that, and it applies at once")
        for server in servers
        if server.has_this_config and server.reload_error
    ]
    with contextlib.closing(ListStore()) as store:
        try:
            settings = load_to_serve(source, store)
        except ConfigError as error:
            mend = "mend that, and the other checks can run"
            return refusals or [Finding("config", WRONG, str(error), mend)]
        list_errors = {url: text for item in servers for url, text in item.list_errors.items()}
        valid = Finding("config", OK, f"{settings.document.path or 'the set-up'} is valid")
        return [
            *(refusals or [valid]),
            *(Finding("config", NOTE, text) for text in other_warnings(settings)),
            *(finding for server in servers for finding in check_following(server)),
            *ports.check_ports(settings, servers),
            ports.check_system(settings, servers),
            *asyncio.run(UpstreamTrial(settings, clock).run()),
            *storage.check_lists(settings, list_errors, clock.wall()),
            storage.check_state(settings.config, ports.may_be_hidden_server(settings)),
        ]


def _refusal(server: RunningServer) -> str:
    return (
        f"the server (process {server.pid}) has refused its config, and the last good one "
        f"serves: {server.reload_error}"
    )
