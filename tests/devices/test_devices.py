import json
import socket
import ssl

import dns.edns
import dns.query
import httpx2
import pytest

from namesieve.devices.ids import Links
from namesieve.devices.leases import parse_leases
from namesieve.errors import ConfigError, NamesieveError
from namesieve.querylog.reader import Search, reading, typed_search
from namesieve.reports.replay import replay
from namesieve.rules.clients import Device
from namesieve.service import supervisor
from namesieve.service.control import contacts
from namesieve.system import host
from tests.support.certificates import Certificates
from tests.support.lists import Loaded
from tests.support.messages import parse, question, status, until, values
from tests.support.running import run

MAC = "02:00:00:00:00:01"
# Each group blocks its own name, which shows who is in it.
CLIENTS = {
    "net": "127.0.1.0/24",
    "glob": "name:*-ipad",
    "exact": "name:big-ipad",
    "mac": MAC.replace(":", "-"),
    "id": "id:Phone",
}
GROUPS = "".join(
    f'[groups.{name}]\nclients = ["{client}"]\nblock = ["{name}.example"]\n'
    for name, client in CLIENTS.items()
)
LEASED = {"leases": ["leases"], "domain": "lan"}


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(supervisor, "LEASE_INTERVAL", 0.02)


def group_of(ask):
    found = [name for name in CLIENTS if values(ask(f"{name}.example")) != ["192.0.2.1"]]
    return " ".join(found) or "default"


def group_at(server, source, **options):
    return group_of(lambda name: server.ask(name, source=source, **options))


def lease(address, name="*", mac="02:00:00:00:00:99", end=0):
    return f"{end:.0f} {mac} {address} {name} *\n"


def soon(server, condition):
    until(lambda: server.advance(1) or condition())


def call(server, verb, **arguments):
    return server.hosted.wait_for(server.service.commands.handle(verb, arguments))


def logged(server, count, client=""):
    def rows(search):
        with reading(server.service.settings.config.query_log_path) as log:
            return list(log.rows(search, in_order=True))

    until(lambda: len(rows(Search())) >= count, every=0.03)
    return rows(typed_search("", client, "", "", 0))


def test_a_mac_wins_over_a_name_and_a_name_over_a_network(serve, write):
    rows = [("1", "kid-ipad", MAC), ("2", "Big-iPad"), ("3", "kid-ipad"), ("4", "tv")]
    write("leases", "".join(lease(f"127.0.1.{last}", *rest) for last, *rest in rows))
    server = serve(GROUPS, devices=LEASED)
    for _ in range(2):  # the second time, from ready replies
        found = [group_at(server, f"127.0.1.{last}") for last in "1234"]
        assert [*found, group_at(server, "127.0.2.1")] == ["mac", "exact", "glob", "net", "default"]


def test_a_lease_applies_when_it_comes_moves_and_ends(serve, write, caplog):
    server = serve(GROUPS, devices=LEASED)
    assert "cannot read the lease file" in caplog.text
    assert group_at(server, "127.0.0.2") == "default"
    write("leases", lease("127.0.0.2", "tablet", MAC))
    soon(server, lambda: group_at(server, "127.0.0.2") == "mac")
    assert values(server.ask("tablet.lan")) == ["127.0.0.2"]
    write("leases", lease("127.0.0.33", "tablet", MAC, server.clock.wall() + 3000))
    soon(server, lambda: group_at(server, "127.0.0.2") == "default")
    assert values(server.ask("33.0.0.127.in-addr.arpa", "PTR")) == ["tablet.lan."]
    assert group_at(server, "127.0.0.33") == "mac"
    server.advance(3000)
    assert group_at(server, "127.0.0.33") == "default"
    assert "127.0.0.33" not in values(server.ask("tablet.lan"))


def test_a_chosen_name_takes_nothing_over(serve, write):
    chosen = ["nas", "wpad", "bank.example", "*.x", "a\x1b[2J", "printer"]
    write(
        "leases",
        "".join(lease(f"10.0.0.{n}", name, f"2:0:0:0:1:{n}") for n, name in enumerate(chosen)),
    )
    records = {"nas.lan": "10.9.9.9", "laser.lan": "10.0.0.5"}
    server = serve(devices=LEASED, records=records, upstreams=[])
    expected = {"nas.lan": ["10.9.9.9"], "bank.lan": ["10.0.0.2"], "printer.lan": ["10.0.0.5"]}
    for name in (*expected, "wpad.lan", "bank.example", "other.lan"):
        assert values(server.ask(name)) == expected.get(name, [])
    assert values(server.ask("5.0.0.10.in-addr.arpa", "PTR")) == ["laser.lan."]
    assert status(server.ask("0.0.0.10.in-addr.arpa", "PTR")) == "NXDOMAIN"
    names = [row["name"] for row in call(server, "devices")["devices"]]
    assert "a\\x1b[2J" in names


def test_names_come_from_the_config_records_and_a_private_upstream(serve, upstreams):
    router = upstreams().says("@ 60 PTR kid-ipad.lan.")
    server = serve(
        GROUPS,
        devices={"names": {"127.0.0.2": "Big-iPad"}},
        records={"nas.lan": "127.0.0.3"},
        routes={"127.0.0.0/24": router.address},
    )
    assert [group_at(server, f"127.0.0.{last}") for last in "23"] == ["exact", "default"]
    until(lambda: group_at(server, "127.0.0.4") == "glob")
    rows = call(server, "devices")["devices"]
    assert {row["address"]: (row["name"], row["name_source"], row["group"]) for row in rows} == {
        "127.0.0.2": ("Big-iPad", "config", "exact"),
        "127.0.0.3": ("nas.lan", "record", "default"),
        "127.0.0.4": ("kid-ipad.lan", "ptr", "glob"),
    }
    assert len(router.received) == 1


def test_without_devices_nothing_is_watched_or_asked(serve, upstream):
    server = serve()
    server.ask("a.example", source="127.0.0.2")
    assert (call(server, "devices")["devices"], len(upstream.received)) == ([], 1)


@pytest.mark.parametrize("scheme", ["tls", "quic", "https", "path"])
def test_an_id_gives_its_group_and_access(serve, tmp_path, scheme):
    certificates = Certificates(tmp_path / "tls", ("dns.test", "*.dns.test"))
    transport = scheme.replace("path", "https")
    keys = {"listen": [f"{transport}://127.0.0.1:0"], **certificates.shown}
    server = serve(GROUPS, allow_from=["id:phone"], **keys)
    port = server.address[1]

    def ask(name, id):
        host = f"{id}.dns.test" if id and scheme != "path" else "dns.test"
        if transport != "https":
            return getattr(dns.query, scheme)(
                question(name),
                "127.0.0.1",
                10,
                port,
                verify=str(certificates.ca),
                server_hostname=host,
            )
        path = f"/dns-query/{id}" if id and scheme == "path" else "/dns-query"
        with httpx2.Client(verify=ssl.create_default_context(cafile=certificates.ca)) as client:
            reply = client.post(
                f"https://127.0.0.1:{port}{path}",
                content=question(name).to_wire(),
                headers={"content-type": "application/dns-message"},
                extensions={"sni_hostname": host},
            )
        return parse(reply.content)

    assert group_of(lambda name: ask(name, "phone")) == "id"
    assert [status(ask("a.example", id)) for id in ("other", "")] == ["REFUSED"] * 2
    assert server.resolver.access.client("127.0.0.1").device.id == ""


@pytest.mark.parametrize(
    ("code", "value", "group"),
    [
        (65001, bytes.fromhex("020000000001"), "mac"),
        (65073, b"AgAAAAAB", "mac"),
        (65073, MAC.encode(), "mac"),
        (65073, b"\xff" * 8, "default"),
        (8, b"\0\1\x20\0" + socket.inet_aton("127.0.1.7"), "net"),
        (8, b"\0\1\x18\0\x7f\0\1", "default"),
    ],
)
def test_only_a_trusted_forwarder_says_who_asks(serve, upstream, code, value, group):
    server = serve(GROUPS, trusted_forwarders=["127.0.0.2"], forwarding={"client_subnet": True})
    options = {"use_edns": 0, "options": [dns.edns.GenericOption(code, value)]}
    for _ in range(2):
        assert group_at(server, "127.0.0.2", **options) == group
        assert group_at(server, "127.0.0.2") == "default"
    assert not any(item.query.options for item in upstream.received)
    assert group_at(server, "127.0.0.3", **options) == "default"


def test_a_pause_for_one_client_leaves_the_others_blocked(serve, write):
    write("leases", lease("127.0.1.1", "tablet", MAC))
    server = serve(GROUPS, devices=LEASED)
    for client in (MAC, "127.0.1.1", "tablet"):
        assert group_at(server, "127.0.1.1") == "mac"
        end = call(server, "pause", client=client, duration=10)["paused_until"]
        assert [group_at(server, f"127.0.1.{last}") for last in "12"] == ["default", "net"]
        rows = {row["client"]: row["paused_until"] for row in call(server, "devices")["devices"]}
        assert rows == {MAC: end, "127.0.1.2": None}
        asked = {"name": "a.example", "qtype": 1, "cnames": [], "group": None}
        assert call(server, "explain", client="name:tablet", **asked)["paused_until"] == end
        call(server, "resume", client=MAC) if client == "tablet" else server.advance(10)
    assert group_at(server, "127.0.1.1") == "mac"
    for client, message in {"id:a b": "bad ID", "tablte": "no known device"}.items():
        with pytest.raises(NamesieveError, match=message):
            call(server, "pause", client=client, duration=10)


@pytest.mark.parametrize("masks", [False, True])
def test_the_log_and_the_replay_know_the_device(serve, write, masks):
    write("leases", lease("127.0.1.1", "tablet", MAC))
    log = {"enabled": True, "mask_clients": masks}
    server = serve(GROUPS, devices=LEASED, query_log=log, state_dir="state")
    for source in ("127.0.1.1", "127.0.1.2"):
        for name in ("mac.example", "tablet.lan"):
            server.ask(name, source=source)
    first = logged(server, 4)[0]
    assert (first.client_name, first.client_mac) == ((None, None) if masks else ("tablet", MAC))
    for client in (MAC, "name:tab*", "TABLET"):
        assert len(logged(server, 4, client)) == (0 if masks else 2)
    write("leases", "")
    server.reload()
    assert replay(logged(server, 4), server.service.settings)["changed"] == 0


def test_workers_share_groups_pauses_and_sightings(launch, write, upstream):
    write("leases", lease("127.0.1.1", "tablet", MAC))
    write("c.toml", GROUPS + '[devices]\nleases = ["leases"]')
    flags = ("-c", "c.toml", "--state-dir", "state")
    server = launch(*flags, "-p", 0, "-s", upstream.address, "--workers", 2)
    assert {group_at(server, "127.0.1.1") for _ in range(4)} == {"mac"}
    assert "paused" in run("pause", *flags, "--client", "tablet").stdout
    assert {group_at(server, "127.0.1.1") for _ in range(4)} == {"default"}
    for last in range(2, 20):
        assert values(server.ask("net.example", source=f"127.0.1.{last}")) != ["192.0.2.1"]
    assert len(contacts("state")[0].call("devices")["devices"]) == 19
    result = run("explain", *flags, "mac.example", "--client", "name:tab*", "--json")
    assert json.loads(result.stdout)["action"] == "blocked"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[groups.a]\nclients = ["02:00:00:00:01"]', "id:phone"),
        ('[groups.a]\nclients = ["id:a.b"]', "bad ID"),
        ('[groups.a]\nclients = ["id:a"]\n[groups.b]\nclients = ["ID:A"]', "also in the group a"),
        ('[devices.names]\n"10.0.0.0/24" = "tv"', "one address"),
        ('[devices.names]\n"10.0.0.1" = "a\\nb"', "printable"),
        ('[devices]\ndomain = "*.lan"', "such as"),
        ('trusted_forwarders = ["router"]', "not an address"),
    ],
)
def test_mistakes_name_their_place(serve, text, message):
    with pytest.raises(ConfigError, match=rf"namesieve.toml:\d.*{message}"):
        serve(text)


@pytest.mark.parametrize("own", ["127.0.0.1", "::1", "::ffff:127.0.0.1"])
def test_a_forwarders_own_query_is_not_this_hosts(serve, own):
    text = GROUPS.replace("127.0.1.0/24", "127.0.0.2")
    text += '[groups.host]\nclients = ["127.0.0.1", "::1"]'
    server = serve(text, trusted_forwarders=["127.0.0.2"])
    option = dns.edns.ECSOption(own, 128 if ":" in own else 32)
    assert group_at(server, "127.0.0.2", use_edns=0, options=[option]) == "net"


@pytest.mark.parametrize(
    ("name", "id"),
    [
        *((f"{label}.example.com", "") for label in ("dns", "DoT", "dns2", "home", "nas.")),
        ("dns.example.co.uk", ""),
        ("sieve.example.co.uk", ""),
        ("nas.smith.duckdns.org", ""),
        ("sieve.home.example", ""),
        ("phone.example.com", "phone"),
        ("tv.dns.example.com", "tv"),
        ("tv.dns.test", "tv"),
        ("tv.home.lan", "tv"),
    ],
)
def test_the_servers_own_name_is_nobodys_id(serve, name, id):
    server = serve(GROUPS, web_hosts=["sieve.home.example", "home.lan"])
    assert server.service.settings.server_names.id_in(name.replace("..", ".")) == id


def test_an_id_and_its_mac_are_one_device_also_after_a_restart(serve, write, certificates):
    write("leases", lease("127.0.2.1", "*", "02:00:00:00:00:07") + lease("127.0.2.2", "*", MAC))
    keys = {"listen": ["127.0.0.1:0", "https://127.0.0.1:0"], **certificates.shown}
    keys |= {"devices": LEASED, "state_dir": "state"}

    def group_by_id(source, id):
        url = "https://{}:{}/dns-query/{}".format(*server.address_of("https"), id)
        transport = httpx2.HTTPTransport(verify=certificates.client(), local_address=source)
        headers = {"content-type": "application/dns-message"}
        with httpx2.Client(transport=transport, headers=headers) as client:
            return group_of(
                lambda n: parse(client.post(url, content=question(n).to_wire()).content)
            )

    server = serve(GROUPS, **keys)
    assert [group_at(server, "127.0.2.1"), group_by_id("127.0.9.9", "kid")] == ["default"] * 2
    assert [group_by_id("127.0.2.1", "phone"), group_by_id("127.0.2.2", "kid")] == ["id", "mac"]
    for _ in range(2):
        assert [group_at(server, "127.0.2.1"), group_by_id("127.0.9.9", "kid")] == ["id", "mac"]
        server.stop()
        server = serve(GROUPS, **keys)
    assert {row["client"] for row in call(server, "devices")["devices"]} == {"id:phone", "id:kid"}
    flags = ("-c", server.path, "--state-dir", "state", "--client", "id:kid", "-s", "127.0.0.1:9")
    assert "is blocked" in run("explain", "mac.example", *flags).stdout
    # What a query has itself comes first, so a borrowed ID frees no more than its own queries.
    assert [group_by_id("127.0.2.2", "phone"), group_at(server, "127.0.2.2")] == ["id", "mac"]
    call(server, "pause", client="id:phone", duration=10)
    assert group_at(server, "127.0.2.1") == "default"


@pytest.mark.parametrize("inferred", ["id:parent", "10.0.0.5"])
def test_what_is_only_inferred_does_not_take_a_device_out_of_its_network(write, inferred):
    write(
        "c.toml", f'groups.kids.clients = ["10.0.0.64/28"]\ngroups.adults.clients = ["{inferred}"]'
    )
    policy = Loaded("c.toml").settings.policy
    devices = [Device(address, MAC, also=(inferred,)) for address in ("10.0.0.65", "10.0.0.99")]
    assert [policy.view(item.ip, 0, None, item).group for item in devices] == ["kids", "adults"]


def test_a_link_ends_once_its_device_asks_only_without_the_id():
    links = Links([("used", "a"), ("dropped", "b"), ("away", "c")])
    assert links.drop_unused({("used", "a")}, {"a", "b"})
    assert [id for id, _ in links.pairs] == ["used", "away"]


def test_a_router_that_passes_connections_on_gets_no_id(monkeypatch):
    monkeypatch.setattr(host, "gateways", lambda: ["10.0.0.1"])
    links, neighbours = Links(), {"10.0.0.1": MAC}
    assert not links.add("phone", MAC, neighbours)
    assert all(links.add(id, "other", neighbours) for id in "ab")
    assert [links.id_of("other", known) for known in ([], ["id:a"], ["id:a", "id:b"])] == [
        "",
        "a",
        "",
    ]


@pytest.mark.parametrize("next_name", ["kid-ipad.lan.", "big-ipad.lan."])
def test_a_name_from_the_router_does_not_pass_to_another_mac(serve, upstreams, write, next_name):
    router = upstreams().says("@ 3600 PTR kid-ipad.lan.")
    write("leases", lease("127.0.0.4"))
    server = serve(GROUPS, devices=LEASED, routes={"127.0.0.0/24": router.address})
    until(lambda: group_at(server, "127.0.0.4") == "glob")
    router.says(f"@ 3600 PTR {next_name}")
    write("leases", lease("127.0.0.4", mac="02:00:00:00:00:77"))
    server.advance(1)  # only once, or the router would be asked again before it has answered
    until(lambda: group_at(server, "127.0.0.4") != "glob" and len(router.received) == 2)
    server.settle()
    assert group_at(server, "127.0.0.4") == ("exact" if "big" in next_name else "default")


def test_odhcpd_in_capitals():
    row = "# br-lan 02:AB:CD:00:00:01 ipv4 tablet -1 c0a80117 32 192.168.1.23/32\n"
    for text in (row, row.upper()):
        assert parse_leases(text)["192.168.1.23"].mac == "02:ab:cd:00:00:01"
