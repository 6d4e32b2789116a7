"""Who holds our ports, and whether this machine asks us."""

import os

from namesieve.config.settings import Settings
from namesieve.errors import StartError
from namesieve.listen.sockets import bind_all, is_present
from namesieve.service.doctor.finding import NOTE, OK, WRONG, Finding
from namesieve.service.doctor.holders import Holder, holder_of, overlap
from namesieve.service.doctor.running import RunningServer
from namesieve.system import host
from namesieve.system.address import PLAIN, Address, host_and_port, reachable
from namesieve.system.files import is_root

Servers = list[RunningServer]

_RESOLVED_STUBS = ("127.0.0.53", "127.0.0.54")


def check_ports(settings: Settings, servers: Servers) -> list[Finding]:
    addresses = settings.listen + ([settings.web] if settings.web else [])
    return [_check_port(address, settings, servers) for address in addresses]


def may_be_hidden_server(settings: Settings) -> bool:
    """Whether the port may be held by our server, running as a user whom we cannot see into."""
    return _may_be_ours(holder_of(settings.listen[0]), settings)


def _may_be_ours(holder: Holder | None, settings: Settings) -> bool:
    folder = settings.config.state_dir
    if holder is None or holder.pid or not folder or not os.path.isdir(folder):
        return False
    return not os.access(folder, os.W_OK) and holder.uid in (0, os.stat(folder).st_uid)


def _check_port(address: Address, settings: Settings, servers: Servers) -> Finding:
    is_web = address is settings.web
    place = f"the dashboard's {str(address).removeprefix('tcp://')}" if is_web else str(address)
    if not is_present(address):
        status = NOTE if any(map(is_present, settings.listen)) else WRONG
        mend = "unless it comes later, give one of this machine's own, or 0.0.0.0 for all"
        return Finding("port", status, f"{place} is no address of this machine", mend)
    for server in servers:
        if server.answers_at(address):
            return Finding("port", OK, f"{place} is held by this server (process {server.pid})")
    for server in servers:
        is_activated = server.has_this_config and server.listen_flag == "systemd" and not is_web
        if is_activated or any(overlap(item, address) for item in server.sockets):
            return _not_served(place, address, server, settings)
    if holder := holder_of(address):
        return _held(place, holder, settings, "--web" if is_web else "-l or -p")
    try:
        for binding in bind_all([address], 1):
            binding.close()
    except StartError as error:
        if settings.config.user and not is_root() and "permission denied" in str(error):
            return Finding("port", NOTE, f"{place} needs root, as does user", "start it with sudo")
        text, _, mend = str(error).partition(". ")
        return Finding("port", WRONG, text, mend[:1].lower() + mend[1:] or "pick another with -l")
    return Finding("port", OK, f"{place} is free; the server is not running there")


def _not_served(place: str, address: Address, server: RunningServer, settings: Settings) -> Finding:
    real = dict.fromkeys(host_and_port(item.host, item.port) for item in server.sockets)
    real.pop(host_and_port(settings.web.host, settings.web.port) if settings.web else "", None)
    text = f"{place} is not served: the server (process {server.pid}) has only {', '.join(real)}"
    mend = "`namesieve stats` shows if it has refused the config"
    if server.listen_flag == "systemd":
        text += ", from namesieve.socket"
        mend = "give that unit the addresses of listen, or disable it and restart the service"
    elif server.listen_flag:
        mend = f"start it without {server.listen_flag}, or give that flag here too"
    is_for_others = address.ip and not address.ip.is_loopback
    return Finding("port", WRONG if is_for_others else NOTE, text, mend)


def _held(place: str, holder: Holder, settings: Settings, flags: str) -> Finding:
    elsewhere = f"pick another address or port with {flags}"
    if not holder.pid:
        text = f"{place} is held by a program of the user with ID {holder.uid}"
        if _may_be_ours(holder, settings):
            return Finding("port", NOTE, f"{text}, which may be this server", "run this with sudo")
        return Finding("port", WRONG, text, f"run this with sudo to see which, or {elsewhere}")
    text = f"{place} is held by {holder.program} (process {holder.pid})"
    mend = f"stop it, or {elsewhere}"
    if holder.program == "namesieve":
        if not settings.config.state_dir:
            return Finding("port", OK, text)
        text += f", which is not found through {settings.config.state_dir}"
        mend = f"if that is this server, give its --state-dir or -c; otherwise {mend}"
    elif holder.program == "systemd-resolved":
        mend = "set DNSStubListener=no in /etc/systemd/resolved.conf, and restart it"
    elif holder.program in ("systemd", "init", "systemd-socket-activate"):
        return Finding("port", NOTE, text, f"unless that is for namesieve.socket, {elsewhere}")
    return Finding("port", WRONG, text, mend)


def check_system(settings: Settings, servers: Servers) -> Finding:
    """Never a fault: a server may well be for other devices alone."""
    resolvers = host.system_resolvers()
    ours = [item for item in resolvers if _is_ours(item, settings, servers)]
    others = ", ".join(item.host for item in resolvers if item not in ours)
    if ours and not others:
        return Finding("system", OK, f"this machine asks {ours[0].host}, where we listen")
    if ours:
        text = f"this machine also asks {others}, which bypasses the filter"
        return Finding("system", NOTE, text, f"leave only {ours[0].host} in its DNS settings")
    usable = [item for item in settings.listen if item.port == 53 and item.scheme in (PLAIN, "udp")]
    target = reachable(usable).host if usable else "this server"
    mend = f"if it should, make {target} its only resolver" + ", on port 53" * (not usable)
    if others in _RESOLVED_STUBS:
        text = "this machine asks systemd-resolved; `resolvectl dns` shows whether that asks us"
        return Finding("system", NOTE, text, mend)
    text = f"this machine does not use this server: it names {others or 'no resolver'}"
    return Finding("system", NOTE, text, mend)


def _is_ours(resolver: Address, settings: Settings, servers: Servers) -> bool:
    """0.0.0.0 takes in systemd-resolved's address only once we have it."""
    listen = [item for server in servers for item in server.sockets] or [
        own
        for own in settings.listen
        if own.host == resolver.host or resolver.host not in _RESOLVED_STUBS
    ]
    return any(host.reaches(resolver, own) for own in listen)
