"""The optimum without minimum powers: the chain, the fleet's load, and each device's part in it.

Devices that no circuit binds enter as the aggregate table, and circuits as networks. Where no two
slots tie, the chain is just the order of the prices: the table is then not needed, and circuits
are solved apart from each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.dispatch import Lemma, settle_ties, thresholds
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import Bound, prove
from gridflock._schedule.optimum.costs import Aims, aims_of, levels_of
from gridflock._schedule.optimum.duals import raise_levels
from gridflock._schedule.optimum.flow import Flow, start_flow
from gridflock._schedule.optimum.items import (
    NO_TABLE,
    Table,
    all_but,
    batch_of,
    dealt,
    tabulate,
    whole_circuits,
    with_one_window,
)
from gridflock._schedule.optimum.lemma import Wishes
from gridflock._schedule.optimum.levels import Levels
from gridflock._schedule.optimum.zones import Zones
from gridflock._schedule.standing import standing_devices, wishes_of
from gridflock._threads import in_parallel

# Lemma 1 goes through all slots for each device, which beyond these is slower than a network.
_MOST_LEMMA_SLOTS = 1000
_ROUNDING = 1e-9


@dataclass(eq=False)
class Optimum:
    """Per-device arrays are in the caller's rows."""

    aims: Aims
    load_kwh: Floats
    levels: Floats
    thresholds: Floats
    bound: Bound
    stands: Bools
    """The previous schedule is as good."""
    flows: list[Callable[[], Flow]] = field(default_factory=list)
    """For the other devices, in parts that can be shaped apart. Each is made when asked for."""


@dataclass(frozen=True, eq=False)
class _Solved:
    """One network at its optimum."""

    flow: Flow
    levels: Levels
    marginal: Floats
    """Of its intervals, then of its devices and cells."""
    bound: Bound
    stands: Bools


def solve_fleet(task: Task, zones: Zones) -> Optimum:
    count, slots, aims = len(task.site), len(task.hours), aims_of(task)
    bound, nobody = Bound(0.0, np.zeros(count), 0.0), np.zeros(count, np.bool_)
    optimum = Optimum(
        aims,
        np.zeros(slots),
        np.zeros(slots),
        np.full(count, -np.inf),
        bound,
        nobody,
    )
    wishes = wishes_of(task, zones)
    used = int(task.edges.searchsorted(zones.windows.end_h.max(initial=0.0)))
    priced = task.price is not None and task.target_kw is None
    if priced and aims.orders_strictly(used) and not zones.crowded.any():
        _solve_apart(task, zones, wishes, optimum, used <= _MOST_LEMMA_SLOTS)
    else:
        _solve_together(task, zones, wishes, optimum)
    return optimum


def _solve_apart(task: Task, zones: Zones, wishes: Wishes, optimum: Optimum, lemma: bool) -> None:
    aims, free = optimum.aims, with_one_window(zones, 0) if lemma else zones.rows[:0]
    optimum.levels = _margins(task, aims, optimum.load_kwh)[0]
    batches = whole_circuits(zones, all_but(zones, free))
    for solved in in_parallel(partial(_solve, task, zones, wishes, aims, NO_TABLE), batches):
        _record(task, zones, optimum, solved)
    if not len(free):
        return
    found = thresholds(task, wishes, free, aims.costs.rank)
    optimum.load_kwh += found.load_kwh
    price = aims.prices[aims.costs.rank]
    _record_lemma(optimum, found, price, float(price @ found.load_kwh), float(found.load_kwh.sum()))
    fresh = replace(task, previous=None)

    def filled(rows: Ints) -> Flow:
        flow = start_flow(fresh, zones, rows)
        flow.fill(aims.costs)
        return flow

    optimum.flows += [partial(filled, rows) for rows in dealt(free[~found.stands])]


def _solve_together(task: Task, zones: Zones, wishes: Wishes, optimum: Optimum) -> None:
    table = tabulate(task, zones)
    solved = _solve(task, zones, wishes, optimum.aims, table, all_but(zones, table.rows))
    flow = solved.flow
    if flow.net.short[len(flow.rows) :].sum() > _ROUNDING * (table.weight @ table.count):
        # Who goes short depends on priorities and on each device's need, which cells do not know.
        table, solved = NO_TABLE, _solve(task, zones, wishes, optimum.aims, NO_TABLE, zones.rows)
    optimum.levels = solved.marginal[: len(task.hours)].copy()
    _record(task, zones, optimum, solved)
    if table is NO_TABLE:
        return
    level, marginal, load = _chain_of(task, table, solved)
    found = thresholds(task, wishes, table.rows, level)
    _record_lemma(optimum, found, np.where(load > 0, marginal, -np.inf), 0.0, 0.0)
    for flow in settle_ties(task, zones, wishes, found, load):
        optimum.stands[flow.rows] = False
        flow.load[:] = optimum.load_kwh
        optimum.flows.append(partial(replace, flow))


def _solve(
    task: Task, zones: Zones, wishes: Wishes, aims: Aims, table: Table, rows: Ints
) -> _Solved:
    flow = start_flow(task, zones, rows, table)
    net, seed = flow.net, flow.net.flow.copy()
    flow.fill(aims.costs)
    levels = flow.optimise(aims.costs)
    last, following = _margins(task, aims, flow.load)
    marginal = np.append(last, np.full(len(levels.rank) - len(last), -np.inf))
    raise_levels(net, following, marginal[: len(seed)], marginal[len(seed) :])
    if task.target_kw is None:
        bound = prove(task, flow, levels, aims)
    else:
        bound = Bound(0.0, np.zeros(len(rows)), 0.0)
    return _Solved(flow, levels, marginal, bound, standing_devices(task, zones, wishes, flow, seed))


def _margins(task: Task, aims: Aims, load_kwh: Floats) -> tuple[Floats, Floats]:
    if task.target_levels is not None:
        return task.target_levels, task.target_levels
    return aims.margins(load_kwh, task.hours)


def _record(task: Task, zones: Zones, optimum: Optimum, solved: _Solved) -> None:
    flow, rows, bound = solved.flow, solved.flow.rows, optimum.bound
    optimum.load_kwh += flow.load
    optimum.thresholds[rows] = solved.marginal[len(flow.zone) :][: len(rows)]
    optimum.stands[rows], bound.device_cost[rows] = solved.stands, solved.bound.device_cost
    constant, most = bound.constant + solved.bound.constant, bound.most_kwh + solved.bound.most_kwh
    optimum.bound = Bound(constant, bound.device_cost, most)
    if zones.limits_the_fleet:
        optimum.levels = _with_shadow_prices(optimum.levels, flow, solved.marginal)
    batch = batch_of(flow.circuit, ~solved.stands)
    optimum.flows += [partial(flow.part, batch == k) for k in np.unique(batch[batch >= 0])]


def _record_lemma(
    optimum: Optimum, lemma: Lemma, marginal: Floats, cost: float, most: float
) -> None:
    """`cost` and `most` are what these devices add to the bound, if the table has not done so."""
    by_level = np.full(lemma.level.max() + 2, -np.inf)
    np.maximum.at(by_level, lemma.level, marginal)
    optimum.thresholds[lemma.rows] = by_level[lemma.threshold]
    optimum.stands[lemma.rows] = lemma.stands
    bound, own = optimum.bound, np.where(np.isfinite(by_level), by_level, 0.0)[lemma.threshold]
    bound.device_cost[lemma.rows] = own
    constant = bound.constant + cost - float((own * lemma.energy_kwh).sum())
    optimum.bound = Bound(constant, bound.device_cost, bound.most_kwh + most)


def _chain_of(task: Task, table: Table, solved: _Solved) -> tuple[Ints, Floats, Floats]:
    """For each slot, as the table's devices see it: its level, its marginal cost, their load."""
    flow, net, slots = solved.flow, solved.flow.net, len(task.hours)
    node = np.arange(slots)
    own = (flow.zone == table.zone).nonzero()[0]
    node[net.slot[own]] = own
    load = solved.levels.load[node]
    level = levels_of(solved.levels.rank[node], load, _ROUNDING * np.abs(load).max())
    first, stop, base = (column[net.first_cell :] for column in (net.first, net.stop, net.base))
    arcs = np.arange(base[0] + first[0], len(net.drawn))
    energy = np.bincount(net.slot[arcs - base.repeat(stop - first)], net.drawn[arcs], slots)
    return level, solved.marginal[node], energy.astype(np.float64, copy=False)


def _with_shadow_prices(levels: Floats, flow: Flow, marginal: Floats) -> Floats:
    """The level under the fleet-wide limit; its mean where it changes within a slot."""
    net, own = flow.net, (flow.zone == 1).nonzero()[0]
    slot, hours = net.slot[own], net.end[own] - net.start[own]
    used, firsts = np.unique(slot, return_index=True)
    low, high = (extreme.reduceat(marginal[own], firsts) for extreme in (np.minimum, np.maximum))
    finite = np.where(np.isfinite(marginal[own]), marginal[own], 0.0)
    mean = np.add.reduceat(finite * hours, firsts) / np.add.reduceat(hours, firsts)
    levels = levels.copy()
    levels[used] = np.where(np.isfinite(high), np.clip(mean, low, high), high)
    return levels
