"""The cars as plain tasks: one for each bill, under limits in kW that imply all the real ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import inf

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.request import Policy
from gridflock._schedule.model.steps import Level, Steps
from gridflock._schedule.model.task import Task, Tree
from gridflock._sites.drafts import Draft
from gridflock._sites.terms.bills import FLEET, Bills
from gridflock._sites.terms.given import scaled
from gridflock._sites.terms.layout import Layout
from gridflock._sites.terms.runs import select


@dataclass(frozen=True, eq=False)
class Rooms:
    """The power that the cars in and below a site, or in a branch, may draw together."""

    site: dict[int, Level] = field(default_factory=dict)
    branch: dict[int, Level] = field(default_factory=dict)


def rooms_of(layout: Layout, drafts: list[Draft]) -> Rooms:
    rooms = Rooms()
    for draft in drafts:
        if draft.shares is not None:
            offsets, start, power = draft.shares
            spans = pairwise(offsets.tolist())
            for branch, (first, stop) in zip(draft.branches.tolist(), spans, strict=True):
                steps = slice(first, stop)
                share = Steps(start[steps], power[steps]) if stop > first + 1 else power[first]
                rooms.branch[branch] = share
    for limit, weight, branch in layout.flow_limits:
        site = int(layout.limits.site[limit])
        table, key = (rooms.site, site) if branch < 0 else (rooms.branch, branch)
        table[key] = _lower(table.get(key, inf), scaled(layout.limits.level(limit), 1 / weight))
    return rooms


def pools(layout: Layout, wanted: Bools) -> Iterator[tuple[int, Ints]]:
    """A bill and the wanted rows that can be planned on it. The fleet's comes last.

    Sites that pay the same for a kWh at any load are planned together, which is much quicker.
    """
    bills, alike = layout.bills, dict[bytes, int]()
    pool = np.arange(len(bills.site))
    for bill in (np.flatnonzero(bills.linear[1:]) + 1).tolist():
        pool[bill] = alike.setdefault(bills.price[bill].tobytes(), bill)
    rows = np.flatnonzero(wanted)
    rows = rows[(-pool[layout.bill[rows]]).argsort(kind="stable")]
    label = pool[layout.bill[rows]]
    for first, stop in pairwise([*np.flatnonzero(np.diff(label, prepend=-1)), len(rows)]):
        yield int(label[first]), rows[first:stop]


def flow_task(
    layout: Layout, rooms: Rooms, rows: Ints, bills: Bills, bill: int, other_kw: Floats
) -> Task:
    """These rows on a convex bill whose other load is `other_kw`."""
    task, members = layout.task, layout.members
    _, first, branch = np.unique(members.branch[rows], return_index=True, return_inverse=True)
    tree, node = _tree(layout, rooms, rows[first])
    policy, priced = task.policy, not bills.flat[bill]
    if bill != FLEET:
        method = "fallback" if policy.method == "fallback" else "exact"
        policy = Policy(policy.tie_break, policy.min_on_h, policy.min_off_h, method)
    elif len(layout.parent) - 1 in bills.peaks:
        policy = replace(policy, peak_price=None)
    return replace(
        task,
        tree=tree,
        price=bills.price[bill] if priced else None,
        export_price=bills.export_price[bill] if priced else None,
        expected_kw=other_kw,
        windows=select(members.windows, rows),
        stored_kwh=members.needed_kwh[rows] * members.efficiency[rows],
        rated_kw=members.rated_kw[rows],
        minimum_kw=members.minimum_kw[rows],
        priority=members.priority[rows],
        efficiency=members.efficiency[rows],
        site=node[branch],
        policy=policy,
        previous=None if task.previous is None else select(layout.previous, rows),
        running_kw=members.running_kw[rows],
        since_h=members.since_h[rows],
        target_kw=None,
    )


def _tree(layout: Layout, rooms: Rooms, examples: Ints) -> tuple[Tree, Ints]:
    """The limited sites and branches above these members, and the lowest above each or -1."""
    members, sites = layout.members, layout.task.tree
    top = len(sites.names)
    names: list[str] = []
    limits: list[Level] = []
    parents: list[int] = []
    node_of = {top: -1}

    def add(site: int, parent: int, limit: Level | None) -> int:
        if limit is None:
            return parent
        names.append(sites.names[site] if site < top else "the fleet")
        limits.append(limit)
        parents.append(parent)
        return len(names) - 1

    nodes = []
    for home, branch in zip(
        *(c[examples].tolist() for c in (members.site, members.branch)), strict=True
    ):
        path = [home]
        while path[-1] not in node_of:
            path.append(sites.parent[path[-1]])
        for above, site in pairwise(reversed(path)):
            node_of[site] = add(site, node_of[above], rooms.site.get(site))
        nodes.append(add(home, node_of[home], rooms.branch.get(branch)))
    parents = [len(names) if parent < 0 else parent for parent in parents]
    limits.append(rooms.site.get(top, inf))
    demand: list[Level] = [0.0] * len(limits)
    return Tree(names, [*parents, -1], _downward(parents), limits, demand), np.array(nodes)


def _downward(parents: list[int]) -> list[int]:
    children: dict[int, list[int]] = {}
    for node, parent in enumerate(parents):
        children.setdefault(parent, []).append(node)
    downward, waiting = [], [len(parents)]
    while waiting:
        downward.append(waiting.pop())
        waiting += children.get(downward[-1], ())
    return downward


def _lower(one: Level, other: Level) -> Level:
    if not isinstance(one, Steps) and not isinstance(other, Steps):
        return min(one, other)
    first, second = (s if isinstance(s, Steps) else Steps([0.0], [s]) for s in (one, other))
    starts = np.union1d(first.start_h, second.start_h)
    room = np.minimum(first.at(starts), second.at(starts))
    changes = np.append(True, room[1:] != room[:-1])
    return Steps(starts[changes], room[changes])
