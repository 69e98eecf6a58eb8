"""The controller's face: it wires the parts together and passes the time on to them.

register, meter, signal -> intake -> pending changes -> replanner -> job (any thread)
                                                                      |
setpoint <- batch <- handover and allowances <- queue <------- adoption
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from gridflockd.control.base.curves import Floats, to_ms
from gridflockd.control.base.inputs import Confirmation, Measurement, Reading, Registration, Wish
from gridflockd.control.base.outputs import Finished, Record, Setpoint
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Signal
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.history import History, Surroundings, Totals
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake import wishes
from gridflockd.control.intake.batteries import Batteries
from gridflockd.control.intake.compliance import Compliance
from gridflockd.control.intake.meters import Meters
from gridflockd.control.intake.rejections import Rejections
from gridflockd.control.intake.sessions import Sessions
from gridflockd.control.intake.signal_updates import SignalUpdates
from gridflockd.control.intake.steering import Steering
from gridflockd.control.metering.ledger import Ledger
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.persistence import Persistence
from gridflockd.control.planning.job import Job, Outcome
from gridflockd.control.planning.replanner import CLOCK_STEP_MS, Replanner
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.batch import Batch
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.fleet import Views
from gridflockd.control.views.market import Market
from gridflockd.control.views.sites import SiteViews

_STEP_BATCH = 10_000


class Controller:
    """Times are Unix seconds. Only `Job.solve` and a `Question` may run in another thread.

    A controller that is not `durable` keeps no note of what would have to be stored.
    """

    def __init__(self, settings: Settings, *, durable: bool = True) -> None:
        self.settings = settings
        table = self._table = DeviceTable(durable=durable)
        signals = self._signals = Signals(settings)
        pending = self._pending = PendingChanges(table)
        allowances = self._allowances = Allowances(table, signals, settings.reaction_ms)
        queue = self._queue = SetpointQueue(settings, table, signals, allowances, pending)
        history = self._history = History(settings, durable=durable)
        mains = self._main_meters = MainMeters(settings, table, signals, pending)
        ledger = self._ledger = Ledger(settings, table, signals, mains)
        replanner = Replanner(settings, table, signals, allowances, queue, pending, history, ledger)
        self._replanner, self.forecast, latest = replanner, replanner.forecast, replanner.latest
        self._batteries = Batteries(settings, table, signals, queue.discharges, pending)
        self._steering = Steering(settings, table, signals, mains, queue, pending)
        meters = self._meters = Meters(settings, table, queue, pending, self._batteries)
        self._compliance = Compliance(settings, table, signals, queue, pending)
        self._sessions = Sessions(settings, table, signals, allowances, queue, pending, meters)
        updates = self._signal_updates = SignalUpdates(signals, pending, replanner)
        self.rejections = Rejections()
        self.market = Market(settings, table, replanner)
        sites = SiteViews(settings, table, signals, mains, ledger)
        views = self.views = Views(
            settings, table, signals, latest, history, self.rejections, self.market, sites
        )
        self._persistence = Persistence(
            settings,
            table,
            signals,
            updates,
            self._sessions.ended,
            self._sessions.habits,
            queue,
            latest,
            history,
            mains,
            ledger,
            views,
        )
        self._now = 0
        self._boundary_ms = 0
        self._learnt = 0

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
        self._sessions.id_seed = now if received_at is None else received_at
        moment = self._clock(now)
        return self._sessions.register(device, registration, moment, gateway, retained=retained)

    def meter(
        self,
        device: str,
        reading: Reading,
        now: float,
        *,
        gateway: str | None = None,
        retained: bool = False,
    ) -> None:
        self._clock(now)
        if (row := self._sessions.find(device, gateway)) is not None:
            last_ms = self._table.read_ms.item(row)
            if self._meters.read(row, reading, self._now, retained=retained):
                self._compliance.judge(row, reading, last_ms, self._now)
                if self._table.has_batteries:
                    self._steering.device_read(row)

    def confirm(
        self, device: str, confirmation: Confirmation, now: float, *, gateway: str | None
    ) -> None:
        """Without a session there is nothing to confirm, which is no error."""
        moment = self._clock(now)
        if (row := self._sessions.find(device, gateway)) is not None:
            self._compliance.confirm(row, confirmation, moment)

    def gathering_confirmations(self) -> AbstractContextManager[None]:
        """Makes a run of calls of `confirm` cheap. No other call may come between them."""
        return self._compliance.gathering()

    def wish(self, device: str, wish: Wish, now: float) -> str:
        return self._sessions.wish(device, wish, self._clock(now))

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
        sessions, moment = self._sessions, self._clock(now)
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
        self._signal_updates.update(name, intervals, self._clock(now), most, retained=retained)

    def withdraw(self, name: str, since: float, now: float) -> None:
        """Forget what a signal says from `since` on."""
        self._signal_updates.withdraw(name, round(since, 3), self._clock(now))

    def measure(self, name: str, parts: Mapping[str | None, Measurement], now: float) -> None:
        """A reading of the meter or the demand of that name, by the feeds that add up to it."""
        self._main_meters.read(signal := Signal.of(name), parts, self._clock(now))
        if self._table.has_batteries:
            self._steering.meter_read(self._signals.tree.node_of[signal.site], self._now)

    def expect_meter(self, name: str) -> None:
        """From now on, the safe allowance applies whenever this meter is not being read."""
        self._main_meters.expect(Signal.of(name))

    def set_listening(self, listening: bool, now: float) -> None:
        """Nobody is judged silent while readings cannot reach the controller."""
        if listening and not self._meters.listening:
            self._meters.give_grace(self._clock(now))
        self._meters.listening = listening

    def set_reason(self, key: str, reason: str | None) -> None:
        """Add a reason for the state `degraded`, or with None take it away."""
        self.views.set_reason(key, reason)

    # Time

    def tick(self, now: float) -> None:
        """Do whatever the passing of time asks for."""
        moment = self._clock(now)
        self._sessions.tick(moment)
        self._meters.tick(moment)
        self._compliance.tick(moment)
        self._main_meters.tick(moment)
        self._ledger.tick(moment)
        if moment >= self._boundary_ms:
            self._start_slot(moment)
        self._pending.tick(moment)
        self._batteries.tick(moment)
        self._steering.tick(moment)
        self._replanner.check_limits(moment)
        self._queue.tick(moment)
        self._learn_finished()
        self._table.tidy()

    def next_due(self, now: float) -> float:
        """When `tick` next has something to do."""
        parts = (self._meters, self._queue, self._queue.reactions, self._batteries, self._steering)
        due = min(part.due_ms for part in parts) / 1000
        return max(min(due, self.next_plan_due(now)), now)

    def next_plan_due(self, now: float) -> float:
        """When time alone next calls for a plan."""
        boundary = (now // self.settings.slot_s + 1) * self.settings.slot_s
        parts = (self._sessions, self._main_meters, self._ledger)
        due = min(self._pending.everyone_ms, *(part.due_ms for part in parts)) / 1000
        return max(min(due, boundary), now)

    # Planning

    @property
    def needs_plan(self) -> bool:
        return self._replanner.can_start(self._now)

    @property
    def plan_is_urgent(self) -> bool:
        return self._replanner.is_urgent(self._now)

    def snapshot(self, now: float) -> Job | None:
        """A job, if there is one that can start. It must be adopted or reported as failed."""
        self.tick(now)
        return self._replanner.start(self._now)

    def adopt(self, outcome: Outcome, now: float) -> None:
        self.tick(now)
        self._replanner.adopt(outcome, self._now)
        if self._table.has_batteries:
            self._steering.planned(outcome.job, outcome.proposal.rows, self._now)

    def plan_everyone(self) -> None:
        self._pending.plan_everyone()

    @property
    def has_batteries(self) -> bool:
        return self._table.has_batteries

    def set_storage_ready(self, ready: bool) -> None:
        """Until the kernels for batteries are compiled, plans leave batteries idle."""
        self._replanner.storage_ready = ready
        if ready:
            self._pending.plan_everyone()

    def plan_failed(self, job: Job, reason: str, now: float) -> None:
        """Give up on a job. The next one does without the optimiser."""
        self._clock(now)
        self._replanner.abandon(job, reason)

    # Output

    def next_setpoints(self, now: float, limit: int = 500) -> Batch:
        """The most urgent setpoints, which from now on count as published.

        Store `take_changes()`, publish the batch, and wait until the broker has it before asking
        for the next. If that fails, call `republish_all`.
        """
        self.tick(now)
        return self._queue.next_batch(self._now, limit)

    def take_back(self, devices: Iterable[str], now: float) -> None:
        """These devices' setpoints in the latest batch were refused, and never reached them."""
        rows = [self._table.row_of[each] for each in devices if each in self._table.row_of]
        self._queue.take_back(np.array(rows, dtype=np.int64), self._clock(now))

    def republish_all(self, now: float) -> None:
        self._meters.give_grace(self._clock(now))
        self._queue.repeat_all(self._now)

    def republish_gateway(self, gateway: str, now: float) -> None:
        rows = [row for row, owner in enumerate(self._table.gateway) if owner == gateway]
        self._queue.mark(np.array(rows, dtype=np.int64), self._clock(now))

    @property
    def has_setpoints(self) -> bool:
        """Whether `next_setpoints` has something to work on."""
        return self._queue.has_ready

    def batches_due(self, now: float) -> Iterator[Batch]:
        """Tick, plan and issue, all at one moment and in this thread."""
        while True:
            self.tick(now)
            while job := self._replanner.start(self._now, at_once=True):
                self.adopt(job.solve(), now)
            while batch := self._queue.next_batch(self._now, _STEP_BATCH):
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
        return self._persistence.unsaved

    def take_changes(self) -> list[Record]:
        """All that has changed since the last call. It must be stored whole or not at all."""
        return self._persistence.take_changes()

    def take_finished(self) -> list[Finished]:
        self._learn_finished()
        finished, self._sessions.finished, self._learnt = self._sessions.finished, [], 0
        return finished

    def restore(self, records: Iterable[Record]) -> None:
        """Take in stored records, in any number of calls, before anything else."""
        self._persistence.restore(records)
        self._sessions.restored()
        self._allowances.forget()
        self._queue.reactions.restored()
        self._pending.restored()

    def close_books(self, now: float) -> None:
        """Bring the month's figures up to now, before the last `take_changes`."""
        self._ledger.close(self._clock(now))

    def continue_from(self, earlier: "Controller", now: float) -> None:
        """After `restore`, take over from a controller with other settings what is not stored."""
        moment = self._clock(now)
        self._main_meters.continue_from(earlier._main_meters.of.values(), moment)
        self._ledger.continue_from(earlier._ledger, moment)
        self.rejections.count, self.rejections.last = (
            earlier.rejections.count,
            earlier.rejections.last,
        )

    def sites_in_use(self) -> set[str | None]:
        nodes = np.unique(self._table.node[self._table.live()])
        return set(map(self._signals.tree.name, nodes.tolist()))

    def learn(self, finished: Iterable[Finished]) -> None:
        """Teach the forecast these sessions."""
        rows = [(each.arrival, each.ended_at, each.drawn_kwh, each.power_kw) for each in finished]
        if rows and self.settings.forecast:
            self.forecast.learn(*np.array(rows).T)

    def _learn_finished(self) -> None:
        if len(finished := self._sessions.finished) > self._learnt:
            self.learn(finished[self._learnt :])
            if not self._table.durable:
                finished.clear()
            self._learnt = len(finished)

    def _clock(self, now: float) -> int:
        """The time in milliseconds. It stands still rather than go back by under a second."""
        moment = to_ms(now)
        if moment < self._now - CLOCK_STEP_MS:
            self._step_back(self._now, moment)
        elif moment > self._now:
            self._now = moment
        self._signals.look_from(self._now)
        return self._now

    def _step_back(self, before: int, now: int) -> None:
        table, self._now = self._table, now
        rows = table.stage.nonzero()[0]
        energy.count(table, rows, before)
        energy.count_from(table, rows, now)
        self._boundary_ms, self._history.opened = now, None
        self._replanner.start_over()
        self._main_meters.step_back(now)
        self._ledger.step_back()
        self._sessions.step_back(rows, before, now)
        self._meters.step_back(rows, before, now)
        self._batteries.step_back(now)
        self._steering.step_back()
        self._queue.step_back(rows, before, now)

    def _start_slot(self, now: int) -> None:
        table, slot = self._table, to_ms(self.settings.slot_s)
        self._boundary_ms = (now // slot + 1) * slot
        if table.has_batteries:
            energy.count(table, table.discharge_milliwatt.nonzero()[0], now)
        running = float(energy.uncounted(table, table.stage.nonzero()[0], now)[0].sum())
        totals = Totals(now, table.asked_total_kwh + running, self._meters.measured_total_kwh)
        past = self._signals.conditions((now // slot - 1) * slot / 1000, now // slot * slot / 1000)
        means = partial(_mean, share=np.diff(past.edges_ms) / slot)
        around = Surroundings(
            demand_kw=means(past.demand_kw) or 0.0,
            price=means(past.price),
            limit_kw=means(past.limit_kw),
            target_kw=means(past.target_kw),
        )
        self._history.close(totals, around, metered=bool(table.read_ms.any()))
        self._sessions.ended.expire(now)
        if self.settings.overstay_hours:
            self._sessions.end_served_overstays(now)
        if table.sessions:
            self._pending.review()


def _mean(values: Floats | None, share: Floats) -> float | None:
    """None unless all of them are known and finite."""
    return float(values @ share) if values is not None and np.isfinite(values).all() else None
