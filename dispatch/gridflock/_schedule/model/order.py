"""Sorting events by time. They are spread evenly but for many equal ones, which slows numpy."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined

_FEW = 1000
_VALUES_PER_BUCKET = 8
_MOVES_PER_VALUE = 8


def order_of(values: Floats) -> Ints:
    """A stable `argsort` that is quick for values from zero up."""
    top = float(values.max(initial=0.0))
    if len(values) < _FEW or not 1e-100 < top < np.inf:
        return values.argsort(kind="stable")
    order, ordered = np.empty(len(values), np.int64), np.empty(len(values))
    pivot = np.empty(len(values) // _VALUES_PER_BUCKET + 2)
    first, scale = np.zeros(3 * len(pivot) + 1, np.int64), (len(pivot) - 2) / top
    _sort(np.ascontiguousarray(values), scale, pivot, first, order, ordered)
    done = (ordered[1:] >= ordered[:-1]).all()
    return order if done else order[ordered.argsort(kind="stable")]


@inlined
def _bin(value: float, scale: float, pivot: Floats) -> np.uint64:
    """A bucket has three bins: below, at and above one of its values, likely a common one."""
    bucket = np.uint64(max(value * scale, 0.0))
    side = np.uint64(value >= pivot[bucket]) + np.uint64(value > pivot[bucket])
    return np.uint64(3) * bucket + side


@entry
def _sort(
    values: Floats, scale: float, pivot: Floats, first: Ints, order: Ints, ordered: Floats
) -> None:
    """Deal the values into even buckets, then sort by insertion for as long as that is cheap."""
    one = np.uint64(1)
    for value in values:
        pivot[np.uint64(max(value * scale, 0.0))] = value
    for value in values:
        first[_bin(value, scale, pivot) + one] += 1
    for later in range(1, len(first)):
        first[later] += first[later - 1]
    for index, value in enumerate(values):
        own = _bin(value, scale, pivot)
        place = np.uint64(first[own])
        order[place], ordered[place] = index, value
        first[own] += 1
    moves = _MOVES_PER_VALUE * len(values)
    for unsorted in range(1, len(values)):
        at = np.uint64(unsorted)
        index, value = order[at], ordered[at]
        while at > 0 and ordered[at - one] > value:
            order[at], ordered[at] = order[at - one], ordered[at - one]
            at, moves = at - one, moves - 1
        order[at], ordered[at] = index, value
        if moves < 0:
            return
