"""A plan for everyone in a very large fleet, made in blocks so that it takes little memory."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gridflockd.control.base.curves import Flags, Pieces
from gridflockd.control.planning.proposal import Proposal, propose
from gridflockd.control.planning.review.proof import is_separable
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

DEVICES_PER_BLOCK = 50_000


def blocks_of(snapshot: Snapshot, movable: Flags) -> list[Flags]:
    """Sets of whole circuits. Only one, unless no device's plan depends on another circuit's."""
    tree = snapshot.conditions.tree
    count = np.count_nonzero(movable) // DEVICES_PER_BLOCK
    if count < 2 or snapshot.flattens or tree.limited[tree.root] or not is_separable(snapshot):
        return [movable]
    top = tree.top[snapshot.table.node]
    block = np.where(top >= 0, top * count // tree.size, np.arange(len(top)) * count // len(top))
    return [members for each in range(count) if (members := movable & (block == each)).any()]


def propose_in(snapshot: Snapshot, selection: Selection, blocks: list[Flags]) -> Proposal:
    nowhere = np.zeros(snapshot.conditions.tree.size, dtype=bool)
    fleet_kw = selection.around(selection.movable, nowhere).others_kw
    parts = []
    for block in blocks:
        leftover = selection.around(block, nowhere)
        parts.append(propose(snapshot, leftover, "exact"))
        fleet_kw = fleet_kw + parts[-1].summary.fleet_kw - leftover.others_kw
    whole, gap = joined(parts), max(part.summary.gap or 0.0 for part in parts)
    return replace(whole, summary=replace(whole.summary, fleet_kw=fleet_kw, gap=gap))


def joined(parts: list[Proposal]) -> Proposal:
    """Proposals for whole circuits as one. The last for a row counts, as does the last summary."""
    parts = [part for part in parts if len(part.rows)] or parts
    size = max(int(part.rows.max(initial=0)) for part in parts) + 1
    source = np.full(size, -1)
    for index, part in enumerate(parts):
        source[part.rows] = index
    counts = [source[part.rows] == index for index, part in enumerate(parts)]
    first = np.cumsum([0, *map(np.count_nonzero, counts)])
    pieces = [
        part.pieces if kept.all() else part.pieces.of_owners(kept)
        for part, kept in zip(parts, counts, strict=True)
    ]
    by_row: dict[str, Any] = {
        name: np.concatenate(
            [getattr(part, name)[kept] for part, kept in zip(parts, counts, strict=True)]
        )
        for name in (field.name for field in fields(Proposal))
        if isinstance(getattr(parts[-1], name), np.ndarray)
    }
    shifted = (each.owned_by(each.owner + by) for each, by in zip(pieces, first, strict=False))
    review_ms = min(part.review_ms for part in parts)
    return replace(parts[-1], **by_row, pieces=Pieces.join(*shifted), review_ms=review_ms)
