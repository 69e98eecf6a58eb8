"""How a function becomes a compiled kernel, and the array types that kernels take."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_Function = TypeVar("_Function", bound=Callable[..., object])


def _compile(function: _Function, **extra: object) -> _Function:
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No cache folder is writable (a read-only install): compile in every process instead.
        return cast(_Function, numba.njit(**options)(function))
    cache = getattr(compiled, "_cache", None)  # None when NUMBA_DISABLE_JIT is set.
    if cache is not None:
        # numba would look at the kernel's own file only, and after an upgrade go on running the
        # old code of the kernels that it calls in other files.
        digest = _digest(Path(function.__code__.co_filename))
        cache._cache_file._source_stamp = digest
        # Only the version is compared before the index is unpickled, which fails if the index
        # names a class that has since moved.
        cache._cache_file._version = (numba.__version__, digest)
        _load_without_the_compiler(cache)
    return cast(_Function, compiled)


@functools.cache
def _digest(source: Path) -> str:
    """A hash of a file and of all that it imports."""
    found, waiting = {source}, [source]
    while waiting:
        more = _imported_by(waiting.pop()) - found
        found |= more
        waiting += more
    return hashlib.sha256(b"".join(sorted(map(Path.read_bytes, found)))).hexdigest()


@functools.cache
def _imported_by(source: Path) -> set[Path]:
    """The files of its package, of gridflock, or beside it, that its `from` statements name."""
    modules = []
    for module, names in _IMPORT.findall(source.read_text("utf-8")):
        path = _root_of(module.partition(".")[0], source).joinpath(*module.split("."))
        modules += [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]
    return {file for path in modules if (file := path.with_suffix(".py")).is_file()}


def _root_of(package: str, source: Path) -> Path:
    for folder in (*source.parents, Path(__file__).parent):
        if folder.name == package and (folder / "__init__.py").is_file():
            return folder.parent
    return source.parent


def _load_without_the_compiler(cache: Any) -> None:
    """Make a cache hit start numba's memory runtime only.

    Before it reads its cache, numba imports its whole compiler and scipy, which doubles the time to
    a first plan. Cached code needs neither, unless it hashes or runs in parallel, and no kernel
    does.
    """

    def load_overload(signature: object, context: object) -> object:
        rtsys.initialize(context)
        try:
            return cache._load_overload(signature, context)
        except OSError:
            return None

    cache.load_overload = load_overload


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL while running, and cache where that is possible.

    The cache is renewed when the kernel's file changes, or any that it imports, however indirectly.
    """
    return _compile(function)


def step(function: _Function) -> _Function:
    """A small kernel that is inlined into its callers, saving the call's reference counting."""
    return _compile(function, inline="always")


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be taken in any order, which lets them use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz"})
