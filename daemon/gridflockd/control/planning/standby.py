"""Offers for cars that draw nothing. They take only room that the plan leaves unused."""

import numpy as np

from gridflockd.control.base.curves import NO_PIECES, Curve, Ints, Pieces, keys_of, to_ms
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.expiry_power import share_expiry_power
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.snapshot import Snapshot

_SLOTS_AHEAD = 3
"""Under a limit an offer reaches so far, and the plan of each slot extends it."""


def standby_offers(
    snapshot: Snapshot, room: Curve, rows: Ints, needs: Needs, planned: Pieces
) -> Pieces:
    """A car that is asleep is offered all that there is. One that seems full keeps the offer that
    it has until another car needs the room, which spares its contactor."""
    table, tree, now = snapshot.table, snapshot.conditions.tree, snapshot.now
    state = table.car_state[rows]
    cars = (state >= Car.FULL).nonzero()[0]
    if len(cars):
        cars = cars[energy.remaining_kwh(table, rows[cars], now) > 0]
    if not len(cars):
        return NO_PIECES
    cars = cars[np.argsort(state[cars] != Car.ASLEEP, kind="stable")]
    connections, asleep = table.connections(tree, rows), state[cars] == Car.ASLEEP
    held = np.minimum(energy.power_before(table, rows[cars], now), needs.power_milliwatt[cars])
    wanted = np.where(asleep, needs.power_milliwatt[cars], held)
    least = np.maximum(table.min_milliwatt[rows[cars]], np.where(asleep, wanted // 10, held))
    slot = to_ms(snapshot.settings.slot_s)
    until = (now // slot + _SLOTS_AHEAD) * slot
    free = room.beyond(Curve.of(connections.spread(planned.clip(now, until))))
    everywhere = np.arange(tree.constraints)
    lowest = free.lowest(keys_of(everywhere, now), keys_of(everywhere, until))
    power = np.zeros(len(rows), dtype=np.int64)
    power[cars] = share_expiry_power(connections[cars], wanted * (wanted >= least), least, lowest)
    end = table.departure_ms[rows] - table.precondition_ms[rows]
    end = np.where(tree.under_limit[table.node[rows]], np.minimum(end, until), end)
    windows = needs.windows[power[needs.windows.owner] > 0].clip(now, end)
    return Pieces(windows.owner, windows.start, windows.end, power[windows.owner])
