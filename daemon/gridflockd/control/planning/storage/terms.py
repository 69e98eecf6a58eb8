"""Batteries in the scheduler's terms."""

from copy import copy
from dataclasses import replace
from functools import reduce

import numpy as np

import gridflock
from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    keys_of,
    to_milliwatt,
    to_ms,
)
from gridflockd.control.base.envelopes import steady, summed
from gridflockd.control.base.phases import WHOLE
from gridflockd.control.base.sites import CURRENTS
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.lines import scheduled_phases, series
from gridflockd.control.planning.margins import margin_ms
from gridflockd.control.planning.request import Storage
from gridflockd.control.planning.rounding import whole_ms
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.storage.earnings import exportable_kw, prices
from gridflockd.control.signals.signals import Conditions

EXACT_MS = 2 * HOUR_MS
"""How far ahead a plan searches for the best direction of each slot, where that is hard."""

_LAST = -1e9
"""A priority below that of every stage of every car."""
_LEAST_WEAR = 1e-4
"""As a share of the price, so that a battery without losses does not cycle for nothing."""
_RATHER_USED = 0.999
"""Covering a load at the usual price is a little better than keeping the energy."""
_NEAR_FLOOR = 0.005
_NEAR_RESERVE_KWH = 0.05
_LEAST_AUTO_MARGIN_MS = to_ms(1800)
_HANDOVERS_MS = to_ms(300)
_DELAYS_MS = to_ms(120)


def deadline_ms(snapshot: Snapshot, rows: Ints) -> Ints:
    """When a car that discharges must be back at its target. It keeps time in hand for what only a
    car's own plan allows for: a taper, and waiting for others under a limit."""
    settings, table = snapshot.settings, snapshot.table
    margin = margin_ms(settings, table, rows)
    if settings.departure_margin_minutes == "auto":
        margin = margin.clip(_LEAST_AUTO_MARGIN_MS)
    shared = snapshot.conditions.tree.under_limit[table.node[rows]]
    return np.asarray(table.departure_ms[rows] - margin - _HANDOVERS_MS * shared)


def with_time_in_hand(snapshot: Snapshot, rows: Ints) -> Snapshot:
    """In which cars that share a limit with a battery have an automatic margin for handovers. A
    battery fills whatever room they leave, so they could not make a delay up otherwise."""
    table, top = snapshot.table, snapshot.conditions.tree.top[snapshot.table.node[rows]]
    stores = table.discharge_milliwatt[rows] > 0
    cars = rows[np.isin(top, top[stores & (top >= 0)]) & ~stores]
    eased = copy(table)
    eased.early_ms = table.early_ms.copy()
    eased.early_ms[cars] = table.early_ms[cars].clip(_DELAYS_MS)
    return replace(snapshot, table=eased)


def may_cycle(snapshot: Snapshot, rows: Ints) -> Flags:
    """The bidirectional cars that have their reserve, one window, and time to spare."""
    table, now = snapshot.table, snapshot.now
    stocked = (
        charge.stored_kwh(table, rows, now) >= charge.reserve_kwh(table, rows) - _NEAR_RESERVE_KWH
    )
    in_time = deadline_ms(snapshot, rows) > np.maximum(table.arrival_ms[rows], now)
    car = (table.discharge_milliwatt[rows] > 0) & ~charge.is_stationary(table, rows)
    return np.asarray(car & stocked & in_time & (table.windows[rows] == 0))


def floor_kwh(snapshot: Snapshot, rows: Ints) -> Floats:
    """A battery that is only just below its floor is not charged back for that."""
    table = snapshot.table
    floor, stored = charge.floor_kwh(table, rows), charge.stored_kwh(table, rows, snapshot.now)
    near = floor - stored < _NEAR_FLOOR * table.capacity_kwh[rows]
    return np.where(near, np.minimum(floor, stored), floor)


def storage_of(snapshot: Snapshot, conditions: Conditions, rows: Ints) -> Storage:
    """A stationary battery outlasts the plan. Under prices, what it then holds is worth what it
    would fetch at the usual price. Without, it ends at least half full, and as full as it began.
    """
    table, now, tree = snapshot.table, snapshot.now, conditions.tree
    nodes, stationary = table.node[rows], charge.is_stationary(table, rows)
    stored, capacity = charge.stored_kwh(table, rows, now), table.capacity_kwh[rows]
    floor, efficiency = floor_kwh(snapshot, rows), table.efficiency[rows]
    price, export_price = prices(snapshot.settings, conditions, nodes)
    cost, earning = (_usual(each, conditions.edges_ms) for each in (price, export_price))
    wear = table.wear_per_kwh[rows] + _LEAST_WEAR * np.nan_to_num(abs(price).mean(axis=1))
    worth = np.maximum((cost - wear) * efficiency * _RATHER_USED, earning - wear / 2)
    unaimed = stationary & np.isnan(cost) & (table.target_soc_percent[rows] < 0)
    half_or_more = np.maximum(stored, (floor + capacity) / 2)
    # Behind a silent main meter the load is only an allowance, which is not worth covering.
    meters_kw = conditions.mains_kw[tree.nearest(~np.isnan(conditions.mains_kw))[nodes]]
    blind = np.isinf(meters_kw) & ~(export_price[:, 0] >= price[:, 0])
    discharge_kw = np.minimum(
        table.discharge_milliwatt[rows] / KW * ~blind, exportable_kw(snapshot)[nodes]
    )
    batteries = gridflock.Batteries(
        arrival_h=np.maximum(table.arrival_ms[rows] - now, 0) / HOUR_MS,
        departure_h=np.where(stationary, np.inf, (deadline_ms(snapshot, rows) - now) / HOUR_MS),
        stored_kwh=stored,
        min_kwh=floor,
        max_kwh=capacity,
        target_kwh=np.where(unaimed, half_or_more, charge.target_kwh(table, rows)),
        charge_kw=table.rated_milliwatt[rows] / KW,
        discharge_kw=discharge_kw,
        efficiency=efficiency,
        wear_per_kwh=wear,
        site=[tree.name(node) for node in nodes.tolist()],
        phases=scheduled_phases(tree, table, rows),
        priority=_LAST - stationary,
        end_value_per_kwh=np.nan_to_num(worth) * stationary,
        exact_h=np.where((price < 0).any(axis=1), EXACT_MS / HOUR_MS, np.inf),
    )
    return Storage(batteries, nodes, {})


def with_both_directions(
    conditions: Conditions, room: Curve, storage: Storage
) -> tuple[Curve, Storage]:
    """The scheduler takes a line's limit to hold both ways, and gets only what other demand leaves
    of it. So the demand that all three lines share is handed over as such."""
    tree, edges = conditions.tree, conditions.edges_ms
    if not tree.has_lines:
        return room, storage
    wired = tree.bounded.reshape(-1, tree.size)[CURRENTS.start]
    nodes = (wired & (tree.covering(wired) < 0) & tree.above(storage.nodes)).nonzero()[0]
    lines = [kind * tree.size + nodes for kind in CURRENTS]
    left, places = conditions.signed_room.pieces(), np.arange(len(nodes))
    limit = steady(tree.line_limit[lines[0]], int(edges[0]), FOREVER)
    each = (-left.of_owners(np.isin(np.arange(tree.constraints), line)) for line in lines)
    loads = (Curve.of(Pieces.join(limit, own.clip(int(edges[0])))) for own in each)
    shared = reduce(lambda one, other: one.combine(other, np.minimum), loads)
    shared = shared.positive()
    pieces = shared.pieces()
    more = Pieces.join(*(pieces.owned_by(line[pieces.owner]) for line in lines))
    room = room.combine(Curve.of(more), np.add)
    room.values[(room.values < 0) & (room.keys >= keys_of(tree.size, 0))] = 0
    bounds, moments, load = shared.steps_of(places, int(edges[0]), int(edges[-1]))
    amperes = load / (WHOLE * KW / 1000 * tree.supply_v[nodes].repeat(np.diff(bounds)))
    demands = zip(
        nodes.tolist(), series(bounds, (moments - edges[0]) / HOUR_MS, amperes), strict=True
    )
    return room, storage._replace(terms={node: {"demand_a": own} for node, own in demands})


def signed_pieces(result: gridflock.Schedule, now: int) -> Pieces:
    """The batteries' schedules. Rounding makes none of them draw more or feed less."""
    segments = result.battery_segments
    power = to_milliwatt(segments.power_kw)
    start, end = whole_ms(segments.start_h, now), whole_ms(segments.end_h, now)
    pieces = Pieces(np.asarray(segments.device, dtype=np.int64), start, end, power)
    return summed(pieces[(end > start) & (abs(segments.power_kw) >= NEGLIGIBLE_KWH)])


def _usual(price: Floats, edges_ms: Ints) -> Floats:
    """The median over time."""
    order = price.argsort(axis=1)
    lasted = np.diff(edges_ms)[order].cumsum(axis=1)
    middle = (lasted < lasted[:, -1:] / 2).sum(axis=1)
    rows = np.arange(len(price))
    return np.asarray(price[rows, order[rows, middle]])
