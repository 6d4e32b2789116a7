import dns.message
import pytest

from tests.support.messages import Client, question
from tests.support.signed import World, Zone

COMMON = """
@ MX 1 mail
www A 192.0.2.1
www A 192.0.2.2
other A 192.0.2.9
host.empty TXT "x"
*.wild A 192.0.2.3
own.wild A 192.0.2.4
near CNAME www
"""
ALIASES = """
out CNAME back.plain.zz.
in A 192.0.2.5
across CNAME www.hashed.zz.
gone CNAME nowhere.hashed.zz.
moved DNAME hashed.zz.
left DNAME plain.zz.
*.cut CNAME sub
"""
ZONES = [
    Zone(".", algorithms=(8,)),
    Zone("zz."),
    Zone("good.zz.", COMMON + ALIASES),
    Zone("sub.good.zz.", COMMON),
    Zone("hashed.zz.", COMMON, denial="nsec3"),
    Zone("opt.zz.", "* CNAME www.good.zz.", denial="opt-out", signer="bind"),
    Zone("child.opt.zz.", COMMON, algorithms=()),
    Zone("plain.zz.", COMMON + "in CNAME x.wild.good.zz.\nback CNAME in.good.zz.", algorithms=()),
    Zone("island.plain.zz.", COMMON, defect="no DS"),
    Zone("expired.zz.", COMMON, defect="expired"),
    Zone("early.zz.", COMMON, defect="not yet valid"),
    Zone("wrong.zz.", COMMON, defect="wrong signature", victim=r"www\S+ A"),
    Zone("keyless.zz.", COMMON, defect="wrong DS"),
    Zone("algorithm.zz.", COMMON, defect="unknown algorithm"),
    Zone("digest.zz.", COMMON, defect="unknown digest"),
    Zone("half.zz.", COMMON, algorithms=(8, 13), defect="broken algorithm"),
    Zone("sha1.zz.", COMMON, algorithms=(5,), bits=512, digest=1),
    Zone("limit.zz.", COMMON, denial="nsec3", iterations=100),
    Zone("costly.zz.", COMMON, denial="nsec3", iterations=101),
    Zone("test."),
]


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    with World(tmp_path_factory.mktemp("world"), ZONES) as running:
        yield running


@pytest.fixture(scope="session")
def truth(world):
    """Gives the reply of a resolver that does not validate, as a new message each time."""
    address, known = world.unbound(validates=False), {}

    def reply_to(name, rtype="A"):
        if (name, rtype) not in known:
            with Client(address, tcp=True) as client:
                client.send(question(name, rtype, want_dnssec=True))
                known[name, rtype] = client.read_wire()
        return dns.message.from_wire(known[name, rtype], one_rr_per_rrset=True)

    return reply_to


@pytest.fixture
def relays(upstreams, truth):
    """Upstreams that tell the truth, but for `lies`, by name and type, and what `edit` does."""

    def make():
        relay = upstreams()
        relay.lies, relay.edit = {}, lambda reply: None

        def handler(query):
            asked = (query.question[0].name.to_text().lower(), query.question[0].rdtype.name)
            source = relay.lies.get(asked) or truth(*asked)
            reply = dns.message.make_response(query, recursion_available=True)
            reply.set_rcode(source.rcode())
            reply.sections[1:] = map(list, source.sections[1:])
            relay.edit(reply)
            return reply

        relay.handler = handler
        return relay

    return make


@pytest.fixture
def relay(relays):
    return relays()


@pytest.fixture
def validating(serve, world, relay):
    """Start a server that forwards to `relay`, and validates from the world's root."""

    def start(text="", clock=None, dnssec=(), **keys):
        dnssec = {"validate": True, **dict(dnssec)}
        dnssec.setdefault("trust_anchors", [world.anchor])
        keys.setdefault("upstreams", [relay.address])
        return serve(text, clock or world.clock(), dnssec=dnssec, **keys)

    return start
