"""The room that a device keeps because it may not yet have followed its latest setpoint.

What it held before stays reserved for the reaction time. That time counts from the publishing,
or where a gateway confirms, from the confirmation. It does not run at all for a device that has
a fault.
"""

import numpy as np

from gridflockd.control.base.curves import FOREVER, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import combined, higher, lingering, steady
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import UNPLANNED
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.reserved import fading

CONFIRM_MS = 30_000
"""How long a gateway has to confirm a setpoint."""


class Reactions:
    """`replacing` leaves it to the queue to tell the allowances."""

    def __init__(self, table: DeviceTable, allowances: Allowances, reaction_ms: int) -> None:
        self._table = table
        self._allowances = allowances
        self._reaction_ms = reaction_ms
        self.due_ms = FOREVER
        """No confirmation is overdue before then."""

    def issued(self, rows: Ints, changed: Flags, now: int) -> None:
        """These rows have been told something. A mere repetition keeps its sequence."""
        table = self._table
        live = table.stage[rows] >= UNPLANNED
        asked = live & table.confirms[rows]
        numbered = rows[table.confirms[rows] & (changed | (table.sequence[rows] == 0))]
        table.sequence[numbered] = np.maximum(table.sequence[numbered] + 1, now)
        deadline = np.minimum(table.confirm_by_ms[rows], now + CONFIRM_MS)
        table.confirm_by_ms[rows] = np.where(asked, deadline, FOREVER)
        if asked.any():
            self.due_ms = min(self.due_ms, now + CONFIRM_MS)
        ended = rows[~live]
        table.overdraw_milliwatt[ended], table.faulted[ended], table.fault[ended] = 0, False, ""

    def replacing(self, rows: Ints, before: Pieces, told_milliwatt: Ints, now: int) -> None:
        """These rows had `before` reserved, and a simple device drew `told_milliwatt` until now."""
        table, soon = self._table, now + self._reaction_ms
        unsure = (table.confirm_by_ms[rows] < FOREVER) | table.faulted[rows]
        until = np.where(unsure, FOREVER, soon)
        before = higher(before.clip(now, until), steady(told_milliwatt, now, soon))
        if len(before):
            after = lingering(energy.allowed(table, rows), self._reaction_ms)
            before = combined(before, after, lambda old, new: old * (old > new))
        self._keep(rows, before)

    def doubt(self, rows: Ints, now: int) -> None:
        """These rows may have drawn anything until now."""
        anything = steady(self._table.rated_milliwatt[rows], now, now + self._reaction_ms)
        self._reserve(rows, higher(fading(self._table, rows, now), anything), now)

    def arrived(self, rows: Ints, told_milliwatt: Ints, now: int) -> None:
        """The broker has had these rows' setpoints only now. Before, they were told this power."""
        table = self._table
        fell = (told_milliwatt > table.told_milliwatt[rows]).nonzero()[0]
        if len(fell) and self._reaction_ms:
            rows, still = rows[fell], steady(told_milliwatt[fell], now, now + self._reaction_ms)
            self._reserve(rows, higher(fading(table, rows, now), still), now)

    def overdraws(self, rows: Ints, power_milliwatt: int, now: int) -> None:
        with self._allowances.changing(rows, now):
            self._table.overdraw_milliwatt[rows] = power_milliwatt
        self._table.touch_all(rows)

    def fails(self, rows: Ints, fault: str, power_milliwatt: Ints | None, now: int) -> None:
        """A draw that is stated takes the place of all that is unconfirmed."""
        table = self._table
        if power_milliwatt is not None:
            self._reserve(rows, steady(power_milliwatt, now, FOREVER), now)
        table.faulted[rows], table.fault[rows] = True, fault
        table.touch_all(rows)

    def confirmed(self, rows: Ints, now: int) -> None:
        """The latest setpoint was accepted, which is no proof that an overdraw has ended."""
        table = self._table
        table.confirm_by_ms[rows], table.faulted[rows], table.fault[rows] = FOREVER, False, ""
        table.touch_all(rows)
        if len(rows := rows[table.fades_ms[rows] > now]):
            self._reserve(rows, fading(table, rows, now).clip(now, now + self._reaction_ms), now)

    def take_overdue(self, now: int) -> Ints:
        """The rows whose confirmation is overdue. They are given as long again."""
        table = self._table
        rows = (table.confirm_by_ms <= now).nonzero()[0]
        table.confirm_by_ms[rows] = now + CONFIRM_MS
        self.due_ms = int(table.confirm_by_ms.min(initial=FOREVER))
        return rows

    def restored(self) -> None:
        """Whatever is unconfirmed is about to be sent again, and gets its whole time then."""
        self._table.confirm_by_ms[self._table.confirm_by_ms < FOREVER] = FOREVER - 1

    def step_back(self, rows: Ints, before: int, now: int) -> None:
        """What was still fading does so again from now. The allowances must be worked out anew."""
        table = self._table
        left = fading(table, rows, before)
        end = np.where(left.end == FOREVER, FOREVER, left.end - (before - now))
        moved = Pieces(left.owner, left.start - (before - now), end, left.power)
        self._keep(rows, higher(moved, left[table.confirms[rows][left.owner]]))
        table.confirm_by_ms[rows[table.confirm_by_ms[rows] < FOREVER]] = now + CONFIRM_MS
        self.due_ms = now

    def _reserve(self, rows: Ints, pieces: Pieces, now: int) -> None:
        with self._allowances.changing(rows, now):
            self._keep(rows, pieces)
        self._table.touch_all(rows)

    def _keep(self, rows: Ints, pieces: Pieces) -> None:
        table, ends = self._table, np.zeros(len(rows), dtype=np.int64)
        np.maximum.at(ends, pieces.owner, pieces.end)
        table.fading[rows], table.fades_ms[rows] = table.pieces.store(pieces, len(rows)), ends
