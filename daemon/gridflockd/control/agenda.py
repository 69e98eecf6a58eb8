"""What has happened that the plan does not yet reflect."""

from gridflockd.control.curves import FOREVER, Ints
from gridflockd.control.table import Table


class Agenda:
    def __init__(self, table: Table) -> None:
        self._table = table
        self.everyone = False
        self.some = False
        self.changes = 0
        """How many there have been since everyone was last planned."""
        self.limits_moved = False
        self.may_need_relief = False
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
        self.some = self.limits_moved = self.may_need_relief = True
        self.changes += 1

    def plan_everyone_by(self, moment: int) -> None:
        self.everyone_ms = min(self.everyone_ms, moment)
