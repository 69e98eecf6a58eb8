"""The tree of sites. Its nodes are the sites in the settings' order, and last the whole fleet.

A constraint is one kind of limit at one node, numbered `kind * size + node`. So a node's number is
also that of the constraint on its power.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from gridflockd.control.base.curves import KW, Flags, Floats, Ints, sum_by
from gridflockd.control.base.phases import LINES, PAIRS, WHOLE
from gridflockd.control.base.settings import Settings

# The kinds of constraint: the power, each line's current, and one line's lead over another.
POWER = 0
CURRENTS = range(1, 4)
IMBALANCES = range(4, 4 + len(PAIRS))
KINDS = IMBALANCES.stop

_USUAL_V = 230.0


class SiteTree:
    """Never changes. `signalled` names the sites, None for the fleet, that have a limit signal."""

    def __init__(self, settings: Settings, signalled: Collection[str | None] = ()) -> None:
        self.names = list(settings.sites)
        self.root = len(self.names)
        self.size = self.root + 1
        self.node_of: dict[str | None, int] = {name: node for node, name in enumerate(self.names)}
        self.node_of[None] = self.root
        sites = settings.sites.items()
        self.parent = np.array([*(self.node_of[site.parent] for _, site in sites), -1])
        self.levels = self._levels()
        """For each depth, deepest first: every node's ancestor at that depth, or -1."""
        self.voltage_v, self.between_v = self._voltages(settings)
        amperes = np.full((KINDS, self.size), np.nan)
        amperes[CURRENTS, :-1] = [site.limit_a for _, site in sites]
        amperes[IMBALANCES, :-1] = [site.imbalance_a for _, site in sites]
        bounded = ~np.isnan(amperes)
        self.has_lines = bool(bounded.any())
        self.constraints = self.size * (KINDS if self.has_lines else 1)
        self.supply_v = self.voltage_v
        """The voltage at which currents are counted: that of the highest limit on them above."""
        for level in self.levels:
            supplies = bounded.any(axis=0)[level] & (level >= 0)
            self.supply_v = np.where(supplies, self.voltage_v[level], self.supply_v)
        line_limit = np.nan_to_num(amperes) * self.supply_v * (KW / 1000)
        self.line_limit: Ints = np.floor(line_limit + 1e-3).astype(np.int64).ravel() * WHOLE
        """By constraint, in milliwatts times WHOLE."""
        bounded[POWER, :-1] = [site.limit_kw is not None or n in signalled for n, site in sites]
        bounded[POWER, -1] = settings.limit_kw is not None or None in signalled
        self.limited: Flags = bounded.any(axis=0)
        bounded[POWER] = self.limited
        self.bounded: Flags = bounded.ravel()[: self.constraints]
        """The constraints that exist. A node with any limit has one on power, if only UNLIMITED."""
        self.layers = [
            (kind, np.where(exists, level + kind * self.size, -1))
            for level in self.levels
            for kind in range(KINDS)
            if (exists := bounded[kind, level] & (level >= 0)).any()
        ]
        """For each depth and kind, deepest first: the constraint above every node, or -1."""
        limits = [np.where(self.limited[level] & (level >= 0), level, -1) for level in self.levels]
        self.limit_levels = [level for level in limits if (level >= 0).any()]
        """The levels, with only the ancestors that have a limit."""
        self.top: Ints = np.full(self.size, -1)
        """The highest limit above each node. Devices compete only if they share it."""
        for level in self.limit_levels:
            self.top = np.where(level >= 0, level, self.top)
        self.under_limit: Flags = self.top >= 0

    def name(self, node: int) -> str | None:
        return None if node == self.root else self.names[node]

    def describe(self, constraint: int) -> str:
        kind, node = divmod(constraint, self.size)
        place = "the fleet" if node == self.root else f"site {self.names[node]}"
        if kind in CURRENTS:
            return f"line {LINES[kind - CURRENTS.start]} of {place}"
        return place if kind == POWER else f"the imbalance of {place}"

    def circuits(self, nodes: Ints) -> Ints:
        """For devices at these nodes, a number that two share if some limit lies above both."""
        top = self.top[nodes]
        return np.where(top >= 0, top, self.size + np.arange(len(top)))

    def nodes_of(self, constraints: Flags) -> Flags:
        """The nodes that have any of these constraints."""
        return np.asarray(constraints.reshape(-1, self.size).any(axis=0))

    def constraints_of(self, nodes: Flags) -> Flags:
        return self.bounded & np.resize(nodes, self.constraints)

    def below(self, chosen: Flags) -> Flags:
        """The chosen nodes and all their descendants."""
        result = np.zeros(self.size, dtype=bool)
        for level in self.levels:
            result |= chosen[level] & (level >= 0)
        return result

    def nearest(self, chosen: Flags) -> Ints:
        """For each node, the lowest chosen node at or above it, or -1."""
        nearest = np.full(self.size, -1)
        for level in reversed(self.levels):
            nearest = np.where(chosen[level] & (level >= 0), level, nearest)
        return nearest

    def covering(self, chosen: Flags) -> Ints:
        """For each node, the lowest chosen node strictly above it, or -1."""
        return np.asarray(np.append(self.nearest(chosen), -1)[self.parent])

    def above(self, nodes: Ints) -> Flags:
        """These nodes and all their ancestors."""
        return self.totals(nodes, np.ones(len(nodes), dtype=np.int64)) > 0

    def totals(self, nodes: Ints, amounts: Ints) -> Ints:
        """For each node, the sum of the amounts at it and below it."""
        own = sum_by(nodes, amounts, self.size)
        totals = np.zeros(self.size + 1, dtype=np.int64)
        for level in self.levels:
            np.add.at(totals, level, own)
        return totals[:-1]

    def _voltages(self, settings: Settings) -> tuple[Floats, Floats]:
        """To neutral and between lines. A site that gives neither has its parent's."""
        to_neutral = np.full(self.size, _USUAL_V)
        between = to_neutral * np.sqrt(3)
        for level in reversed(self.levels[:-1]):
            for node in (level == np.arange(self.size)).nonzero()[0].tolist():
                site, parent = settings.sites[self.names[node]], self.parent[node]
                to_neutral[node] = site.voltage_v or to_neutral[parent]
                usual = site.voltage_v * np.sqrt(3) if site.voltage_v else between[parent]
                between[node] = site.line_voltage_v or usual
        return to_neutral, between

    def _levels(self) -> list[Ints]:
        paths = []
        for node in range(self.size):
            path = [node]
            while path[-1] != self.root:
                path.append(int(self.parent[path[-1]]))
            paths.append(path[::-1])
        return [
            np.array([path[depth] if depth < len(path) else -1 for path in paths])
            for depth in reversed(range(max(map(len, paths))))
        ]
