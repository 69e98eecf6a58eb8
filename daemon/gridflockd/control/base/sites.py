"""The tree of sites. Its nodes are the sites in the settings' order, and last the whole fleet."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from gridflockd.control.base.curves import NO_PIECES, Flags, Ints, Pieces, sum_by
from gridflockd.control.base.settings import Settings


class SiteTree:
    """Never changes. `signalled` names the sites that have been sent a limit."""

    def __init__(self, settings: Settings, signalled: Collection[str] = ()) -> None:
        self.names = list(settings.sites)
        self.root = len(self.names)
        self.size = self.root + 1
        self.node_of: dict[str | None, int] = {name: node for node, name in enumerate(self.names)}
        self.node_of[None] = self.root
        sites = settings.sites.items()
        self.parent = np.array([*(self.node_of[site.parent] for _, site in sites), -1])
        self.limited: Flags = np.array(
            [site.limit_kw is not None or name in signalled for name, site in sites]
            + [settings.limit_kw is not None]
        )
        self.levels = self._levels()
        """For each depth, deepest first: every node's ancestor at that depth, or -1."""
        limits = [np.where(self.limited[level] & (level >= 0), level, -1) for level in self.levels]
        self.limit_levels = [level for level in limits if (level >= 0).any()]
        """The same, with only the ancestors that have a limit."""
        self.top: Ints = np.full(self.size, -1)
        """The highest limit above each node. Devices compete only if they share it."""
        for level in self.limit_levels:
            self.top = np.where(level >= 0, level, self.top)
        self.under_limit: Flags = self.top >= 0

    def name(self, node: int) -> str | None:
        return None if node == self.root else self.names[node]

    def describe(self, node: int) -> str:
        return "the fleet" if node == self.root else f"site {self.names[node]}"

    def below(self, chosen: Flags) -> Flags:
        """The chosen nodes and all their descendants."""
        result = np.zeros(self.size, dtype=bool)
        for level in self.levels:
            result |= chosen[level] & (level >= 0)
        return result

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

    def spread(self, pieces: Pieces, nodes: Ints, among: Flags | None = None) -> Pieces:
        """Each piece once for every limit above its owner's node, owned by that limit's node."""
        own = nodes[pieces.owner]
        parts = [NO_PIECES]
        for level in self.limit_levels:
            above = (level if among is None else np.where(among[level], level, -1))[own]
            parts.append(pieces.owned_by(above)[above >= 0])
        return Pieces.join(*parts)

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
