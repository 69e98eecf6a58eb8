"""The state of every device, a row for each, and the life cycle of those rows."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.curves import Flags, Floats, Ints
from gridflockd.control.fleet.columns import (
    BATTERY,
    COLUMNS,
    COPIED,
    PIECES,
    RESET,
    Columns,
    columns_with,
)
from gridflockd.control.fleet.piece_store import PieceStore

_RESET = columns_with(RESET)
_COPIED = columns_with(COPIED)
_WITH_BATTERIES = _COPIED | columns_with(BATTERY)
_PIECES = columns_with(PIECES)
_MAPPED_BYTES = 1 << 18


class DeviceTable(Columns):
    """The columns, with the names of their rows and a note of the rows that must be saved.

    Memory that has never been written to costs nothing. So a blank is not written over a blank, and
    the columns of features that a fleet does not use stay free.
    """

    def __init__(self, *, durable: bool) -> None:
        for name, column in COLUMNS.items():
            setattr(self, name, np.full(0, column.blank))
        self.pieces = PieceStore()
        self.row_of: dict[str, int] = {}
        self.device: list[str] = []
        self.session_id: list[str] = []
        self.gateway: list[str | None] = []
        self.sessions = 0
        self.unsaved: set[str] = set()
        self.asked_total_kwh = 0.0
        self.unbooked_kwh: Floats = np.zeros(0)
        """By node, energy that the month's ledger has yet to take."""
        self.durable = durable
        self._free: list[int] = []
        self.revisions = 0

    def add(self, device: str) -> int:
        if not self._free:
            self._grow()
        row = self.row_of[device] = self._free.pop()
        self.device[row] = device
        self.revise(row)
        return row

    def remove(self, rows: Ints) -> None:
        self.touch_all(rows)
        for name, column in COLUMNS.items():
            values = getattr(self, name)
            values[rows[values[rows] != column.blank]] = column.blank
        for row in rows.tolist():
            del self.row_of[self.device[row]]
            self.device[row] = self.session_id[row] = ""
            self.gateway[row] = None
            self._free.append(row)

    def reset(self, row: int) -> None:
        """Make ready for another session. The device still holds its last setpoint."""
        for name, column in _RESET.items():
            if (values := getattr(self, name)).item(row) != (blank := column.blank.item()):
                values[row] = blank

    def set_stage(self, rows: Ints | Flags | int, stage: int) -> None:
        self.stage[rows] = stage

    def touch(self, row: int) -> None:
        if self.durable:
            self.unsaved.add(self.device[row])

    def touch_all(self, rows: Ints) -> None:
        if self.durable:
            self.unsaved.update(map(self.device.__getitem__, rows.tolist()))

    def revise(self, rows: Ints | int) -> None:
        self.revisions += 1
        self.revision[rows] = self.revisions

    def copy(self, *, shallow: bool = False) -> Columns:
        """The columns that a job reads as they are now, for another thread.

        A `shallow` one is for a job that is finished before anything else happens.
        """
        copy = Columns()
        copy.pieces, copy.has_batteries = self.pieces.view(), self.has_batteries
        for name in _WITH_BATTERIES if self.has_batteries else _COPIED:
            column = getattr(self, name)
            shared = shallow and name not in ("dirty", "revision")
            setattr(copy, name, column if shared else _lengthened(column, 0, COLUMNS[name].blank))
        return copy

    def tidy(self) -> None:
        if self.pieces.is_littered():
            self.pieces.compact([getattr(self, name) for name in _PIECES])

    def _grow(self) -> None:
        size = len(self.stage)
        more = max(size // 4, 64)
        for name, column in COLUMNS.items():
            setattr(self, name, _lengthened(getattr(self, name), more, column.blank))
        self.device += [""] * more
        self.session_id += [""] * more
        self.gateway += [None] * more
        self._free += range(size + more - 1, size - 1, -1)


def _lengthened(values: NDArray[Any], more: int, blank: NDArray[Any]) -> NDArray[Any]:
    """A copy, with so many blanks behind it."""
    is_used = blank != 0 or values.any()
    if is_used and not more:
        return values.copy()
    longer = _untouched(len(values) + more, values.dtype)
    if blank != 0:
        longer[len(values) :] = blank
    if is_used:
        longer[: len(values)] = values
    return longer


def _untouched(length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros. Large ones come straight from the system, as the allocator would write to its own."""
    size = length * dtype.itemsize
    if size < _MAPPED_BYTES or dtype.hasobject:
        return np.zeros(length, dtype=dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=dtype)
