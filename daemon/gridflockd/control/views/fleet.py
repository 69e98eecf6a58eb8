"""What the controller knows of the fleet, as plain JSON values. Reading changes nothing."""

import math
from typing import Any

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Floats, Ints, sum_by, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import FOLLOWING
from gridflockd.control.fleet.history import History
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.rejections import Rejections
from gridflockd.control.planning.adoption import LatestPlan
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.cars import distrusted_meters
from gridflockd.control.views.devices import DeviceViews
from gridflockd.control.views.sites import SiteViews
from gridflockd.control.views.values import figure

_MOST_REASONS = 20
# Above this many devices, the room to turn up or down is kept for so long.
_SMALL_FLEET, _FLEXIBILITY_S = 20_000, 5


class Views(DeviceViews):
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        latest: LatestPlan,
        history: History,
        rejections: Rejections,
        sites: SiteViews,
    ) -> None:
        super().__init__(settings, table, signals, latest)
        self._history = history
        self._rejections = rejections
        self._sites = sites
        self._reasons: dict[str, str] = {}
        self._lost_sites: dict[str, int] = {}
        self._flexible = math.nan, (0, 0)

    def set_reason(self, key: str, reason: str | None) -> None:
        if reason is None:
            self._reasons.pop(key, None)
        else:
            self._reasons[key] = reason

    def note_lost_site(self, site: str, until: int) -> None:
        self._lost_sites[site] = max(until, self._lost_sites.get(site, 0))

    def refresh(self, now: float) -> None:
        """Work out ahead what a large fleet makes too slow for every query."""
        period = now // _FLEXIBILITY_S
        if self._table.sessions >= _SMALL_FLEET and period != self._flexible[0]:
            self._flexible = period, self._flexibility(to_ms(now))

    def status(self, now: float) -> dict[str, Any]:
        table, latest, summary = self._table, self._latest, self._latest.summary
        live, reasons = table.live(), self._degradations(now)
        measured_kw = table.measured_kw[table.measured_kw >= 0]
        rejection = self._rejections.last
        notes = self._price_notes(now) + distrusted_meters(table) + self._signals.notes(now)
        return {
            "state": "degraded" if reasons else "ok",
            "reasons": reasons,
            "notes": notes[:_MOST_REASONS],
            "devices": table.sessions,
            "charging": int(np.count_nonzero(live & (table.told_milliwatt > 0))),
            "at_risk": int(np.count_nonzero(live & self._at_risk())),
            "silent": int(np.count_nonzero(live & table.silent)),
            "shortfall_kwh": figure(table.shortfall_kwh.sum(where=live)),
            "setpoint_kw": figure(table.told_milliwatt.sum() / KW),
            "measured_kw": figure(measured_kw.sum()) if len(measured_kw) else None,
            **self._plan_facts(now),
            **self._sites.fleet(),
            "solve_s": figure(latest.seconds),
            "gap": summary.gap if summary and math.isfinite(summary.gap or 0) else None,
            "method": summary.method if summary else self._settings.method,
            "unsent": int(np.count_nonzero(table.urgency)),
            "rejected": self._rejections.count,
            "last_rejection": rejection._asdict() if rejection else None,
        }

    def plan(self, now: float) -> dict[str, Any]:
        settings, summary = self._settings, self._latest.summary
        end = math.ceil((now + settings.horizon_hours * 3600) / settings.slot_s) * settings.slot_s
        conditions = self._signals.conditions(now, end)
        edges = conditions.edges_ms
        columns: dict[str, Floats | None] = {
            "demand_kw": conditions.demand_kw,
            "fleet_kw": np.zeros(len(edges) - 1),
            "expected_kw": np.zeros(len(edges) - 1),
            "limit_kw": conditions.limit_kw,
            "price": conditions.price,
            "export_price": conditions.export_price,
            "carbon": conditions.carbon,
            "level": None,
        }
        if summary is not None:
            columns["fleet_kw"] = _resample(summary.fleet_kw, summary.edges_ms, edges, 0)
            columns["expected_kw"] = _resample(summary.expected_kw, summary.edges_ms, edges, 0)
            if summary.levels is not None:
                columns["level"] = _resample(summary.levels, summary.edges_ms, edges, np.nan)
        slots = [
            _span(edges[slot], edges[slot + 1])
            | {"price_estimated": bool(conditions.price_estimated[slot])}
            | {name: None if row is None else figure(row[slot]) for name, row in columns.items()}
            for slot in range(len(edges) - 1)
        ]
        history = [
            _span(past.start_ms, past.end_ms)
            | {name: figure(value) for name, value in list(past._asdict().items())[2:]}
            | {"limit_kw": settings.limit_kw}
            for past in self._history.slots
            if now - 86_400 < past.end_ms / 1000 <= now + 1
        ]
        return self._plan_facts(now) | {"slots": slots, "history": history}

    def sites(self, now: float) -> list[dict[str, Any]]:
        return self._sites.sites(now)

    def _degradations(self, now: float) -> list[str]:
        latest, tree = self._latest, self._signals.tree
        limit, demand = self._signals.at(to_ms(now))
        reasons = [*self._reasons.values(), *filter(None, [latest.failure]), *latest.faults]
        reasons += self._signals.faults(now) + self._device_faults()
        reasons += [
            f"other demand alone is above the limit of {tree.describe(node)}"
            for node in (demand > limit).nonzero()[0].tolist()
            if limit[node] > 0
        ]
        reasons += [
            f"site {site} is no longer configured, so its devices are under no site's limit"
            for site, until in self._lost_sites.items()
            if to_ms(now) < until
        ]
        if len(reasons) > _MOST_REASONS:
            return [*reasons[:_MOST_REASONS], f"and {len(reasons) - _MOST_REASONS} more"]
        return reasons

    def _device_faults(self) -> list[str]:
        table = self._table
        rows = (table.standing != FOLLOWING).nonzero()[0]
        return [
            f"device {table.device[row]}: {table.fault[row] or 'draws more than its setpoint'}"
            for row in rows.tolist()
        ]

    def _price_notes(self, now: float) -> list[str]:
        table, price = self._table, self._signals.known.get("price")
        if price is None or not table.sessions:
            return []
        ahead = price.end_s > now
        starts = np.append(price.start_s[ahead], np.inf)
        reached = np.concatenate([[now], price.end_s[ahead]])
        known_until = float(reached[(starts > reached).argmax()])
        if known_until * 1000 >= table.departure_ms.max(where=table.live(), initial=0):
            return []
        return [f"the plan uses estimated prices from {format_time(known_until)}"]

    def _plan_facts(self, now: float) -> dict[str, Any]:
        latest, priced = self._latest, self._signals.tariffs.is_priced
        period, kept = self._flexible
        fresh = self._table.sessions >= _SMALL_FLEET and 0 <= now // _FLEXIBILITY_S - period <= 1
        up_milliwatt, down_milliwatt = kept if fresh else self._flexibility(to_ms(now))
        return {
            "plan_id": latest.plan_id or None,
            "planned_at": format_time(latest.planned_ms / 1000) if latest.planned_ms else None,
            "objective": "price" if priced else "flat",
            "up_kw": figure(up_milliwatt / KW),
            "down_kw": figure(down_milliwatt / KW),
        }

    def _flexibility(self, now: int) -> tuple[int, int]:
        """What could be added now within the limits, and what could wait for a slot and still be
        made up at the device's own power."""
        table, tree = self._table, self._signals.tree
        rows = (table.live() & ~table.silent).nonzero()[0]
        remaining, most = energy.remaining_kwh(table, rows, now), table.usable_milliwatt(rows)
        told, windows = table.told_milliwatt[rows], energy.windows(table, rows)
        present = windows.clip(now, now + 1).counts(len(rows)) > 0
        later_h = windows.clip(now + to_ms(self._settings.slot_s)).hours(len(rows))
        beyond = remaining / table.efficiency[rows] - later_h * most / KW
        needed = np.maximum(beyond, 0) * HOUR_MS / to_ms(self._settings.slot_s) * KW
        down = np.maximum(told - needed, 0)[table.shortfall_kwh[rows] == 0].sum()
        eager = present & (remaining >= energy.NEGLIGIBLE_KWH)
        up = sum_by(table.node[rows], np.maximum(most - told, 0) * eager, tree.size)
        headroom = np.maximum(
            self._signals.room_at(now) - tree.totals(table.node, table.told_milliwatt), 0
        )
        for level in tree.levels:
            nodes = (level == np.arange(tree.size)).nonzero()[0]
            up[nodes] = np.minimum(up[nodes], headroom[nodes])
            sites = nodes[nodes != tree.root]
            np.add.at(up, tree.parent[sites], up[sites])
        return int(up[tree.root]), int(down)


def _span(start_ms: int, end_ms: int) -> dict[str, Any]:
    return {"start": format_time(start_ms / 1000), "end": format_time(end_ms / 1000)}


def _resample(values: Floats, edges: Ints, onto: Ints, beyond: float) -> Floats:
    slot = edges.searchsorted((onto[:-1] + onto[1:]) // 2, side="right") - 1
    return np.append(values, beyond)[np.maximum(slot, 0)]
