"""The reply to a blocked name."""

from namesieve.errors import ConfigError
from namesieve.rules.rule import OWN_TTL, Rule
from namesieve.wire import answer, text
from namesieve.wire.codes import IN, NOERROR, NXDOMAIN, REFUSED

# A client that asks for one of these keeps its own DNS, unless it is told that there is no address.
CANARIES = frozenset(("use-application-dns.net", "mask.icloud.com", "mask-h2.icloud.com"))


class BlockReply:
    """One setting of `block_reply`, as an answer for each type."""

    def __init__(self, mode: str) -> None:
        setting = mode.lower()
        addresses = []
        self.denies_the_name = setting == "nxdomain"
        self._other = answer.negative(NXDOMAIN if self.denies_the_name else NOERROR, OWN_TTL, 0)
        if setting == "refused":
            self._other = answer.Answer(REFUSED)
        elif setting == "null":
            addresses = [bytes(4), bytes(16)]
        elif setting not in ("nxdomain", "nodata"):
            packed = text.pack_address(mode)
            if not packed:
                raise ConfigError(
                    f"unknown block reply {mode!r}; "
                    "use nxdomain, refused, nodata, null or an IP address"
                )
            addresses = [packed]
        self._by_type: dict[int, answer.Answer] = {}
        for address in addresses:
            rtype = text.address_type(address)
            self._by_type[rtype] = answer.for_any_name(rtype, OWN_TTL, [address], 0)

    def answer(self, qtype: int, qclass: int) -> answer.Answer:
        return self._by_type.get(qtype, self._other) if qclass == IN else self._other

    def for_rule(self, rule: Rule, name: str) -> "BlockReply":
        """This reply, unless the rule or the name calls for another."""
        if rule.reply:
            return NAMED[rule.reply]
        return NAMED["nxdomain"] if name in CANARIES else self


NAMED = {mode: BlockReply(mode) for mode in ("nxdomain", "refused", "nodata", "null")}
