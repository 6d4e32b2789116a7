"""Pi-hole's session IDs."""

import contextlib
import hashlib
import secrets
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl

import msgspec
from starlette.requests import Request

# Homepage keeps an ID for this long even if it is refused, as it is after our restart.
VALIDITY = 300
MAX_IDS = 1000


class _SessionInBody(msgspec.Struct):
    sid: str = ""


class SessionIds:
    """In memory and apart from the dashboard's logins, as some clients log in at every poll.

    `key_of` is the lock's, so a new password ends them all.
    """

    def __init__(
        self, key_of: Callable[[str], str], now: Callable[[], float] = time.monotonic
    ) -> None:
        self._key_of, self._now = key_of, now
        self._ends: dict[str, float] = {}  # the longest unused comes first

    def open(self) -> str:
        if len(self._ends) >= MAX_IDS:
            del self._ends[next(iter(self._ends))]
        sid = secrets.token_urlsafe(18)
        self._ends[self._key_of(sid)] = self._now() + VALIDITY
        return sid

    def renew(self, request: Request, body: bytes) -> str | None:
        """Return the request's ID, if that is valid."""
        key = self._key_of(sid := _sid_in(request, body))
        if self._ends.pop(key, self._now()) <= self._now():
            return None
        self._ends[key] = self._now() + VALIDITY
        return sid

    def close(self, sid: str) -> None:
        self._ends.pop(self._key_of(sid), None)


def session_report(sid: str | None, message: str | None = None) -> dict[str, Any]:
    terms = {"csrf": _csrf_of(sid), "validity": VALIDITY} if sid else {"validity": -1}
    return {"session": {"valid": bool(sid), "totp": False, "sid": sid, "message": message, **terms}}


def _csrf_of(sid: str) -> str:
    return hashlib.sha256(sid.encode(errors="replace")).hexdigest()[:24]


def _sid_in(request: Request, body: bytes) -> str:
    headers, cookie = request.headers, request.cookies.get("sid", "")
    in_body = dict(parse_qsl(body.decode(errors="replace"))).get("sid")
    with contextlib.suppress(msgspec.MsgspecError, UnicodeError, RecursionError):
        in_body = msgspec.json.decode(body, type=_SessionInBody).sid
    # A browser sends a cookie unasked, so that alone is not enough.
    if _csrf_of(cookie) not in (headers.get("x-csrf-token"), headers.get("x-ftl-csrf")):
        cookie = ""
    named = headers.get("sid") or headers.get("x-ftl-sid") or request.query_params.get("sid")
    return in_body or named or cookie
