"""Background tasks that are neither collected early nor able to fail unseen."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

log = logging.getLogger("namesieve")

T = TypeVar("T")

# A loop holds its tasks only weakly.
_running: set[asyncio.Task[Any]] = set()


def start_task(
    work: Coroutine[Any, Any, T], name: str, group: set[asyncio.Task[Any]] = _running
) -> asyncio.Task[T]:
    """Run it on the current loop. If it raises, the log says "NAME stopped" with the cause.

    It is in `group` until it ends.
    """

    def finished(task: asyncio.Task[Any]) -> None:
        group.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("%s stopped: %s", name, type(error).__name__, exc_info=error)

    task = asyncio.get_running_loop().create_task(work, name=name)
    group.add(task)
    task.add_done_callback(finished)
    return task
