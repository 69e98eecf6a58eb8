"""The sites that pay for themselves, as one plan sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import NO_PIECES, Flags, Floats, Ints, Pieces
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.signals.tariffs import Quotes

ELSEWHERE = -1


class Peak(NamedTuple):
    """The month's highest mean, and the window that is open."""

    so_far_kw: float = 0.0
    elapsed_h: float = 0.0
    elapsed_kwh: float = 0.0


@dataclass(frozen=True, slots=True)
class Bills:
    tree: SiteTree
    billed: Flags
    export_limited: Flags
    quotes: Quotes
    other: Pieces
    """All load that the plan cannot move, by node."""
    peaks: Mapping[int, Peak] = field(default_factory=dict)

    def beside(self, load: Pieces, nodes: Ints) -> Bills:
        """With the load of devices that are not being planned."""
        return replace(self, other=Pieces.join(self.other, load.owned_by(nodes[load.owner])))

    def other_kw(self, occupied: Flags, edges_ms: Ints) -> dict[int, Floats]:
        """The other load on each bill that devices can affect. That of all further bills comes
        together, under ELSEWHERE."""
        affected = self.billed & self.tree.below(self.billed & occupied)
        bill = self.tree.nearest(self.billed)[self.other.owner]
        other, bill = self.other[bill >= 0], bill[bill >= 0]
        bills = (
            affected.nonzero()[0]
            if affected[bill].all()
            else np.append(ELSEWHERE, affected.nonzero())
        )
        return _means(other.owned_by(np.where(affected[bill], bill, ELSEWHERE)), bills, edges_ms)

    def total_kw(self, chosen: Flags, edges_ms: Ints) -> dict[int, Floats]:
        """The other load in and below each of the chosen nodes."""
        parts = [NO_PIECES]
        for level in self.tree.levels:
            above = np.where(chosen[level], level, -1)[self.other.owner]
            parts.append(self.other.owned_by(above)[above >= 0])
        return _means(Pieces.join(*parts), chosen.nonzero()[0], edges_ms)


def _means(pieces: Pieces, owners: Ints, edges_ms: Ints) -> dict[int, Floats]:
    """`owners` are in order, and include all that have pieces."""
    order = pieces.owner.argsort()
    parts = np.split(order, pieces.owner[order].searchsorted(owners[1:]))
    return {
        owner: np.round(pieces[index].mean_kw(edges_ms), 9)
        for owner, index in zip(owners.tolist(), parts, strict=False)
    }
