"""The last word on circuits, whose shares and minimum powers the flow can only nearly get right.

The previous schedule stands unless the flow's is notably better. A small circuit that is still
notably worse than its bound gets a plan by patterns, and takes that if it is notably better.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.model.task import Task
from gridflock._sites.drafts import Draft, draft, scope_of
from gridflock._sites.models.cells import can_follow, cut, moments
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Group, Layout
from gridflock._sites.terms.runs import Runs, idle, mean_power, overlaid

_MOST_MEMBERS = 30
_MOST_WORK = 2000
"""In one call, where a circuit counts the square of its members. The worst come first."""
_LEAST_WORK = 20
_FLAT_H = 1.0
_DIGITS = 9
"""Of a kW. Beyond them a sum depends on its order, which would decide the programme's ties."""
_NOTABLE_KWH = 5e-3
_NOTABLE_SHARE = 0.004
_NOTABLY_MORE_EVEN = 0.05


class _Score(NamedTuple):
    runs: Runs
    energy_kwh: Floats
    """Of the highest priority, of the two highest, and so on."""
    short_kwh: Floats
    objective: float
    size: float
    """Of the objective's terms."""

    def beats(self, other: "_Score", by_objective: bool = True) -> bool:
        """Whether it is notably better in the first aim in which the two notably differ."""
        noise = min(_NOTABLE_SHARE * other.energy_kwh[-1], 0.02 * other.short_kwh.sum())
        for gain in (self.energy_kwh - other.energy_kwh).tolist():
            if abs(gain) > _NOTABLE_KWH + noise:
                return bool(gain > 0)
        ours, theirs = (float(np.linalg.norm(each.short_kwh)) for each in (self, other))
        if abs(ours - theirs) > _NOTABLE_KWH + _NOTABLY_MORE_EVEN * theirs:
            return ours < theirs
        return by_objective and self.objective < other.objective - _NOTABLE_SHARE * other.size


@dataclass(frozen=True, eq=False)
class _Circuit:
    layout: Layout
    group: Group
    other_kw: Floats
    """All load on its bill but its own."""

    def score(self, runs: Runs) -> _Score:
        layout, rows, bill = self.layout, self.group.members, self.group.bill
        bills, energy, own = layout.bills, runs.energy_kwh(), np.arange(len(rows))
        power = mean_power(runs, own, 0 * own, 1, layout.task.edges)[0]
        if bills.flat[bill]:
            terms = bills.hours * power * (self.other_kw + power / 2)
        else:
            terms = bills.cost_on(bill, self.other_kw, power)
        rank = np.unique(-layout.members.priority[rows], return_inverse=True)[1]
        short = layout.possible_kwh[rows] - energy
        return _Score(
            runs, np.bincount(rank, energy).cumsum(), short, terms.sum(), np.abs(terms).sum()
        )


def has_lost_energy(task: Task, segments: Segments) -> bool:
    """Whether a limit has left a device short while some have little range between on and off."""
    if not (task.minimum_kw > task.rated_kw / 2).any() or task.policy.method == "fallback":
        return False
    possible = np.minimum(task.needed_kwh, task.windows.energy_kwh())
    limited = any(limit != np.inf for limit in task.tree.limit)
    return limited and bool((possible - segments.energy_kwh()).max() > _NOTABLE_KWH)


def review(layout: Layout, plan: Runs, drafts: list[Draft]) -> tuple[Runs, list[Draft]]:
    """The plan with its circuits replaced where that is better, and drafts that bound those too."""
    members = layout.members
    if layout.task.policy.method == "fallback":
        return plan, drafts
    known, bills = {each.group.site: each for each in drafts}, layout.bills_beside(plan)
    drawn = plan.energy_kwh()
    short = layout.possible_kwh - drawn
    switches = members.minimum_kw > members.rated_kw / 2
    chosen, suspects = {}, []
    for group in layout.circuits():
        rows, bound = group.members, known.get(group.site)
        if bound is None:
            if switches[rows].any() and short[rows].max() > _NOTABLE_KWH:
                suspects.append((float(short[rows].sum()), group))
        elif bound.shares is not None:
            if _may_stand(layout, group):
                circuit, flowed = _circuit(layout, group, plan, bills.other_kw)
                chosen[group.site] = rows, _calmest(circuit, flowed).runs
            if members.minimum_kw[rows].any():
                suspects.append((float(bound.runs.energy_kwh().sum() - drawn[rows].sum()), group))
    work = 0
    for _, group in sorted(suspects, key=lambda suspect: -suspect[0]):
        if len(group.members) <= _MOST_MEMBERS and work < _MOST_WORK:
            work += max(len(group.members) ** 2, _LEAST_WORK)
            circuit, flowed = _circuit(layout, group, plan, bills.other_kw)
            bound = known.get(group.site) or _bound(circuit, bills, plan)
            if (best := _best(circuit, flowed, circuit.score(bound.runs))) is not flowed:
                chosen[group.site], known[group.site] = (group.members, best.runs), bound
    return overlaid(plan, list(chosen.values())), list(known.values())


def _circuit(layout: Layout, group: Group, plan: Runs, load_kw: Floats) -> tuple[_Circuit, _Score]:
    rows = group.members
    other = load_kw[group.bill] - mean_power(plan, rows, 0 * rows, 1, layout.task.edges)[0]
    circuit = _Circuit(layout, group, other.round(_DIGITS))
    return circuit, circuit.score(plan.take(rows))


def _bound(circuit: _Circuit, bills: Bills, plan: Runs) -> Draft:
    others = circuit.layout.without(bills, plan, circuit.group.members)
    others.other_kw.round(_DIGITS, out=others.other_kw)
    convex = others.convex(bills.other_kw.round(_DIGITS))
    return draft(circuit.layout, circuit.group, convex, plan, idle(len(circuit.layout.bill)))


def _may_stand(layout: Layout, group: Group) -> bool:
    if layout.task.previous is None or layout.follows_fleet:
        return False
    return can_follow(scope_of(layout, group), layout.previous)


def _calmest(circuit: _Circuit, new: _Score) -> _Score:
    layout, group = circuit.layout, circuit.group
    if not _may_stand(layout, group):
        return new
    before = circuit.score(layout.previous.take(group.members))
    return new if new.beats(before) else before


def _best(circuit: _Circuit, flowed: _Score, bound: _Score) -> _Score:
    """Patterns know no least times on or off, and flatness only roughly. Energy outranks both."""
    layout, calmest = circuit.layout, _calmest(circuit, flowed)
    policy, priced = layout.task.policy, not layout.bills.flat[circuit.group.bill]
    for_money = priced and not (policy.min_on_h or policy.min_off_h or layout.follows_fleet)
    if not bound.beats(calmest, for_money):
        return calmest
    turns = circuit.score(_by_patterns(circuit, [calmest.runs, bound.runs]))
    return _calmest(circuit, turns) if turns.beats(calmest, for_money) else calmest


def _by_patterns(circuit: _Circuit, known: list[Runs]) -> Runs:
    from gridflock._sites.models.patterns import take_turns

    layout, bill, edges = circuit.layout, circuit.group.bill, circuit.layout.task.edges
    bills, scope, flat = (
        layout.bills,
        scope_of(layout, circuit.group),
        bool(layout.bills.flat[bill]),
    )
    price = np.where(circuit.other_kw < 0, bills.export_price[bill], bills.price[bill])
    marks = edges[1:][np.diff(edges // _FLAT_H) > 0] if flat else edges[1:-1][np.diff(price) != 0]
    cells = cut(scope, moments(scope, marks, layout.previous, -np.inf), layout.previous)
    levels = Steps(edges[:-1], circuit.other_kw if flat else price).means(cells.edges)
    return take_turns(scope, cells, levels, flat, known)
