"""What has happened that the plan does not yet reflect."""

import numpy as np

from gridflockd.control.base.curves import FOREVER, Flags, Ints
from gridflockd.control.fleet.table import DeviceTable


class PendingChanges:
    """Anybody may read the attributes; only the methods change them."""

    def __init__(self, table: DeviceTable) -> None:
        self._table = table
        self.everyone = False
        """The plans of all are to be reviewed, or from `afresh_ms` on to be made anew."""
        self.afresh_ms = FOREVER
        self.some = False
        self.changes = 0
        """How many there have been since everyone was last planned."""
        self.limits_moved = False
        """Nobody has checked the published setpoints against the limits since those changed."""
        self.touched: set[int] = set()
        """Nodes whose room has changed."""
        self.loosened: set[int] = set()
        """Nodes that a device has left."""
        self.everyone_ms = FOREVER

    def device_changed(self, row: int) -> None:
        self._table.dirty[row] = self.some = True
        self.changes += 1

    def devices_changed(self, rows: Ints) -> None:
        if len(rows):
            self._table.dirty[rows] = self.some = True
            self.changes += len(rows)

    def devices_left(self, rows: Ints) -> None:
        self.loosened.update(self._table.node[rows].tolist())
        self.some = True
        self.changes += len(rows)

    def room_changed(self, node: int) -> None:
        self.touched.add(node)
        self.some = self.limits_moved = True
        self.changes += 1

    def rooms_changed(self, nodes: Flags) -> None:
        for node in nodes.nonzero()[0].tolist():
            self.room_changed(node)

    def plan_some(self) -> None:
        self.some = True

    def plan_everyone(self) -> None:
        self.everyone, self.afresh_ms = True, 0

    def plan_everyone_by(self, moment: int) -> None:
        self.afresh_ms = min(self.afresh_ms, moment)
        self.review_by(moment)

    def review(self) -> None:
        self.everyone = True

    def review_by(self, moment: int) -> None:
        self.everyone_ms = min(self.everyone_ms, moment)

    def restored(self) -> None:
        """Stored setpoints may predate the limits that are now in force."""
        self.everyone = self.limits_moved = self._table.sessions > 0

    def limits_checked(self) -> None:
        self.limits_moved = False

    def tick(self, now: int) -> None:
        if now >= self.everyone_ms:
            self.everyone, self.everyone_ms = True, FOREVER

    def hand_over(self, *, full: bool, afresh: bool) -> None:
        """A job has taken these changes on."""
        self._table.dirty[:] = self.some = False
        self.touched, self.loosened = set(), set()
        if afresh:
            self.afresh_ms = FOREVER
        if full:
            self.everyone, self.everyone_ms, self.changes = False, self.afresh_ms, 0

    def touched_nodes(self, size: int) -> Flags:
        touched = np.zeros(size, dtype=bool)
        touched[list(self.touched)] = True
        return touched
