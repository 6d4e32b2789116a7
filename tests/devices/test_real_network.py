"""A real DHCP server, DHCP client and neighbour table, at the two ends of a veth pair."""

import shlex

from tests.support.programs import in_namespace, need
from tests.support.running import COMMAND

CONFIG = """
listen = ["0.0.0.0", "::"]
upstreams = []
trusted_forwarders = ["127.0.0.1"]
devices = { leases = ["leases"], domain = "lan" }
groups.kids = { clients = ["02:00:00:00:00:01"], block = ["games.example"] }
"""
DHCP_SCRIPT = '#!/bin/sh\n[ "$1" != bound ] || {ip} address add "$ip/24" dev "$interface"\n'


def test_a_device_is_known_by_arp_ndp_its_lease_and_a_forwarder(tmp_path, write):
    write("c.toml", CONFIG)
    write("bound", DHCP_SCRIPT.format(ip=need("ip"))).chmod(0o755)
    ip, dig = need("ip"), f"{need('dig')} +tries=1 +time=9"
    dnsmasq = f"{need('dnsmasq')} -d -C /dev/null --no-resolv --no-hosts"
    script = f"""
        trap 'kill $(jobs -p); wait; cat log' EXIT
        soon() {{ for _ in $(seq 300); do "$@" && return; sleep 0.05; done; echo "no $*"; false; }}
        {need("unshare")} --net sh -c 'touch apart; exec sleep 60' & tablet=$!
        soon test -e apart
        there() {{ {need("nsenter")} --net=/proc/$tablet/ns/net "$@"; }}
        blocked() {{ there {dig} games.example "$@" | grep -q "EDE: 15"; }}
        says() {{ {dig} +short @127.0.0.1 "${{@:2}}" | grep -qx "$1"; }}
        ip link add lan type veth peer name eth address 02:00:00:00:00:01 netns $tablet
        ip address add 10.7.0.1/24 dev lan
        ip address add fd07::1/64 dev lan nodad
        ip link set lan up
        there {ip} link set eth up
        {shlex.join(COMMAND)} serve -c c.toml --state-dir state -d 2> log &
        soon grep -qs try log

        there {ip} address add 10.7.0.200/24 dev eth
        blocked @10.7.0.1
        echo first query

        for form in "" =base64 =text; do
            port=$((5300 + ${{#form}}))
            {dnsmasq} -p $port --server=127.0.0.1 --add-mac$form 2> /dev/null &
            soon blocked @10.7.0.1 -p $port
        done
        there {ip} address del 10.7.0.200/24 dev eth

        {dnsmasq} -p 0 --no-ping --dhcp-range=10.7.0.50,10.7.0.50 --dhcp-leasefile=$PWD/leases &
        there {need("udhcpc")} -fqn -t 20 -T 1 -i eth -s $PWD/bound -x hostname:Tablet
        soon says 10.7.0.50 tablet.lan
        says tablet.lan. -x 10.7.0.50
        for address in fd07::a fd07::b; do
            there {ip} address add $address/64 dev eth nodad
            soon blocked @fd07::1 -b $address
        done
        soon grep -q "fd07::b (Tablet)" log
    """
    output = in_namespace(script, tmp_path)
    assert "first query" in output
    assert "Traceback" not in output


def test_a_device_is_one_over_both_families_and_after_a_reboot(tmp_path, write):
    config = 'listen = ["0.0.0.0", "::"]\nupstreams = []\nstate_dir = "state"\nworkers = 2\n'
    write("c.toml", config + 'groups.kids = { clients = ["10.7.0.20"], block = ["games.example"] }')
    ip, dig, namesieve = need("ip"), f"{need('dig')} +tries=1 +time=9", shlex.join(COMMAND)
    script = f"""
        trap 'kill $(jobs -p); wait; cat log' EXIT
        soon() {{ for _ in $(seq 600); do "$@" && return; sleep 0.05; done; echo "no $*"; false; }}
        {need("unshare")} --net sh -c 'touch apart; exec sleep 60' & tablet=$!
        soon test -e apart
        there() {{ {need("nsenter")} --net=/proc/$tablet/ns/net "$@"; }}
        ask() {{ there {dig} games.example "$@" | grep -c "EDE: 15" || true; }}
        start() {{
            rm -f log; {namesieve} serve -c c.toml 2> log & server=$!; soon grep -qs try log
        }}
        ip link add lan address 02:00:00:00:00:09 type veth peer name eth netns $tablet
        ip address add 10.7.0.1/24 dev lan
        ip address add fd07::1/64 dev lan nodad
        ip link set lan up
        there {ip} link set eth up
        there {ip} address add 10.7.0.20/24 dev eth
        there {ip} address add fd07::a/64 dev eth nodad
        start
        echo "both: $(ask @10.7.0.1) $(ask @fd07::1)"
        {namesieve} pause -c c.toml --client 10.7.0.20
        echo "paused: $(ask @10.7.0.1) $(ask @fd07::1)"
        {namesieve} resume -c c.toml

        kill $server; wait $server
        there {ip} neigh replace fd07::1 lladdr 02:00:00:00:00:09 dev eth nud permanent
        ip neigh flush all
        start
        echo "first: $(ask @fd07::1) $(ask @fd07::1) $(ask @fd07::1) $(ask @fd07::1)"
    """
    lines = in_namespace(script, tmp_path).splitlines()
    assert {"both: 1 1", "paused: 0 0", "first: 1 1 1 1"} <= set(lines), lines
