"""Wires the central system to its stations, its upstream, the broker and the database."""

import asyncio
import contextlib
import resource
import socket
from collections.abc import Iterable

from gridflockd.address import Address
from gridflockd.mqtt.broker import Broker
from gridflockd.ocpp.admission import Admission
from gridflockd.ocpp.central import CentralSystem
from gridflockd.ocpp.server import Server
from gridflockd.ocpp.upstreams import Upstreams, upstream_urls
from gridflockd.service.clock import ManualClock
from gridflockd.service.context import Context
from gridflockd.service.gateway.keeper import Keeper
from gridflockd.service.gateway.messenger import Messenger
from gridflockd.store.database import Database

DRAIN_S = 2.0
_TICK_S = 0.1
_POLL_S = 0.002


def bind(address: Address) -> socket.socket:
    return address.bind("OCPP", "Choose another address, as in --ocpp 127.0.0.1:9001.")


class Gateway:
    """Takes its port at once, so that a start fails early, and opens it in `run`."""

    def __init__(self, context: Context, database: Database, broker: Broker) -> None:
        config = context.config
        address = Address.parse(config.ocpp or "")
        admission = Admission(config, address)
        self._context = context
        self._now = context.clock.now
        central = self._central = CentralSystem(config.planning, upstream_urls(config).keys())
        self._upstreams = Upstreams(config, admission.passwords, central, self._now, self._wake)
        self._listener = bind(address)
        self._server = Server(admission, self)
        self._keeper = Keeper(context, database, central, self._after_commit)
        self._messenger = Messenger(context, broker, central, self._wake)
        self._flushing = False
        self.listening = self._server.listening
        bound = Address(*self._listener.getsockname()[:2])
        self.url = f"{'wss' if admission.tls else 'ws'}://{bound}/ocpp"

    async def run(self) -> None:
        """Serve until cancelled."""
        _allow_many_files()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._messenger.run())
            tasks.create_task(self._keeper.run())
            tasks.create_task(self._server.run(self._listener))
            while not isinstance(self._context.clock, ManualClock):
                await asyncio.sleep(_TICK_S)
                self._central.tick(self._now())
                self._flush()

    async def drain(self) -> None:
        """Commit and pass on what has come, as far as the database and the broker allow."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_S):
                while not self._keeper.is_idle:  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_S)
                await self._messenger.sent()

    async def close(self) -> None:
        await self._upstreams.close()
        await self._keeper.close()
        self._listener.close()

    async def settle(self) -> int:
        """With a manual clock: do all that is due. Returns the daemon's count of messages."""
        while not self._messenger.is_connected:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        await self._messenger.round_trip()
        self._central.tick(self._now())
        self._flush()
        while not self._keeper.is_idle or self._central.awaits_answers:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        self._flush()
        await self._messenger.sent()
        return self._messenger.heard

    # What the server needs

    def ready(self) -> bool:
        problems = self._context.problems
        return self._messenger.is_connected and "stations" not in problems

    async def claim(self, station: str) -> None:
        await self._keeper.claim(station)

    def connected(self, station: str, version: str) -> None:
        self._flush()
        self._central.connect(station, version, self._now())
        if station not in self._central:
            self._server.hang_up(station)
        self._wake()

    def received(self, station: str, data: str | bytes) -> None:
        self._central.receive(station, data, self._now())
        self._wake()

    def disconnected(self, station: str) -> None:
        self._central.disconnect(station, self._now())
        self._wake()

    def _after_commit(self, lost: Iterable[str]) -> None:
        for station in lost:
            self._server.hang_up(station)
        self._flush()

    def _wake(self) -> None:
        """All that one turn of the event loop has to say goes out together."""
        if not self._flushing:
            self._flushing = True
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._flushing = False
        outputs = self._central.take_outputs()
        for station, to, body in outputs:
            if to == "station":
                self._server.send(station, body)
            elif to == "upstream":
                self._upstreams.send(station, body)
            elif to == "dial":
                self._upstreams.dial(station, body)
        self._messenger.publish(outputs)
        if self._central.has_changes:
            self._keeper.wake.set()


def _allow_many_files() -> None:
    """Each station takes one, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 2**20 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
