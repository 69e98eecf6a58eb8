"""What devices hold, what they have drawn by it, and what they still need."""

import numpy as np

from gridflockd.control.curves import FOREVER, HOUR_MS, KW, Curve, Floats, Ints, Pieces
from gridflockd.control.table import Columns, Table

NEGLIGIBLE_KWH = 0.001
_TOP_UP_KWH = 0.01
METER_TOLERANCE = 0.01
"""The share of a target within which a meter is not trusted over the setpoints."""


def then_fallback(schedule: Pieces, valid_ms: Ints, fallback_mw: Ints) -> Pieces:
    """What a setpoint allows: its schedule while it is valid, then its fallback for ever."""
    owner = fallback_mw.nonzero()[0]
    after = Pieces(owner, valid_ms[owner], np.full(len(owner), FOREVER), fallback_mw[owner])
    return Pieces.join(schedule.clip(0, valid_ms), after)


def allowed(table: Columns, rows: Ints) -> Pieces:
    """What the last published setpoints allow."""
    schedule = table.arena.load(table.held[rows])
    return then_fallback(schedule, table.valid_ms[rows], table.held_fallback_mw[rows])


def reserved(table: Columns, rows: Ints) -> Pieces:
    """What must be kept free. A silent device may have missed its last few setpoints."""
    pieces = allowed(table, rows)
    doubtful = table.silent[rows] & (table.doubt[rows] != 0)
    if not doubtful.any():
        return pieces
    doubt = Curve.of(table.arena.load(table.doubt[rows[doubtful]]))
    extra = doubt.beyond(Curve.of(pieces.of_owners(doubtful))).pieces()
    return Pieces.join(pieces, extra.owned_by(doubtful.nonzero()[0][extra.owner]))


def uncounted(table: Columns, rows: Ints, now: int) -> tuple[Floats, Floats]:
    """The kWh and the hours of charging that setpoints have asked for since `counted_ms`."""
    told, since = table.told_mw[rows], table.counted_ms[rows]
    until = np.minimum(table.closes_ms[rows], now)
    hours = np.maximum(until - since, 0) * (told > 0) / HOUR_MS
    energy = hours * told / KW
    stepped = (table.steady_ms[rows] < now).nonzero()[0]
    if len(stepped):
        rows = rows[stepped]
        # Past its expiry a capable device draws the fallback and a simple one what it was last
        # told. Counting the lower of the two never takes an empty car for a full one.
        after = np.minimum(table.held_fallback_mw[rows], told[stepped])
        pieces = then_fallback(table.arena.load(table.held[rows]), table.valid_ms[rows], after)
        pieces = pieces.clip(since[stepped], until[stepped])
        energy[stepped], hours[stepped] = pieces.energy_kwh(len(rows)), pieces.hours(len(rows))
    return energy, hours


def count(table: Table, rows: Ints, now: int) -> None:
    """Book what has been asked for until now, as must be done before a setpoint is replaced."""
    energy, hours = uncounted(table, rows, now)
    table.asked_kwh[rows] += energy
    table.asked_h[rows] += hours
    table.counted_ms[rows] = now
    table.asked_total_kwh += float(energy.sum())


def drawn_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """The metered energy, and since the last reading what was asked for, up to the target."""
    metered = table.metered_kwh[rows]
    asked = table.asked_kwh[rows] + uncounted(table, rows, now)[0]
    estimate = metered + asked * table.uptake[rows]
    return np.maximum(
        metered, np.minimum(estimate, table.energy_kwh[rows] / table.efficiency[rows])
    )


def remaining_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """The energy still to be stored. A device that has stopped is not started again for a crumb."""
    target = table.energy_kwh[rows]
    remaining = target - drawn_kwh(table, rows, now) * table.efficiency[rows]
    crumb = np.maximum(_TOP_UP_KWH, METER_TOLERANCE * target * (table.read_ms[rows] > 0))
    nearly = ((remaining > 0) & (remaining <= crumb) & (remaining < target / 2)).nonzero()[0]
    if len(nearly):
        ahead = table.arena.load(table.target[rows[nearly]]).clip(now).counts(len(nearly))
        remaining[nearly[(ahead == 0) & (table.shortfall_kwh[rows[nearly]] == 0)]] = 0
    return np.maximum(remaining, 0)


def windows(table: Columns, rows: Ints) -> Pieces:
    """When each device is there, in no order."""
    handles = table.windows[rows]
    single = (handles == 0).nonzero()[0]
    stays = Pieces(single, table.arrival_ms[rows[single]], table.departure_ms[rows[single]], single)
    return stays if len(single) == len(rows) else Pieces.join(stays, table.arena.load(handles))


def last_switch_ms(table: Columns, rows: Ints, now: int) -> Ints:
    """When each device last went on or off before now, by what it holds; zero for never."""
    pieces = table.arena.load(table.held[rows])
    switched = table.switched_ms[rows]
    starts = np.ones(len(pieces) + 1, dtype=bool)
    starts[1:-1] = (pieces.owner[1:] != pieces.owner[:-1]) | (pieces.start[1:] != pieces.end[:-1])
    for moment, switches in ((pieces.start, starts[:-1]), (pieces.end, starts[1:])):
        passed = switches & (moment >= table.steady_ms[rows][pieces.owner]) & (moment < now)
        np.maximum.at(switched, pieces.owner[passed], moment[passed])
    return switched


def power_before(table: Columns, rows: Ints, now: int) -> Ints:
    """What each device was to draw just before now."""
    power = table.told_mw[rows]
    stepped = (table.steady_ms[rows] < now).nonzero()[0]
    if len(stepped):
        power[stepped] = allowed(table, rows[stepped]).at(now - 1, len(stepped))
    return power
