"""Fetch a list, and keep it only if it is one."""

import asyncio
import contextlib
import importlib.util
import os
import ssl
from collections.abc import Awaitable, Callable
from typing import IO
from urllib.request import getproxies, proxy_bypass_environment  # type: ignore[attr-defined]

import httpx2
import msgspec

from namesieve.errors import ConfigError, NamesieveError, without_passwords
from namesieve.lists import decode
from namesieve.lists.compiled import CompiledList, Report
from namesieve.lists.copies import Copy, Receipt
from namesieve.system.build import __version__
from namesieve.system.files import close_durably, part_file
from namesieve.system.tls import Trust, describe_failure

SILENCE_TIMEOUT = 30.0
TOTAL_TIMEOUT = 900.0
MAX_REDIRECTS = 10
FEW_RULES = 10


class Download(msgspec.Struct, frozen=True):
    """One try to fetch a list. The stored copy is replaced only by a whole list that compiles."""

    url: str
    copy: Copy
    trust: Trust
    locate: Callable[[str], Awaitable[list[str]]]
    compile: Callable[[str], CompiledList]  # blocks
    progress: Callable[[int, int | None], None]  # bytes so far, and in all

    async def run(self, old: Report | None, now: float) -> bool:
        """Return whether the copy changed. Raises ConfigError with the cause of a failure."""
        with contextlib.ExitStack() as stack:
            try:
                file, path = stack.enter_context(part_file(self.copy.folder))
            except OSError as error:
                raise ConfigError(
                    f"cannot write to {self.copy.folder}: {error.strerror}; "
                    "check its owner and its disk, or choose another --state-dir"
                ) from None
            return await self._run(file, path, old, now)

    async def _run(self, file: IO[bytes], path: str, old: Report | None, now: float) -> bool:
        try:
            receipt = self.copy.receipt() if old else Receipt()
            with file:
                async with asyncio.timeout(TOTAL_TIMEOUT):
                    fresh = await self._fetch(receipt, file)
                await asyncio.to_thread(close_durably, file)
            if fresh:
                if not os.stat(path).st_size:
                    raise ConfigError("it is empty")
                compiled = await asyncio.to_thread(self.compile, path)
                self._require_list(compiled.contents.report, old)
                os.replace(path, self.copy.path)
            checked = msgspec.structs.replace(fresh or receipt, checked=now)
            await asyncio.to_thread(self.copy.keep_receipt, checked)
        except (TimeoutError, httpx2.TimeoutException):
            raise ConfigError("the server stopped answering") from None
        except (httpx2.HTTPError, httpx2.InvalidURL, OSError, ValueError) as error:
            raise ConfigError(without_passwords(cause_of(error))) from None
        except NamesieveError as error:
            raise ConfigError(str(error).replace(path, "the download")) from None
        return fresh is not None

    def _require_list(self, new: Report, old: Report | None) -> None:
        """An error message that comes with status 200 may have a name or two in it."""
        if not new.rules:
            raise ConfigError("it holds no rule")
        if old and new.rules < FEW_RULES and new.rules * 100 < old.rules:
            raise ConfigError(
                f"its rules fell from {old.rules:,} to {new.rules}, as in an error message "
                f"(if that is right, delete {self.copy.path})"
            )

    async def _fetch(self, receipt: Receipt, file: IO[bytes]) -> Receipt | None:
        """Return None if our copy is still current."""
        conditions = {b"if-none-match": receipt.etag, b"if-modified-since": receipt.last_modified}
        headers = {k: v.encode("latin-1", "replace") for k, v in conditions.items() if v}
        is_conditional = bool(headers)
        headers |= {b"user-agent": f"namesieve/{__version__}".encode(), b"accept-encoding": b"gzip"}
        context = await asyncio.to_thread(self.trust.context, "http/1.1")
        async with (
            httpx2.AsyncClient(
                transport=_Transport(context, self.locate, self.url),
                timeout=SILENCE_TIMEOUT,
                follow_redirects=True,
                max_redirects=MAX_REDIRECTS,
            ) as client,
            client.stream("GET", self.url, headers=headers) as response,
        ):
            if response.status_code == 304 and is_conditional:
                return None
            if response.status_code != 200:
                raise ConfigError(f"HTTP status {response.status_code}")
            response.headers.encoding = "latin-1"  # so that any byte can be sent back
            length = response.headers.get("content-length", "")
            total = int(length) if length.isdigit() else None
            last = b""
            # Packed bytes are kept packed; the reader of lists unpacks them within its limits.
            async for last in response.aiter_raw():
                if max(total or 0, file.tell() + len(last)) > decode.MAX_BYTES:
                    raise ConfigError(f"it is over {decode.MAX_BYTES >> 20} MB, which is the limit")
                file.write(last)
                self.progress(file.tell(), total)
            if total is None and "transfer-encoding" not in response.headers:
                self._require_whole(file, last)
            return Receipt(0, response.headers.get("etag"), response.headers.get("last-modified"))

    def _require_whole(self, file: IO[bytes], last: bytes) -> None:
        """A body that ends with its connection shows no length, and may have been cut."""
        size = file.tell()
        file.seek(0)
        if file.read(2) == b"\x1f\x8b" or not os.path.exists(self.copy.path):
            return
        old_size = os.stat(self.copy.path).st_size
        if size <= old_size * 0.6 or (size < old_size and not last.endswith(b"\n")):
            raise ConfigError("it came without a length and looks cut off")


class _Transport(httpx2.AsyncBaseTransport):
    """Finds hosts through our own upstreams, since the system's resolver may be us."""

    def __init__(
        self, context: ssl.SSLContext, locate: Callable[[str], Awaitable[list[str]]], url: str
    ) -> None:
        self._context = context
        self._locate = locate
        self._needs_tls = url.lower().startswith("https")
        self._used: list[httpx2.AsyncHTTPTransport] = []

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        url = request.url
        if self._needs_tls and url.scheme != "https":
            raise ConfigError("it redirects from HTTPS to plain HTTP")
        host, proxy = url.raw_host.decode(), _proxy_for(url)
        self._used.append(transport := httpx2.AsyncHTTPTransport(self._context, proxy=proxy))
        if proxy:
            try:
                return await transport.handle_async_request(request)
            except (httpx2.ConnectError, httpx2.ProxyError) as error:
                place = proxy.url.netloc.decode()
                raise ConfigError(f"through the proxy {place}: {cause_of(error)}") from None
        *others, last = await self._locate(host)

        async def send(ip: str) -> httpx2.Response:
            extensions = {**request.extensions, "sni_hostname": host}
            return await transport.handle_async_request(
                httpx2.Request(
                    "GET", url.copy_with(host=ip), headers=request.headers, extensions=extensions
                )
            )

        for ip in others:
            with contextlib.suppress(httpx2.ConnectError, httpx2.ConnectTimeout):
                return await send(ip)
        return await send(last)

    async def aclose(self) -> None:
        for transport in self._used:
            await transport.aclose()


def _proxy_for(url: httpx2.URL) -> httpx2.Proxy | None:
    """As curl reads the environment. No message quotes the value, which may hold a password."""
    proxies = getproxies()
    kind = url.scheme if url.scheme in proxies else "all"
    if kind not in proxies or proxy_bypass_environment(url.netloc.decode()):
        return None
    text = proxies[kind].strip()
    try:
        proxy = httpx2.Proxy(text if "://" in text else f"http://{text}")
        if not proxy.url.host or (proxy.url.port or 0) > 65535 or b"@" in proxy.url.raw_path:
            raise ValueError
    except (ValueError, httpx2.InvalidURL):
        raise ConfigError(
            f"cannot use {kind}_proxy; write it like http://USER:PASSWORD@HOST:PORT, with "
            "http, https or socks5, and with %2F for a / in the password"
        ) from None
    if proxy.url.scheme.startswith("socks") and not importlib.util.find_spec("socksio"):
        raise ConfigError(f"{kind}_proxy is a SOCKS proxy; install socksio, or use an HTTP proxy")
    return proxy


def cause_of(error: BaseException) -> str:
    inner: BaseException | None = error
    while inner and not (isinstance(inner, OSError) and inner.errno):
        inner = inner.__cause__ or inner.__context__
    return describe_failure(inner or error)
