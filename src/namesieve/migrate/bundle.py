"""The old server's files, on disk or in an archive. They are only read, and never trusted."""

import os
import posixpath
import re

from namesieve.errors import ConfigError
from namesieve.lists import decode
from namesieve.system import archives

MAX_TEXT = 16 << 20

# Where the files lie in a copy of /etc, an unpacked Teleporter archive or a container's volumes.
_FOLDERS = ("", "pihole", "etc", "etc/pihole", "etc-pihole")
_DNSMASQ_FOLDERS = ("dnsmasq.d", "etc/dnsmasq.d", "etc-dnsmasq.d")


class Bundle:
    """Files by name: each is a path on disk, or a member's bytes. None is ever written."""

    def __init__(self, files: dict[str, str | bytes], is_archive: bool = False) -> None:
        self.files = files
        self.is_archive = is_archive
        self.unread = set(files)

    def find(self, name: str) -> str | None:
        """The file of that name that is nearest to the top."""
        found = [key for key in self.files if f"/{key}".endswith(f"/{name}")]
        return min(found, key=len, default=None)

    def content(self, key: str) -> str | bytes:
        self.unread.discard(key)
        return self.files[key]

    def text(self, key: str) -> str:
        content = self.content(key)
        if isinstance(content, str):
            return text_at(content)
        if len(content) > MAX_TEXT:
            raise _too_long(key)
        return re.sub("\r\n?", "\n", content.decode("utf-8-sig", "replace"))


def text_at(path: str) -> str:
    """Bytes that are not UTF-8 become U+FFFD, which does no harm in a comment."""
    with decode.open_text(path) as file:
        text = file.read(MAX_TEXT + 1)
    if len(text) > MAX_TEXT:
        raise _too_long(path)
    return re.sub("[\ud800-\udfff]", "\ufffd", text.rstrip("\x1a"))


def syntax_error(name: str, text: str, line: int, language: str, mend: str) -> ConfigError:
    """It does not quote the line, which may hold a password. `line` is 0 if it is unknown."""
    nearby = text.split("\n")[max(line - 2, 0) : line]
    if any(row.startswith("```") for row in nearby):
        mend = "remove the lines of backticks, which are Markdown's"
    elif any("\xa0" in row for row in nearby):
        mend = "there is a no-break space; type a plain space in its place"
    elif any("\ufffd" in row for row in nearby):
        mend = "there is a byte that is not UTF-8; save the file as UTF-8"
    return ConfigError(f"{name}{f':{line}' if line else ''}: not valid {language}; {mend}")


def _too_long(name: str) -> ConfigError:
    return ConfigError(f"{name} holds over {MAX_TEXT >> 20} MB of text, which is the limit")


def files_in(folder: str) -> list[str]:
    try:
        paths = [os.path.join(folder, name) for name in sorted(os.listdir(folder))]
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read {folder}: {getattr(error, 'strerror', error)}") from None
    return list(filter(os.path.isfile, paths))


def open_folder(root: str) -> Bundle:
    folders = {name: os.path.join(root, name) for name in (*_FOLDERS, *_DNSMASQ_FOLDERS)}
    files: dict[str, str | bytes] = {}
    parent, own_name = os.path.split(os.path.abspath(root))
    if own_name.endswith("pihole") and not os.path.isdir(folders["dnsmasq.d"]):
        folders["dnsmasq.d"] = os.path.join(parent, own_name.removesuffix("pihole") + "dnsmasq.d")
    if own_name == "pihole" and os.path.isfile(hosts := os.path.join(parent, "hosts")):
        files["etc/hosts"] = hosts
    for name, folder in folders.items():
        for path in files_in(folder) if os.path.isdir(folder) else ():
            files[posixpath.join(name, os.path.basename(path))] = path
    return Bundle(files)


def open_archive(path: str) -> Bundle | None:
    """None if the file is no zip or tar."""
    with decode.open_bytes(path) as file:
        members = archives.members_of(path, file, "unpack it yourself, and import the folder")
    return None if members is None else Bundle(dict(members), is_archive=True)
