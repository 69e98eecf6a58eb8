"""The daemon: takes its ports and its database, then leads whenever it holds the lease."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import Any, Self

from gridflockd.address import Address
from gridflockd.config import Config, ConfigError
from gridflockd.control.controller import Controller
from gridflockd.control.planning.rehearsal import needs_models, rehearse_models
from gridflockd.control.planning.stopgap import STOPGAP_REASON
from gridflockd.control.warmup import warm_up
from gridflockd.mqtt.broker import Broker
from gridflockd.mqtt.embedded import EmbeddedBroker
from gridflockd.mqtt.login import configured_broker
from gridflockd.service import http, preflight
from gridflockd.service.clock import Clock, WallClock
from gridflockd.service.context import Context
from gridflockd.service.gateway.gateway import Gateway
from gridflockd.service.host.reload import revised
from gridflockd.service.intake import Listener
from gridflockd.service.leader_term import LeaderTerm
from gridflockd.service.leadership import Leadership
from gridflockd.service.queries import Queries
from gridflockd.service.reception import Reception
from gridflockd.service.recorder import Recorder
from gridflockd.service.waiting import unless_failed, wait
from gridflockd.service.worker import in_thread
from gridflockd.store.database import Database, StoreError
from gridflockd.store.directory import Directory
from gridflockd.store.lease import FencedError
from gridflockd.store.migrate import migrate
from gridflockd.store.state import Store
from gridflockd.web import create_app
from gridflockd.web.backend import UnavailableError

log = logging.getLogger(__name__)

# HTTP opens when the daemon is ready or, so that a slow start can be watched, after this long.
HTTP_PATIENCE_S = 3.0
_POLL_S = 0.02


class Daemon:
    """`async with Daemon(config)` enters once it is ready or standing by, and drains on leaving."""

    def __init__(self, config: Config, clock: Clock | None = None) -> None:
        self._context = Context(config, clock or WallClock())
        self.registry = self._context.metrics.registry
        self.now = self._context.clock.now
        self._token = http.required_token(config)
        self._external_broker = configured_broker(config)
        self._database = Database(config.database, config.secret("database_password"))
        broker_password = self._external_broker and self._external_broker.password
        self.secrets = [s for s in (self._token, broker_password, self._database.password) if s]
        self._embedded: EmbeddedBroker | None = None
        self.reception = Reception(Directory(self._database), lambda: self._term)
        self._gateway: Gateway | None = None
        self._idle_controller = Controller(config.planning)
        self._term: LeaderTerm | None = None
        self._standing_by = False
        self._reloaded = asyncio.Event()
        self._reload_fault: str | None = None
        self._compiled = asyncio.Event()
        self._started = asyncio.Event()
        self._exits = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as exits:
            await self._start(exits)
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exits.aclose()

    @property
    def config(self) -> Config:
        return self._context.config

    @property
    def controller(self) -> Controller:
        return self._term.controller if self._term else self._idle_controller

    @property
    def queries(self) -> Queries:
        if self._term is None:
            raise UnavailableError("this daemon is on standby or starting, and holds no devices")
        if not self._compiled.is_set():
            raise UnavailableError("the solver is still being compiled; ask again in a minute")
        return self._term.queries

    @property
    def published(self) -> int:
        return self._term.send_queue.published if self._term else 0

    @property
    def addresses(self) -> dict[str, str]:
        return {"http": self.http_url} | ({"ocpp": self._gateway.url} if self._gateway else {})

    def alive(self) -> bool:
        return not self._serving.done()

    def ready(self) -> bool:
        connected = self._term is not None and self._term.is_connected
        return connected and self._compiled.is_set() and not self._context.problems

    def status(self) -> dict[str, Any]:
        status = self.controller.status(self.now())
        if self._reload_fault:
            status["notes"] = [self._reload_fault, *status["notes"]]
        reasons = self._context.problems.reasons()
        if self._standing_by:
            reason = "another daemon holds the lease on the database"
            return status | {"state": "standby", "reasons": [reason, *reasons]}
        if self._term is None:
            reasons.append("loading the state from the database")
        elif not reasons and not self._term.is_connected:
            reasons.append("connecting to the broker")
        if status["devices"] and not self._compiled.is_set():
            reasons.append(STOPGAP_REASON)
        if not reasons:
            return status
        reasons = list(dict.fromkeys([*reasons, *status["reasons"]]))
        return status | {"state": "degraded", "reasons": reasons}

    async def reload(self, read: Callable[[], Config]) -> str | None:
        """Take up new planning settings. If that fails, nothing changes, and this returns why."""
        try:
            config = revised(self.config, await in_thread("reload", read), self.controller)
            changed = config.planning != self.config.planning
            if changed and self._term and not await self._term.can_store():
                raise ConfigError("the database cannot be written; try again when it can")
        except ConfigError as error:
            self._reload_fault = f"the configuration was not reloaded: {error}"
            log.error("the configuration was not reloaded", extra={"reason": str(error)})
            return self._reload_fault
        self._reload_fault = None
        if changed:
            self._context.config = config
            self._reloaded.set()
            if self._standing_by:
                self._idle_controller = Controller(config.planning)
        log.info("reloaded", extra={"changed": changed})
        return None

    async def settled(self) -> int:
        """With a manual clock: commit and ack all that the broker has accepted, plan, and publish.

        Returns the number of messages published so far.
        """
        await self.unless_failed(self._settle_stations() if self._gateway else self._settle())
        return self.published

    async def unless_failed(self, work: Awaitable[object]) -> None:
        """Wait for `work`, but raise the error that ends the daemon if that comes first."""
        await unless_failed(self._serving, work)

    async def _settle_stations(self) -> None:
        """Setpoints bring confirmations, and those more setpoints, until nothing more is heard."""
        assert self._gateway
        before, heard = None, await self._gateway.settle()
        while heard != before:
            await self._settle()
            before, heard = heard, await self._gateway.settle()

    async def _settle(self) -> None:
        if self._term is None:
            raise RuntimeError("a standby has nothing to settle")
        if self._embedded:
            await self._embedded.drained()
        await self._term.settle()
        if self._embedded:
            await self._embedded.drained()

    async def _start(self, exits: contextlib.AsyncExitStack) -> None:
        exits.enter_context(self._database.sole_use())
        exits.callback(self._database.close)
        exits.callback(self.reception.close)
        web = exits.enter_context(http.bind(self.config))
        self.http_url = f"http://{Address(*web.getsockname()[:2])}"
        broker = await self._find_broker(exits)
        if self.config.ocpp:
            self._gateway = Gateway(self._context, self._database, broker)
            exits.push_async_callback(self._gateway.close)
        try:
            await in_thread("migrate", lambda: migrate(self._database))
        except StoreError as error:
            raise preflight.unusable(self._database, error) from None
        kind = "embedded_broker" if self._embedded else "broker"
        places = {kind: str(self.broker_address), "database": self._database.name}
        log.info("starting", extra=places | self.addresses)
        self._serving = asyncio.create_task(self._serve(broker, web))
        exits.push_async_callback(self._stop)
        await self.unless_failed(self._started.wait())

    async def _find_broker(self, exits: contextlib.AsyncExitStack) -> Broker:
        if broker := self._external_broker:
            await preflight.try_broker(self.config, broker)
            self.broker_address = broker.address
            return broker
        public = exits.enter_context(preflight.bind_for_mqtt(self.config))
        self.broker_address = Address(*public.getsockname()[:2])
        self._embedded = await exits.enter_async_context(EmbeddedBroker(public))
        return self._embedded.private

    async def _stop(self) -> None:
        if self._gateway and self.alive():
            await self._gateway.drain()
        if self._term and self.alive():
            await self._term.drain()
        self._serving.cancel()
        await asyncio.wait([self._serving])

    async def _serve(self, broker: Broker, web: socket.socket) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stand_for_election(broker))
            tasks.create_task(self._come_up(tasks))
            await wait(self._started, HTTP_PATIENCE_S)
            await http.serve(create_app(self, self._token), web)

    async def _come_up(self, tasks: asyncio.TaskGroup) -> None:
        while not (self._standing_by or (self._term and self._term.is_connected)):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        if self._embedded:
            await self._embedded.open_to_all()
        if self._gateway:
            tasks.create_task(self._gateway.run())
            await self._gateway.listening.wait()
        log.info("loading the solver; the first start compiles it, which takes a while")
        try:
            await in_thread("compile", warm_up)
            if needs_models(self.config.planning):
                await in_thread("compile", rehearse_models)
        except Exception:  # Plans will fail in the same way, and fall back.
            log.exception("the solver failed its first run")
        self._compiled.set()
        self._started.set()

    async def _stand_for_election(self, broker: Broker) -> None:
        problems = self._context.problems
        leadership = Leadership(self._database, self.config.lease_seconds)
        with contextlib.closing(leadership):
            while True:
                try:
                    elected = await leadership.acquire()
                    problems.clear("election")
                    self._stand_by(not elected)
                    if elected:
                        await self._lead(broker, leadership)
                except* StoreError as errors:
                    cause = errors.exceptions[0]
                    problems.report("election", f"the database cannot be used: {cause}")
                except* FencedError:
                    log.warning("another daemon has taken the lease")
                    self._stand_by(True)
                await asyncio.sleep(leadership.interval_s / 2)

    def _stand_by(self, standing_by: bool) -> None:
        if standing_by and not self._standing_by:
            log.info("standing by until the lease on the database is free")
        self._standing_by = standing_by

    async def _lead(self, broker: Broker, leadership: Leadership) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(leadership.keep(self._context.problems))
                # A newer release may have led since this one started.
                await in_thread("migrate", lambda: migrate(self._database))
                earlier, listener = None, Listener(self._context, broker, leadership)
                tasks.create_task(listener.run())
                while True:
                    earlier = await self._run_term(broker, leadership, listener, earlier)
        finally:
            self._idle_controller = Controller(self.config.planning)
            self._context.problems.forget()
            await leadership.release()

    async def _run_term(
        self, broker: Broker, leadership: Leadership, listener: Listener, earlier: Controller | None
    ) -> Controller:
        """Lead until the settings change. The next term then starts as after a restart, from what
        this one has stored, so limits hold across a reload for the same reasons."""
        self._reloaded.clear()
        recorder = Recorder(self._context, Store(self._database, leadership.epoch))
        controller = recorder.controller
        try:
            await recorder.restore()
            if earlier is not None:
                controller.continue_from(earlier, self.now())
            self._idle_controller = controller
            term = self._term = LeaderTerm(
                self._context, broker, leadership, listener, recorder, self.status
            )
            devices = controller.status(self.now())["devices"]
            log.info("leading", extra={"epoch": leadership.epoch, "devices": devices})
            async with asyncio.TaskGroup() as tasks:
                running = tasks.create_task(term.run(self._compiled))
                await self._reloaded.wait()
                await term.drain(for_good=False)
                running.cancel()
            self._term = None
            await recorder.finish()
        finally:
            self._term = None
            self._context.problems.forget()
            self._context.metrics.queue_depth.clear()
            recorder.close()
        return controller
