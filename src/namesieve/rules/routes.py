"""Which upstreams a name goes to."""

import hashlib
from collections.abc import Iterable, Sequence

import msgspec

from namesieve.errors import ConfigError
from namesieve.rules import special
from namesieve.rules.rule import Route, Rule
from namesieve.rules.trust import TrustPolicy
from namesieve.system.address import RECURSIVE, Address, Network, is_private, parse_network
from namesieve.wire import names

# Stands for all names without a dot, as in dnsmasq's `server=//IP`.
DOTLESS = "//"


def levels(name: str) -> list[str]:
    """A name and the domains above it. DOTLESS lies between a single label and the root."""
    return [name, DOTLESS, ""] if name and "." not in name else list(names.suffixes(name))


def tag_of(upstreams: Iterable[Address]) -> bytes:
    texts = [f"{item}{item.login.partition(':')[0]}" for item in upstreams]  # users may differ
    return hashlib.sha256(" ".join(sorted(texts)).encode()).digest()[:8]


def route_to(
    upstreams: Sequence[Address], rule: Rule | None = None, fallbacks: Sequence[Address] = ()
) -> Route:
    unique = tuple(dict.fromkeys(upstreams))
    label = " ".join(sorted(map(str, unique)))
    every = [*unique, *fallbacks]
    return Route(unique, tag_of(every), label, tuple(fallbacks), rule, RECURSIVE in every)


def with_trust(route: Route, trust: TrustPolicy) -> Route:
    known = tag_of(route.upstreams + route.fallbacks) + msgspec.msgpack.encode(trust)
    return msgspec.structs.replace(route, tag=hashlib.sha256(known).digest()[:8], trust=trust)


def private_part(route: Route, has_own_root: bool) -> Route | None:
    """Return the route less its public upstreams, if any others remain."""
    upstreams, fallbacks = (
        [item for item in group if (has_own_root if item == RECURSIVE else _is_private(item))]
        for group in (route.upstreams, route.fallbacks)
    )
    if (tuple(upstreams), tuple(fallbacks)) == (route.upstreams, route.fallbacks):
        return route if upstreams else None
    part = route_to(upstreams, route.rule, fallbacks) if upstreams else None
    return with_trust(part, route.trust) if part and route.trust else part


def _is_private(upstream: Address) -> bool:
    """One that is given by name is, if no public server could have that name."""
    if upstream.ip is not None:
        return is_private(upstream.ip)
    host = upstream.host.lower().removesuffix(".")
    return (
        "." not in host
        or host.rpartition(".")[2] in special.PRIVATE_TOP_LEVELS
        or host.endswith((".home.arpa", ".localhost"))
    )


def route_domains(typed: str) -> list[str]:
    """Return the domains that a key of `[routes]` stands for: a name, or a network's."""
    if "/" in typed or ":" in typed or typed.replace(".", "").isdigit():
        return reverse_domains(parse_network(typed))
    if not typed.strip(".*"):
        raise ConfigError("the servers for all other names go under upstreams")
    domain = names.from_user(typed.removeprefix("*").removeprefix("."))
    if "*" in domain:
        raise ConfigError(f"the route {typed!r} has a *; a route takes a domain and all below it")
    return [domain]


def reverse_domains(network: Network) -> list[str]:
    """Reverse names end on whole octets or nibbles, so a network may need several."""
    step = 8 if network.version == 4 else 4
    prefix = -(-network.prefixlen // step) * step
    spare = (network.max_prefixlen - prefix) // step
    return [
        names.reverse_name(subnet.network_address.packed).split(".", spare)[-1]
        for subnet in network.subnets(new_prefix=prefix)
    ]
