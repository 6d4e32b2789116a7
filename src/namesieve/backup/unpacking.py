"""Read a backup into memory, within the limits of any archive."""

import os
import tempfile
from typing import IO, Self

import msgspec

from namesieve.backup import layout
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text
from namesieve.service.password import FILE_NAME, PasswordHash
from namesieve.system import archives, stored

MAX_CONFIG = 16 << 20


class Backup(msgspec.Struct, frozen=True):
    """Its members' names lead nowhere above the zip's top."""

    manifest: layout.Manifest
    config: bytes
    password: PasswordHash | None
    members: dict[str, bytes]

    @classmethod
    def read(cls, name: str, file: IO[bytes]) -> Self:
        members = archives.members_of(name, file, "unpack it, and copy its files yourself") or {}
        # One that was unpacked and packed again may have a folder around it.
        heads = [key for key in members if f"/{key}".endswith(f"/{layout.MANIFEST}")]
        top = min(heads, key=len, default="").removesuffix(layout.MANIFEST)
        members = {key.removeprefix(top): data for key, data in members.items()}
        if not (layout.MANIFEST in members and layout.CONFIG in members):
            raise ConfigError(
                f"{name} is no backup of namesieve; for another server's, use `namesieve import`"
            )
        try:
            manifest = stored.decode(members[layout.MANIFEST], layout.Manifest)
            hashed = members.get(FILE_NAME)
            password = None if hashed is None else stored.decode(hashed, PasswordHash)
        except ValueError as error:
            mend = "upgrade this one" if "newer" in str(error) else "use another backup"
            raise ConfigError(f"cannot read {name}: {error}; {mend}") from None
        return cls(manifest, members[layout.CONFIG], password, members)

    def config_text(self) -> str:
        """In whatever encoding the server would read."""
        with tempfile.TemporaryDirectory() as folder:
            with open(path := os.path.join(folder, layout.CONFIG), "wb") as file:
                file.write(self.config)
            try:
                text = read_text(path)
            except ConfigError as error:
                raise ConfigError(str(error).replace(path, "the backup's config")) from None
        if len(text) > MAX_CONFIG:
            raise ConfigError(f"the backup's config is over the limit of {MAX_CONFIG >> 20} MB")
        return text
