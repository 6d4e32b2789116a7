"""namesieve init"""

import os
from importlib import resources

import click

from namesieve.cli.terminal import echo
from namesieve.config.source import default_path
from namesieve.errors import ConfigError
from namesieve.system.files import give_to_folders_owner, make_folder


@click.command("init", short_help="Write a commented starter config.")
@click.argument("path", required=False, metavar="[FILE]")
@click.option("-c", "--config", metavar="FILE", help="The same as FILE.")
def command(path: str | None, config: str | None) -> None:
    """Write a commented starter config to FILE, or print it if FILE is -.

    By default it goes to the user's config folder, where `serve` finds it.
    A file that exists is never replaced.
    """
    starter = resources.files("namesieve.config").joinpath("starter.toml").read_text("utf-8")
    path = path or config or default_path()
    if path == "-":
        echo(starter.rstrip())
        return
    if os.path.isdir(path):
        path = os.path.join(path, "namesieve.toml")
    write_new_config(path, starter)
    flag = "" if path == default_path() else f" -c {path}"
    echo(f"wrote {path}\nedit it, then run: namesieve serve{flag}")


def write_new_config(path: str, text: str) -> None:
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
            raise ConfigError(f"{path} exists already; edit it, or name another file") from None
        raise ConfigError(f"cannot write {path}: {error.strerror}; name another file") from None
