"""namesieve serve"""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable

import click
from msgspec.structs import replace

from namesieve.cli import end_by, process, summary, terminal
from namesieve.cli.options import with_own_source
from namesieve.config.settings import Settings
from namesieve.config.source import Source
from namesieve.service import systemd
from namesieve.service.supervisor import Supervisor
from namesieve.system.loops import new_loop


@click.command("serve", short_help="Answer DNS queries.")
@click.option(
    "--last-good", is_flag=True, help="If the config is bad, serve the last one that was not."
)
@with_own_source
def command(source: Source, last_good: bool) -> None:
    """Answer local names, block unwanted ones, and forward the rest.

    Flags override the config file, except that -r, -f, --block and --allow add to it.
    Edits to any file in use apply at once.
    """
    process.prepare()
    if inherited := systemd.inherited_bindings():
        listen = list(map(str, systemd.addresses_of(inherited)))
        overrides = {**source.overrides, "listen": listen}
        flags = {**source.flags, "listen": "systemd"}
        source = replace(source, overrides=overrides, flags=flags)
    service = Supervisor(source)
    service.bindings, service.last_good.is_wanted = inherited, last_good
    with asyncio.Runner(loop_factory=new_loop) as runner:
        ended_by = runner.run(_Run(service).until_signal())
        # Leaving the loop would wait for a thread that is stuck in the system's resolver.
        if ended_by == signal.SIGINT:
            end_by(ended_by)
        os._exit(0)


class _Run:
    """One run of `serve`: it ties the supervisor to signals, systemd and the terminal."""

    def __init__(self, service: Supervisor) -> None:
        self._log = terminal.start_logging()
        self._service = service
        self._addresses: list[str] | None = None  # until it has started
        self._signal: signal.Signals | None = None
        service.write_line = terminal.log_line
        service.on_settings = self._on_settings
        service.on_reload_end = lambda: systemd.notify("READY=1")

    async def until_signal(self) -> signal.Signals | None:
        serving = asyncio.create_task(self._serve())

        def stop(number: signal.Signals) -> None:
            self._signal = self._signal or number
            serving.cancel()

        _on_signal(signal.SIGINT, lambda: stop(signal.SIGINT))
        _on_signal(signal.SIGTERM, lambda: stop(signal.SIGTERM))
        if hasattr(signal, "SIGHUP"):
            _on_signal(signal.SIGHUP, self._reload)
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await serving
        finally:
            systemd.notify("STOPPING=1")
            await self._service.stop()
            terminal.flush_log()
        return self._signal

    async def _serve(self) -> None:
        service = self._service
        await service.start()
        self._addresses = list(map(str, service.addresses))
        for line in summary.start_summary(service):
            self._log.info("%s", line)
        systemd.notify("READY=1")
        process.settle()
        await asyncio.Event().wait()

    def _reload(self) -> None:
        systemd.notify("RELOADING=1")
        self._service.reload_all()

    def _on_settings(self, settings: Settings) -> None:
        service = self._service
        process.set_log_level(self._log, settings.config)
        is_quiet = process.is_quiet(settings.config)
        service.refresher.progress = (lambda *_: None) if is_quiet else terminal.Progress()
        if self._addresses is not None:
            self._log.info("reloaded: %s", summary.rule_counts(settings))
            if (addresses := list(map(str, service.addresses))) != self._addresses:
                self._addresses = addresses
                self._log.info("now listening on %s", ", ".join(addresses))


def _on_signal(number: signal.Signals, action: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, action)
    except NotImplementedError:  # Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))
