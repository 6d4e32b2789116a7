"""namesieve pause, resume and flush"""

import asyncio
import contextlib
import time
from typing import Any

import click

from namesieve.cli.arguments import client_option
from namesieve.cli.options import config_of, with_server
from namesieve.cli.terminal import echo
from namesieve.config.source import Source
from namesieve.config.units import Duration
from namesieve.errors import NamesieveError
from namesieve.rules.clients import selector_text
from namesieve.service.control import Contact, contacts


def running_servers(source: Source) -> list[Contact]:
    """Those that use the state folder, narrowed by -p or --web if either is given."""
    state_dir = config_of(source).state_dir or ""
    port, web = source.overrides.get("port"), str(source.overrides.get("web", "")).rstrip("/")
    web_port = web.rpartition(":")[2].strip("0") and web.rpartition(":")[2]
    found = []
    for contact in contacts(state_dir):
        with contextlib.suppress(OSError):
            about = contact.call("ping", 5)
            has_port = not port or any(item.endswith(f":{port}") for item in about["listen"])
            if has_port and (not web_port or str(about["web"]).endswith(f":{web_port}/")):
                found.append(contact)
    if not found:
        raise NamesieveError(
            f"no running server is found through {state_dir}; run this as the server's user, "
            "with the same --state-dir or -c. A server that cannot write there says so in its log"
        )
    return found


def call(contact: Contact, verb: str, **arguments: Any) -> Any:
    try:
        return contact.call(verb, **arguments)
    except OSError:
        raise NamesieveError(f"the server (process {contact.pid}) does not reply") from None


def _order(source: Source, verb: str, done: str, duration: float = 0) -> None:
    try:
        servers = running_servers(source)
    except NamesieveError:
        from namesieve.config.settings import redis_target

        if not (target := redis_target(config_of(source))):
            raise
        from namesieve.cache.shared import announce

        until = {"pause": time.time() + duration, "resume": 0.0}.get(verb)
        asyncio.run(announce(target, until, verb == "flush", time.time()))
        results = [{"shared": True, "warning": None}]
    else:
        results = [call(contact, verb, duration=duration) for contact in servers]
    where = f" on {len(results)} servers" if len(results) > 1 else ""
    echo(done + (" on every instance" if results[0]["shared"] else where))
    if warning := next((result["warning"] for result in results if result["warning"]), None):
        raise NamesieveError(warning)


def _order_for(client: str, source: Source, verb: str, done: str, duration: float = 0) -> None:
    key = selector_text(client_option(client))
    for contact in running_servers(source):
        call(contact, "devices")  # an older server refuses this, and would pause everyone
        call(contact, verb, duration=duration, client=client)
    echo(f"blocking is {done} for {key}")


_client_option = click.option(
    "--client", metavar="WHO", help="Only for an address, a network, a MAC, id:ID or a name."
)


@click.command(short_help="Stop blocking for a while.")
@click.argument("duration", type=Duration.parse, default="5m", metavar="[TIME]")
@_client_option
@with_server
def pause(source: Source, duration: float, client: str | None) -> None:
    """Stop blocking for TIME, such as 30s, 5m (the default) or 1h. Local records stay."""
    until = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(time.time() + duration))
    if client is not None:
        _order_for(client, source, "pause", f"paused until {until}", float(duration))
    else:
        _order(source, "pause", f"blocking is paused until {until}", float(duration))


@click.command(short_help="End a pause.")
@_client_option
@with_server
def resume(source: Source, client: str | None) -> None:
    """End every pause, or one client's, and block again."""
    if client is not None:
        _order_for(client, source, "resume", "resumed")
    else:
        _order(source, "resume", "blocking is resumed")


@click.command(short_help="Empty the cache.")
@with_server
def flush(source: Source) -> None:
    """Empty the cache of a running server, and the shared one in Redis."""
    _order(source, "flush", "the cache is flushed")
