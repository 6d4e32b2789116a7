"""Who may use the dashboard and the API."""

import asyncio
import hashlib
import hmac
import math
import socket
import time
from collections.abc import Awaitable, Callable, Sequence

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from namesieve.system.address import parse_ip
from namesieve.web import followtokens
from namesieve.web.sessions import SESSION_SECONDS, Sessions

# Wrong tokens that one address may try in a minute. A script with an old token retries more than
# a person does, and must not shut that person out.
TRIES = {"login": 5, "bearer": 60}

_MAX_WATCHED = 10_000
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()


class Lock:
    """Decides which requests may pass, by token, password and cookie."""

    def __init__(self, token: str, state_dir: str) -> None:
        self._token = _digest(token)
        self._state_dir = state_dir
        self._now = time.monotonic
        self._sessions = Sessions(token, state_dir)
        self._failures: dict[tuple[str, str], list[float]] = {}
        self._hashing = asyncio.Lock()  # each hash takes much memory

    def require_access(self, request: Request) -> None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            key = self._require_tries_left(request, "bearer")
            if not self._is_token(token):
                self._note_failure(key)
                raise _unauthorised("that is not the token")
        elif not self._sessions.has(_session_of(request)):
            raise _unauthorised("log in, or send Authorization: Bearer TOKEN")
        elif request.method not in ("GET", "HEAD") and "origin" not in request.headers:
            raise HTTPException(403, "a change made with a cookie needs an Origin header")

    def require_follower(self, request: Request) -> None:
        """A token that may only follow opens nothing else."""
        token = request.headers.get("authorization", "").partition(" ")[2]
        if followtokens.is_known(self._state_dir, token):  # too long to guess, so never limited
            return
        key = self._require_tries_left(request, "bearer")
        if not self._is_token(token):
            self._note_failure(key)
            raise _unauthorised("it does not know the token; issue one under Settings there")

    async def log_in(self, request: Request, typed: str, response: Response) -> None:
        await self.require_password(request, typed)
        self._open_session(request, response)

    async def require_password(self, request: Request, typed: str) -> None:
        """The token will do too."""
        async with self._hashing:  # so that tries that come together are counted in turn
            key, chosen = self._require_tries_left(request, "login"), self._sessions.password
            if not (
                self._is_token(typed) or (chosen and await run_in_threadpool(chosen.matches, typed))
            ):
                self._note_failure(key)
                raise _unauthorised(f"that is not the {'password' if chosen else 'token'}")
            if chosen != self._sessions.password:
                raise _unauthorised("the password has just been changed")

    def key_of(self, secret: str) -> str:
        """A hash that changes with the token and the password."""
        return self._sessions.key_of(secret)

    def stay_logged_in(self, request: Request, response: Response) -> None:
        """For the browser whose request has ended all logins."""
        if (cookie := _session_of(request)) and not self._sessions.has(cookie):
            self._open_session(request, response)

    async def log_in_by_link(
        self, request: Request, redeem: Callable[[], Awaitable[bool]], response: Response
    ) -> None:
        """A link counts as a login. Past the limit it is not looked at, so it is not used up."""
        key = self._require_tries_left(request, "login")
        if not await redeem():
            self._note_failure(key)
            raise _unauthorised("that link is used up or too old; run `namesieve dashboard` again")
        self._open_session(request, response)

    def _open_session(self, request: Request, response: Response) -> None:
        is_secure = request.scope["scheme"] == "https"
        response.set_cookie(
            _cookie(request),
            self._sessions.open(),
            SESSION_SECONDS,
            secure=is_secure,
            httponly=True,
            samesite="strict",
        )

    def log_out(self, request: Request, response: Response) -> None:
        self._sessions.close(_session_of(request))
        response.delete_cookie(_cookie(request))

    def _is_token(self, typed: str) -> bool:
        return hmac.compare_digest(_digest(typed.strip()), self._token)

    def _require_tries_left(self, request: Request, way: str) -> tuple[str, str]:
        """Past the limit even the right token is refused, or guessing would simply go on."""
        key, now = (way, _network_of(request)), self._now()
        recent = self._recent_failures(key)
        if len(recent) >= TRIES[way]:
            wait = str(math.ceil(recent[0] + 60 - now))
            raise HTTPException(429, f"too many wrong tries; wait {wait} s", {"retry-after": wait})
        return key

    def _recent_failures(self, key: tuple[str, str]) -> list[float]:
        return [when for when in self._failures.get(key, ()) if when > self._now() - 60]

    def _note_failure(self, key: tuple[str, str]) -> None:
        if len(self._failures) >= _MAX_WATCHED:
            del self._failures[next(iter(self._failures))]
        self._failures[key] = [*self._recent_failures(key), self._now()]


def _unauthorised(message: str) -> HTTPException:
    return HTTPException(401, message, {"www-authenticate": "Bearer"})


def _network_of(request: Request) -> str:
    """One IPv6 client has a whole /64 to pick addresses from."""
    ip = parse_ip(request.client.host.partition("%")[0]) if request.client else None
    return ip.packed[:8].hex() if ip else ""


def _cookie(request: Request) -> str:
    """Browsers share cookies among a host's ports, so the name holds ours."""
    return f"namesieve-{(request.scope.get('server') or ('', 0))[1]}"


def _session_of(request: Request) -> str:
    return request.cookies.get(_cookie(request), "")


class Boundary:
    """Keeps other sites out: by DNS rebinding (Host), by forms and fetches (Origin), by frames."""

    def __init__(
        self,
        app: ASGIApp,
        hosts: Sequence[str],
        error_body: Callable[[str], object] = lambda text: {"error": text},
    ) -> None:
        self._app, self._error_body = app, error_body
        own = socket.gethostname().lower()
        self._hosts = {
            "localhost",
            own,
            f"{own}.local",
            *(host.lower().rstrip(".") for host in hosts),
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self._app
        if scope["type"] == "http" and (objection := self._objection(Request(scope))):
            app = JSONResponse(self._error_body(objection), 403)
        await app(scope, receive, send_with_headers)

    def _objection(self, request: Request) -> str | None:
        place = request.headers.get("host", "").lower()
        host = place[1:].partition("]")[0] if place.startswith("[") else place.partition(":")[0]
        is_known = parse_ip(host) or host.rstrip(".") in self._hosts
        if not is_known and request.scope["path"] != "/healthz":
            return "this host name is not known here; add it to web_hosts in the config"
        origin = request.headers.get("origin")
        if origin is not None and origin.lower().partition("://")[2] != place:
            return "requests from other sites are refused"
        return None
