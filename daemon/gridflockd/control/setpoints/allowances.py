"""The sum, under every limit, of all that devices have been allowed to draw from now on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridflockd.control.base.curves import FOREVER, NO_PIECES, Curve, Flags, Ints, Pieces, keys_of
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.reserved import reserved
from gridflockd.control.signals.signals import Signals

_NOTHING = Curve.of(NO_PIECES)
_RECENT_KEYS = 2048


class Allowances:
    """Keeps load minus room as the sum of a large, settled curve and a small, recent one, so that
    an entry costs little however large the fleet is."""

    def __init__(self, table: DeviceTable, signals: Signals, reaction_ms: int) -> None:
        self.reaction_ms = reaction_ms
        self._table = table
        self._signals = signals
        self._tree: SiteTree | None = None
        self._room = self._settled = self._recent = _NOTHING

    def forget(self) -> None:
        """Have the sums worked out afresh from the table when they are next needed."""
        self._tree = None

    def reserved(self, rows: Ints, now: int) -> Pieces:
        return reserved(self._table, rows, self.reaction_ms, now)

    def enter(self, rows: Ints, before: Pieces, after: Pieces, now: int) -> None:
        if self._tree is self._signals.tree:
            connections = self._table.connections(self._tree, rows)
            self._add(connections.spread(Pieces.join(after, -before)), now)

    @contextmanager
    def changing(self, rows: Ints, now: int) -> Iterator[None]:
        """Follow a change to what these rows have reserved, or to what they are connected."""
        self.enter(rows, self.reserved(rows, now), NO_PIECES, now)
        yield
        self.enter(rows, NO_PIECES, self.reserved(rows, now), now)

    def overloaded(self, now: int) -> Flags:
        """The nodes under which devices hold more than there is room for, once they have had the
        time to react."""
        tree = self._refresh(now)
        bounded = tree.bounded.nonzero()[0]
        overloaded = np.zeros(tree.constraints, dtype=bool)
        if len(bounded):
            start = np.full(len(bounded), now + self.reaction_ms)
            always = Pieces(bounded, start, np.full(len(bounded), FOREVER), 0 * bounded)
            overloaded[bounded] = self._conflicts(always) < FOREVER
        return tree.nodes_of(overloaded)

    def first_overload(self, now: int) -> Ints:
        """For each constraint, from when it is `overloaded`; FOREVER if never."""
        first = np.full(self._refresh(now).constraints, FOREVER)
        over = self._settled.combine(self._recent, np.add).positive().pieces()
        over = over.clip(now + self.reaction_ms)
        np.minimum.at(first, over.owner, over.start)
        return first

    def first_conflict(self, rises: Pieces, rows: Ints, now: int) -> Ints:
        """For each row, the first moment at which it rises while all the rises together would
        break a limit above it; FOREVER if there is none."""
        tree = self._refresh(now)
        first = np.full(len(rows), FOREVER)
        for above, coefficient in self._table.connections(tree, rows).layers:
            mine = rises[above[rises.owner] >= 0]
            if len(mine):
                load = mine.power * coefficient[mine.owner]
                conflicts = self._conflicts(Pieces(above[mine.owner], mine.start, mine.end, load))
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
            load = table.connections(tree, rows).spread(self.reserved(rows, now))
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
