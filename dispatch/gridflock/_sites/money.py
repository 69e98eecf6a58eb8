"""What a plan costs: energy on each bill, peak charges, and wear."""

import numpy as np

from gridflock._batteries import Batteries
from gridflock._kernel import Floats
from gridflock._schedule.model.segments import Segments, sum_by
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Layout
from gridflock._sites.terms.runs import Runs, mean_power, select


def peak_costs(layout: Layout, plan: Runs) -> Floats:
    """What the members add to each site's own peak charge."""
    costs, sites = np.zeros(len(layout.parent)), layout.members.site
    for group in layout.groups if layout.bills.peaks else ():
        for peak in layout.peaks_over(sites[group.members]):
            rows, edges = (
                group.members[layout.below(peak.site, sites[group.members])],
                peak.charge.edges,
            )
            costs[peak.site] = peak.cost(
                mean_power(plan, rows, 0 * rows, 1, edges)[0] * np.diff(edges)
            )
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


def objective_cost(layout: Layout, bills: Bills, plan: Runs) -> Floats:
    """For each bill that is not flat, the money that the plan is judged by. Peaks count on all."""
    batteries, bill = layout.terms.batteries, layout.bill[len(layout.task.rated_kw) :]
    drawn, fed = exchanged_kwh(battery_segments(layout, plan))
    stored = drawn * batteries.efficiency - fed / batteries.efficiency
    use = batteries.wear_per_kwh * fed - batteries._end_value(layout.task.edges[-1]) * stored
    cost = bills.cost(layout.drawn_kw(plan)).sum(axis=1) * ~bills.flat
    cost += sum_by(bill, use, len(cost)) * bills.wears
    total: Floats = cost + peak_costs(layout, plan)[bills.site]
    return total
