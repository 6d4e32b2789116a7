import textwrap

import pytest

from tests.support.lists import listed

CONFIG = """
    server=192.0.2.1#5353  # a comment
    no-resolv
    address=/dev.example/10.0.0.7
    address=/ads.dev.example/
    server=/out.dev.example/#
    address=/one.example/two.example/
    server=/ok.one.example/10.0.0.2
    address=/v4.example/::
    address=/v4.dev.example/::
    txt-record=www.dev.example,"a # b","c"
    host-record=nas.home.example,10.0.0.8,fd00::8,60
    cname=git.home.example,nas.home.example
    srv-host=_ldap._tcp,nas.home.example,389
    domain=home.example
    local=/home.example/
    server=/vpn.home.example/10.0.0.3
    rev-server=10.1.0.0/16,10.0.0.3
"""


def test_it_answers_as_the_file_itself_does(move, write):
    """The tests of the list syntax hold that reading to dnsmasq's own answers."""
    moved = move(CONFIG)
    direct = listed(write("d.conf", textwrap.dedent(CONFIG)), upstreams=["192.0.2.1:5353"])
    hosts = "dev ads.dev out.dev one two ok.one v4 v4.dev www.dev nas.home git.home vpn.home other"
    names = [f"{host}.example" for host in [*hosts.split(), "_ldap._tcp.home", "who.home"]]
    names += [f"a.{name}" for name in names] + ["8.0.0.10.in-addr.arpa", "1.0.1.10.in-addr.arpa"]

    def outcome(result):
        return result["rcode"], result["answer"], result["route"] and result["route"]["upstreams"]

    for name in names:
        for rtype in ("A", "AAAA", "TXT", "SRV", "PTR"):
            found, wanted = (outcome(side.explain(name, rtype)) for side in (moved, direct))
            assert found == wanted, (name, rtype)
    assert moved.answer("www.dev.example") == ["10.0.0.7"]


def test_includes(move, write, tmp_path):
    (tmp_path / "dnsmasq.d").mkdir()
    for name in ("a.conf", "b.conf.bak", ".c.conf", "d.conf~"):
        write(
            f"dnsmasq.d/{name}", f"address=/{name.strip('.')[0]}.example/10.0.0.1\nconf-file=../old"
        )
    write("long.conf", "".join(f"address=/ad{n}.example/#\n" for n in range(1001)))
    write("resolv", "nameserver 192.0.2.7\n")
    write("more-hosts", "10.0.0.2 tv\n")
    write("system-hosts", "127.0.0.1 localhost\n10.0.0.3 pc\n")
    moved = move("""
        conf-dir=/no-such-root/dnsmasq.d/,*.conf
        conf-file=long.conf
        conf-file=missing.conf
        resolv-file=resolv
        addn-hosts=more-hosts
        expand-hosts
        domain=lan
    """)
    assert [moved.answer(f"{letter}.example") for letter in "abcd"] == [["10.0.0.1"], [], [], []]
    assert moved.blocked("ad7.example") == ["ad7.example"]
    assert "ad7" not in moved.text
    assert moved.upstreams == ["192.0.2.7:53"]
    assert moved.answer("tv.lan") + moved.answer("pc.lan") == ["10.0.0.2", "10.0.0.3"]
    assert "missing.conf" in moved.notes


def test_settings(move):
    moved = move("""
        listen-address=127.0.0.1,10.0.0.1
        port=5353
        server=127.0.0.1#5353
        server=192.0.2.1@eth0
        strict-order
        dnssec
        cache-size="500"
        stop-dns-rebind
        rebind-domain-ok=/a.example/b.example/$/
        bogus-nxdomain=203.0.113.9
        address=/ads.example/0.0.0.0
        address=//10.0.0.5
        ipset=/a.example/set
        dhcp-range=10.0.0.10,10.0.0.99
        cname=broken
    """)
    config = moved.config
    assert moved.listen == ["127.0.0.1:5353", "10.0.0.1:5353"]
    assert moved.upstreams == ["192.0.2.1:53"]
    assert moved.answer("ads.example") + moved.answer("printer") == ["0.0.0.0", "10.0.0.5"]
    assert (config.forwarding.strategy, config.dnssec.validate) == ("ordered", True)
    assert config.forwarding.rebind_exempt == ["a.example", "b.example"]
    assert (config.cache.size, config.block_answers) == (500, ["203.0.113.9"])
    for word in ("ipset", "dhcp-range", "cname=broken", "@eth0", "namesieve itself"):
        assert word in moved.notes


def test_without_a_server_it_forwards_nothing(move):
    assert move("no-resolv\naddress=/a.example/10.0.0.1").rcode("b.example") == "REFUSED"


@pytest.mark.parametrize("line", ["host-record=nas.home.example,10.0.0.8", "addn-hosts=hosts"])
def test_a_local_domain_exists_and_is_never_forwarded(move, write, line):
    write("hosts", "10.0.0.8 nas.home.example\n")
    moved = move(f"server=192.0.2.1\nlocal=/home.example/\n{line}")
    assert [moved.rcode(f"{host}home.example") for host in ("", "tv.")] == ["NOERROR", "NXDOMAIN"]
    assert moved.answer("nas.home.example") == ["10.0.0.8"]
    assert moved.paused("tv.home.example").route is None


def test_only_a_name_that_answers_otherwise_is_reported(move):
    moved = move("server=192.0.2.1\nno-resolv\naddress=/a.example/10.0.0.1\ntxt-record=b.example,x")
    assert [note.split(": ")[1] for note in moved.report()] == ["b.example (A/AAAA/MX/PTR)"]


def test_local_resolvers_share_one_hint(move):
    notes = move("no-resolv\nserver=127.0.0.1#5335\nserver=::1#5335\n").notes
    assert "hint: 127.0.0.1#5335, ::1#5335: " in notes
    assert notes.count("--recursive") == 1
