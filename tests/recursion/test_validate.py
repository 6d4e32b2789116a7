"""query --validate, against signed zones in NSD."""

import contextlib
import json
import time

import dns.dnssec
import dns.zone
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.clock import ManualClock
from tests.support.programs import nsd
from tests.support.running import Running, run
from tests.support.upstream import free_port

SOA = "@ SOA ns.invalid. admin.invalid. 1 2 3 4 60"  # as `nsd` writes it


def signed(origin, text):
    """Return the zone's text without its SOA, and its DS."""
    zone = dns.zone.from_text(f"$TTL 300\n{SOA}\n{text}", origin, relativize=False)
    private = ec.derive_private_key(len(origin), ec.SECP256R1())
    key = dns.dnssec.make_dnskey(private.public_key(), 13, 257)
    dns.dnssec.sign_zone(
        zone, keys=[(private, key)], inception=int(time.time()) - 600, lifetime=7200
    )
    lines = [line for line in zone.to_text(relativize=False).splitlines() if " IN SOA " not in line]
    return "\n".join(lines), f"{origin} DS {dns.dnssec.make_ds(origin, key, 'SHA256')}"


@pytest.fixture(scope="module")
def query(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("validate"), free_port()
    records = "@ NS ns.\nwww A 192.0.2.1\nforged A 192.0.2.2\nout CNAME www.plain.\n"
    example, ds = signed("example.", records)
    cuts = "".join(
        f"{zone} NS ns.{zone}\nns.{zone} A 127.0.0.12\n" for zone in ("example.", "plain.")
    )
    root, anchor = signed(".", f"@ NS ns.\nns. A 127.0.0.11\n{cuts}{ds}\n")
    leaves = {"example.": example.replace("192.0.2.2", "203.0.113.66"), "plain.": records}
    (hints := folder / "hints").write_text("ns. 3600 A 127.0.0.11\n")
    # An upstream that recurses, and leaves validation to its client.
    (config := folder / "upstream.toml").write_text(
        f'[dnssec]\nvalidate = false\n[recursion]\nroot_hints = "{hints}"\nallow_private = true'
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(nsd(folder / "root", "127.0.0.11", port, {".": root}))
        stack.enter_context(nsd(folder / "leaves", "127.0.0.12", port, leaves))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr("namesieve.config.recursion.PORT", port)
        keys = {"listen": ["127.0.0.1:0"], "upstreams": ["recursive://"]}
        stack.callback((upstream := Running(config, ManualClock(), keys)).stop)
        ways = {
            "upstream": ["@127.0.0.1", "-p", upstream.address[1]],
            "trace": ["--trace", "@127.0.0.11", "-p", port],
        }
        yield lambda way, *words: run(
            "query", "--validate", "--trust-anchor", anchor, *ways[way], *words
        )


@pytest.mark.parametrize("way", ["upstream", "trace"])
def test_the_chain_is_shown_link_by_link(query, way):
    result = query(way, "www.example")
    links = [x.split(":")[0] for x in result.stdout.splitlines() if " key " in x]
    assert links == [";; . DNSKEY", ";; example DS", ";; example DNSKEY", ";; www.example A"]
    assert (result.returncode, "RRSIG" in result.stdout) == (0, way == "trace")
    assert ";; the answer is secure" in result.stdout
    assert "www.example. 300 A 192.0.2.1" in result.stdout
    assert ("for zone example." in result.stdout) == (way == "trace")


@pytest.mark.parametrize(
    ("way", "name", "status", "security", "words"),
    [
        ("upstream", "none.example", 8, "secure", "NSEC: signed"),
        ("trace", "out.example", 0, "insecure", "plain has no DS record"),
        ("upstream", "forged.example", 8, "bogus", "forged.example A"),
        ("trace", "forged.example", 8, "bogus", "forged.example A"),
    ],
)
def test_the_verdict_in_json(query, way, name, status, security, words):
    result = query(way, name, "--json")
    shown = json.loads(result.stdout)
    assert (result.returncode, shown["dnssec"]) == (status, security)
    assert words in (shown["error"] or " ".join(shown["chain"]))
    assert ("bogus" in result.stderr) == (security == "bogus")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--validate", "--trust-anchor", "nonsense"], 1, "--trust-anchor"),
        (["--trust-anchor", "x"], 1, "goes with --validate"),
        (["--validate"], 9, "refused"),
    ],
)
def test_errors(words, status, message):
    result = run("query", "a.example", f"@127.0.0.1:{free_port()}", *words)
    assert (result.returncode, message in result.stderr) == (status, True), result.stderr
