"""Every subset of the slots at once. Subset W is the number whose bit t says that t is in W."""

import numpy as np

from gridflock._kernel import Bools, Floats, Ints, kernel

_LOW_BITS = 8
_ITEMS_IN_CACHE = 128


def members(subsets: Ints, slots: int) -> Bools:
    """One row of booleans for each subset."""
    return ((subsets[:, None] >> np.arange(slots)) & 1).astype(np.bool_)


def sums(values: Floats) -> Floats:
    """The sum over every subset of the last axis."""
    table = np.zeros((*values.shape[:-1], 1 << values.shape[-1]))
    for slot in range(values.shape[-1]):
        size = 1 << slot
        np.add(table[..., :size], values[..., slot, None], out=table[..., size : 2 * size])
    return table


def absorbable(capacity: Floats, energy: Floats) -> Floats:
    """f(W), the sum over items of min(energy, capacity within W), for every subset."""
    table = np.zeros(1 << capacity.shape[1])
    for first in range(0, len(energy), _ITEMS_IN_CACHE):
        rows = capacity[first : first + _ITEMS_IN_CACHE]
        wanted = np.array(energy[first : first + _ITEMS_IN_CACHE])
        _add_items(table, sums(rows[:, :_LOW_BITS]), sums(rows[:, _LOW_BITS:]), wanted)
    return table


@kernel
def _add_items(table: Floats, low: Floats, high: Floats, energy: Floats) -> None:
    """An item's capacity in W is that in W's low bits plus that in its high bits."""
    width = low.shape[1]
    for block in range(high.shape[1]):
        part = table[block * width : (block + 1) * width]
        filled = 0.0
        for item in range(len(energy)):
            held, wanted = high[item, block], energy[item]
            if held >= wanted:
                filled += wanted
                continue
            for subset in range(width):
                part[subset] += min(wanted, held + low[item, subset])
        for subset in range(width):
            part[subset] += filled


def truncate(table: Floats, room: Floats) -> None:
    """Lower f, in place, to what the fleet can absorb when slot t holds at most room[t]."""
    for slot, most in enumerate(room):
        if np.isfinite(most):
            pairs = table.reshape(-1, 2, 1 << slot)
            np.minimum(pairs[:, 1], pairs[:, 0] + most, out=pairs[:, 1])


@kernel
def least_of_each_size(table: Floats, slots: int) -> tuple[Ints, Floats, Floats]:
    """For sizes 0 to `slots`: the subset of least value, that value, and the next least."""
    best = np.zeros(slots + 1, np.int64)
    least = np.full(slots + 1, np.inf)
    next_least = np.full(slots + 1, np.inf)
    size = 0
    for subset in range(len(table)):
        value = table[subset]
        if value < least[size]:
            best[size], next_least[size], least[size] = subset, least[size], value
        elif value < next_least[size]:
            next_least[size] = value
        size += 1
        carry = subset
        while carry & 1:
            size -= 1
            carry >>= 1
    return best, least, next_least
