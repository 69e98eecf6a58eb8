"""Sorting events by time. They are spread evenly but for many equal ones, which slows numpy."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import entry

_FEW = 1000
_VALUES_PER_BUCKET = 4
_MOVES_PER_VALUE = 16


def order_of(values: Floats) -> Ints:
    """A stable `argsort` that is quick for values from zero up."""
    top = float(values.max(initial=0.0))
    if len(values) < _FEW or not 1e-100 < top < np.inf:
        return values.argsort(kind="stable")
    order, ordered = np.empty(len(values), np.int64), np.empty(len(values))
    buckets = np.zeros(len(values) // _VALUES_PER_BUCKET + 2, np.int64)
    _sort(np.ascontiguousarray(values), (len(buckets) - 3) / top, buckets, order, ordered)
    done = (ordered[1:] >= ordered[:-1]).all()
    return order if done else order[ordered.argsort(kind="stable")]


@entry
def _sort(values: Floats, scale: float, first: Ints, order: Ints, ordered: Floats) -> None:
    """Deal the values into even buckets, then sort by insertion for as long as that is cheap."""
    one = np.uint64(1)
    for value in values:
        first[np.uint64(max(value * scale, 0.0)) + one] += 1
    for bucket in range(1, len(first)):
        first[bucket] += first[bucket - 1]
    for index, value in enumerate(values):
        own = np.uint64(max(value * scale, 0.0))
        place = np.uint64(first[own])
        order[place], ordered[place] = index, value
        first[own] += 1
    moves = _MOVES_PER_VALUE * len(values)
    for place in range(one, np.uint64(len(values))):
        at, index, value = place, order[place], ordered[place]
        while at > 0 and ordered[at - one] > value:
            order[at], ordered[at] = order[at - one], ordered[at - one]
            at, moves = at - one, moves - 1
        order[at], ordered[at] = index, value
        if moves < 0:
            return
