"""Piecewise-constant power for many devices, in columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.columns import Clock, Columns, add_energy, copy_rows, total_energy
from gridflock._schedule.model.order import order_of
from gridflock._schedule.model.steps import Steps
from gridflock._threads import over_rows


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
        if since.ndim == until.ndim == 0 and -since == until == np.inf:
            total_energy(columns_of(self), energy := np.empty(len(self)))
            return energy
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
        times = np.concatenate((self.start_h, self.end_h))
        order = order_of(times)
        times = times[order]
        last = np.append(times[1:] != times[:-1], True)[: len(times)].nonzero()[0]
        power = np.concatenate((self.power_kw, -self.power_kw))[order]
        power = np.add.reduceat(power, np.append(0, last[:-1] + 1)[: len(last)]).cumsum()
        power[2 * (order < count).cumsum()[last] == last + 1] = 0.0
        times = times[last]
        before = min(times[0], 0.0) - 1.0 if count else 0.0
        return Steps(np.append(before, times), np.append(0.0, power))


class Piece(NamedTuple):
    """Segments for some of the caller's `rows`. A row of -1 is not used."""

    rows: Ints
    segments: Segments


def columns_of(segments: Segments) -> Columns:
    return Columns(segments.offsets, segments.start_h, segments.end_h, segments.power_kw)


def segments_of(columns: Columns) -> Segments:
    count = columns.offsets[-1]
    return Segments(columns.offsets, *(column[:count] for column in columns[1:]))


def gathered(pieces: Sequence[Piece], devices: int) -> Segments:
    """The pieces in the caller's rows. No row may be in two; one that is in none stays empty."""
    counts = np.zeros(devices + 1, np.int64)
    for rows, segments in pieces:
        counts[rows] = segments.offsets[1:] - segments.offsets[:-1]
    offsets = offsets_of(counts[:-1])
    out = Columns(offsets, *np.empty((3, offsets[-1])))
    for rows, segments in pieces:
        over_rows(partial(copy_rows, columns_of(segments), rows, out), len(rows))
    return segments_of(out)


def slot_energy(segments: Segments, edges: Floats, group: Ints, groups: int) -> Floats:
    """(groups, T) the energy of the devices in each group. A device of group -1 is in none."""
    energy = np.zeros((groups, len(edges) - 1))
    add_energy(columns_of(segments), 0, len(segments), group, Clock.of(edges), energy)
    return energy


def mean_power(segments: Segments, edges: Floats) -> Floats:
    """(T,) the summed power of all devices in each slot."""
    columns, clock = columns_of(segments), Clock.of(edges)

    def summed(first: int, stop: int) -> Floats:
        energy = np.zeros((1, len(edges) - 1))
        add_energy(columns, first, stop, segments.offsets[:0], clock, energy)
        return energy

    means: Floats = np.concatenate(over_rows(summed, len(segments))).sum(axis=0) / np.diff(edges)
    return means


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
