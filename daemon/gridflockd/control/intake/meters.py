"""Meter readings: the energy really drawn, the power a car really takes, and who has gone quiet."""

from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Ints, set_back, to_ms
from gridflockd.control.base.inputs import Reading, Rejected
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.car_model import judge_energy, judge_power
from gridflockd.control.planning import adoption
from gridflockd.control.setpoints.queue import SetpointQueue

FUTURE_MS = 300_000
"""How far ahead of ours a device's clock may be."""
_TIMELY_MS = 90_000
_OLD_MS = HOUR_MS
_SAME_POWER = 0.03
_MISSED_READINGS = 3
_JITTER_KWH = 1.0
_DRIFT_KWH = 0.05
_SMALLEST_BATTERY_KWH = 50.0


class _Asked(NamedTuple):
    """What setpoints asked for between two readings."""

    kwh: float
    hours: float
    exact: bool


class Meters:
    def __init__(
        self, settings: Settings, table: DeviceTable, queue: SetpointQueue, pending: PendingChanges
    ) -> None:
        self._settings = settings
        self._table = table
        self._queue = queue
        self._pending = pending
        self._silence_ms = min(to_ms(settings.silence_minutes * 60), FOREVER // 16)
        self._woken: set[int] = set()
        self._hearing_since_ms = 0
        self.listening = True
        self.due_ms = FOREVER
        self.measured_total_kwh = 0.0

    def check(self, reading: Reading, now: int) -> None:
        if reading.at and not reading.local and to_ms(reading.at) > now + FUTURE_MS:
            raise Rejected("at: is more than 5 minutes in the future; check the device's clock")
        if reading.power_kw is not None and abs(reading.power_kw) > self._settings.max_power_kw:
            raise Rejected(
                f"power_kw: {reading.power_kw:g} is above the ceiling of "
                f"{self._settings.max_power_kw:g} kW; is it in watts?"
            )

    def read(self, row: int, reading: Reading, now: int, *, retained: bool) -> None:
        """Take in a reading, unless it is old, repeated or out of order."""
        table, at = self._table, now if reading.at is None or reading.local else to_ms(reading.at)
        if reading.total_kwh is None:
            return
        last = table.read_ms.item(row)
        if last > now + FUTURE_MS:  # The clock was set back while the daemon was down.
            last = at - 1
        if at < max(last, table.floor_ms.item(row), now - _OLD_MS if retained else 0):
            return
        if at == last and reading.total_kwh <= max(table.register_kwh[row], table.stray_kwh[row]):
            return
        hours = (at - last) / HOUR_MS
        table.read_ms[row] = at
        table.touch(row)
        self._hear(row, at - last if last else None, now)
        if reading.power_kw is not None:
            if last and judge_power(table, row, reading.power_kw, now):
                self._pending.device_changed(row)
            table.measured_kw[row] = max(reading.power_kw, 0.0)
        if not last:
            table.register_kwh[row] = reading.total_kwh
            energy.credit(table, row, self._settle(row, at, now, first=True).kwh)
        elif (gained := self._advance(row, reading.total_kwh, hours)) is not None:
            self._credit(row, gained, last, at, now)
            if reading.power_kw is None and hours > 0:
                table.measured_kw[row] = min(
                    max(gained / hours, 0.0), table.rated_milliwatt[row] / KW * 2
                )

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
        self._table.quiet_ms[rows], self._table.measured_kw[rows] = FOREVER, -1

    def step_back(self, rows: Ints, before: int, now: int) -> None:
        self._table.read_ms[rows] = set_back(self._table.read_ms[rows], before - now)
        self.give_grace(now)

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
        table.measured_kw[rows] = -1
        self._changed(rows)
        for node in np.unique(table.node[rows]).tolist():
            self._pending.room_changed(node)

    def _changed(self, rows: Ints) -> None:
        self._table.revise(rows)
        self._table.touch_all(rows)
        self._pending.devices_changed(rows)

    def _advance(self, row: int, total: float, hours: float) -> float | None:
        """The energy that a new register value adds, or None if it cannot be trusted yet."""
        table = self._table
        step, stray = total - table.register_kwh.item(row), table.stray_kwh.item(row)
        possible = 1.25 * table.rated_milliwatt.item(row) / KW * hours + _DRIFT_KWH
        credible = possible + max(table.energy_kwh.item(row), _SMALLEST_BATTERY_KWH)
        resumed = stray >= 0 and 0 < total - stray <= credible
        if 0 <= step <= credible or (0 < -step < table.leap_kwh[row] and stray < 0):
            gained = step  # A negative step takes back a leap.
        elif resumed:
            gained = total - stray
        elif -step <= _JITTER_KWH and step < 0 and total > table.register_kwh[row] / 2:
            return None
        else:
            table.stray_kwh[row] = total
            return None
        table.register_kwh[row], table.stray_kwh[row] = total, -1
        table.leap_kwh[row] = gained if gained > possible else 0
        return gained

    def _settle(self, row: int, at: int, now: int, *, first: bool = False) -> _Asked:
        """Take what was asked for up to a reading off the row.

        A timely reading counts as taken now, so a device's clock may be a minute off.
        """
        table = self._table
        asked, hours = energy.count_one(table, row, now)
        later, exact = 0.0, True
        if asked > 0 and hours > 0 and now - at > _TIMELY_MS:
            later, exact = self._share_after(row, _Asked(asked, hours, exact), at, now, first=first)
        energy.keep_asked(table, row, later)
        return _Asked((1 - later) * asked, (1 - later) * hours, exact)

    def _share_after(
        self, row: int, asked: _Asked, at: int, now: int, *, first: bool
    ) -> tuple[float, bool]:
        """How much of what was asked for came after a late reading, and whether that is known.

        Replaced setpoints are not kept, so it is known only if the power has stayed the same. What
        precedes a first reading is booked for good, so only what is certain counts as drawn.
        """
        if not first and now - at > _OLD_MS:  # As likely a wrong clock: count nothing twice.
            return 0.0, False
        table = self._table
        told_kw, switched = table.told_milliwatt.item(row) / KW, table.switched_ms.item(row)
        steady = abs(asked.kwh / asked.hours - told_kw) <= _SAME_POWER * told_kw
        exact = switched <= at and now <= table.steady_ms.item(row) and (steady or not told_kw)
        later_h = max((now if told_kw else switched) - at, 0) / HOUR_MS
        if first and not exact:
            return min(
                (now - at) / HOUR_MS * table.rated_milliwatt.item(row) / KW / asked.kwh, 1.0
            ), False
        return min(later_h / asked.hours, 1.0), exact

    def _credit(self, row: int, gained: float, last: int, at: int, now: int) -> None:
        table = self._table
        asked, hours, exact = self._settle(row, at, now)
        energy.credit(table, row, gained, gained - asked * table.uptake.item(row))
        self.measured_total_kwh += gained
        metered, drift = table.metered_kwh.item(row), table.drift_kwh.item(row)
        target = table.energy_kwh.item(row) / table.efficiency.item(row)
        tolerance = max(_DRIFT_KWH, energy.METER_TOLERANCE * target)
        full = metered >= target and table.told_milliwatt[row] > 0
        # While the daemon was away, a simple device heard nothing of its schedule's steps.
        fair = exact and last >= self._hearing_since_ms
        remodelled = fair and judge_energy(table, row, asked, gained, hours, now)
        if remodelled or full or abs(drift) > tolerance:
            self._pending.device_changed(row)
