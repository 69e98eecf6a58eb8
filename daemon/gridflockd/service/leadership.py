"""Holding the lease, and knowing what this daemon may do with it."""

import asyncio
import contextlib
import math
import os
import socket
import time
from collections.abc import Awaitable, Callable

from gridflockd.mqtt.broker import BrokerError
from gridflockd.service.problems import Problems
from gridflockd.service.worker import Worker
from gridflockd.store import lease
from gridflockd.store.database import Database, StoreError

RENEWALS_PER_LEASE = 5
FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 2.0


def _uptime() -> float:
    """Seconds that keep counting while the process is stopped or the machine is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Leadership:
    """The lease, seen from the event loop.

    A leader that cannot reach the database cannot tell an outage from being replaced. It goes on
    publishing over the connection that it has, but opens no new one. That is safe because a
    successor connects with the same client id, which makes the broker close the old connection.
    """

    def __init__(self, database: Database, seconds: float) -> None:
        self._database = database
        self._seconds = seconds
        self._worker = Worker("lease")
        self._held_until = -math.inf
        self._asked_until = -math.inf
        self.interval_s = seconds / RENEWALS_PER_LEASE
        self.epoch = 0

    def is_held(self) -> bool:
        """No other daemon can lead at this instant."""
        return _uptime() < self._held_until

    def may_publish(self) -> bool:
        """False after a pause, until the database has been asked again who leads."""
        return _uptime() < max(self._held_until, self._asked_until)

    async def acquire(self) -> bool:
        holder = f"{socket.gethostname()}:{os.getpid()}"
        asked = _uptime()
        epoch = await self._worker.run(lambda: lease.acquire(self._database, holder, self._seconds))
        if epoch is not None:
            self.epoch = epoch
            self._held_until = asked + self._seconds if self._database.is_postgres else math.inf
        return epoch is not None

    async def keep(self, problems: Problems) -> None:
        """Renew a Postgres lease until cancelled. Raises FencedError once it is another's."""
        while self._database.is_postgres:
            await asyncio.sleep(self.interval_s)
            asked = _uptime()
            try:
                await self._renew(problems)
            except StoreError as error:
                problems.report("lease", f"the database cannot be written: {error}")
                self._asked_until = asked + self._seconds
            else:
                problems.clear("lease")
                self._held_until = asked + self._seconds

    async def stay_connected(
        self, activity: str, serve: Callable[[], Awaitable[None]], problems: Problems
    ) -> None:
        """Serve a connection to the broker again and again, opening one only under the lease."""
        pause_s = FIRST_RETRY_S
        while True:
            began = time.monotonic()
            if self.is_held():
                try:
                    await serve()
                except BrokerError as error:
                    problems.report(activity, str(error))
            lasted = time.monotonic() - began > LONGEST_RETRY_S
            pause_s = FIRST_RETRY_S if lasted else min(2 * pause_s, LONGEST_RETRY_S)
            await asyncio.sleep(pause_s)

    async def release(self) -> None:
        """Let a standby lead at once. If that fails, the lease runs out by itself."""
        self._held_until = self._asked_until = -math.inf
        if self._database.is_postgres:
            with contextlib.suppress(StoreError, lease.FencedError, TimeoutError):
                async with asyncio.timeout(2):
                    await self._extend(0)

    def close(self) -> None:
        self._worker.close()

    def _extend(self, seconds: float) -> "asyncio.Future[None]":
        epoch = self.epoch
        return self._worker.run(lambda: lease.extend(self._database, epoch, seconds))

    async def _renew(self, problems: Problems) -> None:
        renewal = self._extend(self._seconds)
        try:
            while True:
                waiting_since = _uptime()
                if (await asyncio.wait([renewal], timeout=2 * self.interval_s))[0]:
                    return renewal.result()
                problems.report("lease", "the database does not answer")
                self._asked_until = waiting_since + self._seconds
        finally:
            renewal.cancel()
