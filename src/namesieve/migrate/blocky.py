"""Blocky. A key's older spellings follow its newest."""

import os
import re
from typing import Any

import dns.exception
import dns.zone

from namesieve.errors import ConfigError
from namesieve.migrate.blocky_groups import BlockyGroups, is_inline
from namesieve.migrate.draft import HOME_NETWORKS, Draft, DraftList, everywhere
from namesieve.migrate.oldsettings import OldSettings
from namesieve.migrate.report import FILTERING
from namesieve.migrate.stamps import at_address, without_stamps

_SIGNS = (
    *("upstreams", "upstream", "blocking", "customDNS", "conditional", "bootstrapDns"),
    *("clientLookup", "caching"),
)
_DEFAULTS = """
    upstreams.init.strategy=blocking *.loading.strategy=blocking blocking.startStrategy=blocking
    upstreams.quic.maxIdleTimeout=30s upstreams.quic.keepAlivePeriod=15s connectIPVersion=dual
    startVerifyUpstream=false upstreams.startVerify=false customDNS.filterUnmappedTypes=true
    *.fallbackUpstream=false blocking.blockTTL=6h *.downloads.timeout=5s *.downloads.attempts=3
    *.downloads.cooldown=500ms *.downloads.*Timeout=20s *.loading.concurrency=4
    *.loading.maxErrorsPerSource=5 blocking.failStartOnListError=false caching.prefetchExpires=2h
    caching.prefetchThreshold=5 caching.prefetchMaxItemsCount=0 prometheus.enable=false
    prometheus.path=/metrics queryLog.logRetentionDays=0 queryLog.creationAttempts=3
    queryLog.creationCooldown=2s queryLog.flushInterval=30s queryLog.type=none redis.required=false
    redis.connectionAttempts=3 redis.connectionCooldown=1s minTlsServeVersion=1.2
    rateLimit.enable=false rateLimit.ipv4Prefix=32 rateLimit.ipv6Prefix=64 hostsFile.hostsTTL=1h
    hostsFile.filterLoopback=false ports.freeBind=false http3.enable=false log*evel=info
    log*ormat=text log*imestamp=true log*rivacy=false ede.enable=* specialUseDomains.*=true
    ecs.useAsClient=false ecs.ipv?Mask=0 dnssec.maxChainDepth=10 dnssec.cacheExpirationHours=1
    dnssec.maxUpstreamQueries=30 dnssec.maxNSEC3Iterations=150 dnssec.clockSkewToleranceSec=3600
    dns64.enable=false dns64.prefixes=64:ff9b::/96
"""
_REASONS = {
    **dict.fromkeys(("ports.http", "httpPort", "prometheus.*"), "`web` serves the API and metrics"),
    "queryLog.*": "see [query_log]; it writes SQLite or JSON Lines",
    "*.rewrite.*": "namesieve does not rename queries; add records or routes for those names",
    "rateLimit.*": "namesieve limits only public clients",
    "clientLookup.*": "names come from leases, local records and routes for reverse names",
    "ecs.useAsClient": "name the forwarders in trusted_forwarders",
}
_SCHEMES = {"tcp+udp": "", "udp": "", "tcp": "tcp://", "tcp-tls": "tls://"}
_SCHEMES |= {"https": "https://", "quic": "quic://"}
_NET = re.compile(r"(tcp\+udp|tcp-tls|udp|tcp|https|quic):(?://)?(.*)")
_REPLIES = {"zeroip": "null", "nxdomain": "nxdomain", "refused": "refused"}
_MINUTES = 60  # a bare number is in minutes


def is_blocky(values: dict[str, Any]) -> bool:
    return any(isinstance(values.get(key), dict) for key in _SIGNS)


def read_blocky(values: dict[str, Any], folder: str, draft: Draft) -> None:
    draft.server = "Blocky"
    old = OldSettings(values, draft)
    _listeners(old, folder, draft)
    pools = _upstreams(old, draft)
    _records(old, folder, draft)
    _settings(old, draft)
    _cache(old, draft)
    BlockyGroups(old, folder, draft).read(pools)
    old.report_rest(_DEFAULTS, _REASONS)


def _split(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",") if part.strip()]


def _listeners(old: OldSettings, folder: str, draft: Draft) -> None:
    def places(*keys: str) -> list[str]:
        found = []
        for text in _split(old.texts(*keys)):
            port = text.removeprefix(":")
            found += [f"{host}:{port}" for host in everywhere()] if port.isdigit() else [text]
        return found

    plain = places("ports.dns", "port") or everywhere()
    port, *others = {text.rpartition(":")[2] for text in plain}
    is_one = re.fullmatch("[0-9]{1,5}", port) and not others  # then -p can override it
    if is_one and (port == "53" or draft.set("ports.dns", {"port": int(port)})):
        plain = [text.rpartition(":")[0] for text in plain]
    draft.add("ports.dns", "listen", plain)
    paths = [old.text("certFile", "httpsCertFile"), old.text("keyFile", "httpsKeyFile")]
    cert, key = (os.path.abspath(os.path.join(folder, path)) for path in paths)
    path = old.text("ports.dohPath")
    for scheme, tail in (("tls", ""), ("https", path)):
        found = [f"{scheme}://{item}{tail}" for item in places(f"ports.{scheme}", f"{scheme}Port")]
        if found and not all(paths):
            draft.left_out(f"ports.{scheme}", "it needs a certificate; set tls_cert and tls_key")
        elif found:
            listen = [*draft.keys.get("listen", ()), *found]
            draft.set(f"ports.{scheme}", {"tls_cert": cert, "tls_key": key, "listen": listen})
    if any(paths) and "tls_cert" not in draft.keys:
        draft.left_out("certFile, keyFile", "no listener uses them")


def _addresses(draft: Draft, key: str, texts: list[str]) -> list[str]:
    found = [_SCHEMES[m[1]] + m[2] if (m := _NET.fullmatch(text)) else text for text in texts]
    return without_stamps(draft, key, found)


def _upstreams(old: OldSettings, draft: Draft) -> dict[str, list[str]]:
    """Return the pools that are for some clients only."""
    pools = {}
    for name, value in old.table("upstreams.groups", "upstream").items():
        key = f"upstreams.groups.{name}"
        pool = draft.usable_upstreams(key, _addresses(draft, key, old.texts_in(value, key)))
        if name in ("default", "externalResolvers"):
            draft.add(key, "upstreams", pool)
        elif pool:
            pools[name] = pool
        else:
            draft.left_out(key, "none can be used, so it gets the default ones", FILTERING)
    for domain, value in old.table("conditional.mapping").items():
        key = "conditional.mapping"
        if pool := _addresses(draft, key, _split(old.texts_in(value, key))):
            draft.route(key, domain, pool)
        else:
            draft.left_out(f"{key} {domain}", "it has no server that can be used")
    key = "clientLookup.upstream"  # without it, no device would match a group by its name
    if pool := draft.usable_upstreams(key, _addresses(draft, key, old.texts(key))):
        for network in HOME_NETWORKS:
            draft.route(key, network, pool)
        draft.differs(key, "it is a route, so it gets clients' private reverse queries too")
    for item in old.items("bootstrapDns"):
        row = OldSettings(
            item if isinstance(item, dict) else {"upstream": item}, draft, "bootstrapDns."
        )
        pool, ips = _addresses(draft, "bootstrapDns", row.texts("upstream")), row.texts("ips")
        try:
            pool = [at_address(url, ip) for url in pool for ip in ips] or pool
            draft.add_upstreams("bootstrapDns", pool, "forwarding.bootstrap")
        except ConfigError as error:
            draft.left_out("bootstrapDns", str(error))
        row.report_rest()
    if (strategy := old.text("upstreams.strategy")) == "strict":
        draft.keys["forwarding.strategy"] = "ordered"
    elif strategy not in ("", "parallel_best"):
        draft.left_out(f"upstreams.strategy {strategy}", "the fastest upstream is asked")
    if timeout := old.seconds("upstreams.timeout", "upstreamTimeout", unit=_MINUTES):
        draft.set("upstreams.timeout", {"forwarding.timeout": timeout})
    return pools


def _records(old: OldSettings, folder: str, draft: Draft) -> None:
    def add(key: str, name: str, value: str) -> None:
        """A name covers its subdomains. With two patterns, it also gets its PTR record."""
        draft.record(key, name, value)
        if "*" not in name:
            draft.record(key, f"*.{name}", value)

    ttl = old.seconds("customDNS.customTTL", unit=_MINUTES)
    for name, value in old.table("customDNS.mapping").items():
        if not value:
            draft.left_out(f"customDNS.mapping {name}", "it has no address")
        for address in _split(old.texts_in(value, "customDNS.mapping")):
            add("customDNS.mapping", name, f"{ttl:.0f} {address}" if ttl else address)
    try:
        zone = dns.zone.from_text(
            old.text("customDNS.zone") + "\n",
            ".",
            relativize=False,
            check_origin=False,
            allow_directives=("$ORIGIN", "$TTL"),
        )
    except (dns.exception.DNSException, ValueError) as error:
        draft.left_out("customDNS.zone", f"{error}; save it as a file, and name that under zones")
    else:
        for owner, seconds, rdata in zone.iterate_rdatas():
            add("customDNS.zone", owner.to_text(True), f"{seconds} {rdata.rdtype.name} {rdata}")
    keys = ("hostsFile.loading.refreshPeriod", "hostsFile.refreshPeriod")
    refresh = max(old.seconds(*keys, unit=_MINUTES) or 0, 0)
    for source in old.items("hostsFile.sources", "hostsFile.filePath"):
        for text in old.texts_in(source, "hostsFile.sources"):
            if is_inline(source):
                draft.host_lines("hostsFile.sources", text.split("\n"))
            else:
                item = DraftList(text, "records", None, refresh if refresh >= 1 else None)
                draft.shared += draft.usable_list(item, folder)


def _settings(old: OldSettings, draft: Draft) -> None:
    first, *others = _split(old.texts("blocking.blockType")) or ["zeroIp"]
    draft.keys["block_reply"] = "null"
    draft.set("blocking.blockType", {"block_reply": _REPLIES.get(first.lower(), first)})
    if others:
        draft.left_out(f"blocking.blockType {', '.join(others)}", "`block_reply` takes one address")
    draft.add("filtering.queryTypes", "disabled_types", old.texts("filtering.queryTypes"))
    draft.add("disableIPv6", "disabled_types", ["AAAA"] if old.flag("disableIPv6") else [])
    if old.flag("fqdnOnly.enable", "fqdnOnly"):
        draft.keys["forwarding.single_labels"] = False
        draft.differs("fqdnOnly", "names without a dot are kept only from public upstreams")
    for key, ours in (
        ("rebindingProtection.enable", "forwarding.rebind_protection"),
        ("ecs.forward", "forwarding.client_subnet"),
        ("dnssec.validate", "dnssec.validate"),
    ):
        if old.flag(key):
            draft.keys[ours] = True
    key = "rebindingProtection.allowedDomains"
    draft.add(key, "forwarding.rebind_exempt", old.texts(key))
    draft.add("dnssec.trustAnchors", "dnssec.trust_anchors", old.texts("dnssec.trustAnchors"))
    if "dnssec.trust_anchors" in draft.keys:
        draft.differs("dnssec.trustAnchors", "names under none of them are not validated")
    if any(old.peek(f"redis.{key}") for key in ("password", "username", "sentinelAddresses")):
        old.skip("redis")
        draft.left_out("redis", "no password or sentinel is copied; set `redis` to its URL")
    elif address := old.text("redis.address"):
        database = old.number("redis.database") or 0
        url = f"unix://{address}?db=" if address.startswith("/") else f"redis://{address}/"
        if "@" in address:
            draft.left_out("redis", "no password is copied; set `redis` to its URL")
        else:
            draft.set("redis", {"redis": f"{url}{database}"})


def _cache(old: OldSettings, draft: Draft) -> None:
    most = old.seconds("caching.maxTime", unit=_MINUTES) or 0
    least = old.seconds("caching.minTime", unit=_MINUTES) or 0
    count = old.number("caching.maxItemsCount")
    if most < 0 or count:
        draft.set("caching.maxItemsCount", {"cache.size": 0 if most < 0 else count})
    for key, ours, seconds in (("maxTime", "max_ttl", most), ("minTime", "min_ttl", least)):
        if seconds > 0:
            draft.set(f"caching.{key}", {f"cache.{ours}": seconds})
    if negative := old.seconds("caching.cacheTimeNegative", unit=_MINUTES):
        draft.set("caching.cacheTimeNegative", {"cache.max_negative_ttl": max(negative, 0)})
    if not old.flag("caching.prefetching", default=True):
        draft.keys["cache.prefetch"] = False
