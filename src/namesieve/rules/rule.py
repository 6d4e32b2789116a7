"""Rules, and the verdict that they lead to."""

import msgspec

from namesieve.rules.trust import TrustPolicy
from namesieve.system.address import Address
from namesieve.wire.answer import Answer
from namesieve.wire.scan import ResourceRecord

# What a rule does. Of the first four the highest wins, as in AdGuard's syntax.
BLOCK = 1
ALLOW = 2
IMPORTANT_BLOCK = 3
IMPORTANT_ALLOW = 4
AUDIT = 5
RECORD = 6
ROUTE = 7
# $dnsrewrite to an address or a name, and the @@ rules that lift any $dnsrewrite.
REWRITE = 8
EXCEPTION = 9
IMPORTANT_REWRITE = 10
IMPORTANT_EXCEPTION = 11

EFFECT_NAMES = {
    BLOCK: "block",
    ALLOW: "allow",
    IMPORTANT_BLOCK: "block",
    IMPORTANT_ALLOW: "allow",
    AUDIT: "audit",
    RECORD: "record",
    ROUTE: "route",
    REWRITE: "rewrite",
    EXCEPTION: "exception",
    IMPORTANT_REWRITE: "rewrite",
    IMPORTANT_EXCEPTION: "exception",
}

# Which names a rule covers, as bits.
EXACT = 1
BELOW = 2
SUBTREE = EXACT | BELOW

# What is done with a query.
LOCAL = "local"
BLOCKED = "blocked"
FORWARD = "forward"
REFUSE = "refused"

OWN_TTL = 10
BUILT_IN = "built-in"

# A rule's level: that of any list, or whom a table of `[[rules]]` is for, and whether it is timed.
LISTS = 1
EVERYONE = 2
GROUP = 4
CLIENT = 6
TIMED = 1
TOP_LEVEL = CLIENT + TIMED

# How closely a rule names what it covers. A name adds one for each of its labels.
EVERY_NAME = 0
PATTERN = 1


class Rule(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What a rule does, and where it was written."""

    effect: int
    source: str
    line: int | None
    text: str
    reply: str = ""  # a block reply that the rule names, in the words of `block_reply`
    rewrite: str = ""  # the value of its $dnsrewrite: an address, a name or a code in capitals
    # Only `[[rules]]` have these. The weight holds the four steps, so that the greatest wins.
    weight: int = 0
    scope: str = ""  # for whom and when, in words

    @property
    def place(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source

    @property
    def public(self) -> str:
        """For clients, who need not learn our folders or the key in a list's URL."""
        source = self.source.partition("?")[0].rpartition("/")[2].rpartition("\\")[2]
        return f"{self.text} ({source}:{self.line})" if self.line else self.text


def weighed(rule: Rule, level: int, closeness: int, scope: str) -> Rule:
    """`$important` adds nothing to the four steps."""
    effect = {IMPORTANT_BLOCK: BLOCK, IMPORTANT_ALLOW: ALLOW}.get(rule.effect, rule.effect)
    weight = level << 16 | closeness << 4 | effect
    return msgspec.structs.replace(rule, effect=effect, weight=weight, scope=scope)


def level_of(rule: Rule) -> int:
    return rule.weight >> 16 or LISTS


def closeness_of(rule: Rule) -> int:
    return rule.weight >> 4 & 0xFFF


class Route(msgspec.Struct, frozen=True, gc=False):
    """Where to forward. Cached answers are kept apart by `tag`."""

    upstreams: tuple[Address, ...]
    tag: bytes
    label: str  # the upstreams, as the query log has them
    fallbacks: tuple[Address, ...] = ()
    rule: Rule | None = None
    recurses: bool = False  # whether recursion is among them
    trust: TrustPolicy | None = None  # None: answers are not validated


class Verdict:
    """Either `answer` or `route` is set. They are for `target` if local aliases lead there.

    Verdicts are shared, so only a new one or a copy is ever changed.
    """

    __slots__ = (
        "action",
        "aliases",
        "allowed",
        "answer",
        "audit",
        "route",
        "rule",
        "target",
        "varies",
    )

    def __init__(
        self,
        action: str,
        rule: Rule | None = None,
        answer: Answer | None = None,
        route: Route | None = None,
    ) -> None:
        self.action = action
        self.rule = rule
        self.answer = answer
        self.route = route
        self.allowed = 0  # the level up to which no block of a target or an address counts
        self.audit: Rule | None = None  # would have blocked it
        self.aliases: tuple[ResourceRecord, ...] = ()
        self.target: str | None = None  # where the aliases end, or the CNAME target that is blocked
        self.varies = False  # the next query gets the addresses in another order

    def changed(self, **fields: object) -> "Verdict":
        copy = Verdict(self.action)
        for name in self.__slots__:
            setattr(copy, name, fields[name] if name in fields else getattr(self, name))
        return copy

    def public_reason(self) -> str:
        """The text of a block's Extended DNS Error."""
        reason = self.rule.public if self.rule else ""
        return reason if self.target is None else f"CNAME {self.target}: {reason}"
