"""A plan for everyone in a very large fleet, made in blocks so that it takes little memory."""

from dataclasses import fields, replace

import numpy as np

from gridflockd.control.base.curves import Flags, Pieces
from gridflockd.control.planning.margins import tie_break
from gridflockd.control.planning.proposal import Proposal, propose
from gridflockd.control.planning.review.proof import is_separable
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

DEVICES_PER_BLOCK = 50_000


def blocks_of(snapshot: Snapshot, movable: Flags) -> list[Flags]:
    """Sets of whole circuits. Only one, unless no device's plan depends on another circuit's."""
    settings, tree = snapshot.settings, snapshot.conditions.tree
    count = np.count_nonzero(movable) // DEVICES_PER_BLOCK
    flattens = (settings.tie_break or tie_break(settings)) == "flattest"
    if count < 2 or flattens or tree.limited[tree.root] or not is_separable(snapshot):
        return [movable]
    top = tree.top[snapshot.table.node]
    block = np.where(top >= 0, top * count // tree.size, np.arange(len(top)) * count // len(top))
    return [members for each in range(count) if (members := movable & (block == each)).any()]


def propose_in(snapshot: Snapshot, selection: Selection, blocks: list[Flags]) -> Proposal:
    nowhere = np.zeros(snapshot.conditions.tree.size, dtype=bool)
    fleet_kw = selection.around(selection.movable, nowhere).others_kw
    parts, first = [], 0
    for block in blocks:
        leftover = selection.around(block, nowhere)
        part = propose(snapshot, leftover, "exact")
        fleet_kw = fleet_kw + part.summary.fleet_kw - leftover.others_kw
        parts.append(replace(part, pieces=part.pieces.owned_by(part.pieces.owner + first)))
        first += len(part.rows)
    by_row = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(Proposal)
        if isinstance(getattr(parts[0], field.name), np.ndarray)
    }
    gap = max(part.summary.gap or 0.0 for part in parts)
    return replace(
        parts[-1],
        **by_row,
        pieces=Pieces.join(*(part.pieces for part in parts)),
        summary=replace(parts[-1].summary, fleet_kw=fleet_kw, gap=gap),
        review_ms=min(part.review_ms for part in parts),
    )
