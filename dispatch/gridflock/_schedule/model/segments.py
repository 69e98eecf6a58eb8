"""Piecewise-constant power for many devices, in columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.steps import Steps


@dataclass(frozen=True, eq=False)
class Segments:
    """Device j draws `power_kw[k]` over `[start_h[k], end_h[k])`, and nothing elsewhere.

    Its segments are `offsets[j] <= k < offsets[j + 1]`, sorted and disjoint.
    """

    offsets: Ints
    start_h: Floats
    end_h: Floats
    power_kw: Floats

    def __post_init__(self) -> None:
        offsets = np.ascontiguousarray(self.offsets, dtype=np.int64)
        if offsets.ndim != 1 or offsets[0:1].tolist() != [0] or (offsets[1:] < offsets[:-1]).any():
            raise ValueError("offsets must start at 0 and never fall")
        object.__setattr__(self, "offsets", offsets)
        for name in ("start_h", "end_h", "power_kw"):
            column = np.ascontiguousarray(getattr(self, name), dtype=np.float64)
            if column.shape != (offsets[-1],):
                raise ValueError(f"{name} has shape {column.shape}; offsets end at {offsets[-1]}")
            object.__setattr__(self, name, column)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def device(self) -> Ints:
        """The device of each segment."""
        return owners(self.offsets)

    def at(self, hour: float) -> Floats:
        """Each device's power at this hour."""
        power = np.zeros(len(self))
        running = ((self.start_h <= hour) & (hour < self.end_h)).nonzero()[0]
        power[self.device[running]] = self.power_kw[running]
        return power

    def energy_kwh(self, start_h: ArrayLike = -np.inf, end_h: ArrayLike = np.inf) -> Floats:
        """The energy that each device draws between two hours, common or its own."""
        since, until = np.asarray(start_h, np.float64), np.asarray(end_h, np.float64)
        start = np.maximum(self.start_h, since[self.device] if since.ndim else since)
        end = np.minimum(self.end_h, until[self.device] if until.ndim else until)
        return sum_by(self.device, self.power_kw * np.maximum(end - start, 0.0), len(self))

    def take(self, rows: ArrayLike, shift_h: float = 0.0) -> "Segments":
        """These rows (-1 for an empty one), seen from `shift_h` hours later, without the past."""
        chosen = np.asarray(rows, dtype=np.int64)
        unknown = (chosen < -1) | (chosen >= len(self))
        if unknown.any():
            index = unknown.argmax()
            raise ValueError(f"rows[{index}] is {chosen[index]}, but there are {len(self)} devices")
        offsets, source = select_rows(self.offsets, chosen)
        start, end = np.maximum(self.start_h[source] - shift_h, 0.0), self.end_h[source] - shift_h
        ahead = end > start
        if not ahead.all():
            offsets = offsets_of(ahead)[offsets]
            source, start, end = source[ahead], start[ahead], end[ahead]
        return Segments(offsets, start, end, self.power_kw[source])

    def total(self) -> Steps:
        """The summed power of all devices."""
        count = len(self.start_h)
        times, place = np.unique(np.concatenate((self.start_h, self.end_h)), return_inverse=True)
        sign = np.repeat((1.0, -1.0), count)
        power = sum_by(place, sign * np.tile(self.power_kw, 2), len(times)).cumsum()
        power[sum_by(place, sign, len(times)).cumsum() == 0] = 0.0
        before = min(times[0], 0.0) - 1.0 if count else 0.0
        return Steps(np.append(before, times), np.append(0.0, power))


def offsets_of(counts: ArrayLike) -> Ints:
    """Where each row starts, and the last one ends, given the rows' lengths."""
    lengths = np.asarray(counts)
    offsets = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    return offsets


def owners(offsets: Ints) -> Ints:
    """The row of each entry."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def select_rows(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The offsets of these rows (-1 is an empty one), and where each of their entries was."""
    first = offsets[rows]
    counts = np.maximum(offsets[rows + 1] - first, 0)
    selected = offsets_of(counts)
    return selected, np.arange(selected[-1]) + (first - selected[:-1]).repeat(counts)


def sum_by(group: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(group, values, size).astype(np.float64, copy=False)
