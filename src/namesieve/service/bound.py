"""The sockets that the first process holds, as `listen` and the machine's addresses change."""

import contextlib
import logging
from functools import partial

from namesieve.errors import StartError
from namesieve.listen.sockets import Binding, bind_all, is_present, require_one_present
from namesieve.service.serving import ServingProcess
from namesieve.service.workers import Workers
from namesieve.system.address import Address

log = logging.getLogger("namesieve")


class BoundSockets:
    """It changes `bindings` in place, so that whoever holds that list sees each change."""

    def __init__(self, bindings: list[Binding], serving: ServingProcess, workers: Workers) -> None:
        self._bindings, self._serving, self._workers = bindings, serving, workers
        self._processes = serving.settings.config.workers
        self._wanted = serving.settings.listen
        self._late_failures: dict[Address, str] = {}

    def start(self) -> None:
        self._listen(self._bindings)

    def close(self) -> None:
        self._unbind(self._bindings)

    async def move_to(self, wanted: list[Address]) -> None:
        """After a failure, the old addresses are bound again."""
        if wanted != self._wanted:
            await self._workers.rebind(wanted, partial(self._rebind, wanted))
            self._wanted = wanted

    def arrived(self) -> list[Binding]:
        """Those that wait for an address which the machine now has."""
        return [item for item in self._bindings if item.is_waiting and is_present(item.address)]

    async def take_up_arrived(self) -> None:
        for binding in self.arrived():
            try:
                if not binding.sockets():
                    await self._bind_late(binding)
            except StartError as error:
                if self._late_failures.get(binding.wanted) != str(error):
                    log.warning("%s", error)
                self._late_failures[binding.wanted] = str(error)
            else:
                binding.is_waiting = False
                self._late_failures.pop(binding.wanted, None)
                log.info("now also listening on %s", binding.address)

    async def _bind_late(self, binding: Binding) -> None:
        (bound,) = bind_all([binding.address], self._processes)
        binding.address, binding.sets = bound.address, bound.sets
        self._listen([binding])
        await self._workers.rebind(self._wanted, lambda: None)

    def _rebind(self, wanted: list[Address]) -> None:
        """Old sockets close first: 0.0.0.0 cannot be bound while 127.0.0.1 holds the port."""
        kept = [binding for binding in self._bindings if binding.wanted in wanted]
        gone = [binding for binding in self._bindings if binding.wanted not in wanted]
        missing = [item for item in wanted if all(item != binding.wanted for binding in kept)]
        self._unbind(gone)
        added = []
        try:
            added = bind_all(missing, self._processes, may_defer=True)
            require_one_present(kept + added)
        except StartError:
            self._unbind(added)
            added = []
            for binding in gone:
                with contextlib.suppress(StartError):
                    added += bind_all([binding.address], self._processes, may_defer=True)
                    added[-1].wanted = binding.wanted
            raise
        finally:
            self._bindings[:] = kept + added
            self._listen(added)

    def _listen(self, bindings: list[Binding]) -> None:
        for binding in bindings:
            for sock in binding.sockets():
                self._serving.listeners.start(binding.address, sock)

    def _unbind(self, bindings: list[Binding]) -> None:
        for binding in bindings:
            for sock in binding.sockets():
                self._serving.listeners.stop(sock)
            binding.close()
