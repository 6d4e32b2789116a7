"""Which servers a zone has, as its parent says."""

from namesieve.recursion.options import RecursionOptions, Servers
from namesieve.system.lru import Lru
from namesieve.wire import names
from namesieve.wire.codes import AAAA, ADDITIONAL, ANSWER, AUTHORITY, DS, IN, NS, NSEC, NSEC3, A
from namesieve.wire.scan import Message, ResourceRecord, set_type
from namesieve.wire.text import address_text

MAX_DELEGATIONS = 10_000
MAX_TTL = 86400
# Of one delegation, so many servers and so many addresses of each in each family are kept.
MAX_SERVERS = 20
MAX_ADDRESSES = 4


class Delegation:
    """It ends with its parent's TTL, and nothing that the zone itself says renews it.

    Glue answers no question. It only says where to ask.
    """

    __slots__ = (
        *("expires", "forbidden", "found", "glue", "is_replaced", "is_signed", "made", "own"),
        *("proof", "renew_at", "renewals", "servers", "zone"),
    )

    def __init__(self, zone: str, servers: Servers, now: float, expires: float) -> None:
        self.zone = zone
        self.servers = servers
        self.glue = _by_address(servers)
        self.made = now
        self.expires = expires
        self.found: dict[str, tuple[list[str], float]] = {}  # addresses looked up, and until when
        self.forbidden: tuple[str, ...] = ()  # servers whose glue may not be asked
        self.proof: list[ResourceRecord] = []  # the referral's DS or denial, until it is used
        self.is_signed = not zone
        self.own: Servers = {}  # the servers as the zone itself gives them, for when all else fails
        self.is_replaced = False  # the parent no longer says this
        self.renew_at = 0.0  # the parent is not asked again before then
        self.renewals = 0  # since the zone last answered

    def addresses(self, now: float) -> dict[str, str]:
        """Every known address, with its server's name. The caller must not change it."""
        known = self.glue
        for name, (ips, until) in self.found.items():
            if now < until:
                known = known | dict.fromkeys(ips, name)
        return known


def _by_address(servers: Servers) -> dict[str, str]:
    glue: dict[str, str] = {}
    for name, ips in servers.items():
        for ip in sorted(ips, key=lambda ip: ":" in ip):
            glue.setdefault(ip, name)
    return glue


def delegation_in(
    reply: Message, zone: str, sender: str, options: RecursionOptions, now: float
) -> Delegation:
    """Read a referral, or the root's own list. `sender` is the zone of the server that sent it."""
    servers: Servers = {}
    ttl, proof, section = MAX_TTL, [], AUTHORITY if zone else ANSWER
    for record in reply.records:
        if record.rclass != IN or (record.section not in (section, ADDITIONAL)):
            continue
        owner = names.to_text(record.name)
        if record.section == ADDITIONAL:
            # A server may vouch only for names in its own zone (RFC 2181 section 5.4.1).
            is_glue = (
                record.type in (A, AAAA) and owner in servers and names.is_within(owner, sender)
            )
            ip = address_text(record.rdata) if is_glue else ""
            if ip and options.has_family_of(ip) and _has_room(servers[owner], ip):
                servers[owner].append(ip)
                ttl = min(ttl, record.ttl)
        elif record.type == NS and owner == zone and len(servers) < MAX_SERVERS:
            servers[names.to_text(record.rdata)] = []
            ttl = min(ttl, record.ttl if record.ttl < 0x80000000 else 0)
        elif set_type(record) in (DS, NSEC, NSEC3) and names.is_within(owner, sender):
            proof.append(record)
    usable = {name: list(filter(options.may_ask, ips)) for name, ips in servers.items()}
    delegation = Delegation(zone, usable, now, now + ttl)
    delegation.forbidden = tuple(name for name, ips in servers.items() if ips and not usable[name])
    delegation.is_signed |= any(record.type == DS for record in proof)
    if sum(len(record.rdata) for record in proof) < 2000:
        delegation.proof = [record.with_ttl(record.ttl) for record in proof]
    return delegation


def note_own_servers(delegation: Delegation, reply: Message, options: RecursionOptions) -> None:
    """Keep what a zone's reply says of the zone's servers, and of those addresses that it holds."""
    zone, own = delegation.zone, delegation.own
    fresh: Servers = {}
    for record in reply.records:
        if record.rclass != IN or record.type not in (NS, A, AAAA):
            continue
        owner = names.to_text(record.name)
        if record.type == NS:
            if owner == zone and len(own) < MAX_SERVERS:
                own.setdefault(names.to_text(record.rdata), [])
        elif (owner in own or owner in delegation.servers) and names.is_within(owner, zone):
            ips, ip = fresh.setdefault(owner, []), address_text(record.rdata)
            if options.may_ask(ip) and _has_room(ips, ip):
                ips.append(ip)
    own.update(fresh)


def _has_room(ips: list[str], ip: str) -> bool:
    return sum((":" in other) == (":" in ip) for other in ips) < MAX_ADDRESSES


class Delegations:
    """The known zone cuts, and names that are known to be none."""

    def __init__(self) -> None:
        self._cuts: Lru[str, Delegation] = Lru(MAX_DELEGATIONS)
        self._plain: Lru[str, bool] = Lru(MAX_DELEGATIONS)

    def clear(self) -> None:
        self._cuts.clear()
        self._plain.clear()

    def get(self, zone: str, now: float) -> Delegation | None:
        return self._cuts.get(zone, now)

    def closest(self, name: str, now: float) -> Delegation | None:
        while (delegation := self._cuts.get(name, now)) is None and name:
            name = names.parent(name)
        return delegation

    def labels_unknown(self, name: str, now: float) -> int:
        """Those below the closest known zone. Each may cost a round trip."""
        closest = self.closest(name, now)
        return name.count(".") - (closest.zone.count(".") if closest else -1)

    def add(self, delegation: Delegation) -> None:
        self._cuts.put(delegation.zone, delegation, delegation.expires)

    def withdraw(self, delegation: Delegation) -> None:
        delegation.is_replaced = True
        self._cuts.drop(delegation.zone)

    def is_plain(self, name: str, now: float) -> bool:
        return bool(self._plain.get(name, now))

    def add_plain(self, name: str, expires: float) -> None:
        self._plain.put(name, True, expires)
