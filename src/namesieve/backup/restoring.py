"""Bring back a backup. It is untrusted, so it is tried in a scratch folder first."""

import contextlib
import os
import pathlib
import shutil
import tempfile
from collections.abc import Callable
from typing import IO, Any

from msgspec.structs import replace

from namesieve.backup import layout
from namesieve.backup.unpacking import Backup
from namesieve.config.paths import change_paths
from namesieve.config.rewrite import keep_aside, rewritten, saved_like, write_file
from namesieve.config.salvage import config_in_force, last_good
from namesieve.config.schema import Config
from namesieve.config.settings import Settings, load, load_to_serve
from namesieve.config.source import Source, is_json, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.listen.sockets import is_present
from namesieve.lists.store import ListStore
from namesieve.service import password
from namesieve.system import host
from namesieve.system.address import parse_address
from namesieve.system.files import part_file

# Below the config's folder, for the files that were outside it.
MOVED = "restored"

_COPY = "the zip may have a copy"


def restore_from(
    name: str, file: IO[bytes], source: Source, may_replace: bool, is_local: bool
) -> list[str]:
    """Return what the user should know. Raises ConfigError.

    `is_local` is false for the dashboard, whose user must not make the server read new files.
    """
    backup = Backup.read(name, file)
    try:
        with tempfile.TemporaryDirectory(prefix="namesieve-") as scratch:
            job = _Restore(backup, source, scratch, is_local)
            job.try_out()
        if os.path.lexists(job.path) and not may_replace:
            raise ConfigError(f"{job.path} exists already; add --force to replace it")
        job.write(may_replace)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise ConfigError(f"cannot restore {name}: {place}{error.strerror}") from None
    return job.notes


class _GuardedWatch(Watch):
    """Is told of each file before that is read, and so can refuse it."""

    def __init__(self, check: Callable[[str], None]) -> None:
        super().__init__()
        self._check = check

    def file(self, path: str) -> bool:
        self._check(path)
        return super().file(path)


class _Restore:
    """One backup on its way into one config's folder."""

    def __init__(self, backup: Backup, source: Source, scratch: str, is_local: bool) -> None:
        self.path = os.path.abspath(source.path or "")
        self.notes: list[str] = []
        self._backup, self._source, self._is_local = backup, source, is_local
        self._folder = os.path.dirname(self.path)
        # As deep as the real folder, so that a path with .. stays inside.
        self._scratch = os.path.join(scratch, "root", *pathlib.Path(self._folder).parts[1:])
        self._scratch_top, self._scratch_state = scratch, os.path.join(scratch, "state")
        self._current = config_in_force(source)[0]
        self._state_dir = os.path.abspath(self._current.state_dir or "")
        self._in_use = _files_in_use(source)
        self._files = dict(filter(None, map(_placed, backup.members.items())))  # by relative path
        self._needed: list[str] = []
        self._strangers: list[str] = []

    def try_out(self) -> None:
        for relative, content in self._files.items():
            os.makedirs(os.path.dirname(path := self._staged(relative)), exist_ok=True)
            with open(path, "wb") as file:
                # A list or a zone may name a further file by its whole path.
                here, there = (
                    os.fsencode(folder + os.sep) for folder in (self._folder, self._scratch)
                )
                file.write(content.replace(here, there))
        text = self._backup.config_text()
        try:
            config = read(Source(self.path, keeps_state=False), Watch(), text).config
            spelt = {t: self._new_path(t) for t in layout.named_paths(self.path, text)}
            self._text = self._edited(text, lambda new: self._fit(new, config, spelt))
            settings = self._load_staged()
        except ConfigError as error:
            cause = self._unstaged(str(error))
            cause += f"; {_COPY}" * ("no such file" in cause)
            raise ConfigError(
                f"nothing is restored, as the backup does not load: {cause}"
            ) from None
        self._is_edited, self._user = self._text != text, settings.config.user
        self.notes += [f"it makes the server read {path}" for path in self._strangers]
        problems = (text for item in settings.lists for text in item.problems)
        self.notes += [f"{self._unstaged(text)}; {_COPY}" for text in problems]
        self.notes += [
            f"this machine does not have the address {ip}; correct listen or web in {self.path}"
            for ip in {
                a.host: 0 for a in [*settings.listen, settings.web] if a and not is_present(a)
            }
        ]

    def write(self, may_replace: bool) -> None:
        """The config comes after its files, so that a running server never reads half of it."""
        config = self._backup.config
        if self._is_edited:
            config = saved_like(config, self._text)
        contents = {os.path.join(self._folder, name): self._files[name] for name in self._needed}
        contents.pop(self.path, None)
        contents[self.path] = config
        changed = {path: data for path, data in contents.items() if not _has(path, data)}
        chosen = self._backup.password
        chosen = None if chosen == password.load(self._state_dir) else chosen
        for path in changed:
            if not layout.stays_inside(path, self._folder):
                raise ConfigError(f"a link leads {path} out of the config's folder; remove it")
            if os.path.lexists(path) and not may_replace:
                raise ConfigError(f"{path} exists already; add --force to replace it")
        for folder in {*map(os.path.dirname, changed), *[self._state_dir] * bool(chosen)}:
            with part_file(folder):  # so that a folder that is closed stops it before any change
                pass
        for path in filter(os.path.lexists, changed):
            kind = "link, which is now a file," if os.path.islink(path) else "file"
            self.notes.append(f"the earlier {kind} is kept as {keep_aside(path, 'before-restore')}")
        for path, data in changed.items():
            is_secret = path == self.path or b"PRIVATE KEY" in data
            write_file(path, data, mode=0o600 if is_secret else 0o644)
        if chosen:
            password.store(self._state_dir, chosen, self._user)
            self.notes.append("the dashboard's password is now the backup's")

    def _unstaged(self, message: str) -> str:
        return message.replace(self._scratch + os.sep, "").replace(self.path, layout.CONFIG)

    def _staged(self, relative: str) -> str:
        return os.path.join(self._scratch, relative)

    def _edited(self, text: str, edit: Callable[[Any], None]) -> str:
        return text if is_json(self.path, text) else rewritten(text, lambda new, _: edit(new))

    def _new_path(self, typed: str) -> str:
        """A file outside stays in use if it is here too, so that a certificate's renewals apply."""
        member, there = (
            self._backup.manifest.members.get(typed, ""),
            layout.located(typed, self._folder),
        )
        if not (placed := member in self._backup.members and _placed((member, b""))):
            return typed
        relative = placed[0]
        if there == os.path.join(self._folder, relative):
            return typed
        if member.startswith(layout.OUTSIDE):
            is_same = _has(there, self._files[relative])
            if is_same or (there in self._in_use and os.path.isfile(there)):
                if not is_same:
                    self.notes.append(
                        f"{there} has changed since, and stays; the zip has it as {member}"
                    )
                self._in_use.add(there)
                return typed
            self.notes.append(f"{typed} is now {relative}, beside the config")
        return relative

    def _fit(self, document: Any, config: Config, spelt: dict[str, str]) -> None:
        """Where the server listens and writes, and as whom, must suit this machine."""
        change_paths(document, spelt.__getitem__)
        if config.user != self._current.user and os.path.lexists(self.path):
            self._set(document, "user", self._current.user)
        for key in ("listen", "web"):
            if self._would_cut_off(key, document.get(key)):
                self._set(document, key, getattr(self._current, key))
        named = config.state_dir and os.path.abspath(config.state_dir)
        is_free = not (os.path.lexists(self.path) or "state_dir" in self._source.overrides)
        if named and is_free and named.startswith(os.path.join(self._folder, "")):
            self._state_dir = named
        if named != self._state_dir and (named or self._has_chosen_state_dir(document)):
            self._set(document, "state_dir", self._state_dir)
        jsonl = config.query_log.jsonl
        if jsonl and jsonl not in ("-", self._current.query_log.jsonl):
            is_plain = jsonl.endswith(".jsonl") and os.path.dirname(jsonl) in (
                self._folder,
                self._state_dir,
            )
            if not is_plain:
                moved = os.path.join(self._state_dir, "queries.jsonl")
                self._set(document["query_log"], "jsonl", moved)

    def _would_cut_off(self, key: str, value: Any) -> bool:
        """Whether the backup's `listen` or `web` would lose devices, or the page that restores."""
        present = getattr(self._current, key)
        if not (present and os.path.lexists(self.path)) or key in self._source.overrides:
            return False
        if value is None or (key == "web" and not self._is_local):
            return value != present and not self._is_local and present != ["127.0.0.1", "::1"]
        for text in [value] if key == "web" else value:
            with contextlib.suppress(ConfigError):
                address = parse_address(str(text))
                if address.ip and not is_present(address):
                    return bool(value != present)
        return False

    def _has_chosen_state_dir(self, document: Any) -> bool:
        """Whether the folder in use would be lost without the key."""
        text = 'user = "any"' if document.get("user") else ""
        usual = read(self._source, Watch(), text).config.state_dir
        return os.path.abspath(usual or "") != self._state_dir

    def _set(self, table: Any, key: str, value: str | list[str] | None) -> None:
        if value is None:
            del table[key]
        else:
            table[key] = value
        note = f"{key} is {f'set to {value}' if value else 'left out'}, to suit this machine"
        self.notes += [note] * (note not in self.notes)

    def _load_staged(self) -> Settings:
        def staged(typed: str) -> str:
            there = layout.located(typed, self._folder)
            relative = os.path.relpath(there, self._folder)
            return self._staged(relative) if relative in self._files else there

        text = self._edited(self._text, lambda new: change_paths(new, staged))
        overrides = {**self._source.overrides, "state_dir": self._scratch_state}
        source = replace(self._source, overrides=overrides)
        with contextlib.closing(ListStore()) as store:
            settings = load_to_serve(source, store, _GuardedWatch(self._check), text=text)
        if self._strangers and not self._is_local:  # the loader only warns of some
            raise _not_here(self._strangers[0])
        return settings

    def _check(self, path: str) -> None:
        """Before the loader reads a file. Lists and zones may name further ones."""
        if path.startswith(self._scratch_state + os.sep):  # a download
            return
        if not path.startswith(self._scratch + os.sep):
            self._note_reading(os.path.abspath(path))
            return
        relative = os.path.normpath(path.removeprefix(self._scratch + os.sep))
        if relative in self._files:
            self._needed.append(relative)
        elif not os.path.isdir(path) or relative.startswith(os.pardir):
            self._note_reading(real := layout.located(relative, self._folder))
            if not (staged := os.path.abspath(path)).startswith(self._scratch_top + os.sep):
                self._note_reading(staged)
            elif os.path.isfile(real) and not os.path.lexists(staged):
                os.makedirs(os.path.dirname(staged), exist_ok=True)
                shutil.copyfile(real, staged)
        elif os.path.isdir(real := layout.located(relative, self._folder)):  # of hosts files
            for name in set(os.listdir(real)) - set(os.listdir(path)):
                self._note_reading(os.path.join(real, name))

    def _note_reading(self, path: str) -> None:
        if path not in self._in_use and os.path.lexists(path):
            self._strangers += [path] * (path not in self._strangers)
            if not self._is_local:
                raise _not_here(path)


def _not_here(path: str) -> ConfigError:
    return ConfigError(
        f"it would make the server read {path}; restore it on the server, with `namesieve restore`"
    )


def _placed(member: tuple[str, bytes]) -> tuple[str, bytes] | None:
    """A member with its path from the config's folder."""
    name, content = member
    if name.startswith(layout.OUTSIDE):
        name = f"{MOVED}/{name.removeprefix(layout.OUTSIDE)}"
    elif not name.startswith(layout.BESIDE) or layout.is_hidden(name):
        return None
    return os.path.normpath(name.removeprefix(layout.BESIDE)), content


def _has(path: str, content: bytes) -> bool:
    with contextlib.suppress(OSError):
        if os.path.isfile(path) and os.path.getsize(path) == len(content):
            with open(path, "rb") as file:
                return file.read() == content
    return False


def _files_in_use(source: Source) -> set[str]:
    watch = Watch()
    with contextlib.closing(ListStore()) as store:
        for item in filter(None, (source, last_good(source))):
            with contextlib.suppress(ConfigError):
                load(replace(item, is_lenient=True), store, watch)
    return set(map(os.path.abspath, [*watch.files, host.RESOLV_CONF, os.devnull]))
