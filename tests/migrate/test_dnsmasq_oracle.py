"""dnsmasq serves a generated config, and we serve its import."""

import re

import pytest

from tests.lists.syntax import test_oracles as oracles
from tests.lists.syntax.test_oracles import marked  # noqa: F401
from tests.support import comparing, configs
from tests.support.importing import Moved
from tests.support.programs import need
from tests.support.upstream import free_port


@pytest.mark.parametrize("seed", comparing.SEEDS)
def test_every_difference_is_in_the_report(seed, serve, write, marked, tmp_path):  # noqa: F811
    config = configs.for_dnsmasq(seed, [item.port for item in marked[1:]], tmp_path / "hosts")
    write("hosts", "\n".join([*config.hosts, ""]))
    frame = ["no-resolv", "no-hosts", f"server=127.0.0.1#{marked[0].port}"]
    path, port = write("dnsmasq.conf", "\n".join([*config.lines, *frame, ""])), free_port()
    command = [need("dnsmasq"), "--no-daemon", "--bind-interfaces", "--listen-address=127.0.0.1"]
    command += [f"--port={port}", f"--conf-file={path}", "--cache-size=0"]
    moved = Moved(path)
    server = serve(moved.text, listen=["127.0.0.1:0"])
    line = next((line for line in moved.report() if "just what dnsmasq did" in line), "")
    named = dict(re.findall(r"(\S+) \((\S+)\)", line))

    def is_named(case):
        """By itself, or by a star for the names below a domain. TXT and MX stand for SRV."""
        labels = case.name.rstrip(".").split(".")
        stars = ["*." + ".".join(labels[start:]) for start in range(1, len(labels))]
        keys = [".".join(labels), *stars, "*.*" if stars else "*"]
        types = {"MX", "TXT"} if case.rtype == "SRV" else {case.rtype}
        return any(types & {*named.get(key, "").split("/")} for key in keys)

    def is_dotless(case):
        is_reported = "differs: domain-needed: " in moved.notes
        return is_reported and "." not in case.name and case.ours.is_forwarded

    oracles.compare(
        "dnsmasq", config, command, port, server, [*oracles.CHOSEN, is_named, is_dotless]
    )
