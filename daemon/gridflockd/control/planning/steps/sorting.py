"""Sorting for kernels that allocate nothing. It also compiles in a fraction of numpy's time."""

from gridflock._schedule.model.compiled import part
from gridflockd.control.base.curves import Floats, Ints


@part
def sort_into(order: Ints, keys: Floats, count: int) -> None:
    """Shell's sort of the first keys, with their positions in `order`. Ties keep their order."""
    for index in range(count):
        order[index] = index
    stride = 1
    while 9 * stride < count:
        stride = 3 * stride + 1
    while stride:
        for unsorted in range(stride, count):
            key, index, at = keys[unsorted], order[unsorted], unsorted
            while at >= stride and (
                keys[at - stride] > key or (keys[at - stride] == key and order[at - stride] > index)
            ):
                keys[at], order[at] = keys[at - stride], order[at - stride]
                at -= stride
            keys[at], order[at] = key, index
        stride //= 3
