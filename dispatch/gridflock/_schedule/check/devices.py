"""The check of each device on its own."""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry
from gridflock._schedule.model.windows import SLIVER_H

ABSOLUTE = 1e-6
"""Of a kW or a kWh."""
RELATIVE = 1e-9

SOUND, DISORDERED, OUT_OF_RANGE, AWAY, OVERFULL = range(5)


class Bounds(NamedTuple):
    windows: Columns
    minimum: Floats
    rated: Floats
    efficiency: Floats
    stored: Floats


@entry
def first_fault(bounds: Bounds, segments: Columns, first: int, stop: int) -> tuple[int, int]:
    """The first fault of devices `first:stop` and its segment, or for OVERFULL its device."""
    windows = bounds.windows
    for device in range(first, stop):
        lowest = bounds.minimum[device] * (1 - RELATIVE)
        highest = bounds.rated[device] * (1 + RELATIVE)
        window, windows_end = windows.offsets[device], windows.offsets[device + 1]
        free, drawn = -np.inf, 0.0
        for row in range(segments.offsets[device], segments.offsets[device + 1]):
            at = np.uint64(row)
            start, end, power = segments.start[at], segments.end[at], segments.power[at]
            if not free <= start < end:
                return DISORDERED, row
            free = end
            if power == 0:
                continue
            if not lowest <= power <= highest:
                return OUT_OF_RANGE, row
            while window < windows_end and windows.end[window] + SLIVER_H < end:
                window += 1
            if window == windows_end or start < windows.start[window] - SLIVER_H:
                return AWAY, row
            drawn += power * (end - start)
        if drawn * bounds.efficiency[device] > bounds.stored[device] * (1 + RELATIVE) + ABSOLUTE:
            return OVERFULL, device
    return SOUND, 0
