"""Keep the dashboard's process running. We bind its socket; it does all the rest."""

import asyncio
import contextlib
import logging
import os
import re
import secrets
import socket
import subprocess
import sys
import time

import msgspec

from namesieve.config.settings import Settings
from namesieve.config.source import Source
from namesieve.errors import ConfigError, StartError
from namesieve.listen.sockets import Binding, bind_all
from namesieve.service.control import Contact
from namesieve.system import children
from namesieve.system.address import Address, host_and_port
from namesieve.system.files import replacing
from namesieve.system.tasks import start_task
from namesieve.system.threads import event_after
from namesieve.system.tls import Identity

log = logging.getLogger("namesieve")

TOKEN_VARIABLE = "NAMESIEVE_TOKEN"


class WebSetup(msgspec.Struct, frozen=True):
    """What the dashboard's process is started with, on its standard input."""

    source: Source
    contact: Contact
    token: str
    bind: str  # as Hypercorn takes it
    hosts: list[str]
    identity: Identity | None
    database: str
    state_dir: str


def token_path(state_dir: str | None) -> str:
    return os.path.join(state_dir or "", "token")


def _token(state_dir: str | None) -> str:
    if token := os.environ.get(TOKEN_VARIABLE, "").strip():
        return token
    path = token_path(state_dir)
    try:
        with contextlib.suppress(FileNotFoundError), open(path, errors="replace") as stored:
            if token := stored.read().strip():
                return token
        with replacing(path) as file:
            file.write((token := secrets.token_urlsafe(32)).encode() + b"\n")
    except OSError as error:
        raise ConfigError(
            f"cannot keep the dashboard's token in {path}: {error.strerror}; "
            f"set {TOKEN_VARIABLE}, or choose another --state-dir"
        ) from None
    return token


class DashboardProcess:
    """Holds the dashboard's socket, and starts its process again whenever that ends."""

    def __init__(self, source: Source) -> None:
        self.url: str | None = None
        self._source = source
        self._binding: Binding | None = None
        self._setup: WebSetup | None = None
        self._task: asyncio.Task[None] | None = None

    async def bind(self, address: Address | None) -> None:
        try:
            await self._bind(address)
        except StartError as error:
            cause = re.split(r"[.,] (?:Stop|Give|Set|Run)", str(error))[0]
            raise StartError(
                f"web: {cause}; choose another address or port", error.exit_status
            ) from None

    async def _bind(self, address: Address | None) -> None:
        old = self._binding
        if address != (old and old.wanted):
            if old and address and address.port == old.address.port:
                # Make sure of the address before giving up the port.
                bind_all([msgspec.structs.replace(address, port=0)], 1)[0].close()
                await self.close()
            new = bind_all([address], 1)[0] if address else None
            await self.close()
            self._binding = new

    async def configure(self, settings: Settings, contact: Contact) -> None:
        if not (binding := self._binding):
            return
        config, identity = settings.config, settings.credentials.identity
        place = host_and_port(binding.address.host, binding.address.port)
        self.url = f"{'https' if identity else 'http'}://{place}/"
        # Windows cannot hand a socket down, so there the process binds for itself.
        bind = place if sys.platform == "win32" else f"fd://{binding.sets[0][0].fileno()}"
        token = _token(config.state_dir)
        setup = WebSetup(
            self._source,
            contact,
            token,
            bind,
            config.web_hosts,
            identity,
            config.query_log_path,
            config.state_dir or "",
        )
        if setup != self._setup:
            await self._stop()
            self._setup = setup
            self._task = start_task(self._keep(setup, binding.sets[0][0]), "the dashboard")

    async def close(self) -> None:
        await self._stop()
        if self._binding:
            self._binding.close()
        self._binding = self.url = None

    async def _stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._task = self._setup = None

    async def _keep(self, setup: WebSetup, sock: socket.socket) -> None:
        if sys.platform == "win32":
            sock.close()
        delay = 0.25
        while True:
            process: subprocess.Popen[bytes] | None = None
            try:
                inherited = [] if sys.platform == "win32" else [sock.fileno()]
                process = children.spawn("namesieve.web.main", pass_fds=inherited)
                assert process.stdin
                process.stdin.write(msgspec.json.encode(setup) + b"\n")
                process.stdin.flush()
                started = time.monotonic()
                await event_after(process.wait).wait()
                delay = max(delay - (time.monotonic() - started), 0.25)
                cause = "has ended"
            except OSError as error:
                cause = f"cannot start ({error.strerror})"
            finally:
                if process:
                    await asyncio.to_thread(children.end, process, 1)
            log.warning("the dashboard %s; it is started again in %.0f s", cause, delay)
            await asyncio.sleep(delay)
            delay = min(delay * 2 + 2, 60)
