"""Which of Pi-hole's paths leads where, and the form of its replies."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from namesieve.errors import NamesieveError, without_passwords
from namesieve.service.dashboard import WebSetup
from namesieve.web.api import Api
from namesieve.web.bodies import body_of
from namesieve.web.lock import Boundary, Lock
from namesieve.web.pihole import blocking
from namesieve.web.pihole.figures import Figures, TopList, version
from namesieve.web.pihole.logins import SessionIds, session_report
from namesieve.web.pihole.records import RecordEntries
from namesieve.wire.text import printable

_ERROR_KEYS = {401: "unauthorized", 403: "forbidden", 404: "not_found", 429: "rate_limiting"}


class _PiholeLogin(msgspec.Struct):
    password: str


def with_pihole_api(ours: ASGIApp, setup: WebSetup, api: Api, lock: Lock) -> ASGIApp:
    """Everything under /api/ is Pi-hole's, except for /api/v1/."""
    theirs = Boundary(PiholeApp(setup, api, lock), setup.hosts, partial(_error, 403))

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "") + "/"
        is_theirs = path.startswith("/api/") and not path.startswith("/api/v1/")
        await (theirs if is_theirs and scope["type"] == "http" else ours)(scope, receive, send)

    return app


def _error(status: int, message: str) -> dict[str, Any]:
    key = _ERROR_KEYS.get(status, "bad_request" if status < 500 else "internal_error")
    return {"error": {"key": key, "message": printable(without_passwords(message)), "hint": None}}


class PiholeApp:
    """Answers one request. Each pause and each edit goes through `Api`, which may refuse it."""

    def __init__(self, setup: WebSetup, api: Api, lock: Lock) -> None:
        self._api, self._lock, self._ids = api, lock, SessionIds(lock.key_of)
        self._figures = Figures(api, setup.database)
        self._records = RecordEntries(api, setup.source)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, headers = time.monotonic(), None
        try:
            status, result = await self._answer(Request(scope, receive))
        except HTTPException as error:
            status, headers = error.status_code, error.headers
            result = _error(status, error.detail)
        except NamesieveError as error:
            status, result = 400, _error(400, str(error))
        except (msgspec.MsgspecError, UnicodeError, RecursionError, ClientDisconnect) as error:
            status, result = 400, _error(400, f"cannot read the request: {error}")
        result["took"] = round(time.monotonic() - started, 6)
        response = Response(None, 204) if status == 204 else JSONResponse(result, status, headers)
        if sid := result.get("session", {}).get("sid"):
            is_secure = scope["scheme"] == "https"
            response.set_cookie(
                "sid", sid, path="/api", secure=is_secure, httponly=True, samesite="strict"
            )
        await response(scope, receive, send)

    async def _answer(self, request: Request) -> tuple[int, dict[str, Any]]:
        path, body = request.scope["path"].rstrip("/").split("/")[2:], await body_of(request)
        if path == ["auth"] and request.method in ("GET", "POST", "DELETE"):
            return await self._auth(request, body)
        handler = self._handler(request, path, body)
        if not self._ids.renew(request, body):
            raise HTTPException(401, "Unauthorized")
        result = await run_in_threadpool(handler)
        return {"PUT": 201, "DELETE": 204}.get(request.method, 200), result or {}

    def _handler(self, request: Request, path: list[str], body: bytes) -> Callable[[], Any]:
        def top_list() -> TopList:
            return msgspec.convert(dict(request.query_params), TopList, strict=False)

        match request.method, *path:
            case "GET", "info", "version":
                return version
            case "GET", "stats", "summary":
                return self._figures.summary
            case "GET", "stats", "top_domains":
                return lambda: self._figures.top_domains(top_list())
            case "GET", "stats", "top_clients":
                return lambda: self._figures.top_clients(top_list())
            case "GET", "stats", "upstreams":
                return self._figures.upstreams
            case "GET", "dns", "blocking":
                return partial(blocking.state, self._api)
            case "POST", "dns", "blocking":
                return partial(blocking.switch, self._api, body)
            case "GET", "config", "dns", "hosts" | "cnameRecords":
                return partial(self._records.report, path[2])
            case "PUT" | "DELETE", "config", "dns", "hosts" | "cnameRecords", _, *_:
                edit = self._records.add if request.method == "PUT" else self._records.remove
                return partial(edit, path[2], "/".join(path[3:]))
        raise HTTPException(404, "Not found")

    async def _auth(self, request: Request, body: bytes) -> tuple[int, dict[str, Any]]:
        if request.method == "POST":
            typed = msgspec.json.decode(body or b"{}", type=_PiholeLogin).password
            try:
                await self._lock.require_password(request, typed)
            except HTTPException as error:
                if error.status_code != 401:
                    raise
                return 401, session_report(None, error.detail)
            return 200, session_report(self._ids.open())
        if not (sid := self._ids.renew(request, body)):
            return 401, session_report(None, "there is no such session; log in")
        if request.method == "GET":
            return 200, session_report(sid)
        self._ids.close(sid)
        return 204, {}
