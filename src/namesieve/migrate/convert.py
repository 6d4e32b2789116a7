"""Tell which server some files are from, and make a config that is known to load."""

import os
import re
import tempfile
from typing import NamedTuple

from namesieve.config.settings import load_to_serve
from namesieve.config.source import Source
from namesieve.errors import ConfigError
from namesieve.lists import decode
from namesieve.lists.store import ListStore
from namesieve.migrate import adguard, blocky, bundle, dnsmasq, gravity, pihole, wrapped
from namesieve.migrate.draft import Draft
from namesieve.migrate.ranking import settle
from namesieve.migrate.render import render
from namesieve.migrate.report import FILTERING
from namesieve.system import host
from namesieve.system.address import parse_address, parse_upstream

_KINDS = (
    "give a Pi-hole Teleporter archive, folder or pihole.toml, an AdGuardHome.yaml, "
    "a Blocky config or a dnsmasq.conf"
)
# The name by which a Pi-hole file is known, and how its text shows that.
_PIHOLE_TEXTS = {
    "pihole.toml": r"(?m)^\s*(\[(dns|dhcp|webserver|misc)[.\]]|dns\.\w+ *= )",
    "setupVars.conf": r"(?m)^\s*(PIHOLE_\w+|BLOCKING_ENABLED|WEBPASSWORD) *=",
    "gravity.db.sql": r"(?mi)^CREATE TABLE (IF NOT EXISTS )?\W?(domainlist|adlist)\b",
}
_BOOTSTRAP = "9.9.9.9"


class Imported(NamedTuple):
    server: str
    text: str
    notes: list[str]


def convert(path: str) -> Imported:
    """Raises ConfigError. It writes nothing but temporary files, and sends nothing."""
    draft = Draft()
    _read(path, draft)
    _check_upstreams(draft)
    settle(draft)
    for reason, items in draft.off.items():
        draft.note(
            "off", f"lists and rules that {reason} are comments in the config ({len(items)})"
        )
    try:
        warnings = _validate(render(draft, path))
    except ConfigError as error:
        if "forwarding.bootstrap = " not in str(error):
            raise ConfigError(f"{path} gives a config that would not load: {error}") from None
        draft.keys["forwarding.bootstrap"] = [_BOOTSTRAP]
        why = f"this machine has no other resolver, so {_BOOTSTRAP} finds the upstreams' addresses"
        draft.differs("forwarding.bootstrap", why)
        warnings = _validate(render(draft, path))
    for warning in warnings:
        draft.note("warning", warning)
    return Imported(draft.server, render(draft, path), draft.lines(is_whole=False))


def _read(path: str, draft: Draft) -> None:
    files = bundle.open_folder(path) if os.path.isdir(path) else bundle.open_archive(path)
    if files is None:
        _read_file(path, draft)
    elif pihole.is_pihole(files):
        pihole.read_pihole(files, draft)
    elif files.is_archive:
        raise ConfigError(f"{path} has none of Pi-hole's files; unpack it, and {_KINDS}")
    else:
        _read_file(config := _config_in(path, files), draft)
        parts = [key for key in files.files if key.endswith((".yml", ".yaml"))]
        others = [key for key in parts if files.files[key] != config]
        if others and draft.server == "Blocky":
            mend = "if Blocky read the whole folder, join its files into one and import that"
            draft.left_out(f"the files {', '.join(others)}", mend, FILTERING)


def _config_in(folder: str, files: bundle.Bundle) -> str:
    names = ("AdGuardHome.yaml", "config.yml", "config.yaml", "dnsmasq.conf")
    others = ("unbound.conf", "values.yaml", "compose.yaml", "docker-compose.yml")
    keys = list(filter(None, map(files.find, names))) or list(filter(None, map(files.find, others)))
    found = [str(files.files[key]) for key in keys]
    if len(found) != 1:
        what = f"several configs ({', '.join(found)})" if found else "no config that is known here"
        is_split = not found and any(key.endswith((".yml", ".yaml")) for key in files.files)
        mend = "import one of its YAML files, or join Blocky's into one" if is_split else _KINDS
        raise ConfigError(f"{folder} has {what}; {mend}")
    return found[0]


def _read_file(path: str, draft: Draft) -> None:
    with decode.open_bytes(path) as file:
        if file.read(15) == b"SQLite format 3":
            pihole.read_pihole(bundle.Bundle({"gravity.db": path}), draft)
            return
    text, folder = bundle.text_at(path), os.path.dirname(os.path.abspath(path))
    if not text.strip():
        raise ConfigError(f"{path} is empty; {_KINDS}")
    if os.path.basename(path) in gravity.TEXT_FILES:
        raise ConfigError(f"{path} is one part of Pi-hole 4's set-up; import its folder")
    is_bare = not wrapped.may_hold_config(text)
    for name, sign in _PIHOLE_TEXTS.items():
        if is_bare and re.search(sign, text):
            pihole.read_pihole(bundle.Bundle({name: path}), draft)
            return
    if is_bare and dnsmasq.is_dnsmasq(text):
        dnsmasq.read_dnsmasq(os.path.abspath(path), draft)
    elif not (values := wrapped.yaml_config(path, text)):
        unknown = f"cannot tell which server {path} is from; {_KINDS}"
        raise ConfigError(wrapped.advice(path, text) or unknown)
    elif adguard.is_adguard(values):
        adguard.read_adguard(values, folder, draft)
    else:
        blocky.read_blocky(values, folder, draft)


def _check_upstreams(draft: Draft) -> None:
    """Leave out those that would be this server itself, and point out what can replace Unbound."""
    port = draft.keys.get("port", 53)
    texts = draft.keys.get("listen", ["127.0.0.1", "::1"])
    listen = [parse_address(text.replace("localhost", "127.0.0.1"), port) for text in texts]
    listen += [parse_address("::1", port)] if "localhost" in texts else []
    keys = ("upstreams", "forwarding.fallback", "forwarding.bootstrap")
    tables = [(draft.keys, key) for key in keys] + [(g.keys, "upstreams") for g in draft.groups]
    for table, key in [*tables, *((draft.routes, domain) for domain in list(draft.routes))]:
        for text in list(table.get(key, ())):
            if any(host.reaches(parse_upstream(text), own) for own in listen):
                draft.left_out(f"the upstream {text} of {key}", "it would be namesieve itself")
                table[key].remove(text)
                if not table[key]:
                    del table[key]
    for text in draft.keys.get("upstreams", ()):
        address = parse_upstream(text)
        is_local = address.ip.is_loopback if address.ip else "." not in address.host
        if is_local or address.port == 5335:  # the port of Pi-hole's guide to Unbound
            how = 'namesieve can replace it: use --recursive, or upstreams = ["recursive://"]'
            draft.note("hint", text, f"if that is Unbound or another recursive resolver, {how}")
    if "upstreams" not in draft.keys:
        draft.differs("upstreams", "none was found, so the system's resolvers are asked")


def _validate(text: str) -> list[str]:
    """Load it as `check` does, but without downloads. Return the warnings about the config."""
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "namesieve.toml")
        source = Source(path, overrides={"state_dir": folder})
        settings = load_to_serve(source, ListStore(), text=text)
    of_lists = {warning for item in settings.lists for warning in item.warnings()}
    return [item.replace(path, "the config") for item in settings.warnings if item not in of_lists]
