"""What a plan with batteries assumes of later slots, which will be planned again."""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import Pieces, to_milliwatt, to_ms
from gridflockd.control.planning.rounds import Rounds
from gridflockd.control.planning.storage.earnings import prices, trunk
from gridflockd.control.planning.storage.terms import EXACT_MS


def looking_ahead(rounds: Rounds) -> Rounds:
    return _with_earnings(_with_coming_cars(rounds))


def _with_coming_cars(rounds: Rounds) -> Rounds:
    """From the next slot on, the forecast's cars are load that a battery can cover: on the bill,
    and under a limit on export. They take no room under any other limit.

    The forecast knows no sites, so they count at the lowest that is above all others.
    """
    if rounds.storage is None or not rounds.expected_kw.any():
        return rounds
    conditions, slot = rounds.conditions, to_ms(rounds.snapshot.settings.slot_s)
    tree, edges, bills = conditions.tree, conditions.edges_ms, conditions.bills
    coming_kw = rounds.expected_kw * (edges[:-1] // slot > edges[0] // slot)
    if bills is not None:
        load = Pieces(0 * edges[1:], edges[:-1], edges[1:], to_milliwatt(coming_kw))
        bills = bills.beside(load, np.array([trunk(tree)]))
    conditions = replace(conditions, demand_kw=conditions.demand_kw + coming_kw, bills=bills)
    return replace(rounds, conditions=conditions, expected_kw=0 * coming_kw)


def _with_earnings(rounds: Rounds) -> Rounds:
    """With what an export really earns on the batteries' bills.

    Where that is more than an import costs, each slot is a choice of direction, and a day of those
    takes seconds to solve. Beyond the next hours it is taken to earn just as much.
    """
    if (storage := rounds.storage) is None:
        return rounds
    conditions, terms = rounds.conditions, dict(storage.terms)
    tree, bills = conditions.tree, conditions.bills
    later = conditions.edges_ms[:-1] >= conditions.edges_ms[0] + EXACT_MS
    billed = np.zeros(tree.size, dtype=bool) if bills is None else bills.billed
    nodes = np.unique(tree.nearest(billed)[storage.nodes] % tree.size)
    price, export_price = prices(rounds.snapshot.settings, conditions, nodes)
    earned = np.where(later, np.minimum(price, export_price), export_price)
    for node, own in zip(nodes.tolist(), earned, strict=True):
        if np.isnan(own[0]):
            continue
        if node == tree.root:
            conditions = replace(conditions, export_price=own)
        else:
            terms[node] = {**terms.get(node, {}), "export_price": own}
    return replace(rounds, conditions=conditions, storage=storage._replace(terms=terms))
