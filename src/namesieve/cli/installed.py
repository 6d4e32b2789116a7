"""Whether a command without flags means the installed service, or the user's own server."""

import os

from msgspec.structs import replace

from namesieve.config.salvage import config_in_force
from namesieve.config.source import Source
from namesieve.errors import NamesieveError
from namesieve.service.control import contacts

# The tests name another root, so that they never reach a real service.
_ROOT = os.environ.get("NAMESIEVE_SERVICE_ROOT", "/")
CONFIG = os.path.join(_ROOT, "etc/namesieve/namesieve.toml")
STATE_DIR = os.path.join(_ROOT, "var/lib/namesieve")


def or_the_service(source: Source, needs_server: bool) -> Source:
    """`needs_server` is for the commands that act on a running server or on its state."""
    if "state_dir" in source.overrides or not os.path.isdir(STATE_DIR):
        return source
    if not _means_the_service(source, needs_server):
        return source
    if not os.access(STATE_DIR, os.R_OK | os.X_OK):
        if not source.is_optional:  # a config can be checked without the state
            return source
        raise NamesieveError("only root can reach the installed service; run this with sudo")
    return replace(
        source,
        path=CONFIG,
        is_optional=not os.path.isdir(os.path.dirname(CONFIG)),
        overrides={**source.overrides, "state_dir": STATE_DIR},
        flags={**source.flags, "state_dir": "the service's state folder"},
    )


def _means_the_service(source: Source, needs_server: bool) -> bool:
    is_named = os.path.realpath(source.path or "") == os.path.realpath(CONFIG)
    is_described = bool(source.overrides or source.records or source.lists)
    if needs_server:  # -p and --web only pick among servers
        is_described = "redis" in source.overrides
    if not is_named and (is_described or not source.is_optional):
        return False
    own_state = config_in_force(source)[0].state_dir or ""
    if contacts(own_state) and os.path.realpath(own_state) != os.path.realpath(STATE_DIR):
        return False
    if contacts(STATE_DIR) and (is_named or needs_server):
        return True
    if is_named:  # it may be run by hand, with another state folder
        return not os.path.isdir(own_state)
    if os.path.exists(source.path or "") or not os.path.isdir(os.path.dirname(CONFIG)):
        return False
    return os.access(STATE_DIR, os.R_OK) or not os.path.isdir(own_state)
