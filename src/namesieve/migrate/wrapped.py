"""Files that are no server's config themselves: they hold one, or say where it is."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from namesieve.errors import ConfigError
from namesieve.lists.syntax import foreign
from namesieve.migrate.adguard import is_adguard
from namesieve.migrate.blocky import is_blocky
from namesieve.migrate.yamltext import parse_yaml

_KEY = re.compile(r"""(?m)^\s*["'{]*\w+["']?:(\s|$)""")
_SURE_KEYS = {"dns", "schema_version", "user_rules", "upstreams", "upstream", "blocking"}
_DEPLOYMENT = re.compile(r"(?m)^(apiVersion|services):")
_UNBOUND = re.compile(
    r"(?m)^\s*(include(-toplevel)?: *\S*unbound|(forward|stub|auth)-zone:|local-(zone|data):"
    r"|(access-control|do-(ip[46]|udp|tcp)|harden-[a-z-]+|root-hints|num-threads):"
    r"|server:\s*(#.*\s*)*+(interface|verbosity|[a-z]+-[a-z-]+):)"
)
_TEMPLATE = r"(?m)^[^#\n]*\{\{"
_FROM_VOLUME = "its settings and lists are in a volume, so import"
# The first that fits counts.
_ADVICE = {
    r"FTLCONF_\w|\bpihole/pihole\b|\bPIHOLE_DNS_\b": (
        f"starts Pi-hole; {_FROM_VOLUME} the folder that is mounted at /etc/pihole, or a "
        "Teleporter archive. Both hold what the variables have set"
    ),
    r"image:.*\badguardhome\b": (
        f"starts AdGuard Home; {_FROM_VOLUME} the folder that is mounted at /opt/adguardhome/conf"
    ),
    _TEMPLATE: "is a template; fill it in, as `helm template` does, and import that",
    r"image:.*\bblocky\b": "starts Blocky; import the file that is mounted at /app/config.yml",
    r"(?m)^kind: *(ConfigMap|Secret)": (
        "has no config of AdGuard Home or Blocky; save the config in it as a file, and import that"
    ),
}


def may_hold_config(text: str) -> bool:
    """Whether it is for Kubernetes or Compose, so that another kind's signs would mislead."""
    return bool(_DEPLOYMENT.search(text))


def yaml_config(path: str, text: str) -> dict[str, Any] | None:
    """AdGuard Home's or Blocky's, which a ConfigMap or a chart's values may have inside."""
    if not _KEY.search(text):
        return None
    parts = re.split(r"(?m)^(?=---)", text) if may_hold_config(text) else [text]
    try:
        found = [config for part in parts for config in _configs_in(parse_yaml(path, part))]
    except ConfigError:
        if _UNBOUND.search(text) or re.search(_TEMPLATE, text):
            return None
        parse_yaml(path, text)  # for the right line number
        raise
    if any(config != found[0] for config in found):
        raise ConfigError(f"{path} holds several configs; save one as a file, and import that")
    return found[0] if found else None


def _configs_in(value: Any, depth: int = 0, is_in_text: bool = False) -> Iterator[dict[str, Any]]:
    """Inside another file, a key such as `filters` alone may be anyone's."""
    is_config = isinstance(value, dict) and (is_adguard(value) or is_blocky(value))
    if is_config and not (depth and _SURE_KEYS.isdisjoint(value)):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _configs_in(item, depth + 1, is_in_text)
    elif isinstance(value, str) and "\n" in value and not is_in_text:
        with contextlib.suppress(ConfigError):
            yield from _configs_in(parse_yaml("", value), depth, True)


def advice(path: str, text: str) -> str | None:
    """What to do with a file that is known, but cannot be imported."""
    if _UNBOUND.search(text):
        return (
            f"{path} is Unbound's config, which needs no import: `namesieve serve -f {path}` reads "
            "its zones, records and forward zones. Add --recursive, or -s for each forwarder"
        )
    if what := next((what for sign, what in _ADVICE.items() if re.search(sign, text)), None):
        return f"{path} {what}"
    what = foreign.describe(text[:8192])
    return what and f"{path} is {what.partition(', not a list')[0]}, which cannot be imported"
