"""A request's body, up to a limit."""

from starlette.exceptions import HTTPException
from starlette.requests import Request

MAX_BODY = 128 << 10


async def body_of(request: Request, most: int = MAX_BODY) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise HTTPException(413, "the request is too large")
    return bytes(body)
