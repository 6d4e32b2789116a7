"""namesieve backup and restore"""

import contextlib
import io
import os
import sys
import zipfile

import click

from namesieve.backup.layout import MANIFEST
from namesieve.backup.packing import pack
from namesieve.backup.restoring import restore_from
from namesieve.cli.options import with_folders
from namesieve.cli.terminal import counted, echo
from namesieve.config.salvage import config_in_force
from namesieve.config.source import Source
from namesieve.errors import ConfigError, NamesieveError
from namesieve.lists.decode import open_bytes
from namesieve.service.control import contacts
from namesieve.system.archives import MAX_BYTES
from namesieve.system.files import replacing
from namesieve.wire.text import printable


@click.command(short_help="Save the config, its files and the password in one zip.")
@click.argument("file")
@with_folders
def backup(source: Source, file: str) -> None:
    """Write the config, the local files that it names and the password's hash to a zip.

    It holds no query log and no cache. An earlier backup at FILE is replaced.
    """
    content, names, problem = pack(source)
    if problem:
        echo(printable(f"warning: the backup has the last good config: {problem}"), err=True)
    if file == "-":
        click.echo(content, nl=False)
        return
    if os.path.lexists(file) and not _is_backup_or_empty(file):
        raise ConfigError(f"{file} exists, and is no backup of namesieve; name another file")
    try:
        with replacing(file) as new:
            new.write(content)
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}; name another file") from None
    echo(printable(f"wrote {file}, with {counted(len(names), 'file')}: {', '.join(names)}"))


@click.command(short_help="Bring back a backup.")
@click.argument("file")
@click.option("--force", is_flag=True, help="Replace the config that is there.")
@with_folders
def restore(source: Source, file: str, force: bool) -> None:
    """Check the backup in FILE, and then bring back its config, files and password.

    It writes only beside the config and in the state folder. A running server applies it at once.
    """
    if os.path.isdir(file):
        raise ConfigError(f"{file} is a folder; name the zip that `namesieve backup` wrote")
    piped = file == "-" and io.BytesIO(sys.stdin.buffer.read(MAX_BYTES + 1))
    with piped or open_bytes(file) as content:
        notes = restore_from(file, content, source, may_replace=force, is_local=True)
    for note in notes:
        echo(f"note: {printable(note)}")
    echo(printable(f"restored {source.path}"))
    reload_running(source)


def reload_running(source: Source) -> None:
    for contact in contacts(config_in_force(source)[0].state_dir or ""):
        try:
            if contact.call("ping", 5).get("config") == os.path.abspath(source.path or ""):
                contact.call("reload", 900)
                echo("the running server has applied it")
        except OSError:
            pass  # it has just stopped
        except NamesieveError as error:
            raise NamesieveError(f"the running server cannot use it: {error}") from None


def _is_backup_or_empty(path: str) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile):
        if os.path.isfile(path) and not os.path.getsize(path):
            return True
        with zipfile.ZipFile(path) as archive:
            return MANIFEST in archive.namelist()
    return False
