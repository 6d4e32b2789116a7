"""The keys of the config, with their types and defaults. docs/configuration.md explains them."""

import os
from datetime import datetime
from typing import Annotated, Literal

import msgspec

from namesieve.config.units import MAX_NUMBER, Duration, Size
from namesieve.lists.compiled import Action, Dialect

VERSION = 1

Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_NUMBER)]
Positive = Annotated[int, msgspec.Meta(ge=1, le=MAX_NUMBER)]


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class ListConfig(Table, frozen=True):
    """One item of `[[lists]]`."""

    source: str
    name: str | None = None
    action: Action = "auto"
    refresh: Duration = Duration(86400)
    schedule: str | None = None
    exact: bool = False
    dialect: Dialect | None = None
    exclusive: bool = False

    @property
    def is_url(self) -> bool:
        return self.source.lower().startswith(("http://", "https://"))


class ZoneConfig(Table, frozen=True):
    file: str
    origin: str | None = None


class GroupConfig(Table, frozen=True):
    clients: list[str] | None = None  # [] matches nobody
    lists: list[str] | None = None
    block: list[str] = []
    allow: list[str] = []
    upstreams: list[str] | None = None
    schedule: str | None = None
    skip_lists: list[str] = []
    safe_search: bool | list[str] | None = None  # unless it is set: as at the top level
    block_answers: list[str] = []


class DevicesConfig(Table, frozen=True):
    leases: list[str] = []
    domain: str | None = None
    names: dict[str, str] = {}


class ScheduleConfig(Table, frozen=True):
    timezone: str
    times: list[str]


class RulesConfig(Table, frozen=True):
    group: str | None = None
    client: str | None = None
    schedule: str | None = None
    until: datetime | None = None
    block: list[str] = []
    allow: list[str] = []
    extra_time: bool = False
    except_groups: list[str] = []


class TemporaryConfig(Table, frozen=True):
    until: datetime
    block: list[str] = []
    allow: list[str] = []
    insecure: list[str] = []
    group: str | None = None


class QueryLogConfig(Table, frozen=True):
    enabled: bool | None = None  # unless it is set: with the dashboard
    max_age: Duration = Duration(7 * 86400)
    max_size: Size = Size(512 << 20)
    mask_clients: bool = False
    jsonl: str | None = None


class CacheConfig(Table, frozen=True):
    size: Count = 100_000
    max_bytes: Size = Size(64 << 20)
    min_ttl: Duration = Duration(0)
    max_ttl: Duration = Duration(86400)
    max_negative_ttl: Duration = Duration(3600)
    serve_stale: Duration = Duration(86400)
    prefetch: bool = True
    snapshot: bool = True
    redis_timeout: Duration = Duration(0.005)


class ForwardingConfig(Table, frozen=True):
    strategy: Literal["fastest", "ordered", "race"] = "fastest"
    timeout: Duration = Duration(2)
    fallback: list[str] = []
    bootstrap: list[str] = []
    client_cert: str | None = None
    client_key: str | None = None
    client_subnet: bool = False
    single_labels: bool = True
    rebind_protection: bool = False
    rebind_exempt: list[str] = []


class DnssecConfig(Table, frozen=True):
    validate: bool | None = None  # unless it is set: only what we recurse for
    trust_anchors: list[str] = []
    insecure: list[str] = []
    time_servers: list[str] = []


class RecursionConfig(Table, frozen=True):
    root_hints: str | None = None
    minimise: bool = True
    ipv4: bool = True
    ipv6: bool = True
    allow_private: bool = False


class LimitsConfig(Table, frozen=True):
    queries_in_flight: Positive = 10_000
    connections: Positive = 1000
    connections_per_client: Positive = 256
    idle_timeout: Duration = Duration(30)
    unsent_bytes: Size = Size(256 << 10)
    rate_limit: Count = 200


class Config(Table, frozen=True):
    """The whole file."""

    version: Positive = VERSION
    profile: Literal["filter", "relay"] | None = None
    listen: list[str] | None = None
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 53
    allow_from: list[str] | None = None
    deny_from: list[str] = []
    upstreams: list[str] | None = None
    block_reply: str = "nxdomain"
    block: list[str] = []
    allow: list[str] = []
    zones: list[str | ZoneConfig] = []
    safe_search: bool | list[str] = False
    disabled_types: list[str] = []
    local_zones: list[str] = []
    block_bypass: bool = False
    block_answers: list[str] = []
    trusted_forwarders: list[str] = []
    devices: DevicesConfig = DevicesConfig()
    records: dict[str, str | list[str]] = {}
    routes: dict[str, str | list[str]] = {}
    lists: list[ListConfig] = []
    groups: dict[str, GroupConfig] = {}
    schedules: dict[str, ScheduleConfig] = {}
    rules: list[RulesConfig] = []
    temporary: list[TemporaryConfig] = []
    query_log: QueryLogConfig = QueryLogConfig()
    cache: CacheConfig = CacheConfig()
    forwarding: ForwardingConfig = ForwardingConfig()
    dnssec: DnssecConfig = DnssecConfig()
    recursion: RecursionConfig = RecursionConfig()
    limits: LimitsConfig = LimitsConfig()
    state_dir: str | None = None
    ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    trusted_proxies: list[str] = []
    web: str | None = None
    web_hosts: list[str] = []
    redis: str | None = None
    follow: str | None = None
    follow_token: str | None = None
    follow_ca: str | None = None
    workers: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    user: str | None = None
    debug: Annotated[int, msgspec.Meta(ge=0, le=2)] = 0

    @property
    def query_log_path(self) -> str:
        return os.path.join(self.state_dir or "", "queries.sqlite")
