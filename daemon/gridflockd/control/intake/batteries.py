"""A battery's readings: what it holds, and whether its discharge can be leaned on.

A reading vouches for a discharge only until the next one is late. So a battery that stops, goes
silent or runs empty takes its room away within one reading.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Ints, Pieces, to_milliwatt
from gridflockd.control.base.envelopes import beyond, combined, higher, steady
from gridflockd.control.base.fitting import unbroken
from gridflockd.control.base.inputs import Reading
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake import readings
from gridflockd.control.intake.clocks import TIMELY_MS
from gridflockd.control.setpoints.discharge import Discharges
from gridflockd.control.setpoints.exports import LONGEST_GAP_MS, patience_ms
from gridflockd.control.signals.signals import Signals

_USUAL_GAP_MS = 10_000
_GAPS_KEPT = 6
_LAGGING_MS = 20_000
"""A battery that gives under half of its discharge for so long is not counted on."""
_DOUBT_MS = 900_000
_BELOW_NOISE = 0.98
"""Of a reading that is short of the setpoint, so much is support."""
_NOISE = 0.1
"""A reading that falls short by less is expected again for as long as a doubt lasts."""
_WORTH_A_SETPOINT = 0.01
_SAME_MILLIWATT = 1000
_MOST_DRIFT, _LEAST_DRIFT = 0.02, 0.002
"""As shares of the capacity."""


@dataclass(slots=True)
class _Watch:
    """One session's readings of power."""

    registered_ms: int
    read_ms: int = 0
    net_kwh: float = 0.0
    lagging_ms: int = FOREVER
    steady_share: float = 1.0
    dipped_ms: int = 0
    """When noise last took support away. It has left that share of the setpoint."""
    gaps_ms: deque[int] = field(default_factory=lambda: deque(maxlen=_GAPS_KEPT))

    @property
    def gap_ms(self) -> int:
        """The longest gap but one, which neither an extra reading nor an outage moves."""
        gaps = sorted(self.gaps_ms) or [_USUAL_GAP_MS]
        return gaps[-2] if len(gaps) > 2 else gaps[-1]


class Batteries:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        discharges: Discharges,
        pending: PendingChanges,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._discharges = discharges
        self._pending = pending
        self._watches: dict[int, _Watch] = {}
        self.due_ms = FOREVER

    def take(self, row: int, reading: Reading, at: int, now: int) -> readings.News:
        table, rows = self._table, np.array([row])
        watch = self._watches.get(row)
        if watch is None or watch.registered_ms != table.registered_ms[row]:
            watch = _Watch(table.registered_ms.item(row), net_kwh=table.net_kwh.item(row))
            self._watches[row] = watch
        energy.count(table, rows, now)
        before_kwh, power_kw = table.stored_kwh.item(row), readings.take_signed(table, row, reading)
        if power_kw is not None:
            self._integrate(row, power_kw, min(at - watch.read_ms, LONGEST_GAP_MS), at)
            self._confirm(row, watch, power_kw, at, now)
        if reading.soc_percent is not None and now - at <= TIMELY_MS:
            self._set_level(row, reading.soc_percent)
        self._end_support_in_time(row, now)
        credit_kwh, watch.net_kwh = table.net_kwh.item(row) - watch.net_kwh, table.net_kwh.item(row)
        return readings.News(credit_kwh, self._is_off_plan(row, before_kwh))

    def tick(self, now: int) -> None:
        """A battery that is late with a reading while it should feed is not counted on."""
        if now < self.due_ms:
            return
        table = self._table
        rows = ((table.vouched_ms > 0) & (table.vouched_ms <= now)).nonzero()[0]
        self._discharges.withdraw(rows)
        table.vouched_ms[rows] = 0
        self._depend(rows[(table.told_feed_milliwatt[rows] > 0) & table.live()[rows]], on=False)
        self.due_ms = int(table.vouched_ms.min(where=table.vouched_ms > 0, initial=FOREVER))

    def step_back(self, now: int) -> None:
        self._watches.clear()
        self._table.doubted_ms[:] = 0
        self._table.vouched_ms[self._table.vouched_ms > 0] = self.due_ms = now

    def _integrate(self, row: int, power_kw: float, span_ms: int, at: int) -> None:
        """Where the setpoint has stood for a while, the reading takes its place."""
        table = self._table
        settled_ms = table.turned_ms.item(row) + self._settings.reaction_ms
        hours = max(min(span_ms, at - settled_ms, at - table.registered_ms.item(row)), 0) / HOUR_MS
        told_kw, efficiency = (
            charge.told_milliwatt(table, np.array([row])).item() / KW,
            table.efficiency.item(row),
        )
        real, asked = (min(kw * efficiency, kw / efficiency) for kw in (power_kw, told_kw))
        if not np.isnan(stored_kwh := table.stored_kwh.item(row)):
            charge.correct(
                table, row, stored_kwh + (real - asked) * hours, (power_kw - told_kw) * hours
            )

    def _set_level(self, row: int, soc_percent: float) -> None:
        """A whole percentage only bounds the estimate, which is finer."""
        table = self._table
        per_percent, stored_kwh = table.capacity_kwh.item(row) / 100, table.stored_kwh.item(row)
        read_kwh = soc_percent * per_percent
        coarse = soc_percent == round(soc_percent) and 0 < soc_percent < 100
        if coarse and abs(stored_kwh - read_kwh) < 2 * per_percent:
            read_kwh = min(max(stored_kwh, read_kwh - per_percent / 2), read_kwh + per_percent / 2)
        charge.correct(table, row, read_kwh)

    def _is_off_plan(self, row: int, before_kwh: float) -> bool:
        """Near a level that matters, less of a difference is worth a plan."""
        table, rows = self._table, np.array([row])
        stored_kwh, capacity_kwh = table.stored_kwh.item(row), table.capacity_kwh.item(row)
        if np.isnan(before_kwh):
            return not np.isnan(stored_kwh)
        energy.credit(table, row, 0.0, stored_kwh - before_kwh)
        told = charge.told_milliwatt(table, rows).item()
        levels = [charge.floor_kwh(table, rows).item()] * (told < 0)
        levels += [charge.target_kwh(table, rows).item(), capacity_kwh] * (told > 0)
        near_kwh = min((abs(level - stored_kwh) / 5 for level in levels), default=np.inf)
        tolerance_kwh = min(max(near_kwh, _LEAST_DRIFT * capacity_kwh), _MOST_DRIFT * capacity_kwh)
        return bool(abs(table.drift_kwh.item(row)) > tolerance_kwh)

    def _confirm(self, row: int, watch: _Watch, power_kw: float, at: int, now: int) -> None:
        table, rows = self._table, np.array([row])
        if 0 < watch.read_ms < at:
            watch.gaps_ms.append(at - watch.read_ms)
        watch.read_ms, table.battery_kw[row] = at, power_kw
        asked_kw = charge.asked_powers(table, rows, at).high.item()
        lagging = asked_kw < 0 and power_kw > asked_kw / 2
        watch.lagging_ms = min(watch.lagging_ms, at) if lagging else FOREVER
        if at - watch.lagging_ms >= _LAGGING_MS:
            table.doubted_ms[row] = now + _DOUBT_MS
        elif asked_kw < 0 and not lagging:
            table.doubted_ms[row] = 0
        timeout_s = self._settings.battery_timeout_seconds
        until = at + (round(timeout_s * 1000) if timeout_s else patience_ms(watch.gap_ms))
        vouches = until > now and bool(timeout_s or watch.gap_ms <= LONGEST_GAP_MS)
        self._depend(rows, on=vouches and table.doubted_ms.item(row) <= now)
        if not self._signals.tree.under_limit[table.node[row]]:
            return
        table.vouched_ms[row], self.due_ms = until, min(self.due_ms, until)
        self._support(rows, watch, int(to_milliwatt(np.array(-power_kw * vouches)).clip(0)), now)

    def _support(self, rows: Ints, watch: _Watch, fed_milliwatt: int, now: int) -> None:
        """It falls with the reading at once, and rises when that is worth new setpoints."""
        table, row, discharges = self._table, int(rows[0]), self._discharges
        if not table.support[row] and not (table.leaned_on[row] and fed_milliwatt):
            return
        told = table.told_feed_milliwatt.item(row)
        share = watch.steady_share if 0 <= now - watch.dipped_ms < _DOUBT_MS else 1.0
        if fed_milliwatt < told * share - _SAME_MILLIWATT:
            share = fed_milliwatt / told * _BELOW_NOISE
        level = np.array([int(told * share)])
        support = discharges.support(rows, now)
        if support.at(now, 1)[0] > fed_milliwatt + _SAME_MILLIWATT:
            discharges.cap_support(rows, steady(level, now, FOREVER), now)
            if share > 1 - _NOISE:
                watch.steady_share, watch.dipped_ms = share, now
        elif table.leaned_on[row] and table.dependable[row]:
            granted = table.pieces.load(table.feed_granted[rows])
            held = combined(charge.feeding(table, rows), granted, np.minimum)
            offered = self._until_empty(row, unbroken(held, now, level))
            gain = beyond(offered, support)
            if (gain.power > _WORTH_A_SETPOINT * offered.power.max(initial=0)).any():
                discharges.raise_support(rows, higher(support, offered))

    def _end_support_in_time(self, row: int, now: int) -> None:
        if self._table.support[row]:
            support = self._discharges.support(rows := np.array([row]), now)
            lasting = self._until_empty(row, support)
            if support.hours(1)[0] - lasting.hours(1)[0] > _USUAL_GAP_MS / HOUR_MS:
                self._discharges.cap_support(rows, lasting, now)

    def _until_empty(self, row: int, feed: Pieces) -> Pieces:
        table = self._table
        spare_kwh = table.stored_kwh.item(row) - charge.floor_kwh(table, np.array([row])).item()
        power_kw = feed.power / KW / table.efficiency.item(row)
        each_kwh = power_kw * (feed.end - feed.start) / HOUR_MS
        left_ms = np.ceil((spare_kwh - each_kwh.cumsum() + each_kwh) / power_kw * HOUR_MS)
        end = np.minimum(feed.end, feed.start + left_ms).astype(np.int64)
        return Pieces(feed.owner, feed.start, end, feed.power)[end > feed.start]

    def _depend(self, rows: Ints, *, on: bool) -> None:
        table = self._table
        rows = rows[table.dependable[rows] != on]
        table.dependable[rows] = on
        self._pending.devices_changed(rows[self._signals.tree.under_limit[table.node[rows]]])
