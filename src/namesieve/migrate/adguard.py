"""AdGuard Home, of any schema version. A key's older places follow its newest."""

import os
import re
from typing import Any

from namesieve.errors import ConfigError
from namesieve.migrate import bundle
from namesieve.migrate.adguard_clients import filtering, pool_in
from namesieve.migrate.adguard_filters import AdguardFilters
from namesieve.migrate.dnsmasq import block_answers
from namesieve.migrate.draft import HOME_NETWORKS, Draft, DraftRule, everywhere, is_network
from namesieve.migrate.oldsettings import NO_DASHBOARD, NO_DHCP, OldSettings
from namesieve.migrate.report import FILTERING
from namesieve.system.address import host_and_port, parse_ip

_DEFAULTS = """
    schema_version=* beta_bind_port=0 http.pprof.port=6060 http.pprof.enabled=false
    http.session_ttl=720h|30d web_session_ttl=720 auth_attempts=5 block_auth_min=15 theme=auto
    debug_pprof=false http.doh.insecure_enabled=false http.doh.routes=GET?/dns-query,*
    dns.ratelimit=20 dns.ratelimit_subnet_len_ipv4=24 dns.ratelimit_subnet_len_ipv6=56
    dns.refuse_any=true dns.fastest_timeout=1s dns.fastest_addr=false dns.cache_optimistic=false
    dns.trusted_proxies=127.0.0.0/8,::1/128 dns.cache_optimistic_answer_ttl=30s
    dns.cache_optimistic_max_age=12h dns.edns_client_subnet=false dns.edns_client_subnet.*=false
    dns.max_goroutines=0|300 dns.handle_ddr=true dns.bootstrap_prefer_ipv6=false dns.use_dns64=false
    dns.serve_http3=false dns.use_http3_upstreams=false dns.serve_plain_dns=true
    dns.pending_requests.enabled=true dns.resolve_clients=true dns.parental_sensitivity=0
    *.parental_enabled=false *.safebrowsing_enabled=false *_cache_size=1048576 *.cache_time=30
    *.parental_block_host=family-block.dns.adguard.com *.blocked_response_ttl=10
    *.safebrowsing_block_host=standard-block.dns.adguard.com filtering.max_http_size=256MB
    filtering.safe_fs_patterns=*/userfilters/?
    tls.force_https=false tls.port_https=443 tls.port_dns_over_tls=853 tls.port_dnscrypt=0
    tls.port_dns_over_quic=784|853 tls.allow_unencrypted_doh=false tls.strict_sni_check=false
    querylog.size_memory=1000 querylog.file_enabled=true dns.querylog_file_enabled=true
    dns.querylog_size_memory=1000 dns.querylog_memsize=0 *.ignored_enabled=false
    statistics.enabled=true statistics.interval=1|24h|1d dns.statistics_interval=1
    dhcp.enabled=false *.local_domain_name=lan dns.autohost_tld=lan dhcp.*lease_duration=86400
    dhcp.*icmp_timeout_msec=1000 dhcp.dhcpv6.ra_*=false clients.runtime_sources.*=true
    log.enabled=true log?max_backups=0 log?max_size=100 log?max_age=3 log?compress=false
    log?local*time=false *verbose=false *rlimit_nofile=0
"""
_REASONS = {
    "dhcp.*": NO_DHCP,
    **dict.fromkeys(("http.*", "users", "bind_*", "auth_*", "language", "theme"), NO_DASHBOARD),
    "dns.ratelimit*": "namesieve limits only public clients",
    "dns.edns_client_subnet*": "namesieve never adds a client's subnet",
    "dns.cache_optimistic": "expired answers are served only while the upstreams fail",
}
_REPLIES = {"default": "null", "null_ip": "null", "nxdomain": "nxdomain", "refused": "refused"}
_OWN_NAMES = ("version.bind", "id.server", "hostname.bind")
_ENCRYPTED = {"https": ("https", 443), "dns_over_tls": ("tls", 853), "dns_over_quic": ("quic", 853)}
_REFUSED = "dnsrewrite=REFUSED"


def is_adguard(values: dict[str, Any]) -> bool:
    dns = values.get("dns")
    signs = ("schema_version", "user_rules", "filters", "whitelist_filters")
    return any(key in values for key in signs) or (isinstance(dns, dict) and "upstream_dns" in dns)


def read_adguard(values: dict[str, Any], folder: str, draft: Draft) -> None:
    draft.server = "AdGuard Home"
    old = OldSettings(values, draft)
    _listeners(old, folder, draft)
    _upstreams(old, folder, draft)
    _block_reply(old, draft)
    _cache_and_log(old, draft)
    _access(old, draft)
    block_answers(draft, "dns.bogus_nxdomain", old.texts("dns.bogus_nxdomain"))
    draft.add(
        "dns.aaaa_disabled", "disabled_types", ["AAAA"] if old.flag("dns.aaaa_disabled") else []
    )
    if old.flag("dns.enable_dnssec"):
        draft.keys["dnssec.validate"] = True
        draft.differs("dns.enable_dnssec", "namesieve checks the signatures itself")
    if old.flag("dns.hostsfile_enabled", default=True):
        draft.system_hosts()
    AdguardFilters(old, folder, draft).read()
    remark = "this keeps Firefox from using its own DNS"
    canary = DraftRule("block", "|use-application-dns.net^", with_lists=True, remark=remark)
    draft.shared.append(canary)
    old.report_rest(_DEFAULTS, _REASONS)


def _listeners(old: OldSettings, folder: str, draft: Draft) -> None:
    hosts = []
    for text in old.texts("dns.bind_hosts", "dns.bind_host") or ["0.0.0.0"]:
        hosts += everywhere() if text in ("0.0.0.0", "::") else [text]
    draft.add("dns.bind_hosts", "listen", hosts)
    if (port := old.number("dns.port")) not in (None, 53):
        draft.set("dns.port", {"port": port})
    if not old.flag("tls.enabled"):
        return
    paths = [old.text(f"tls.{key}_path") for key in ("certificate", "private_key")]
    cert, key = (os.path.abspath(os.path.join(folder, path)) for path in paths)
    if not all(paths):
        mend = "save the certificate and key as files, and set tls_cert, tls_key and listen"
        draft.left_out("tls.enabled", mend)
        return
    for name, (scheme, usual) in _ENCRYPTED.items():
        port = old.number(f"tls.port_{name}")
        places = [host_and_port(host.strip("[]"), port or usual) for host in hosts]
        listen = [*draft.keys.get("listen", ()), *(f"{scheme}://{place}" for place in places)]
        if port != 0:
            draft.set(f"tls.port_{name}", {"tls_cert": cert, "tls_key": key, "listen": listen})


def _upstreams(old: OldSettings, folder: str, draft: Draft) -> None:
    lines = old.texts("dns.upstream_dns")
    if path := old.text("dns.upstream_dns_file"):
        try:
            lines = bundle.text_at(os.path.join(folder, path)).split("\n")
            draft.differs("dns.upstream_dns_file", "its lines are copied, and it is not watched")
        except ConfigError as error:
            draft.left_out("dns.upstream_dns_file", str(error))
    draft.add_upstreams("dns.upstream_dns", pool_in(draft, "dns.upstream_dns", lines, routes=True))
    for key, name in (("dns.fallback_dns", "fallback"), ("dns.bootstrap_dns", "bootstrap")):
        draft.add_upstreams(key, pool_in(draft, key, old.texts(key)), f"forwarding.{name}")
    if old.flag("dns.use_private_ptr_resolvers", default=True):
        key = "dns.local_ptr_upstreams"
        if pool := pool_in(draft, key, old.texts(key), routes=True):
            for network in old.texts("dns.private_networks") or HOME_NETWORKS:
                draft.route(key, network, pool)
    mode = old.text("dns.upstream_mode")
    if old.flag("dns.all_servers") or mode == "parallel":
        draft.keys["forwarding.strategy"] = "race"
    elif mode not in ("", "load_balance"):
        draft.left_out(f"dns.upstream_mode {mode}", "the upstream that answers fastest is asked")
    if (timeout := old.seconds("dns.upstream_timeout")) not in (None, 0, 10):
        draft.set("dns.upstream_timeout", {"forwarding.timeout": timeout})


def _block_reply(old: OldSettings, draft: Draft) -> None:
    mode = old.text(*filtering("blocking_mode")) or "default"
    draft.keys["block_reply"] = _REPLIES.get(mode, "null")
    if mode == "custom_ip":
        address = old.text(*filtering("blocking_ipv4"), *filtering("blocking_ipv6"))
        draft.set("blocking_ipv4", {"block_reply": address})
    elif mode not in _REPLIES:
        draft.left_out(f"blocking_mode {mode}", "blocked names get 0.0.0.0")


def _cache_and_log(old: OldSettings, draft: Draft) -> None:
    size = old.number("dns.cache_size")
    if not old.flag("dns.cache_enabled", default=True) or size == 0:
        draft.keys["cache.size"] = 0
    elif size not in (None, 4 << 20):
        draft.set("dns.cache_size", {"cache.max_bytes": size})
    for end in ("max", "min"):
        if ttl := old.number(f"dns.cache_ttl_{end}"):
            draft.set(f"dns.cache_ttl_{end}", {f"cache.{end}_ttl": ttl})
    if not old.flag("querylog.enabled", "dns.querylog_enabled", default=True):
        draft.keys["query_log.enabled"] = False
    if age := old.seconds("querylog.interval", "dns.querylog_interval", unit=86400):
        draft.set("querylog.interval", {"query_log.max_age": age})
    if old.flag("dns.anonymize_client_ip"):
        draft.keys["query_log.mask_clients"] = True


def _access(old: OldSettings, draft: Draft) -> None:
    def clients(key: str) -> list[str]:
        return [text if is_network(text) else f"id:{text}" for text in old.texts(key)]

    if allowed := clients("dns.allowed_clients"):  # then AdGuard Home ignores the other list
        draft.keys["allow_from"] = []
        draft.add("dns.allowed_clients", "allow_from", allowed)
        old.skip("dns.disallowed_clients")
    else:
        draft.add("dns.disallowed_clients", "deny_from", clients("dns.disallowed_clients"))
    listens = [parse_ip(text.strip("[]")) for text in draft.keys.get("listen", ())]
    if not allowed and not all(ip and ip.is_private for ip in listens):
        draft.differs(
            "dns.allowed_clients", "only private networks may ask; see allow_from", FILTERING
        )
    for name in old.texts(key := "dns.blocked_hosts"):
        if name not in _OWN_NAMES:
            pattern = f"|{name}^" if re.fullmatch(r"[\w.*-]+", name) else name
            text = pattern + ("," if "$" in pattern else "$") + _REFUSED
            draft.shared += draft.usable_rule(key, DraftRule("block", text, remark=key))
            how = "a pause now lifts them, records and disabled_types win, and aliases count too"
            draft.differs(key, how)
