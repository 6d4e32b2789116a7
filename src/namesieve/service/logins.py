"""The codes in the links that `namesieve dashboard` prints."""

import hashlib
import secrets

from namesieve.system.clock import Clock
from namesieve.system.lru import Lru

LIFETIME = 300  # seconds

_MAX_CODES = 100


class LoginCodes:
    """Each code logs in once, within its lifetime. They are kept in memory alone, and by the first
    process, so a restart of the dashboard neither loses one nor revives one.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._unused: Lru[bytes, bool] = Lru(_MAX_CODES)

    def issue(self) -> str:
        code = secrets.token_urlsafe(24)
        self._unused.put(_digest(code), True, self._clock.now() + LIFETIME)
        return code

    def redeem(self, code: str) -> bool:
        is_valid = self._unused.get(key := _digest(code), self._clock.now())
        self._unused.drop(key)
        return bool(is_valid)


def _digest(code: str) -> bytes:
    """So that the time of a look-up tells nothing of a code."""
    return hashlib.sha256(code.encode(errors="replace")).digest()
