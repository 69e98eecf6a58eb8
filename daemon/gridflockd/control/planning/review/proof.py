"""What is known of how good the plans in force are.

Under a plain price, devices that share no limit are independent, and the rest of an optimal plan
is optimal. So what was proven of a circuit holds until something in it changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, Flags, Floats, Ints
from gridflockd.control.planning.proposal import Summary
from gridflockd.control.planning.snapshot import Snapshot

_WIDEST_GAP = 1e-3


@dataclass(frozen=True, slots=True)
class Proof:
    """The plans cost at most `base`, plus the table's `excess`, more than the optimum."""

    edges_ms: Ints
    price: Floats
    base: float
    """The gap of the last plan for everyone, as money."""
    widest_gap: float
    """A review must do as well as this, which is wider where that plan was itself far off."""
    unsettled: Flags
    """The nodes whose room has changed since, or that a device has left."""

    @staticmethod
    def of(snapshot: Snapshot, summary: Summary) -> Proof | None:
        """From a plan for everyone."""
        conditions = snapshot.conditions
        if summary.gap is None or conditions.objective is None or not is_separable(snapshot):
            return None
        base = summary.gap * size_of(summary.fleet_kw, conditions.edges_ms, conditions.objective)
        settled = np.zeros(conditions.tree.size, dtype=bool)
        widest_gap = max(_WIDEST_GAP, 2 * summary.gap)
        return Proof(conditions.edges_ms, conditions.objective, base, widest_gap, settled)

    def renewed(self, snapshot: Snapshot) -> Proof:
        """After a review."""
        conditions = snapshot.conditions
        assert conditions.objective is not None
        settled = np.zeros_like(self.unsettled)
        return Proof(conditions.edges_ms, conditions.objective, self.base, self.widest_gap, settled)

    def beside(self, nodes: Flags) -> Proof:
        """Without what it says of these nodes."""
        return replace(self, unsettled=self.unsettled | nodes)

    def holds_until_ms(self, edges_ms: Ints, price: Floats) -> int:
        """The first moment with another price, as where a long slot has been divided."""
        moments = np.union1d(self.edges_ms, edges_ms)
        moments = moments[(moments >= edges_ms[0]) & (moments < edges_ms[-1])]
        before = np.append(self.price, np.nan)[self.edges_ms.searchsorted(moments, "right") - 1]
        same = before == price[edges_ms.searchsorted(moments, "right") - 1]
        return int(moments.min(where=~same, initial=FOREVER))


def is_separable(snapshot: Snapshot) -> bool:
    """Whether nothing but limits ties one device's best plan to another's."""
    return snapshot.conditions.objective is not None and snapshot.has_plain_aim


def size_of(fleet_kw: Floats, edges_ms: Ints, price: Floats) -> float:
    """The money that a gap is a share of. As in the scheduler's gap, no terms cancel."""
    energy_kwh = fleet_kw * np.diff(edges_ms) / HOUR_MS
    return float(max(energy_kwh @ abs(price), 1e-3 * energy_kwh.sum() * abs(price).max(), 1e-3))
