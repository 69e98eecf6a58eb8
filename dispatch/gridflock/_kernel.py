"""How a function becomes a compiled kernel, and the array types that kernels take."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def _compile(function: _Function, **extra: object) -> _Function:
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # No cache folder is writable (a read-only install): compile in every process instead.
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL while running, and cache where that is possible.

    numba invalidates a cached kernel only when its own file changes, so kernels that call each
    other belong in one file.
    """
    return _compile(function)


def step(function: _Function) -> _Function:
    """A small kernel that is inlined into its callers, saving the call's reference counting."""
    return _compile(function, inline="always")


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be taken in any order, which lets them use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz"})
