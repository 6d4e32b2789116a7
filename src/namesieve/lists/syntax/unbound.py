"""Unbound's local zones, local data and forward zones."""

import re

import msgspec

from namesieve.errors import ConfigError
from namesieve.lists.syntax.collector import Collector
from namesieve.rules.records import (
    ALL_TYPES,
    ONE_TYPE,
    LocalRecord,
    parse_record,
    parse_zone_record,
)
from namesieve.rules.rule import ALLOW, SUBTREE
from namesieve.system.address import parse_upstream
from namesieve.wire import names
from namesieve.wire.text import pack_address

_CLAUSES = {
    *("server", "view", "forward-zone", "stub-zone", "auth-zone", "rpz", "remote-control"),
    *("python", "dynlib", "dnstap", "cachedb", "dnscrypt", "ipset"),
}
# Titles such as "Version: 3" have a colon too, so a name without a hyphen must be one we know.
STATEMENT = re.compile(
    r"(?:[a-z0-9]+(?:-[a-z0-9]+)+|server|view|name|include|interface|port|verbosity"
    r"|(?:rpz|python|dynlib|dnstap|cachedb|dnscrypt|ipset)(?=:$)):.*",
    re.IGNORECASE,
)
# A line may hold several statements. Outside quotes, a keyword starts the next.
_ONE_STATEMENT = re.compile(
    r"""([a-z0-9-]+):\s*((?:(?!(?:name|[a-z]+-[a-z0-9-]+):)(?:"[^"]*"|'[^']*'|\S+)\s*)*+)""",
    re.IGNORECASE,
)

_BLOCKING = frozenset(("deny", "refuse", "inform_deny", "always_null"))
_ALWAYS_BLOCKING = frozenset(("always_refuse", "always_nxdomain", "always_nodata", "always_deny"))
_REDIRECTING = frozenset(("redirect", "inform_redirect"))
_TRANSPARENT = frozenset(("transparent", "typetransparent", "inform", "always_transparent"))
_KINDS = _BLOCKING | _ALWAYS_BLOCKING | _REDIRECTING | _TRANSPARENT | {"static"}


class _ForwardZone(msgspec.Struct):
    line: int
    name: str | None = None
    uses_tls: bool = False
    servers: list[tuple[str, int, str]] = []  # each with its line's number and text


class UnboundReader:
    """Data and forward zones wait for the end of the file: their local zone may come after them."""

    def __init__(self, out: Collector) -> None:
        self._out = out
        self._clause = "server"
        self._zones: dict[str, str] = {}  # the type of each
        self._redirects: dict[str, tuple[int, str]] = {}
        self._data: list[LocalRecord] = []
        self._forwards: list[_ForwardZone] = []

    def read(self, match: re.Match[str]) -> None:
        for keyword, value in _ONE_STATEMENT.findall(match[0]):
            self._read_statement(keyword.lower(), value.strip())

    def finish(self) -> None:
        out = self._out
        out.is_option = out.is_zoned = True
        unanswered = dict(self._redirects)
        for record in self._data:
            unanswered.pop(record.pattern, None)
            with out.back_at(record.line or 0, record.text):
                self._add_data(record)
        for zone, (line, text) in unanswered.items():
            with out.back_at(line, text):
                out.name(zone, SUBTREE)
        self._add_routes()
        out.is_option = out.is_zoned = False

    def _read_statement(self, keyword: str, value: str) -> None:
        if keyword in _CLAUSES:
            self._clause = keyword
            if keyword == "forward-zone":
                self._forwards.append(_ForwardZone(self._out.line))
            elif keyword != "server":
                self._out.leave_out(keyword)
        elif keyword in ("local-zone", "local-data", "local-data-ptr"):
            if self._clause == "view":
                raise ConfigError(
                    "it is in a view, so for some clients only; put it in a list for their group"
                )
            self._read_local(keyword, value)
        elif self._clause == "forward-zone":
            self._read_forward(keyword, _unquote(value), self._forwards[-1])
        else:
            self._out.leave_out(keyword if self._clause == "server" else self._clause)

    def _read_local(self, keyword: str, value: str) -> None:
        if keyword == "local-zone":
            self._read_zone(value.replace('"', " ").replace("'", " ").split())
        elif keyword == "local-data":
            owner, *rest = _unquote(value).split(None, 1) or [""]
            # Unbound takes the class before the TTL as well as after it.
            data = re.sub(r"(?i)^IN\s+(?=\d)", "", "".join(rest))
            self._hold(parse_zone_record(owner, data))
        else:
            address, *rest = _unquote(value).split() or [""]
            if not rest or not (packed := pack_address(address)):
                raise ConfigError('local-data-ptr needs "ADDRESS NAME"')
            data = " ".join([*rest[:-1], "PTR", rest[-1]])
            self._hold(parse_record(names.reverse_name(packed), data))

    def _hold(self, record: LocalRecord) -> None:
        if "*" in record.pattern or record.pattern.startswith("."):
            raise ConfigError("local-data has no wildcards; use a redirect zone")
        self._data.append(msgspec.structs.replace(record, line=self._out.line, text=self._out.text))

    def _read_zone(self, words: list[str]) -> None:
        if len(words) != 2:
            raise ConfigError('local-zone needs "NAME" and a type')
        out, zone, kind = self._out, _zone_name(words[0]), words[1].lower()
        if kind in ("nodefault", "noview"):  # they switch off zones that are not in this file
            out.leave_out(kind)
        if kind not in _KINDS or (kind in _REDIRECTING and not zone):
            raise ConfigError(f"the zone type {kind[:40]!r} is not supported here")
        out.require_foreign(zone)
        if (first := self._zones.setdefault(zone, kind)) != kind:
            raise ConfigError(f"an earlier line makes this zone {first!r}, and the first counts")
        out.is_zoned = out.is_option = True
        if kind in _REDIRECTING:
            self._redirects[zone] = (out.line, out.text)
        elif kind in _TRANSPARENT:
            out.tables.holes.append(zone)
            if kind == "always_transparent":
                out.name(zone, SUBTREE, ALLOW)
        elif kind == "static" and zone:
            out.close_domain(zone, may_be_zone=True)
        else:
            out.name(zone, SUBTREE)

    def _read_forward(self, keyword: str, value: str, zone: _ForwardZone) -> None:
        if keyword == "name":
            zone.name = _zone_name(value)
        elif keyword in ("forward-addr", "forward-host"):
            zone.servers.append((value, self._out.line, self._out.text))
        elif keyword in ("forward-tls-upstream", "forward-ssl-upstream"):
            zone.uses_tls = value.lower() == "yes"
        else:
            self._out.leave_out(keyword)

    def _kind_at(self, name: str) -> str:
        """The type of the closest local zone."""
        kinds = filter(None, map(self._zones.get, names.suffixes(name)))
        return next(kinds, "transparent")

    def _add_data(self, record: LocalRecord) -> None:
        pattern, kind = record.pattern, self._kind_at(record.pattern)
        if kind in _ALWAYS_BLOCKING or kind == "always_transparent":
            raise ConfigError(f"a zone of the type {kind!r} ignores its local data")
        if pattern in self._redirects:
            pattern = "." + pattern
        self._out.zone_record(pattern, record, ONE_TYPE if kind == "typetransparent" else ALL_TYPES)

    def _add_routes(self) -> None:
        out = self._out
        forwarded = {zone.name for zone in self._forwards}
        # A local zone comes before a forward zone inside it, except where it is opened again.
        opened: dict[str, list[str]] = {}
        for hole in out.tables.holes if forwarded else ():
            closest = next((name for name in names.suffixes(hole) if name in forwarded), "")
            opened.setdefault(closest, []).append(hole)
        for zone in self._forwards:
            if not zone.servers:
                out.line, out.text = zone.line, "forward-zone:"
                out.skip(ConfigError("a forward zone needs a forward-addr"))
            for server, line, text in zone.servers:
                shown = f'name: "{zone.name}" {text}' if zone.name and "name:" not in text else text
                with out.back_at(line, shown):
                    for domain in self._routed(zone.name, opened):
                        out.route(domain, _upstream(server, zone.uses_tls), is_hole=False)

    def _routed(self, name: str | None, opened: dict[str, list[str]]) -> list[str]:
        if name is None:
            raise ConfigError("its forward zone has no name")
        if not name:
            raise ConfigError("this is a default server; give it with -s or under upstreams")
        kind = self._kind_at(name)
        if kind != "static" and kind not in _REDIRECTING:
            return [name]
        if name not in opened:
            raise ConfigError(f"it is inside a {kind} zone, which is never forwarded")
        return opened[name]


def _zone_name(word: str) -> str:
    zone = "" if word == "." else names.from_user(word)
    if "*" in zone:
        raise ConfigError("a zone has no wildcards; it covers the names below it anyway")
    return zone


def _upstream(server: str, uses_tls: bool) -> str:
    """From `HOST@PORT#NAME`. The name is what the certificate must have."""
    place, mark, name = server.partition("#")
    host, _, port = place.partition("@")
    text = (f"[{host}]" if ":" in host else host) + (f":{port}" if port else "")
    return str(parse_upstream(f"tls://{text}{mark}{name}" if uses_tls else text))


def _unquote(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value
