"""Which devices one job plans, and what the rest of the fleet leaves to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import (
    FOREVER,
    NO_PIECES,
    NO_ROWS,
    TIME_BITS,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    keys_of,
)
from gridflockd.control.base.envelopes import coarsened, lingering, sliding
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.columns import CLEARED, ENDED, Columns
from gridflockd.control.planning.review.tally import Tally, tally
from gridflockd.control.planning.steps.contactor import SHORTEST_STEP_MS
from gridflockd.control.planning.steps.loads import load_of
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


def _broken(left: Curve, tree: SiteTree, now: int) -> Flags:
    over = (left.values < 0).nonzero()[0]
    over = over[left.keys[over + 1] & FOREVER > now]
    return np.bincount(left.keys[over] >> TIME_BITS, minlength=tree.constraints) > 0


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
        self.room = self._expiry_room = conditions.room
        """What frozen devices leave."""
        self.overreserved = np.zeros(tree.size, dtype=bool)
        """The nodes whose limit is broken by frozen devices alone."""
        if len(self.frozen):
            kept = reserved(table, self.frozen, reaction_ms, now)
            connections = table.connections(tree, self.frozen)
            load = Curve.of(connections.spread(kept))
            left = conditions.room.combine(load, np.subtract)
            self._expiry_room, self.overreserved = (
                left.positive(),
                tree.nodes_of(_broken(left, tree, self._now)),
            )
            # Its session ends at its departure, but setpoints issued until then reach further.
            reach = 2 * (renewal_period_ms(settings) + reaction_ms)
            self._reserved = kept.clip(0, table.closes_ms[self.frozen] + reach)
            self._reserved_load = connections.spread(self._reserved)
            self.room = conditions.room.beyond(Curve.of(self._reserved_load))
        self.frozen_kw = self._reserved.mean_kw(conditions.edges_ms)
        ended = ((table.stage == ENDED) | (table.stage == CLEARED)).nonzero()[0]
        self._departed = table.connections(tree, ended).spread(
            reserved(table, ended, reaction_ms, now, now + reaction_ms)
        )

    def under(self, nodes: Flags) -> Flags:
        return self.movable & self._conditions.tree.below(nodes)[self._table.node]

    def circuits_of(self, rows: Ints, nodes: Ints = NO_ROWS) -> Flags:
        """These rows, and all that share a limit with them or with these nodes."""
        tree = self._conditions.tree
        circuits = np.zeros(tree.size + 1, dtype=bool)
        circuits[tree.top[np.append(self._table.node[rows], nodes)]] = True
        circuits[-1] = False
        sharing = circuits[tree.top][self._table.node]
        sharing[rows] = True
        return sharing & self.movable

    def around(self, chosen: Flags, watched: Flags | None = None) -> Leftover:
        """What is left for the chosen devices, and for any more that must join them because the
        others break a limit above them or a watched one."""
        watched = np.zeros_like(self.overreserved) if watched is None else watched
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
        others_kw, overloaded = self.frozen_kw, np.zeros(tree.size, dtype=bool)
        if len(others) or len(self.frozen):
            if len(others):
                others_kw = others_kw + np.maximum(self._movable_kw - self._planned_kw(rows), 0)
            others = others[tree.below(among)[table.node[others]]]
            connections = table.connections(tree, others)
            load = self._load(table.pieces.load(table.target[others]), connections, counted)
            expiry_room -= connections.totals(table.expiry_milliwatt[others])
            left = room.combine(load, np.subtract)
            overloaded = tree.nodes_of(
                _broken(left, tree, self._now) | (counted & (expiry_room < 0))
            )
            room = self._simplified(left, rows) if len(others) else left.positive()
        expiry_room = np.maximum(expiry_room, 0)
        return Leftover(rows, room, expiry_room, others_kw, overloaded, self._departed)

    def _load(self, plans: Pieces, connections: Connections, counted: Flags) -> Curve:
        """With that of the frozen devices."""
        frozen = self._reserved_load[counted[self._reserved_load.owner]]
        if not self._compiled:
            late = lingering(plans, self._reaction_ms).clip(self._now)
            return Curve.of(Pieces.join(connections.spread(late, counted), frozen))
        load = load_of(
            plans.clip(self._now - self._reaction_ms), connections, self._reaction_ms, counted
        )
        return load.combine(Curve.of(frozen), np.add) if len(frozen) else load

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

    def _simplified(self, left: Curve, rows: Ints) -> Curve:
        """What the others leave is ragged, and would make these rows' schedules so.

        After the present steps, it is rid of what they cannot use: less than a minimum power, more
        than their ratings, and anything briefer than a step. If it is ragged even then, only the
        least room of each slot stays, and of its first moments, in which cars hand over.
        """
        table, edges, room = self._table, self._conditions.edges_ms, left.positive()
        if not table.has_batteries:
            connections, owner = (
                table.connections(self._conditions.tree, rows),
                room.keys[1:-1] >> TIME_BITS,
            )
            most = connections.totals(table.rated_milliwatt[rows])
            least = np.append(most, 0)
            for above, coefficient in connections.layers:
                np.minimum.at(least, above, table.min_milliwatt[rows] * coefficient)
            usable = np.minimum(room.values[1:-1], most[owner]) * (
                room.values[1:-1] >= least[owner]
            )
            later = Curve(room.keys, np.concatenate([[0], usable, [0]])).merged()
            later = sliding(later, np.minimum, 0, SHORTEST_STEP_MS - 1)
            later = sliding(later, np.maximum, SHORTEST_STEP_MS - 1, 0)
            then = self._now + 2 * (SHORTEST_STEP_MS + self._reaction_ms)
            room = Curve.of(Pieces.join(room.pieces().clip(0, then), later.pieces().clip(then)))
        cuts = np.append(edges, np.minimum(edges + self._reaction_ms, edges[-1]))
        return coarsened(room, cuts, 2 * len(edges))
