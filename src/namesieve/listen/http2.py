"""HTTP/2 for the DoH listener (RFC 9113): bytes in and out, within a cap on what it holds."""

import contextlib

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import h2.settings
from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from namesieve.listen.connections import MAX_REQUEST_BYTES
from namesieve.listen.doh import HttpRequest, HttpResponse
from namesieve.listen.tcp import TcpSession
from namesieve.upstream.goaway import Draining

MAX_STREAMS = 100

_PREFACE_SIZE = 24
_FRAME_HEADER_SIZE = 9
_CONTINUATION = 9


class _Connection(h2.connection.H2Connection):
    MAX_CLOSED_STREAMS = 1024  # h2 would remember 65,536, which takes megabytes


class Http2:
    """The streams of one connection.

    A request that would pass the limit on streams or on bytes is refused alone, and the client may
    send it again. h2 gets one frame at a time, so that no more is ever unpacked than one request.
    """

    def __init__(self, session: TcpSession) -> None:
        self._session = session
        http = self._http = _Connection(h2.config.H2Configuration(client_side=False))
        http.state_machine = Draining()
        http.local_settings = _settings({SettingCodes.MAX_CONCURRENT_STREAMS: MAX_STREAMS})
        http.initiate_connection()
        # Now that the limit is announced, we apply it. h2 would end the whole connection.
        http.local_settings = _settings({})
        self._received = bytearray()
        self._has_preface = False
        self._block_size = 0  # of the header block that h2 is collecting
        self._unfinished: dict[int, HttpRequest] = {}
        self._whole: dict[int, HttpRequest] = {}
        self._held = 0  # the size of both
        self._unsent: dict[int, bytes] = {}  # for want of the client's flow-control credit

    def feed(self, data: bytes) -> None:
        self._received += data
        try:
            while frame := self._next_frame():
                for event in self._http.receive_data(frame):
                    self._on_event(event)
            self._flush()
        except h2.exceptions.H2Error:
            self._received.clear()
            self._session.write(self._http.data_to_send())
            self._session.hang_up()

    def take(self) -> tuple[int, HttpRequest] | None:
        unsent = sum(map(len, self._unsent.values()))
        if not self._whole or unsent > self._session.resolver.config.limits.unsent_bytes:
            return None
        key, request = next(iter(self._whole.items()))
        self._forget(key)
        return key, request

    def send(self, key: int, response: HttpResponse) -> None:
        with contextlib.suppress(h2.exceptions.H2Error):  # the client may have cancelled it
            headers = [(":status", str(response.status)), *response.headers]
            self._http.send_headers(key, headers, end_stream=not response.body)
            if response.body:
                self._unsent[key] = response.body
            self._flush()

    def say_goodbye(self) -> None:
        with contextlib.suppress(h2.exceptions.H2Error):
            self._http.close_connection()
            self._flush()

    def _next_frame(self) -> bytes:
        """h2 would collect 16 MiB of a frame, or 1 MiB of headers, before it found them too big."""
        http, received = self._http, self._received
        size = _PREFACE_SIZE
        if self._has_preface:
            if len(received) < _FRAME_HEADER_SIZE:
                return b""
            length = int.from_bytes(received[:3])
            size = _FRAME_HEADER_SIZE + length
            block_size = length + (self._block_size if received[3] == _CONTINUATION else 0)
            if length > http.max_inbound_frame_size:
                http.close_connection(ErrorCodes.FRAME_SIZE_ERROR)
                raise h2.exceptions.FrameTooLargeError
            if block_size > http.DEFAULT_MAX_HEADER_LIST_SIZE:
                http.close_connection(ErrorCodes.ENHANCE_YOUR_CALM)
                raise h2.exceptions.DenialOfServiceError
            if len(received) >= size:
                self._block_size = block_size
        if len(received) < size:
            return b""
        self._has_preface = True
        frame = bytes(received[:size])
        del received[:size]
        return frame

    def _on_event(self, event: h2.events.Event) -> None:
        if isinstance(event, h2.events.RequestReceived):
            fields = dict(event.headers)
            method, target = fields.get(b":method", b""), fields.get(b":path", b"")
            request = HttpRequest.of(method, target, event.headers)
            self._unfinished[event.stream_id] = request
            self._held += request.size
            if self._held > MAX_REQUEST_BYTES or self._http.open_inbound_streams > MAX_STREAMS:
                self._refuse(event.stream_id)
        elif isinstance(event, h2.events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if (begun := self._unfinished.get(event.stream_id)) and not begun.is_too_large:
                begun.body += event.data
                self._held += len(event.data)
                if self._held > MAX_REQUEST_BYTES:
                    self._refuse(event.stream_id)
        elif isinstance(event, h2.events.StreamEnded) and event.stream_id in self._unfinished:
            self._whole[event.stream_id] = self._unfinished.pop(event.stream_id)
        elif isinstance(event, h2.events.StreamReset):
            self._forget(event.stream_id)
            self._unsent.pop(event.stream_id, None)

    def _refuse(self, key: int) -> None:
        self._forget(key)
        self._http.reset_stream(key, ErrorCodes.REFUSED_STREAM)

    def _forget(self, key: int) -> None:
        if request := self._unfinished.pop(key, None) or self._whole.pop(key, None):
            self._held -= request.size

    def _flush(self) -> None:
        http = self._http
        for key, body in list(self._unsent.items()):
            while body:
                size = min(http.local_flow_control_window(key), http.max_outbound_frame_size)
                if size <= 0:
                    break
                http.send_data(key, body[:size], end_stream=size >= len(body))
                body = self._unsent[key] = body[size:]
            if not body:
                del self._unsent[key]
        if data := http.data_to_send():
            self._session.write(data)


def _settings(values: dict[SettingCodes, int]) -> h2.settings.Settings:
    headers = {SettingCodes.MAX_HEADER_LIST_SIZE: _Connection.DEFAULT_MAX_HEADER_LIST_SIZE}
    return h2.settings.Settings(client=False, initial_values=headers | values)
