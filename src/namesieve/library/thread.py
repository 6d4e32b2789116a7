"""A service on a loop and a thread of its own, for programs that have other things to do."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from namesieve.service.supervisor import Supervisor
from namesieve.system.loops import new_selector_loop

T = TypeVar("T")


class ServerThread:
    """`started` and `ended` are futures, so that a caller may block on them or await them."""

    def __init__(
        self,
        service: Supervisor,
        # uvloop leaves descriptors and threads behind in the process that used it.
        new_loop: Callable[[], asyncio.AbstractEventLoop] = new_selector_loop,
    ) -> None:
        self.started: Future[None] = Future()
        self.ended: Future[None] = Future()
        for future in (self.started, self.ended):
            future.set_running_or_notify_cancel()
        self.service = service
        self._loop = new_loop()
        self._serving = self._loop.create_task(self._serve())
        self._is_stopping = False
        self.thread = threading.Thread(target=self._run, name="namesieve", daemon=True)
        self.thread.start()

    def wait_for(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def begin_to_stop(self) -> None:
        if not self._is_stopping:
            self._is_stopping = True
            with contextlib.suppress(RuntimeError):  # it has ended by itself
                self._loop.call_soon_threadsafe(self._serving.cancel)

    def stop(self) -> None:
        self.begin_to_stop()
        self.thread.join()

    async def _serve(self) -> None:
        await self.service.start()
        self.started.set_result(None)
        await asyncio.Event().wait()

    def _run(self) -> None:
        failure: BaseException = asyncio.CancelledError()
        try:
            # Leaving the runner ends what is left: tasks, helper threads and the loop itself.
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(asyncio.wait([self._serving]))
                if not self._serving.cancelled():
                    failure = self._serving.exception() or failure
                runner.run(self.service.stop())
        finally:
            if not self.started.done():
                self.started.set_exception(failure)
            self.ended.set_result(None)
