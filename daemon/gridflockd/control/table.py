"""The state of every device, one numpy column for each fact and one row for each device."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.arena import Arena
from gridflockd.control.curves import FOREVER, Flags, Floats, Ints

# A row's stages. UNPLANNED and PLANNED rows are live sessions. An ENDED one still has to be told,
# and a CLEARED one has been, but stays until that message is known to have left.
FREE, CLEARED, ENDED, UNPLANNED, PLANNED = range(5)


def _column(blank: float | np.generic) -> Any:
    """Declares a column by the value of an unused row."""
    return np.asarray(blank)


class Columns:
    """Times are Unix milliseconds, powers milliwatts, and handles point into `arena`."""

    stage: NDArray[np.int8] = _column(np.int8(FREE))
    revision: Ints = _column(0)
    """Changes whenever a plan that is under way would no longer suit the row."""

    # The registration.
    node: Ints = _column(0)
    registered_ms: Ints = _column(0)
    sent_ms: Ints = _column(0)
    arrival_ms: Ints = _column(0)
    departure_ms: Ints = _column(0)
    windows: Ints = _column(0)
    """A handle, if there is more than one window."""
    energy_kwh: Floats = _column(0.0)
    efficiency: Floats = _column(1.0)
    rated_mw: Ints = _column(0)
    min_mw: Ints = _column(0)
    priority: Ints = _column(0)
    closes_ms: Ints = _column(FOREVER)
    missed_kwh: Floats = _column(0.0)
    """The shortfall at departure, for a device that stays on past it."""

    # Energy drawn: `metered_kwh` up to the last reading, and what was asked for since.
    metered_kwh: Floats = _column(0.0)
    asked_kwh: Floats = _column(0.0)
    asked_h: Floats = _column(0.0)
    counted_ms: Ints = _column(0)

    # The meter.
    read_ms: Ints = _column(0)
    floor_ms: Ints = _column(0)
    """Earlier readings belong to an earlier session."""
    register_kwh: Floats = _column(0.0)
    stray_kwh: Floats = _column(-1.0)
    """A reading out of line with the register: a glitch, or the first of a new count."""
    leap_kwh: Floats = _column(0.0)
    """The register's last step, if it was more than the device can draw."""
    measured_kw: Floats = _column(-1.0)
    drift_kwh: Floats = _column(0.0)
    trial_asked_kwh: Floats = _column(0.0)
    trial_drawn_kwh: Floats = _column(0.0)
    trial_h: Floats = _column(0.0)
    cap_mw: Ints = _column(0)
    """The power that a slow car really takes; zero for a car that takes what it is offered."""
    capped_ms: Ints = _column(0)
    probing: Flags = _column(False)
    """Its cap is lifted for a trial, and `uptake` stands in for it."""
    uptake: Floats = _column(1.0)
    """The share of its setpoint that the car really draws."""
    cadence_ms: Ints = _column(0)
    quiet_ms: Ints = _column(FOREVER)
    """When the device will count as silent."""
    silent: Flags = _column(False)

    # What the latest plan wants.
    dirty: Flags = _column(False)
    target: Ints = _column(0)
    same_until_ms: Ints = _column(FOREVER)
    """Until then, the target is what the device holds."""
    fallback_mw: Ints = _column(0)
    shortfall_kwh: Floats = _column(0.0)
    threshold: Floats = _column(np.nan)
    plan_id: Ints = _column(0)

    # What the device has been told.
    untold: Flags = _column(False)
    """It has had no setpoint for its present registration."""
    held: Ints = _column(0)
    valid_ms: Ints = _column(0)
    held_fallback_mw: Ints = _column(0)
    told_mw: Ints = _column(0)
    told_shortfall_kwh: Floats = _column(0.0)
    steady_ms: Ints = _column(FOREVER)
    """Until then, what the device holds is `told_mw`."""
    switched_ms: Ints = _column(0)
    doubt: Ints = _column(0)
    """The most that the setpoints replaced since the last reading allowed."""
    batch: Ints = _column(0)
    due_ms: Ints = _column(FOREVER)
    urgency: NDArray[np.int8] = _column(np.int8(0))

    arena: Arena

    def live(self) -> Flags:
        return self.stage >= UNPLANNED

    def usable_mw(self, rows: Ints) -> Ints:
        cap = self.cap_mw[rows]
        return np.where(cap > 0, cap, self.rated_mw[rows])


BLANKS = {name: blank for name, blank in vars(Columns).items() if isinstance(blank, np.ndarray)}


class Table(Columns):
    """The columns, with the names of their rows and a note of the rows that must be saved."""

    def __init__(self, *, durable: bool) -> None:
        for name, blank in BLANKS.items():
            setattr(self, name, np.full(0, blank))
        self.arena = Arena()
        self.row_of: dict[str, int] = {}
        self.device: list[str] = []
        self.session_id: list[str] = []
        self.gateway: list[str | None] = []
        self.sessions = 0
        self.unsaved: set[str] = set()
        self.asked_total_kwh = 0.0
        self.durable = durable
        self._free: list[int] = []
        self._revisions = 0

    def add(self, device: str) -> int:
        if not self._free:
            self._grow()
        row = self.row_of[device] = self._free.pop()
        self.device[row] = device
        self.revise(row)
        return row

    def remove(self, rows: Ints) -> None:
        self.touch_all(rows)
        for name, blank in BLANKS.items():
            getattr(self, name)[rows] = blank
        for row in rows.tolist():
            del self.row_of[self.device[row]]
            self.device[row] = self.session_id[row] = ""
            self.gateway[row] = None
            self._free.append(row)

    def touch(self, row: int) -> None:
        if self.durable:
            self.unsaved.add(self.device[row])

    def touch_all(self, rows: Ints) -> None:
        if self.durable:
            self.unsaved.update(map(self.device.__getitem__, rows.tolist()))

    def revise(self, rows: Ints | int) -> None:
        self._revisions += 1
        self.revision[rows] = self._revisions

    def copy(self, names: Iterable[str]) -> Columns:
        """Some of the columns as they are now, for another thread."""
        copy = Columns()
        copy.arena = self.arena.view()
        for name in names:
            setattr(copy, name, getattr(self, name).copy())
        return copy

    def tidy(self) -> None:
        if self.arena.is_littered():
            self.arena.compact([self.windows, self.target, self.held, self.doubt])

    def _grow(self) -> None:
        size = len(self.stage)
        more = max(size // 4, 64)
        for name, blank in BLANKS.items():
            setattr(self, name, np.concatenate([getattr(self, name), np.full(more, blank)]))
        self.device += [""] * more
        self.session_id += [""] * more
        self.gateway += [None] * more
        self._free += range(size + more - 1, size - 1, -1)
