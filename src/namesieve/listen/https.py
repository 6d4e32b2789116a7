"""The HTTP listener: HTTP/2 and HTTP/1.1, on the same caps as every other connection."""

import asyncio
import contextlib
from collections.abc import Sequence
from http import HTTPStatus

import h11

from namesieve.listen import doh
from namesieve.listen.connections import Connections
from namesieve.listen.doh import HttpRequest, HttpResponse
from namesieve.listen.http2 import Http2
from namesieve.listen.tcp import TcpSession
from namesieve.pipeline.access import with_id
from namesieve.system.address import Address, Network
from namesieve.wire.reply import ENCRYPTED

_PREFACE = b"PRI * HTTP/2.0"


class HttpSession(TcpSession):
    """A DoH connection. Its first bytes tell which version of HTTP it speaks."""

    carrier = ENCRYPTED

    def __init__(
        self, connections: Connections, client: str, address: Address, proxies: Sequence[Network]
    ) -> None:
        super().__init__(connections, client)
        self.is_proxy = doh.is_among(client, proxies)
        self._address = address
        self._proxies = proxies
        self._first_bytes = b""
        self._version: _Http1 | Http2 | None = None

    def data_received(self, data: bytes) -> None:
        if self._version is None:
            data = self._first_bytes = self._first_bytes + data
            if len(data) < len(_PREFACE) and _PREFACE.startswith(data):
                return
            is_http2 = data.startswith(_PREFACE)
            self._version = Http2(self) if is_http2 else _Http1(self)
            self._first_bytes = b""
        self._version.feed(data)
        self.carry_on()

    def may_serve(self) -> bool:
        return super().may_serve() and not (self.pending and isinstance(self._version, _Http1))

    def serve(self) -> None:
        while self._version and self.may_serve() and (taken := self._version.take()):
            key, request = taken
            response = self._respond(key, request)
            if response:
                response.body = b"" if request.method == "HEAD" else response.body
                self.note_activity()
                self._version.send(key, response)
            else:
                self.pending += 1

    def deliver(self, reply: bytes, token: object) -> None:
        assert self._version
        assert isinstance(token, int)
        self.pending -= 1
        self.note_activity()
        self._version.send(token, doh.answer(reply, self.resolver.policy.is_personal))
        asyncio.get_running_loop().call_soon(self.carry_on)

    def end(self) -> None:
        if isinstance(self._version, Http2):
            self._version.say_goodbye()
        super().end()

    def _respond(self, key: int, request: HttpRequest) -> HttpResponse | None:
        if self._address.scheme == "http" and not self.is_proxy:
            return doh.refusal(403, "plain HTTP is only for the trusted proxies")
        query = doh.query_in(request, self._address.path)
        if isinstance(query, HttpResponse):
            return query
        client = doh.client_behind(request, self.client, self._proxies)
        # A proxy's server name says nothing of those behind it.
        id = doh.id_in(request, self._address.path) or ("" if self.is_proxy else self.client_id)
        reply = self.resolver.handle(query, with_id(client, id), self, key)
        return None if reply is None else doh.answer(reply, self.resolver.policy.is_personal)


class _Http1:
    """HTTP/1.1: one request at a time, each answered before the next is read."""

    def __init__(self, session: HttpSession) -> None:
        self._session = session
        self._http = h11.Connection(h11.SERVER)
        self._request = HttpRequest()

    def feed(self, data: bytes) -> None:
        self._http.receive_data(data)

    def take(self) -> tuple[int, HttpRequest] | None:
        http = self._http
        while (
            http.their_state in (h11.IDLE, h11.SEND_BODY) and http.our_state is not h11.MUST_CLOSE
        ):
            try:
                event = http.next_event()
            except h11.RemoteProtocolError as error:
                self.send(0, doh.refusal(error.error_status_hint, "this is not sound HTTP"))
                break
            if isinstance(event, h11.Request):
                self._request = HttpRequest.of(event.method, event.target, event.headers)
                if http.they_are_waiting_for_100_continue:
                    go_on = h11.InformationalResponse(status_code=100, headers=[])
                    self._session.write(http.send(go_on) or b"")
            elif isinstance(event, h11.Data):
                if not self._request.is_too_large:  # the rest is read and dropped
                    self._request.body += event.data
            elif isinstance(event, h11.EndOfMessage):
                return 0, self._request
            else:
                break
        return None

    def send(self, key: int, response: HttpResponse) -> None:
        http, status = self._http, response.status
        head = h11.Response(
            status_code=status, headers=response.headers, reason=HTTPStatus(status).phrase
        )
        with contextlib.suppress(h11.LocalProtocolError):
            events = (head, h11.Data(response.body), h11.EndOfMessage())
            self._session.write(b"".join(http.send(event) or b"" for event in events))
        if http.our_state is http.their_state is h11.DONE:
            http.start_next_cycle()
        else:
            self._session.hang_up()
