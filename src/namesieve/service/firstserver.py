"""A follower's connection to the first server. No reply is trusted."""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import AsyncIterator

import httpx2
import msgspec

from namesieve.config.followed import link_to
from namesieve.config.schema import Config
from namesieve.errors import ConfigError, UpstreamError
from namesieve.lists.download import TOTAL_TIMEOUT, cause_of
from namesieve.service.offer import HOLD_SECONDS, MAX_TEXT, CheckIn, News
from namesieve.service.refresh import Locate
from namesieve.system import archives, stored
from namesieve.system.tls import Trust

TOKEN_VARIABLE = "NAMESIEVE_FOLLOW_TOKEN"
MAX_NEWS = 16 << 20

# With these the kernel notices a first server that has lost power, and wakes no process for it.
_PROBES = {"TCP_KEEPIDLE": 3, "TCP_KEEPALIVE": 3, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 5}
_KEEP_ALIVE = [
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *(
        (socket.IPPROTO_TCP, getattr(socket, k), v)
        for k, v in _PROBES.items()
        if hasattr(socket, k)
    ),
]


class FirstServer:
    """Its methods raise UpstreamError if it is away, and ConfigError if it cannot be followed."""

    def __init__(self, config: Config, locate: Locate) -> None:
        """This blocks."""
        self._url, self._locate = config.follow or "", locate
        self._token = (config.follow_token or os.environ.get(TOKEN_VARIABLE, "")).strip()
        if not (self._token and self._token.isascii() and self._token.isprintable()):
            raise ConfigError(
                "a token is needed; issue one under Settings on its dashboard, and put that in "
                f"follow_token or {TOKEN_VARIABLE}"
            )
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # a trust store is slow to read
        self._is_encrypted = self._url.lower().startswith("https")
        if self._is_encrypted:
            self._context = Trust(config.follow_ca or config.ca_file).context("http/1.1")

    @contextlib.asynccontextmanager
    async def connection(self) -> AsyncIterator[None]:
        """It goes through no proxy, and follows no redirect."""
        transport = httpx2.AsyncHTTPTransport(self._context, socket_options=_KEEP_ALIVE)
        timeout = httpx2.Timeout(HOLD_SECONDS + 15, connect=3)
        self._client = httpx2.AsyncClient(transport=transport, timeout=timeout, trust_env=False)
        self._addresses: list[str] = []
        self._has_replied = False
        async with self._client:
            yield

    async def news(self, said: CheckIn) -> News | None:
        body = await self._post("news", msgspec.json.encode(said), MAX_NEWS)
        try:
            return stored.decode(body, News) if body or not said.turn else None
        except ValueError as error:
            raise ConfigError(
                f"its reply cannot be read: {error}; run one release on both"
            ) from None

    async def files(self) -> bytes:
        return await self._post("files", b"", archives.MAX_BYTES)

    async def _post(self, route: str, content: bytes, most: int) -> bytes:
        body = bytearray()
        try:
            async with asyncio.timeout(TOTAL_TIMEOUT), self._open(route, content) as response:
                async for chunk in response.aiter_raw():  # so nothing is unpacked
                    if len(body) + len(chunk) > most:
                        raise ConfigError(f"its reply is over {most >> 20} MB, which is the limit")
                    body += chunk
        except (TimeoutError, httpx2.TimeoutException):
            raise UpstreamError("it does not answer") from None
        except (httpx2.HTTPError, httpx2.InvalidURL, OSError, ValueError) as error:
            raise UpstreamError(self._cause_of(error)) from None
        self._has_replied = True
        if response.is_success:
            return bytes(body)
        cause = f"HTTP status {response.status_code}, so no dashboard of 0.2 or later is there"
        with contextlib.suppress(msgspec.MsgspecError, KeyError, ValueError):
            if response.status_code != 404:
                cause = msgspec.json.decode(body, type=dict[str, str])["error"][:MAX_TEXT]
        raise (UpstreamError if response.is_server_error else ConfigError)(cause)

    def _cause_of(self, error: Exception) -> str:
        if isinstance(error, httpx2.RemoteProtocolError | httpx2.ReadError):
            may_want_tls = not (self._has_replied or self._is_encrypted)
            return "it hung up" + "; if it has a certificate, write https://" * may_want_tls
        cause = cause_of(error).replace("--ca-file", "--ca or follow_ca")
        return cause + "; if it has no certificate, write http://" * ("wrong version" in cause)

    @contextlib.asynccontextmanager
    async def _open(self, route: str, content: bytes) -> AsyncIterator[httpx2.Response]:
        url = httpx2.URL(f"{link_to(self._url)}/api/v1/follow/{route}")
        host = url.raw_host.decode()
        headers = {"host": url.netloc.decode(), "authorization": f"Bearer {self._token}"}
        self._addresses = self._addresses or await self._locate(host)
        while True:
            request = self._client.build_request(
                "POST",
                url.copy_with(host=self._addresses[0]),
                content=content,
                headers={**headers, "accept-encoding": "identity"},
                extensions={"sni_hostname": self._url.partition("#")[2] or host},
            )
            try:
                response = await self._client.send(request, stream=True)
                break
            except (httpx2.ConnectError, httpx2.ConnectTimeout):
                if not (others := self._addresses[1:]):
                    raise
                self._addresses = others
        async with contextlib.aclosing(response):
            yield response
