"""Copying and checking a large fleet's columns in one pass, on all cores.

Fresh memory costs more than the copy, since the system clears it page by page. So the memory of
the last fleet that was dropped serves the next, unless the system has needed it meanwhile.
"""

import mmap
import weakref
from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from gridflock._core.lanes import LINE, stream_line
from gridflock._inputs import LARGEST
from gridflock._kernel import Floats, kernel, step
from gridflock._threads import over_rows

_BLOCK = 64
_dropped: deque[mmap.mmap] = deque(maxlen=1)


def sound_copies(columns: tuple[Floats, ...]) -> Floats | None:
    """Arrival, departure, energy and power as the rows of a new array. None if one has a fault."""
    size = len(columns[0])
    copies = _allocate(4 * -(-size // LINE) * LINE).reshape(4, -1)
    sound = all(over_rows(partial(_copy_and_test, columns, copies), size))
    return copies[:, :size] if sound else None


def _allocate(size: int) -> Floats:
    """It starts on a page. No view of it outlives it, so its end frees the memory for the next."""
    if not hasattr(mmap, "MADV_FREE"):
        return np.frombuffer(mmap.mmap(-1, 8 * size))
    memory = None
    with suppress(IndexError):
        memory = _dropped.pop()
    if memory is None or not size <= len(memory) // 8 <= 2 * size:
        # With room to grow, which costs nothing until it is written.
        memory = mmap.mmap(-1, 9 * size, mmap.MAP_PRIVATE)
        _advise(memory, "MADV_HUGEPAGE")
    array: Floats = np.frombuffer(memory, count=size)
    weakref.finalize(array, _drop, memory).atexit = False
    return array


def _drop(memory: mmap.mmap) -> None:
    if _advise(memory, "MADV_FREE"):
        _dropped.append(memory)


def _advise(memory: mmap.mmap, advice: str) -> bool:
    with suppress(AttributeError, OSError):
        memory.madvise(getattr(mmap, advice))
        return True
    return False


@kernel
def _copy_and_test(columns: tuple[Floats, ...], copies: Floats, first: int, stop: int) -> bool:
    """The rows from the cache line that holds `first` up to the one that holds `stop`."""
    size, faults = len(columns[0]), 0
    first, stop = first - first % LINE, stop if stop == size else stop - stop % LINE
    for begin in range(first, stop, _BLOCK):
        end = min(begin + _BLOCK, stop)
        faults += _faults(columns, begin, end)
        for index in range(4):
            source, target = columns[index], copies[index]
            for row in range(begin, end - end % LINE, LINE):
                stream_line(target, row, source, row)
            for row in range(end - end % LINE, end):
                target[row] = source[row]
    return faults == 0


@step
def _faults(columns: tuple[Floats, ...], first: int, stop: int) -> int:
    faults, (starts, ends, energies, powers) = 0, columns
    for row in range(np.uint64(first), np.uint64(stop)):
        start, end, energy, power = starts[row], ends[row], energies[row], powers[row]
        stay = (start >= -LARGEST) & (start <= end) & (end <= LARGEST)
        need = (energy >= 0) & (energy <= LARGEST) & (power >= 0) & (power <= LARGEST)
        faults += not (stay & need)
    return faults
