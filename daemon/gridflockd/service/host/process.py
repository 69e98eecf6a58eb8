"""The daemon as a process: signals, logs, systemd, and the interpreter's settings."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import threading
import time
from collections.abc import Callable

from gridflockd.config import Config, unknown_variables
from gridflockd.service.daemon import Daemon
from gridflockd.service.gateway.alone import LoneGateway
from gridflockd.service.host import logs, systemd
from gridflockd.service.host.tuning import tune_process

log = logging.getLogger(__name__)

_HEARTBEAT_S = 2.0
_START_EXTENSION_US = 60_000_000


def serve(
    config: Config,
    kind: type[Daemon | LoneGateway] = Daemon,
    read_again: Callable[[], Config] | None = None,
) -> None:
    """Run until SIGTERM or SIGINT, then drain. SIGHUP reads the configuration again."""
    tune_process()
    asyncio.run(_serve(config, kind, read_again))
    if any(thread.name in ("compile", "solve") for thread in threading.enumerate()):
        # All is saved. Unloading the libraries under a thread that runs their code could crash.
        logging.shutdown()
        os._exit(0)


async def _serve(
    config: Config, kind: type[Daemon | LoneGateway], read_again: Callable[[], Config] | None
) -> None:
    daemon = kind(config)
    logs.set_up(config.log_level, config.log_format, daemon.secrets)
    for sentence in unknown_variables():
        log.warning(sentence)
    ready = asyncio.Event()
    running = asyncio.create_task(_run(daemon, ready))
    heartbeat = asyncio.create_task(_beat(ready))
    reloading = asyncio.create_task(_reload_on_hangup(daemon, ready, read_again))
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, _stop, running)
    try:
        with contextlib.suppress(asyncio.CancelledError):
            await running
        log.info("stopped")
    finally:
        heartbeat.cancel()
        reloading.cancel()


async def _run(daemon: Daemon | LoneGateway, ready: asyncio.Event) -> None:
    async with daemon:
        # The libraries' objects live for ever; every full collection would walk them again.
        gc.freeze()
        ready.set()
        systemd.notify("READY=1")
        log.info("ready", extra=daemon.addresses)
        await daemon.unless_failed(asyncio.Event().wait())


async def _reload_on_hangup(
    daemon: Daemon | LoneGateway, ready: asyncio.Event, read_again: Callable[[], Config] | None
) -> None:
    """One at a time. A signal that comes meanwhile, or during the start, is served afterwards."""
    hung_up = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    await ready.wait()
    while await hung_up.wait():
        hung_up.clear()
        if read_again is None or not isinstance(daemon, Daemon):
            log.warning("this process takes up settings only at a restart")
            continue
        systemd.notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        fault = await daemon.reload(read_again)
        systemd.notify(f"READY=1\nSTATUS={' '.join((fault or '').split())}")


def _stop(running: "asyncio.Task[None]") -> None:
    if not running.cancelling():  # The drain is bounded, so a second signal need not cut it short.
        log.info("stopping")
        systemd.notify("STOPPING=1")
        running.cancel()


async def _beat(ready: asyncio.Event) -> None:
    """Pings come from the event loop, so they stop if it hangs, and only then."""
    watchdog_s = systemd.watchdog_interval_s()
    while True:
        if watchdog_s:
            systemd.notify("WATCHDOG=1")
        if not ready.is_set():
            systemd.notify(f"EXTEND_TIMEOUT_USEC={_START_EXTENSION_US}")
        await asyncio.sleep(min(watchdog_s or _HEARTBEAT_S, _HEARTBEAT_S))
