"""The sites' own tariffs and limits on export, as the scheduler's arguments."""

from collections import defaultdict
from typing import Any

import numpy as np

from gridflockd.control.base.curves import Flags, Floats
from gridflockd.control.base.settings import Settings
from gridflockd.control.signals.bills import ELSEWHERE, Bills, Peak
from gridflockd.control.signals.signals import Conditions

__all__ = ["ELSEWHERE", "export_room_kw", "site_terms"]

Terms = dict[str, Any]


def site_terms(
    settings: Settings, conditions: Conditions, occupied: Flags | None
) -> tuple[dict[int, Terms], Floats]:
    """Fields of `gridflock.Site` by node, and the load that they take off the fleet's bill.

    Sites without a device in the plan are one more site, ELSEWHERE.
    """
    bills, edges = conditions.bills, conditions.edges_ms
    terms: dict[int, Terms] = defaultdict(dict)
    billed_kw = np.zeros(len(edges) - 1)
    if bills is None:
        return terms, billed_kw
    tree = bills.tree
    occupied = np.ones(tree.size, dtype=bool) if occupied is None else occupied
    on_bills = bills.other_kw(occupied, edges)
    for node, other_kw in on_bills.items():
        tariff = {"flat": True} if node == ELSEWHERE else _tariff(settings, bills, node)
        terms[node], billed_kw = tariff | {"expected_kw": other_kw}, billed_kw + other_kw
    for node, other_kw in bills.total_kw(bills.export_limited & occupied, edges).items():
        limit_kw = settings.sites[tree.names[node]].export_limit_kw
        terms[node]["export_limit_kw"] = export_room_kw(limit_kw, other_kw)
    return terms, billed_kw


def export_room_kw(limit_kw: float | None, unseen_kw: Floats) -> Floats | None:
    """A limit on export, for a scheduler that does not count this load under it.

    Below zero, it asks batteries to take up the surplus that is too much.
    """
    return None if limit_kw is None else limit_kw + unseen_kw


def _tariff(settings: Settings, bills: Bills, node: int) -> Terms:
    """Without any price, the site's own load is made flat."""
    name, price = bills.tree.names[node], bills.quotes.objective(node)
    site = settings.sites[name]
    terms: Terms = {"flat": site.flat or price is None}
    if price is not None:
        terms |= {"price": price, "export_price": bills.quotes.of(node).export_price}
    if site.peak_price:
        peak = bills.peaks.get(node, Peak(site.peak_so_far_kw or 0.0))
        terms |= {f"peak_{field}": float(value) for field, value in peak._asdict().items()}
        terms |= {
            "peak_price": site.peak_price,
            "peak_window_h": settings.peak_window_s(name) / 3600,
        }
    return terms
