"""Programs from outside. A missing one skips the test; in CI that is a failure."""

import contextlib
import os
import shutil
import subprocess

import pytest

from tests.support.messages import Client, question, until

PACKAGES = {
    **dict.fromkeys(("dig", "nslookup"), "bind9-dnsutils"),
    "kdig": "knot-dnsutils",
    "dnsmasq": "dnsmasq-base",
    "ip": "iproute2",
    **dict.fromkeys(("unshare", "nsenter", "prlimit", "setpriv"), "util-linux"),
    "getent": "libc-bin",
    "promtool": "prometheus",
    **dict.fromkeys(("ldns-keygen", "ldns-signzone"), "ldnsutils"),
    "dnssec-signzone": "bind9-utils",
    **dict.fromkeys(("systemd-analyze", "systemd-socket-activate"), "systemd"),
}


def need(program):
    path = shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if not path:
        pytest.skip(f"needs the Debian package {PACKAGES.get(program, program)}")
    return path


def output(program, *arguments):
    result = subprocess.run(
        [need(program), *map(str, arguments)], capture_output=True, text=True, timeout=30
    )
    return result.stdout + result.stderr


def in_namespace(script, cwd):
    """Run a shell script with loopback as its only network, and mounts of its own."""
    command = [need("unshare"), "--net", "--mount", "--map-root-user"]
    if subprocess.run([*command, "true"], capture_output=True).returncode:
        pytest.skip("needs permission to make namespaces")
    script = f'set -e; ip() {{ {need("ip")} "$@"; }}; ip link set lo up\n{script}'
    result = subprocess.run(
        [*command, "bash", "-c", script], capture_output=True, text=True, cwd=cwd, timeout=60
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def answers(address, name="localhost"):
    with contextlib.suppress(OSError), Client(address) as client:
        client.socket.settimeout(0.1)
        return client.send(question(name)).read()
    return None


@contextlib.contextmanager
def daemon(command, address):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        until(lambda: answers(address))
        yield process
    finally:
        process.terminate()
        process.wait()


def nsd(folder, ip, port, zones):
    folder.mkdir()
    config = f"""
        server:
            ip-address: {ip}@{port}
            username: ""
            database: ""
            zonesdir: "{folder}"
            pidfile: ""
            zonelistfile: "{folder}/zone.list"
            xfrdfile: ""
            xfrdir: "{folder}"
        remote-control:
            control-enable: no
    """
    for number, (origin, records) in enumerate(zones.items()):
        head = f"$ORIGIN {origin}\n$TTL 300\n@ SOA ns.invalid. admin.invalid. 1 2 3 4 60\n"
        (folder / f"{number}.zone").write_text(head + records + "\n")
        config += f'\nzone:\n name: "{origin}"\n zonefile: {number}.zone\n'
    (folder / "nsd.conf").write_text(config)
    return daemon([need("nsd"), "-d", "-c", folder / "nsd.conf"], (ip, port))


def unbound(folder, ports, certificates, records):
    """It answers from its own data, and refuses the rest, so it never asks the internet."""
    plain, tls, https = ports
    data = "\n".join(f"local-data: '{line}'" for line in records)
    (folder / "unbound.conf").write_text(f"""
        server:
            interface: 127.0.0.1@{plain}
            interface: 127.0.0.1@{tls}
            interface: 127.0.0.1@{https}
            tls-port: {tls}
            https-port: {https}
            tls-service-pem: "{certificates.cert}"
            tls-service-key: "{certificates.key}"
            username: ""
            chroot: ""
            pidfile: ""
            directory: "{folder}"
            use-syslog: no
            module-config: "iterator"
            local-zone: "." refuse
            local-zone: "example." static
            local-data: "example. 300 SOA ns.example. admin.example. 1 2 3 4 60"
            {data}
    """)
    return daemon([need("unbound"), "-d", "-c", folder / "unbound.conf"], ("127.0.0.1", plain))
