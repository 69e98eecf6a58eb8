"""Kernels that allocate nothing, and so need no reference counts.

The kernels here pass tuples of two dozen arrays to each other. Counting references to those on
every call would cost more than the work, so callers hand in all the scratch space.
"""

from collections.abc import Callable
from typing import TypeVar

from gridflock._kernel import _compile

_Function = TypeVar("_Function", bound=Callable[..., object])
_UNCOUNTED = {"_nrt": False, "no_cfunc_wrapper": True}


def entry(function: _Function) -> _Function:
    """A kernel that Python calls."""
    return _compile(function, **_UNCOUNTED)


def part(function: _Function) -> _Function:
    """A kernel that only other kernels call. Calling it from Python would crash."""
    return _compile(function, no_cpython_wrapper=True, **_UNCOUNTED)


def inlined(function: _Function) -> _Function:
    """A `part` that is small and hot enough to be copied into its callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, **_UNCOUNTED)
