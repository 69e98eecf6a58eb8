"""What devices hold, what they have drawn by it, and what they still need."""

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Flags, Floats, Ints, Pieces
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.fleet.states import Car
from gridflockd.control.fleet.table import DeviceTable

NEGLIGIBLE_KWH = 0.001
_TOP_UP_KWH = 0.01
METER_TOLERANCE = 0.01
"""The share of a target within which a meter is not trusted over the setpoints."""


def then_expiry_power(schedule: Pieces, valid_ms: Ints, expiry_milliwatt: Ints) -> Pieces:
    """What a setpoint allows: its schedule while it is valid, then its expiry power for ever."""
    owner = expiry_milliwatt.nonzero()[0]
    after = Pieces(owner, valid_ms[owner], np.full(len(owner), FOREVER), expiry_milliwatt[owner])
    return Pieces.join(schedule.clip(0, valid_ms), after)


def allowed(table: Columns, rows: Ints) -> Pieces:
    """What the last published setpoints allow."""
    schedule = table.pieces.load(table.held[rows])
    return then_expiry_power(schedule, table.valid_ms[rows], table.held_expiry_milliwatt[rows])


def uncounted(table: Columns, rows: Ints, now: int) -> tuple[Floats, Floats]:
    """The kWh and the hours of charging that setpoints have asked for since `counted_ms`."""
    told, since = table.told_milliwatt[rows], table.counted_ms[rows]
    until = np.minimum(table.closes_ms[rows], now)
    hours = np.maximum(until - since, 0) * (told > 0) / HOUR_MS
    energy = hours * told / KW
    stepped = (table.steady_ms[rows] < now).nonzero()[0]
    if len(stepped):
        rows = rows[stepped]
        # Past its expiry a capable device draws the expiry power and a simple one what it was
        # last told. The lower of the two never takes an empty car for a full one.
        after = np.minimum(table.held_expiry_milliwatt[rows], told[stepped])
        pieces = then_expiry_power(table.pieces.load(table.held[rows]), table.valid_ms[rows], after)
        pieces = pieces.clip(since[stepped], until[stepped])
        energy[stepped], hours[stepped] = pieces.energy_kwh(len(rows)), pieces.hours(len(rows))
    return energy, hours


def count(table: DeviceTable, rows: Ints, now: int) -> None:
    """Book what has been asked for until now, as must be done before a setpoint is replaced."""
    energy, hours = uncounted(table, rows, now)
    table.asked_kwh[rows] += energy
    table.asked_h[rows] += hours
    table.counted_ms[rows] = now
    table.asked_total_kwh += float(energy.sum())
    if len(stores := charge.batteries_among(table, rows)):
        charge.count(table, rows[stores], now)


def count_from(table: DeviceTable, rows: Ints | int, now: int) -> None:
    table.counted_ms[rows] = now
    if table.has_batteries:
        charge.count_from(table, rows, now)


def count_one(table: DeviceTable, row: int, now: int) -> tuple[float, float]:
    """A quick `count` of one row. Returns the kWh and hours asked for since its last reading."""
    if now > table.steady_ms[row]:
        count(table, np.array([row]), now)
    told_kw = table.told_milliwatt.item(row) / KW
    hours = max(now - table.counted_ms.item(row), 0) / HOUR_MS if told_kw else 0.0
    table.asked_total_kwh += hours * told_kw
    table.asked_kwh[row] = asked = table.asked_kwh.item(row) + hours * told_kw
    table.asked_h[row] = hours = hours + table.asked_h.item(row)
    table.counted_ms[row] = now
    return asked, hours


def keep_asked(table: DeviceTable, row: int, share: float) -> None:
    """A reading accounts for all that was asked for, except this share."""
    table.asked_kwh[row] *= share
    table.asked_h[row] *= share


def credit(table: DeviceTable, row: int, kwh: float, unexpected_kwh: float = 0.0) -> None:
    """Book metered energy, of which the plan did not expect the given part."""
    table.metered_kwh[row] = max(table.metered_kwh.item(row) + kwh, 0.0)
    table.drift_kwh[row] += unexpected_kwh


def clear_drift(table: DeviceTable, rows: Flags) -> None:
    table.drift_kwh[rows] = 0


def target_kwh(table: Columns, rows: Ints) -> Floats:
    """The energy to store in the whole session."""
    return table.energy_kwh[rows] + table.soc_gap_kwh[rows]


def drawn_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """The metered energy, and since the last reading what was asked for, up to the target.

    For a battery it is what has been drawn less what has been fed.
    """
    metered = table.metered_kwh[rows]
    asked = table.asked_kwh[rows] + uncounted(table, rows, now)[0]
    estimate = metered + asked * table.uptake[rows] * (table.car_state[rows] < Car.FULL)
    most = target_kwh(table, rows) / table.efficiency[rows]
    drawn = np.maximum(metered, np.minimum(estimate, most))
    if len(stores := charge.batteries_among(table, rows)):
        drawn[stores] = charge.net_kwh(table, rows[stores], now)
    return drawn


def delivered_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """By how much the stored energy has risen in this session."""
    delivered = drawn_kwh(table, rows, now) * table.efficiency[rows]
    if len(stores := charge.batteries_among(table, rows)):
        gained = charge.stored_kwh(table, rows[stores], now) - table.first_kwh[rows[stores]]
        delivered[stores] = np.nan_to_num(gained)
    return delivered


def take_drawn_kwh(table: DeviceTable, nodes: int, now: int) -> Floats:
    """By node, what has been drawn since the last call."""
    book(table, table.live().nonzero()[0], now)
    drawn, table.unbooked_kwh = table.unbooked_kwh, np.zeros(0)
    return np.pad(drawn, (0, nodes - len(drawn)))


def book(table: DeviceTable, rows: Ints, now: int) -> None:
    """Keep for the ledger what these rows have drawn. Since its last reading, a device with an
    unchanged offer is taken to have drawn no more than it did then."""
    drawn, read_ms = drawn_kwh(table, rows, now), table.read_ms[rows]
    steady = (table.measured_kw[rows] >= 0) & (read_ms >= table.stepped_ms[rows])
    steady[charge.batteries_among(table, rows)] = False
    as_read = table.metered_kwh[rows] + table.measured_kw[rows] * (now - read_ms) / HOUR_MS
    drawn = np.where(steady, np.minimum(drawn, as_read), drawn)
    before = table.unbooked_kwh
    by_node = np.bincount(table.node[rows], drawn - table.booked_kwh[rows], len(before))
    table.unbooked_kwh = np.pad(before, (0, len(by_node) - len(before)))
    table.unbooked_kwh += by_node
    table.booked_kwh[rows] = drawn


def remaining_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """The energy still to be stored. A device that has stopped is not started again for a crumb."""
    target = target_kwh(table, rows)
    remaining = target - delivered_kwh(table, rows, now)
    if len(stores := charge.batteries_among(table, rows)):
        remaining[stores] = charge.lacking_kwh(table, rows[stores], now)
        target[stores] = np.maximum(target[stores], table.capacity_kwh[rows[stores]] / 10)
    crumb = np.maximum(_TOP_UP_KWH, METER_TOLERANCE * target * (table.read_ms[rows] > 0))
    nearly = ((remaining > 0) & (remaining <= crumb) & (remaining < target / 2)).nonzero()[0]
    if len(nearly):
        ahead = table.pieces.load(table.target[rows[nearly]]).clip(now).counts(len(nearly))
        remaining[nearly[(ahead == 0) & (table.shortfall_kwh[rows[nearly]] == 0)]] = 0
    return np.maximum(remaining, 0)


def windows(table: Columns, rows: Ints) -> Pieces:
    """When each device is there, in no order."""
    handles = table.windows[rows]
    single = (handles == 0).nonzero()[0]
    stays = Pieces(single, table.arrival_ms[rows[single]], table.departure_ms[rows[single]], single)
    return stays if len(single) == len(rows) else Pieces.join(stays, table.pieces.load(handles))


def last_switch_ms(table: Columns, rows: Ints, now: int) -> Ints:
    """When each device last went on or off before now, by what it holds; zero for never."""
    pieces = table.pieces.load(table.held[rows])
    switched = table.switched_ms[rows]
    starts = np.ones(len(pieces) + 1, dtype=bool)
    starts[1:-1] = (pieces.owner[1:] != pieces.owner[:-1]) | (pieces.start[1:] != pieces.end[:-1])
    for moment, switches in ((pieces.start, starts[:-1]), (pieces.end, starts[1:])):
        passed = switches & (moment >= table.steady_ms[rows][pieces.owner]) & (moment < now)
        np.maximum.at(switched, pieces.owner[passed], moment[passed])
    return switched


def power_before(table: Columns, rows: Ints, now: int) -> Ints:
    """What each device was to draw just before now."""
    power = table.told_milliwatt[rows]
    stepped = (table.steady_ms[rows] < now).nonzero()[0]
    if len(stepped):
        power[stepped] = allowed(table, rows[stepped]).at(now - 1, len(stepped))
    return power
