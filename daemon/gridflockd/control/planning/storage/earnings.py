"""What a discharge earns, and how much of it limits on export let a plan count on."""

import numpy as np

from gridflockd.control.base.curves import Floats, Ints
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.setpoints.exports import export_limits_kw
from gridflockd.control.signals.signals import Conditions


def trunk(tree: SiteTree) -> int:
    """The lowest node that is above all others."""
    node = tree.root
    while len(children := (tree.parent == node).nonzero()[0]) == 1:
        node = children.item()
    return node


def prices(settings: Settings, conditions: Conditions, nodes: Ints) -> Floats:
    """(2, nodes, slots) what a kWh costs and earns on each node's bill; NaN for the flattest load.

    Where nothing may be exported, nothing is earned.
    """
    tree, bills, slots = conditions.tree, conditions.bills, len(conditions.demand_kw)
    bill = 0 * nodes - 1 if bills is None else tree.nearest(bills.billed)[nodes]
    distinct, index = np.unique(bill, return_inverse=True)
    found = np.full((2, len(distinct), slots), np.nan)
    for place, node in enumerate(distinct.tolist()):
        price, export_price = conditions.objective, conditions.export_price
        if node >= 0 and bills is not None:
            price, export_price = bills.quotes.objective(node), bills.quotes.of(node).export_price
        if price is not None:
            found[:, place] = price, price if export_price is None else export_price
    barred = tree.below(export_limits_kw(settings) == 0)
    barred = barred[nodes] | barred[trunk(tree)]
    found = found[:, index]
    found[1, barred] = np.minimum(found[0, barred], 0)
    return found


def exportable_kw(snapshot: Snapshot) -> Floats:
    """By node, the most that limits on export let a battery feed. Where no meter sees the cars,
    their load makes no room for a discharge, so no plan may count on that."""
    table, conditions, tree = snapshot.table, snapshot.conditions, snapshot.conditions.tree
    limit_kw, most_kw = export_limits_kw(snapshot.settings), np.full(tree.size + 1, np.inf)
    cars = table.live() & (table.discharge_milliwatt == 0)
    metered = np.isfinite(conditions.mains_kw).nonzero()[0]
    seen = tree.above(np.append(table.node[cars & (table.read_ms > 0)], metered))
    unseen = np.isfinite(limit_kw) & tree.above(table.node[cars]) & ~seen
    loads_kw = {tree.root: conditions.demand_kw}
    if conditions.bills is not None:
        loads_kw = conditions.bills.total_kw(unseen, conditions.edges_ms) | loads_kw
    for node in unseen.nonzero()[0].tolist():
        most_kw[node] = max(limit_kw[node] + loads_kw[node].max(), 0)
    return np.asarray(np.min([most_kw[level] for level in tree.levels], axis=0))
