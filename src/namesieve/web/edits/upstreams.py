"""Upstreams and routes. A stored password goes to no caller, and to no other server."""

from typing import Any

from namesieve.errors import ConfigError, shown_url
from namesieve.system.address import parse_upstream
from namesieve.web.changes import SetUpstreams
from namesieve.web.edits.bedtimes import restore_twin
from namesieve.web.edits.groups import put_in_group, require_group
from namesieve.web.edits.tables import drop, path_of_name, put, table_at, value_at

_HIDDEN = "***"


def masked(address: str) -> str:
    """With *** in place of the user and password, so that an edit can say to keep them."""
    shown = shown_url(address)
    has_login = shown.count("@") < address.count("@")
    return shown.replace("://", f"://{_HIDDEN}@", 1) if has_login else shown


def key_of(change: SetUpstreams) -> tuple[str, ...]:
    name = change.name.strip()
    if (change.of in ("route", "group")) != bool(name):
        raise ConfigError("a route or a group needs a name, and the other upstreams take none")
    return {
        "default": ("upstreams",),
        "fallback": ("forwarding", "fallback"),
        "route": ("routes", name),
        "group": ("groups", name, "upstreams"),
    }[change.of]


def set_upstreams(document: Any, change: SetUpstreams, inline: bool) -> None:
    path, texts = key_of(change), None
    if change.of == "route":
        path = path_of_name(document, *path)
    if change.upstreams is not None:
        old = value_at(document, path)
        stored = [str(old)] if isinstance(old, str) else list(map(str, old))
        texts = [_restored(text.strip(), stored) for text in change.upstreams if text.strip()]
        texts = list(dict.fromkeys(texts))
    if change.of == "group":
        restore_twin(document, path[1], inline)
        require_group(document, path[1])
        put_in_group(document, path[1], "upstreams", texts, inline)
    elif texts is None:
        drop(document, *path)
    else:
        put(table_at(document, path[:-1], inline), path[-1], texts)


def set_dnssec(document: Any, validate: bool | None, inline: bool) -> None:
    if validate is None:
        drop(document, "dnssec", "validate")
    else:
        put(table_at(document, ("dnssec",), inline), "validate", validate)


def _restored(text: str, stored: list[str]) -> str:
    """Each stored address is taken once, since two may differ in their logins alone."""
    for spell in (str, masked, shown_url):
        for item in stored:
            if spell(item) == text:
                stored.remove(item)
                return item
    scheme, has_login, rest = text.partition(f"://{_HIDDEN}@")
    if has_login and _HIDDEN not in rest:
        wanted = parse_upstream(f"{scheme}://{rest}")
        for item in (item for item in stored if masked(item).count(f"{_HIDDEN}@")):
            old = parse_upstream(item)
            if (old.host, old.port, old.name) == (wanted.host, wanted.port, wanted.name):
                return f"{scheme}://{old.login}@{rest}"
    if f"{_HIDDEN}@" in text or f"={_HIDDEN}" in text:
        raise ConfigError(f"no secret is stored for {text} here; type it in place of the {_HIDDEN}")
    return text
