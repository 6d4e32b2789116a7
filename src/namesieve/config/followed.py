"""What a follower takes from the first server's config, and its copy of that.

Format 1: `followed-1/copy.json` in the state folder is a `FollowedCopy`. Its files are in
`followed-1/a` or `b`. New files go to the other of the two, so one rename puts a whole copy in use.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, Literal
from urllib.parse import urlsplit

import msgspec

from namesieve.config import profiles
from namesieve.config.paths import change_paths
from namesieve.config.places import Places
from namesieve.config.schema import Config, Table
from namesieve.config.units import Duration, Size
from namesieve.config.validate import join_dotted, validate
from namesieve.errors import ConfigError
from namesieve.system import stored
from namesieve.system.files import FOLLOWED, named_in

# These belong to one machine. A first server does not send them, and a follower ignores them.
# A key that names a file must stand either here or in paths.py.
MACHINE_KEYS = (
    *("listen", "port", "web", "web_hosts", "state_dir", "user", "workers"),
    *("ca_file", "tls_cert", "tls_key", "forwarding.client_cert", "forwarding.client_key"),
    *("devices.leases", "query_log.jsonl", "follow", "follow_token", "follow_ca"),
)
# A follower's own may name the first server's groups, lists and schedules.
_NEED_A_COPY = ("groups", "rules", "temporary")

Values = dict[str, Any]


class FollowedCopy(stored.Stored, frozen=True):
    config: str  # JSON, with paths that start at the slot
    digest: str  # of the zip that the files came in
    slot: Literal["a", "b"]
    files: list[str]


def copy_path(state_dir: str) -> str:
    return os.path.join(state_dir, FOLLOWED, "copy.json")


def in_slot(state_dir: str, slot: str, name: str) -> str:
    """Raises ConfigError if the name leads out of it."""
    return named_in(os.path.join(os.path.abspath(state_dir), FOLLOWED, slot, ""), name)


def load_copy(state_dir: str) -> FollowedCopy | None:
    """One that has lost a file, or that this release cannot read, must not stop the start.

    It counts as none, so that it is fetched again.
    """
    with contextlib.suppress(ConfigError):
        if copy := stored.load(copy_path(state_dir), FollowedCopy):
            sent_values(copy.config)
            if all(os.path.isfile(in_slot(state_dir, copy.slot, name)) for name in copy.files):
                return copy
    return None


def shared_values(config: Config) -> Values:
    values: Values = _plain(config)
    _drop_machine_keys(values)
    if "profile" in values:  # it has another default
        values["block_reply"] = config.block_reply
    return values


def _plain(value: Any) -> Any:
    """Defaults are left out, so that an older follower meets no key that is not in use."""
    if isinstance(value, Table):
        return {
            field.name: _plain(item)
            for field in msgspec.structs.fields(value)
            if (item := getattr(value, field.name)) != field.default
            and (item or field.default_factory is msgspec.NODEFAULT)
        }
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, Duration | Size):
        return int(value) if value == int(value) else float(value)
    return value


def has_local_redis(values: Values) -> bool:
    return str(values.get("redis")).startswith("unix:")


def _drop_machine_keys(values: Values) -> None:
    for *tables, key in (name.split(".") for name in MACHINE_KEYS):
        if isinstance(table := values.get(tables[0]) if tables else values, dict):
            table.pop(key, None)
    if has_local_redis(values):
        del values["redis"]
    if values.get("profile") == "relay":  # it would read a table in the current folder
        del values["profile"]


def sent_values(text: str) -> Values:
    """What was sent is not trusted, so it is checked at every reading."""
    try:
        values = msgspec.json.decode(text, type=Values)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise ConfigError("the first server's config is damaged") from None
    _drop_machine_keys(values)
    return shared_values(validate(values, Places("the first server's config")))


def merged(own: Values, copy: FollowedCopy | None, state_dir: str) -> tuple[Values, list[str]]:
    """Return the values to serve, and the first server's keys that our own overrule."""
    if not copy and "upstreams" in own:
        return own, []
    if not copy:  # a refusal sends a device to its other server; an answer would be unfiltered
        return {key: own[key] for key in own if key not in _NEED_A_COPY} | {"upstreams": []}, []
    values = sent_values(copy.config)
    change_paths(values, lambda name: in_slot(state_dir, copy.slot, name))
    if "profile" in values and "profile" not in own:  # which must not open us to the network
        values["listen"] = profiles.with_defaults(Config(), {}, []).listen
    names = {key: join_dotted(own[key]) for key in ("records", "routes") if key in own}
    overruled = [key for key in _lay_over(values, own | names) if key not in MACHINE_KEYS]
    return values, overruled


def _lay_over(values: Values, own: Values) -> Iterator[str]:
    """Tables join key by key, and a list is replaced whole."""
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            yield from (f"{key}.{inner}" for inner in _lay_over(values[key], value))
        else:
            value = list(value) if isinstance(value, tuple) else value  # from a flag
            if values.get(key, value) != value:
                yield key
            values[key] = value


def link_to(url: str) -> str:
    """The first server's dashboard, without the name of its certificate."""
    return url.partition("#")[0].rstrip("/")


def refusal_to_change(config: Config) -> str | None:
    return config.follow and (
        f"This server follows {link_to(config.follow)}, so make changes there. "
        "If that server is gone for good, run `namesieve promote` here."
    )


def follow_warnings(url: str) -> list[str]:
    """Raises ConfigError if this is not the address of a dashboard."""
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound or not url.isprintable() or set(url) & set("@? ") or "#/" in url:
        raise ConfigError('give the first server\'s dashboard, like "https://192.168.1.2:8053"')
    if parts.scheme == "https" or parts.hostname in ("localhost", "127.0.0.1", "::1"):
        return []
    return [
        f"the token and the config cross the network unencrypted from {link_to(url)}; "
        "give that server a certificate, and follow it with https://"
    ]
