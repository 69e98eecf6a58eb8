"""What each device can do: when it is present, the energy it needs and its rated power."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gridflock._core.copies import sound_copies
from gridflock._core.table import Grid, Table, build_table
from gridflock._core.windows import Devices
from gridflock._inputs import checked, numbers, refuse, vector
from gridflock._kernel import Floats, Ints

_MANY = 200_000


class Fleet:
    """Devices that each need `energy_kwh` at up to `power_kw`, between arrival and departure.

    Times are hours from the horizon's start and may be any real values; the part of a stay outside
    the horizon is not used. One number in place of an array applies to every device. A fleet
    copies its inputs and never changes.
    """

    _offsets: Ints | None
    _start: Floats
    _end: Floats
    _energy: Floats
    _power: Floats
    _mask_slots: int | None = None
    _last_table: tuple[Grid, Table] | None = None

    def __init__(
        self,
        arrival_h: ArrayLike,
        departure_h: ArrayLike,
        energy_kwh: ArrayLike,
        power_kw: ArrayLike,
    ) -> None:
        if (columns := _sound_copies(arrival_h, departure_h, energy_kwh, power_kw)) is not None:
            self._offsets, (self._start, self._end, self._energy, self._power) = None, columns
            return
        arrival, departure = numbers("arrival_h", arrival_h), numbers("departure_h", departure_h)
        energy, power = numbers("energy_kwh", energy_kwh), numbers("power_kw", power_kw)
        size = _common_size(arrival, departure, energy, power)
        arrival = checked("arrival_h", arrival, size)
        departure = checked("departure_h", departure, size)
        refuse("departure_h", departure, departure < arrival, "must not be before arrival_h")
        self._store(None, arrival, departure, energy, power, size)

    @classmethod
    def from_mask(cls, available: ArrayLike, energy_kwh: ArrayLike, power_kw: ArrayLike) -> Self:
        """Devices that are present in whole slots: `available[j, t]` for device j and slot t."""
        try:
            mask = np.asarray(available)
        except ValueError:
            raise ValueError("available must have the same number of slots in every row") from None
        if mask.ndim != 2:
            raise ValueError(f"available must have the shape (devices, slots), not {mask.shape}")
        if mask.dtype != np.bool_ and len(wrong := np.argwhere((mask != 0) & (mask != 1))):
            row, slot = wrong[0]
            raise ValueError(f"available[{row}, {slot}] is {mask[row, slot]}, not true or false")
        change = np.diff(np.pad(mask.astype(np.int8), ((0, 0), (1, 1))), axis=1)
        (device, start), (_, end) = np.nonzero(change > 0), np.nonzero(change < 0)
        fleet = cls.__new__(cls)
        fleet._store(
            _offsets(device, len(mask)),
            start.astype(np.float64),
            end.astype(np.float64),
            numbers("energy_kwh", energy_kwh),
            numbers("power_kw", power_kw),
            len(mask),
        )
        fleet._mask_slots = mask.shape[1]
        return fleet

    @classmethod
    def from_windows(
        cls,
        device: ArrayLike,
        start_h: ArrayLike,
        end_h: ArrayLike,
        energy_kwh: ArrayLike,
        power_kw: ArrayLike,
    ) -> Self:
        """Devices with any number of windows: window k belongs to `device[k]`. Overlaps merge."""
        energy, power = numbers("energy_kwh", energy_kwh), numbers("power_kw", power_kw)
        owner = vector("device", device, minimum=0)
        size = _common_size(energy, power, default=int(owner.max(initial=-1)) + 1)
        unknown = (owner >= size) | (owner != np.floor(owner))
        refuse("device", owner, unknown, f"must be the index of one of the {size} devices")
        start, end = vector("start_h", start_h, len(owner)), vector("end_h", end_h, len(owner))
        refuse("end_h", end, end < start, "must not be before start_h")
        index, start, end = _merge_overlaps(owner.astype(np.int64), start, end)
        fleet = cls.__new__(cls)
        fleet._store(_offsets(index, size), start, end, energy, power, size)
        return fleet

    def _store(
        self,
        offsets: Ints | None,
        start: Floats,
        end: Floats,
        energy: Floats,
        power: Floats,
        size: int,
    ) -> None:
        """`offsets` is None when every device has exactly one window."""
        if offsets is not None and (counts := np.diff(offsets)).max(initial=0) <= 1:
            padded = np.zeros((2, size))
            padded[:, counts > 0] = start, end
            offsets, start, end = None, padded[0], padded[1]
        self._offsets, self._start, self._end = offsets, start, end
        self._energy = checked("energy_kwh", energy, size, minimum=0)
        self._power = checked("power_kw", power, size, minimum=0)

    def __len__(self) -> int:
        return len(self._energy)

    def __repr__(self) -> str:
        return f"<Fleet of {len(self)} devices needing {self._energy.sum():g} kWh>"

    @property
    def energy_kwh(self) -> Floats:
        """(N,) the energy that each device needs."""
        return read_only(self._energy)

    @property
    def power_kw(self) -> Floats:
        """(N,) each device's rated power."""
        return read_only(self._power)

    def _windows(self, slot_hours: float) -> tuple[Ints, Floats, Floats]:
        """Offsets per device into the starts and ends of its sorted, disjoint windows, in hours."""
        offsets = np.arange(len(self) + 1) if self._offsets is None else self._offsets
        if self._mask_slots is None:
            return offsets, self._start, self._end
        return offsets, self._start * slot_hours, self._end * slot_hours

    def _grid(self, slots: int, slot_hours: float) -> Grid:
        return Grid(slots, slot_hours if self._mask_slots is None else 1.0, slot_hours)

    def _devices(self, grid: Grid) -> Devices:
        return Devices(
            np.arange(len(self) + 1) if self._offsets is None else self._offsets,
            self._start,
            self._end,
            grid.slot_length,
            self._energy,
            self._power,
            grid.slot_hours,
            grid.slots,
        )

    def _table(self, grid: Grid) -> Table:
        """The aggregate table of a fleet of single windows, kept for the next solve."""
        last = self._last_table
        if last is None or last[0] != grid:
            table = build_table(self._start, self._end, self._energy, self._power, grid)
            last = self._last_table = grid, table
        return last[1]


def read_only(array: Floats) -> Floats:
    """A view that cannot be used to change the array."""
    view = array.view()
    view.flags.writeable = False
    return view


def _sound_copies(*given: ArrayLike) -> Floats | None:
    """A large fleet's four columns, copied and checked in one pass on all cores.

    None for a small fleet, or one with a fault, which the checks of each column will then name.
    """
    size = max((column.size for column in given if isinstance(column, np.ndarray)), default=0)
    if size < _MANY:
        return None
    if not all(isinstance(column, np.ndarray | float | int) for column in given):
        return None
    arrays = [np.asarray(column) for column in given]
    if any(array.dtype.kind not in "iuf" or array.shape not in ((), (size,)) for array in arrays):
        return None
    sources = [array if array.ndim else np.full(size, array) for array in arrays]
    columns = tuple(read_only(np.ascontiguousarray(source, np.float64)) for source in sources)
    return sound_copies(columns)


def _common_size(*columns: Floats, default: int = 1) -> int:
    """The length that most of the arrays have, so that an error names the odd one out."""
    sizes = [len(column) for column in columns if column.ndim]
    return max(sizes, key=sizes.count, default=default)


def _offsets(device: Ints, size: int) -> Ints:
    return np.append(0, np.cumsum(np.bincount(device, minlength=size)))


def _merge_overlaps(device: Ints, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
    """Sort windows by device and time, and join those of one device that touch."""
    if (np.diff(device) > 0).all():
        return device, start, end
    # With starts and ends sorted apart, a gap is where a start follows the end before it.
    by_start = np.lexsort((start, device))
    device, start, end = device[by_start], start[by_start], end[np.lexsort((end, device))]
    gap = (np.diff(device) > 0) | (start[1:] > end[:-1])
    opens, closes = np.append(True, gap), np.append(gap, True)
    return device[opens], start[opens], end[closes]
