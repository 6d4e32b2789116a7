"""Give up root once the ports are bound."""

import contextlib
import importlib
import os
import sys
from typing import Any

from namesieve.errors import ConfigError
from namesieve.system.files import is_root, make_folder

# Loaded on first use, by when an interpreter in root's home would be out of reach.
_LATE_IMPORTS = (
    *("namesieve.lists.syntax.parse", "namesieve.wire.display", "concurrent.futures.thread"),
    *("dns.edns", "dns.rcode", "dns.opcode", "dns.rdata", "encodings.idna", "encodings.utf_8_sig"),
)


def account_of(user: str) -> Any:
    if sys.platform != "win32":
        import pwd

        with contextlib.suppress(KeyError, OverflowError, ValueError):
            return pwd.getpwuid(int(user)) if user.isdigit() else pwd.getpwnam(user)
    return None


def offer_folder(user: str, folder: str) -> None:
    """As root, make it and give it to the user. One with files in it is somebody's, and stays."""
    if sys.platform != "win32" and is_root() and (account := account_of(user)):
        with contextlib.suppress(OSError):
            make_folder(folder)
            if not os.listdir(folder):
                os.chown(folder, account.pw_uid, account.pw_gid, follow_symlinks=False)


def account_to_become(user: str, is_allowed: bool) -> Any:
    """`is_allowed` says whether the server is started as root. Raises ConfigError."""
    if sys.platform == "win32":
        raise ConfigError("--user is not supported on Windows; run the service as that user")
    if not (account := account_of(user)):
        raise ConfigError(f"there is no user {user!r}; create it, or use --user nobody")
    if os.geteuid() != account.pw_uid and not is_allowed:
        raise ConfigError(f"only root can become {user}; use sudo, or leave --user out")
    return account


def become(user: str, state_dir: str | None) -> None:
    account = account_to_become(user, is_root())
    if sys.platform == "win32" or os.geteuid() == account.pw_uid:
        return
    for module in _LATE_IMPORTS:
        importlib.import_module(module)
    sys.modules["dns.rdata"].load_all_types()
    if state_dir:
        offer_folder(user, state_dir)
    try:
        os.initgroups(account.pw_name, account.pw_gid)
        os.setgid(account.pw_gid)
        os.setuid(account.pw_uid)
    except OSError as error:
        raise ConfigError(f"cannot become {user}: {error.strerror}") from None
