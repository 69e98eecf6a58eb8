"""From the levels to each tabulated device: Lemma 1, and the ties that it leaves open."""

from dataclasses import dataclass, replace

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.columns import Clock, Columns
from gridflock._schedule.model.segments import columns_of
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.costs import in_order
from gridflock._schedule.optimum.flow import Flow, start_flow
from gridflock._schedule.optimum.items import dealt
from gridflock._schedule.optimum.lemma import Chain, Verdicts, Wishes, apply_lemma
from gridflock._schedule.optimum.zones import Zones
from gridflock._threads import in_parallel, over_rows

FIRST_SAMPLE = 400
# Ties are settled to within rounding and, with a minimum power, this share of the allowances.
_ROUNDING = 1e-11
_UNEVEN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Lemma:
    """What Lemma 1 says of `rows` at the given `level` of each slot."""

    rows: Ints
    level: Ints
    threshold: Ints
    energy_kwh: Floats
    stands: Bools
    load_kwh: Floats
    """Of them all, if ties went by time."""
    standing_kwh: Floats
    leeway_kwh: float
    """How far from a given load these devices may end up."""


def thresholds(task: Task, wishes: Wishes, rows: Ints, level: Ints) -> Lemma:
    count, clock = len(rows), Clock.of(task.edges)
    previous = Columns.sized(0, 0) if task.previous is None else columns_of(task.previous)
    found = Verdicts(np.empty(count, np.int64), np.empty(count), np.empty(count, np.bool_))
    order = level.argsort(kind="stable")
    chain = Chain(level, order[task.edges[order] < wishes.windows.end.max(initial=0.0)])

    def apply(first: int, stop: int) -> tuple[Floats, float]:
        loads, part = np.zeros((2, len(level))), Verdicts._make(c[first:stop] for c in found)
        return loads, apply_lemma(wishes, rows[first:stop], previous, clock, chain, part, loads)

    loads, misplaced = zip(*over_rows(apply, count), strict=True)
    optimal, standing = np.sum(loads, axis=0)
    leeway = 2 * sum(misplaced) + _ROUNDING * optimal.sum()
    return Lemma(rows, level, *found, optimal, standing, leeway)


def settle_ties(
    task: Task, zones: Zones, wishes: Wishes, lemma: Lemma, load_kwh: Floats
) -> list[Flow]:
    """Flows for as few devices as it takes to make the sum `load_kwh`; the others stand.

    Those whose schedule does not stand are placed first, each batch aiming at its share. Then
    batch after batch takes up what is still amiss, and after them ever larger samples of the rest.
    """
    level, rows = lemma.level, lemma.rows
    crowded = bool(zones.crowded[zones.zone[rows[0]]])

    def started(chosen: Ints) -> Flow:
        flow = start_flow(task, zones, chosen)
        flow.net.settled[:] &= not crowded
        return flow

    def aimed(flow: Flow, wanted_kwh: Floats) -> Flow:
        costs = in_order(level, -wanted_kwh / task.hours)
        flow.fill(costs)
        flow.optimise(costs)
        return flow

    if crowded:
        # The limit is in the levels and in the load, so the devices need not see it.
        zones = replace(zones, zone=np.zeros_like(zones.zone))
    energy = np.zeros(len(task.site))
    energy[rows] = lemma.energy_kwh
    moving, rest = rows[~lemma.stands], load_kwh - lemma.standing_kwh
    per_kwh = rest / max(energy[moving].sum(), 1e-300)
    flows = in_parallel(
        lambda chosen: aimed(started(chosen), per_kwh * energy[chosen].sum()),
        dealt(moving),
    )
    excess = sum((flow.load for flow in flows), -rest)
    leeway = lemma.leeway_kwh + abs(excess.sum()) + _UNEVEN_SHARE * wishes.allowance[rows].sum()
    samples, turn = _samples(rows[lemma.stands]), 0
    if crowded and samples:
        # Whoever is moved under a crowded limit needs others beside it that can make way.
        flows.append(started(samples.pop()))
    while np.abs(excess).sum() > leeway:
        if turn == len(flows):
            if not samples:
                return [aimed(started(rows), load_kwh)]
            flows.append(started(samples.pop()))
        before = flows[turn].load.copy()
        excess += aimed(flows[turn], before - excess).load - before
        turn += 1
    return flows


def _samples(rows: Ints) -> list[Ints]:
    """Even samples that hold all the rows between them, each half the size of the one before."""
    samples = []
    while len(rows) >= 2 * FIRST_SAMPLE:
        samples.append(rows[1::2].copy())
        rows = rows[::2]
    return [*samples, rows.copy()] if len(rows) else samples
