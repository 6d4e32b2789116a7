"""Signed zones from other people's programs: ldns or BIND signs, NSD serves, Unbound resolves."""

import base64
import contextlib
import functools
import hashlib
import itertools
import math
import random
import re
import subprocess
import time
import warnings
from dataclasses import dataclass

import dns.name
import dns.rrset
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from tests.support.clock import ManualClock
from tests.support.messages import flags, question, response, status
from tests.support.programs import daemon, need
from tests.support.upstream import free_port

with warnings.catch_warnings(action="ignore"):  # about DSA, which no test uses
    from dns import dnssec

DAY = 86400
DIGESTS = {1: "sha1", 2: "sha256", 4: "sha384"}
CURVES = {13: (32, ec.SECP256R1()), 14: (48, ec.SECP384R1())}  # with the size of a secret
CURVES |= {15: (32, ed25519.Ed25519PrivateKey), 16: (57, ed448.Ed448PrivateKey)}


@dataclass
class Zone:
    name: str  # with its final dot
    records: str = ""
    algorithms: tuple = (13,)  # none for an unsigned zone
    bits: int = 1024  # of RSA keys
    denial: str = "nsec"  # or nsec3, or opt-out
    iterations: int = 0
    digest: int = 2
    defect: str = ""
    victim: str = ""  # for a defect of one set: a pattern for "owner type"
    ttl: int = 3600
    signer: str = "ldns"  # or bind, which alone leaves names out for opt-out


def run(program, *arguments, cwd):
    command = [need(program), *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, (command, result.stderr)
    return result.stdout


@functools.cache
def _prime(bits, seed):
    start, small = random.Random(seed).getrandbits(bits) | 3 << bits - 2 | 1, math.factorial(2000)
    odd = itertools.count(start, 2)
    return next(n for n in odd if math.gcd(n, small) == 1 and pow(2, n - 1, n) == 1)


@functools.cache
def key_pair(algorithm, bits, is_entry_point):
    """Return the DNSKEY's data and the private key's file.

    They are the same in every run: of random keys two may share a tag, which signers cannot bear.
    """
    if algorithm <= 10:
        p, q, e = _prime(bits // 2, 2), _prime(bits // 2, is_entry_point), 65537
        d, public = pow(e, -1, (p - 1) * (q - 1)), rsa.RSAPublicNumbers(e, p * q).public_key()
        numbers = {"Modulus": p * q, "PublicExponent": e, "PrivateExponent": d}
        numbers |= {"Prime1": p, "Prime2": q, "Exponent1": d % (p - 1), "Exponent2": d % (q - 1)}
        numbers["Coefficient"] = pow(q, -1, p)
        fields = {name: n.to_bytes((n.bit_length() + 7) // 8) for name, n in numbers.items()}
    else:
        size, kind = CURVES[algorithm]
        fields = {"PrivateKey": (secret := bytes([1 + is_entry_point]) * size)}
        if isinstance(kind, ec.EllipticCurve):
            public = ec.derive_private_key(int.from_bytes(secret), kind).public_key()
        else:
            public = kind.from_private_bytes(secret).public_key()
    text = f"Private-key-format: v1.2\nAlgorithm: {algorithm} (key)\n"
    text += "".join(f"{name}: {base64.b64encode(x).decode()}\n" for name, x in fields.items())
    return dnssec.make_dnskey(public, algorithm, 256 + is_entry_point), text


def ds_of(name, key, digest=2):
    data = dns.name.from_text(name).to_digestable() + key.to_wire()
    value = hashlib.new(DIGESTS[digest], data).hexdigest()
    return f"{dnssec.key_id(key)} {int(key.algorithm)} {digest} {value}"


def _flipped(text):
    data = bytearray(base64.b64decode(text))
    data[len(data) // 2] ^= 1
    return base64.b64encode(data).decode()


def _spoiled(zone, text):
    lines = []
    for line in text.splitlines():
        fields = line.split()
        if not fields or line.startswith(";"):
            continue
        is_signature = fields[3] == "RRSIG"
        is_victim = re.fullmatch(zone.victim, f"{fields[0]} {fields[3 + is_signature]}")
        if is_signature and is_victim and zone.defect == "no signature":
            continue
        is_broken = zone.defect == "broken algorithm" and is_signature
        if (is_broken and int(fields[5]) == zone.algorithms[0]) or (
            is_signature and is_victim and zone.defect == "wrong signature"
        ):
            line = " ".join([*fields[:12], _flipped("".join(fields[12:]))])
        lines.append(line)
    return "\n".join(lines) + "\n"


class World:
    """A root and zones below it. Each level of delegation has its own NSD and address."""

    def __init__(self, folder, zones):
        self.folder = folder
        self.zones = {zone.name: zone for zone in zones}
        self.now = int(time.time())
        self.port = free_port()
        self._numbers = itertools.count()
        self._stack = contextlib.ExitStack()
        self.anchor = self.anchor_for(".")
        self.hints = folder / "root.hints"
        self.hints.write_text(f". 3600 NS ns.\nns. 3600 A {self._ip('.')}\n")

    def __enter__(self):
        with self._stack as stack:
            delegations = dict.fromkeys(self.zones, "")
            for name in self.zones.keys() - {"."}:
                delegations[self._parent(name)] += self._delegation(self.zones[name])
            servers = {}
            for name, zone in self.zones.items():
                entry = (
                    f'zone:\n name: "{name}"\n zonefile: {self._sign(zone, delegations[name])}\n'
                )
                servers[self._ip(name)] = servers.get(self._ip(name), "") + entry
            for ip, entries in servers.items():
                stack.enter_context(self._nsd(ip, entries))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def anchor_for(self, name):
        zone = self.zones[name]
        return f"{name} DS {ds_of(name, key_pair(zone.algorithms[0], zone.bits, True)[0])}"

    def clock(self, offset=0):
        clock = ManualClock()
        clock.epoch = self.now + offset
        return clock

    def recursing(self):
        """Config keys. The caller sets the port of recursion to `port`."""
        recursion = {"root_hints": str(self.hints), "allow_private": True, "ipv6": False}
        return {"upstreams": ["recursive://"], "recursion": recursion}

    def unbound(self, validates):
        """Return its address. Every zone is a stub on loopback, so it asks nobody else."""
        port = free_port()
        stubs = "".join(
            f'stub-zone:\n name: "{name}"\n stub-addr: {self._ip(name)}@{self.port}\n'
            for name in self.zones
        )
        path = self.folder / f"unbound{port}.conf"
        path.write_text(f"""
            server:
                interface: 127.0.0.1@{port}
                outgoing-interface: 127.0.0.1
                username: ""
                chroot: ""
                pidfile: ""
                directory: "{self.folder}"
                use-syslog: no
                do-ip6: no
                infra-cache-min-rtt: 5000  # or it gives up on a busy machine
                local-zone: "test." nodefault
                do-not-query-localhost: no
                qname-minimisation: no
                aggressive-nsec: no
                harden-below-nxdomain: no
                trust-anchor-signaling: no
                val-nsec3-keysize-iterations: "1024 100 2048 100 4096 100"
                module-config: "{"validator " * validates}iterator"
                trust-anchor: "{self.anchor}"
            {stubs}
        """)
        address = ("127.0.0.1", port)
        self._stack.enter_context(daemon([need("unbound"), "-d", "-c", path], address))
        return address

    def _parent(self, name):
        while (name := name.partition(".")[2] or ".") not in self.zones:
            pass
        return name

    def _level(self, name):
        return 0 if name == "." else 1 + self._level(self._parent(name))

    def _ip(self, name):
        return f"127.0.53.{1 + self._level(name)}"

    def _servers(self, name):
        server = f"ns.{name.lstrip('.')}"
        return f"{name} NS {server}\n{server} A {self._ip(name)}\n"

    def _delegation(self, zone):
        text = self._servers(zone.name)
        for algorithm in zone.algorithms if zone.defect != "no DS" else ():
            key = key_pair(algorithm, zone.bits, True)[0]
            fields = ds_of(zone.name, key, zone.digest).split()
            if zone.defect == "wrong DS":
                fields[3] = fields[3][::-1]
            elif zone.defect == "unknown algorithm":
                fields[1] = "200"
            elif zone.defect == "unknown digest":
                fields[2] = "200"
            text += f"{zone.name} {zone.ttl} DS {' '.join(fields)}\n"
        return text

    def _sign(self, zone, delegations):
        """Return the name of the file to serve."""
        name, file = zone.name, f"{next(self._numbers)}.zone"
        text = f"$ORIGIN {name}\n$TTL {zone.ttl}\n@ SOA ns admin 1 2 3 4 {zone.ttl}\n"
        text += f"{self._servers(name)}{zone.records}\n{delegations}"
        bases = []
        for algorithm, is_entry_point in itertools.product(zone.algorithms, (True, False)):
            key, private = key_pair(algorithm, zone.bits, is_entry_point)
            bases.append(f"K{name}+{algorithm:03}+{dnssec.key_id(key):05}")
            line = f"{name} {zone.ttl} IN DNSKEY {key.to_text(chunksize=0)}\n"
            (self.folder / f"{bases[-1]}.key").write_text(line)
            (self.folder / f"{bases[-1]}.private").write_text(private)
            text += line
        (self.folder / file).write_text(text)
        if not bases or zone.defect == "not signed":
            return file
        days = {"expired": (-30, -2), "not yet valid": (2, 30)}.get(zone.defect, (-5, 30))
        start, end = (time.strftime("%Y%m%d%H%M%S", time.gmtime(self.now + n * DAY)) for n in days)
        if zone.signer == "bind":
            program, options = "dnssec-signzone", ["-Pq", "-n1", "-O", "full", "-s", start]
            hashing = ["-3", "ab", "-H", zone.iterations, *["-A"] * (zone.denial == "opt-out")]
        else:
            program, options = "ldns-signzone", ["-i", start]
            hashing = ["-n", "-s", "ab", "-t", zone.iterations, *["-p"] * (zone.denial != "nsec3")]
        options += [] if zone.denial == "nsec" else hashing
        signed = self.folder / f"{file}.signed"
        run(program, *options, "-e", end, "-o", name, "-f", signed, file, *bases, cwd=self.folder)
        signed.write_text(_spoiled(zone, signed.read_text()))
        return signed.name

    def _nsd(self, ip, entries):
        path = self.folder / f"nsd{ip}.conf"
        path.write_text(f"""
            server:
                ip-address: {ip}@{self.port}
                username: ""
                database: ""
                zonesdir: "{self.folder}"
                pidfile: ""
                zonelistfile: "{self.folder}/{ip}.list"
                xfrdfile: ""
                xfrdir: "{self.folder}"
                rrl-ratelimit: 0
                rrl-size: 1
            remote-control:
                control-enable: no
            {entries}
        """)
        return daemon([need("nsd"), "-d", "-c", path], (ip, self.port))


def judged(server, name, rtype="A", **options):
    """What a client that sets DO learns: secure, insecure or SERVFAIL."""
    return security(server.ask(name, rtype, want_dnssec=True, **options))


def security(reply):
    if status(reply) == "SERVFAIL":
        return "SERVFAIL"
    return "secure" if "AD" in flags(reply) else "insecure"


def made_up(*answers, **options):
    return response(question("made.up"), *answers, **options)


class Signer:
    """A key for replies that no zone file can hold. dnspython signs."""

    def __init__(self, zone, seed):
        self.zone = zone
        self._private = ed25519.Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32)
        self.key = dnssec.make_dnskey(self._private.public_key(), 15, 257)
        self.revoked = self.key.replace(flags=257 | 128)
        self.tag = dnssec.key_id(self.key)
        self.anchor = f"{zone} DS {ds_of(zone, self.key)}"

    def signature(self, rrset, now, key=None):
        zone, dates = dns.name.from_text(self.zone), (int(now) - DAY, int(now) + 10 * DAY)
        made = dnssec.sign(rrset, self._private, zone, key or self.key, *dates)
        return dns.rrset.from_rdata(rrset.name, rrset.ttl, made)

    def signed(self, reply, now):
        for section in reply.sections[1:]:
            section += [self.signature(rrset, now) for rrset in section]
        return reply
