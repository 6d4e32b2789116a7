"""Keep a copy of each config that serves, and offer the last one when the file is bad."""

import asyncio
import contextlib
import logging

from msgspec.structs import replace

from namesieve.config.history import ConfigHistory
from namesieve.config.salvage import last_good
from namesieve.config.settings import Settings
from namesieve.config.source import Source, read
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.system.clock import Clock

log = logging.getLogger("namesieve")


class LastGood:
    """`stand_in` is the source that has the copy in place of the file, or None."""

    def __init__(self, clock: Clock) -> None:
        self.is_wanted = False  # without it, copies are kept only for the dashboard's history
        self.stand_in: Source | None = None
        self._clock = clock

    def find(self, source: Source) -> None:
        """At the start. Half a set-up then beats none, so a file that is lost is left out."""
        found = last_good(source) if self.is_wanted else None
        self.stand_in = found and replace(found, is_lenient=True)

    def refuse_if_emptied(self, settings: Settings) -> None:
        """An empty file is valid, but more likely what a power cut has left of an edit."""
        document = settings.document
        if self.stand_in and not document.text.strip():
            with contextlib.suppress(OSError), open(self.stand_in.copy or "", "rb") as file:
                if file.read().strip():
                    state = "empty" if document.path else "gone"
                    mend = "to start from the defaults, write version = 1"
                    raise ConfigError(f"{self.stand_in.path} is {state}; {mend}")

    def may_wait_for(self, settings: Settings) -> bool:
        """Whether a listen address that the machine lacks is late, and not just mistyped."""
        with contextlib.suppress(ConfigError):
            if self.stand_in:
                return read(self.stand_in, Watch()).config.listen == settings.config.listen
        return self.is_wanted

    async def keep(self, source: Source, settings: Settings) -> None:
        state_dir = settings.config.state_dir
        if not (source.path and state_dir and (self.is_wanted or settings.web)):
            return
        history, text = ConfigHistory(state_dir, source.path), settings.document.text
        try:
            copy = await asyncio.to_thread(history.keep, text, self._clock.wall())
        except OSError as error:
            log.warning("cannot keep a copy of the config in %s: %s", state_dir, error.strerror)
            self.stand_in = None  # an older copy must not replace what serves now
        else:
            self.stand_in = replace(source, copy=copy.path) if self.is_wanted else None
