"""namesieve services"""

import click

from namesieve.cli.options import json_option
from namesieve.cli.terminal import echo, echo_json
from namesieve.lists import services


@click.command("services", short_help="List the services that a rule can name.")
@click.argument("name", required=False)
@json_option
def command(name: str | None, as_json: bool) -> None:
    """List the services that service:NAME can stand for in a rule, or show the domains of one."""
    chosen = None if name is None else services.require(name.removeprefix(services.PREFIX))
    if as_json:
        echo_json(chosen or services.all_services())
    elif chosen:
        echo("\n".join(chosen.domains))
    else:
        for item in services.all_services():
            echo(f"{item.name:<16} {item.kind:<9} {item.title}")
