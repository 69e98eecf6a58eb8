"""Settings of the interpreter and the allocator, for a process that is the daemon alone."""

import ctypes
import gc
import platform
import sys

# The event loop gives up the interpreter lock at every system call. While a thread plans or
# compiles, it waits this long each time to get it back; the default is 5 ms.
SWITCH_INTERVAL_S = 0.0005

# Thousands of connections are a million objects, which each full collection walks.
GC_THRESHOLDS = (20_000, 20, 20)

# Options of mallopt(3).
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def tune_process() -> None:
    """Call this before any thread starts."""
    gc.set_threshold(*GC_THRESHOLDS)
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    if platform.libc_ver()[0] == "glibc":
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Let each plan reuse the memory of the last one.

    glibc hands large arrays back to the kernel. Faulting them in again takes about a third of a
    re-plan of a very large fleet.
    """
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_ARENA_MAX, 1)
    mallopt(_MMAP_MAX, 0)
    mallopt(_TRIM_THRESHOLD, 2**31 - 1)
