"""namesieve backup and restore"""

import os

import click

from namesieve.backup.packing import pack
from namesieve.backup.restoring import restore_from
from namesieve.cli.options import with_folders
from namesieve.cli.terminal import counted, echo
from namesieve.config.salvage import config_in_force
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists.decode import open_bytes
from namesieve.service.control import contacts
from namesieve.system.files import replacing
from namesieve.wire.text import printable


@click.command(short_help="Save the config, its files and the password in one zip.")
@click.argument("file")
@with_folders
def backup(source: Source, file: str) -> int:
    """Write the config, the local files that it names and the password's hash to a zip.

    It holds no query log and no cache. An earlier backup at FILE is replaced.
    """
    content, names = pack(source)
    if file == "-":
        click.echo(content, nl=False)
        return 0
    if os.path.lexists(file):
        with open_bytes(file) as old:
            if old.read(2) not in (b"PK", b""):
                raise ConfigError(f"{file} exists, and is no backup; name another file")
    try:
        with replacing(file) as new:
            new.write(content)
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}; name another file") from None
    echo(printable(f"wrote {file}, with {counted(len(names), 'file')}: {', '.join(names)}"))
    return 0


@click.command(short_help="Bring back a backup.")
@click.argument("file")
@click.option("--force", is_flag=True, help="Replace the config that is there.")
@with_folders
def restore(source: Source, file: str, force: bool) -> int:
    """Check the backup in FILE, and then bring back its config, files and password.

    It writes only beside the config and in the state folder. A running server applies it at once.
    """
    with open_bytes(file) as content:
        notes = restore_from(file, content, source, may_replace=force, is_local=True)
    for note in notes:
        echo(f"note: {printable(note)}")
    is_running = contacts(config_in_force(source)[0].state_dir or "")
    echo(
        printable(f"restored {source.path}") + "; the running server applies it" * bool(is_running)
    )
    return 0
