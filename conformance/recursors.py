"""Five recursors, each with its defaults but for a root of ours. Each function gives a command."""

import contextlib
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from conformance.play import PATIENCE, listening
from conformance.servers import HOST, PORT, write


def namesieve(home: Path, hints: str, anchor: str) -> list[str]:
    trust = f'trust_anchors = ["{anchor}"]' if anchor else "validate = false"
    lines = [f'listen = ["{HOST}:{PORT}"]', 'upstreams = ["recursive://"]', "[dnssec]", trust]
    lines += ["[recursion]", f'root_hints = "{hints}"', "allow_private = true"]
    return ["namesieve", "serve", "-c", write(home / "conf.toml", lines), "--state-dir", str(home)]


def unbound(home: Path, hints: str, anchor: str) -> list[str]:
    lines = [
        f'server: interface: {HOST}@{PORT} username: "" chroot: "" directory: "" pidfile: ""',
        f'use-syslog: no do-not-query-localhost: no root-hints: "{hints}"',
        "discard-timeout: 0",  # or an answer that takes over 1.9 s waits for the client's next try
        f'trust-anchor: "{anchor}"' if anchor else "",
    ]
    return ["unbound", "-d", "-c", write(home / "conf", lines)]


def bind(home: Path, hints: str, _: str) -> list[str]:
    lines = [
        f'options {{ directory "{home}"; pid-file none; session-keyfile none;',
        f"listen-on port {PORT} {{ {HOST}; }}; listen-on-v6 {{ none; }};",
        "dnssec-validation no; allow-recursion { any; }; };",
        f'controls {{ }}; zone "." {{ type hint; file "{hints}"; }};',
    ]
    return ["named", "-g", "-n1", "-c", write(home / "conf", lines)]


def knot(home: Path, hints: str, _: str) -> list[str]:
    lines = [
        f"net.listen('{HOST}', {PORT}) trust_anchors.remove('.') option('ALLOW_LOCAL', true)",
        f"cache.size = 10 * MB modules.load('hints') hints.root_file('{hints}')",
    ]
    return ["kresd", "-n", "-c", write(home / "conf", lines), str(home)]


def powerdns(home: Path, hints: str, _: str) -> list[str]:
    lines = [f"local-address={HOST}:{PORT}", f"socket-dir={home}", f"hint-file={hints}"]
    lines += ["dnssec=process-no-validate", "dont-query=", "query-local-address=0.0.0.0,::"]
    write(home / "recursor.conf", [*lines, "security-poll-suffix=", "disable-syslog=yes"])
    return ["pdns_recursor", f"--config-dir={home}"]


# The last three never validate.
RECURSORS: dict[str, Callable[[Path, str, str], list[str]]] = {
    "namesieve": namesieve,
    "Unbound": unbound,
    "BIND": bind,
    "Knot": knot,
    "PowerDNS": powerdns,
}


@contextlib.contextmanager
def recursing(name: str, home: Path, hints: str, anchor: str = "") -> Iterator[None]:
    """Run one. Without the DS record of the root, it does not validate."""
    command = RECURSORS[name](home, write(home / "hints", [hints]), anchor)
    with (home / "log").open("w") as log:
        server = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 4 * PATIENCE
        while not listening():
            if server.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"{name} did not start: {(home / 'log').read_text()[-500:]}")
            time.sleep(0.02)
        yield
    finally:
        server.kill()
        server.wait()
