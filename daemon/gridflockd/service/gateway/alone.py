"""`gridflock ocpp`: the gateway in a process of its own."""

import asyncio
import contextlib
from collections.abc import Awaitable
from typing import Self

from gridflockd.config import Config
from gridflockd.errors import ConfigError
from gridflockd.mqtt.login import configured_broker
from gridflockd.service import preflight
from gridflockd.service.clock import WallClock
from gridflockd.service.context import Context
from gridflockd.service.gateway.gateway import Gateway
from gridflockd.service.waiting import unless_failed
from gridflockd.service.worker import in_thread
from gridflockd.store.database import Database, StoreError
from gridflockd.store.migrate import migrate


class LoneGateway:
    """`async with LoneGateway(config)` enters once it listens, and drains on leaving."""

    def __init__(self, config: Config) -> None:
        broker = configured_broker(config)
        if config.ocpp is None:
            raise ConfigError("say where stations connect, as in --ocpp 127.0.0.1:9000")
        if broker is None:
            raise ConfigError("name the daemon's broker with --broker, or use gridflock run --ocpp")
        self._context, self._broker = Context(config, WallClock()), broker
        self._database = Database(config.database, config.secret("database_password"))
        self._exits = contextlib.AsyncExitStack()
        self.secrets = [each for each in (broker.password, self._database.password) if each]

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as exits:
            exits.callback(self._database.close)
            self._gateway = Gateway(self._context, self._database, self._broker)
            exits.push_async_callback(self._gateway.close)
            await preflight.try_broker(self._context.config, self._broker)
            try:
                await in_thread("migrate", lambda: migrate(self._database))
            except StoreError as error:
                raise preflight.unusable(self._database, error) from None
            self._serving = asyncio.create_task(self._gateway.run())
            exits.push_async_callback(self._stop)
            await self.unless_failed(self._gateway.listening.wait())
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exits.aclose()

    @property
    def addresses(self) -> dict[str, str]:
        return {"ocpp": self._gateway.url}

    async def unless_failed(self, work: Awaitable[object]) -> None:
        await unless_failed(self._serving, work)

    async def _stop(self) -> None:
        if not self._serving.done():
            await self._gateway.drain()
        self._serving.cancel()
        await asyncio.wait([self._serving])
