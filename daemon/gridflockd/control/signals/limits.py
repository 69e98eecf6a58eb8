"""Each node's limit on power over time. A signal can lower the configured one, never raise it."""

import numpy as np

from gridflockd.control.base.curves import (
    KW,
    UNLIMITED,
    Curve,
    Floats,
    Ints,
    Pieces,
    keys_of,
    to_milliwatt,
)
from gridflockd.control.base.phases import LINES, WHOLE
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import CURRENTS, SiteTree
from gridflockd.control.signals.intervals import Intervals, filled, for_all_time


class Limits:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.tree = SiteTree(settings)
        """Replaced when a node that has no limit of its own gains or loses a signal."""
        given = np.array([each.limit_kw for each in settings.connections], np.float64)
        self._ceiling = np.where(np.isnan(given), UNLIMITED, to_milliwatt(np.nan_to_num(given)))
        self._known: dict[int, Intervals] = {}
        self._signalled: dict[int, Pieces] = {}
        self._pieces: Pieces | None = None

    def replace(self, node: int, intervals: Intervals) -> None:
        self._known[node], ceiling = intervals, self._ceiling.item(node)
        if not self.tree.limited[node]:
            self._rebuild_tree()
        limit = filled(node, intervals, ceiling)
        self._signalled[node] = Pieces(
            limit.owner, limit.start, limit.end, limit.power.clip(0, ceiling)
        )
        self._pieces = None

    def forget(self, node: int) -> None:
        del self._known[node], self._signalled[node]
        if self._ceiling[node] == UNLIMITED:
            self._rebuild_tree()
        self._pieces = None

    def _rebuild_tree(self) -> None:
        self.tree = SiteTree(self._settings, set(map(self.tree.name, self._known)))

    @property
    def pieces(self) -> Pieces:
        """Of the limited nodes, for all time."""
        if self._pieces is None:
            self._pieces = for_all_time(self._ceiling * self.tree.limited, self._signalled)
        return self._pieces

    def kw_at(self, node: int, now_s: float) -> float:
        signalled = self._known[node].at(now_s) if node in self._known else None
        return min(self._ceiling_kw(node), np.inf if signalled is None else signalled)

    def lowest_kw(self, node: int, edges_ms: Ints) -> Floats:
        """In each slot; inf for none."""
        if node not in self._signalled:
            return np.full(len(edges_ms) - 1, self._ceiling_kw(node))
        keys = keys_of(node, edges_ms)
        lowest = Curve.of(self._signalled[node]).lowest(keys[:-1], keys[1:])
        return np.where(lowest < UNLIMITED, lowest / KW, np.inf)

    def supply_kw(self, node: int) -> float:
        """The most that the configured limits at and above a node let through."""
        tree, least = self.tree, np.inf
        while node >= 0:
            least = min(least, self._ceiling_kw(node))
            if tree.has_lines and tree.bounded[line := CURRENTS.start * tree.size + node]:
                least = min(least, len(LINES) * tree.line_limit.item(line) / WHOLE / KW)
            node = tree.parent.item(node)
        return least

    def _ceiling_kw(self, node: int) -> float:
        ceiling: int = self._ceiling.item(node)
        return ceiling / KW if ceiling < UNLIMITED else np.inf

    def notes(self, now_s: float) -> list[str]:
        """One sentence for each signal that is not followed."""
        return [
            f"the limit signal of {self.tree.describe(node)} is above its configured "
            f"{self._ceiling_kw(node):g} kW, which applies"
            for node, known in self._known.items()
            if (known.at(now_s) or 0) > self._ceiling_kw(node) + 1 / KW
        ]
