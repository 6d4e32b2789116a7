"""Which URL leads where, and which of them need the token."""

import mimetypes
import pathlib
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from namesieve.errors import NamesieveError, without_passwords
from namesieve.service.dashboard import WebSetup
from namesieve.service.offer import CheckIn
from namesieve.system import archives
from namesieve.web import metrics, openapi
from namesieve.web.api import Api, Arguments, Text
from namesieve.web.bodies import MAX_BODY, body_of
from namesieve.web.feed import Feed
from namesieve.web.lock import Boundary, Lock
from namesieve.web.pihole.app import with_pihole_api
from namesieve.wire.text import printable

_STATIC = pathlib.Path(__file__).with_name("static")


class _Login(Arguments, frozen=True):
    token: str = ""
    code: Text = ""  # from the link of `namesieve dashboard`


def _json(value: object, status: int = 200, headers: Any = None) -> Response:
    return Response(msgspec.json.encode(value), status, headers, "application/json")


async def _arguments(request: Request, kind: Any) -> Any:
    try:
        if request.method != "POST":
            return msgspec.convert(dict(request.query_params), kind, strict=False)
        body = await body_of(request, archives.MAX_BYTES if kind is bytes else MAX_BODY)
        return body if kind is bytes else msgspec.json.decode(body or b"{}", type=kind)
    except (msgspec.MsgspecError, UnicodeError, RecursionError, ClientDisconnect) as error:
        raise HTTPException(400, f"cannot read the request: {error}") from None


def _on_error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        text = printable(without_passwords(error.detail))
        return _json({"error": text}, error.status_code, error.headers)
    return _json({"error": printable(str(error))}, 400)


def _constant(path: str, content: bytes, media_type: str | None) -> Route:
    async def endpoint(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return Route(path, endpoint)


def make_app(setup: WebSetup) -> ASGIApp:
    api, lock = Api(setup), Lock(setup.token, setup.state_dir)

    def locked(method: str, name: str, handler: Callable[[Any], Any]) -> Route:
        kind = openapi.argument_type(handler)

        async def endpoint(request: Request) -> Response:
            lock.require_access(request)
            result = await run_in_threadpool(handler, await _arguments(request, kind))
            if isinstance(result, bytes):
                headers = {"content-disposition": 'attachment; filename="namesieve.zip"'}
                return Response(result, headers=headers, media_type=openapi.ZIP)
            response = _json(result)
            if handler in (api.password, api.restore):
                lock.stay_logged_in(request, response)
            return response

        return Route(f"/api/v1/{name}", endpoint, methods=[method])

    async def log_in(request: Request) -> Response:
        login, response = await _arguments(request, _Login), _json({})
        if login.code:
            redeem = partial(run_in_threadpool, api.call, "redeem_login", code=login.code)
            await lock.log_in_by_link(request, redeem, response)
        else:
            await lock.log_in(request, login.token, response)
        return response

    async def log_out(request: Request) -> Response:
        lock.log_out(request, response := _json({}))
        return response

    feed = Feed(api.call)

    async def send_news(request: Request) -> Response:
        lock.require_follower(request)
        return await feed.news(request, await _arguments(request, CheckIn))

    async def send_files(request: Request) -> Response:
        lock.require_follower(request)
        return feed.files()

    def measure(_: Request) -> Response:
        return Response(metrics.render(api.call("stats")), media_type=metrics.MEDIA_TYPE)

    def check_health(_: Request) -> Response:
        api.call("ping", 2)
        return PlainTextResponse("ok\n")

    # Each file has a route of its own, so no path from a request ever reaches the disk.
    types = mimetypes.MimeTypes()
    files = [
        _constant(
            "/" + file.name.removesuffix("index.html"),
            file.read_bytes(),
            types.guess_type(file.name)[0],
        )
        for file in _STATIC.iterdir()
    ]
    description = msgspec.json.encode(openapi.describe(api.routes()))
    routes = [
        *(locked(method, name, handler) for (method, name), handler in api.routes().items()),
        Route("/api/v1/login", log_in, methods=["POST"]),
        Route("/api/v1/logout", log_out, methods=["POST"]),
        Route("/api/v1/follow/news", send_news, methods=["POST"]),
        Route("/api/v1/follow/files", send_files, methods=["POST"]),
        _constant("/api/v1/openapi.json", description, "application/json"),
        Route("/metrics", measure),
        Route("/healthz", check_health),
        *files,
    ]
    handlers = {HTTPException: _on_error, NamesieveError: _on_error}
    ours = Boundary(Starlette(routes=routes, exception_handlers=handlers), setup.hosts)
    return with_pihole_api(ours, setup, api, lock)
