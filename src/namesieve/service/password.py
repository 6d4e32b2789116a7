"""The dashboard's password. Only its scrypt hash (RFC 7914) is stored, in the state folder."""

import contextlib
import hashlib
import hmac
import os
import secrets
import unicodedata
from typing import Annotated

import msgspec

from namesieve.errors import ConfigError
from namesieve.system import privileges, stored

FILE_NAME = "password.json"
LOGINS_FILE_NAME = "logins.json"
SHORTEST, LONGEST = 8, 1024

_MAX_MEMORY = 160 << 20


class PasswordHash(stored.Stored, frozen=True):
    """The costs have bounds, as a backup may bring any."""

    salt: Annotated[bytes, msgspec.Meta(min_length=16, max_length=64)]
    hash: Annotated[bytes, msgspec.Meta(max_length=64)]
    # Of OWASP's equally strong settings, this one needs only 16 MiB, which suits a small board.
    log2_n: Annotated[int, msgspec.Meta(ge=10, le=17)] = 14
    r: Annotated[int, msgspec.Meta(ge=2, le=8)] = 8
    p: Annotated[int, msgspec.Meta(ge=1, le=10)] = 5

    def of(self, password: str) -> bytes:
        typed, n = _normalised(password).encode(errors="replace"), 1 << self.log2_n
        return hashlib.scrypt(typed, salt=self.salt, n=n, r=self.r, p=self.p, maxmem=_MAX_MEMORY)

    def matches(self, password: str) -> bool:
        """This takes a while."""
        return hmac.compare_digest(self.of(password), self.hash)


def _normalised(password: str) -> str:
    """Keyboards differ in how they send an accent, and phones add a space after a word."""
    return unicodedata.normalize("NFKC", password).strip()


def hash_of(password: str) -> PasswordHash:
    if not SHORTEST <= len(text := _normalised(password)) <= LONGEST:
        raise ConfigError(f"choose a password of {SHORTEST} to {LONGEST:,} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in text):
        raise ConfigError("a password is one line of UTF-8 text, without control characters")
    salted = PasswordHash(secrets.token_bytes(16), b"")
    return PasswordHash(salted.salt, salted.of(password))


def load(state_dir: str) -> PasswordHash | None:
    return stored.load(os.path.join(state_dir, FILE_NAME), PasswordHash)


def store(state_dir: str, password: PasswordHash, user: str | None = None) -> None:
    """It applies at once, and ends every login. `user` is the one that the server becomes."""
    if user:  # once the folder has a file, the server would not take it over
        privileges.offer_folder(user, state_dir)
    path = os.path.join(state_dir, FILE_NAME)
    try:
        stored.save(path, password)
    except OSError as error:
        raise ConfigError(
            f"cannot write {path}: {error.strerror}; make room, or run this as the server's user"
        ) from None
    with contextlib.suppress(OSError):  # or they would come back with an earlier password
        os.unlink(os.path.join(state_dir, LOGINS_FILE_NAME))
