"""The one family of exceptions, and what keeps passwords out of every message."""

import re
from typing import Any

_URL = re.compile(r"(?<=://)\S+")
_HOST_AND_PORT = re.compile(r"(\[[^\]]*\]|[^:]*)(:\d+)?")
_SECRET_OPTION = re.compile(
    r"(?i)([?&;][\w.-]*(?:auth|password|passwd|secret|token|key)=)[^&#\s'\"]+"
)


class NamesieveError(Exception):
    """Base of every error that namesieve raises. The text is meant for the user."""

    exit_status = 1

    def __str__(self) -> str:
        return without_passwords(super().__str__())  # it may quote a config


class ConfigError(NamesieveError):
    """A flag, a setting or a file cannot be used."""


class StartError(NamesieveError):
    """A socket that the server needs cannot be had."""

    def __init__(self, message: str, exit_status: int = 3) -> None:
        super().__init__(message)
        self.exit_status = exit_status


class WireError(NamesieveError):
    """A DNS message is malformed."""

    def __init__(self, offset: int, cause: str) -> None:
        super().__init__(f"malformed message at offset {offset}: {cause}")
        self.offset = offset
        self.cause = cause


class UpstreamError(NamesieveError):
    """A server gave no usable reply."""

    exit_status = 9


class UpstreamTimeoutError(UpstreamError):
    """A server gave no reply in time."""


class ResolutionError(UpstreamError):
    """Recursion or validation has failed. `code` is the Extended DNS Error."""

    def __init__(self, code: int, message: str, is_inherited: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.is_inherited = is_inherited  # from a further question


class BogusError(ResolutionError):
    """An answer should be signed, and does not validate (RFC 4035 section 4.3)."""

    exit_status = 8


class BudgetError(ResolutionError):
    """A query has used up the work that it may cause."""


def shown_url(url: str) -> str:
    """Without its user and password, and with *** for a secret in its query."""
    scheme, separator, rest = url.partition("://") if "://" in url else ("", "", url)
    return scheme + separator + _hidden(rest)


def without_passwords(text: str) -> str:
    """For a message that may quote a config or a command line."""
    return _URL.sub(lambda match: _hidden(match[0]), text)


def without_secrets(report: Any) -> Any:
    """An upstream has no login as the server shows it, but its query may hold a token."""
    if isinstance(report, dict):
        return {without_secrets(key): without_secrets(item) for key, item in report.items()}
    if isinstance(report, list | tuple):
        return list(map(without_secrets, report))
    return without_passwords(report) if isinstance(report, str) else report


def _hidden(rest: str) -> str:
    authority, slash, path = rest.partition("/")
    host = authority.rpartition("@")[2]
    # A path may have an @ too. But where no host comes before it, the password had a / in it.
    if "@" in path and not _HOST_AND_PORT.fullmatch(host):
        host, slash, path = path.rpartition("@")[2].partition("/")
    return _SECRET_OPTION.sub(r"\1***", host + slash + path)
