import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from namesieve.devices.files import LeaseFile, leases_in_force
from namesieve.devices.leases import parse_leases
from namesieve.errors import ConfigError

MAC, END = "02:00:00:00:00:01", 1_900_000_000
DNSMASQ = f"""{END} {MAC} 10.0.0.1 tablet 01:{MAC}
0 02:00:00:00:00:02 10.0.0.2 * *
duid 00:01:00:01:00:00:00:00:02:00:00:00:00:09
{END} 7 fd00:0::1 tablet 00:03:00:01:{MAC}
"""
ISC = rf"""# written by isc-dhcp
lease 10.0.0.1 {{ binding state active; client-hostname "earlier"; }}
lease 10.0.0.3 {{ binding state active; }}
lease 10.0.0.1 {{
  ends 0 2030/03/17 17:46:40;
  binding state active;
  next binding state free;
  hardware ethernet {MAC};
  uid "\001}};\"#";
  client-hostname "t\141blet";
}}
lease 10.0.0.2 {{ ends never; hardware ethernet 02:00:00:00:00:02; }}
lease 10.0.0.3 {{ binding state free; }}
ia-na "\007\000\000\000\000\003\000\001\002\000\000\000\000\001" {{
  iaaddr fd00::1 {{
    binding state active;
    ends epoch {END}; # a date
    set ddns-fwd-name = "tablet";
    on expiry {{ log (debug, "gone"); }}
  }}
}}
lease 10.0.0.4 {{ binding state active;
"""
KEA = f"""address,duid,valid_lifetime,expire,lease_type,hostname,hwaddr,state
10.0.0.1,,60,1,0,earlier,{MAC},0
10.0.0.1,,60,{END},0,tablet.,{MAC},0
10.0.0.2,,4294967295,5,0,,02:00:00:00:00:02,0
10.0.0.3,,60,{END},0,released,,0
10.0.0.3,,0,{END},0,released,,0
10.0.0.4,,60,{END},0,declined,,1
fd00:1::,00:03:00:01:{MAC},60,{END},2,prefix,,0
fd00::1,00:03:00:01:{MAC},60,{END},0,tablet,,0
"""
ODHCPD = rf"""10.0.0.1	tablet.lan	tablet
# br-lan 020000000001 ipv4 tablet {END} a000001 32 10.0.0.1/32
# br-lan 2:0:0:0:0:2 ipv4 broken\x20a/b -1 a000002 32 10.0.0.2/32
# br-lan 00030001020000000001 7 tablet {END} 1 128 fd00::1/128
# br-lan 00030001020000000001 8 - {END} 4 62 fd00:0:0:4::/62
"""
FORMATS = {"dnsmasq": DNSMASQ, "isc": ISC, "kea": KEA, "odhcpd": ODHCPD}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_is_told_apart(kind, newline):
    leases = parse_leases(FORMATS[kind].replace("\n", newline))
    assert {key: (item.mac, item.name, item.expires) for key, item in leases.items()} == {
        "10.0.0.1": (MAC, "tablet", END),
        "10.0.0.2": ("02:00:00:00:00:02", "", math.inf),
        "fd00::1": (MAC, "tablet", END),
    }


@settings(max_examples=40)
@given(st.sampled_from(list(FORMATS.values())), st.integers(0, 600), st.text(max_size=8))
def test_a_damaged_file_gives_printable_names_or_an_error(text, place, noise):
    for damaged in (text[:place], text[:place] + noise + text[place + 1 :]):
        with contextlib.suppress(ConfigError):
            assert all(lease.name.isprintable() for lease in parse_leases(damaged).values())


def test_leases_outlast_a_rewrite_in_place_but_not_their_removal(write):
    file = LeaseFile.read(str(path := write("leases", DNSMASQ)))
    path.write_text("")
    assert len(leases_in_force([file := file.updated(True)], 0)) == 3
    assert len(leases_in_force([file := file.updated(False)], END)) == 1
    assert not leases_in_force([file.updated(True)], 0)


@pytest.mark.parametrize("suffix", [".1", ".completed", ".2"])
def test_keas_leases_outlast_each_step_of_its_clean_up(write, suffix):
    heading = KEA.partition("\n")[0]
    write(f"leases.csv{suffix}", KEA)
    path = str(write("leases.csv", f"{heading}\n"))
    assert LeaseFile.read(path).leases == parse_leases(KEA)
    write("leases.csv", f"{heading}\n10.0.0.2,,0,5,0,,,0\n10.0.0.1,,60,{END},0,renamed,{MAC},0\n")
    names = {key: lease.name for key, lease in LeaseFile.read(path).leases.items()}
    assert names == {"10.0.0.1": "renamed", "fd00::1": "tablet"}


def test_only_keas_file_has_earlier_parts(write):
    write("leases.1", DNSMASQ)
    assert LeaseFile.read(str(write("leases", ""))).leases == {}


@pytest.mark.parametrize(("first", "is_held"), [(120, True), (86400, True), (END - 1, False)])
def test_dnsmasq_without_a_clock_writes_a_length_and_not_an_end(write, first, is_held):
    file = LeaseFile.read(str(write("leases", f"{first} {MAC} 10.0.0.1 tablet *\n")))
    assert bool(leases_in_force([file], END)) == is_held
