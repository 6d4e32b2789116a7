"""Plain domains, pasted URLs and hosts-style tables."""

import re

from namesieve.errors import ConfigError
from namesieve.lists.syntax.collector import Collector, NotForUsError
from namesieve.rules.patterns import parse_pattern
from namesieve.rules.rule import EXACT, SUBTREE
from namesieve.wire import names
from namesieve.wire.text import pack_address

URL = re.compile(r"[a-z][a-z0-9+]*://(?:[^/?#@]*@)?([^/:?#]+)(?::\d+)?(.*)", re.IGNORECASE)

BOILERPLATE = re.compile(
    r"localhost[46]?(\.localdomain[46]?)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0"
)
_TOP_LEVEL = re.compile(r"[a-z][a-z0-9-]*|.*\*.*")


def table_address(word: str) -> bytes | None:
    """Some block lists shorten 0.0.0.0 to 0, and macOS's hosts file has a scope."""
    return bytes(4) if word == "0" else pack_address(word.partition("%")[0])


def listed_name(word: str) -> str:
    """A name that a rule may cover. Addresses and pieces of file names are not."""
    if pack_address(word.partition("/")[0]):
        raise ConfigError("an IP address is not a name; to block answers with it, write ||ADDRESS^")
    name = names.from_user(word)
    if not _TOP_LEVEL.fullmatch(name.rpartition(".")[2]):
        raise ConfigError(f"{word[:80]!r} is not a domain name: it ends in no top-level domain")
    return name


def literal_name(word: str) -> str:
    """A name in a syntax where a star is no wildcard."""
    if "*" in word:
        raise ConfigError("a * is no wildcard here, so the rule matches nothing")
    return listed_name(word.removeprefix("."))


def read_domain(word: str, out: Collector) -> None:
    if url := URL.fullmatch(word):
        if url[2] not in ("", "/"):
            raise NotForUsError("DNS sees no path; to block the whole host, list it alone")
        word = url[1]
    deliberate = out.mode.inline or out.mode.leading_names
    if word == "*" and deliberate:
        out.name("", SUBTREE)
        return
    name = listed_name(word.removeprefix("*.") if word[0] == "*" else word.removeprefix("."))
    if BOILERPLATE.fullmatch(word.lower()) and not out.mode.inline:
        return
    is_exact = out.mode.exact and not word.startswith(("*.", "."))
    if "*" in name:
        if "**" in name or len(re.findall("[a-z0-9]", name)) < 3:
            raise ConfigError("not a rule: a glob needs three letters or digits, and single stars")
        if ".*" in name and not any("is read as a glob" in hint for hint in out.report.hints):
            out.report.hints.append(
                f"{name} is read as a glob, and so is any rule like it; write ||{name}^ to mean "
                f"that, or /{name}/ for a regular expression"
            )
        out.pattern(name if is_exact else "." + name)
    elif "." in name or deliberate or (word.startswith(("*.", ".")) and word[-1] != "."):
        out.name(name, EXACT if is_exact else SUBTREE)
    else:
        # "Games" or "News" above a list is a title far more often than a top-level domain.
        raise ConfigError("one word is taken for a title; for a top-level domain write *.name")


def read_table_row(words: list[str], out: Collector) -> bool:
    """Read `address name...` or `name address...`. Return False if it is neither."""
    if address := table_address(words[0]):
        addresses, hosts = [address], words[1:]
    else:
        addresses, hosts = [item for word in words[1:] if (item := pack_address(word))], words[:1]
        if len(addresses) < len(words) - 1:
            return False
    problem = None
    for host in hosts:
        if BOILERPLATE.fullmatch(host.lower().removesuffix(".")):
            continue
        if len(hosts) > 1:
            out.text = f"{words[0]} {host}"
        try:
            _read_host(host, addresses, out)
        except ConfigError as error:
            problem = problem or error  # the line's other names still count
    if problem:
        out.text = " ".join(words)
        raise problem
    return True


def _read_host(host: str, addresses: list[bytes], out: Collector) -> None:
    if pack_address(host):
        raise ConfigError(f"{host!r} is an address where a name should be")
    pattern = parse_pattern(host)
    if "*" in pattern and not re.search("[a-z0-9]{2}", pattern):
        raise ConfigError(f"{host!r} would cover nearly every name")
    for address in addresses:
        blocks = not any(address) or not out.takes_records
        # In a list of blocks, *.name takes in the name itself.
        out.address(pattern.removeprefix("*") if blocks and host[:2] == "*." else pattern, address)
