"""First assignments of energy to rows, for the flow to correct."""

import numpy as np

from gridflock._core.flow import Rows
from gridflock._kernel import Floats, Ints, kernel


@kernel
def spread_evenly(rows: Rows, need: Floats, load: Floats) -> None:
    """Give every item its `need` in proportion to its capacities, and add that to `load`."""
    for item in range(len(need)):
        first, stop = np.uint64(rows.start[item]), np.uint64(rows.stop[item])
        total = 0.0
        for entry in range(first, stop):
            total += rows.capacity[entry]
        share = min(need[item] / total, 1.0) if total > 0 else 0.0
        for entry in range(first, stop):
            rows.energy[entry] = share * rows.capacity[entry]
            load[rows.slot[entry]] += rows.energy[entry]


@kernel
def gather_into_runs(rows: Rows, items: Ints, excess: Floats) -> None:
    """Move each item's energy into one run of whole, adjacent entries, where `excess` is lowest.

    A run may wrap round from the row's end to its start, if that gains more than the row can hold.
    """
    slot, energy, capacity = rows.slot, rows.energy, rows.capacity
    for item in items:
        first, stop = rows.start[item], rows.stop[item]
        need = total = 0.0
        for entry in range(np.uint64(first), np.uint64(stop)):
            need += energy[entry]
            total += capacity[entry]
            excess[slot[entry]] -= energy[entry]
            energy[entry] = 0.0
        if need <= 0:
            continue
        length = stop - first
        width = min(int(length * need / total) + 1, length)
        best, lowest, sliding = 0, 0.0, 0.0
        for begin in range(1, length):
            last = begin + width - 1
            wraps = last >= length
            sliding += excess[slot[np.uint64(first + last - wraps * length)]]
            sliding -= excess[slot[np.uint64(first + begin - 1)]]
            score = sliding + wraps * total
            best, lowest = (begin, score) if score < lowest else (best, lowest)
        # Fill from the end that needs energy more, so that the fraction falls on the other.
        last = (best + width - 1) % length
        backwards = excess[slot[first + last]] < excess[slot[first + best]]
        place = last if backwards else best
        for _ in range(length):
            at = np.uint64(first + place)
            energy[at] = min(capacity[at], need)
            excess[slot[at]] += energy[at]
            need -= energy[at]
            if need <= 0:
                break
            place += -1 if backwards else 1
            place += length * ((place < 0) - (place == length))
