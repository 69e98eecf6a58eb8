"""What the controller knows of single devices, as plain JSON values."""

import math
from typing import Any

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Flags, Ints, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.columns import UNPLANNED
from gridflockd.control.fleet.states import Car
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.planning.adoption import LatestPlan
from gridflockd.control.setpoints.batch import held_setpoints
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views import batteries, cars
from gridflockd.control.views.values import figure, schedule_json

_FULL_MILLIWATT = 1000


class DeviceViews:
    def __init__(
        self, settings: Settings, table: DeviceTable, signals: Signals, latest: LatestPlan
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._latest = latest

    def devices(
        self,
        now: float,
        search: str = "",
        site: str | None = None,
        offset: int = 0,
        limit: int = 50,
    ) -> tuple[int, list[dict[str, Any]]]:
        """How many devices match, and a page of them: those at risk, then the least slack.

        The search is for part of an id or of a site's name, in any case.
        """
        table, moment = self._table, to_ms(now)
        rows = self._matches(search.casefold(), site).nonzero()[0]
        needed_h = (
            energy.remaining_kwh(table, rows, moment)
            / table.efficiency[rows]
            / (table.usable_milliwatt(rows) / KW)
        )
        left_h = (table.departure_ms[rows] - np.maximum(table.arrival_ms[rows], moment)) / HOUR_MS
        rank = np.where(needed_h > 0, left_h - needed_h, 1e5)
        rank = np.where(self._at_risk()[rows], -1e9 - table.shortfall_kwh[rows], rank)
        total, end = len(rows), offset + limit
        if 0 < end < total:
            near = rank <= np.partition(rank, end - 1)[end - 1]
            rows, rank = rows[near], rank[near]
        return total, self._lines(rows[rank.argsort(kind="stable")[offset:end]], moment)

    def device(self, device: str, now: float) -> dict[str, Any] | None:
        table, moment = self._table, to_ms(now)
        row = table.row_of.get(device)
        if row is None or table.stage[row] < UNPLANNED:
            return None
        rows = np.array([row])
        setpoint = held_setpoints(table, self._signals.tree, rows, moment).setpoints[0]
        stays = energy.windows(table, rows)
        summary = self._latest.summary
        view = self._lines(rows, moment)[0] | {
            "session_id": setpoint.session_id,
            "gateway": setpoint.gateway,
            "arrival": format_time(table.arrival_ms[row] / 1000),
            "windows": [
                {"start": format_time(start / 1000), "end": format_time(end / 1000)}
                for start, end in zip(stays.start.tolist(), stays.end.tolist(), strict=True)
            ],
            "rated_kw": figure(table.rated_milliwatt[row] / KW),
            "min_power_kw": figure(table.min_milliwatt[row] / KW),
            "priority": int(table.priority[row]),
            "schedule": schedule_json(setpoint.schedule),
            "valid_until": format_time(setpoint.valid_until) if setpoint.valid_until else None,
            "fallback_kw": setpoint.expiry_kw,
            "measured_kw": figure(table.measured_kw[row]) if table.measured_kw[row] >= 0 else None,
            "metered": bool(table.read_ms[row]),
            "plan_id": setpoint.plan_id or None,
            "objective": "price" if summary and summary.priced else "flat",
            "threshold": figure(table.threshold[row]),
            "level": self._level(moment),
        }
        view |= cars.facts(self._settings, table, row) | batteries.facts(table, row, moment)
        return view | {"reason": " ".join(self._sentences(row, view, moment))}

    def _at_risk(self) -> Flags:
        return (self._table.shortfall_kwh > 0) | self._table.silent | self._table.faulted

    def _matches(self, search: str, site: str | None) -> Flags:
        table, tree = self._table, self._signals.tree
        matches = table.live()
        if site is not None:
            matches &= tree.below(np.arange(tree.size) == tree.node_of.get(site, -1))[table.node]
        if search:
            named = np.array([search in name.casefold() for name in tree.names] + [False])
            found = np.array([search in device.casefold() for device in table.device], dtype=bool)
            matches &= found | named[table.node]
        return matches

    def _lines(self, rows: Ints, now: int) -> list[dict[str, Any]]:
        table = self._table
        delivered = energy.delivered_kwh(table, rows, now)
        present = energy.windows(table, rows).clip(now, now + 1).counts(len(rows)) > 0
        staying, told = charge.is_stationary(table, rows), charge.told_milliwatt(table, rows)
        stored = np.full(len(rows), np.nan)
        if len(stores := charge.batteries_among(table, rows)):
            stored[stores] = charge.stored_kwh(table, rows[stores], now)
        states = {
            "unplanned": table.untold[rows],
            "silent": table.silent[rows],
            "overdue": table.missed_kwh[rows] > 0,
            "charging": (table.told_milliwatt[rows] > 0) & (table.car_state[rows] < Car.FULL),
            "discharging": told < 0,
            "holding": staying | (table.feed_plan[rows] != 0),
            "done": (energy.remaining_kwh(table, rows, now) < energy.NEGLIGIBLE_KWH)
            | (table.car_state[rows] == Car.FULL),
            "away": ~present,
        }
        state = np.select(list(states.values()), list(states), "waiting")
        at_risk = self._at_risk()
        return [
            {
                "id": table.device[row],
                "site": self._signals.tree.name(int(table.node[row])),
                "state": str(state[index]),
                "power_kw": figure(told[index] / KW),
                "energy_kwh": figure(table.energy_kwh[row]),
                "delivered_kwh": figure(delivered[index]),
                "shortfall_kwh": figure(table.shortfall_kwh[row]),
                "departure": None
                if staying[index]
                else format_time(table.departure_ms[row] / 1000),
                "stored_kwh": figure(stored[index]),
                "capacity_kwh": figure(table.capacity_kwh[row]) or None,
                "at_risk": bool(at_risk[row]),
            }
            for index, row in enumerate(rows.tolist())
        ]

    def _level(self, now: int) -> float | None:
        summary = self._latest.summary
        if summary is None or summary.levels is None or now >= summary.edges_ms[-1]:
            return None
        return figure(summary.levels[max(int(summary.edges_ms.searchsorted(now, "right")) - 1, 0)])

    def _sentences(self, row: int, view: dict[str, Any], now: int) -> list[str]:
        table, state = self._table, view["state"]
        if state not in _PLAIN_STATES and (said := batteries.sentences(table, row, view, now)):
            return said
        resting = state in ("done", "waiting") and table.car_state[row] >= Car.FULL
        sentences = [] if resting else [_PLAIN_STATES.get(state) or self._why(row, view, now)]
        sentences += cars.sentences(table, row, view)
        if view["shortfall_kwh"] and state != "overdue":
            sentences.append(f"It will be {view['shortfall_kwh']:.2f} kWh short at its departure.")
        return sentences

    def _why(self, row: int, view: dict[str, Any], now: int) -> str:
        """Lemma 1 in words: on below the threshold, off above it, and sharing at it."""
        table, level, threshold = self._table, view["level"], view["threshold"]
        charging = view["state"] == "charging"
        doing = f"Charging at {view['power_kw']:.4g} kW" if charging else "Waiting"
        flat_out = table.told_milliwatt[row] >= table.usable_milliwatt(np.array([row]))[0]
        full = None if flat_out else self._full_node(row, now)
        if self._latest.summary and self._latest.summary.method in ("fallback", "hold"):
            return f"{doing} on the last good plan or the fallback, because the solver failed."
        if level is None or threshold is None:
            return f"{doing}: {full} is at its limit." if full else f"{doing}, as planned."
        what, unit = (
            ("marginal price", "per kWh") if view["objective"] == "price" else ("total load", "kW")
        )
        digits = ".4g" if view["objective"] == "price" else ",.1f"
        here, bound = f"{level:{digits}} {unit}", f"{threshold:{digits}} {unit}"
        at_it = math.isclose(level, threshold, rel_tol=1e-4, abs_tol=1e-6)
        side = "at" if at_it else "below" if level < threshold else "above"
        fact = f"the {what} now, {here}, is {side} its threshold of {bound}"
        if full and side != "above":
            return f"{doing}: {fact}, but {full} is at its limit."
        if at_it:
            return f"{doing}: {fact}, where devices share the load and take turns."
        if charging == (side == "below"):
            return f"{doing}: {fact}."
        return f"{doing} to respect a limit, minimum, margin or earlier plan, although {fact}."

    def _full_node(self, row: int, now: int) -> str | None:
        """The lowest limit above a device that leaves no room for it to go higher."""
        table, tree = self._table, self._signals.tree
        rows = table.told_milliwatt.nonzero()[0]
        load = table.connections(tree, rows).totals(table.told_milliwatt[rows])
        headroom = self._signals.rooms_at(now) - load
        step = (
            _FULL_MILLIWATT
            if table.told_milliwatt[row]
            else max(_FULL_MILLIWATT, table.min_milliwatt[row])
        )
        for [above], [coefficient] in table.connections(tree, np.array([row])).layers:
            if above >= 0 and headroom[above] < step * coefficient:
                return tree.describe(int(above))
        return None


_PLAIN_STATES = {
    "unplanned": "Registered, and waiting for its first plan.",
    "silent": "Its meter has gone quiet. Under a limit, what it was last told stays reserved.",
    "overdue": "Short at its departure, so it goes on with the room that the others leave.",
    "done": "Done: it has the energy that it asked for.",
    "away": "Waiting: it is outside its window.",
}
