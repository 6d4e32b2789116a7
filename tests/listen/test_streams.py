"""What one HTTP/2 or QUIC connection may hold, and that a stream's fate stays its own."""

import asyncio
import contextlib
import tracemalloc

import aioquic.asyncio
import h2.connection
import h2.events
import pytest
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from h2.errors import ErrorCodes
from hyperframe.frame import ContinuationFrame, HeadersFrame

from tests.support.messages import WAIT, Client, framed, parse, question, until, values

LOCAL = {"*.test": "127.0.0.1", "big.test": "TXT " + "x" * 60_000}
POST = {":method": "POST", ":scheme": "https", ":authority": "x", ":path": "/dns-query"}
POST["content-type"] = "application/dns-message"


class Http2Client:
    """Does not keep to the server's limit on streams, like one that has not heard of it yet."""

    def __init__(self, sock):
        self.socket = sock
        self.http = h2.connection.H2Connection()
        self.http.initiate_connection()
        self.bodies, self.resets, self.goaway = {}, {}, None

    def post(self, name=None, headers=None):
        self.http.remote_settings.max_concurrent_streams = 1000
        self.http.remote_settings.acknowledge()
        stream = self.http.get_next_available_stream_id()
        self.http.send_headers(stream, list((POST | (headers or {})).items()))
        if name:
            self.http.send_data(stream, question(name).to_wire(), end_stream=True)
        return stream

    def read_until(self, condition):
        self.socket.sendall(self.http.data_to_send())
        seen = []
        while not condition(seen):
            data = self.socket.recv(65535)
            assert data, "the connection ended"
            seen += (new := self.http.receive_data(data))
            for event in new:
                if isinstance(event, h2.events.DataReceived):
                    self.bodies[event.stream_id] = values(parse(event.data))
                elif isinstance(event, h2.events.StreamReset):
                    self.resets[event.stream_id] = event.error_code
                elif isinstance(event, h2.events.ConnectionTerminated):
                    self.goaway = event.error_code

    def catch_up(self):
        self.http.ping(bytes(8))
        self.read_until(lambda seen: any(isinstance(e, h2.events.PingAckReceived) for e in seen))


@pytest.fixture
def server(serve, certificates):
    listen = ["https://127.0.0.1:0", "quic://127.0.0.1:0"]
    return serve(listen=listen, records=LOCAL, **certificates.shown)


@pytest.fixture
def web(server, certificates):
    with Client(server.address_of("https"), True, tls=certificates.client("h2")) as client:
        yield Http2Client(client.socket)


def test_only_the_stream_past_the_limit_is_refused(web, upstream):
    upstream.hold()
    streams = [web.post("a.example") for _ in range(101)]
    web.catch_up()
    assert web.http.remote_settings.max_concurrent_streams == 100
    upstream.wait_for(1).answer()
    web.read_until(lambda _: len(web.bodies) == 100)
    assert web.resets == {streams[-1]: ErrorCodes.REFUSED_STREAM}
    assert web.bodies == {stream: ["192.0.2.1"] for stream in streams[:100]}
    again = web.post("a.test")
    web.read_until(lambda _: again in web.bodies)


@pytest.mark.parametrize("name", ["x-other", "x-forwarded-for", ":path", "content-type"])
def test_unfinished_requests_hold_little_memory(web, name):
    """Each header is sent once, and then repeated by its index."""
    web.catch_up()
    headers = [*(POST | {name: "/" * 3900}).items()]
    headers += [(name, "/" * 3900)] * (0 if name == ":path" else 14)
    for stream in range(1, 200, 2):
        web.http.send_headers(stream, headers)
    tracemalloc.start()
    try:
        web.catch_up()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1_500_000
    assert bool(web.resets) == (name != "x-other")
    for stream in set(range(1, 200, 2)) - set(web.resets):
        web.http.reset_stream(stream)
    after = web.post("a.test", {"x-forwarded-for": "1" * 9000})
    web.read_until(lambda _: after in web.bodies)


def test_bodies_count_towards_the_same_cap(web):
    for _ in range(17):
        last = web.post()
        web.http.send_data(last, bytes(16_000))
        web.catch_up()
    assert web.resets == {last: ErrorCodes.REFUSED_STREAM}


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"\xff\xff\xff\0\0\0\0\0\1", ErrorCodes.FRAME_SIZE_ERROR),
        (
            HeadersFrame(1, bytes(16_384)).serialize()
            + ContinuationFrame(1, bytes(16_384)).serialize() * 3
            + ContinuationFrame(1, bytes(1)).serialize(),
            ErrorCodes.ENHANCE_YOUR_CALM,
        ),
    ],
    ids=["frame", "header block"],
)
def test_what_is_too_large_is_refused_before_its_end(web, data, code):
    web.catch_up()
    web.socket.sendall(web.http.data_to_send() + data)
    web.read_until(lambda _: web.goaway is not None)
    assert web.goaway == code


class QuicClient(aioquic.asyncio.QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.quic = self._quic
        self.replies, self.ended = {}, asyncio.Queue()

    def send(self, data, is_whole=True):
        stream = self.quic.get_next_available_stream_id()
        self.quic.send_stream_data(stream, data, is_whole)
        self.transmit()
        return stream

    def quic_event_received(self, event):
        if isinstance(event, events.StreamDataReceived):
            self.replies[event.stream_id] = self.replies.get(event.stream_id, b"") + event.data
        if isinstance(event, events.StreamReset) or getattr(event, "end_stream", False):
            self.ended.put_nowait(event)


@contextlib.asynccontextmanager
async def over_quic(server, certificates):
    configuration = QuicConfiguration(alpn_protocols=["doq"], server_name="dns.test")
    configuration.load_verify_locations(str(certificates.ca))
    connecting = aioquic.asyncio.connect(
        *server.address_of("quic"), configuration=configuration, create_protocol=QuicClient
    )
    async with asyncio.timeout(3 * WAIT), connecting as client:
        yield client


@pytest.mark.parametrize("begun", [b"", b"\0\x20\0"])
def test_a_quic_stream_that_is_reset_frees_its_place(server, certificates, begun):
    async def scenario():
        async with over_quic(server, certificates) as client:
            for _ in range(130):
                stream = client.send(begun, is_whole=False)
                client.quic.reset_stream(stream, 3)
                client.transmit()
                assert await client.ended.get() == events.StreamReset(3, stream)
            stream = client.send(framed(question("a.test", id=0)))
            await client.ended.get()
            return client.replies[stream]

    assert values(parse(asyncio.run(scenario())[2:])) == ["127.0.0.1"]


def test_quic_queries_wait_while_replies_are_not_acknowledged(server, certificates):
    def answered():
        return server.hosted.call(lambda: sum(map(len, (s._unacknowledged for s in sessions))))

    sessions = server.service.serving.listeners.connections.sessions

    async def scenario():
        async with over_quic(server, certificates) as client:
            await client.ping()
            for stream in range(0, 40, 4):
                client.quic.send_stream_data(
                    stream, framed(question("big.test", "TXT", id=0)), True
                )
            client.transmit()
            assert until(answered) == 5  # this blocks the client's loop, so it acknowledges nothing
            for _ in range(10):
                await client.ended.get()
            return [len(reply) > 60_000 for reply in client.replies.values()]

    assert asyncio.run(scenario()) == [True] * 10
