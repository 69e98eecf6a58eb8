"""The optimum for a whole log, in time and memory that grow linearly with its span.

More than a year of quarter hours is one exact solve. Beyond that, and much sooner for the solvers
that couple slots, the log is planned piece by piece. Where nobody is plugged in, a cut costs
nothing. Elsewhere a piece is planned with the days that follow it, and only its own part is kept.
Batteries are always there, and what they are left with counts at the mean price. Without prices
they end each piece at least as full as they were at the very start.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import gridflock
from gridflockd.control.base.inputs import MAX_PRIORITY
from gridflockd.control.base.phases import wiring_of
from gridflockd.control.planning.request import Storage, plan_fleet
from gridflockd.control.planning.storage.terms import with_both_directions
from gridflockd.control.signals.bills import Peak
from gridflockd.control.signals.signals import Conditions
from gridflockd.files.numbers import Floats
from gridflockd.offline.bills import mean_price, peaks_with_batteries_kw
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging, Storing
from gridflockd.offline.sites import month_of, monthly_peaks_kw


class Pieces(NamedTuple):
    """The slots that are kept of each solve, and the slots after those that it also sees."""

    kept: int
    ahead: int


_EXACT = Pieces(kept=24_000, ahead=1_400)
_COUPLED = Pieces(kept=96, ahead=96)
_MODELLED = Pieces(kept=384, ahead=192)
"""For sites that need a linear programme."""
_SMALLEST_KWH = 1e-9
_NOTES_SHOWN = 3
_LEAST_AHEAD_S = 86_400


class WholePlan(NamedTuple):
    charging: Charging
    notes: list[str]
    storing: Storing


def plan_whole(
    case: Case, progress: Callable[[float], None] | None = None, pieces: Pieces | None = None
) -> WholePlan:
    """`progress` hears of each instant up to which the plan is done."""
    settings = case.settings
    coupled = settings.needs_whole_slots or any(site.peak_price for site in settings.sites.values())
    usual = _MODELLED if case.signals.tree.has_lines or settings.batteries else _EXACT
    planner = _Planner(case, pieces or (_COUPLED if coupled else usual))
    now_s = case.start_s
    while (next_s := planner.next_start(now_s)) is not None:
        now_s = planner.plan_piece(next_s)
        if progress:
            progress(now_s)
    notes = planner.notes[:_NOTES_SHOWN]
    if len(planner.kept) > 2 and (planner.cuts or coupled):
        notes.append(
            f"the log was planned in {len(planner.kept) - 1:,} pieces, so the optimum over all of "
            "it may be a little better"
        )
    return WholePlan(
        Charging.of(np.concatenate(planner.kept)), notes, Storing.of(np.concatenate(planner.stored))
    )


class _Planner:
    def __init__(self, case: Case, pieces: Pieces) -> None:
        self._case, self._log, self._pieces = case, case.sessions, pieces
        self._left_kwh = case.sessions.energy_kwh.copy()
        # Sessions are in order of arrival, so all before searchsorted(t) have left by t.
        self._all_gone_s = np.maximum.accumulate(case.sessions.departure_s)
        self._peaks_kw: defaultdict[str, float] = defaultdict(float)
        self._peaks_kw[month_of(case, case.start_s)] = case.settings.peak_so_far_kw or 0.0
        self._site_peaks_kw = {
            node: monthly_peaks_kw(case, Charging.of([]), node)
            for node, site in enumerate(case.settings.sites.values())
            if site.peak_price
        }
        self._last: tuple[float, float, dict[int, tuple[float, float]]] | None = None
        self.kept = [np.zeros((0, 4))]
        self.stored = [np.zeros((0, 4))]
        self._stored_kwh = np.array([each.stored_kwh for each in case.settings.batteries.values()])
        self.cuts = 0
        self.notes: list[str] = []

    def next_start(self, now_s: float) -> float | None:
        """The first instant from `now_s` on at which somebody is plugged in."""
        if self._case.settings.batteries and len(self._log):
            return now_s if now_s < self._case.end_s else None
        first = int(self._all_gone_s.searchsorted(now_s, side="right"))
        return max(now_s, float(self._log.arrival_s[first])) if first < len(self._log) else None

    def plan_piece(self, start_s: float) -> float:
        """Plan from `start_s`, and return the instant up to which the plan is final."""
        keep_s, seen_s = self._extent(start_s)
        rows = self._plugged_in(start_s, seen_s)
        log = self._log.take(rows)
        arrival_s = np.maximum(log.arrival_s, start_s)
        departure_s = np.minimum(log.departure_s, seen_s)
        # A stay that outlasts the piece leaves its share of the energy for later.
        share = (departure_s - arrival_s) / (log.departure_s - arrival_s)
        stays_ms = np.round(np.append(arrival_s, departure_s) * 1000).astype(np.int64)
        settings = self._case.settings
        conditions = self._case.signals.conditions(start_s, seen_s, stays_ms=stays_ms)
        fleet = gridflock.Fleet(
            (arrival_s - start_s) / 3600,
            (departure_s - start_s) / 3600,
            self._left_kwh[rows] * share,
            log.power_kw,
        )
        devices = gridflock.Devices(
            site=[name if name in settings.sites else None for name in log.site],
            min_power_kw=log.min_power_kw,
            priority=log.priority.astype(np.int64),
            efficiency=settings.efficiency,
            phases=self._case.wiring[rows],
        )
        month = month_of(self._case, start_s)
        conditions = self._with_site_peaks(conditions, start_s, month)
        running = self._running(rows, start_s, self._peaks_kw[month])
        storage = None
        if settings.batteries:
            room, storage = with_both_directions(
                conditions, conditions.signed_room, self._storage()
            )
            conditions = replace(conditions, room=room)
        result = plan_fleet(
            settings, conditions, fleet, devices=devices, running=running, storage=storage
        )
        if storage is not None:
            self._keep_stored(result.battery_segments, storage.batteries, start_s, keep_s)
        self.notes.extend(note for note in result.notes if note not in self.notes)
        self._keep(result.segments, rows, start_s, keep_s)
        self._note_site_peaks(Charging.of(self.kept[-1]), storage and self.stored[-1])
        total_kw = (result.aggregate_kw + conditions.demand_kw)[conditions.edges_s[:-1] < keep_s]
        self._peaks_kw[month] = max(self._peaks_kw[month], float(total_kw.max()))
        self._last = (keep_s, float(total_kw[-1]), self._switched_on(keep_s))
        self.cuts += keep_s < seen_s
        return keep_s

    def _storage(self) -> Storage:
        settings = self._case.settings
        stores = list(settings.batteries.values())
        nodes = [self._case.signals.tree.node_of[each.site] for each in stores]
        worth = np.array([mean_price(self._case, node) for node in nodes], dtype=np.float64)
        batteries = gridflock.Batteries(
            arrival_h=0,
            departure_h=np.inf,
            stored_kwh=self._stored_kwh,
            min_kwh=[each.min_kwh for each in stores],
            max_kwh=[each.capacity_kwh for each in stores],
            target_kwh=np.isnan(worth) * [each.stored_kwh for each in stores],
            charge_kw=[each.power_kw for each in stores],
            discharge_kw=[each.discharge_kw or each.power_kw for each in stores],
            efficiency=[each.efficiency or settings.efficiency for each in stores],
            wear_per_kwh=[each.wear_per_kwh for each in stores],
            site=[each.site for each in stores],
            phases=[wiring_of(each.phases) for each in stores],
            priority=-MAX_PRIORITY - 1,
            end_value_per_kwh=np.nan_to_num(worth),
        )
        return Storage(batteries, np.array(nodes), {})

    def _keep_stored(
        self,
        segments: gridflock.Segments,
        batteries: gridflock.Batteries,
        start_s: float,
        keep_s: float,
    ) -> None:
        times_s = np.minimum(start_s + np.array([segments.start_h, segments.end_h]) * 3600, keep_s)
        self.stored.append(np.column_stack([segments.device, *times_s, segments.power_kw]))
        kwh, efficiency = (
            segments.power_kw * (times_s[1] - times_s[0]) / 3600,
            batteries.efficiency[segments.device],
        )
        gained = np.bincount(
            segments.device, np.minimum(kwh * efficiency, kwh / efficiency), len(batteries)
        )
        self._stored_kwh = (self._stored_kwh + gained).clip(0, batteries.max_kwh)

    def _with_site_peaks(self, conditions: Conditions, start_s: float, month: str) -> Conditions:
        if conditions.bills is None:
            return conditions
        settings, names = self._case.settings, conditions.tree.names
        peaks = {
            node: Peak(
                peaks_kw.get(month, 0.0), start_s % settings.peak_window_s(names[node]) / 3600
            )
            for node, peaks_kw in self._site_peaks_kw.items()
        }
        return replace(conditions, bills=replace(conditions.bills, peaks=peaks))

    def _note_site_peaks(self, charging: Charging, stored: Floats | None) -> None:
        for node, peaks_kw in self._site_peaks_kw.items():
            found = (
                monthly_peaks_kw(self._case, charging, node)
                if stored is None
                else peaks_with_batteries_kw(self._case, charging, Storing.of(stored), node)
            )
            for month, peak_kw in found.items():
                peaks_kw[month] = max(peaks_kw.get(month, 0.0), peak_kw)

    def _extent(self, start_s: float) -> tuple[float, float]:
        """Until when to keep this piece, and until when to look at arrivals."""
        slot_s = self._case.settings.slot_s
        keep_s = (start_s // slot_s + self._pieces.kept) * slot_s
        seen_s = keep_s + max(self._pieces.ahead * slot_s, _LEAST_AHEAD_S)
        if self._case.end_s <= seen_s + (keep_s - start_s):
            return self._case.end_s, self._case.end_s
        if self._case.settings.batteries:
            return keep_s, seen_s
        first, last = self._log.arrival_s.searchsorted([start_s, seen_s])
        arrivals = np.arange(max(first, 1), min(last + 1, len(self._log)))
        empty_from_s = np.ceil(self._all_gone_s[arrivals - 1] / slot_s) * slot_s
        empty = (empty_from_s <= self._log.arrival_s[arrivals]) & (empty_from_s > start_s)
        breaks_s = empty_from_s[empty & (empty_from_s <= seen_s)]
        return (float(breaks_s[-1]),) * 2 if breaks_s.size else (keep_s, seen_s)

    def _plugged_in(self, start_s: float, end_s: float) -> NDArray[np.int64]:
        first = self._all_gone_s.searchsorted(start_s, side="right")
        rows = np.arange(first, self._log.arrival_s.searchsorted(end_s))
        return rows[self._log.departure_s[rows] > start_s]

    def _keep(
        self, segments: gridflock.Segments, rows: NDArray[np.int64], start_s: float, keep_s: float
    ) -> None:
        times_s = np.minimum(start_s + np.array([segments.start_h, segments.end_h]) * 3600, keep_s)
        self.kept.append(np.column_stack([rows[segments.device], *times_s, segments.power_kw]))
        drawn_kwh = segments.energy_kwh(end_h=(keep_s - start_s) / 3600)
        left_kwh = self._left_kwh[rows] - drawn_kwh * self._case.settings.efficiency
        self._left_kwh[rows] = np.where(left_kwh > _SMALLEST_KWH, left_kwh, 0.0)

    def _switched_on(self, now_s: float) -> dict[int, tuple[float, float]]:
        """For each session that has charged: its power just before now, and its last switch."""
        state: dict[int, tuple[float, float]] = {}
        on_since_s, previous = 0.0, (-1, 0.0)
        columns = (column.tolist() for column in Charging.of(self.kept[-1]))
        for row, start_s, end_s, power_kw in zip(*columns, strict=True):
            on_since_s = on_since_s if previous == (row, start_s) else start_s
            state[row] = (power_kw, on_since_s) if end_s >= now_s else (0.0, end_s)
            previous = (row, end_s)
        return state

    def _running(
        self, rows: NDArray[np.int64], start_s: float, peak_kw: float
    ) -> gridflock.Running:
        """What the last piece leaves behind, so that the seam cannot be seen."""
        if self._last is None or self._last[0] < start_s:
            return gridflock.Running(peak_so_far_kw=peak_kw)
        _, total_kw, state = self._last
        switches: Floats = np.array(
            [state.get(row, (0.0, -np.inf)) for row in rows.tolist()]
        ).reshape(-1, 2)
        return gridflock.Running(
            power_kw=switches[:, 0],
            since_h=(start_s - switches[:, 1]) / 3600,
            previous_kw=total_kw,
            peak_so_far_kw=peak_kw,
        )
