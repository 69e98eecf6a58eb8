"""A signal as values over intervals of time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Intervals(NamedTuple):
    """`value[k]` holds from `start_s[k]` until `end_s[k]`, in Unix seconds."""

    start_s: NDArray[np.float64]
    end_s: NDArray[np.float64]
    value: NDArray[np.float64]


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
