"""Making a group's powers exactly feasible, after a solver's tolerance or a flow has moved them.

The cells must be cut at every change of the given runs. Powers only ever move towards zero, and
zero breaks no limit and no bound, so this always ends in a schedule that can be followed.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, kernel
from gridflock._sites.models.cells import NOISE, Cells, Scope

_SCALINGS = 20
_SAME_KW = 1e-7


class Charge(NamedTuple):
    """What each member of a group holds, and may hold. A car has no bounds."""

    stored_kwh: Floats
    min_kwh: Floats
    max_kwh: Floats


@kernel
def settle(scope: Scope, cells: Cells, charge: Charge) -> Floats:
    """The power of each arc. Cell by cell, cut what would pass a battery's bound or a limit."""
    efficiency, minimum = scope.members.efficiency[scope.rows], scope.members.minimum_kw[scope.rows]
    stored, arc = charge.stored_kwh.copy(), cells.offsets[:-1].copy()
    settled, power = np.zeros(len(cells.cell)), np.zeros(len(stored))
    for cell in range(len(cells.room)):
        hours = cells.edges[cell + 1] - cells.edges[cell]
        for member in range(len(stored)):
            power[member] = 0.0
            if arc[member] < cells.offsets[member + 1] and cells.cell[arc[member]] == cell:
                rise = max(charge.max_kwh[member] - stored[member], 0.0) / efficiency[member]
                fall = max(stored[member] - charge.min_kwh[member], 0.0) * efficiency[member]
                power[member] = min(max(cells.given_kwh[arc[member]], -fall), rise) / hours
        _fit_limits(cells, cell, minimum, power)
        for member in range(len(stored)):
            if arc[member] < cells.offsets[member + 1] and cells.cell[arc[member]] == cell:
                share = efficiency[member] if power[member] > 0 else 1 / efficiency[member]
                stored[member] += power[member] * hours * share
                settled[arc[member]], arc[member] = power[member], arc[member] + 1
    return settled


@kernel
def _fit_limits(cells: Cells, cell: int, minimum: Floats, power: Floats) -> None:
    """Scale down all that loads a broken limit. That may break another, which it had relieved."""
    load = np.zeros(len(power))
    for _ in range(_SCALINGS):
        for member in range(len(power)):
            if abs(power[member]) < max(minimum[member] * (1 - NOISE), NOISE):
                power[member] = 0.0
        fits = True
        for limit in range(cells.room.shape[1]):
            loading = 0.0
            for member, branch in enumerate(cells.branch):
                weight = cells.draw if power[member] > 0 else cells.feed
                load[member] = abs(power[member]) * weight[branch, limit]
                loading += max(load[member], 0.0)
            excess = load.sum() - max(cells.room[cell, limit], 0.0)
            if excess > _SAME_KW:
                fits = False
                for member in range(len(power)):
                    power[member] *= 1 - excess / loading if load[member] > 0 else 1.0
        if fits:
            return
    power[:] = 0.0
