"""DNS over HTTPS (RFC 8484): HTTP/2, or HTTP/1.1 with a server that has nothing else."""

import asyncio
import base64
import ssl
from urllib.parse import unquote_to_bytes

import h2.config
import h2.connection
import h2.errors
import h2.events
import h2.exceptions
import h11

from namesieve.errors import UpstreamError
from namesieve.system.address import host_and_port
from namesieve.upstream.goaway import Draining
from namesieve.upstream.link import Link, Transaction
from namesieve.upstream.tcp import TcpConnection, TcpTransport
from namesieve.wire.codes import MAX_MESSAGE
from namesieve.wire.reply import aged_message

ALPN = ("h2", "http/1.1")
MEDIA_TYPE = "application/dns-message"

_MAX_STREAMS = 100  # until the server names its own limit
_LAST_STREAM = 2**30
_HINTS = {401: "; check the user and the password", 404: "; check the path"}


class HttpsTransport(TcpTransport):
    """It remembers a server that lacks HTTP/2, which needs more connections."""

    lacks_http2 = False

    def open(self, ip: str) -> Link:
        return HttpsLink(self, ip)


class _Response:
    """What has come so far of one HTTP response."""

    def __init__(self) -> None:
        self.status = self.age = 0
        self.body = b""

    def take_head(self, status: int, headers: dict[bytes, bytes]) -> None:
        self.status = status
        age = headers.get(b"age", b"")
        self.age = int(age[:10]) if age.isdigit() else 0  # the time in HTTP caches: section 5.1


class HttpsLink(TcpConnection):
    """A connection with a stream for each query, or one query at a time in HTTP/1.1."""

    transport: HttpsTransport

    def __init__(self, transport: HttpsTransport, ip: str) -> None:
        super().__init__(transport, ip)
        self._http2: h2.connection.H2Connection | None = None
        self._http1 = h11.Connection(h11.CLIENT)
        self._responses: dict[int, _Response] = {}
        address = transport.address
        self._authority = host_and_port(address.tls_name, address.port).removesuffix(":443")
        self._headers = [("accept", MEDIA_TYPE), ("content-type", MEDIA_TYPE)]
        if address.login:
            login = base64.b64encode(unquote_to_bytes(address.login)).decode()
            self._headers.append(("authorization", f"Basic {login}"))  # RFC 7617

    def tls_context(self) -> ssl.SSLContext:
        return self.transport.dialer.trust.context(*ALPN)

    def has_room(self) -> bool:
        # HTTP/1.1 carries one query at a time, so it gets more connections before longer queues.
        load = len(self.pending) + len(self.waiting)
        return not self.transport.lacks_http2 or load <= len(self.transport.open_links) // 32

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        protocol = transport.get_extra_info("ssl_object").selected_alpn_protocol()
        self.transport.lacks_http2 = protocol != "h2"
        if protocol == "h2":
            self._http2 = h2.connection.H2Connection(h2.config.H2Configuration(client_side=True))
            self._http2.state_machine = Draining()
            self._http2.initiate_connection()
            self._flush()
        else:
            self.move(list(self.waiting)[1:])

    def can_write(self) -> bool:
        if not super().can_write():
            return False
        if not (http2 := self._http2):
            return self._http1.our_state is h11.IDLE
        limit = http2.remote_settings.max_concurrent_streams if self.heard else _MAX_STREAMS
        limit = min(limit, http2.remote_settings.max_concurrent_streams)
        return len(self._responses) < limit and http2.outbound_flow_control_window >= 1024

    def write(self, transaction: Transaction) -> int:
        assert self.stream
        body = transaction.request.to_wire(0, padded=True)  # ID 0 suits HTTP caches: section 4.1
        path = self.transport.address.path
        headers = [*self._headers, ("content-length", str(len(body)))]
        key = 0
        if http2 := self._http2:
            key = http2.get_next_available_stream_id()
            target = [(":method", "POST"), (":scheme", "https"), (":authority", self._authority)]
            http2.send_headers(key, [*target, (":path", path), *headers])
            http2.send_data(key, body, end_stream=True)
            self._flush()
            if key > _LAST_STREAM:
                self.retire()
        else:
            head = h11.Request(
                method="POST", target=path, headers=[("host", self._authority), *headers]
            )
            events = (head, h11.Data(body), h11.EndOfMessage())
            self.stream.write(b"".join(self._http1.send(event) or b"" for event in events))
        self._responses[key] = _Response()
        return key

    def forget(self, transaction: Transaction) -> None:
        is_unanswered = (
            self.pending.get(transaction.key) is transaction and transaction.key in self._responses
        )
        if is_unanswered:
            del self._responses[transaction.key]
        super().forget(transaction)
        if is_unanswered and not self.is_closed:
            if self._http2:
                self._reset(transaction.key)
            else:
                self.move(self.close())

    def data_received(self, data: bytes) -> None:
        self.keep_session()
        try:
            if self._http2:
                for event in self._http2.receive_data(data):
                    self._on_http2(self._http2, event)
                self._flush()
            else:
                self._on_http1(data)
            self.send_waiting()
        except (h2.exceptions.H2Error, h11.ProtocolError, ValueError) as error:
            self.lose(f"it broke the rules of HTTP: {error}")

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._http2 and self.pending and self._responses.get(0, _Response()).status:
            self.data_received(b"")  # a body may end with the connection
        super().connection_lost(exc)

    def _on_http2(self, http2: h2.connection.H2Connection, event: h2.events.Event) -> None:
        if isinstance(event, h2.events.ResponseReceived):
            if response := self._responses.get(event.stream_id):
                headers = dict(event.headers)
                response.take_head(int(headers[b":status"]), headers)
        elif isinstance(event, h2.events.DataReceived):
            http2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            self._on_body(event.stream_id, event.data)
        elif isinstance(event, h2.events.StreamEnded):
            self._on_end(event.stream_id)
        elif isinstance(event, h2.events.StreamReset):
            if self._responses.pop(event.stream_id, None):
                transaction = self.pending[event.stream_id]
                transaction.failures += 1
                if transaction.failures < 4:
                    self.move([transaction])
                else:
                    self.settle(transaction, UpstreamError("it reset the HTTP stream"))
        elif isinstance(event, h2.events.ConnectionTerminated):
            last = event.last_stream_id or 0
            if not last and not self.heard:
                self.lose("it refused the HTTP connection")
                return
            self.retire()
            self.move([*(e for key, e in self.pending.items() if key > last), *self.waiting])

    def _on_http1(self, data: bytes) -> None:
        self._http1.receive_data(data)
        while not self.is_closed:
            event = self._http1.next_event()
            if isinstance(event, h11.Response):
                self._responses.setdefault(0, _Response()).take_head(
                    event.status_code, dict(event.headers)
                )
            elif isinstance(event, h11.Data):
                self._on_body(0, bytes(event.data))
            elif isinstance(event, h11.EndOfMessage):
                if self._http1.our_state is self._http1.their_state is h11.DONE:
                    self._http1.start_next_cycle()
                else:
                    self.retire()
                    self.move(list(self.waiting))
                self._on_end(0)
                return
            elif not isinstance(event, h11.InformationalResponse):
                return

    def _on_body(self, key: int, data: bytes) -> None:
        if response := self._responses.get(key):
            response.body += data
            if len(response.body) > MAX_MESSAGE:
                self.settle(self.pending[key], UpstreamError("its reply is too long to be DNS"))

    def _on_end(self, key: int) -> None:
        response, transaction = self._responses.pop(key, None), self.pending.get(key)
        if response and transaction:
            if 200 <= response.status < 300:
                self.settle_with(transaction, aged_message(response.body, response.age))
            else:
                hint = _HINTS.get(response.status, "")
                self.settle(transaction, UpstreamError(f"HTTP status {response.status}{hint}"))

    def _reset(self, key: int) -> None:
        assert self._http2
        try:
            self._http2.reset_stream(key, h2.errors.ErrorCodes.CANCEL)
        except h2.exceptions.H2Error:
            return  # it ended in the same read
        self._flush()
        asyncio.get_running_loop().call_soon(self.send_waiting)

    def _flush(self) -> None:
        if self._http2 and self.stream and not self.stream.is_closing():
            self.stream.write(self._http2.data_to_send())
