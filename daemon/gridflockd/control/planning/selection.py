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
from gridflockd.control.base.envelopes import lingering
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.columns import CLEARED, ENDED, Columns
from gridflockd.control.planning.review.tally import Tally, tally
from gridflockd.control.setpoints.reserved import reserved
from gridflockd.control.setpoints.validity import expiry_ms, renewal_period_ms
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
    departed: Pieces
    """The load that ended sessions may still put on each constraint."""


def _broken(load: Curve, room: Curve, tree: SiteTree) -> Flags:
    return load.beyond(room).pieces().counts(tree.constraints) > 0


class Selection:
    """Frozen devices keep what they hold and are not planned. Kernels run only if `compiled`."""

    def __init__(
        self, table: Columns, conditions: Conditions, settings: Settings, *, compiled: bool = True
    ) -> None:
        self._table = table
        self._compiled = compiled
        self._conditions = conditions
        self._now = now = int(conditions.edges_ms[0])
        self._reaction_ms = reaction_ms = settings.reaction_ms
        self._expiry = expiry_ms(settings, now)
        tree = conditions.tree
        frozen = table.frozen(tree)
        self.movable = table.live() & ~frozen
        self.frozen = frozen.nonzero()[0]
        self._reserved = self._reserved_load = NO_PIECES
        self._expiry_room = conditions.room
        self.overreserved = np.zeros(tree.size, dtype=bool)
        """The nodes whose limit is broken by frozen devices alone."""
        if len(self.frozen):
            kept = reserved(table, self.frozen, reaction_ms, now)
            connections = table.connections(tree, self.frozen)
            load = Curve.of(connections.spread(kept))
            self._expiry_room = conditions.room.beyond(load)
            self.overreserved = tree.nodes_of(_broken(load, conditions.room, tree))
            # Its session ends at its departure, but setpoints issued until then reach further.
            reach = 2 * (renewal_period_ms(settings) + reaction_ms)
            self._reserved = kept.clip(0, table.closes_ms[self.frozen] + reach)
            self._reserved_load = connections.spread(self._reserved)
        ended = ((table.stage == ENDED) | (table.stage == CLEARED)).nonzero()[0]
        self._departed = table.connections(tree, ended).spread(
            reserved(table, ended, reaction_ms, now, now + reaction_ms)
        )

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
        counted, everywhere = tree.constraints_of(among), np.arange(tree.constraints)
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
            connections = table.connections(tree, others)
            planned = lingering(table.pieces.load(table.target[others]), self._reaction_ms)
            load = Curve.of(
                Pieces.join(
                    connections.spread(planned.clip(self._now), counted),
                    self._reserved_load[counted[self._reserved_load.owner]],
                )
            )
            expiry_room -= connections.totals(table.expiry_milliwatt[others])
            overloaded = tree.nodes_of(_broken(load, room, tree) | (counted & (expiry_room < 0)))
            room = self._coarsen(room.beyond(load), load)
        expiry_room = np.maximum(expiry_room, 0)
        return Leftover(rows, room, expiry_room, others_kw, overloaded, self._departed)

    @cached_property
    def ahead(self) -> Tally:
        """The plans in force, by row. Only those of movable devices count."""
        table = self._table
        return tally(table.pieces.lists(table.target * self.movable), self._conditions.edges_ms)

    @cached_property
    def _movable_kw(self) -> Floats:
        return (
            self.ahead.fleet_kw if self._compiled else self._planned_kw(self.movable.nonzero()[0])
        )

    def _planned_kw(self, rows: Ints) -> Floats:
        store, handles = self._table.pieces, self._table.target[rows]
        if self._compiled:
            return tally(store.lists(handles), self._conditions.edges_ms).fleet_kw
        return store.load(handles).mean_kw(self._conditions.edges_ms)

    def _coarsen(self, room: Curve, load: Curve) -> Curve:
        """Under a limit that many others share, keep only the least room of each slot.

        A slot's first moments count apart, since cars hand over then.
        """
        edges, size = self._conditions.edges_ms, self._conditions.tree.constraints
        crowded = np.bincount(load.keys[1:-1] >> TIME_BITS, minlength=size) > 2 * len(edges)
        if not crowded.any():
            return room
        edges = np.union1d(edges, np.minimum(edges + self._reaction_ms, edges[-1]))
        owner = crowded.nonzero()[0].repeat(len(edges) - 1)
        start, end = np.resize(edges[:-1], len(owner)), np.resize(edges[1:], len(owner))
        least = room.lowest(keys_of(owner, start), keys_of(owner, end))
        exact = room.pieces()
        return Curve.of(Pieces.join(exact[~crowded[exact.owner]], Pieces(owner, start, end, least)))
