"""What the model of a group settles: its batteries' powers, and its branches' shares."""

from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import owners, sum_by
from gridflock._sites.models.cells import (
    NOISE,
    Cells,
    Scope,
    arc_ceilings,
    as_runs,
    cut,
    moments,
)
from gridflock._sites.models.greedy import queue, serve, unserved
from gridflock._sites.models.plain import CALM_H, plan_plain
from gridflock._sites.models.shares import Shares, divide
from gridflock._sites.models.tableau import Aim
from gridflock._sites.terms.bills import FLEET, Bills
from gridflock._sites.terms.layout import Group, Layout
from gridflock._sites.terms.runs import Runs, add_power, overlaid, stacked
from gridflock._sites.terms.wiring import EXPORT
from gridflock._threads import in_parallel

_TURNS = 16
"""The groups are drafted in about so many turns, each on all cores."""


@dataclass(frozen=True, eq=False)
class Draft:
    group: Group
    runs: Runs
    """The model's optimum for each member. It ignores minimum powers."""
    branches: Ints
    shares: Shares | None
    """None if the previous schedule stands."""
    is_flattest: bool = False
    """Whether the model went all the way to the flattest load."""
    cost_doubt: float = 0.0
    flatness_doubt: float = 0.0


def scope_of(layout: Layout, group: Group) -> Scope:
    return Scope(layout.members, layout.limits, layout.parent, group.members, group.limits)


def draft_all(layout: Layout, guess: Runs) -> list[Draft]:
    """Each group in turn sees the drafts before it, and for the others the guess.

    The fleet's bill comes last, because it sees the loads of all the others.
    """
    drafts: list[Draft] = []
    for on_fleet in (False, True):
        if groups := [group for group in layout.groups if (group.bill == FLEET) == on_fleet]:
            plan = overlaid(guess, [(each.group.members, each.runs) for each in drafts])
            drafts += _draft_in_turn(layout, groups, plan)
    return drafts


def _draft_in_turn(layout: Layout, groups: list[Group], guess: Runs) -> list[Draft]:
    """Groups of one turn do not see each other, which would make them all close a target's gap."""
    bills = layout.bills_beside(guess)
    convex, drafts = bills.convex(bills.other_kw), []
    size = 1 if layout.task.target_kw is not None else max(len(groups) // _TURNS, 1)

    def drafted(group: Group) -> Draft:
        return draft(layout, group, convex if group.plain else bills, layout.previous, guess)

    for first in range(0, len(groups), size):
        new = in_parallel(drafted, groups[first : first + size])
        rows = np.concatenate([each.group.members for each in new])
        layout.count(bills, guess, rows, rows, -1.0)
        layout.count(bills, stacked([each.runs for each in new]), np.arange(len(rows)), rows, 1.0)
        drafts += new
    return drafts


def draft(layout: Layout, group: Group, bills: Bills, previous: Runs, counted: Runs) -> Draft:
    """The bills' other load includes the group's own, as it is in `counted`."""
    scope, task, bill, rows = scope_of(layout, group), layout.task, group.bill, group.members
    if task.policy.method == "fallback":
        return Draft(group, *_serve_in_turn(scope, previous))
    if group.plain:
        other_kw, target_kw = bills.other_kw[bill].copy(), bills.target_kw.copy()
        add_power(counted, rows, 0 * rows, task.edges, -1.0, other_kw[None])
        add_power(counted, rows, 0 * rows, task.edges, 1.0, target_kw[None])
        prices = bills.price[bill], bills.export_price[bill]
        earliest = task.policy.tie_break == "earliest"
        aim = Aim(task.edges, *prices, other_kw, target_kw, bills.flat[bill], earliest)
        may_stand = group.closed and not layout.follows_fleet
        solved, runs, branches, shares = plan_plain(scope, aim, previous, may_stand)
        if solved:
            return Draft(group, runs, branches, shares)
    return _draft_general(layout, group, layout.without(bills, counted, rows), previous)


def _serve_in_turn(scope: Scope, previous: Runs) -> tuple[Runs, Ints, Shares]:
    cells = cut(scope, moments(scope, np.zeros(0), previous, -np.inf), previous)
    service, most = unserved(scope, cells), arc_ceilings(scope, cells, cells.room)
    serve(scope, cells, queue(scope), np.arange(len(most)), most, service)
    drawn = service.drawn_kwh
    shares = divide(scope, cells, drawn, cells.room, np.full(len(cells.room), np.inf))
    return as_runs(cells, drawn / cells.hours), cells.branches, shares


def marks_of(layout: Layout, group: Group) -> Floats:
    """The edges of the slots, and of the windows of the group's peak charges."""
    peaks = layout.peaks_over(layout.members.site[group.members])
    return np.concatenate([layout.task.edges, *(peak.charge.edges for peak in peaks)])


def _draft_general(layout: Layout, group: Group, bills: Bills, previous: Runs) -> Draft:
    # Imported here, since loading the solvers takes longer than most plans.
    from gridflock._sites.models.columns import widest_room
    from gridflock._sites.models.general import optimise

    scope = scope_of(layout, group)
    cells = cut(scope, moments(scope, marks_of(layout, group), previous, CALM_H), previous)
    optimum = optimise(layout, scope, cells, bills)
    power = optimum.drawn_kwh / cells.hours * (np.abs(optimum.drawn_kwh) > NOISE)
    room = _room_for_cars(scope, cells, power, widest_room(scope, cells))
    spare = _spare_kw(layout, scope, cells, power)
    # Export limits do not restrain the cars, so their weights are left out.
    cars = cells._replace(draw=cells.draw.clip(0.0))
    shares = divide(scope, cars, optimum.drawn_kwh, room, spare)
    doubts = optimum.cost_doubt, optimum.flatness_doubt
    return Draft(group, as_runs(cells, power), cells.branches, shares, True, *doubts)


def _room_for_cars(scope: Scope, cells: Cells, power: Floats, widest: Floats) -> Floats:
    """What the batteries leave, or a car's minimum power if they could make room for that."""
    member = owners(cells.offsets)
    row, branch = scope.rows[member], cells.branch[member]
    stores, room = scope.members.stores[row], cells.room.copy()
    weight = np.where(power[:, None] > 0, cells.draw[branch], -cells.feed[branch])
    np.subtract.at(room, cells.cell[stores], (weight * power[:, None])[stores])
    floor = cells.draw[branch] * (scope.members.minimum_kw[row] * (power > 0))[:, None]
    np.maximum.at(room, cells.cell, np.minimum(floor, widest[cells.cell]))
    return room


def _spare_kw(layout: Layout, scope: Scope, cells: Cells, power: Floats) -> Floats:
    """How much more than the model's power the cars may draw in each cell, at no cost to it."""
    members, spare = layout.members, np.full(len(cells.room), np.inf)
    sites = members.site[scope.rows[owners(cells.offsets)]]
    for peak in layout.peaks_over(sites):
        edges = peak.charge.edges
        window = edges[1:-1].searchsorted(cells.edges[:-1], side="right")
        energy = power * cells.hours * layout.below(peak.site, sites)
        drawn = sum_by(window[cells.cell], energy, len(edges) - 1)
        left = peak.height_kw(drawn) - (peak.other_kwh + drawn) / np.diff(edges)
        spare = np.minimum(spare, left[window].clip(0.0))
    exports = (layout.limits.kind[scope.limit_rows] == EXPORT).any()
    if exports and not members.minimum_kw[scope.rows].any():
        # A car that is moved no longer takes up a discharge that must not be exported.
        spare[:] = 0.0
    return spare
