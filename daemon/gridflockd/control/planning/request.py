"""The one translation from settings, signals and rows of the table to `gridflock.schedule`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import gridflock
from gridflockd.control.base.curves import HOUR_MS, KW, UNLIMITED, Flags, Floats, Ints, Pieces
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.forecast import Cohorts, look_ahead
from gridflockd.control.planning.lines import line_terms, series
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.signals.signals import Conditions
from gridflockd.control.signals.site_terms import ELSEWHERE, export_room_kw, site_terms


class Storage(NamedTuple):
    """Batteries, which name their sites; their nodes; and more fields of `gridflock.Site`."""

    batteries: gridflock.Batteries
    nodes: Ints
    terms: Mapping[int, Mapping[str, Any]]


def plan_fleet(
    settings: Settings,
    conditions: Conditions,
    fleet: gridflock.Fleet,
    *,
    devices: gridflock.Devices | None = None,
    running: gridflock.Running | None = None,
    expected_kw: Floats | float = 0.0,
    method: str | None = None,
    occupied: Flags | None = None,
    tie_break: str = "flattest",
    storage: Storage | None = None,
) -> gridflock.Schedule:
    """Schedule a fleet whose hours count from the conditions' first edge.

    `devices` number the sites in the settings' order. `occupied` may say which nodes have a device
    at or below them. The others are then left out, also from the result.
    """
    tree, edges = conditions.tree, conditions.edges_ms
    if storage is not None and occupied is not None:
        occupied = occupied | tree.above(storage.nodes)
    relevant = tree.limited if occupied is None else tree.limited & occupied
    terms, billed_kw = site_terms(settings, conditions, occupied)
    conditions = replace(conditions, demand_kw=conditions.demand_kw - billed_kw)
    listed = np.arange(tree.root)
    if occupied is not None:
        billed = np.array([node for node in terms if node != ELSEWHERE], dtype=np.int64)
        listed = listed[(occupied | tree.above(billed))[:-1]]
    lines = line_terms(conditions, listed, relevant, devices)
    sites = _sites(conditions, listed, terms, lines, storage.terms if storage else {})
    if devices is not None and devices.site is not None and len(listed) < tree.root:
        site = np.asarray(devices.site)
        devices = replace(devices, site=np.where(site < 0, site, listed.searchsorted(site)))
    if ELSEWHERE in terms:
        sites["/"] = gridflock.Site(**terms[ELSEWHERE])
    horizon = gridflock.Horizon(
        edges_h=_hours(conditions, edges),
        demand_kw=conditions.demand_kw,
        limit_kw=_fleet_limit(conditions) if relevant[tree.root] else np.inf,
        price=conditions.objective,
        export_price=None if conditions.objective is None else conditions.export_price,
        expected_kw=expected_kw,
        export_limit_kw=export_room_kw(settings.export_limit_kw, billed_kw),
    )
    policy = gridflock.Policy(
        tie_break=settings.tie_break or tie_break,
        min_on_h=settings.min_on_minutes / 60,
        min_off_h=settings.min_off_minutes / 60,
        method=method or settings.method,
        ramp_kw=settings.ramp_kw,
        peak_price=settings.peak_price,
    )
    return gridflock.schedule(
        fleet,
        horizon,
        sites=sites or None,
        devices=devices,
        policy=policy,
        running=running,
        target_kw=conditions.target_kw,
        batteries=storage.batteries if storage else None,
    )


def _hours(conditions: Conditions, moments: Ints) -> Floats:
    hours: Floats = (moments - conditions.edges_ms[0]) / HOUR_MS
    return hours


def _room_steps(conditions: Conditions, node: int) -> tuple[Ints, Floats]:
    edges = conditions.edges_ms
    moments, room = conditions.room.steps(node, int(edges[0]), int(edges[-1]))
    return moments, np.where(room > UNLIMITED // 2, np.inf, room / KW)


def _sites(
    conditions: Conditions, nodes: Ints, *terms: Mapping[int, Mapping[str, Any]]
) -> dict[str, gridflock.Site]:
    """The sites' other demand is already taken off their limits, and counted in the total."""
    tree, edges = conditions.tree, conditions.edges_ms
    bounds, moments, room = conditions.room.steps_of(nodes, int(edges[0]), int(edges[-1]))
    limited = tree.limited[nodes].repeat(np.diff(bounds)) & (room <= UNLIMITED // 2)
    limits = series(bounds, _hours(conditions, moments), np.where(limited, room / KW, np.inf))
    site, sites = gridflock.Site, {}
    for node, parent, limit in zip(
        nodes.tolist(), tree.parent[nodes].tolist(), limits, strict=True
    ):
        own = {key: value for each in terms for key, value in each.get(node, {}).items()}
        sites[tree.names[node]] = site(limit, tree.name(parent), **own)
    return sites


def _fleet_limit(conditions: Conditions) -> gridflock.Steps:
    """The limit that leaves exactly the fleet's room above the slots' mean demand."""
    steps, room_kw = _room_steps(conditions, conditions.tree.root)
    moments = np.union1d(steps, conditions.edges_ms[:-1])
    limit_kw = (
        room_kw[steps.searchsorted(moments, side="right") - 1]
        + conditions.demand_kw[conditions.edges_ms.searchsorted(moments, side="right") - 1]
    )
    return gridflock.Steps(_hours(conditions, moments), limit_kw)


@dataclass(frozen=True, slots=True)
class Needs:
    energy_kwh: Floats
    stored_share: Floats
    """The energy stored for each kWh of setpoint."""
    power_milliwatt: Ints
    least_milliwatt: Ints
    windows: Pieces
    overdue: Flags

    @staticmethod
    def of(table: Columns, rows: Ints, now: int) -> Needs:
        remaining, power = energy.remaining_kwh(table, rows, now), table.usable_milliwatt(rows)
        remaining *= table.car_state[rows] < Car.FULL
        least = np.maximum(table.min_milliwatt[rows], table.wakes_milliwatt[rows]).clip(0, power)
        stored_share = table.efficiency[rows] * table.uptake[rows]
        windows = energy.windows(table, rows).clip(now)
        overdue = table.missed_kwh[rows] > 0
        if overdue.any():
            late = overdue.nonzero()[0]
            length = np.ceil(remaining / stored_share / (power / KW) * HOUR_MS)[late].astype(int)
            end = np.minimum(now + length, table.closes_ms[rows[late]])
            extra = Pieces(late, np.full(len(late), now), end, late).clip(now)
            windows = Pieces.join(windows, extra)
        return Needs(remaining, stored_share, power, least, windows, overdue)

    def fleet(self, now: int) -> gridflock.Fleet:
        start_h, end_h = (self.windows.start - now) / HOUR_MS, (self.windows.end - now) / HOUR_MS
        owner, power_kw = self.windows.owner, self.power_milliwatt / KW
        if np.array_equal(owner, np.arange(len(power_kw))):
            return gridflock.Fleet(start_h, end_h, self.energy_kwh, power_kw)
        return gridflock.Fleet.from_windows(owner, start_h, end_h, self.energy_kwh, power_kw)

    def possible_kwh(self) -> Floats:
        hours = self.windows.hours(len(self.power_milliwatt))
        return hours * self.power_milliwatt / KW * self.stored_share

    def unreachable_kwh(self) -> Floats:
        return np.maximum(self.energy_kwh - self.possible_kwh(), 0)


def expected_load(
    snapshot: Snapshot, coming: Cohorts, conditions: Conditions, needs: Needs
) -> tuple[Floats, Conditions]:
    """The load of the cars still to come, which is worked out on the regular grid of slots."""
    settings, rows = snapshot.settings, len(needs.energy_kwh)
    start_s = snapshot.now / 1000 // settings.slot_s * settings.slot_s
    slots = int(np.ceil(settings.horizon_hours * 3600 / settings.slot_s))
    edges_s = conditions.edges_s
    middles = start_s + (np.arange(slots) + 0.5) * settings.slot_s
    source = (edges_s.searchsorted(middles, side="right") - 1).clip(0, len(edges_s) - 2)
    arrival, departure = np.full(rows, np.inf), np.zeros(rows)
    np.minimum.at(arrival, needs.windows.owner, needs.windows.start / 1000)
    np.maximum.at(departure, needs.windows.owner, needs.windows.end / 1000)
    columns = (
        arrival,
        departure,
        needs.energy_kwh / needs.stored_share,
        needs.power_milliwatt / KW,
    )
    price = None if conditions.objective is None else conditions.objective[source]
    limit_kw = conditions.limit_kw[source]
    outlook = look_ahead(
        coming,
        Cohorts(*(column[departure > 0] for column in columns)),
        start_s=start_s,
        demand_kw=conditions.demand_kw[source],
        slot_hours=settings.slot_s / 3600,
        price=price,
        limit_kw=limit_kw if np.isfinite(limit_kw).any() else None,
    )
    slot = np.minimum((edges_s[:-1] - start_s) // settings.slot_s, slots).astype(int)
    if conditions.objective is not None and price is not None and outlook.price is not None:
        premium = np.append(outlook.price - price, 0)[slot]
        conditions = replace(conditions, objective=conditions.objective + premium)
    return np.append(outlook.expected_kw, 0)[slot], conditions


def running_state(snapshot: Snapshot, rows: Ints, old: Pieces, current: Flags) -> gridflock.Running:
    """Of a car that has several stages, only the `current` one is running."""
    table, now = snapshot.table, snapshot.now
    switched = energy.last_switch_ms(table, rows, now) * current
    return gridflock.Running(
        segments=gridflock.Segments(
            np.concatenate([[0], old.counts(len(rows)).cumsum()]),
            (old.start - now) / HOUR_MS,
            (old.end - now) / HOUR_MS,
            old.power / KW,
        ),
        power_kw=energy.power_before(table, rows, now) * current / KW,
        since_h=np.where(switched > 0, np.maximum(now - switched, 0) / HOUR_MS, np.inf),
        previous_kw=snapshot.previous_kw,
        peak_so_far_kw=snapshot.peak_kw,
    )
