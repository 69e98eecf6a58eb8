"""What a result says about batteries when it has none."""

from functools import cached_property

import numpy as np

from gridflock._kernel import Floats


class NoBatteries:
    _slots: int

    def battery_kw(self) -> Floats:
        """(B, T) each battery's mean power at the grid side, negative when it discharges."""
        return np.zeros((0, self._slots))

    @cached_property
    def battery_shortfall_kwh(self) -> Floats:
        """(B,) the stored energy that each battery's target will lack."""
        return np.zeros(0)

    @cached_property
    def battery_thresholds(self) -> Floats:
        """(B, 2) the levels below which each charges and above which it discharges, for now."""
        return np.zeros((0, 2))
