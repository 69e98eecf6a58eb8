"""Which devices one job plans, and what the rest of the fleet leaves to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    NO_PIECES,
    TIME_BITS,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    keys_of,
)
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.signals.signals import Conditions


@dataclass(frozen=True, slots=True)
class Leftover:
    """What remains beside the devices that are not being planned."""

    rows: Ints
    room: Curve
    expiry_room: Ints
    others_kw: Floats
    overloaded: Flags
    """The nodes whose limit the others break on their own."""


def overloaded_nodes(load: Curve, room: Curve, size: int) -> Flags:
    return load.beyond(room).pieces().counts(size) > 0


class Selection:
    """Silent devices under a limit are frozen: they keep what they hold and are never planned."""

    def __init__(self, table: Columns, conditions: Conditions, expiry: int, validity: int) -> None:
        self._table = table
        self._conditions = conditions
        self._expiry = expiry
        self._now = int(conditions.edges_ms[0])
        tree = conditions.tree
        frozen = table.live() & table.silent & tree.under_limit[table.node]
        self.movable = table.live() & ~frozen
        self.frozen = frozen.nonzero()[0]
        self._reserved = NO_PIECES
        self._expiry_room = conditions.room
        self.overreserved = np.zeros(tree.size, dtype=bool)
        """The nodes whose limit is broken by frozen devices alone."""
        if len(self.frozen):
            reserved = energy.reserved(table, self.frozen).clip(self._now)
            load = Curve.of(tree.spread(reserved, table.node[self.frozen]))
            self._expiry_room = conditions.room.beyond(load)
            self.overreserved = overloaded_nodes(load, conditions.room, tree.size)
            # Its session ends at its departure, but setpoints issued until then reach further.
            self._reserved = reserved.clip(0, table.closes_ms[self.frozen] + validity)

    def under(self, nodes: Flags) -> Flags:
        return self.movable & self._conditions.tree.below(nodes)[self._table.node]

    def around(self, chosen: Flags, watched: Flags) -> Leftover:
        """What is left for the chosen devices, and for any more that must join them because the
        others break a limit above them or a watched one."""
        leftover = self._leftover(chosen, watched)
        more = self.under(leftover.overloaded) & ~chosen
        return self._leftover(chosen | more, watched) if more.any() else leftover

    def _leftover(self, chosen: Flags, watched: Flags) -> Leftover:
        table, conditions = self._table, self._conditions
        tree, room = conditions.tree, conditions.room
        rows, others = chosen.nonzero()[0], (self.movable & ~chosen).nonzero()[0]
        among = tree.limited & (watched | tree.above(table.node[rows]))
        everywhere = np.arange(tree.size)
        expiry_room = self._expiry_room.lowest(
            keys_of(everywhere, self._expiry), keys_of(everywhere, FOREVER)
        )
        others_kw = np.zeros(len(conditions.edges_ms) - 1)
        overloaded = np.zeros(tree.size, dtype=bool)
        if len(others) or len(self.frozen):
            others_kw = self._reserved.mean_kw(conditions.edges_ms)
            if len(others):
                others_kw += np.maximum(self._movable_kw - self._planned_kw(rows), 0)
            others = others[tree.below(among)[table.node[others]]]
            planned = table.pieces.load(table.target[others]).clip(self._now)
            load = Curve.of(
                Pieces.join(
                    tree.spread(planned, table.node[others], among),
                    tree.spread(self._reserved, table.node[self.frozen], among),
                )
            )
            expiry_room -= tree.totals(table.node[others], table.expiry_milliwatt[others])
            overloaded = overloaded_nodes(load, room, tree.size) | (among & (expiry_room < 0))
            room = self._coarsen(room.beyond(load), load)
        return Leftover(rows, room, np.maximum(expiry_room, 0), others_kw, overloaded)

    @cached_property
    def _movable_kw(self) -> Floats:
        return self._planned_kw(self.movable.nonzero()[0])

    def _planned_kw(self, rows: Ints) -> Floats:
        return self._table.pieces.load(self._table.target[rows]).mean_kw(self._conditions.edges_ms)

    def _coarsen(self, room: Curve, load: Curve) -> Curve:
        """Under a limit that many others share, keep only the least room of each slot."""
        edges, size = self._conditions.edges_ms, self._conditions.tree.size
        crowded = np.bincount(load.keys[1:-1] >> TIME_BITS, minlength=size) > 2 * len(edges)
        if not crowded.any():
            return room
        owner = crowded.nonzero()[0].repeat(len(edges) - 1)
        start, end = np.resize(edges[:-1], len(owner)), np.resize(edges[1:], len(owner))
        least = room.lowest(keys_of(owner, start), keys_of(owner, end))
        exact = room.pieces()
        return Curve.of(Pieces.join(exact[~crowded[exact.owner]], Pieces(owner, start, end, least)))
