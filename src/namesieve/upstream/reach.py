"""The filter profile's test at start: can an upstream be reached? No query is sent."""

import asyncio
import errno
from collections.abc import Awaitable, Callable

from namesieve.errors import StartError, UpstreamError
from namesieve.system.address import Address
from namesieve.system.tls import describe_failure
from namesieve.upstream.ports import connected_socket

CONNECT_TIMEOUT = 5.0
NO_SOCKET = 4
UNREACHABLE = 5

_SOCKET_ERRORS = (errno.EMFILE, errno.ENFILE, errno.EAFNOSUPPORT, errno.ENOBUFS, errno.ENOMEM)


async def require_reachable(
    address: Address, locate: Callable[[str], Awaitable[list[str]]]
) -> None:
    status, cause = UNREACHABLE, ""
    try:
        ips = [address.host] if address.ip else await locate(address.host)
    except UpstreamError as error:
        ips, cause = [], str(error)
    for ip in ips:
        try:
            if "udp" not in address.protocols:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    _, writer = await asyncio.open_connection(ip, address.port)
                writer.close()
            else:
                connected_socket(ip, address.port).close()
        except OSError as error:
            status = NO_SOCKET if error.errno in _SOCKET_ERRORS else UNREACHABLE
            cause = "timed out" if isinstance(error, TimeoutError) else describe_failure(error)
        else:
            return
    raise StartError(f"cannot reach the upstream {address}: {cause}; check -s", status)
