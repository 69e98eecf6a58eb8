"""Keeps the controller's state durable.

Messages are committed raw, to the journal, before the controller sees them. So its state never
holds anything uncommitted, and a failed commit needs no undoing. A checkpoint later replaces the
journal by the records that it changed.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from gridflockd.control.base.outputs import Finished, Record
from gridflockd.control.controller import Controller
from gridflockd.control.planning.forecast import HISTORY_S
from gridflockd.protocol.messages import Message
from gridflockd.protocol.router import Router
from gridflockd.service.context import Context
from gridflockd.service.waiting import wait
from gridflockd.service.worker import Worker
from gridflockd.store import journal
from gridflockd.store.database import StoreError
from gridflockd.store.state import Store

log = logging.getLogger(__name__)

RETRY_S = 0.5
SLOW_S = 3.0
CHECKPOINT_S = 1.0
CHECKPOINT_RECORDS = 2_000
PRUNE_S = 3600.0
CHUNKS_BEFORE_PLANNING = 20

_Result = TypeVar("_Result")


class Recorder:
    def __init__(self, context: Context, store: Store) -> None:
        self._context = context
        self._store = store
        self._worker = Worker("store")
        self.controller = Controller(context.config.planning)
        self.router = Router(self.controller)
        self.recalled = asyncio.Event()
        self._applied_batch = self._saved_batch = 0
        self._last_finished = self._last_to_recall = 0
        self._changes: dict[tuple[str, str], Record] = {}
        self._finished: dict[int, Finished] = {}
        self._wanted = asyncio.Event()
        self._next_saved = asyncio.Event()
        self._saving = asyncio.Event()
        self._pruned_at = 0.0

    @property
    def is_failing(self) -> bool:
        return any(name in self._context.problems for name in ("commit", "checkpoint", "lease"))

    async def restore(self) -> None:
        """Load the last checkpoint and replay the journal, before anyone uses the controller."""
        await self._worker.run(self._restore)

    async def commit(self, messages: Sequence[journal.Received]) -> list[Message]:
        """Commit, however long that takes, then apply. Returns the replies."""
        packed = journal.pack(messages)
        number = self._applied_batch + 1
        clock, metrics = self._context.clock, self._context.metrics
        while True:
            now = clock.now()
            try:
                with metrics.commit_seconds.time():
                    await self._call("commit", partial(self._store.append, number, now, packed))
                break
            except StoreError:
                await asyncio.sleep(RETRY_S)
        metrics.messages.inc(len(messages))
        # The commit took time, and to the controller an old time would be a step of the clock.
        replies = self._apply(number, messages, now, clock.now())
        if self.controller.unsaved >= CHECKPOINT_RECORDS:
            self._wanted.set()
        return replies

    async def save(self) -> None:
        """Wait for a checkpoint of the state as it is now, unless the database is failing."""
        if not self.is_failing:
            self._wanted.set()
            await self._next_saved.wait()

    async def keep_saving(self) -> None:
        while True:
            await wait(self._wanted, CHECKPOINT_S)
            self._wanted.clear()
            self._saving, self._next_saved = self._next_saved, asyncio.Event()
            try:
                await self._checkpoint()
                self._saving.set()
                await self._prune()
            except StoreError:
                await asyncio.sleep(RETRY_S)

    async def recall_history(self) -> None:
        """Teach the forecast the stored sessions, newest first. Plans wait for the newest only."""
        since, through = self._context.clock.now() - HISTORY_S, self._last_to_recall
        chunks = 0
        while through and self._context.config.planning.forecast:
            try:
                rows = await self._worker.run(partial(self._store.read_history, through, since))
                self.controller.learn(rows.values())
                through = min(rows, default=1) - 1
                chunks += 1
            except StoreError:
                self.recalled.set()
                await asyncio.sleep(RETRY_S)
            if chunks == CHUNKS_BEFORE_PLANNING:
                self.recalled.set()
        self.recalled.set()

    async def finish(self) -> None:
        """Store the last of a term whose tasks have ended, after any write of theirs. If that
        fails, the journal still has every message."""
        with contextlib.suppress(StoreError):
            await self._checkpoint()
        await self._worker.run(lambda: None)

    def close(self) -> None:
        self._worker.close()

    def _restore(self) -> None:
        batches = self._store.read_journal()
        for records in self._store.read_records():
            self.controller.restore(records)
        for number, received_at, packed in batches:
            self._apply(number, journal.unpack(packed), received_at, received_at)
        self._last_finished = self._last_to_recall = self._store.last_finished()

    def _apply(
        self, number: int, messages: Iterable[journal.Received], received_at: float, now: float
    ) -> list[Message]:
        replies: list[Message] = []
        for topic, payload, retained in messages:
            try:
                replies += self.router.receive(
                    topic, payload, now, retained, received_at=received_at
                )
            except Exception:  # The journal would bring this message back at every start.
                log.exception("a message could not be applied", extra={"topic": topic})
        self._applied_batch = number
        return replies

    async def _checkpoint(self) -> None:
        through = self._applied_batch
        for record in self.controller.take_changes():
            self._changes[record.kind, record.key] = record
        for session in self.controller.take_finished():
            self._last_finished += 1
            self._finished[self._last_finished] = session
        if self._changes or self._finished or through != self._saved_batch:
            write = partial(self._store.checkpoint, through, self._changes.values(), self._finished)
            await self._call("checkpoint", write)
            self._changes, self._finished, self._saved_batch = {}, {}, through

    async def _prune(self) -> None:
        """Delete old history, a chunk at a time. After a failure, try again in the next period."""
        now = self._context.clock.at_least()
        if abs(now - self._pruned_at) < PRUNE_S:
            return
        before, more = now - self._context.config.history_days * 86_400, False
        with contextlib.suppress(StoreError):
            more = await self._call("prune", partial(self._store.prune, before))
        self._context.problems.clear("prune")
        if not more:
            self._pruned_at = now

    async def _call(self, activity: str, job: Callable[[], _Result]) -> _Result:
        slow = asyncio.get_running_loop().call_later(
            SLOW_S, self._fail, activity, "the database does not answer"
        )
        try:
            result = await self._worker.run(job)
        except StoreError as error:
            self._fail(activity, f"the database cannot be written: {error}")
            raise
        finally:
            slow.cancel()
        self._context.problems.clear(activity)
        return result

    def _fail(self, activity: str, reason: str) -> None:
        """Report the failure, and let setpoints go out without their checkpoint."""
        self._context.problems.report(activity, reason)
        self._saving.set()
        self._next_saved.set()
        self._next_saved = asyncio.Event()
