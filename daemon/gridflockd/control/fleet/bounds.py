"""No schedule carries a battery past its floor or its capacity.

The optimum keeps both. But a discharge is then started early, a charge waits for room, or an export
limit cuts a discharge, and every later step finds the battery at another level. So whatever has
changed a schedule, it is followed through once more before it is told.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Ints, Pieces
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.columns import Columns

_ROUNDING_MS = 5
"""What full power moves in this time is the rounding of a plan, and no breach."""


def within_bounds(table: Columns, rows: Ints, signed: Pieces, now: int) -> Pieces:
    """These ordered schedules from now on, with each step ended where it reaches a bound.

    A car's offer for preheating stays, since the battery does not store that.
    """
    signed = signed.clip(now)
    owner, charging, level = signed.owner, signed.power > 0, charge.stored_kwh(table, rows, now)
    efficiency = table.efficiency[rows][owner]
    per_ms = signed.power / KW / HOUR_MS * np.where(charging, efficiency, 1 / efficiency)
    lead_ms = table.precondition_ms[rows][owner]
    preheats = (lead_ms > 0) & (signed.end > table.departure_ms[rows][owner] - lead_ms)
    top = np.where(preheats, np.inf, table.capacity_kwh[rows][owner])
    bound = np.where(charging, top, charge.floor_kwh(table, rows)[owner])
    rating = np.maximum(table.rated_milliwatt[rows], table.discharge_milliwatt[rows])[owner]
    rounding_ms = _ROUNDING_MS * rating / abs(signed.power)

    length, first = signed.end - signed.start, owner.searchsorted(owner)
    change = per_ms * length
    before = change.cumsum() - change
    spare_ms = (bound - level[owner] - before + before[first]) / per_ms
    astray = np.isin(owner, owner[length > spare_ms + rounding_ms]).nonzero()[0]
    place = astray - first[astray]
    for step in (astray[place == each] for each in range(place.max(initial=-1) + 1)):
        spare_ms = (bound[step] - level[owner[step]]) / per_ms[step]
        over = length[step] > spare_ms + rounding_ms[step]
        length[step[over]] = spare_ms[over].clip(0)
        level[owner[step]] += per_ms[step] * length[step]
    return replace(signed, end=signed.start + length)[length > 0]
