"""The command line: one module for each command, loaded when it is run."""

import gc
import importlib
import io
import logging
import os
import signal
import sys
from typing import Any, NoReturn

import click

from namesieve.errors import NamesieveError, without_passwords
from namesieve.system.build import __version__, describe_build
from namesieve.wire.text import printable

INTERNAL_ERROR = 99

# Each command, and its module. There it is `command`, or else has its own name.
_COMMANDS = {name: name for name in ("serve", "query", "explain", "check", "log", "stats")}
_COMMANDS |= dict.fromkeys(("pause", "resume", "flush"), "control")
_COMMANDS |= {"dashboard": "dashboard", "password": "password"}
_COMMANDS |= dict.fromkeys(("backup", "restore"), "backup")
_COMMANDS |= dict.fromkeys(("follow", "promote"), "follow")
_COMMANDS["import"] = "migrate"
_COMMANDS |= {
    name: name for name in ("doctor", "services", "decode", "init", "schema", "completion")
}


class _Commands(click.Group):
    """Imports a command's module only when that command is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, "command", None) or getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message=f"namesieve %(version)s ({describe_build()})")
def cli() -> None:
    """A filtering, caching DNS forwarder, and a client to question it with.

    \b
    Try:  namesieve serve -p 5300 -r '*.test=127.0.0.1'
          namesieve query app.test @127.0.0.1:5300
    """


def main() -> NoReturn:
    gc.set_threshold(20_000)  # imports make many objects and little garbage
    stream: Any
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # aioquic logs each failed connection itself; we report such failures our own way.
    logging.getLogger("quic").addHandler(logging.NullHandler())
    try:
        status = cli.main(prog_name="namesieve", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show(usage := io.StringIO())
        click.echo(without_passwords(usage.getvalue()), nl=False, err=True)
        status = 1
    except NamesieveError as error:
        click.echo(f"namesieve: {printable(str(error))}", err=True)
        status = error.exit_status
    except click.Abort:
        end_by(signal.SIGINT)
    except Exception as error:
        if os.environ.get("NAMESIEVE_TRACEBACK"):
            sys.excepthook(*sys.exc_info())
        click.echo(
            f"namesieve: internal error: {printable(without_passwords(repr(error)))}; "
            "please report it, with the output of a run with NAMESIEVE_TRACEBACK=1",
            err=True,
        )
        status = INTERNAL_ERROR
    gc.freeze()  # spares the collections at exit
    sys.exit(status)


def end_by(number: signal.Signals) -> NoReturn:
    """So that a shell sees an interrupt as one, and stops its script too."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)
