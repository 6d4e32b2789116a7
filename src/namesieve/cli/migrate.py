"""namesieve import"""

import itertools
import re
import shlex
import tomllib

import click

from namesieve.cli.init import write_new_config
from namesieve.cli.terminal import echo
from namesieve.migrate.convert import convert
from namesieve.wire.text import printable


@click.command("import", short_help="Convert the set-up of Pi-hole, AdGuard Home and others.")
@click.argument("path")
@click.option("-o", "--output", metavar="FILE", help="Write the config here, and do not print it.")
def command(path: str, output: str | None) -> None:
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
        write_new_config(str(output), imported.text)
        flags = f"{_beside_the_old_server(imported.text)} -c {shlex.quote(str(output))}"
        done = f"wrote {output}; try it with: namesieve serve {flags}"
    for line in (*imported.notes, printable(done)):
        echo(line, err=True)


def _beside_the_old_server(text: str) -> str:
    """Flags for a port that neither the old server nor an upstream has."""
    taken = set(re.findall(r"(?:[:#]|port = )(53\d\d)\b", text))
    port = next(port for port in itertools.count(5300) if str(port) not in taken)
    listen = tomllib.loads(text).get("listen", ())
    has_own_ports = any(re.search(r"://|^[^:]*:\d+$|\]:\d+$", item) for item in listen)
    return f"-p {port}" + " -l 127.0.0.1" * has_own_ports
