"""namesieve password"""

import codecs
import io
import sys

import click

from namesieve.cli.options import config_of, with_folders
from namesieve.cli.terminal import echo
from namesieve.config.source import Source
from namesieve.service import password
from namesieve.wire.text import printable


@click.command("password", short_help="Set the dashboard's password.")
@with_folders
def command(source: Source) -> None:
    """Set the dashboard's password, from a prompt or from standard input.

    It applies at once, and ends every login. The token keeps working.
    """
    config = config_of(source)
    state_dir = config.state_dir or ""
    if sys.stdin and sys.stdin.isatty():
        typed = click.prompt("New password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        data = (sys.stdin.buffer if sys.stdin else io.BytesIO()).read(8 * password.LONGEST)
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # from PowerShell
        typed = (
            data.decode("utf-16", "replace")
            if is_wide
            else data.decode("utf-8-sig", "surrogateescape")
        )
    password.store(state_dir, password.hash_of(typed), config.user)
    echo(printable(f"the password is set, for the dashboard that keeps its state in {state_dir}"))
