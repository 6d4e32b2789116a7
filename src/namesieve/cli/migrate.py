"""namesieve import"""

import itertools
import os
import re
import shlex
import tomllib

import click

from namesieve.cli.terminal import echo
from namesieve.errors import ConfigError
from namesieve.migrate.convert import convert
from namesieve.system.files import give_to_folders_owner, make_folder
from namesieve.wire.text import printable


@click.command("import", short_help="Convert the set-up of Pi-hole, AdGuard Home and others.")
@click.argument("path")
@click.option("-o", "--output", metavar="FILE", help="Write the config here, and do not print it.")
def command(path: str, output: str | None) -> int:
    """Make a config from another server's files, and say what was left out or will differ.

    PATH is a Pi-hole Teleporter archive, folder or pihole.toml, an AdGuardHome.yaml, a Blocky
    config or a dnsmasq.conf. The old files are only read, nothing is sent, no password is copied,
    and a file that exists is never replaced.
    """
    imported = convert(path)
    if output in (None, "-"):
        click.echo(imported.text.encode(), nl=False)  # TOML is UTF-8, whatever the terminal is
        done = f"imported from {imported.server}"
    else:
        _write_new(str(output), imported.text)
        flags = f"{_beside_the_old_server(imported.text)} -c {shlex.quote(str(output))}"
        done = f"wrote {output}; try it with: namesieve serve {flags}"
    for line in (*imported.notes, printable(done)):
        echo(line, err=True)
    return 0


def _beside_the_old_server(text: str) -> str:
    """Flags for a port that neither the old server nor an upstream has."""
    taken = set(re.findall(r"(?:[:#]|port = )(53\d\d)\b", text))
    port = next(port for port in itertools.count(5300) if str(port) not in taken)
    listen = tomllib.loads(text).get("listen", ())
    has_own_ports = any(re.search(r"://|^[^:]*:\d+$|\]:\d+$", item) for item in listen)
    return f"-p {port}" + " -l 127.0.0.1" * has_own_ports


def _write_new(path: str, text: str) -> None:
    is_ours = False
    try:
        make_folder(os.path.dirname(path) or ".")
        with open(path, "x", encoding="utf-8") as file:
            is_ours = True
            give_to_folders_owner(file.fileno(), path)
            file.write(text)
    except OSError as error:
        if is_ours:  # half a config may load, and block less than it should
            os.remove(path)
        elif os.path.lexists(path):
            raise ConfigError(f"{path} exists already; name another file") from None
        raise ConfigError(f"cannot write {path}: {error.strerror}; name another file") from None
