"""dnsmasq and Unbound serve a generated config, and so do we. The answers must be the same.

ORACLE_SEEDS=500 tries more configs than the suite has time for.
"""

import functools
import os
from typing import NamedTuple

import dns.rdatatype
import dns.reversename
import pytest

from tests.support import configs
from tests.support.messages import Client, errors, parse, question, response, status, values
from tests.support.programs import daemon, need
from tests.support.upstream import free_port

SEEDS = range(int(os.environ.get("ORACLE_SEEDS", "12")))

NAMES = [*configs.DOMAINS, *configs.HOSTS, *configs.ALIASES, "x.a.lan", "x.example", "other"]
NAMES += ["nas.lan", "tv.d.lan"]
QUESTIONS = [(name, rtype) for name in NAMES for rtype in ("A", "AAAA", "TXT", "MX")]
QUESTIONS += [(name, "SRV") for name in (configs.SERVICE, configs.SERVICE + ".lan", "a.lan")]
QUESTIONS += [(str(dns.reversename.from_address(ip)), "PTR") for ip in configs.IPV4 + configs.IPV6]
ADDRESS_QUESTIONS = [(name, rtype) for name, _ in QUESTIONS for rtype in ("A", "AAAA")]
NULLS = {"0.0.0.0", "::"}


class Outcome(NamedTuple):
    rcode: str
    values: frozenset
    alias: str | None
    is_blocked: bool

    @property
    def is_forwarded(self):
        marks = ("192.0.2.", "2001:db8::", "upstream")
        return any(mark in value for value in self.values for mark in marks)

    @property
    def has_records(self):
        return bool(self.values - NULLS) and not self.is_forwarded

    @property
    def is_nodata(self):
        return (self.rcode, self.values) == ("NOERROR", set())


class Case(NamedTuple):
    program: str
    config: configs.Config
    name: str
    rtype: str
    ours: Outcome
    theirs: Outcome
    their_addresses: list  # the outcomes of A and AAAA

    def has_line(self, ending):
        """Whether an `address=` line for the name, or for a domain above it, ends so."""
        labels = self.name.rstrip(".").split(".")
        domains = ["#", *(".".join(labels[start:]) for start in range(len(labels)))]
        lines = [line.replace("*.", "") for line in self.config.lines]
        return any(f"address=/{domain}/{ending}" in lines for domain in domains)


# The differences that we choose. docs/migrating.md lists the same ones.


def a_block_gets_our_block_reply(case):
    is_withheld = not case.theirs.is_forwarded and not case.theirs.has_records
    if not is_withheld or case.ours.is_blocked:
        return is_withheld
    # To them a null address is a record, which makes its name exist.
    is_null = any(outcome.values & NULLS for outcome in case.their_addresses)
    return is_null and not case.ours.values


def an_address_hides_the_names_other_types(case):
    if case.program != "dnsmasq":
        return False
    if case.ours.is_blocked:
        return case.rtype != "A" and "0.0.0.0" in case.their_addresses[0].values
    if case.theirs.has_records:  # from a domain above a blocked one
        return case.ours.is_nodata and case.rtype == "AAAA" and case.has_line("0.0.0.0")
    has_address = any(outcome.has_records for outcome in case.their_addresses) or (
        "::" in case.their_addresses[1].values and any(map(case.has_line, configs.IPV6))
    )
    return has_address and case.ours.is_nodata


def a_block_of_every_name_wins_over_the_upstreams(case):
    has_block = any(line.endswith("=/#/") for line in case.config.lines)
    is_default = any(
        value.endswith(("2.1", "::1")) or "upstream1" in value for value in case.theirs.values
    )
    return has_block and is_default and case.ours.is_blocked


def a_name_with_records_or_routes_at_or_below_it_exists(case):
    is_parent = any(f".{owner}".endswith(f".{case.name}") for owner in case.config.owners)
    return is_parent and case.ours.is_nodata and case.theirs.rcode in ("NXDOMAIN", "REFUSED")


def a_cname_is_followed_to_its_end(case):
    return case.theirs.alias and (case.ours.alias == case.theirs.alias or case.ours.is_blocked)


def an_address_has_a_ptr(case):
    is_theirs = case.theirs.has_records
    return (case.program, case.rtype) == ("unbound", "PTR") and case.ours.has_records > is_theirs


CHOSEN = [
    a_block_gets_our_block_reply,
    an_address_hides_the_names_other_types,
    a_name_with_records_or_routes_at_or_below_it_exists,
    a_cname_is_followed_to_its_end,
    an_address_has_a_ptr,
    a_block_of_every_name_wins_over_the_upstreams,
]


@pytest.fixture
def marked(upstreams):
    """Three upstreams whose every answer shows who gave it. The first is the default."""

    def make(number):
        host = f"upstream{number}.invalid."
        data = {"A": f"192.0.2.{number}", "AAAA": f"2001:db8::{number}", "TXT": host, "PTR": host}
        data |= {"MX": f"1 {host}", "SRV": f"1 1 1 {host}"}

        def answer(query):
            rtype = dns.rdatatype.to_text(query.question[0].rdtype)
            return response(query, f"@ 300 {rtype} {data[rtype]}")

        upstream = upstreams()
        upstream.handler = answer
        return upstream

    return [make(number) for number in (1, 2, 3)]


@functools.cache
def query_for(name, rtype):
    return question(name, rtype).to_wire()


@functools.cache
def outcome_of(wire):
    reply = parse(wire)
    aliases = (str(item[0]) for item in reply.answer if item.rdtype == dns.rdatatype.CNAME)
    alias, is_blocked = next(aliases, None), errors(reply) == [15]
    return Outcome(status(reply), frozenset(values(reply)), alias, is_blocked)


def outcomes(address, questions):
    with Client(address) as client:
        return {
            asked: outcome_of(client.send(query_for(*asked)).read_wire())
            for asked in dict.fromkeys(questions)
        }


def compare(program, config, command, port, server, chosen=CHOSEN):
    with daemon(command, ("127.0.0.1", port)):
        theirs = outcomes(("127.0.0.1", port), QUESTIONS + ADDRESS_QUESTIONS)
    differences = []
    for (name, rtype), ours in outcomes(server.address, QUESTIONS).items():
        addresses = [theirs[name, item] for item in ("A", "AAAA")]
        case = Case(program, config, name, rtype, ours, theirs[name, rtype], addresses)
        if ours[:2] != case.theirs[:2] and not any(is_chosen(case) for is_chosen in chosen):
            said = [f"{item.rcode} {sorted(item.values)}" for item in (case.theirs, ours)]
            differences.append(f"{name} {rtype}: {program} {said[0]}, we {said[1]}")
    if differences:
        pytest.fail("\n".join([*config.lines, *config.hosts, *differences]), pytrace=False)


@pytest.mark.parametrize("seed", SEEDS)
def test_we_answer_as_dnsmasq_does(seed, serve, write, marked, tmp_path):
    config = configs.for_dnsmasq(seed, [item.port for item in marked[1:]], tmp_path / "hosts")
    write("hosts", "\n".join([*config.hosts, ""]))
    path, port = write("dnsmasq.conf", "\n".join([*config.lines, ""])), free_port()
    command = [need("dnsmasq"), "--no-daemon", "--no-resolv", "--no-hosts", "--bind-interfaces"]
    command += ["--listen-address=127.0.0.1", f"--port={port}", f"--conf-file={path}"]
    command += [f"--server=127.0.0.1#{marked[0].port}"]
    command += ["--cache-size=0"]  # or a bogus-nxdomain answer would stand for the other types
    server = serve(lists=[{"source": str(path)}], upstreams=[marked[0].address])
    compare("dnsmasq", config, command, port, server)


@pytest.mark.parametrize("seed", SEEDS)
def test_we_answer_as_unbound_does(seed, serve, write, marked, tmp_path):
    config, port = configs.for_unbound(seed, [item.port for item in marked[1:]]), free_port()
    frame = f"""
        server:
            interface: 127.0.0.1@{port}
            outgoing-interface: 127.0.0.1
            do-ip6: no
            infra-cache-min-rtt: 5000  # or it gives up on a busy machine
            do-not-query-localhost: no
            username: ""
            chroot: ""
            pidfile: ""
            directory: "{tmp_path}"
            use-syslog: no
            module-config: "iterator"
        forward-zone:
            name: "."
            forward-addr: 127.0.0.1@{marked[0].port}
    """
    path = write("unbound.conf", "\n".join([frame, *config.lines, ""]))
    server = serve(lists=[{"source": str(path)}], upstreams=[marked[0].address])
    compare("unbound", config, [need("unbound"), "-d", "-c", path], port, server)
