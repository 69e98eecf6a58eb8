"""The controller's face: all that the daemon, a simulation or a replay may ask of it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gridflockd.control.base.inputs import Confirmation, Measurement, Reading, Registration, Wish
from gridflockd.control.base.outputs import Finished, Record, Setpoint
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Signal
from gridflockd.control.intake import wishes
from gridflockd.control.parts import Parts
from gridflockd.control.planning.job import Job, Outcome
from gridflockd.control.setpoints.batch import Batch
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.timekeeper import Timekeeper

_STEP_BATCH = 10_000


class Controller:
    """Times are Unix seconds. Only `Job.solve` and a `Question` may run in another thread.

    A controller that is not `durable` keeps no note of what would have to be stored.
    """

    def __init__(self, settings: Settings, *, durable: bool = True) -> None:
        self.settings = settings
        self._parts = parts = Parts(settings, durable=durable)
        self._table, self._replanner = parts.table, parts.replanner
        self._time = Timekeeper(settings, parts)
        self.forecast, self.rejections = parts.replanner.forecast, parts.rejections
        self.market, self.views = parts.market, parts.views

    # Input

    def register(
        self,
        device: str,
        registration: Registration,
        now: float,
        *,
        gateway: str | None = None,
        retained: bool = False,
        received_at: float | None = None,
    ) -> str:
        """Returns the session's id. Raises Rejected, as do `meter`, `unregister` and `signal`.

        Ids are made up from `received_at`, so input that is fed again after a crash gets the same.
        """
        self._parts.sessions.id_seed = now if received_at is None else received_at
        moment = self._time.read(now)
        return self._parts.sessions.register(
            device, registration, moment, gateway, retained=retained
        )

    def meter(
        self,
        device: str,
        reading: Reading,
        now: float,
        *,
        gateway: str | None = None,
        retained: bool = False,
    ) -> None:
        self._time.read(now)
        if (row := self._parts.sessions.find(device, gateway)) is not None:
            last_ms = self._table.read_ms.item(row)
            if self._parts.meters.read(row, reading, self._time.now, retained=retained):
                self._parts.compliance.judge(row, reading, last_ms, self._time.now)
                if self._table.has_batteries:
                    self._parts.steering.device_read(row)

    def confirm(
        self, device: str, confirmation: Confirmation, now: float, *, gateway: str | None
    ) -> None:
        """Without a session there is nothing to confirm, which is no error."""
        moment = self._time.read(now)
        if (row := self._parts.sessions.find(device, gateway)) is not None:
            self._parts.compliance.confirm(row, confirmation, moment)

    def gathering_confirmations(self) -> AbstractContextManager[None]:
        """Makes a run of calls of `confirm` cheap. No other call may come between them."""
        return self._parts.compliance.gathering()

    def wish(self, device: str, wish: Wish, now: float) -> str:
        return self._parts.sessions.wish(device, wish, self._time.read(now))

    def wishes(self, device: str) -> list[str]:
        """The fields of `Wish` that stand over what the device has registered."""
        row = self._table.row_of.get(device)
        return [] if row is None else wishes.standing(self._table, row)

    def unregister(
        self,
        device: str,
        now: float,
        session_id: str | None = None,
        sent_at: float | None = None,
        *,
        gateway: str | None = None,
        retained: bool = False,
    ) -> str | None:
        """Returns the id of the session that has ended, where that is known."""
        sessions, moment = self._parts.sessions, self._time.read(now)
        if (row := sessions.find(device, gateway)) is not None:
            sessions.unregister(row, session_id, sent_at, moment, retained=retained)
        if session_id is None and (left := sessions.ended.of.get(device)):
            return left.session_id
        return session_id

    def signal(
        self,
        name: str,
        intervals: Intervals,
        now: float,
        *,
        retained: bool = False,
        most: int | None = None,
    ) -> None:
        """`most` limits how many intervals may lie ahead afterwards."""
        self._parts.signal_updates.update(
            name, intervals, self._time.read(now), most, retained=retained
        )

    def withdraw(self, name: str, since: float, now: float) -> None:
        """Forget what a signal says from `since` on."""
        self._parts.signal_updates.withdraw(name, round(since, 3), self._time.read(now))

    def measure(self, name: str, parts: Mapping[str | None, Measurement], now: float) -> None:
        """A reading of the meter or the demand of that name, by the feeds that add up to it."""
        self._parts.main_meters.read(signal := Signal.of(name), parts, self._time.read(now))
        if self._table.has_batteries:
            self._parts.steering.meter_read(
                self._parts.signals.tree.node_of[signal.site], self._time.now
            )

    def expect_meter(self, name: str) -> None:
        """From now on, the safe allowance applies whenever this meter is not being read."""
        self._parts.main_meters.expect(Signal.of(name))

    def set_listening(self, listening: bool, now: float) -> None:
        """Nobody is judged silent while readings cannot reach the controller."""
        if listening and not self._parts.meters.listening:
            self._parts.meters.give_grace(self._time.read(now))
        self._parts.meters.listening = listening

    def set_reason(self, key: str, reason: str | None) -> None:
        """Add a reason for the state `degraded`, or with None take it away."""
        self.views.set_reason(key, reason)

    # Time

    def tick(self, now: float) -> None:
        """Do whatever the passing of time asks for."""
        self._time.tick(now)

    def next_due(self, now: float) -> float:
        """When `tick` next has something to do."""
        return self._time.next_due(now)

    def next_plan_due(self, now: float) -> float:
        """When time alone next calls for a plan."""
        return self._time.next_plan_due(now)

    # Planning

    @property
    def needs_plan(self) -> bool:
        return self._replanner.can_start(self._time.now)

    @property
    def plan_is_urgent(self) -> bool:
        return self._replanner.is_urgent(self._time.now)

    def snapshot(self, now: float) -> Job | None:
        """A job, if there is one that can start. It must be adopted or reported as failed."""
        self.tick(now)
        return self._replanner.start(self._time.now)

    def adopt(self, outcome: Outcome, now: float) -> None:
        self.tick(now)
        self._replanner.adopt(outcome, self._time.now)
        if self._table.has_batteries:
            self._parts.steering.planned(outcome.job, outcome.proposal.rows, self._time.now)

    def plan_everyone(self) -> None:
        self._parts.pending.plan_everyone()

    @property
    def has_batteries(self) -> bool:
        return self._table.has_batteries

    def set_storage_ready(self, ready: bool) -> None:
        """Until the kernels for batteries are compiled, plans leave batteries idle."""
        self._replanner.storage_ready = ready
        if ready:
            self._parts.pending.plan_everyone()

    def plan_failed(self, job: Job, reason: str, now: float) -> None:
        """Give up on a job. The next one does without the optimiser."""
        self._time.read(now)
        self._replanner.abandon(job, reason)

    # Output

    def next_setpoints(self, now: float, limit: int = 500) -> Batch:
        """The most urgent setpoints, which from now on count as published.

        Store `take_changes()`, publish the batch, and wait until the broker has it before asking
        for the next. If that fails, call `republish_all`.
        """
        self.tick(now)
        return self._parts.queue.next_batch(self._time.now, limit)

    def take_back(self, devices: Iterable[str], now: float) -> None:
        """These devices' setpoints in the latest batch were refused, and never reached them."""
        rows = [self._table.row_of[each] for each in devices if each in self._table.row_of]
        self._parts.queue.take_back(np.array(rows, dtype=np.int64), self._time.read(now))

    def republish_all(self, now: float) -> None:
        self._parts.meters.give_grace(self._time.read(now))
        self._parts.queue.repeat_all(self._time.now)

    def republish_gateway(self, gateway: str, now: float) -> None:
        rows = [row for row, owner in enumerate(self._table.gateway) if owner == gateway]
        self._parts.queue.mark(np.array(rows, dtype=np.int64), self._time.read(now))

    @property
    def has_setpoints(self) -> bool:
        """Whether `next_setpoints` has something to work on."""
        return self._parts.queue.has_ready

    def batches_due(self, now: float) -> Iterator[Batch]:
        """Tick, plan and issue, all at one moment and in this thread."""
        while True:
            self.tick(now)
            while job := self._replanner.start(self._time.now, at_once=True):
                self.adopt(job.solve(), now)
            while batch := self._parts.queue.next_batch(self._time.now, _STEP_BATCH):
                yield batch
            if not self.needs_plan:
                return

    def step(self, now: float) -> list[Setpoint]:
        return [setpoint for batch in self.batches_due(now) for setpoint in batch.setpoints]

    def status(self, now: float) -> dict[str, Any]:
        return self.views.status(now)

    # Storage

    @property
    def unsaved(self) -> int:
        """How many records wait for `take_changes`."""
        return self._parts.persistence.unsaved

    def take_changes(self) -> list[Record]:
        """All that has changed since the last call. It must be stored whole or not at all."""
        return self._parts.persistence.take_changes()

    def take_finished(self) -> list[Finished]:
        return self._time.take_finished()

    def restore(self, records: Iterable[Record]) -> None:
        """Take in stored records, in any number of calls, before anything else."""
        self._parts.persistence.restore(records)
        self._parts.sessions.restored()
        self._parts.allowances.forget()
        self._parts.queue.reactions.restored()
        self._parts.pending.restored()

    def close_books(self, now: float) -> None:
        """Bring the month's figures up to now, before the last `take_changes`."""
        self._parts.ledger.close(self._time.read(now))

    def continue_from(self, earlier: "Controller", now: float) -> None:
        """After `restore`, take over from a controller with other settings what is not stored."""
        moment = self._time.read(now)
        self._parts.main_meters.continue_from(earlier._parts.main_meters.of.values(), moment)
        self._parts.ledger.continue_from(earlier._parts.ledger, moment)
        self.rejections.count, self.rejections.last = (
            earlier.rejections.count,
            earlier.rejections.last,
        )

    def sites_in_use(self) -> set[str | None]:
        nodes = np.unique(self._table.node[self._table.live()])
        return set(map(self._parts.signals.tree.name, nodes.tolist()))

    def learn(self, finished: Iterable[Finished]) -> None:
        """Teach the forecast these sessions."""
        self._time.learn(finished)
