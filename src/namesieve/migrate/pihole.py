"""Pi-hole 4, 5 and 6. Keys in capitals are those before version 6."""

import os
import posixpath
import re
import tomllib
from typing import Any

from namesieve.migrate import gravity
from namesieve.migrate.bundle import Bundle, syntax_error
from namesieve.migrate.dnsmasq import DnsmasqImport, DnsmasqOptionFiles, Option, is_included
from namesieve.migrate.draft import Draft, DraftRule, everywhere
from namesieve.migrate.oldsettings import NO_DASHBOARD, NO_DHCP, OldSettings
from namesieve.migrate.pihole_groups import PiholeGroups
from namesieve.migrate.report import FILTERING, MINOR

_DEFAULTS = """
    dns.CNAMEdeepInspect=true dns.blockESNI=true dns.EDNS0ECS=true dns.ignoreLocalhost=false
    dns.showDNSSEC=true dns.analyzeOnlyAandAAAA=false dns.piholePTR=PI.HOLE dns.blockTTL=2
    dns.replyWhenBusy=ALLOW dns.bogusPriv=true dns.localise=true dns.cache.size=10000
    dns.cache.optimizer=3600 dns.cache.upstreamBlockedTTL=86400 dns.cache.rrtype=ANY
    dns.blocking.edns=TEXT dns.specialDomains.designatedResolver=true dns.reply.*.force?=false
    dns.rateLimit.count=1000 dns.rateLimit.interval=60 dhcp.*=false debug.*=false
    ntp.*.active=true ntp.sync.server=pool.ntp.org ntp.sync.interval=3600 ntp.sync.count=8
    ntp.sync.rtc.set=false ntp.sync.rtc.utc=true resolver.*=true resolver.refreshNames=IPV4_ONLY
    database.DBimport=true database.maxDBdays=91 database.DBinterval=60 database.useWAL=true
    database.forceDisk=false database.network.parseARPcache=true database.network.expire=91
    webserver.domain=pi.hole webserver.port=80o,443os,?::?:80o,?::?:443os webserver.threads=0|50
    webserver.serve_all=false webserver.session.timeout=1800 webserver.session.restore=true
    webserver.headers=X-DNS-Prefetch-Control:*strict-origin-when-cross-origin
    webserver.tls.cert=/etc/pihole/tls.pem webserver.tls.validity=47
    webserver.paths.webroot=/var/www/html webserver.paths.webhome=/admin/
    webserver.interface.boxed=true webserver.interface.theme=default-auto
    webserver.api.max_sessions=16 webserver.api.prettyJSON=false webserver.api.app_sudo=false
    webserver.api.cli_pw=true webserver.api.maxHistory=86400 webserver.api.maxClients=10
    webserver.api.client_history_global_max=true webserver.api.allow_destructive=true
    webserver.api.temp.limit=60.0 webserver.api.temp.unit=C files.*=/etc/pihole/*.db
    files.gravity_tmp=/tmp files.log.*=/var/log/pihole/* files.pid=/run/pihole-FTL.pid
    misc.delay_startup=0 misc.nice=-10 misc.addr2line=true misc.extraLogging=false
    misc.readOnly=false misc.normalizeCPU=true misc.hide_*=false misc.check.load=true
    misc.check.shmem=90 misc.check.disk=90
    DNS_BOGUS_PRIV=true CACHE_SIZE=10000 INSTALL_WEB_*=true LIGHTTPD_ENABLED=true DHCP_*=false
    API_QUERY_LOG_SHOW=all API_PRIVACY_MODE=false TEMPERATUREUNIT=C WEBUIBOXEDLAYOUT=boxed
    RATE_LIMIT=1000/60 BLOCK_TTL=2 CNAME_DEEP_INSPECT=true BLOCK_ESNI=true DEBUG_*=false
"""
_REASONS = {
    **dict.fromkeys(("dhcp.*", "DHCP_*"), f"{NO_DHCP}; use the router's"),
    **dict.fromkeys(("webserver.*", "WEB*", "API_*"), NO_DASHBOARD),
    "ntp.*": "namesieve has no time server",
    **dict.fromkeys(("dns.rateLimit.*", "RATE_LIMIT"), "namesieve limits only public clients"),
}
# What Pi-hole 5 writes into 01-pihole.conf whatever its settings are.
_STOCK_OPTION = re.compile(
    r"addn-hosts=/etc/pihole/(local|custom|gravity|black)\.list|localise-queries="
    r"|cache-size=10000|local-ttl=2|log-.*"
    r"|dhcp-name-match=.*|dhcp-ignore-names=.*|trust-anchor=\.,.*|edns-packet-max=1232"
    r"|server=/use-application-dns\.net/|except-interface=nonexisting"
)
_CANARIES = {
    ("dns.specialDomains.mozillaCanary", "MOZILLA_CANARY"): ["use-application-dns.net"],
    ("dns.specialDomains.iCloudPrivateRelay", "BLOCK_ICLOUD_PR"): [
        "mask.icloud.com",
        "mask-h2.icloud.com",
    ],
}
_SETTINGS_FILES = ("pihole.toml", "setupVars.conf", "pihole-FTL.conf")
_MODES = {"NULL": "null", "NX": "nxdomain", "NXDOMAIN": "nxdomain", "NODATA": "nodata"}


def is_pihole(files: Bundle) -> bool:
    return any(map(files.find, (*_SETTINGS_FILES, "custom.list"))) or gravity.has_tables(files)


def read_pihole(files: Bundle, draft: Draft) -> None:
    toml = files.find("pihole.toml")
    draft.server = "Pi-hole"
    old = OldSettings(_toml(toml, files.text(toml)) if toml else _variables(files, draft), draft)
    if not any(map(files.find, _SETTINGS_FILES[:2])):
        draft.left_out("upstreams and settings", "there is no pihole.toml or setupVars.conf")
    draft.add("listen", "listen", everywhere())
    _blocking(old, draft)
    _resolving(old, files, draft, is_six=bool(toml))
    _logging(old, draft)
    if gravity.has_tables(files):
        PiholeGroups(gravity.read_tables(files), draft).read()
    else:
        mend = "import a Teleporter archive, or /etc/pihole with its gravity.db or adlists.list"
        draft.left_out("lists, domains, groups and clients", mend, FILTERING)
    if not old.flag("dns.blocking.active", "BLOCKING_ENABLED", default=True):
        draft.stop_blocking("blocking")
    old.report_rest(_DEFAULTS, _REASONS)
    if files.is_archive and files.unread:
        draft.left_out("the files " + ", ".join(sorted(files.unread)), weight=MINOR)


def _toml(name: str, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        mend = "check its quotes and brackets"
        raise syntax_error(name, text, int(line[1]) if line else 0, "TOML", mend) from None


def _variables(files: Bundle, draft: Draft) -> dict[str, Any]:
    values = {}
    for key in filter(None, map(files.find, _SETTINGS_FILES[1:])):
        for number, line in enumerate(files.text(key).split("\n"), 1):
            if match := re.fullmatch(r"(?:export +)?(\w+)\s*=(.*)", line.strip()):
                values[match[1]] = re.split(r"\s#", match[2])[0].strip().strip("\"'")
            elif line.strip()[:1] not in ("", "#", ";"):
                draft.left_out(f"{key}:{number}", "it is not KEY=VALUE")
    return values


def _blocking(old: OldSettings, draft: Draft) -> None:
    mode = (old.text("dns.blocking.mode", "BLOCKINGMODE") or "NULL").upper()
    draft.keys["block_reply"] = _MODES.get(mode, "null")
    if mode not in _MODES:
        keys = ("dns.reply.blocking.IPv4", "BLOCK_IPV4", "REPLY_ADDR4", "IPV4_ADDRESS")
        if mode.startswith("IP") and (address := old.text(*keys).partition("/")[0]):
            old.skip("dns.reply.blocking.force4")
            draft.set("the blocking address", {"block_reply": address})
        if mode == "IP" or draft.keys["block_reply"] == "null":
            how = f"`block_reply` takes one address, and is {draft.keys['block_reply']}"
            draft.differs(f"the blocking mode {mode}", how)
    wanted = [names for keys, names in _CANARIES.items() if old.flag(*keys, default=True)]
    if len(wanted) == len(_CANARIES):
        draft.keys["block_bypass"] = True
    elif wanted:
        for name in wanted[0]:
            draft.shared.append(DraftRule("block", f"|{name}^", with_lists=True))


def _logging(old: OldSettings, draft: Draft) -> None:
    level = old.number("misc.privacylevel", "PRIVACYLEVEL") or 0
    days = None if old.peek("database.maxDBdays") == 91 else old.number("database.maxDBdays")
    days = old.number("MAXDBDAYS") if days is None else days
    if not old.flag("dns.queryLogging", "QUERY_LOGGING", default=True) or level or days == 0:
        draft.keys["query_log.enabled"] = False
    elif days:
        draft.set("maxDBdays", {"query_log.max_age": days * 86400})
    if level:
        draft.differs(f"privacy level {level}", "the query log is off, since it would show names")


def _resolving(old: OldSettings, files: Bundle, draft: Draft, is_six: bool) -> None:
    """Pi-hole hands these settings to dnsmasq, so they take the same way here."""
    gathered = DnsmasqOptionFiles(draft, reads_disk=not files.is_archive)
    domain = old.text("dns.domain.name", "dns.domain", "dhcp.domain", "PIHOLE_DOMAIN") or "lan"
    gathered.found += _as_options(old, draft, domain, is_six)
    gathered.take("misc.dnsmasq_lines", "\n".join(old.texts("misc.dnsmasq_lines")))
    reads_folder = old.flag("misc.etc_dnsmasq_d", default=not is_six)
    for key in sorted(files.files):
        folder, name = posixpath.split(key)
        if not folder.endswith("dnsmasq.d") or not is_included(name, []):
            continue
        if name in ("README", "06-rfc6761.conf"):  # special-use names are built in
            files.content(key)
        elif not reads_folder or (is_six and not name.endswith(".conf")):
            files.content(key)
            draft.left_out(key, "Pi-hole did not read it either")
        else:
            path = files.files[key]
            gathered.take(
                key, files.text(key), os.path.dirname(path) if isinstance(path, str) else ""
            )
    options = [o for o in gathered.found if not _STOCK_OPTION.fullmatch(f"{o.name}={o.value}")]

    expands = old.flag("dns.expandHosts") or any(item.name == "expand-hosts" for item in options)
    draft.host_lines("dns.hosts", old.texts("dns.hosts"), domain if expands else "")
    for key in filter(None, map(files.find, ["etc/hosts", *([] if is_six else ["custom.list"])])):
        draft.host_lines(key, files.text(key).split("\n"), domain if expands else "")
    reader = DnsmasqImport(draft, reads_disk=not files.is_archive)
    before = len(draft.shared)
    reader.read(options)
    if any(isinstance(item, DraftRule) for item in draft.shared[before:]):
        draft.differs("dnsmasq's own blocks", "a pause or an allow rule now lifts them", FILTERING)
    if old.flag("dhcp.active", "DHCP_ACTIVE"):
        draft.left_out("DHCP", f"{NO_DHCP}; turn the router's on before you stop Pi-hole")
        if (leases := files.find("dhcp.leases")) and isinstance(path := files.files[leases], str):
            reader.use_leases(path)
    if any("pi.hole" in value for found in draft.records.values() for value in found):
        draft.differs("pi.hole", "a record points to this name, which has no address here")


def _as_options(old: OldSettings, draft: Draft, domain: str, is_six: bool) -> list[Option]:
    servers = old.texts("dns.upstreams") + [old.text(f"PIHOLE_DNS_{n}") for n in range(1, 100)]
    options = [Option("server", server) for server in servers if server]
    options.append(Option("domain", domain))
    for name, key in (("cname", "dns.cnameRecords"), ("dhcp-host", "dhcp.hosts")):
        options += [Option(name, value) for value in old.texts(key)]
    options += [Option("host-record", value) for value in old.texts("dns.hostRecord", "HOSTRECORD")]
    if old.flag("dns.dnssec", "DNSSEC"):
        options.append(Option("dnssec", ""))
    if needs_domain := old.flag("dns.domainNeeded", "DNS_FQDN_REQUIRED"):
        options.append(Option("domain-needed", ""))
    # Before it had a key of its own, this went with the setting above.
    if old.flag("dns.domain.local", default=needs_domain and is_six):
        options.append(Option("local", f"/{domain}/"))
    for name, keys in (("port", ["dns.port"]), ("cache-size", ["dns.cache.size", "CACHE_SIZE"])):
        options += [Option(name, value) for value in old.texts(*keys)]
    mode = old.text("dns.listeningMode", "DNSMASQ_LISTENING").upper() or "LOCAL"
    interface = old.text("dns.interface", "PIHOLE_INTERFACE")
    if mode in ("SINGLE", "BIND") and interface:
        options.append(Option("interface", interface))
    if mode != "LOCAL":
        how = "only private networks may ask; see allow_from"
        draft.differs(f"the listening mode {mode}", how, FILTERING)
    return options + _conditional_forwarding(old, draft, needs_domain)


def _conditional_forwarding(old: OldSettings, draft: Draft, needs_domain: bool) -> list[Option]:
    rows = [[field.strip() for field in row.split(",")] for row in old.texts("dns.revServers")]
    for switch, *keys in (
        [f"dns.revServer.{key}" for key in ("active", "cidr", "target", "domain")],
        [f"REV_SERVER{key}" for key in ("", "_CIDR", "_TARGET", "_DOMAIN")],
        [f"CONDITIONAL_FORWARDING{key}" for key in ("", "_REVERSE", "_IP", "_DOMAIN")],
    ):
        is_on, fields = old.flag(switch), list(map(old.text, keys))
        rows += [[str(is_on), *fields]] if any(fields) else []
    options = []
    for row in rows:
        is_on_text, network, target, domain = [*row, "", "", ""][:4]
        if is_on_text.lower() != "true" or not target:
            why = "it was switched off" if target else "it names no server"
            draft.left_out(f"conditional forwarding {','.join(row[1:])}", why)
            continue
        if network.endswith(".arpa"):
            options.append(Option("server", f"/{network}/{target}"))
        elif network:
            options.append(Option("rev-server", f"{network},{target}"))
        if domain:
            options.append(Option("server", f"/{domain}/{target}"))
        if not needs_domain:
            draft.differs("conditional forwarding", f"names without a dot do not go to {target}")
    return options
