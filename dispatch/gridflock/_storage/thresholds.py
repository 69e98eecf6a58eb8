"""The two thresholds that describe what a battery does until it is next full or empty."""

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._storage.units import Units, hours_present

_NEAR = 1e-6


@kernel
def thresholds(units: Units, drawn_kwh: Floats, levels: Floats, bill: Ints) -> Floats:
    """(batteries, 2): it charges below the first level of its bill, and discharges above."""
    found = np.empty((len(drawn_kwh), 2))
    for unit in range(len(found)):
        worth = _worth(units, unit, drawn_kwh[unit], levels[bill[unit]])
        found[unit, 0] = worth * units.efficiency[unit]
        found[unit, 1] = worth / units.efficiency[unit] + units.wear[unit]
    return found


@kernel
def _worth(units: Units, unit: int, drawn_kwh: Floats, levels: Floats) -> float:
    """A value of one stored kWh that explains as many of the first slots as one value can."""
    efficiency, stored, low, high = units.efficiency[unit], units.stored_kwh[unit], -np.inf, np.inf
    for slot, drawn in enumerate(drawn_kwh):
        hours = hours_present(units, unit, slot)
        charging, keeping = (
            levels[slot] / efficiency,
            (levels[slot] - units.wear[unit]) * efficiency,
        )
        least, most = -np.inf, np.inf
        if drawn > _NEAR - units.discharge_kw[unit] * hours:
            least = charging if drawn > _NEAR else keeping
        if drawn < units.charge_kw[unit] * hours - _NEAR:
            most = keeping if drawn < -_NEAR else charging
        if max(low, least) > min(high, most):
            break
        low, high = max(low, least), min(high, most)
        stored += drawn * efficiency if drawn > 0 else drawn / efficiency
        inside = units.min_kwh[unit] + _NEAR < stored < units.max_kwh[unit] - _NEAR
        if abs(drawn) > _NEAR and not inside:
            break
    if low > -np.inf and high < np.inf:
        return float(low + high) / 2
    return float(low if low > -np.inf else high if high < np.inf else units.end_value[unit])
