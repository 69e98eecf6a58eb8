"""The one translation from settings and signals to `gridflock.schedule`."""

from __future__ import annotations

import numpy as np

import gridflock
from gridflockd.control.curves import HOUR_MS, KW, UNLIMITED, Flags, Floats, Ints
from gridflockd.control.settings import Settings
from gridflockd.control.signals import Conditions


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
) -> gridflock.Schedule:
    """Schedule a fleet whose hours count from the conditions' first edge.

    Sites are numbered in the settings' order. `occupied` may say which nodes have a device at or
    below them, to save the work of describing the others.
    """
    tree, edges = conditions.tree, conditions.edges_ms
    relevant = tree.limited if occupied is None else tree.limited & occupied
    sites = {
        name: gridflock.Site(
            limit_kw=_site_room(conditions, node) if relevant[node] else np.inf, parent=site.parent
        )
        for node, (name, site) in enumerate(settings.sites.items())
    }
    horizon = gridflock.Horizon(
        edges_h=_hours(conditions, edges),
        demand_kw=conditions.demand_kw,
        limit_kw=_fleet_limit(conditions) if relevant[tree.root] else np.inf,
        price=conditions.objective,
        export_price=None if conditions.objective is None else settings.export_price_per_kwh,
        expected_kw=expected_kw,
    )
    policy = gridflock.Policy(
        tie_break=settings.tie_break,
        min_on_h=settings.min_on_minutes / 60,
        min_off_h=settings.min_off_minutes / 60,
        method=method or settings.method,
        ramp_kw=settings.ramp_kw,
        peak_price=settings.peak_price,
    )
    return gridflock.schedule(
        fleet, horizon, sites=sites or None, devices=devices, policy=policy, running=running
    )


def _hours(conditions: Conditions, moments: Ints) -> Floats:
    hours: Floats = (moments - conditions.edges_ms[0]) / HOUR_MS
    return hours


def _room_steps(conditions: Conditions, node: int) -> tuple[Ints, Floats]:
    edges = conditions.edges_ms
    moments, room = conditions.room.steps(node, int(edges[0]), int(edges[-1]))
    return moments, np.where(room > UNLIMITED // 2, np.inf, room / KW)


def _site_room(conditions: Conditions, node: int) -> gridflock.Steps | float:
    """The sites' other demand is already taken off their limits, and counted in the total."""
    moments, room_kw = _room_steps(conditions, node)
    if len(moments) == 1:
        return float(room_kw[0])
    return gridflock.Steps(_hours(conditions, moments), room_kw)


def _fleet_limit(conditions: Conditions) -> gridflock.Steps:
    """The limit that leaves exactly the fleet's room above the slots' mean demand."""
    steps, room_kw = _room_steps(conditions, conditions.tree.root)
    moments = np.union1d(steps, conditions.edges_ms[:-1])
    limit_kw = (
        room_kw[steps.searchsorted(moments, side="right") - 1]
        + conditions.demand_kw[conditions.edges_ms.searchsorted(moments, side="right") - 1]
    )
    return gridflock.Steps(_hours(conditions, moments), limit_kw)
