"""Whether devices follow their setpoints, by their readings and by their gateways' word.

The draw of one that does not is reserved, and the others are planned around it. One with a fault
is also frozen, as a silent one is.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Ints
from gridflockd.control.base.inputs import Confirmation, Reading, Rejected
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.planning import adoption
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.setpoints.reactions import CONFIRM_MS
from gridflockd.control.signals.signals import Signals

# A share of the setpoint and an amount. A charger limits amperes, so a high voltage alone can put
# a car that follows beyond the first, but not beyond the second.
_ABOVE = 1.01, 0.05 * KW
_FAR_ABOVE = 1.1, 0.25 * KW
_FRESH_MS = 180_000
"""For so long after a step, a draw that is a little above it has the setpoint sent again."""
_CLOCK_AHEAD_MS = 5000
_MOST_OF_RATING = 1.25
_MOST_FAULT_CHARACTERS = 200


class Compliance:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        queue: SetpointQueue,
        pending: PendingChanges,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._queue = queue
        self._reactions = queue.reactions
        self._pending = pending
        self._gathering = False
        self._confirmed: list[int] = []
        self._confirmed_ms = 0

    def judge(self, row: int, reading: Reading, last_ms: int, now: int) -> None:
        """The meters have taken in a live reading. The one before it was of `last_ms`."""
        table = self._table
        drawn, told = table.measured_kw.item(row) * KW, table.told_milliwatt.item(row)
        overdraw, at = table.overdraw_milliwatt.item(row), table.read_ms.item(row)
        if not overdraw and not _exceeds(drawn, told, _ABOVE):
            return
        credible = 0 <= drawn <= _MOST_OF_RATING * table.rated_milliwatt.item(row)
        if at <= last_ms or not credible or table.untold[row]:
            return
        since = min(at, now)
        if reading.power_kw is None and not overdraw:
            if not last_ms or reading.total_kwh is None:
                return
            since = last_ms
            drawn -= _last_digit_kwh(reading.total_kwh) * KW * HOUR_MS / (at - last_ms)
        self._compare(row, drawn, since, now)

    def _compare(self, row: int, drawn_milliwatt: float, since_ms: int, now: int) -> None:
        """The device has drawn this much, as a mean since some moment."""
        table, rows, reaction_ms = self._table, np.array([row]), self._settings.reaction_ms
        stepped = table.stepped_ms.item(row)
        # A reading at the very end of a step may still show that step, even with no reaction time.
        earliest = since_ms - max(reaction_ms, 1)
        held = energy.allowed(table, rows).clip(earliest, now + _CLOCK_AHEAD_MS)
        most = int(held.power.max(initial=table.told_milliwatt[row]))
        settled = since_ms >= stepped + reaction_ms and now > stepped
        if _exceeds(drawn_milliwatt, most, _FAR_ABOVE):
            if settled:
                self._overdraws(rows, math.ceil(drawn_milliwatt), now)
        elif table.overdraw_milliwatt[row] and settled:
            self._reactions.overdraws(rows, 0, now)
            self._follows(rows, now)
        elif settled and _exceeds(drawn_milliwatt, most, _ABOVE) and now < stepped + _FRESH_MS:
            self._queue.mark(rows, now)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Confirmations take effect together at the end, which costs about as much as one."""
        self._gathering = True
        try:
            yield
        finally:
            self._gathering = False
            self._settle()

    def confirm(self, row: int, confirmation: Confirmation, now: int) -> None:
        """Raises Rejected."""
        table, rows = self._table, np.array([row])
        sequence, fault, reserve_kw = confirmation
        if fault is not None:
            if reserve_kw is not None and reserve_kw > self._settings.max_power_kw:
                raise Rejected(
                    f"reserve_kw: {reserve_kw:g} is above the ceiling of "
                    f"{self._settings.max_power_kw:g} kW; is it in watts?"
                )
            reserve = None if reserve_kw is None else np.array([math.ceil(reserve_kw * KW - 1e-3)])
            text = "".join(each if each.isprintable() else " " for each in fault)
            self._settle()
            self._fail(rows, text[:_MOST_FAULT_CHARACTERS], reserve, now)
        elif sequence is None or sequence > table.sequence[row]:
            raise Rejected("sequence: is not that of a setpoint of this device")
        elif sequence == table.sequence[row]:
            faulted = table.faulted.item(row)
            self._confirmed.append(row)
            self._confirmed_ms = now
            if faulted or not self._gathering:
                self._settle()
            if faulted:
                self._follows(rows, now)

    def _settle(self) -> None:
        if self._confirmed:
            rows, self._confirmed = np.unique(self._confirmed), []
            self._reactions.confirmed(rows, self._confirmed_ms)
            self._queue.retry_waiting()

    def tick(self, now: int) -> None:
        """A setpoint that is not confirmed in time is a fault, and is sent again."""
        if now < self._reactions.due_ms:
            return
        table, rows = self._table, self._reactions.take_overdue(now)
        rows = rows[table.live()[rows]]
        if len(news := rows[~table.faulted[rows]]):
            self._fail(news, f"has not confirmed its setpoint in {CONFIRM_MS // 1000} s", None, now)
        self._queue.mark(rows, now)

    def _overdraws(self, rows: Ints, drawn_milliwatt: int, now: int) -> None:
        """The reserve follows the draw up at once, and down when that is worth a plan."""
        table, row = self._table, int(rows[0])
        drawn = min(drawn_milliwatt, table.rated_milliwatt.item(row))
        kept = table.overdraw_milliwatt.item(row)
        moved = not kept or _exceeds(drawn, kept, _ABOVE) or _exceeds(kept, drawn, _FAR_ABOVE)
        limited = self._signals.tree.under_limit[table.node[row]]
        if limited and moved and drawn > table.told_milliwatt[row]:
            self._reactions.overdraws(rows, drawn, now)
            self._pending.room_changed(table.node.item(row))
        self._queue.mark(rows, now)

    def _fail(self, rows: Ints, fault: str, reserve_milliwatt: Ints | None, now: int) -> None:
        table = self._table
        freezing = rows[self._signals.tree.under_limit[table.node[rows]] & ~table.faulted[rows]]
        adoption.keep_held(table, freezing[~table.untold[freezing]])
        table.revise(freezing)
        self._reactions.fails(rows, fault, reserve_milliwatt, now)
        self._pending.rooms_changed(np.bincount(table.node[rows]) > 0)

    def _follows(self, rows: Ints, now: int) -> None:
        """Its room is free again, for itself and for its neighbours."""
        self._table.revise(rows)
        self._pending.devices_changed(rows)
        self._pending.devices_left(rows)
        self._queue.mark(rows, now)


def _last_digit_kwh(total_kwh: float) -> float:
    """By how much a register that shows this may be off."""
    return next((10.0**-digits for digits in (0, 1) if round(total_kwh, digits) == total_kwh), 0.01)


def _exceeds(drawn_milliwatt: float, told_milliwatt: int, margin: tuple[float, float]) -> bool:
    return drawn_milliwatt > told_milliwatt * margin[0] + margin[1]
