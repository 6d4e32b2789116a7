"""The two routes that followers ask. A question stays open until there is news."""

import asyncio
import hashlib
import io
import os
import re
import zipfile
from collections.abc import Callable
from typing import Any

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response

from namesieve.backup.packing import require_within_limits
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_bytes, require_file
from namesieve.service.offer import HOLD_SECONDS, MAX_TEXT, CheckIn
from namesieve.web.openapi import ZIP

# Where a zone or a dnsmasq config names a further file.
_INCLUDE = re.compile(
    rb'(?im)^[ \t]*(?:\$INCLUDE[ \t]+(?:"([^"\n]+)|([^\s";]+))'
    rb'|(?:addn-hosts|hostsdir)[ \t]*=[ \t]*"?([^\s"#]+(?: [^\s"#]+)*))'
)


class Feed:
    """All open questions share one wait for the server, and one zip."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call
        self._holding: asyncio.Future[Any] | None = None
        self._checking_in = asyncio.Lock()  # or a fleet would take all the dashboard's threads
        self._packing = asyncio.Lock()
        self._packed: object = None
        self._zip, self._digest = b"", ""

    async def news(self, request: Request, said: CheckIn) -> Response:
        address = request.client.host if request.client else "?"
        name = said.name and f"{address}, {said.name}"[:MAX_TEXT]
        said = msgspec.structs.replace(said, name=name)
        async with self._checking_in:
            reply = await run_in_threadpool(self._call, "check_in", said=said)
        if news := reply.get("news"):
            try:
                news["digest"] = await self._pack(reply["files"])
            except ConfigError as error:
                news["problem"] = str(error)
            return Response(msgspec.json.encode(news), media_type="application/json")
        if not self._holding or self._holding.done():
            hold = run_in_threadpool(self._call, "hold", HOLD_SECONDS + 10, turn=said.turn)
            self._holding = asyncio.ensure_future(hold)
        hung_up = asyncio.ensure_future(request.receive())
        await asyncio.wait([self._holding, hung_up], return_when=asyncio.FIRST_COMPLETED)
        if not hung_up.cancel():
            await run_in_threadpool(self._call, "hang_up", name=name, heard=reply["heard"])
        return Response(status_code=204)  # it asks again, and so shows its token again

    def files(self) -> Response:
        return Response(self._zip, media_type=ZIP)

    async def _pack(self, files: dict[str, Any]) -> str:
        async with self._packing:
            if files != self._packed:
                paths = {name: path for name, (path, _) in files.items()}
                self._zip, self._digest = await run_in_threadpool(_zip_of, paths)
                self._packed = files
            return self._digest


def _zip_of(paths: dict[str, str]) -> tuple[bytes, str]:
    """It has no dates, so the same files give the same digest."""
    for path in paths.values():
        require_file(path)
    require_within_limits(list(paths.values()), "a follower's copy", "serve the large ones by URL")
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, path in sorted(paths.items()):
            content = _with_relative_paths(read_bytes(path), os.path.dirname(path))
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return packed.getvalue(), hashlib.sha256(packed.getbuffer()).hexdigest()


def _with_relative_paths(content: bytes, folder: str) -> bytes:
    """So that they lead to the follower's copies."""
    start = os.fsencode(os.path.abspath(folder))

    def relative(match: re.Match[bytes]) -> bytes:
        typed = match[match.lastindex or 0]
        path = os.path.relpath(os.path.join(start, typed), start)
        return match[0].removesuffix(typed) + path.replace(os.fsencode(os.sep), b"/")

    return _INCLUDE.sub(relative, content)
