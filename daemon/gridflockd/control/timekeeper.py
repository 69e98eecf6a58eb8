"""Passes the time on to the parts: what falls due, each new slot, and steps of the clock."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gridflockd.control.base.curves import Floats, to_ms
from gridflockd.control.base.outputs import Finished
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.history import Surroundings, Totals
from gridflockd.control.parts import Parts
from gridflockd.control.planning.replanner import CLOCK_STEP_MS


class Timekeeper:
    def __init__(self, settings: Settings, parts: Parts) -> None:
        self._settings = settings
        self._parts = parts
        self.now = 0
        """In milliseconds."""
        self._boundary_ms = 0
        self._learnt = 0

    def tick(self, now: float) -> None:
        """Do whatever the passing of time asks for."""
        parts = self._parts
        moment = self.read(now)
        parts.sessions.tick(moment)
        parts.meters.tick(moment)
        parts.compliance.tick(moment)
        parts.main_meters.tick(moment)
        parts.ledger.tick(moment)
        if moment >= self._boundary_ms:
            self._start_slot(moment)
        parts.pending.tick(moment)
        parts.batteries.tick(moment)
        parts.steering.tick(moment)
        parts.replanner.check_limits(moment)
        parts.queue.tick(moment)
        self._learn_finished()
        parts.table.tidy()

    def next_due(self, now: float) -> float:
        """When `tick` next has something to do."""
        parts = self._parts
        timed = (parts.meters, parts.queue, parts.queue.reactions, parts.batteries, parts.steering)
        due = min(part.due_ms for part in timed) / 1000
        return max(min(due, self.next_plan_due(now)), now)

    def next_plan_due(self, now: float) -> float:
        """When time alone next calls for a plan."""
        parts = self._parts
        boundary = (now // self._settings.slot_s + 1) * self._settings.slot_s
        timed = (parts.sessions, parts.main_meters, parts.ledger)
        due = min(parts.pending.everyone_ms, *(part.due_ms for part in timed)) / 1000
        return max(min(due, boundary), now)

    def take_finished(self) -> list[Finished]:
        self._learn_finished()
        sessions = self._parts.sessions
        finished, sessions.finished, self._learnt = sessions.finished, [], 0
        return finished

    def learn(self, finished: Iterable[Finished]) -> None:
        """Teach the forecast these sessions."""
        rows = [(each.arrival, each.ended_at, each.drawn_kwh, each.power_kw) for each in finished]
        if rows and self._settings.forecast:
            self._parts.replanner.forecast.learn(*np.array(rows).T)

    def _learn_finished(self) -> None:
        if len(finished := self._parts.sessions.finished) > self._learnt:
            self.learn(finished[self._learnt :])
            if not self._parts.table.durable:
                finished.clear()
            self._learnt = len(finished)

    def read(self, now: float) -> int:
        """The time in milliseconds. It stands still rather than go back by under a second."""
        moment = to_ms(now)
        if moment < self.now - CLOCK_STEP_MS:
            self._step_back(self.now, moment)
        elif moment > self.now:
            self.now = moment
        self._parts.signals.look_from(self.now)
        return self.now

    def _step_back(self, before: int, now: int) -> None:
        parts = self._parts
        table, self.now = parts.table, now
        rows = table.stage.nonzero()[0]
        energy.count(table, rows, before)
        energy.count_from(table, rows, now)
        self._boundary_ms, parts.history.opened = now, None
        parts.replanner.start_over()
        parts.main_meters.step_back(now)
        parts.ledger.step_back()
        parts.sessions.step_back(rows, before, now)
        parts.meters.step_back(rows, before, now)
        parts.batteries.step_back(now)
        parts.steering.step_back()
        parts.queue.step_back(rows, before, now)

    def _start_slot(self, now: int) -> None:
        parts = self._parts
        table, slot = parts.table, to_ms(self._settings.slot_s)
        self._boundary_ms = (now // slot + 1) * slot
        if table.has_batteries:
            energy.count(table, table.discharge_milliwatt.nonzero()[0], now)
        running = float(energy.uncounted(table, table.stage.nonzero()[0], now)[0].sum())
        totals = Totals(now, table.asked_total_kwh + running, parts.meters.measured_total_kwh)
        past = parts.signals.conditions((now // slot - 1) * slot / 1000, now // slot * slot / 1000)
        means = partial(_mean, share=np.diff(past.edges_ms) / slot)
        around = Surroundings(
            demand_kw=means(past.demand_kw) or 0.0,
            price=means(past.price),
            limit_kw=means(past.limit_kw),
            target_kw=means(past.target_kw),
        )
        parts.history.close(
            totals, around, metered=bool(table.read_ms.any()), signed=table.has_batteries
        )
        parts.sessions.ended.expire(now)
        if self._settings.overstay_hours:
            parts.sessions.end_served_overstays(now)
        if table.sessions:
            parts.pending.review()


def _mean(values: Floats | None, share: Floats) -> float | None:
    """None unless all of them are known and finite."""
    return float(values @ share) if values is not None and np.isfinite(values).all() else None
