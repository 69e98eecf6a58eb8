"""Between plans: batteries follow their main meters, their discharge is held to export limits, and
the room that a confirmed discharge makes is handed out.

A main meter less the batteries' power is the rest of the load. While a battery changes over, that
is known only within bounds, and the figure in use moves only as far as those force it to. So a
battery never chases its own step.
"""

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Flags, Floats, Ints, sum_by
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.planning import adoption
from gridflockd.control.planning.job import Job
from gridflockd.control.planning.storage.handout import hand_out
from gridflockd.control.setpoints.exports import Exports
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.signals import Signals

_CATCH_UP_MS = 120_000
_MISSED_MILLIWATT = KW
"""A car that has had to wait for so much room is planned again this soon. Less is a crumb."""
_FALL_KW = 0.005
_RISE_KW, _RISE_SHARE = 0.05, 0.02
"""Noise in the load is met by importing a little, rather than by a setpoint for each reading."""


class Steering:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        meters: MainMeters,
        queue: SetpointQueue,
        pending: PendingChanges,
    ) -> None:
        self._reaction_ms = settings.reaction_ms
        self._table = table
        self._signals = signals
        self._meters = meters
        self._queue = queue
        self._pending = pending
        self._exports = Exports(settings, table, signals)
        self._guarded = signals.tree.below(self._exports.limited)
        self._started = False
        self._rest_kw: dict[int, float] = {}
        self._read_sessions: dict[int, int] = {}
        self._stirred = np.ones(signals.tree.size, dtype=bool)

    @property
    def due_ms(self) -> int:
        if not self._table.has_batteries:
            return FOREVER
        return 0 if self._stirred.any() or self._queue.discharges.raised else self._exports.due_ms

    def planned(self, job: Job, rows: Ints, now: int) -> None:
        """A job's plans for these rows have been adopted, and nothing has been told yet."""
        self._stirred |= job.touched | job.loosened | job.full
        self._stirred[nodes := self._table.node[rows]] = True
        # The job has not seen what was confirmed while it ran.
        self._queue.discharges.raised.update(nodes[self._table.support[rows] != 0].tolist())
        self.tick(now)

    def step_back(self) -> None:
        self._stirred[:] = True

    def device_read(self, row: int) -> None:
        """Under a limit on export, a car's first reading shows that its load can be planned on."""
        table, node = self._table, self._table.node.item(row)
        if self._guarded[node] and not table.discharge_milliwatt[row]:
            self._stirred[node] = True
            if self._read_sessions.get(row) != table.registered_ms[row]:
                self._read_sessions[row] = table.registered_ms.item(row)
                self._pending.device_changed(row)

    def meter_read(self, node: int, now: int) -> None:
        table, meter = self._table, self._meters.of.get(node)
        if meter is None or not meter.loads:
            return
        low = high = meter.power_kw
        if meter.main:
            rows = self._meters.rows_under(node)
            powers = charge.powers(table, rows[self._is_battery(rows)], now, self._reaction_ms)
            low, high = low - float(powers.high.sum()), high - float(powers.low.sum())
        before = self._rest_kw.get(node)
        if before is None or low > before + _RISE_KW + _RISE_SHARE * abs(before):
            self._rest_kw[node] = low
        elif high < before - _FALL_KW:
            self._rest_kw[node] = high
        self._stirred[node] |= self._rest_kw[node] != before

    def tick(self, now: int) -> None:
        if now < self.due_ms:
            return
        if not self._started:  # Meters were not followed while there was no battery.
            self._started = True
            for node in self._meters.of.keys() - self._rest_kw.keys():
                self.meter_read(node, now)
        if now >= self._exports.due_ms:
            self._stirred |= self._guarded | self._signals.tree.has_lines
            self._exports.due_ms = FOREVER
        live = {node: kw for node, kw in self._rest_kw.items() if self._meters.of[node].loads}
        self._rest_kw, rows = live, self._stirred_rows()
        self._stirred[:] = False
        if len(rows):
            self._steer(rows, now)
        if self._queue.discharges.raised:
            self._hand_out(now)

    def _hand_out(self, now: int) -> None:
        table, raised = self._table, self._queue.discharges.raised
        nodes = np.isin(np.arange(self._signals.tree.size), list(raised))
        raised.clear()
        rows, pieces = hand_out(table, self._signals, nodes, self._reaction_ms, now)
        before = table.pieces.load(table.target[rows]).at(now, len(rows))
        if (pieces.at(now, len(rows)) > before + _MISSED_MILLIWATT).any():
            self._pending.review_by(now + _CATCH_UP_MS)
        self._queue.mark(adoption.amend(table, rows, pieces, now), now)
        self._queue.retry_waiting()

    def _steer(self, rows: Ints, now: int) -> None:
        table = self._table
        steered = self._follow(rows[(table.follow_ms[rows] > now) & ~table.silent[rows]], now)
        granted = self._exports.grant(rows, self._rest_kw, now)
        self._queue.discharges.cap_support(rows, table.pieces.load(table.feed_tenable[rows]), now)
        self._queue.mark(np.union1d(steered, granted), now)

    def _is_battery(self, rows: Ints | slice = slice(None)) -> Flags:
        """Also a device that has been one, for as long as it may be feeding."""
        table = self._table
        return np.asarray(table.discharge_milliwatt[rows] | table.feed_held[rows] != 0)

    def _stirred_rows(self) -> Ints:
        """All batteries that share a meter or a limit on export with a stirred node."""
        tree = self._signals.tree
        shared = (
            self._exports.limited | self._signals.demands.main | (tree.limited & tree.has_lines)
        )
        nodes = tree.below(tree.above(self._stirred.nonzero()[0]) & shared) | self._stirred
        return (nodes[self._table.node] & self._is_battery()).nonzero()[0]

    def _follow(self, rows: Ints, now: int) -> Ints:
        """Share out what brings each main meter to zero, by what each battery may do, and then what
        keeps its limit on export. Returns the rows whose charging has changed."""
        table, tree = self._table, self._signals.tree
        if not len(rows):
            return rows
        rest = np.full(tree.size, np.nan)
        rest[list(self._rest_kw)] = list(self._rest_kw.values())
        meter = tree.nearest(self._signals.demands.main)[table.node[rows]]
        known = (meter >= 0) & ~np.isnan(rest[meter])
        rows, meter = rows[known], meter[known]
        others = self._is_battery()
        others[rows] = False
        beside = tree.totals(table.node[others], charge.told_milliwatt(table)[others])
        zero = -(rest[meter] * KW + beside[meter])
        stored, efficiency = charge.stored_kwh(table, rows, now), table.efficiency[rows]
        space_kwh = (table.capacity_kwh[rows] - stored) / efficiency
        spare_kwh = (stored - charge.floor_kwh(table, rows)) * efficiency
        least = -table.follow_feed_milliwatt[rows] * (spare_kwh > NEGLIGIBLE_KWH)
        top = table.rated_milliwatt[rows] * (space_kwh > NEGLIGIBLE_KWH)
        top *= charge.is_stationary(table, rows)
        most = table.follow_draw_milliwatt[rows].clip(least, top)
        power = _towards(zero, meter, most.clip(None, 0), least, most)
        power = _towards(zero - self._exports.limit_kw[meter] * KW, meter, power, power, top)
        power *= abs(power) >= table.min_milliwatt[rows]
        lasts_ms = np.where(power > 0, space_kwh, spare_kwh) / abs(power).clip(1) * KW * HOUR_MS
        end = np.minimum(now + np.where(power, lasts_ms, 0), table.follow_ms[rows])
        return adoption.steer(table, rows, power, now, end.astype(np.int64))


def _towards(total: Floats, meter: Ints, power: Ints, least: Ints, most: Ints) -> Ints:
    """The powers, each moved by one share of its range, so that those of a meter add up to this."""
    meters = int(meter.max(initial=0)) + 1
    lacking = total - sum_by(meter, power, meters)[meter]
    reach = np.where(lacking > 0, most - power, power - least)
    share = (lacking / sum_by(meter, reach, meters)[meter].clip(1)).clip(-1, 1)
    return np.asarray(power + (reach * share).astype(np.int64))
