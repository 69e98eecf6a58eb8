"""What the controller knows of the fleet, as plain JSON values. Reading changes nothing."""

import math
from typing import Any

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Floats, Ints, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.history import History
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.rejections import Rejections
from gridflockd.control.planning.adoption import LatestPlan
from gridflockd.control.signals.signals import Conditions, Signals
from gridflockd.control.views import batteries
from gridflockd.control.views.cars import distrusted_meters
from gridflockd.control.views.devices import DeviceViews
from gridflockd.control.views.market import Market
from gridflockd.control.views.sites import SiteViews
from gridflockd.control.views.values import figure, span

_MOST_REASONS = 20
_OFF_TARGET, _TRIFLE_KWH = 0.02, 0.05


class Views(DeviceViews):
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        latest: LatestPlan,
        history: History,
        rejections: Rejections,
        market: Market,
        sites: SiteViews,
    ) -> None:
        super().__init__(settings, table, signals, latest)
        self._history = history
        self._rejections = rejections
        self._market = market
        self._sites = sites
        self._reasons: dict[str, str] = {}
        self._lost_sites: dict[str, int] = {}

    def set_reason(self, key: str, reason: str | None) -> None:
        if reason is None:
            self._reasons.pop(key, None)
        else:
            self._reasons[key] = reason

    def note_lost_site(self, site: str, until: int) -> None:
        self._lost_sites[site] = max(until, self._lost_sites.get(site, 0))

    def status(self, now: float) -> dict[str, Any]:
        table, latest, summary = self._table, self._latest, self._latest.summary
        live, reasons = table.live(), self._degradations(now)
        measured_kw = batteries.measured_kw(table)
        rejection = self._rejections.last
        target, off_target = self._target(now)
        notes = (
            off_target
            + self._price_notes(now)
            + distrusted_meters(table)
            + self._signals.notes(now)
        )
        return {
            "state": "degraded" if reasons else "ok",
            "reasons": reasons,
            "notes": notes[:_MOST_REASONS],
            "devices": table.sessions,
            "charging": int(np.count_nonzero(live & (table.told_milliwatt > 0))),
            "at_risk": int(np.count_nonzero(live & self._at_risk())),
            "silent": int(np.count_nonzero(live & table.silent)),
            "shortfall_kwh": figure(table.shortfall_kwh.sum(where=live)),
            "setpoint_kw": figure(charge.told_milliwatt(table).sum() / KW),
            "measured_kw": figure(measured_kw.sum()) if len(measured_kw) else None,
            **batteries.fleet_facts(table, to_ms(now)),
            **self._plan_facts(),
            **target,
            **self._sites.fleet(),
            "solve_s": figure(latest.seconds),
            "gap": latest.gap if math.isfinite(latest.gap or 0) else None,
            "method": summary.method if summary else self._settings.method,
            "unsent": int(np.count_nonzero(table.urgency)),
            "rejected": self._rejections.count,
            "last_rejection": rejection._asdict() if rejection else None,
        }

    def plan(self, now: float) -> dict[str, Any]:
        summary, conditions = self._latest.summary, self._horizon(now)
        edges = conditions.edges_ms
        columns: dict[str, Floats | None] = {
            "demand_kw": conditions.demand_kw,
            "fleet_kw": (fleet_kw := self._fleet_kw(edges)),
            "expected_kw": np.zeros(len(edges) - 1),
            "limit_kw": conditions.limit_kw,
            "price": conditions.price,
            "export_price": conditions.export_price,
            "carbon": conditions.carbon,
            "level": None,
            "target_kw": conditions.target_kw,
            "deviation_kw": None
            if conditions.target_kw is None
            else fleet_kw - conditions.target_kw,
        }
        if summary is not None:
            columns["expected_kw"] = _resample(summary.expected_kw, summary.edges_ms, edges, 0)
            if summary.levels is not None:
                columns["level"] = _resample(summary.levels, summary.edges_ms, edges, np.nan)
        slots = [
            span(edges[slot], edges[slot + 1])
            | {"price_estimated": bool(conditions.price_estimated[slot])}
            | {name: None if row is None else figure(row[slot]) for name, row in columns.items()}
            for slot in range(len(edges) - 1)
        ]
        history = [
            span(past.start_ms, past.end_ms)
            | {name: figure(value) for name, value in list(past._asdict().items())[2:]}
            | {"deviation_kw": figure(past.deviation_kw)}
            for past in self._history.slots
            if now - 86_400 < past.end_ms / 1000 <= now + 1
        ]
        return self._plan_facts() | {"slots": slots, "history": history}

    def sites(self, now: float) -> list[dict[str, Any]]:
        return self._sites.sites(now)

    def _horizon(self, now: float) -> Conditions:
        slot_s = self._settings.slot_s
        end = math.ceil((now + self._settings.horizon_hours * 3600) / slot_s) * slot_s
        return self._signals.conditions(now, end)

    def _fleet_kw(self, edges: Ints) -> Floats:
        """The plan's mean in these slots, which may each hold several of its own."""
        if (summary := self._latest.summary) is None:
            return np.zeros(len(edges) - 1)
        own = summary.edges_ms
        drawn = np.append(0, (summary.fleet_kw * np.diff(own)).cumsum())
        return np.asarray(np.diff(np.interp(edges, own, drawn)) / np.diff(edges))

    def _target(self, now: float) -> tuple[dict[str, Any], list[str]]:
        """The status's fields, and its note."""
        conditions = self._horizon(now) if self._signals.has_target(now) else None
        if conditions is None or (target_kw := conditions.target_kw) is None:
            return {"target_kw": None, "target_deviation_kwh": None}, []
        hours = np.diff(conditions.edges_ms) / HOUR_MS
        off_kwh = np.nansum(abs(self._fleet_kw(conditions.edges_ms) - target_kw) * hours)
        fields = {"target_kw": figure(target_kw[0]), "target_deviation_kwh": figure(off_kwh)}
        followed = off_kwh <= max(_OFF_TARGET * np.nansum(abs(target_kw) * hours), _TRIFLE_KWH)
        return fields, [] if followed else [f"the plan is {off_kwh:,.1f} kWh off the target"]

    def _degradations(self, now: float) -> list[str]:
        latest, tree = self._latest, self._signals.tree
        limit, demand = self._signals.at(to_ms(now))
        if self._table.has_batteries:
            demand = demand - tree.totals(self._table.node, self._table.told_feed_milliwatt)
        reasons = [*self._reasons.values(), *filter(None, [latest.failure]), *latest.faults]
        reasons += self._signals.faults(now) + self._device_faults()
        reasons += batteries.faults(self._table, to_ms(now))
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
        rows = (table.faulted | (table.overdraw_milliwatt > 0)).nonzero()[0]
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
        cars = table.live() & ~charge.is_stationary(table)
        if known_until * 1000 >= table.departure_ms.max(where=cars, initial=0):
            return []
        return [f"the plan uses estimated prices from {format_time(known_until)}"]

    def _plan_facts(self) -> dict[str, Any]:
        latest, priced = self._latest, self._signals.tariffs.is_priced
        return {
            "plan_id": latest.plan_id or None,
            "planned_at": format_time(latest.planned_ms / 1000) if latest.planned_ms else None,
            "objective": "price" if priced else "flat",
            **self._market.turning(),
        }


def _resample(values: Floats, edges: Ints, onto: Ints, beyond: float) -> Floats:
    slot = edges.searchsorted((onto[:-1] + onto[1:]) // 2, side="right") - 1
    return np.append(values, beyond)[np.maximum(slot, 0)]
