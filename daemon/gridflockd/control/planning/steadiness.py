"""Which cars keep their present power through this slot.

The flattest load moves with every arrival, forecast and reading, and would move every car with it.
A car that has time in hand spends a little of that on staying as it is, until the plan for its next
hour is far from that power. Under prices the scheduler's own calm is enough.
"""

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Ints, Pieces, to_ms
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.snapshot import Snapshot

_FAR = 1.6
"""As a ratio of powers."""
_SHORTEST_MS = 120_000


def steady_powers(snapshot: Snapshot, rows: Ints, needs: Needs, old: Pieces) -> tuple[Ints, int]:
    """Each car's power to keep, or zero; and until when."""
    settings, table, now = snapshot.settings, snapshot.table, snapshot.now
    slot = to_ms(settings.slot_s)
    until = ((now + _SHORTEST_MS) // slot + 1) * slot
    if snapshot.conditions.objective is not None or settings.needs_whole_slots:
        return np.zeros(len(rows), dtype=np.int64), until
    power = energy.power_before(table, rows, now)
    ahead = old.clip(now, now + HOUR_MS)
    planned = ahead.energy_kwh(len(rows)) * KW
    last = np.full(len(rows), now + 1)
    np.maximum.at(last, old.owner, np.minimum(old.end, now + HOUR_MS))
    planned *= HOUR_MS / (last - now)
    lowest = np.maximum(planned, needs.least_milliwatt * (planned > 0))
    near = (planned < _FAR * power) & (power < _FAR * lowest)
    usable = (needs.least_milliwatt <= power) & (power <= needs.power_milliwatt)
    return power * (near & usable & (table.stage[rows] == PLANNED)), until
