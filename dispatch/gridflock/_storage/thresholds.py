"""The two thresholds that describe what a battery does until it is next full or empty."""

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._storage.units import Units, hours_present

BEND_KW = 1e-3
"""A load so near to zero is at the bend of its bill, where the level has two values."""
_NEAR = 1e-6


@kernel
def thresholds(units: Units, drawn_kwh: Floats, below: Floats, above: Floats, bill: Ints) -> Floats:
    """(batteries, 2): it charges below the first level of its bill, and discharges above.

    `below` and `above` are the bills' levels at a little less and a little more load.
    """
    found = np.empty((len(drawn_kwh), 2))
    for unit in range(len(found)):
        worth = _worth(units, unit, drawn_kwh[unit], below[bill[unit]], above[bill[unit]])
        found[unit, 0] = worth * units.efficiency[unit]
        found[unit, 1] = worth / units.efficiency[unit] + units.wear[unit]
    return found


@kernel
def _worth(units: Units, unit: int, drawn_kwh: Floats, below: Floats, above: Floats) -> float:
    """The value of one stored kWh at the start.

    Backwards from the end, each slot narrows the values that explain the plan. The value can jump
    only where the battery is full or empty. Where a limit has overruled it, the earlier slot wins.
    """
    efficiency, wear = units.efficiency[unit], units.wear[unit]
    change = np.minimum(drawn_kwh * efficiency, drawn_kwh / efficiency)
    stored, floor = units.stored_kwh[unit] + change.sum(), units.target_kwh[unit]
    low = high = units.end_value[unit]
    for slot in range(len(change) - 1, -1, -1):
        low = -np.inf if stored > units.max_kwh[unit] - _NEAR else low
        high = np.inf if stored < floor + _NEAR else high
        drawn, hours = drawn_kwh[slot], hours_present(units, unit, slot)
        if drawn > _NEAR - units.discharge_kw[unit] * hours:
            least = below[slot] / efficiency if drawn > _NEAR else (below[slot] - wear) * efficiency
            low, high = max(low, least), max(high, least)
        if drawn < units.charge_kw[unit] * hours - _NEAR:
            most = (above[slot] - wear) * efficiency if drawn < -_NEAR else above[slot] / efficiency
            low, high = min(low, most), min(high, most)
        stored, floor = stored - change[slot], units.min_kwh[unit]
    if low > -np.inf and high < np.inf:
        return float(low + high) / 2
    return float(low if low > -np.inf else high if high < np.inf else units.end_value[unit])
