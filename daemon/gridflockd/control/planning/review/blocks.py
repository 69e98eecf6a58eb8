"""Proposals for parts of a fleet. A very large one is taken in blocks, to spare memory."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gridflockd.control.base.curves import Flags, Ints, Pieces
from gridflockd.control.planning.proposal import Proposal, propose
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

DEVICES_PER_BLOCK = 50_000
_BY_ROW = [field.name for field in fields(Proposal) if field.name not in ("pieces", "slack")]


def blocks_of(snapshot: Snapshot, movable: Flags) -> list[Flags]:
    """Only one, unless no device's plan depends on another circuit's."""
    return (
        in_blocks(snapshot, movable)
        if snapshot.is_separable and not snapshot.flattens
        else [movable]
    )


def in_blocks(snapshot: Snapshot, circuits: Flags) -> list[Flags]:
    """Sets of whole circuits, none of them empty."""
    tree, count = snapshot.conditions.tree, np.count_nonzero(circuits) // DEVICES_PER_BLOCK
    if count < 2 or tree.limited[tree.root]:
        return [circuits] if circuits.any() else []
    top = tree.top[snapshot.table.node]
    block = np.where(top >= 0, top * count // tree.size, np.arange(len(top)) * count // len(top))
    return [members for each in range(count) if (members := circuits & (block == each)).any()]


def propose_in(snapshot: Snapshot, selection: Selection, blocks: list[Flags]) -> Proposal:
    fleet_kw = selection.around(selection.movable).others_kw
    parts = []
    for block in blocks:
        leftover = selection.around(block)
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
            [
                np.broadcast_to(getattr(part, name), len(kept))[kept]
                for part, kept in zip(parts, counts, strict=True)
            ]
        )
        for name in _BY_ROW
        if any(isinstance(getattr(part, name), np.ndarray) for part in parts)
    }
    shifted = (each.owned_by(each.owner + by) for each, by in zip(pieces, first, strict=False))
    return replace(
        parts[-1],
        **by_row,
        pieces=Pieces.join(*shifted),
        review_ms=min(part.review_ms for part in parts),
        slack=np.array([part.slack for part in parts]).sum(axis=0),
    )


def laid_over(snapshot: Snapshot, rows: Ints, proposal: Proposal) -> Pieces:
    """The plans of these rows from now on, once the proposal is adopted."""
    table = snapshot.table
    place = np.full(len(table.target), -1)
    place[rows] = np.arange(len(rows))
    planned, handles = place[proposal.rows], table.target[rows]
    handles[planned[proposal.changed & (planned >= 0)]] = 0
    new = proposal.pieces[(planned >= 0)[proposal.pieces.owner]]
    plans = Pieces.join(table.pieces.load(handles), new.owned_by(planned[new.owner]))
    return plans[plans.owner.argsort(kind="stable")].clip(snapshot.now)
