"""The flags that `serve`, `explain` and `check` share."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import click

from namesieve.cli.installed import or_the_service
from namesieve.config.salvage import config_in_force
from namesieve.config.schema import Config
from namesieve.config.source import Source, default_path, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.service.control import contacts
from namesieve.system import statefolder
from namesieve.system.files import is_root
from namesieve.wire.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def _many(*names: str, metavar: str, text: str) -> Any:
    return click.option(*names, multiple=True, metavar=metavar, help=text)


def _one(*names: str, metavar: str, text: str, kind: Any = str) -> Any:
    return click.option(*names, metavar=metavar, help=text, type=kind)


_LIST = "FILE_OR_URL"
_OPTIONS = (
    _one("-c", "--config", metavar="FILE", text="A TOML config, or dns-proxy's config.json."),
    _many(
        "-s",
        "-a",
        "--upstream",
        "upstreams",
        metavar="ADDRESS",
        text="Where to forward; repeat for a pool. [default: the system's resolvers]",
    ),
    click.option(
        "--recursive", is_flag=True, help="Ask the root's servers ourselves: -s recursive://."
    ),
    click.option("--dnssec", is_flag=True, help="Validate the answers of upstreams."),
    _one(
        "-p",
        "--port",
        metavar="N",
        text="The port of plain listeners; 0 picks one. [default: 53]",
        kind=int,
    ),
    _many(
        "-l", "--listen", metavar="ADDRESS", text="Where to listen. [default: 127.0.0.1 and ::1]"
    ),
    _many("-r", "--record", metavar="PATTERN=VALUE", text="A local record: '*.test=127.0.0.1'."),
    _many("-f", "--list", "auto", metavar=_LIST, text="A table or list in any known syntax."),
    _many("--block", metavar=_LIST, text="A list whose names are all blocked."),
    _many("--allow", metavar=_LIST, text="A list whose names are never blocked."),
    _one(
        "--block-reply",
        metavar="MODE",
        text="nxdomain (the default), refused, nodata, null or an address.",
    ),
    _many(
        "--allow-from",
        metavar="CIDR",
        text="Who may ask, or 'any'. [default: private and own networks]",
    ),
    click.option("-d", "debug", count=True, help="Print a line per query; -dd adds the messages."),
    _one("--profile", metavar="filter|relay", text="Another set of defaults."),
    _one("--state-dir", metavar="DIR", text="For downloads, indexes, the cache and the query log."),
    _one("--ca-file", metavar="FILE", text="Trust this CA for upstreams and downloads."),
    _one("--tls-cert", metavar="FILE", text="The certificate of encrypted listeners."),
    _one("--tls-key", metavar="FILE", text="Its key."),
    _one(
        "--web",
        metavar="ADDRESS:PORT",
        text="Serve the dashboard, API and metrics; keep a query log.",
    ),
    _one("--redis", metavar="URL", text="Share the cache with other instances."),
    _one("--workers", metavar="N", text="How many processes serve. [default: 1]", kind=int),
    _one("--user", metavar="NAME", text="Become this user once the ports are bound."),
)
_OVERRIDES = (
    *("upstreams", "port", "listen", "block_reply", "allow_from", "debug", "profile"),
    *("state_dir", "ca_file", "tls_cert", "tls_key", "web", "redis", "workers", "user"),
)


# All that it takes to find a running server, or its files.
_FINDING = (
    _one("-c", "--config", metavar="FILE", text="The server's config."),
    _one("--state-dir", metavar="DIR", text="The server's state folder."),
    _one(
        "-p", "--port", metavar="N", text="Its port, if several servers share the folder.", kind=int
    ),
    _one("--web", metavar="ADDRESS:PORT", text="Or its dashboard's address."),
    _one("--redis", metavar="URL", text="Its Redis, if no server runs on this machine."),
    _one("--ca-file", metavar="FILE", text="The CA of that Redis."),
)

Command = Callable[..., int | None]  # it may return an exit status


def _with_flags(
    function: Command, options: tuple[Any, ...], choose: Callable[[Source], Source]
) -> Command:
    """Give a command these flags, and pass them to it as one `source`."""

    @functools.wraps(function)
    def run(config: str | None, **values: Any) -> int | None:
        values["debug"] = min(values.get("debug", 0), 2) or None
        if values.pop("recursive", False):
            values["upstreams"] = ("recursive://", *values["upstreams"])
        given = {key: values.pop(key, None) for key in _OVERRIDES}
        given["dnssec.validate"] = values.pop("dnssec", False) or None
        overrides = {key: value for key, value in given.items() if value not in (None, ())}
        parameters = click.get_current_context().command.params
        actions = ("auto", "block", "allow")
        source = Source(
            path=config or default_path(),
            is_optional=not config,
            overrides=overrides,
            flags={str(item.name): item.opts[-1] for item in parameters if item.name in overrides},
            records=list(values.pop("record", ())),
            lists=[(item, action) for action in actions for item in values.pop(action, ())],
        )
        source = choose(source)
        try:
            return function(source, **values)
        finally:
            if is_root():
                with contextlib.suppress(ConfigError):
                    if state_dir := read(source, Watch()).config.state_dir:
                        statefolder.hand_back(state_dir)

    for option in reversed(options):
        run = option(run)
    return run


def with_own_source(function: Command) -> Command:
    """The flags of `serve`, taken as they are."""
    return _with_flags(function, _OPTIONS, lambda source: source)


def with_source(function: Command) -> Command:
    """The flags of `serve`. Without any, it may be the installed service's set-up."""
    return _with_flags(function, _OPTIONS, lambda source: or_the_service(source, False))


def with_server(function: Command) -> Command:
    return _with_flags(function, _FINDING, lambda source: or_the_service(source, True))


def with_folders(function: Command) -> Command:
    """Only -c and --state-dir."""
    return _with_flags(function, _FINDING[:2], lambda source: or_the_service(source, True))


def config_of(source: Source) -> Config:
    """The server outlives a broken edit of its config, so the way to it must too."""
    config, error = config_in_force(source)
    if error:
        if not (os.path.lexists(source.path or "") or contacts(config.state_dir or "")):
            raise error
        _warn_once(printable(str(error)))
    return config


@functools.cache
def _warn_once(text: str) -> None:
    click.echo(f"warning: {text}", err=True)
