"""Make a backup."""

import contextlib
import io
import os
import zipfile
from typing import NamedTuple

import msgspec

from namesieve.backup import layout
from namesieve.config.salvage import last_good
from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_bytes
from namesieve.lists.store import ListStore
from namesieve.service import password
from namesieve.system import archives, host
from namesieve.system.build import __version__
from namesieve.system.files import FOLLOWED


class Packed(NamedTuple):
    content: bytes
    paths: list[str]
    problem: ConfigError | None  # with the config file, so that the last good one is in its place


def pack(source: Source) -> Packed:
    # What flags add is not the config's, so it is not in its backup.
    own = {key: value for key, value in source.overrides.items() if key == "state_dir"}
    source = Source(os.path.abspath(source.path or ""), overrides=own, flags=dict.fromkeys(own, ""))
    try:
        return Packed(*_zip_of(source), None)
    except ConfigError as error:
        with contextlib.suppress(ConfigError):
            if stand_in := last_good(source):
                return Packed(*_zip_of(stand_in), error)
        raise


def _zip_of(source: Source) -> tuple[bytes, list[str]]:
    path = source.path or ""
    if not os.path.isfile(source.copy or path):
        raise ConfigError(f"there is no config at {path} to back up; name it with -c")
    folder, watch = os.path.dirname(path), Watch()
    with contextlib.closing(ListStore()) as store:
        settings = load(source, store, watch)
    if not settings.document.text.strip():
        raise ConfigError(f"{path} is empty, so there is nothing to back up")
    skipped = {path, host.RESOLV_CONF, *(item.copy.path for item in settings.lists if item.copy)}
    files = [file for file in watch.files if file not in skipped and os.path.isfile(file)]
    files = [file for file in files if FOLLOWED not in file.split(os.sep)]  # fetched again
    members = {layout.CONFIG: source.copy or path} | {
        layout.member_for(file, folder): file for file in files
    }
    if password.load(state_dir := settings.config.state_dir or ""):
        members[password.FILE_NAME] = os.path.join(state_dir, password.FILE_NAME)
    require_within_limits(list(members.values()), "a backup", "copy its folder instead")
    named = {
        typed: layout.member_for(layout.located(typed, folder), folder)
        for typed in layout.named_paths(path, settings.document.text)
    }
    manifest = layout.Manifest(__version__, {t: m for t, m in named.items() if m in members})
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(layout.MANIFEST, msgspec.json.encode(manifest))
        for name, file in members.items():
            archive.writestr(name.encode(errors="replace").decode(), read_bytes(file))
    return packed.getvalue(), list(members.values())


def require_within_limits(paths: list[str], what: str, mend: str) -> None:
    room = archives.MAX_BYTES - archives.MAX_BYTES // 100  # for the manifest and the zip's own
    if len(paths) >= archives.MAX_MEMBERS or sum(map(os.path.getsize, paths)) > room:
        raise ConfigError(
            f"{what} holds up to {archives.MAX_MEMBERS:,} files and {archives.MAX_BYTES >> 20} "
            f"MB, and this config names more (the largest is {max(paths, key=os.path.getsize)}); "
            f"{mend}"
        )
