"""namesieve follow and promote"""

import asyncio
import contextlib
import itertools
import os
import stat
import sys
import time
import tomllib
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import click
import tomlkit
from msgspec.structs import replace

from namesieve.cli.backup import reload_running
from namesieve.cli.options import with_folders
from namesieve.cli.terminal import echo
from namesieve.config import followed
from namesieve.config.paths import change_paths
from namesieve.config.rewrite import keep_aside, rewritten, saved_like, write_file
from namesieve.config.schema import Config
from namesieve.config.settings import load_to_serve
from namesieve.config.source import Document, Source, is_json, read
from namesieve.config.validate import join_dotted
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError, NamesieveError
from namesieve.lists.decode import read_bytes
from namesieve.lists.store import ListStore
from namesieve.service.control import contacts
from namesieve.service.offer import CheckIn
from namesieve.upstream.locate import by_system
from namesieve.wire.text import printable


@click.command(short_help="Make this server follow another.")
@click.argument("url")
@click.option("--ca", metavar="FILE", help="The first server's certificate, or its CA's.")
@with_folders
def follow(source: Source, url: str, ca: str | None) -> None:
    """Make this server follow the one whose dashboard is at URL.

    The token comes from NAMESIEVE_FOLLOW_TOKEN, a prompt or standard input. The config keeps only
    what belongs to this machine, and the earlier one stays beside it.
    """
    from namesieve.service.firstserver import TOKEN_VARIABLE

    document, warnings = _own_document(source), followed.follow_warnings(url)
    token = os.environ.get(TOKEN_VARIABLE, "")
    if not token and sys.stdin and sys.stdin.isatty():
        token = click.prompt("The first server's token", hide_input=True, err=True)
    elif not token and sys.stdin:
        token = sys.stdin.buffer.readline(1024).decode("utf-8-sig", "replace")
    keys = {"follow": url, "follow_token": token.strip()}
    try:
        config = replace(document.config, follow_ca=ca or document.config.follow_ca, **keys)
        asyncio.run(_try_first(config))
    except NamesieveError as error:
        raise ConfigError(f"cannot follow {url}: {error}; nothing is changed") from None

    def edit(own: Any, _: bool) -> None:
        if not document.config.follow:  # a follower's own keys are meant to overrule
            _keep_machine_keys(own)
        own.update(keys)

    files = {}
    if ca:  # the service may be unable to read it where it is
        keys["follow_ca"] = _free_name(source, "first-server{}.pem")
        files[keys["follow_ca"]] = ca
    _rewrite(source, document, edit, files, "before-follow")
    for warning in [*warnings, *_hide_token(source.path or "", config)]:
        echo(f"warning: {warning}", err=True)
    reload_running(source)
    _wait_for_the_copy(config)
    echo(f"this server now follows {followed.link_to(url)}")


@click.command(short_help="Turn a follower into a first server.")
@with_folders
def promote(source: Source) -> None:
    """Stop following, and make the last copy of the first server's config this server's own.

    Its lists and zone files are put beside the config. The first server need not be there.
    """
    document = _own_document(source)
    if not document.config.follow:
        raise ConfigError(f"{source.path} follows nobody, so this is a first server already")
    if not (copy := document.followed):
        raise ConfigError(f"there is no copy to take over; remove follow from {source.path}")
    values, folder = followed.sent_values(copy.config), _free_name(source, "followed{}")
    change_paths(values, lambda name: f"{folder}/{name}")

    def edit(own: Any, _: bool) -> None:
        for key in ("follow", "follow_token", "follow_ca"):
            own.pop(key, None)
        listen = {"listen": document.config.listen} if "profile" in values else {}
        names = {
            key: {k: v for k, v in values[key].items() if k not in join_dotted(own.get(key, {}))}
            for key in ("records", "routes")
            if key in values
        }
        _add_missing(own, listen | values | names)

    state_dir = document.config.state_dir or ""
    files = {f"{folder}/{n}": followed.in_slot(state_dir, copy.slot, n) for n in copy.files}
    _rewrite(source, document, edit, files, "before-promote")
    reload_running(source)
    echo("this is now a first server; others can follow it with a token from its dashboard")


async def _try_first(config: Config) -> None:
    from namesieve.service.firstserver import FirstServer

    first = FirstServer(config, by_system)
    async with first.connection():
        news = await first.news(CheckIn())
    assert news
    if news.problem:
        raise ConfigError(news.problem)
    followed.sent_values(news.config)
    for contact in contacts(config.state_dir or ""):
        with contextlib.suppress(OSError):
            if news.turn.startswith(contact.call("ping", 5).get("id", "?")):
                raise ConfigError("that is this server itself, so run this on the second one")


def _hide_token(path: str, config: Config) -> list[str]:
    """Unless the server runs as another user, who must still read the file. Returns warnings."""
    status, state_dir = os.stat(path), config.state_dir or ""
    if config.user or (os.path.isdir(state_dir) and os.stat(state_dir).st_uid != status.st_uid):
        warning = f"any user can read the token in {path}; let only the server's user read it"
        return [warning] if status.st_mode & stat.S_IROTH else []
    os.chmod(path, status.st_mode & 0o770)
    return []


def _wait_for_the_copy(config: Config) -> None:
    """A running server that cannot use it now refuses queries, and the user must hear of that."""
    for contact in contacts(config.state_dir or ""):
        with contextlib.suppress(OSError):
            while (own := contact.call("ping", 5).get("following")) and not own["in_step_since"]:
                if own["problem"]:
                    raise ConfigError(f"not in step: {own['problem']}; {own['serves']}")
                time.sleep(0.1)


def _own_document(source: Source) -> Document:
    document = read(source, Watch())
    if is_json(source.path or "", document.text):
        raise ConfigError(f"{source.path} is JSON, which cannot follow; name a TOML file with -c")
    return document


def _keep_machine_keys(table: Any, prefix: str = "") -> None:
    kept = [*followed.MACHINE_KEYS, "version", "trusted_proxies"]
    kept += ["redis"] * followed.has_local_redis(table)
    for key in list(table):
        if any(name.startswith(f"{prefix}{key}.") for name in followed.MACHINE_KEYS):
            _keep_machine_keys(table[key], f"{key}.")
            if not table.get(key):
                table.pop(key, None)
        elif prefix + key not in kept:
            del table[key]


def _add_missing(table: Any, values: dict[str, Any]) -> None:
    for key, value in values.items():
        if key not in table:
            table[key] = deepcopy(value)
        elif isinstance(value, dict):
            _add_missing(table[key], value)


def _free_name(source: Source, form: str) -> str:
    names = (form.format(f"-{number}" if number > 1 else "") for number in itertools.count(1))
    folder = os.path.dirname(source.path or "")
    return next(name for name in names if not os.path.lexists(os.path.join(folder, name)))


def _rewrite(
    source: Source,
    document: Document,
    edit: Callable[[Any, bool], None],
    files: dict[str, str],
    reason: str,
) -> None:
    """`files` go beside the config, which is written last, and only if it loads."""
    try:
        text = rewritten(document.text, edit)
    except ConfigError:  # its layout is lost, but the earlier file has it
        edit(values := tomllib.loads(document.text), False)
        text = tomlkit.dumps(values)
    path, folder = os.path.realpath(source.path or ""), os.path.dirname(source.path or "")
    try:
        for name, origin in files.items():
            write_file(os.path.join(folder, name), read_bytes(origin), mode=0o644)
        with contextlib.closing(ListStore()) as store:
            load_to_serve(source, store, text=text)
        content = saved_like(read_bytes(path) if document.path else b"", text)
        if document.path:
            echo(printable(f"the earlier config is kept as {keep_aside(path, reason)}"))
        write_file(path, content)
    except OSError as error:
        raise ConfigError(f"cannot write beside {path}: {error.strerror}; try sudo") from None
