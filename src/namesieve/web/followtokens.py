"""Tokens that may only follow. Each is random and long, so a quick hash of it is safe to keep."""

import hashlib
import os
import secrets
import threading

from namesieve.errors import ConfigError
from namesieve.system import stored

_changing = threading.Lock()


class FollowTokens(stored.Stored, frozen=True):
    """`follow-tokens.json`."""

    digests: dict[str, str] = {}  # by the token's name


def digests(state_dir: str) -> dict[str, str]:
    return (stored.load(_path(state_dir), FollowTokens) or FollowTokens()).digests


def is_known(state_dir: str, token: str) -> bool:
    return _digest(token) in digests(state_dir).values()


def issue(state_dir: str, name: str) -> str:
    token = secrets.token_urlsafe(32)
    with _changing:
        if name in (known := digests(state_dir)):
            raise ConfigError(
                f"a token is named {name!r} already; revoke it, or choose another name"
            )
        _save(state_dir, {**known, name: _digest(token)})
    return token


def revoke(state_dir: str, name: str) -> None:
    with _changing:
        if not (known := digests(state_dir)).pop(name, None):
            raise ConfigError(f"no token is named {name!r}; load the page again")
        _save(state_dir, known)


def _save(state_dir: str, known: dict[str, str]) -> None:
    try:
        stored.save(_path(state_dir), FollowTokens(known))
    except OSError as error:
        raise ConfigError(f"cannot write {_path(state_dir)}: {error.strerror}") from None


def _path(state_dir: str) -> str:
    return os.path.join(state_dir, "follow-tokens.json")


def _digest(token: str) -> str:
    return hashlib.sha256(token.strip().encode(errors="replace")).hexdigest()
