"""Stretches of constant power for many rows, in the form that kernels take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import entry
from gridflock._schedule.model.segments import Segments, offsets_of, owners, select_rows, sum_by


class Runs(NamedTuple):
    """The columns of `Segments`."""

    offsets: Ints
    start: Floats
    end: Floats
    power: Floats

    @staticmethod
    def of(segments: Segments) -> "Runs":
        return Runs(segments.offsets, segments.start_h, segments.end_h, segments.power_kw)

    def take(self, rows: Ints) -> "Runs":
        offsets, source = select_rows(self.offsets, rows)
        return Runs(offsets, self.start[source], self.end[source], self.power[source])

    def energy_kwh(self) -> Floats:
        """What each row draws, less what it feeds."""
        energy = self.power * (self.end - self.start)
        return sum_by(owners(self.offsets), energy, len(self.offsets) - 1)


def stacked(parts: Sequence[Runs]) -> Runs:
    """The rows of all the parts, one part after the other."""
    counts = np.concatenate([part.offsets[1:] - part.offsets[:-1] for part in parts])
    columns = zip(*(part[1:] for part in parts), strict=True)
    return Runs(offsets_of(counts), *map(np.concatenate, columns))


def select(runs: Runs, rows: Ints) -> Segments:
    return Segments(*runs.take(rows))


def overlaid(runs: Runs, parts: Sequence[tuple[Ints, Runs]]) -> Runs:
    """`runs` with each part in place of the rows that it names. Later parts win."""
    if not parts:
        return runs
    source, rows = np.arange(len(runs.offsets) - 1), np.concatenate([rows for rows, _ in parts])
    source[rows] = len(source) + np.arange(len(rows))
    return stacked([runs, *(part for _, part in parts)]).take(source)


def idle(rows: int) -> Runs:
    return Runs(np.zeros(rows + 1, np.int64), *np.empty((3, 0)))


def mean_power(runs: Runs, rows: Ints, label: Ints, labels: int, edges: Floats) -> Floats:
    """(labels, slots) the mean power of these rows between the edges, added up by their labels."""
    power = np.zeros((labels, len(edges) - 1))
    add_power(runs, rows, label, edges, 1.0, power)
    return power


@entry
def add_power(
    runs: Runs, rows: Ints, label: Ints, edges: Floats, sign: float, total: Floats
) -> None:
    for index, row in enumerate(rows):
        slot = 0
        for run in range(runs.offsets[row], runs.offsets[row + 1]):
            start, end, power = runs.start[run], runs.end[run], sign * runs.power[run]
            while slot > 0 and edges[slot] > start:
                slot -= 1
            while slot < len(edges) - 1 and edges[slot] < end:
                hours = min(end, edges[slot + 1]) - max(start, edges[slot])
                if hours > 0:
                    total[label[index], slot] += power * hours / (edges[slot + 1] - edges[slot])
                slot += 1
