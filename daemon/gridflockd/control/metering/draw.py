"""What the devices behind a main meter are drawing, as far as that is known."""

from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import KW, NO_ROWS, Flags, Floats, Ints
from gridflockd.control.base.phases import LINES, UNNAMED, line_shares
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.table import DeviceTable

FRESH_MS = 75_000
"""For so long, a device's own reading says what it draws."""


class Draw(NamedTuple):
    """In kW, in all or on one line."""

    measured: float = 0.0
    """By the devices' own meters."""
    offered: float = 0.0
    """On top of that, where no meter has answered the offer yet, or the line is not known."""
    most: float = 0.0


class Draws:
    def __init__(self, table: DeviceTable, reaction_ms: int) -> None:
        self._table = table
        self._reaction_ms = reaction_ms
        self._indexed = -1
        self._by_node = self._nodes = NO_ROWS
        self._parents: set[int] = set()
        self._below: dict[int, Ints] = {}

    def under(self, tree: SiteTree, node: int, now: int, *, lines: bool) -> list[Draw]:
        """The total, and with `lines` then each line's current times the node's voltage."""
        table, rows = self._table, self.rows(tree, node)
        if not len(rows):
            return [Draw()] * (1 + len(LINES) * lines)
        offer = energy.power_before(table, rows, now + 1) / KW
        reading, read_ms = table.measured_kw[rows], table.read_ms[rows]
        fresh = (reading >= 0) & (now - read_ms <= FRESH_MS)
        stepped_ms = np.where(table.steady_ms[rows] <= now, now, table.stepped_ms[rows])
        answered = fresh & (read_ms > stepped_ms + self._reaction_ms)
        measured = np.where(answered, reading, np.minimum(reading, offer * table.uptake[rows]))
        measured *= fresh
        parts = np.array([measured, (offer - measured) * ~answered, np.maximum(offer, measured)])
        fed = self._fed(rows, now) if table.has_batteries else None
        total = Draw(*(parts if fed is None else parts - fed).sum(axis=1).tolist())
        return [total, *self._on_lines(tree, node, rows, parts, fed)] if lines else [total]

    def _fed(self, rows: Ints, now: int) -> Floats:
        """What a discharge takes off each part of a draw: the likely power, and the least."""
        fed, stores = np.zeros((3, len(rows))), charge.batteries_among(self._table, rows)
        _, high, likely = charge.powers(self._table, rows[stores], now, self._reaction_ms)
        fed[0, stores], fed[2, stores] = likely.clip(None, 0), high.clip(None, 0)
        return -fed

    def _on_lines(
        self, tree: SiteTree, node: int, rows: Ints, parts: Floats, fed: Floats | None
    ) -> list[Draw]:
        """A device that names no phases may be on any line, and is surely on none."""
        table = self._table
        nodes, wiring = table.node[rows], table.wiring[rows]
        voltage_v = tree.voltage_v[nodes]
        shares = line_shares(wiring, table.rated_milliwatt[rows], voltage_v, tree.between_v[nodes])
        shares = shares[: len(LINES)] * (tree.voltage_v[node] / voltage_v)
        anywhere: Flags = wiring == UNNAMED
        parts = parts + np.outer([-1, 1, 0], parts[0] * anywhere)
        if fed is not None:
            parts -= fed - np.outer([0, 0, 1], fed[2] * anywhere)
        return [Draw(*each) for each in (shares @ parts.T).tolist()]

    def rows(self, tree: SiteTree, node: int) -> Ints:
        """The devices in and below a node. They are sorted once, until a row changes."""
        table = self._table
        if self._indexed != table.revisions:
            used = table.stage.nonzero()[0]
            self._by_node = used[table.node[used].argsort(kind="stable")]
            self._indexed, self._nodes = table.revisions, table.node[self._by_node]
        if node == tree.root:
            return self._by_node
        self._parents = self._parents or set(tree.parent.tolist())
        if node not in self._parents:
            first, last = self._nodes.searchsorted([node, node + 1])
            return self._by_node[first:last]
        if (nodes := self._below.get(node)) is None:
            nodes = self._below[node] = tree.below(np.arange(tree.size) == node).nonzero()[0]
        spans = zip(
            self._nodes.searchsorted(nodes), self._nodes.searchsorted(nodes + 1), strict=True
        )
        return np.concatenate([self._by_node[first:last] for first, last in spans])
