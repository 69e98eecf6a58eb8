"""A plan that needs no compiled kernel, for the first moments of a new install.

Devices charge at once, each at an even share of the least room that its limits will have. Prices
are ignored. No device's power ever rises, so none has to wait for another to stop.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Ints, Pieces, keys_of, running_sums
from gridflockd.control.fleet import energy
from gridflockd.control.planning.expiry_power import share_room
from gridflockd.control.planning.proposal import Proposal, hold_at_zero
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.setpoints.validity import expiry_ms

STOPGAP = "stopgap"
STOPGAP_REASON = "compiling the solver; meanwhile new devices share evenly, whatever the price"


def share_evenly(snapshot: Snapshot, leftover: Leftover, method: str = STOPGAP) -> Proposal:
    """Two shares each, so that a limit which falls hours from now holds nobody back yet."""
    now, rows = snapshot.now, leftover.rows
    needs = Needs.of(snapshot.table, rows, now)
    soon, late = expiry_ms(snapshot.settings, now), snapshot.settings.reaction_ms
    end = int(needs.windows.end.max(initial=soon + 1))
    wanted = needs.power_milliwatt * (needs.energy_kwh > 0)
    first = share_room(snapshot, leftover, wanted, _least_room(leftover, now, soon + late))
    later = share_room(snapshot, leftover, first, _least_room(leftover, soon, end + late))
    plan = _until_full(
        Pieces.join(
            _at(first, needs.windows.clip(now, soon)), _at(later, needs.windows.clip(soon))
        ),
        needs,
    )
    shortfall = needs.energy_kwh - plan.energy_kwh(len(rows)) * needs.stored_share
    after_expiry = later * (snapshot.settings.fallback == "share")
    nothing = hold_at_zero(snapshot, leftover)
    return replace(
        nothing,
        pieces=plan,
        shortfall_kwh=np.where(shortfall < energy.NEGLIGIBLE_KWH, 0, shortfall),
        crowded_out=later < wanted,
        expiry_milliwatt=share_room(snapshot, leftover, after_expiry, leftover.expiry_room),
        summary=replace(
            nothing.summary,
            fleet_kw=leftover.others_kw + plan.mean_kw(snapshot.conditions.edges_ms),
            method=method,
            notes=(STOPGAP_REASON,),
        ),
    )


def _least_room(leftover: Leftover, start: int, end: int) -> Ints:
    limits = np.arange(len(leftover.expiry_room))
    return leftover.room.lowest(keys_of(limits, start), keys_of(limits, end))


def _at(power: Ints, windows: Pieces) -> Pieces:
    return replace(windows, power=power[windows.owner])[power[windows.owner] > 0]


def _until_full(plan: Pieces, needs: Needs) -> Pieces:
    """The plan in order, and cut off where each device has what it needs."""
    plan = plan[np.lexsort((plan.start, plan.owner))]
    # In whole kW-milliseconds, which cannot overflow as milliwatt-milliseconds would.
    drawn = np.rint((plan.end - plan.start) * (plan.power / KW)).astype(np.int64)
    needed = needs.energy_kwh / needs.stored_share * HOUR_MS
    left = needed[plan.owner] - (running_sums(plan.owner, drawn) - drawn)
    end = np.minimum(plan.end, plan.start + np.floor(left / (plan.power / KW))).astype(np.int64)
    return replace(plan, end=end)[end > plan.start]
