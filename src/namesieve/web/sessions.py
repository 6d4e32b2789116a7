"""The logins, which outlast a restart."""

import contextlib
import hmac
import os
import secrets
import time

from namesieve.service import password
from namesieve.system import stored
from namesieve.system.files import Stamp, stamp_of

SESSION_SECONDS = 30 * 86400

_MAX_SESSIONS = 1000


class SavedLogins(stored.Stored, frozen=True):
    """`logins.json`: when each login ends, in Unix time, by a hash of its cookie."""

    ends: dict[str, float]


class Sessions:
    """The hashes are keyed by the token and the password, so a change of either ends them all.

    If the file cannot be written, logins last until the dashboard restarts.
    """

    def __init__(self, token: str, state_dir: str) -> None:
        self._token, self._state_dir = token, state_dir
        self._path = os.path.join(state_dir, password.LOGINS_FILE_NAME)
        self._stamps: tuple[Stamp, Stamp] | None = None
        self._ends: dict[str, float] = {}
        self._password: password.PasswordHash | None = None

    @property
    def password(self) -> password.PasswordHash | None:
        self._read_changes()
        return self._password

    def has(self, cookie: str) -> bool:
        key = self.key_of(cookie)
        return self._ends.get(key, 0) > time.time()

    def open(self) -> str:
        """Return the new cookie."""
        cookie, now = secrets.token_urlsafe(32), time.time()
        key = self.key_of(cookie)
        live = [pair for pair in self._ends.items() if pair[1] > now]
        self._ends = dict([*live, (key, now + SESSION_SECONDS)][-_MAX_SESSIONS:])
        with contextlib.suppress(OSError):
            stored.save(self._path, SavedLogins(self._ends))
        return cookie

    def close(self, cookie: str) -> None:
        key = self.key_of(cookie)
        if self._ends.pop(key, None):
            try:
                stored.save(self._path, SavedLogins(self._ends))
            except OSError:  # it must not come back, even if the others end with it
                with contextlib.suppress(OSError):
                    os.unlink(self._path)

    def key_of(self, cookie: str) -> str:
        chosen = self.password
        secret = self._token.encode(errors="replace") + (chosen.hash if chosen else b"")
        return hmac.digest(secret, cookie.encode(errors="replace"), "sha256").hex()

    def _read_changes(self) -> None:
        """`namesieve password` and `restore` change the files from outside."""
        stamps = stamp_of(self._path), stamp_of(os.path.join(self._state_dir, password.FILE_NAME))
        if stamps != self._stamps:
            self._stamps = stamps
            self._password = password.load(self._state_dir)
            logins = stored.load(self._path, SavedLogins)
            self._ends = dict(logins.ends) if logins else {}
