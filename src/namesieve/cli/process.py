"""Settings of a whole serving process, which a library must leave alone."""

import contextlib
import gc
import logging
import sys

from namesieve.config.schema import Config


def prepare() -> None:
    # A reload runs in a thread, which by default would hold up an answer for 5 ms at a time.
    sys.setswitchinterval(0.0002)
    if sys.platform == "win32":
        return
    with contextlib.suppress(ValueError, OSError):
        import resource

        # The usual limit of 1024 descriptors is below our own caps.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def settle() -> None:
    """Most of what exists after the start stays, and collecting it again would cause pauses."""
    gc.freeze()
    gc.set_threshold(20_000)


def is_quiet(config: Config) -> bool:
    return config.profile == "filter" and not config.debug


def set_log_level(log: logging.Logger, config: Config) -> None:
    log.setLevel(logging.CRITICAL if is_quiet(config) else logging.INFO)
