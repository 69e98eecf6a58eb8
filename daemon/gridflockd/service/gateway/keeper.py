"""Keeps the stations' state durable. All that has changed meanwhile shares the next commit."""

import asyncio
import contextlib
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from gridflockd.ocpp.central import CentralSystem
from gridflockd.service.context import Context
from gridflockd.service.waiting import wait
from gridflockd.service.worker import Worker
from gridflockd.store.database import Database, StoreError
from gridflockd.store.stations import HOLD_S, Claim, StationStore

RETRY_S = 0.5
PRUNE_S = 3600.0
MOST_CLAIMS = 500
# The daemon writes to the same SQLite file, and gets it only between two commits from here.
_PAUSE_S = 0.01

_Result = TypeVar("_Result")


class Keeper:
    """`after` is called after each commit, with the stations that are now another process's."""

    def __init__(
        self,
        context: Context,
        database: Database,
        central: CentralSystem,
        after: Callable[[set[str]], None],
    ) -> None:
        self._context = context
        self._central = central
        self._after = after
        self._store = StationStore(database, secrets.token_hex(8))
        self._worker = Worker("stations")
        self._claims: dict[str, list[asyncio.Future[Claim]]] = defaultdict(list)
        self._committing = False
        self.wake = asyncio.Event()

    @property
    def is_idle(self) -> bool:
        return not (self._committing or self._claims or self._central.has_changes)

    async def claim(self, station: str) -> None:
        """Take the station from whichever process had it, with all that it has committed."""
        claiming: asyncio.Future[Claim] = asyncio.get_running_loop().create_future()
        self._claims[station].append(claiming)
        self.wake.set()
        self._hold(station, await claiming)

    async def run(self) -> None:
        adopt_at = prune_at = 0.0
        while True:
            if time.monotonic() >= adopt_at:
                adopt_at = time.monotonic() + HOLD_S / 3
                await self._adopt()
            if time.monotonic() >= prune_at:
                prune_at = time.monotonic() + PRUNE_S
                kept_s = self._context.config.history_days * 86_400
                await self._insist(
                    partial(self._store.prune, self._context.clock.at_least() - kept_s)
                )
            if self.is_idle:
                self.wake.clear()
                await wait(self.wake, adopt_at - time.monotonic())
            else:
                await self._commit()
                await asyncio.sleep(_PAUSE_S)

    async def close(self) -> None:
        """Let other processes have the stations at once."""
        with contextlib.suppress(StoreError, TimeoutError):
            async with asyncio.timeout(2):
                await self._worker.run(self._store.resign)
        self._worker.close()

    def _hold(self, station: str, claim: Claim) -> None:
        if not (claim.is_ours and station in self._central):
            self._central.hold(station, claim.state, self._context.clock.now())

    async def _adopt(self) -> None:
        known = self._context.config.planning.stations
        for station, claim in (await self._insist(partial(self._store.adopt, known))).items():
            self._hold(station, claim)
        self._after(set())

    async def _commit(self) -> None:
        claims = {name: self._claims.pop(name) for name in list(self._claims)[:MOST_CLAIMS]}
        commit, self._committing = self._central.take_commit(self._context.clock.now()), True
        saved = await self._insist(
            partial(self._store.save, commit.stations, commit.transactions, commit.tags, claims)
        )
        self._central.committed(commit, saved.lost, saved.histories, self._context.clock.now())
        self._committing = False
        self._after(saved.lost)
        for station, waiting in claims.items():
            for claiming in waiting:
                if not claiming.done():
                    claiming.set_result(saved.claims[station])
                elif station not in self._central:
                    self._hold(station, saved.claims[station])

    async def _insist(self, job: Callable[[], _Result]) -> _Result:
        problems = self._context.problems
        while True:
            try:
                result = await self._worker.run(job)
            except StoreError as error:
                problems.report("stations", f"stations wait, as the database fails: {error}")
                await asyncio.sleep(RETRY_S)
            else:
                problems.clear("stations")
                return result
