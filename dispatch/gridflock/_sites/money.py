"""What a plan costs: energy on each bill, peak charges, and wear."""

import numpy as np

from gridflock._batteries import Batteries
from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import Segments, sum_by
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Layout
from gridflock._sites.terms.runs import Runs, mean_power, select


def peak_costs(layout: Layout, plan: Runs) -> Floats:
    """What the members add to each site's own peak charge."""
    costs = np.zeros(len(layout.parent))
    for group in layout.groups if layout.bills.peaks else ():
        for site, cost in _peak_costs(layout, group.members, plan, group.members):
            costs[site] = cost
    return costs


def _peak_costs(layout: Layout, members: Ints, runs: Runs, rows: Ints) -> list[tuple[int, float]]:
    """For each charge over these members, whose runs are those `rows`, its site and its rise."""
    sites, costs = layout.members.site[members], []
    for peak in layout.peaks_over(sites):
        below, edges = rows[layout.below(peak.site, sites)], peak.charge.edges
        drawn_kwh = mean_power(runs, below, 0 * below, 1, edges)[0] * np.diff(edges)
        costs.append((peak.site, peak.cost(drawn_kwh)))
    return costs


def battery_segments(layout: Layout, plan: Runs) -> Segments:
    return select(plan, np.arange(len(layout.task.rated_kw), len(layout.bill)))


def exchanged_kwh(segments: Segments) -> tuple[Floats, Floats]:
    """What each battery draws, and what it feeds."""
    energy = segments.power_kw * (segments.end_h - segments.start_h)
    drawn, fed = (
        sum_by(segments.device, part.clip(0.0), len(segments)) for part in (energy, -energy)
    )
    return drawn, fed


def held_kwh(batteries: Batteries, segments: Segments) -> Floats:
    """What each battery holds in the end."""
    drawn, fed = exchanged_kwh(segments)
    return batteries.stored_kwh + drawn * batteries.efficiency - fed / batteries.efficiency


def some_of(batteries: Batteries, units: Ints) -> Batteries:
    """These alone. Their sites and lines are the caller's to keep."""
    columns = {name: column for name, column in vars(batteries).items() if name[0] != "_"}
    return batteries._with(**{name: column[units] for name, column in columns.items()})


def wear_against_waste(efficiency: Floats, price: Floats | float) -> Floats:
    """A wear that just outweighs what a battery earns at this price by losing energy in a cycle."""
    wear: Floats = 1.001 * np.maximum(-np.asarray(price), 0.0) * (1 / efficiency**2 - 1)
    return wear


def objective_cost(layout: Layout, bills: Bills, plan: Runs) -> Floats:
    """For each bill that is not flat, the money that the plan is judged by. Peaks count on all."""
    cost = bills.cost(layout.drawn_kw(plan)).sum(axis=1) * ~bills.flat
    cost += _use_costs(layout, np.arange(len(layout.bill)), plan)
    total: Floats = cost + peak_costs(layout, plan)[bills.site]
    return total


def cost_beside_energy(layout: Layout, members: Ints, runs: Runs) -> float:
    """The wear and the peak charges of some whole groups."""
    peaks = _peak_costs(layout, members, runs, np.arange(len(members)))
    return float(_use_costs(layout, members, runs).sum()) + sum(cost for _, cost in peaks)


def _use_costs(layout: Layout, members: Ints, runs: Runs) -> Floats:
    """For each bill, the wear of these members less the value of what they are left with."""
    cars, wears = len(layout.task.rated_kw), layout.bills.wears
    if not len(stores := np.flatnonzero(members >= cars)):
        return np.zeros(len(wears))
    batteries = some_of(layout.terms.batteries, members[stores] - cars)
    drawn, fed = exchanged_kwh(select(runs, stores))
    stored = drawn * batteries.efficiency - fed / batteries.efficiency
    use = batteries.wear_per_kwh * fed - batteries._end_value(layout.task.edges[-1]) * stored
    return sum_by(layout.bill[members[stores]], use, len(wears)) * wears
