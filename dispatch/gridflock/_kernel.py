"""How a function becomes a compiled kernel, and the array types that kernels take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def _compile(function: _Function, **extra: object) -> _Function:
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No cache folder is writable (a read-only install): compile in every process instead.
        return cast(_Function, numba.njit(**options)(function))
    _load_without_the_compiler(getattr(compiled, "_cache", None))
    return cast(_Function, compiled)


def _load_without_the_compiler(cache: Any) -> None:
    """Make a cache hit start numba's memory runtime only.

    Before it reads its cache, numba imports its whole compiler and scipy, which doubles the time to
    a first plan. Cached code needs neither, unless it hashes or runs in parallel, and no kernel
    does. A numba whose cache has another shape keeps its own way.
    """
    if not (hasattr(cache, "_load_overload") and hasattr(rtsys, "initialize")):
        return

    def load_overload(signature: object, context: object) -> object:
        rtsys.initialize(context)
        try:
            return cache._load_overload(signature, context)
        except OSError:
            return None

    cache.load_overload = load_overload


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
