"""Step functions of time: limits, demands and prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridflock._kernel import Floats


@dataclass(frozen=True, eq=False, init=False)
class Steps:
    """`value[k]` holds from `start_h[k]` to the next start.

    The first value also holds before its start, and the last one for ever.
    """

    start_h: Floats
    value: Floats

    def __init__(self, start_h: ArrayLike, value: ArrayLike) -> None:
        starts = np.asarray(start_h, dtype=np.float64)
        values = np.asarray(value, dtype=np.float64)
        if starts.ndim != 1 or starts.shape != values.shape or not starts.size:
            raise ValueError(
                "Steps needs one value for each start_h, and at least one: "
                f"got shapes {starts.shape} and {values.shape}"
            )
        rising = starts[1:] > starts[:-1]
        if not rising.all():
            raise ValueError(f"start_h[{rising.argmin() + 1}] is not after the start before it")
        object.__setattr__(self, "start_h", starts)
        object.__setattr__(self, "value", values)

    def at(self, hours: ArrayLike) -> Floats:
        """The value in force at each of these hours."""
        return self.value[self.start_h[1:].searchsorted(np.asarray(hours), side="right")]

    def means(self, edges_h: ArrayLike) -> Floats:
        """The mean value between each pair of neighbouring edges."""
        edges = np.asarray(edges_h, dtype=np.float64)
        if len(self.value) == 1:
            return np.full(len(edges) - 1, self.value[0])
        changes = self.start_h[1:]
        cuts = union_of(edges, changes[(changes > edges[0]) & (changes < edges[-1])])
        slot = edges.searchsorted(cuts[:-1], side="right") - 1
        # Shares, not areas: a slot without a step keeps its value to the last bit, so ties stay.
        share = (cuts[1:] - cuts[:-1]) / (edges[1:] - edges[:-1])[slot]
        means = np.bincount(slot, share * self.at(cuts[:-1]), len(edges) - 1)
        return means.astype(np.float64, copy=False)


def union_of(one: Floats, other: Floats) -> Floats:
    """`np.union1d` for times that are already in order, which a stable sort only has to merge."""
    times = np.sort(np.concatenate((one, other)), kind="stable")
    distinct: Floats = times[np.append(True, times[1:] != times[:-1])]
    return distinct


Level = float | Steps
"""A validated series. Constants stay plain numbers, which keeps 100,000 sites cheap."""


def summed(terms: Sequence[Level]) -> Level:
    """The sum of constants and step functions."""
    varying = [term for term in terms if isinstance(term, Steps)]
    constant = sum(term for term in terms if not isinstance(term, Steps))
    if not varying:
        return float(constant)
    while len(varying) > 1:
        # In pairs, so that many functions with distinct steps do not take quadratic time.
        odd = varying[len(varying) // 2 * 2 :]
        varying = [*map(_added, varying[::2], varying[1::2]), *odd]
    return Steps(varying[0].start_h, varying[0].value + constant) if constant else varying[0]


def _added(one: Steps, other: Steps) -> Steps:
    starts = union_of(one.start_h, other.start_h)
    return Steps(starts, one.at(starts) + other.at(starts))


def negated(level: Level) -> Level:
    return Steps(level.start_h, -level.value) if isinstance(level, Steps) else -level


def slot_means(level: Level, edges: Floats) -> Floats:
    return level.means(edges) if isinstance(level, Steps) else np.full(len(edges) - 1, level)
