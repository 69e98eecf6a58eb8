"""A signal as values over intervals of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.curves import FOREVER, Ints, Pieces, to_milliwatt


class Intervals(NamedTuple):
    """`value[k]` holds from `start_s[k]` until `end_s[k]`, in Unix seconds."""

    start_s: NDArray[np.float64]
    end_s: NDArray[np.float64]
    value: NDArray[np.float64]

    @staticmethod
    def one(start_s: float, end_s: float, value: float) -> "Intervals":
        return Intervals(*np.array([[start_s], [end_s], [value]], dtype=np.float64))

    def at(self, moment_s: float) -> float | None:
        index = self.start_s.searchsorted(moment_s, side="right") - 1
        return float(self.value[index]) if index >= 0 and moment_s < self.end_s[index] else None

    def before(self, moment_s: float) -> "Intervals":
        begun = self.start_s < moment_s
        return Intervals(
            self.start_s[begun], self.end_s[begun].clip(None, moment_s), self.value[begun]
        )

    def steps_ms(self) -> Ints:
        """When the value changes, begins or ends."""
        start, end, value = self
        joined = start[1:] == end[:-1]
        steps = np.append(True, (value[1:] != value[:-1]) | ~joined)
        return whole_ms(np.concatenate([start[steps], end[np.append(~joined, True)]]))


def flatten(intervals: Intervals) -> Intervals:
    """Sort intervals and resolve their overlaps in favour of the later entry."""
    start, end, value = (np.asarray(column, dtype=np.float64) for column in intervals)
    order = np.argsort(start, kind="stable")
    if (start[order][1:] >= end[order][:-1]).all():
        return Intervals(start[order], end[order], value[order])
    edges = np.unique(np.concatenate([start, end]))
    winner = np.full(len(edges) - 1, -1)
    spans = zip(edges.searchsorted(start).tolist(), edges.searchsorted(end).tolist(), strict=True)
    for entry, (first, last) in enumerate(spans):
        winner[first:last] = entry
    covered = winner >= 0
    return Intervals(edges[:-1][covered], edges[1:][covered], value[winner[covered]])


def overlay(*layers: Intervals | None) -> Intervals:
    """Each layer over those before it, on whole milliseconds."""
    given = [layer for layer in layers if layer is not None]
    start, end, value = (np.concatenate(column) for column in zip(*given, strict=True))
    start, end = np.round(start, 3), np.round(end, 3)
    lasts = end > start
    return flatten(Intervals(start[lasts], end[lasts], value[lasts]))


def added(parts: Sequence[Intervals]) -> Intervals:
    """The sum, wherever all of them are known."""
    if len(parts) == 1:
        return parts[0]
    edges = np.unique(np.concatenate([column for part in parts for column in part[:2]]))
    total, known = np.zeros(len(edges) - 1), np.ones(len(edges) - 1, dtype=bool)
    for part in parts:
        index = part.start_s.searchsorted(edges[:-1], side="right") - 1
        known &= (index >= 0) & (edges[:-1] < part.end_s[index])
        total += part.value[index]
    return Intervals(edges[:-1][known], edges[1:][known], total[known])


def whole_ms(seconds: NDArray[np.float64]) -> Ints:
    return np.rint(seconds * 1000).astype(np.int64)


def filled(node: int, known_kw: Intervals, gap_milliwatt: int) -> Pieces:
    """A node's signal for all time, rounded down, with the given power wherever it says nothing."""
    edges = np.concatenate([[0], whole_ms(np.column_stack(known_kw[:2]).ravel()), [FOREVER]])
    power = np.full(len(edges) - 1, gap_milliwatt)
    power[1::2] = to_milliwatt(known_kw.value)
    return Pieces(np.full(len(power), node), edges[:-1], edges[1:], power).clip(0)


def for_all_time(fixed_milliwatt: Ints, signalled: dict[int, Pieces]) -> Pieces:
    """Each node's pieces if it has any, and else its fixed power."""
    steady = fixed_milliwatt != 0
    steady[list(signalled)] = False
    nodes = steady.nonzero()[0]
    fixed = Pieces(nodes, 0 * nodes, 0 * nodes + FOREVER, fixed_milliwatt[nodes])
    return Pieces.join(fixed, *signalled.values())
