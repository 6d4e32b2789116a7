"""DNS over HTTPS, apart from any version of HTTP (RFC 8484)."""

import base64
import re
from collections.abc import Iterable, Sequence
from urllib.parse import parse_qs

import msgspec

from namesieve.errors import WireError
from namesieve.rules.clients import parse_id
from namesieve.system.address import Network, parse_ip
from namesieve.wire.codes import ADDITIONAL, MAX_MESSAGE
from namesieve.wire.scan import scan

MEDIA_TYPE = "application/dns-message"


class HttpRequest(msgspec.Struct):
    """What DoH needs of a request. Other headers are not kept, so they take no memory."""

    method: str = ""
    target: str = ""
    content_type: str = ""
    forwarded_for: str = ""
    body: bytes = b""

    @classmethod
    def of(
        cls, method: bytes, target: bytes, headers: Iterable[tuple[bytes, bytes]]
    ) -> "HttpRequest":
        kept: dict[bytes, list[bytes]] = {b"content-type": [], b"x-forwarded-for": []}
        for name, value in headers:
            if name in kept:
                kept[name].append(value)
        fields = (method, target, *map(b",".join, kept.values()))
        verb, path, content_type, forwarded_for = (item.decode("latin-1") for item in fields)
        return cls(verb, path, content_type, forwarded_for)

    @property
    def size(self) -> int:
        return sum(map(len, msgspec.structs.astuple(self)))

    @property
    def is_too_large(self) -> bool:
        return len(self.body) > MAX_MESSAGE


class HttpResponse(msgspec.Struct):
    status: int
    headers: list[tuple[str, str]]
    body: bytes


def refusal(status: int, reason: str, *headers: tuple[str, str]) -> HttpResponse:
    body = reason.encode() + b"\n"
    return _response(status, body, "text/plain", "no-store", *headers)


def _path_and_parameters(request: HttpRequest) -> tuple[str, str]:
    where, _, parameters = re.sub(r"^https?://[^/]*", "", request.target).partition("?")
    return where, parameters


def id_in(request: HttpRequest, path: str) -> str:
    """A client's ID is one more segment after the path."""
    parent, _, last = _path_and_parameters(request)[0].rpartition("/")
    return parse_id(last) if parent == path.removesuffix("/") else ""


def query_in(request: HttpRequest, path: str) -> bytes | HttpResponse:
    where, parameters = _path_and_parameters(request)
    if where != path and not id_in(request, path):
        return refusal(404, "DNS queries go to another path")
    if request.method == "POST":
        if request.content_type.partition(";")[0].strip().lower() != MEDIA_TYPE:
            return refusal(415, f"the content type must be {MEDIA_TYPE}")
        if request.is_too_large:
            return refusal(413, "a DNS message has at most 65535 bytes")
        return request.body
    if request.method != "GET":
        return refusal(405, "use GET or POST", ("allow", "GET, POST"))
    try:
        text = parse_qs(parameters)["dns"][0].rstrip("=")
        return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    except (KeyError, ValueError):
        return refusal(400, "the dns parameter must hold a query in base64url")


def answer(reply: bytes, is_personal: bool) -> HttpResponse:
    """An HTTP cache may keep a reply for its shortest TTL (section 5.1)."""
    if not reply:
        return refusal(400, "this is not a DNS query")
    try:
        ttls = [record.ttl for record in scan(reply).records if record.section != ADDITIONAL]
    except WireError:
        ttls = []
    caching = f"max-age={min(ttls, default=0)}" + (", private" if is_personal else "")
    return _response(200, reply, MEDIA_TYPE, caching)


def is_among(client: str, proxies: Sequence[Network]) -> bool:
    ip = parse_ip(client)
    return ip is not None and any(ip in network for network in proxies)


def client_behind(request: HttpRequest, peer: str, proxies: Sequence[Network]) -> str:
    """Each proxy adds its peer at the end; what comes before the first stranger may be forged."""
    hops = [hop.strip() for hop in request.forwarded_for.split(",") if hop.strip()]
    while hops and is_among(peer, proxies):
        hop = hops.pop()  # some proxies add the port
        ip = parse_ip(hop) or parse_ip(hop.rpartition(":")[0].strip("[]"))
        peer = str(ip) if ip else "unknown"
    return peer


def _response(
    status: int, body: bytes, media_type: str, caching: str, *more: tuple[str, str]
) -> HttpResponse:
    headers = [("content-type", media_type), ("content-length", str(len(body)))]
    return HttpResponse(status, [*headers, ("cache-control", caching), *more], body)
