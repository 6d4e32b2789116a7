"""How commands and the dashboard reach a running server.

It listens on a loopback port, and leaves that port and a secret in a file of the state folder that
only its user can read. A request and its reply are one line of JSON each.
"""

import asyncio
import contextlib
import glob
import hmac
import logging
import os
import secrets
import socket
import sys
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from namesieve.errors import NamesieveError
from namesieve.system import stored
from namesieve.system.tasks import start_task
from namesieve.wire.text import printable

log = logging.getLogger("namesieve")

Handler = Callable[[str, dict[str, Any]], Awaitable[Any]]

RETRY_SECONDS = 10.0

_MAX_CALLERS = 64


class Contact(stored.Stored, frozen=True):
    """What a command needs to reach one running server."""

    pid: int
    port: int
    secret: str

    def call(self, verb: str, seconds: float = 30, **arguments: object) -> Any:
        """This blocks. Raises OSError if the server is gone, and NamesieveError if it refuses."""
        with socket.create_connection(("127.0.0.1", self.port), seconds) as sock:
            sock.sendall(msgspec.json.encode([self.secret, verb, arguments]) + b"\n")
            with sock.makefile("rb") as stream:
                line = stream.readline()
        try:
            error, result = msgspec.json.decode(line, type=tuple[str | None, Any])
        except msgspec.MsgspecError:
            raise ConnectionResetError from None
        if error:
            raise NamesieveError(error)
        return result


class ControlServer:
    """Answers callers that know the secret, and says so if it cannot tell them where it is."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._path: str | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._callers: dict[asyncio.StreamWriter, None] = {}

    async def start(self, state_dir: str) -> None:
        self._server = await asyncio.start_server(self._answer, "127.0.0.1", 0)
        port = self._server.sockets[0].getsockname()[1]
        self.contact = Contact(os.getpid(), port, secrets.token_urlsafe(32))
        try:
            self._publish(state_dir)
        except OSError as error:
            log.warning(
                "cannot write to %s: %s; until that is mended, pause, resume, flush and stats "
                "cannot reach this server",
                *(os.path.join(state_dir, "running"), error.strerror),
            )
            self._retrying = start_task(self._publish_later(state_dir), "writing the contact file")

    def _publish(self, state_dir: str) -> None:
        contacts(state_dir)  # clears away the files of killed servers
        path = os.path.join(state_dir, "running", f"{self.contact.pid}-{self.contact.port}.json")
        stored.save(path, self.contact)
        self._path = path

    async def _publish_later(self, state_dir: str) -> None:
        while not self._path:
            await asyncio.sleep(RETRY_SECONDS)
            with contextlib.suppress(OSError):
                self._publish(state_dir)
        log.info("commands can reach this server now")

    def close(self) -> None:
        if self._retrying:
            self._retrying.cancel()
        self._server.close()
        for caller in self._callers:
            caller.close()
        if self._path:
            with contextlib.suppress(OSError):
                os.unlink(self._path)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._callers) >= _MAX_CALLERS:
            next(iter(self._callers)).close()
        self._callers[writer] = None
        try:
            async with asyncio.timeout(5):
                line = await reader.readline()
            secret, verb, arguments = msgspec.json.decode(
                line, type=tuple[str, str, dict[str, Any]]
            )
            if hmac.compare_digest(secret.encode(), self.contact.secret.encode()):
                try:
                    reply = [None, await self._handler(verb, arguments)]
                except NamesieveError as error:
                    reply = [printable(str(error)), None]
                except Exception as error:
                    log.exception("internal error in %r", verb)
                    reply = [f"internal error ({type(error).__name__}); see the server's log", None]
                writer.write(msgspec.json.encode(reply) + b"\n")
        except (OSError, ValueError, msgspec.MsgspecError, asyncio.CancelledError):
            pass
        finally:
            del self._callers[writer]
            writer.close()


def contacts(state_dir: str) -> list[Contact]:
    """The servers that use a state folder. Files of those that were killed are cleared away."""
    found = []
    for path in sorted(glob.glob(os.path.join(glob.escape(state_dir), "running", "*.json"))):
        with contextlib.suppress(OSError, msgspec.MsgspecError):
            with open(path, "rb") as file:
                contact = msgspec.json.decode(file.read(), type=Contact)
            if _is_alive(contact.pid):
                found.append(contact)
            else:
                os.unlink(path)
    return found


def _is_alive(pid: int) -> bool:
    try:
        if sys.platform != "win32":  # where this call would end the process
            os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
