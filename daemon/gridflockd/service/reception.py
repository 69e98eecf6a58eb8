"""What the HTTP side asks of the database and of the leader, without waiting for ever."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import orjson

from gridflockd.service.leader_term import LeaderTerm
from gridflockd.service.worker import Worker
from gridflockd.store.database import StoreError
from gridflockd.store.directory import Directory
from gridflockd.store.lease import FencedError
from gridflockd.web.backend import UnavailableError

PATIENCE_S = 8.0
MOST_WAITING = 200

_Result = TypeVar("_Result")


class Reception:
    def __init__(self, directory: Directory, term: Callable[[], LeaderTerm | None]) -> None:
        self._directory = directory
        self._term = term
        self._worker: Worker | None = None
        self._waiting = 0

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    async def wish(self, device: str, payload: bytes) -> str | None:
        if (term := self._term()) is None:
            raise UnavailableError("this daemon does not lead; ask the one that does")
        ack = await self._patiently(partial(term.submit, f"wishes/{device}", payload))
        reason: str | None = orjson.loads(ack)["reason"]
        return reason

    async def conditions(self) -> dict[str, tuple[bool, bool]]:
        return await self._ask(self._directory.conditions)

    async def health(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        return await self._ask(partial(self._directory.health, names))

    async def transactions(self, station: str, limit: int) -> list[dict[str, Any]]:
        return await self._ask(partial(self._directory.transactions, station, limit))

    async def link(self, device: str) -> str:
        return await self._ask(partial(self._directory.link, device))

    async def revoke(self, device: str) -> bool:
        return await self._ask(partial(self._directory.revoke, device))

    async def device_of(self, secret: str) -> str | None:
        return await self._ask(partial(self._directory.device_of, secret))

    async def _ask(self, job: Callable[[], _Result]) -> _Result:
        self._worker = self._worker or Worker("directory")
        return await self._patiently(partial(self._worker.run, job))

    async def _patiently(self, start: Callable[[], Awaitable[_Result]]) -> _Result:
        """A commit that has begun is never cancelled: it may succeed, and must then be applied."""
        if self._waiting >= MOST_WAITING:
            raise UnavailableError("too many requests wait for the database")
        work = asyncio.ensure_future(start())
        self._waiting += 1
        work.add_done_callback(self._done)
        try:
            async with asyncio.timeout(PATIENCE_S):
                return await asyncio.shield(work)
        except (StoreError, FencedError, TimeoutError):
            raise UnavailableError("the database does not answer; try again") from None

    def _done(self, work: "asyncio.Future[Any]") -> None:
        self._waiting -= 1
        if not work.cancelled():
            work.exception()
