"""Find a host's addresses without needing that host to find them."""

import asyncio
import socket
from collections.abc import Sequence

from namesieve.errors import UpstreamError
from namesieve.system.address import Address
from namesieve.upstream.pool import Pool
from namesieve.upstream.resolution import Result
from namesieve.wire.codes import AAAA, RD, A
from namesieve.wire.query import Request, question_for
from namesieve.wire.scan import Message
from namesieve.wire.text import addresses_in


async def by_system(host: str) -> list[str]:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError as error:
        raise UpstreamError(f"cannot find the address of {host}: {error.strerror}") from None
    return list(dict.fromkeys(str(row[4][0]) for row in found))


async def by_upstreams(host: str, pool: Pool, upstreams: Sequence[Address]) -> list[str]:
    """Return no addresses if the upstreams know none or fail."""

    async def look_up(rtype: int) -> list[str]:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()

        def done(result: Result, _: str) -> None:
            if not future.done():
                future.set_result(result)

        pool.ask(upstreams, (), Request(question_for(host, rtype), RD), done)
        reply = await future
        return addresses_in(reply.records, rtype) if isinstance(reply, Message) else []

    four, six = await asyncio.gather(look_up(A), look_up(AAAA))
    return four + six
