"""Which routes validate, and from which anchors."""

import importlib

from namesieve.config.places import Key
from namesieve.config.source import Document
from namesieve.rules import special
from namesieve.rules.routes import with_trust
from namesieve.rules.rule import Route
from namesieve.rules.trust import TrustPolicy
from namesieve.wire import names

# What operating systems and routers ask for the time, as they come.
TIME_SERVERS = (
    *("pool.ntp.org", "ntp.ubuntu.com", "time.windows.com", "time.apple.com", "time.nist.gov"),
    *("time.google.com", "time.android.com", "time.cloudflare.com", "time.aws.com"),
    *(f"time{number}.google.com" for number in range(1, 5)),
)
_UNUSABLE = "its algorithm or digest is unknown, or it is no zone key"


class TrustBuilder:
    """Gives each route its policy. Nothing of DNSSEC is imported until a route needs it."""

    def __init__(self, document: Document, warnings: list[str]) -> None:
        self._document, self._warnings = document, warnings
        self._config = config = document.config.dnssec
        self._anchors: dict[str, tuple[bytes, ...]] | None = None
        self._insecure = dict.fromkeys(self._names(("dnssec", "insecure"), config.insecure), 1e18)
        for position, item in enumerate(document.config.temporary):
            if item.insecure and item.group is not None:
                message = "this holds for all groups; give it a table without `group`"
                raise document.places.error(("temporary", position, "insecure"), message)
            for domain in self._names(("temporary", position, "insecure"), item.insecure):
                self._insecure[domain] = max(item.until.timestamp(), self._insecure.get(domain, 0))
        self._time_servers = self._names(("dnssec", "time_servers"), config.time_servers)
        if config.trust_anchors:
            self._read_anchors()  # a slip shows now, and not on the day when it is switched on

    def secured(self, route: Route, domain: str | None = None) -> Route:
        """`domain` is given for the route of one, which is insecure but for its own anchors."""
        validate = self._config.validate
        if not route.upstreams or not (route.recurses if validate is None else validate):
            return route
        anchors = self._read_anchors()
        if domain is not None and not route.recurses:
            anchors = {zone: ds for zone, ds in anchors.items() if names.is_within(zone, domain)}
        if not anchors:
            return route
        insecure, private = self._insecure, (*special.PRIVATE_ZONES, *special.PRIVATE_TOP_LEVELS)
        if not self._config.trust_anchors:  # the real root signs none of them
            insecure, private = {**dict.fromkeys(private, 1e18), **insecure}, ()
        policy = TrustPolicy(
            tuple(sorted(anchors.items())),
            tuple(sorted(insecure.items())),
            tuple(sorted(private)),
            (*TIME_SERVERS, *self._time_servers),
            validate is None,
        )
        return with_trust(route, policy)

    def _names(self, key: Key, texts: list[str]) -> list[str]:
        with self._document.places.at(*key):
            return [names.from_user(text.lstrip("*.")) if text != "." else "" for text in texts]

    def _read_anchors(self) -> dict[str, tuple[bytes, ...]]:
        if self._anchors is None:
            from namesieve.dnssec.anchors import ROOT_ANCHORS, can_match, parse_anchor

            for module in ("pipeline.validation", "service.rootkeys"):  # too slow for the loop
                importlib.import_module(f"namesieve.{module}")
            places, key = self._document.places, ("dnssec", "trust_anchors")
            self._anchors = {}
            for line in self._config.trust_anchors or ROOT_ANCHORS:
                with places.at(*key, value=line):
                    zone, ds = parse_anchor(line)
                if ds and not can_match(ds):
                    self._warnings.append(
                        f"the trust anchor {line[:40]!r} can match no key; check its digest type"
                    )
                if ds:
                    self._anchors[zone] = (*self._anchors.get(zone, ()), ds)
                else:
                    self._warnings.append(f"the trust anchor {line[:40]!r} is ignored: {_UNUSABLE}")
            if not self._anchors:
                raise places.error(
                    key, f"none can be used: {_UNUSABLE}; give one of algorithm 8 or 13"
                )
        return self._anchors
