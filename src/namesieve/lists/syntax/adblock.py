"""AdGuard's DNS filtering syntax, and the browser rules that look like it."""

import re

from msgspec.structs import replace

from namesieve.errors import ConfigError
from namesieve.lists.syntax import networks
from namesieve.lists.syntax.collector import URL_RULE, Collector, NotForUsError
from namesieve.lists.syntax.plain import listed_name, literal_name
from namesieve.lists.syntax.regexes import add_regex, query_types, with_minimums
from namesieve.rules.conditions import Conditions
from namesieve.rules.patterns import glob_to_regex
from namesieve.rules.records import parse_record
from namesieve.rules.rewrites import record_value
from namesieve.rules.rule import (
    ALLOW,
    BELOW,
    BLOCK,
    EXACT,
    EXCEPTION,
    IMPORTANT_ALLOW,
    IMPORTANT_BLOCK,
    IMPORTANT_EXCEPTION,
    IMPORTANT_REWRITE,
    REWRITE,
    SUBTREE,
)
from namesieve.rules.ruleset import canonical
from namesieve.system.address import parse_ip, parse_network
from namesieve.wire import names
from namesieve.wire.text import address_text, pack_address, printable

COSMETIC = re.compile(r"[^\s#!;]*(?:#@?[$?%]{0,2}#|\$@?\$[a-z])")
MODIFIERS = re.compile(r"\$(~?[a-z0-9][a-z0-9_-]*+(?:[=,].*)?)$", re.IGNORECASE)

_PATTERN = re.compile(r"(\|\||\||(?:http)?://)?([^|^/:?&=%;,~+!@$()\[\]{}<>\\\"'\s]*)(\^\|?|\|)?")
# The values of $dnsrewrite that block, each with the reply that it names.
_BLOCKING_REWRITES = {
    "NXDOMAIN": "nxdomain",
    "REFUSED": "refused",
    "NOERROR": "nodata",
    **dict.fromkeys(("0.0.0.0", "::"), "null"),
    # AdGuard's hosts for its "blocked" page stand for whatever block reply is configured.
    **{f"{kind}-block.dns.adguard.com": "" for kind in ("ad", "standard", "family")},
}
# Each effect, with what $important makes of it.
_IMPORTANT = {
    BLOCK: IMPORTANT_BLOCK,
    ALLOW: IMPORTANT_ALLOW,
    REWRITE: IMPORTANT_REWRITE,
    EXCEPTION: IMPORTANT_EXCEPTION,
}
_KNOWN = ("important", "badfilter", "denyallow", "dnstype", "client", "dnsrewrite")


def read_rule(text: str, out: Collector) -> None:
    pattern = text.removeprefix("@@")
    is_exception = pattern != text
    modifiers: dict[str, str] = {}
    if not (pattern[:1] == pattern[-1:] == "/") and (match := MODIFIERS.search(pattern)):
        pattern = pattern[: match.start()]
        for modifier in _split(match[1], ","):
            key, _, value = modifier.partition("=")
            modifiers[key.lower()] = value
    if "ctag" in modifiers:
        raise ConfigError("$ctag is not supported; use $client with the name of a group")
    if any(key not in _KNOWN for key in modifiers):
        raise NotForUsError("it has a modifier that only a browser can apply")
    effect, rewrite = ALLOW if is_exception else BLOCK, ""
    if "dnsrewrite" in modifiers:
        if modifiers["dnsrewrite"] or not is_exception:  # an exception without a value is for all
            rewrite = _rewrite(modifiers["dnsrewrite"], out.mode.is_trusted)
        effect = EXCEPTION if is_exception else BLOCK if rewrite in _BLOCKING_REWRITES else REWRITE
    if "badfilter" in modifiers:
        out.tables.cancelled.append(canonical(printable(text)))
        return

    network = networks.in_adblock(pattern)
    if effect in (REWRITE, EXCEPTION):
        if network:
            raise ConfigError("an address in an answer can be blocked or allowed, not rewritten")
        mode = out.mode
        if effect == REWRITE and not (mode.is_trusted and mode.action == "block"):
            out.require_records("rewrites")
        # The exceptions of a download lift only the rewrites that block.
        out.tables.has_rewrites |= mode.is_trusted or out.takes_records or not mode.downloaded
    conditions = _conditions(modifiers, rewrite)
    if "important" in modifiers:
        effect = _IMPORTANT[effect]
    if network:
        out.network(network, effect, conditions)
    elif len(pattern) > 2 and pattern[0] == pattern[-1] == "/":
        add_regex(with_minimums(pattern[1:-1]), effect, conditions, out)
    else:
        _add_pattern(pattern, effect, conditions, out)


def _rewrite(typed: str, takes_any_type: bool) -> str:
    """Bring `VALUE` and `CODE;TYPE;VALUE` to one spelling."""
    code, *rest = typed.upper().split(";")
    if code in ("NXDOMAIN", "REFUSED", "NOERROR") and rest in ([], ["", ""]):
        return code
    rtype, value = (rest[0], typed.rpartition(";")[2]) if len(rest) == 2 else (None, typed)
    if not rest or (code == "NOERROR" and rtype):
        if packed := pack_address(value):
            if rtype in (None, "A" if len(packed) == 4 else "AAAA"):
                return address_text(packed)
        elif rtype == "CNAME" or (not rest and not re.fullmatch("[A-Z]*", value)):  # or a code
            return literal_name(value)
    if takes_any_type and code == "NOERROR" and len(rest) > 1 and rest[0] not in ("A", "AAAA"):
        data = typed.split(";", 2)[2].replace("\\,", ",")
        return record_value(parse_record("name", f"{rest[0]} {data}"))
    raise ConfigError(
        "$dnsrewrite takes an address, a name, NXDOMAIN, REFUSED or NOERROR; "
        "for other data write a local record"
    )


def _add_pattern(pattern: str, effect: int, conditions: Conditions | None, out: Collector) -> None:
    if pattern.startswith("||") and pattern.endswith("/*"):  # every path, so the whole host
        pattern = pattern[:-2] + "^"
    match = _PATTERN.fullmatch(pattern)
    if not match:
        raise NotForUsError(URL_RULE)
    start, body, end = match.groups()
    is_narrowed = conditions and replace(conditions, reply="", rewrite="") != Conditions()
    if body in ("", "*") and (is_narrowed or pattern == "||*^"):
        out.name("", SUBTREE, effect, conditions)
        return
    if not any(map(str.isalnum, body)):
        raise ConfigError("not a rule: it has no letter or digit")

    if re.fullmatch(r"\d+\.[\d.*]+", body):
        raise NotForUsError("it is for a piece of an IP address that is no network")

    if out.is_for_browsers and not start and "." not in body.strip("."):  # like .gif|
        raise NotForUsError(URL_RULE)

    domain = body.removeprefix("*.")
    is_whole = end or (not start and "." in body.strip(".") and body[-1] != ".")
    if is_whole and "*" not in domain and (start or not end or domain != body or body[0] == "."):
        if domain != body or body[0] == ".":
            scope = BELOW
        else:
            scope = SUBTREE if start in ("||", None) else EXACT
        out.name(listed_name(domain.removeprefix(".")), scope, effect, conditions)
        return
    # The dots at its ends are part of the pattern, but would fail a name's check.
    core = body.strip(".")
    glob = glob_to_regex(body.replace(core, names.from_user(core)))
    anchor = {"||": r"(^|\.)", None: ""}.get(start, "^")
    add_regex(anchor + glob + ("$" if end else ""), effect, conditions, out)


def _conditions(modifiers: dict[str, str], rewrite: str) -> Conditions | None:
    def values(key: str, negated: bool) -> list[str]:
        items = _split(modifiers[key], "|") if key in modifiers else []
        if key in modifiers and not items:
            raise ConfigError(f"${key} needs a value")
        return [item.removeprefix("~") for item in items if item.startswith("~") == negated]

    if values("denyallow", True):
        raise ConfigError("$denyallow takes no ~")
    conditions = Conditions(
        query_types(values("dnstype", False)),
        query_types(values("dnstype", True)),
        tuple(map(_client, values("client", False))),
        tuple(map(_client, values("client", True))),
        tuple(names.from_user(item.removeprefix("*.")) for item in values("denyallow", False)),
        _BLOCKING_REWRITES.get(rewrite, ""),
        rewrite,
    )
    return None if conditions == Conditions() else conditions


def _client(value: str) -> str:
    names.require_unicode(value)
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    if "/" in value or parse_ip(value):
        return str(parse_network(value))
    return re.sub(r"\\(.)", r"\1", value).lower()


def _split(text: str, separator: str) -> list[str]:
    """Split at each separator that no backslash escapes."""
    return re.findall(rf"(?:\\.|[^{separator}\\])+", text)
