"""Which readings count, and which devices have gone quiet."""

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, Ints, set_back, to_ms
from gridflockd.control.base.inputs import Reading, Rejected
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake import readings
from gridflockd.control.intake.batteries import Batteries
from gridflockd.control.intake.clocks import FUTURE_MS, TIMELY_MS, taken_ms
from gridflockd.control.planning import adoption
from gridflockd.control.planning.margins import margin_ms
from gridflockd.control.setpoints.queue import SetpointQueue

_OLD_MS = HOUR_MS
_MISSED_READINGS = 3


class Meters:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        queue: SetpointQueue,
        pending: PendingChanges,
        batteries: Batteries,
    ) -> None:
        self._settings = settings
        self._table = table
        self._queue = queue
        self._pending = pending
        self._batteries = batteries
        self._silence_ms = min(to_ms(settings.silence_minutes * 60), FOREVER // 16)
        self._woken: set[int] = set()
        self._hearing_since_ms = 0
        self.listening = True
        self.due_ms = FOREVER
        self.measured_total_kwh = 0.0

    def read(self, row: int, reading: Reading, now: int, *, retained: bool) -> bool:
        """Take in a reading, unless it is old, repeated or out of order. True if it is live.

        Raises Rejected.
        """
        table, last = self._table, self._table.read_ms.item(row)
        if not last and abs(reading.power_kw or 0.0) > self._settings.max_power_kw:
            raise Rejected(
                f"power_kw: {reading.power_kw:g} is above the ceiling of "
                f"{self._settings.max_power_kw:g} kW; is it in watts?"
            )
        if (at := taken_ms(table, row, reading, now, retained=retained)) is None:
            raise Rejected("at: is more than 5 minutes in the future; check the device's clock")
        if last > now + FUTURE_MS:  # The clock was set back while the daemon was down.
            last = at - 1
        if not self._is_news(row, reading, (last, at), now - _OLD_MS if retained else 0):
            return False
        table.read_ms[row] = at = max(at, last)
        table.touch(row)
        self._hear(row, at - last if last else None, now)
        if table.has_batteries and table.discharge_milliwatt[row]:
            self._act(row, self._batteries.take(row, reading, at, now), now)
        elif last:
            # While the daemon was away, a simple device heard nothing of its schedule's steps.
            fair = last >= self._hearing_since_ms
            self._act(row, readings.take(table, row, reading, (last, at), now, fair=fair), now)
        else:
            readings.take_first(table, row, reading, at, now)
            automatic = self._settings.departure_margin_minutes == "auto"
            if table.soc_gap_kwh[row] or (
                automatic and table.slowness[row] and not self._can_stay(row)
            ):
                self._pending.device_changed(row)
        return now - at <= TIMELY_MS

    def tick(self, now: int) -> None:
        if now < self.due_ms:
            return
        table = self._table
        woken = np.array(sorted(self._woken), dtype=np.int64)
        self._woken.clear()
        self._wake(woken[table.silent[woken] & table.live()[woken]], now)
        if self.listening:
            self._silence((table.quiet_ms <= now).nonzero()[0], now)
        self.due_ms = int(table.quiet_ms.min(initial=FOREVER)) if self.listening else FOREVER

    def give_grace(self, now: int) -> None:
        """Start every wait afresh, after a time in which readings could not have been heard."""
        table, self._hearing_since_ms = self._table, now
        rows = ((table.read_ms > 0) & table.live() & ~table.silent).nonzero()[0]
        patience = np.maximum(self._silence_ms, _MISSED_READINGS * table.cadence_ms[rows])
        table.quiet_ms[rows] = now + patience
        self.due_ms = now if self._woken else int(table.quiet_ms.min(initial=FOREVER))

    def stop(self, rows: Ints) -> None:
        """These sessions have ended, so no more readings are expected."""
        self._table.quiet_ms[rows] = FOREVER
        readings.forget_power(self._table, rows)

    def step_back(self, rows: Ints, before: int, now: int) -> None:
        self._table.read_ms[rows] = set_back(self._table.read_ms[rows], before - now)
        self.give_grace(now)

    def _can_stay(self, row: int) -> bool:
        """A large fleet keeps a plan that is already over by the margin that a meter brings."""
        table, settings = self._table, self._settings
        if table.sessions <= settings.replan_all_devices:
            return False
        plan = table.pieces.load_one(table.target.item(row))
        due_ms = table.departure_ms[row] - margin_ms(settings, table, np.array([row])).item()
        return bool(plan and plan[-1][1] <= due_ms)

    def _hear(self, row: int, gap: int | None, now: int) -> None:
        table = self._table
        if gap is None:
            cadence = self._silence_ms * 4 // _MISSED_READINGS
        else:
            cadence = max(min(gap, HOUR_MS), table.cadence_ms.item(row) // 2)
        table.cadence_ms[row] = cadence
        table.quiet_ms[row] = quiet = now + max(self._silence_ms, _MISSED_READINGS * cadence)
        self.due_ms = min(self.due_ms, quiet)
        if table.silent[row]:
            self._woken.add(row)
            self.due_ms = now
        else:
            self._queue.heard_from(row)

    def _wake(self, rows: Ints, now: int) -> None:
        if len(rows):
            self._queue.regain_contact(rows, now)
            self._changed(rows)
            self._pending.devices_left(rows)
            self._queue.mark(rows, now)

    def _silence(self, rows: Ints, now: int) -> None:
        """From now on these devices keep what they hold, and the others are planned around it."""
        table = self._table
        untold = table.untold[rows]
        table.quiet_ms[rows] = np.where(untold, now + self._silence_ms, FOREVER)
        rows = rows[~untold]
        if not len(rows):
            return
        self._queue.lose_contact(rows, now)
        adoption.keep_held(table, rows)
        readings.forget_power(table, rows)
        self._changed(rows)
        for node in np.unique(table.node[rows]).tolist():
            self._pending.room_changed(node)

    def _changed(self, rows: Ints) -> None:
        self._table.revise(rows)
        self._table.touch_all(rows)
        self._pending.devices_changed(rows)

    def _is_news(self, row: int, reading: Reading, span: tuple[int, int], oldest: int) -> bool:
        table, (last, at) = self._table, span
        if at < max(table.floor_ms.item(row), oldest):
            return False
        if reading.at is None or at > last:
            return True
        highest_kwh = max(table.register_kwh.item(row), table.stray_kwh.item(row))
        return at == last and (reading.total_kwh is None or reading.total_kwh > highest_kwh)

    def _act(self, row: int, news: readings.News, now: int) -> None:
        self.measured_total_kwh += news.credit_kwh
        if news.replan:
            self._pending.device_changed(row)
        if news.resend:
            self._queue.mark(np.array([row]), now)
