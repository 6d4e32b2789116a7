"""Response policy zones: the triggers on the name asked, and on the answer's addresses."""

import re

from namesieve.errors import ConfigError
from namesieve.lists.syntax import networks
from namesieve.lists.syntax.collector import Collector
from namesieve.rules.records import TTL, parse_zone_record
from namesieve.rules.rule import ALLOW, BLOCK
from namesieve.wire import names
from namesieve.wire.codes import AAAA, A

_TYPES = "CNAME|A|AAAA|SOA|NS|TXT|MX|PTR|SRV|HTTPS|SVCB|CAA|DNAME"
_TTL_OR_CLASS = r"(?:\d[\dsmhdw]*|IN)\s+"
_FIELDS = rf"((?:{_TTL_OR_CLASS}){{0,2}})({_TYPES})\s+(\S.*)"
_DIRECTIVE = r"\$(TTL|ORIGIN|INCLUDE)\s+(\S+).*"
_WITH_OWNER = re.compile(rf"{_DIRECTIVE}|(\S+)\s+{_FIELDS}", re.IGNORECASE)
_WITHOUT_OWNER = re.compile(rf"{_DIRECTIVE}|(){_FIELDS}", re.IGNORECASE)
# Everything before a comment: quoted strings, escapes, and any other character but ";".
_BEFORE_COMMENT = re.compile(r'(?:"(?:\\.|[^"\\])*+"|\\.|[^;])*+')

_ACTIONS = {".": BLOCK, "*.": BLOCK, "rpz-drop.": BLOCK, "rpz-passthru.": ALLOW}
_OTHER_TRIGGERS = ("rpz-nsip", "rpz-nsdname", "rpz-client-ip")
_SOA_FIELDS = 8  # with its closing parenthesis


def without_comment(line: str) -> str:
    """A line of any zone file."""
    return match[0].rstrip() if (match := _BEFORE_COMMENT.match(line)) else line


def match_record(text: str, is_indented: bool) -> re.Match[str] | None:
    """An indented line has no owner, unless the whole list is indented."""
    text = without_comment(text)
    return (_WITHOUT_OWNER.fullmatch(text) if is_indented else None) or _WITH_OWNER.fullmatch(text)


class RpzReader:
    """Keeps the origin, the TTL and the owner from one line to the next."""

    def __init__(self, out: Collector) -> None:
        self._out = out
        self._origin = self._ttl = ""
        self._apex: str | None = None
        self._owner: str | None = None
        self._has_policy = self._has_soa = False
        self.open_fields = 0  # of an SOA that goes on in the next line

    def continue_soa(self, text: str) -> None:
        self.open_fields = 0 if ")" in text else max(self.open_fields - len(text.split()), 0)

    def forget_owner(self) -> None:
        """After a line that is not understood, the records below it belong to nobody we know."""
        self._owner = None

    def read(self, match: re.Match[str]) -> None:
        directive, argument, owner, before, rtype, data = match.groups()
        if directive:
            if directive.upper() == "INCLUDE":
                raise ConfigError("$INCLUDE is not followed in a list; add that file as a list")
            if directive.upper() == "ORIGIN":
                self._origin = self._absolute(argument)
            elif re.fullmatch(TTL, argument, re.IGNORECASE):
                self._ttl = argument
            else:
                raise ConfigError("$TTL needs a time such as 300 or 1h")
            return
        self._out.is_zoned = True
        if owner:
            self._owner = self._absolute(owner)
        rtype = rtype.upper()
        if rtype == "SOA":
            self._apex, self._has_soa = self._owner or self._origin, True
            self.open_fields = 0
            if "(" in data and ")" not in data:
                self.open_fields = max(_SOA_FIELDS - len(data.replace("(", " ").split()), 0)
            return
        trigger = self._trigger()
        if rtype == "NS" and not trigger:
            return
        if not trigger:
            raise ConfigError("a record at the zone's apex is no rule")
        if trigger.endswith(_OTHER_TRIGGERS):
            raise ConfigError("only triggers on the name asked and rpz-ip are supported")
        if trigger.rpartition(".")[2] == "rpz-ip":
            self._add_network(trigger, rtype, data.lower())
        else:
            self._add(names.from_user(trigger), before, rtype, data)

    def finish(self) -> None:
        if self._has_soa and not self._has_policy:
            self._out.report.hints.append(
                "this was read as a response policy zone, so its names lack the zone's own; "
                "an ordinary zone file belongs under zones in the config"
            )

    def _add(self, pattern: str, before: str, rtype: str, data: str) -> None:
        if "*" in pattern.removeprefix("*.") and pattern != "*":
            raise ConfigError("a policy zone takes a * only as the first label")
        target = data.lower()
        if rtype == "CNAME" and (target in _ACTIONS or target == pattern + "."):
            self._has_policy = True
            self._out.pattern(pattern, _ACTIONS.get(target, ALLOW))  # a CNAME to itself passes
        elif rtype in ("NS", "DNAME") or (rtype == "CNAME" and target.startswith(("rpz-", "*."))):
            raise ConfigError(f"the action {rtype} {data[:40]!r} is not supported")
        elif rtype == "CNAME" and self._out.mode.action != "allow" and not self._out.takes_records:
            self._has_policy = True
            self._out.pattern(pattern)  # a walled garden
        else:
            ttl = next((word for word in before.split() if word[0].isdigit()), self._ttl)
            record = parse_zone_record(pattern, f"{ttl} {rtype} {data}")
            self._has_policy |= record.type in (A, AAAA) and not any(record.rdata)
            self._out.zone_record(pattern, record)

    def _add_network(self, trigger: str, rtype: str, target: str) -> None:
        """Records that would replace the answer count as a block."""
        is_special = target.startswith("rpz-") and target not in _ACTIONS
        if rtype not in ("CNAME", "A", "AAAA") or is_special:
            raise ConfigError(f"the action {rtype} {target[:40]!r} is not supported")
        self._has_policy = True
        self._out.network(networks.in_rpz(trigger), _ACTIONS.get(target, BLOCK))

    def _absolute(self, name: str) -> str:
        name = name.lower()
        if name == "@":
            return self._origin
        return name[:-1] if name.endswith(".") else f"{name}.{self._origin}".removesuffix(".")

    def _trigger(self) -> str:
        """The owner, less the name of the policy zone."""
        apex = self._origin if self._apex is None else self._apex
        owner = apex if self._owner is None else self._owner
        return "" if owner == apex else owner.removesuffix("." + apex)
