"""The controller's face: it wires the parts together and passes the time on to them.

message -> inbox -> sessions, meters, signals -> agenda -> planner -> job (any thread)
                                                              |
setpoint <- batch <- gate and ledger <- outbox <----------- adopt
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridflockd.control import energy, storage
from gridflockd.control.agenda import Agenda
from gridflockd.control.batch import Batch
from gridflockd.control.commands import Reading, Registration
from gridflockd.control.curves import FOREVER, to_ms
from gridflockd.control.feeds import Intervals
from gridflockd.control.history import History, Totals
from gridflockd.control.inbox import SUBSCRIPTIONS, Inbox
from gridflockd.control.job import Job, Outcome
from gridflockd.control.ledger import Ledger
from gridflockd.control.meters import Meters
from gridflockd.control.outbox import Outbox
from gridflockd.control.planner import CLOCK_STEP_MS, Planner
from gridflockd.control.records import Finished, Message, Record, Rejection, Setpoint
from gridflockd.control.sessions import Sessions
from gridflockd.control.settings import Settings, SiteSettings
from gridflockd.control.signal_desk import SignalDesk
from gridflockd.control.signals import Signals
from gridflockd.control.table import Table
from gridflockd.control.views import Views

_STEP_BATCH = 10_000


class Controller:
    """Times are Unix seconds. Only `Job.solve` may be called from another thread.

    A controller that is not `durable` keeps no note of what would have to be stored.
    """

    subscriptions = SUBSCRIPTIONS

    def __init__(self, settings: Settings, *, durable: bool = True) -> None:
        self.settings = settings
        self.feed_topics = tuple(dict.fromkeys(feed.topic for feed in settings.feeds.values()))
        table = self._table = Table(durable=durable)
        signals = self._signals = Signals(settings)
        agenda = self._agenda = Agenda(table)
        ledger = self._ledger = Ledger(table, signals)
        outbox = self._outbox = Outbox(settings, table, signals, ledger, agenda)
        history = self._history = History(settings)
        planner = self._planner = Planner(settings, table, signals, ledger, outbox, agenda, history)
        self._sessions = Sessions(settings, table, signals, ledger, outbox, agenda)
        self._meters = Meters(settings, table, ledger, outbox, agenda)
        self._desk = SignalDesk(settings, signals, agenda, planner)
        self._inbox = Inbox(settings, table, self._sessions, self._meters, self._desk, outbox)
        self.forecast = planner.forecast
        self.views = Views(settings, table, signals, planner.latest, history, self._inbox)
        self._now = 0
        self._boundary_ms = 0
        self._learnt = 0
        self._saved_memo = self._memo()

    # Input

    def receive(
        self,
        topic: str,
        payload: bytes,
        now: float,
        retained: bool = False,
        *,
        received_at: float | None = None,
    ) -> list[Message]:
        """Act on a message that has been committed, and return its acks.

        The topic lacks the prefix; that of a feed starts with a slash instead. Session ids are
        made up from `received_at`, so a message that is fed again after a crash gets the same one.
        """
        self._sessions.id_seed = now if received_at is None else received_at
        return self._inbox.receive(topic, payload, self._clock(now), retained=retained)

    def register(self, device: str, registration: Registration, now: float) -> str:
        """Returns the session's id. Raises Rejected, as do `meter` and `signal`."""
        self._sessions.id_seed = now
        return self._sessions.register(device, registration, self._clock(now), None, retained=False)

    def meter(self, device: str, reading: Reading, now: float) -> None:
        self._meters.check(reading, self._clock(now))
        if (row := self._sessions.find(device, None)) is not None:
            self._meters.read(row, reading, self._now, retained=False)

    def unregister(self, device: str, now: float) -> None:
        if (row := self._sessions.find(device, None)) is not None:
            self._sessions.unregister(row, None, None, self._clock(now), retained=False)

    def signal(self, name: str, intervals: Intervals, now: float) -> None:
        self._desk.update(name, intervals, self._clock(now))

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
        if moment >= self._boundary_ms:
            self._start_slot(moment)
        if moment >= self._agenda.everyone_ms:
            self._agenda.everyone, self._agenda.everyone_ms = True, FOREVER
        self._planner.relieve(moment)
        self._outbox.tick(moment)
        self._learn_finished()
        self._table.tidy()

    def next_due(self, now: float) -> float:
        """When `tick` next has something to do."""
        due = min(self._meters.due_ms, self._outbox.due_ms) / 1000
        return max(min(due, self.next_plan_due(now)), now)

    def next_plan_due(self, now: float) -> float:
        """When time alone next calls for a plan."""
        boundary = (now // self.settings.slot_s + 1) * self.settings.slot_s
        due = min(self._sessions.due_ms, self._agenda.everyone_ms) / 1000
        return max(min(due, boundary), now)

    # Planning

    @property
    def needs_plan(self) -> bool:
        return self._planner.can_start(self._now)

    @property
    def plan_is_urgent(self) -> bool:
        return self._planner.is_urgent(self._now)

    def snapshot(self, now: float) -> Job | None:
        """A job, if there is one that can start. It must be adopted or reported as failed."""
        self.tick(now)
        return self._planner.start(self._now)

    def adopt(self, outcome: Outcome, now: float) -> None:
        self.tick(now)
        self._planner.adopt(outcome, self._now)

    def plan_failed(self, job: Job, reason: str, now: float) -> None:
        """Give up on a job. The next one does without the optimiser."""
        self._clock(now)
        self._planner.abandon(job, reason)

    # Output

    def next_setpoints(self, now: float, limit: int = 500) -> Batch:
        """The most urgent setpoints, which from now on count as published.

        Store `take_changes()`, publish the batch, and wait until the broker has it before asking
        for the next. If that fails, call `republish_all`.
        """
        self.tick(now)
        return self._outbox.next_batch(self._now, limit)

    def republish_all(self, now: float) -> None:
        self._meters.give_grace(self._clock(now))
        self._outbox.repeat_all(self._now)

    def step(self, now: float) -> list[Setpoint]:
        """Tick, plan and issue, all at one moment and in this thread."""
        setpoints: list[Setpoint] = []
        while True:
            while job := self.snapshot(now):
                self.adopt(job.solve(), now)
            while batch := self._outbox.next_batch(self._now, _STEP_BATCH):
                setpoints += batch.setpoints
            if not self.needs_plan:
                return setpoints

    def status(self, now: float) -> dict[str, Any]:
        return self.views.status(now)

    @property
    def rejected(self) -> int:
        return self._inbox.rejected

    def take_rejections(self) -> list[Rejection]:
        rejections = list(self._inbox.rejections)
        self._inbox.rejections.clear()
        return rejections

    # Storage

    @property
    def unsaved(self) -> int:
        """How many records wait for `take_changes`."""
        waiting = (self._table.unsaved, self._sessions.departures.unsaved, self._desk.unsaved)
        return sum(map(len, waiting))

    def take_changes(self) -> list[Record]:
        """All that has changed since the last call. It must be stored whole or not at all."""
        names, self._desk.unsaved = self._desk.unsaved, set()
        records = storage.device_records(self._table, self._signals.tree)
        records += storage.departure_records(self._sessions.departures)
        records += storage.signal_records(self._signals, names)
        if (memo := self._memo()) != self._saved_memo:
            self._saved_memo = memo
            records.append(Record("planner", "memo", memo))
        return records

    def take_finished(self) -> list[Finished]:
        self._learn_finished()
        finished, self._sessions.finished, self._learnt = self._sessions.finished, [], 0
        return finished

    def restore(self, records: Iterable[Record], now: float) -> None:
        """Take in stored records, in any number of calls, before anything else."""
        table, signals = self._table, self._signals
        for kind, key, value in records:
            if value is None:
                continue
            if kind == "device":
                row = storage.restore_device(table, signals.tree, key, value)
                self._outbox.batches = max(self._outbox.batches, value.get("batch", 0))
                if value["site"] not in signals.tree.node_of:
                    self.views.note_lost_site(value["site"], table.departure_ms.item(row))
            elif kind == "departure":
                storage.restore_departure(self._sessions.departures, key, value)
            elif kind == "signal" and self.settings.signal_units(key):
                storage.restore_signal(signals, key, value)
            elif kind == "planner":
                self._planner.latest.plan_id = value["plan_id"]
                self._history.peak_kw = value["peak_kw"]
                self._history.peak_month = value["peak_month"]
        self._sessions.due_ms = 0
        self._ledger.forget()
        agenda = self._agenda
        agenda.everyone = agenda.limits_moved = agenda.may_need_relief = table.sessions > 0

    def learn(self, finished: Iterable[Finished]) -> None:
        """Teach the forecast these sessions."""
        rows = [(each.arrival, each.ended_at, each.drawn_kwh, each.power_kw) for each in finished]
        if rows and self.settings.forecast:
            self.forecast.learn(*np.array(rows).T)

    def _memo(self) -> dict[str, Any]:
        return {
            "plan_id": self._planner.latest.plan_id,
            "peak_kw": self._history.peak_kw,
            "peak_month": self._history.peak_month,
        }

    def _learn_finished(self) -> None:
        if len(finished := self._sessions.finished) > self._learnt:
            self.learn(finished[self._learnt :])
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
        table.counted_ms[rows] = table.steady_ms[rows] = now
        for column in (table.read_ms, table.floor_ms, table.sent_ms, table.switched_ms):
            column[rows] = np.where(column[rows] > 0, column[rows] - (before - now), 0)
        self._boundary_ms, self._history.opened = now, None
        self._ledger.forget()
        self._planner.start_over()
        self._meters.give_grace(now)
        self._outbox.mark(rows, now)

    def _start_slot(self, now: int) -> None:
        table, slot = self._table, to_ms(self.settings.slot_s)
        self._boundary_ms = (now // slot + 1) * slot
        running = float(energy.uncounted(table, table.stage.nonzero()[0], now)[0].sum())
        totals = Totals(now, table.asked_total_kwh + running, self._meters.measured_total_kwh)
        past = self._signals.conditions((now // slot - 1) * slot / 1000, now // slot * slot / 1000)
        share = np.diff(past.edges_ms) / slot
        price = None if past.price is None else float(past.price @ share)
        metered = bool(table.read_ms.any())
        self._history.close(totals, float(past.demand_kw @ share), price, metered=metered)
        self._sessions.departures.expire(now)
        if self.settings.overstay_hours:
            self._sessions.end_served_overstays(now)
        self._agenda.everyone |= table.sessions > 0


def warm_up() -> None:
    """Run every kernel that a plan may need, so that no device waits for one to compile."""
    limited = Settings(limit_kw=9, sites={"site": SiteSettings(limit_kw=7)}, min_on_minutes=10)
    now = 1e9
    yesterday, hours = now - 86_400 + 7 * np.arange(1.0, 2000), now + 3600 * np.arange(5.0)
    for settings, site in ((Settings(), None), (limited, "site")):
        controller = Controller(settings, durable=False)
        controller.forecast.learn(yesterday, yesterday + 9000, 0.01, 0.01)
        for turn in range(4):
            for car in range(3):
                stay = ((None, now + 5000 + 3000 * car),)
                wish = Registration(stay, 1 + car, 7, 2 * turn, site, priority=car % 2)
                controller.register(f"{turn} {car}", wish, now + turn)
            if turn == 2:
                prices = Intervals(hours[:-1], hours[1:], hours[1:] % 7)
                controller.signal("price", prices, now + turn)
            if turn == 3 and (job := controller.snapshot(now + turn)):
                controller.plan_failed(job, "a rehearsal of the fallback", now + turn)
            controller.step(now + turn)
