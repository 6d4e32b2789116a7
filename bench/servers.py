"""Each server with its defaults, but for one thread, a large enough cache, and the rules."""

import contextlib
import os
import pathlib
import socket
import subprocess
import sys
import time

import dns.message

from bench import machine
from bench.machine import LOAD_CPU, SERVER_CPU, pinned, program
from namesieve.lists.services import all_services

PORT, TLS_PORT, UPSTREAM_PORT = 5300, 5853, 5400
UPSTREAM_ADDRESS, LOCAL_ADDRESS = "192.0.2.1", "127.0.0.9"
ROOT = pathlib.Path(__file__).parent.parent


def ask(name, port=PORT, seconds=1.0, rtype="A", host="127.0.0.1", **options):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(seconds)
        sock.connect((host, port))
        sock.send(dns.message.make_query(name, rtype, **options).to_wire())
        return dns.message.from_wire(sock.recv(4096))


@contextlib.contextmanager
def running(command, port=PORT, first_name="app.local.bench", host="127.0.0.1", **options):
    """Yield the process once it answers. Its `start_seconds` is how long that took."""
    started = time.perf_counter()
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            while True:
                with contextlib.suppress(OSError):
                    ask(first_name, port, 0.01, host=host)
                    break
                if process.poll() is not None or time.perf_counter() - started > 600:
                    sys.exit(f"this does not start: {' '.join(map(str, command))}")
                time.sleep(0.005)
            process.start_seconds = time.perf_counter() - started
            yield process
        finally:
            process.terminate()


def upstream(folder, records=f"* A {UPSTREAM_ADDRESS}", port=UPSTREAM_PORT, ttl=3600):
    """NSD, with an answer for every name."""
    zone = folder / f"root{port}.zone"
    zone.write_text(f"$ORIGIN .\n$TTL {ttl}\n@ SOA . . 1 2 3 4 {ttl}\n@ NS .\n{records}\n")
    return nsd(folder, {".": zone}, "127.0.0.1", port)


def nsd(folder, zones, host, port):
    listed = "".join(f'zone:\nname: "{name}"\nzonefile: "{path}"\n' for name, path in zones.items())
    config = written(
        folder / f"nsd{host}-{port}.conf",
        f"""
        server:
            ip-address: {host}@{port}
            username: ""
            database: ""
            pidfile: ""
            xfrdfile: ""
            zonelistfile: "{folder}/zone.list"
            rrl-ratelimit: 0
            rrl-whitelist-ratelimit: 0
            minimal-responses: yes
        remote-control:
            control-enable: no
        {listed}
    """,
    )
    command = pinned(LOAD_CPU, [program("nsd"), "-d", "-c", config])
    return running(command, port, host=host, start_new_session=True)


def namesieve_command(*flags, build="build/compiled"):
    path = ROOT / build
    if not (path / "namesieve").is_dir():
        sys.exit(f"{path} is missing; run make compile")
    return ["env", f"PYTHONPATH={path}", sys.executable, "-m", "namesieve", "serve", *flags]


def written(path, text):
    path.write_text("\n".join(line.strip() for line in text.splitlines()) + "\n")
    return path


def list_file(folder, blocked, name, form):
    path = folder / f"{name}{len(blocked)}.list"
    if not path.exists():
        path.write_text("".join(form.format(item) + "\n" for item in blocked))
    return path


def _namesieve(folder, blocked, tls, build="build/compiled"):
    flags = ["-c", written(folder / "namesieve.toml", "cache.snapshot = false")]
    flags += ["-p", PORT, "-s", f"127.0.0.1:{UPSTREAM_PORT}", "--state-dir", folder / "state"]
    flags += [
        "-r",
        f"*.local.bench={LOCAL_ADDRESS}",
        "-f",
        list_file(folder, blocked, "plain", "{}"),
    ]
    if tls:
        flags += ["-l", "127.0.0.1", "-l", f"tls://127.0.0.1:{TLS_PORT}", "--tls-cert", tls]
    return namesieve_command(*flags, build=build)


def _unbound(folder, blocked, tls):
    secure = f"interface: 127.0.0.1@{TLS_PORT}\ntls-port: {TLS_PORT}\n"
    secure += f"tls-service-pem: {tls}\ntls-service-key: {tls}"
    rules = list_file(folder, blocked, "unbound", 'local-zone: "{}" always_nxdomain')
    config = written(
        folder / "unbound.conf",
        f"""
        server:
            interface: 127.0.0.1@{PORT}
            {secure if tls else ""}
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            module-config: "iterator"
            do-not-query-localhost: no
            msg-cache-size: 64m
            rrset-cache-size: 64m
            local-zone: "local.bench" redirect
            local-data: "local.bench 10 A {LOCAL_ADDRESS}"
            include: "{rules}"
        forward-zone:
            name: "."
            forward-addr: 127.0.0.1@{UPSTREAM_PORT}
    """,
    )
    return [program("unbound"), "-d", "-c", config]


def _dnsmasq(folder, blocked, _):
    rules = list_file(folder, blocked, "dnsmasq", "address=/{}/")
    return [
        *(program("dnsmasq"), "-k", f"--conf-file={rules}", f"--port={PORT}", "--pid-file="),
        *("--listen-address=127.0.0.1", "--bind-interfaces", "--no-resolv", "--no-hosts"),
        *(f"--server=127.0.0.1#{UPSTREAM_PORT}", "--cache-size=100000", "--user=root", "--group="),
        f"--address=/local.bench/{LOCAL_ADDRESS}",
    ]


def _dnsdist(folder, blocked, tls):
    rules = list_file(folder, blocked, "plain", "{}")
    config = written(
        folder / "dnsdist.conf",
        f"""
        setSecurityPollSuffix("")
        setLocal("127.0.0.1:{PORT}")
        {f'addTLSLocal("127.0.0.1:{TLS_PORT}", "{tls}", "{tls}")' if tls else ""}
        newServer({{address="127.0.0.1:{UPSTREAM_PORT}"}}):setUp()
        getPool(""):setCache(newPacketCache(100000))
        local blocked = newSuffixMatchNode()
        for name in io.lines("{rules}") do blocked:add(name) end
        addAction("local.bench.", SpoofAction("{LOCAL_ADDRESS}"))
        addAction(SuffixMatchNodeRule(blocked), RCodeAction(DNSRCode.NXDOMAIN))
    """,
    )
    return [program("dnsdist"), "--supervised", "--disable-syslog", "-C", config]


def _smartdns(folder, blocked, _):
    config = written(
        folder / "smartdns.conf",
        f"""
        bind 127.0.0.1:{PORT}
        server 127.0.0.1:{UPSTREAM_PORT}
        cache-size 100000
        cache-persist no
        speed-check-mode none
        dualstack-ip-selection no
        log-file {os.devnull}
        address /local.bench/{LOCAL_ADDRESS}
        conf-file {list_file(folder, blocked, "smartdns", "address /{}/#")}
    """,
    )
    return [program("smartdns"), "-f", "-c", config, "-p", folder / "smartdns.pid"]


def _with_rules(folder, blocked, tls):
    """Fifty services are blocked, and a hundred devices have a rule, the one that asks too."""
    services = [f"service:{service.name}" for service in all_services()[:50]]
    tables = [f'[[rules]]\ngroup = "default"\nblock = {services}']
    tables += [
        f'[[rules]]\nclient = "127.0.0.{n + 1}"\nallow = ["s{n}.example"]' for n in range(100)
    ]
    config = written(folder / "rules.toml", "\n".join(["cache.snapshot = false", *tables]))
    return [*_namesieve(folder, blocked, tls), "-c", config]


SERVERS = {
    "namesieve": _namesieve,
    "pure Python": lambda *arguments: _namesieve(*arguments, build="src"),
    "with rules": _with_rules,
    "Unbound": _unbound,
    "dnsmasq": _dnsmasq,
    "dnsdist": _dnsdist,
    "SmartDNS": _smartdns,
}


def start(name, folder, blocked, tls=None, flags=(), is_pinned=True, **options):
    command = [*SERVERS[name](folder, blocked, tls), *flags]
    return running(pinned(SERVER_CPU, command) if is_pinned else command, **options)


def cpu_seconds(process):
    return machine.cpu_seconds(machine.family(process.pid))
