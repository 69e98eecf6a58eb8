"""How devices load the constraints above them: each by its power times a whole coefficient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import FOREVER, NO_PIECES, Curve, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import overlapping
from gridflockd.control.base.phases import (
    ALL_LINES,
    BETWEEN,
    LINES,
    UNNAMED,
    WHOLE,
    is_three_phase,
    line_shares,
)
from gridflockd.control.base.sites import CURRENTS, POWER, SiteTree


@dataclass(frozen=True, slots=True)
class Connections:
    """For each layer of the tree, deepest first: the constraint that each device loads there, or
    -1, and its coefficient. No coefficient is negative, so drawing less breaks no limit."""

    tree: SiteTree
    devices: int
    layers: list[tuple[Ints, Ints]]

    @staticmethod
    def of(tree: SiteTree, nodes: Ints, wiring: Ints, rated_milliwatt: Ints) -> Connections:
        by_kind = [np.ones(len(nodes), dtype=np.int64)]
        if tree.has_lines:
            voltage_v = tree.voltage_v[nodes]
            shares = line_shares(wiring, rated_milliwatt, voltage_v, tree.between_v[nodes])
            scale = WHOLE * tree.supply_v[nodes] / voltage_v
            by_kind += list(np.ceil(shares * scale - 1e-6).astype(np.int64))
        layers = [
            (np.where(by_kind[kind] > 0, above[nodes], -1), by_kind[kind])
            for kind, above in tree.layers
        ]
        return Connections(tree, len(nodes), layers)

    def __getitem__(self, chosen: Ints) -> Connections:
        layers = [(above[chosen], coefficient[chosen]) for above, coefficient in self.layers]
        return Connections(self.tree, len(chosen), layers)

    def spread(self, pieces: Pieces, among: Flags | None = None) -> Pieces:
        """Each piece once for every constraint that its device loads, as the load on that."""
        parts = [NO_PIECES]
        for above, coefficient in self.layers:
            counted = above >= 0 if among is None else (above >= 0) & among[above]
            mine = pieces[counted[pieces.owner]]
            load = mine.power * coefficient[mine.owner]
            parts.append(Pieces(above[mine.owner], mine.start, mine.end, load))
        return Pieces.join(*parts)

    def meet(self, pieces: Pieces, spans: Pieces) -> Flags:
        """Which pieces load a constraint during one of its `spans`, which are in order."""
        met = np.zeros(len(pieces), dtype=bool)
        for above, _ in self.layers:
            mine = (above[pieces.owner] >= 0).nonzero()[0]
            met[mine] |= overlapping(pieces.owned_by(above[pieces.owner])[mine], spans)
        return met

    def totals(self, power: Ints) -> Ints:
        """The load on each constraint while the devices draw this."""
        totals = np.zeros(self.tree.constraints + 1, dtype=np.int64)
        for above, coefficient in self.layers:
            np.add.at(totals, above, power * coefficient)
        return totals[:-1]

    def highest(self, values: Ints) -> Ints:
        """For each device, the highest of these values among its constraints, and at least 0."""
        highest, padded = np.zeros(self.devices, dtype=np.int64), np.append(values, 0)
        for above, _ in self.layers:
            np.maximum(highest, padded[above], out=highest)
        return highest

    def under(self, constraints: Flags) -> Flags:
        """The devices that load any of these constraints."""
        return self.highest(constraints.astype(np.int64)) > 0


class Support(NamedTuple):
    """The discharge of some batteries, as positive pieces."""

    nodes: Ints
    wiring: Ints
    rated_milliwatt: Ints
    pieces: Pieces

    def spread(self, tree: SiteTree) -> Pieces:
        """The room that it surely makes: on a line only if it is known to feed that to neutral."""
        connections = Connections.of(tree, self.nodes, self.wiring, self.rated_milliwatt)
        balanced = is_three_phase(self.rated_milliwatt, tree.voltage_v[self.nodes])
        known = np.where(self.wiring == UNNAMED, balanced, self.wiring & BETWEEN == 0)
        layers = [
            (np.where((kind == POWER) | (known & (kind in CURRENTS)), above, -1), coefficient)
            for (kind, _), (above, coefficient) in zip(tree.layers, connections.layers, strict=True)
        ]
        return Connections(tree, len(self.nodes), layers).spread(self.pieces)


def room_left(tree: SiteTree, limits: Pieces, demands: Pieces, skews: Pieces = NO_PIECES) -> Curve:
    """For each constraint, what other demand leaves to devices, which may be less than nothing.

    All arguments are in milliwatts. `limits` and `demands` are owned by nodes, and a demand loads
    each line with a third. `skews` add to that for single lines, owned by `3 * node + line`.
    Imbalance counts devices only.
    """
    nodes = np.arange(tree.size)
    parts = [limits, -Connections.of(tree, nodes, 0 * nodes + ALL_LINES, nodes).spread(demands)]
    if tree.has_lines:
        lines = tree.size + tree.bounded[tree.size :].nonzero()[0]
        parts.append(Pieces(lines, 0 * lines, 0 * lines + FOREVER, tree.line_limit[lines]))
        node, line = np.divmod(np.arange(len(LINES) * tree.size), len(LINES))
        currents = np.isin(np.arange(tree.constraints) // tree.size, CURRENTS)
        parts.append(-Connections.of(tree, node, 1 << line, node).spread(skews, currents))
    return Curve.of(Pieces.join(*parts))
