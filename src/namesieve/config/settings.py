"""Everything that a server runs on, built whole or not at all."""

import contextlib
import importlib
import ipaddress
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import msgspec

from namesieve.cache.memory import DEFAULT_TAG
from namesieve.cache.redis_url import RedisTarget, parse_redis_url
from namesieve.config.devices import DeviceSettings, certified_names, device_settings
from namesieve.config.groups import GroupBuilder, upstreams_at
from namesieve.config.lists import LoadedList, load_lists
from namesieve.config.recursion import recursion_options
from namesieve.config.schema import Config
from namesieve.config.source import Document, Source, read
from namesieve.config.watch import Watch
from namesieve.devices.ids import ServerNames
from namesieve.errors import ConfigError
from namesieve.lists.store import ListStore
from namesieve.querylog.sender import Targets
from namesieve.rules.blocking import BlockReply
from namesieve.rules.clients import ID, Selector, parse_client
from namesieve.rules.policy import Policy
from namesieve.rules.records import RecordFile
from namesieve.rules.routes import route_to
from namesieve.rules.rule import Route
from namesieve.system import host
from namesieve.system.address import (
    ENCRYPTED,
    PRIVATE_NETWORKS,
    RECURSIVE,
    Address,
    Network,
    parse_address,
    parse_network,
)
from namesieve.system.files import stamp_of
from namesieve.system.tls import Credentials, Identity, Trust
from namesieve.upstream.transports import prepare, require_quic

if TYPE_CHECKING:
    from namesieve.recursion.options import RecursionOptions

_EVERYONE = (ipaddress.ip_network("0.0.0.0/0"), ipaddress.ip_network("::/0"))


class Settings(msgspec.Struct, frozen=True):
    """A config with all that it names read and checked. It never changes."""

    document: Document
    policy: Policy
    listen: list[Address]
    default: Route
    network: str  # if the system's resolvers are the upstreams: what it says of them
    upstreams: list[Address]  # all, of any route or group
    bootstrap: list[Address]
    trust: Trust
    credentials: Credentials
    proxies: list[Network]
    devices: DeviceSettings
    server_names: ServerNames
    lists: list[LoadedList]
    zones: list[RecordFile]
    web: Address | None
    log_targets: Targets | None
    redis: RedisTarget | None
    recursion: "RecursionOptions | None"
    asks_further: bool  # whether any route recurses or validates
    warnings: list[str]

    @property
    def config(self) -> Config:
        return self.document.config


def load(
    source: Source,
    store: ListStore,
    watch: Watch | None = None,
    previous: Settings | None = None,
    text: str | None = None,
) -> Settings:
    """Read and check everything. This blocks, but sends nothing. Raises ConfigError."""
    watch = watch or Watch()
    document = read(source, watch, text)
    config, places = document.config, document.places
    warnings = list(document.follow_warnings)
    if config.follow and not config.state_dir:
        raise places.error(("follow",), "a follower needs state_dir; set it")
    with places.at("block_reply"):
        block_reply = BlockReply(config.block_reply)
    listen = _listen_addresses(document)
    with places.at("trusted_proxies"):
        proxies = list(map(parse_network, config.trusted_proxies))
    with places.at("web"):
        web = _web_address(config)
    with places.at("redis"):
        redis = redis_target(config)
    if config.workers > 1 and sys.platform != "linux":
        raise places.error(
            ("workers",), "only Linux shares a port's queries among processes; use 1"
        )
    try:
        credentials = _credentials(document, listen, watch, previous)
    except ConfigError as error:
        listen = [address for address in listen if address.scheme not in ENCRYPTED]
        if not (source.is_lenient and listen):
            raise
        credentials, web = Credentials(), None
        warnings.append(f"DoT, DoH, DoQ and the dashboard are left out: {error}")
    trust = _trust(config, watch, previous)
    default = _default_route(document, listen, watch, previous, warnings)

    is_exposed = any(not (address.ip and address.ip.is_loopback) for address in listen)
    neighbours = [*PRIVATE_NETWORKS, *(watch.subnets() if is_exposed else host.subnets())]
    allow_from = neighbours if config.allow_from is None else _allowed(document, warnings)

    lists = load_lists(document, store, watch, previous.lists if previous else [])
    builder = GroupBuilder(document, lists, default, watch)
    groups, others, tables = builder.build()
    with places.at("deny_from"):
        deny_from = list(map(parse_client, config.deny_from))
    policy = Policy(groups, others, block_reply, allow_from, neighbours, tables, deny_from)
    warnings += [*builder.warnings, *(text for item in lists for text in item.warnings())]
    devices = device_settings(document, policy, warnings)

    pools = {route.tag: route.upstreams + route.fallbacks for route in policy.routes()}
    upstreams = list(dict.fromkeys(address for pool in pools.values() for address in pool))
    bootstrap = _bootstrap(document, default, listen)
    for address in [*upstreams, *bootstrap]:
        if address != RECURSIVE:
            prepare(address, trust)
    recursion = recursion_options(document, listen, watch) if RECURSIVE in upstreams else None
    if asks_further := any(route.recurses or route.trust for route in policy.routes()):
        importlib.import_module("namesieve.pipeline.nested")
    return Settings(
        document,
        policy,
        listen,
        default,
        _network(listen) if config.upstreams is None else "",
        upstreams,
        bootstrap,
        trust,
        credentials,
        proxies,
        devices,
        _server_names(config, policy, devices),
        lists,
        builder.zone_files,
        web,
        _log_targets(config),
        redis,
        recursion,
        asks_further,
        list(dict.fromkeys(warnings)),
    )


def load_to_serve(
    source: Source,
    store: ListStore,
    watch: Watch | None = None,
    previous: Settings | None = None,
    text: str | None = None,
) -> Settings:
    """Also refuse upstreams that could only be reached through ourselves."""
    settings = load(source, store, watch, previous, text)
    if previous and settings.config.state_dir != previous.config.state_dir:
        raise ConfigError("state_dir cannot change while the server runs; restart it")
    for address in [*settings.upstreams, *settings.bootstrap]:
        if not _others([address], settings.listen):
            raise ConfigError(
                f"the upstream {address} is this server itself, which would be a loop; "
                "forward to another server"
            )
    is_alone = not (settings.bootstrap or settings.default.recurses)
    if is_alone and host.system_resolvers() and not _other_resolvers(settings.listen):
        for address in settings.default.upstreams:
            if not _is_known(address.host, settings.document):
                raise ConfigError(
                    f"this server is the system's resolver, so nobody can find {address.host}; "
                    f'write ADDRESS#{address.host}, or set forwarding.bootstrap = ["9.9.9.9"]'
                )
    return settings


def _listen_addresses(document: Document) -> list[Address]:
    config, addresses = document.config, []
    for text in config.listen or ():
        with document.places.at("listen", value=text):
            address = parse_address("0.0.0.0" + text if _is_bare_port(text) else text, config.port)
            hosts = [address.host]
            if address.host == "localhost":
                hosts = ["127.0.0.1", "::1"] if host.has_ipv6_loopback() else ["127.0.0.1"]
            elif address.ip is None:
                raise ConfigError(f"{text!r} must be an IP address of this machine, or 0.0.0.0")
            if address.scheme == "http" and not config.trusted_proxies:
                raise ConfigError("plain HTTP is only for a proxy; name it in trusted_proxies")
            if address.scheme == "quic":
                require_quic(address)
            addresses += [msgspec.structs.replace(address, host=ip, name="") for ip in hosts]
    if not addresses:
        raise document.places.error(("listen",), 'it is empty; add an address such as "127.0.0.1"')
    return [item for item in dict.fromkeys(addresses) if not _is_covered(item, addresses)]


def _is_covered(address: Address, others: list[Address]) -> bool:
    """0.0.0.0 takes in 127.0.0.1, and the two cannot both be bound."""
    everywhere = "::" if ":" in address.host else "0.0.0.0"
    wider = msgspec.structs.replace(address, host=everywhere)
    return address.host != everywhere and wider in others


def _web_address(config: Config) -> Address | None:
    if not config.web:
        return None
    if not config.state_dir:
        raise ConfigError("the dashboard needs state_dir; set it")
    text = (
        config.web.removeprefix("http://")
        .removeprefix("https://")
        .replace("localhost", "127.0.0.1")
    )
    address = parse_address(
        ("127.0.0.1:" if text.isdigit() else "0.0.0.0" * _is_bare_port(text)) + text, 8053
    )
    if not address.ip or address.scheme:
        raise ConfigError(f"write {config.web!r} as an IP address and a port, like 127.0.0.1:8053")
    return msgspec.structs.replace(address, scheme="tcp")


def redis_target(config: Config) -> RedisTarget | None:
    if not config.redis:
        return None
    target = parse_redis_url(config.redis, config.ca_file, float(config.cache.redis_timeout))
    importlib.import_module("namesieve.cache.shared")  # slow, so not left to the serving loop
    return target


def _log_targets(config: Config) -> Targets | None:
    log = config.query_log
    is_stored = bool(config.web) if log.enabled is None else log.enabled
    if is_stored and not config.state_dir:
        raise ConfigError("the query log needs state_dir; set it")
    if not is_stored and not log.jsonl:
        return None
    database = config.query_log_path if is_stored else None
    return Targets(database, log.jsonl, float(log.max_age), int(log.max_size), log.mask_clients)


def _is_bare_port(text: str) -> bool:
    return text.startswith(":") and text[1:].isdigit()


def _allowed(document: Document, warnings: list[str]) -> Sequence[Selector]:
    networks: list[Network] = []
    ids = []
    for text in document.config.allow_from or ():
        with document.places.at("allow_from", value=text):
            if text.strip().lower().startswith(ID):
                ids.append(parse_client(text))
            else:
                networks += _EVERYONE if text.lower() == "any" else [parse_network(text)]
    if any(network.prefixlen == 0 for network in networks):
        warnings.append("anyone may ask: on a public address this is an open resolver")
    return [*networks, *ids]


def _server_names(config: Config, policy: Policy, devices: DeviceSettings) -> ServerNames:
    certified = certified_names(config.tls_cert) if config.tls_cert else frozenset()
    hosts = {name.lower().removesuffix(".") for name in config.web_hosts}
    return ServerNames(certified | hosts, hosts, policy.mentioned | devices.names.keys())


def _default_route(
    document: Document,
    listen: list[Address],
    watch: Watch,
    previous: Settings | None,
    warnings: list[str],
) -> Route:
    config = document.config
    fallbacks = upstreams_at(document, ("forwarding", "fallback"), config.forwarding.fallback)
    if config.upstreams is not None:
        upstreams = upstreams_at(document, ("upstreams",), config.upstreams)
    else:
        watch.file(host.RESOLV_CONF)
        upstreams = _other_resolvers(listen)
        if not upstreams and previous and previous.config.upstreams is None:
            # The user has just made us the system's resolver; what came before still works.
            upstreams = _others(list(previous.default.upstreams), listen)
        if not upstreams and not fallbacks:
            warnings.append(
                "the system names no resolver but this server, so only local names are "
                "answered; give an upstream with -s"
            )
    if not upstreams:
        upstreams, fallbacks = fallbacks, []
    fallbacks = [address for address in dict.fromkeys(fallbacks) if address not in upstreams]
    return msgspec.structs.replace(route_to(upstreams, None, fallbacks), tag=DEFAULT_TAG)


def _network(listen: list[Address]) -> str:
    """Two networks may have a resolver at one address, but then their search domains differ."""
    words = list(map(str, _other_resolvers(listen)))
    with contextlib.suppress(OSError), open(host.RESOLV_CONF, errors="replace") as file:
        words += [line for line in file if words and line.startswith(("search", "domain"))]
    return " ".join(sorted(words))


def _others(addresses: list[Address], listen: list[Address]) -> list[Address]:
    return [item for item in addresses if not any(host.reaches(item, own) for own in listen)]


def _other_resolvers(listen: list[Address]) -> list[Address]:
    return _others(host.system_resolvers(), listen)


def _bootstrap(document: Document, default: Route, listen: list[Address]) -> list[Address]:
    """Who finds upstreams that are given by name, before the system's resolver is tried."""
    key = ("forwarding", "bootstrap")
    if given := upstreams_at(document, key, document.config.forwarding.bootstrap):
        if any(address.ip is None for address in given):
            raise document.places.error(key, "these must be IP addresses, not names")
        return given
    if by_address := [item for item in default.upstreams + default.fallbacks if item.ip]:
        return by_address
    others = _other_resolvers(listen)
    return others if len(others) < len(host.system_resolvers()) else []


def _is_known(name: str, document: Document) -> bool:
    records = (record.pattern for file in document.records for record in file.records)
    return name == "localhost" or name in records or name in host.static_names()


def _trust(config: Config, watch: Watch, previous: Settings | None) -> Trust:
    cert, key = config.forwarding.client_cert, config.forwarding.client_key
    if key and not cert:
        raise ConfigError("forwarding.client_key needs forwarding.client_cert; add it")
    for path in filter(None, (config.ca_file, config.follow_ca, cert, key)):
        watch.file(path)
    stamp = stamp_of(config.ca_file) if config.ca_file else None
    trust = Trust(config.ca_file, stamp, Identity.of(cert, key) if cert else None)
    if previous and previous.trust == trust:
        return previous.trust
    if config.ca_file or cert:
        trust.context("dot")
    return trust


def _credentials(
    document: Document, listen: list[Address], watch: Watch, previous: Settings | None
) -> Credentials:
    config = document.config
    schemes = [address.scheme for address in listen if address.scheme in ENCRYPTED]
    if not config.tls_cert:
        if schemes:
            message = f"{schemes[0]}:// needs a certificate; give --tls-cert and --tls-key"
            raise document.places.error(("listen",), message)
        return Credentials()
    watch.file(config.tls_cert)
    watch.file(config.tls_key or config.tls_cert)
    known = previous.credentials if previous else Credentials()
    return known.updated(Identity.of(config.tls_cert, config.tls_key), schemes or ["https"])
