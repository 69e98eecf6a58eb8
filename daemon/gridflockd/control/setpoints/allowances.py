"""The sum, under every limit, of all that devices have been allowed to draw from now on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridflockd.control.base.curves import FOREVER, NO_PIECES, Curve, Flags, Ints, Pieces, keys_of
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.signals.signals import Signals

_NOTHING = Curve.of(NO_PIECES)
_RECENT_KEYS = 2048


class Allowances:
    """Keeps load minus room as the sum of a large, settled curve and a small, recent one, so that
    an entry costs little however large the fleet is."""

    def __init__(self, table: DeviceTable, signals: Signals) -> None:
        self._table = table
        self._signals = signals
        self._tree: SiteTree | None = None
        self._room = self._settled = self._recent = _NOTHING

    def forget(self) -> None:
        """Have the sums worked out afresh from the table when they are next needed."""
        self._tree = None

    def enter(self, before: Pieces, after: Pieces, nodes: Ints, now: int) -> None:
        if self._tree is self._signals.tree:
            self._add(self._tree.spread(Pieces.join(after, -before).clip(now), nodes), now)

    @contextmanager
    def changing(self, rows: Ints, now: int) -> Iterator[None]:
        """Follow a change to the site or the silence of these rows."""
        table = self._table
        self.enter(energy.reserved(table, rows), NO_PIECES, table.node[rows], now)
        yield
        self.enter(NO_PIECES, energy.reserved(table, rows), table.node[rows], now)

    def overloaded(self, now: int) -> Flags:
        """The nodes under which devices hold more than there is room for, now or later."""
        tree = self._refresh(now)
        nodes = tree.limited.nonzero()[0]
        overloaded = np.zeros(tree.size, dtype=bool)
        if len(nodes):
            always = Pieces(
                nodes, np.full(len(nodes), now), np.full(len(nodes), FOREVER), 0 * nodes
            )
            overloaded[nodes] = self._conflicts(always) < FOREVER
        return overloaded

    def first_conflict(self, rises: Pieces, nodes: Ints, now: int) -> Ints:
        """For each owner, the first moment at which it rises while all the rises together would
        break a limit above it; FOREVER if there is none."""
        tree = self._refresh(now)
        first = np.full(len(nodes), FOREVER)
        for level in tree.limit_levels:
            mine = rises[level[nodes[rises.owner]] >= 0]
            if len(mine):
                conflicts = self._conflicts(mine.owned_by(level[nodes[mine.owner]]))
                np.minimum.at(first, mine.owner, conflicts)
        return first

    def _conflicts(self, rises: Pieces) -> Ints:
        recent = self._recent.pieces()
        extra = Curve.of(
            Pieces.join(rises, recent[np.isin(recent.owner, rises.owner)]), merge=False
        )
        keys = extra.keys[1:-1]
        over = self._settled.highest(keys[:-1], keys[1:]) + extra.values[1:-2] > 0
        overloads = np.append(keys[:-1][over], extra.keys[-1])
        following = overloads[overloads.searchsorted(keys_of(rises.owner, rises.start))]
        return np.where(following < keys_of(rises.owner, rises.end), following & FOREVER, FOREVER)

    def _refresh(self, now: int) -> SiteTree:
        tree, room = self._signals.tree, self._signals.room
        if self._tree is not tree:
            table = self._table
            rows = (table.stage.astype(bool) & tree.under_limit[table.node]).nonzero()[0]
            load = tree.spread(energy.reserved(table, rows).clip(now), table.node[rows])
            self._settled = Curve.of(Pieces.join(load, -room.pieces().clip(now)))
            self._recent = _NOTHING
        elif self._room is not room:
            self._add(self._room.combine(room, np.subtract).pieces().clip(now), now)
        self._tree, self._room = tree, room
        return tree

    def _add(self, pieces: Pieces, now: int) -> None:
        if not len(pieces):
            return
        self._recent = self._recent.combine(Curve.of(pieces), np.add)
        if len(self._recent) > max(_RECENT_KEYS, len(self._settled) // 32):
            whole = self._settled.combine(self._recent, np.add)
            whole.values[
                (whole.keys & FOREVER < now) & (np.roll(whole.keys, -1) & FOREVER <= now)
            ] = 0
            self._settled, self._recent = whole.merged(), _NOTHING
