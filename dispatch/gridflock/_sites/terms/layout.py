"""Which limits a flow can keep, and which members need a model.

A limit that cannot bind is dropped. One that weighs all members below it alike is a limit in kW on
its site, and one that weighs a single branch is a limit on that branch. Any other is contested.
A group is everything below a contested limit, a peak charge or a bill that ties its members
together, widened to the binding limits above while it stays small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import offsets_of, owners
from gridflock._schedule.model.task import Task
from gridflock._sites.terms.bills import FLEET, Bills, Peak, draw_up
from gridflock._sites.terms.given import Terms
from gridflock._sites.terms.limits import tabulate
from gridflock._sites.terms.members import canonical_order, list_members
from gridflock._sites.terms.runs import Runs, add_power, idle, mean_power, stacked
from gridflock._sites.terms.tables import Limits, Members
from gridflock._sites.terms.wiring import DRAW, EXPORT, FEED

MOST_JOINED = 200
"""Cars that are modelled together although they could be modelled apart."""
_CARS_PER_BATTERY = 6
"""In the work that they make."""


class Group(NamedTuple):
    site: int
    members: Ints
    limits: Ints
    bill: int
    """The bill of all its members, or -1 if they are on several."""
    plain: bool
    """Whether it has only cars, one convex bill, and no peak charge."""
    closed: bool
    """Whether no limit above it can bind."""


class FlowLimit(NamedTuple):
    """A limit outside all groups. A kW below its site, or in `branch`, takes `weight` of it."""

    limit: int
    weight: float
    branch: int


@dataclass(frozen=True, eq=False)
class Layout:
    task: Task
    terms: Terms
    members: Members
    limits: Limits
    bills: Bills
    parent: Ints
    groups: list[Group]
    flow_limits: list[FlowLimit]
    circuits: Callable[[], list[Group]]
    """The plain groups that there would be if every limit that can bind needed a model."""

    @cached_property
    def bill(self) -> Ints:
        """Of each member."""
        return self.bills.of_site[self.members.site]

    @cached_property
    def possible_kwh(self) -> Floats:
        """What each member needs, as far as its windows and its rating allow."""
        return np.minimum(self.members.needed_kwh, self.members.windows.energy_kwh())

    @cached_property
    def previous(self) -> Runs:
        """The cars' previous schedule, and no runs for the batteries."""
        if self.task.previous is None:
            return idle(len(self.bill))
        return stacked([Runs.of(self.task.previous), idle(len(self.terms.batteries))])

    def drawn_kw(self, plan: Runs) -> Floats:
        """(bills, slots) the mean power of the members on each bill."""
        rows = np.arange(len(self.bill))
        return mean_power(plan, rows, self.bill, len(self.bills.site), self.task.edges)

    def load_kw(self, plan: Runs) -> Floats:
        return self.bills.load_kw(self.drawn_kw(plan))

    def bills_beside(self, plan: Runs) -> Bills:
        """The bills with all of this plan as other load."""
        drawn = self.drawn_kw(plan)
        target = self.bills.target_kw - drawn.sum(axis=0)
        return replace(self.bills, other_kw=self.bills.load_kw(drawn), target_kw=target)

    def count(self, bills: Bills, runs: Runs, rows: Ints, members: Ints, sign: float) -> None:
        """Add these rows of `runs`, which stand for `members`, to the other load, with a sign."""
        add_power(runs, rows, self.bill[members], self.task.edges, sign, bills.other_kw)
        if self.task.target_kw is not None:
            add_power(runs, rows, 0 * rows, self.task.edges, -sign, bills.target_kw[None])

    def without(self, bills: Bills, plan: Runs, rows: Ints) -> Bills:
        """A copy of the bills in which these rows of the plan are no longer other load."""
        bills = replace(bills, other_kw=bills.other_kw.copy(), target_kw=bills.target_kw.copy())
        self.count(bills, plan, rows, rows, -1.0)
        return bills

    @cached_property
    def grouped(self) -> Bools:
        grouped = np.zeros(len(self.bill), np.bool_)
        for group in self.groups:
            grouped[group.members] = True
        return grouped

    @cached_property
    def follows_fleet(self) -> bool:
        """Whether the flow has an aim for the whole fleet that the models do not know."""
        policy = self.task.policy
        coupled = policy.ramp_kw is not None or bool(policy.peak_price)
        return coupled or policy.method != "exact" or self.task.target_kw is not None

    def loosened(self) -> "Layout | None":
        """The layout without the limits at the top of large groups, if that breaks one up."""
        work = _work(self.members)
        large = [g for g in self.groups if not g.plain and work[g.members].sum() > MOST_JOINED]
        if not large:
            return None
        lifted = np.isin(self.limits.site, [group.site for group in large])
        room = np.where(lifted[owners(self.limits.offsets)], np.inf, self.limits.room)
        limits = self.limits._replace(room=room)
        looser = _arrange(self.task, self.terms, self.members, limits, self.bills)
        still = {group.site for group in looser.groups}
        return None if all(group.site in still for group in large) else looser

    def peaks_over(self, sites: Ints) -> list[Peak]:
        """The peak charges that count any of these sites."""
        above: set[int] = set()
        for site in np.unique(sites).tolist() if self.bills.peaks else ():
            while site >= 0:
                above.add(site)
                site = self.task.tree.parent[site]
        return [self.bills.peaks[site] for site in sorted(above) if site in self.bills.peaks]

    def below(self, site: int, sites: Ints) -> Bools:
        """Which of these sites are `site` or below it."""
        found = sites == site
        while (sites >= 0).any():
            sites = np.where(sites >= 0, self.parent[sites], -1)
            found |= sites == site
        below: Bools = found
        return below


class _Below:
    """Sums, least and greatest values over the branches in and below each site."""

    def __init__(self, parent: Ints, home: Ints) -> None:
        self.sites, branch = len(parent), np.arange(len(home))
        pairs = [(home, branch)]
        while (above := parent[home] >= 0).any():
            home, branch = parent[home[above]], branch[above]
            pairs.append((home, branch))
        site, branch = map(np.concatenate, zip(*pairs, strict=True))
        order = site.argsort(kind="stable")
        self.branch = branch[order]
        self.occupied, self.first = np.unique(site[order], return_index=True)

    def __call__(self, how: np.ufunc, values: Floats | Ints) -> Floats:
        """Zero for a site with no branch below it."""
        found = np.zeros((self.sites, *values.shape[1:]))
        if len(self.branch):
            found[self.occupied] = how.reduceat(values[self.branch], self.first)
        return found


def lay_out(task: Task, terms: Terms) -> Layout:
    members, limits = list_members(task, terms), tabulate(task.tree, terms)
    return _arrange(task, terms, members, limits, draw_up(task, terms))


def _arrange(task: Task, terms: Terms, members: Members, limits: Limits, bills: Bills) -> Layout:
    parent = np.array(task.tree.parent)
    first = np.unique(members.branch, return_index=True)[1]
    below, at = _Below(parent, members.site[first]), (limits.site, limits.kind)
    draw, feed = DRAW.T[members.wiring[first]], FEED.T[members.wiring[first]]

    wanting = members.stores | (members.needed_kwh > 0)
    most = draw.clip(0.0) * np.bincount(members.branch, members.rated_kw * wanting)[:, None]
    most = most + feed.clip(0.0) * np.bincount(members.branch, members.discharge_kw)[:, None]
    stores = below(np.add, members.stores[first].astype(np.int64)) > 0
    least = limits.least_room()
    binds = below(np.add, most)[at] > np.where(stores[limits.site], least, least.clip(0.0))
    binds &= stores[limits.site] | (limits.kind != EXPORT)

    weight = below(np.maximum, draw)[at]
    alike = below(np.minimum, draw)[at] == weight
    alone = below(np.add, (draw > 0).astype(np.int64))[at] == 1
    only = below(np.maximum, (draw > 0) * np.arange(len(first))[:, None])[at]
    bill = bills.of_site[members.site[first]]
    one_bill = np.where(below(np.minimum, bill) == (last := below(np.maximum, bill)), last, -1)
    contested = binds & (~(alike | alone) | (stores | (one_bill < 0))[limits.site])

    size = below(np.add, np.bincount(members.branch, _work(members)))
    tied = _tied_by_bills(task, members, bills, size)
    modelled, limited = tied.copy(), np.zeros(len(parent), np.bool_)
    modelled[limits.site[contested]] = limited[limits.site[binds]] = True
    root, closed = _roots(task, modelled, limited, size <= MOST_JOINED)
    plain = ~stores & (one_bill >= 0)
    plain[root[tied]] = False

    order = canonical_order(members)

    def groups(root: Ints, wanted: Bools) -> list[Group]:
        sites = np.flatnonzero((root == np.arange(len(root))) & (size > 0) & wanted)
        rows = [order[places] for places in _split(root[members.site[order]], sites)]
        inside = _split(np.where(binds, root[limits.site], -1), sites)
        traits = one_bill[sites].astype(int).tolist(), plain[sites].tolist(), closed[sites].tolist()
        return list(map(Group, sites.tolist(), rows, inside, *traits))

    def circuits() -> list[Group]:
        return groups(_roots(task, limited | tied, limited, limited)[0], plain & ~tied)

    outside = np.flatnonzero(binds & (root[limits.site] < 0))
    branch = np.where(alike, -1, only).astype(int)[outside]
    kept = list(map(FlowLimit, outside.tolist(), weight[outside].tolist(), branch.tolist()))
    return Layout(
        task, terms, members, limits, bills, parent, groups(root, size > 0), kept, circuits
    )


def _tied_by_bills(task: Task, members: Members, bills: Bills, size: Floats) -> Bools:
    """The sites whose bill a flow cannot minimise."""
    tied = np.zeros(len(size), np.bool_)
    if task.policy.method == "fallback":
        return tied
    stores = np.zeros(len(bills.site), np.bool_)
    stores[bills.of_site[members.site[members.stores]]] = True
    concave = ((bills.export_price > bills.price) & (bills.other_kw < 0)).any(axis=1)
    ties = (stores & ~bills.linear) | (concave & ~bills.flat)
    ties[FLEET] |= (task.target_kw is not None or task.policy.ramp_kw is not None) and stores.any()
    # The rest of a large fleet is seen through its levels.
    ties[FLEET] &= size[-1] <= MOST_JOINED
    tied[bills.site[ties]] = tied[list(bills.peaks)] = True
    return tied


def _roots(task: Task, modelled: Bools, limited: Bools, small: Bools) -> tuple[Ints, Bools]:
    """The top site of each site's group or -1, and whether no limit above the site can bind."""
    tree = task.tree
    above_model, binds = modelled.tolist(), limited.tolist()
    for site in reversed(tree.downward[1:]):
        above_model[tree.parent[site]] |= above_model[site]
    tops = (modelled | (limited & small & np.array(above_model))).tolist()
    root, closed = [-1] * len(tops), [True] * len(tops)
    for site in tree.downward:
        if (parent := tree.parent[site]) >= 0:
            root[site], closed[site] = root[parent], closed[parent] and not binds[parent]
        if root[site] < 0 and tops[site]:
            root[site] = site
    return np.array(root), np.array(closed)


def _split(label: Ints, wanted: Ints) -> list[Ints]:
    """For each wanted label, in rising order, the positions that have it."""
    kept = np.flatnonzero(np.isin(label, wanted))
    order = kept[label[kept].argsort(kind="stable")]
    ends = offsets_of(np.bincount(wanted.searchsorted(label[kept]), minlength=len(wanted))).tolist()
    return [order[ends[index] : ends[index + 1]] for index in range(len(wanted))]


def _work(members: Members) -> Floats:
    return np.where(members.stores, float(_CARS_PER_BATTERY), 1.0)
