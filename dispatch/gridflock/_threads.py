"""Sharing work among the cores. Kernels and most of numpy release the GIL, so threads suffice."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

_MOST_THREADS = 8
_ROWS_PER_THREAD = 20_000


def cores() -> int:
    known = hasattr(os, "sched_getaffinity")
    return min(len(os.sched_getaffinity(0)) if known else os.cpu_count() or 1, _MOST_THREADS)


def in_parallel(work: Callable[[_Part], _Result], parts: Sequence[_Part]) -> list[_Result]:
    """The result for each part, in order."""
    if len(parts) < 2:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(min(cores(), len(parts))) as pool:
        return list(pool.map(work, parts))


def over_rows(work: Callable[[int, int], _Result], rows: int) -> list[_Result]:
    """`work(first, stop)` on ranges that do not depend on the cores, so neither do sums of them."""
    count = max(min(rows // _ROWS_PER_THREAD, _MOST_THREADS), 1)
    return in_parallel(lambda k: work(rows * k // count, rows * (k + 1) // count), range(count))
