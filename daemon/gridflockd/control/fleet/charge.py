"""What batteries hold, and within which levels. Between readings, setpoints count as followed."""

from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import KW, Flags, Floats, Ints, Pieces, to_ms
from gridflockd.control.base.times import LATEST_S
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.fleet.table import DeviceTable

_NEVER_MS = to_ms(LATEST_S)
_FRESH_MS = 75_000


class Powers(NamedTuple):
    """Signed, in kW. A battery that is still changing over may be anywhere from low to high."""

    low: Floats
    high: Floats
    likely: Floats


def is_stationary(table: Columns, rows: Ints | int | slice = slice(None)) -> Flags:
    return np.asarray(table.departure_ms[rows] >= _NEVER_MS)


def batteries_among(table: Columns, rows: Ints) -> Ints:
    """Positions in `rows`."""
    return table.discharge_milliwatt[rows].nonzero()[0] if table.has_batteries else rows[:0]


def feeding(table: Columns, rows: Ints) -> Pieces:
    """The discharge that the last published setpoints ask for. None outlasts its validity."""
    return table.pieces.load(table.feed_held[rows]).clip(0, table.valid_ms[rows])


def told_milliwatt(table: Columns, rows: Ints | slice = slice(None)) -> Ints:
    """Negative for a discharge."""
    told = table.told_milliwatt[rows]
    return told - table.told_feed_milliwatt[rows] if table.has_batteries else told


def former(table: Columns, rows: Ints, now: int) -> Pieces:
    """The replaced setpoints that these batteries may still be following. Some are zero."""
    return table.pieces.load(table.former[rows]).clip(now)


def asked_powers(table: Columns, rows: Ints, now: int) -> Powers:
    """What the setpoints of the last reaction time have asked for."""
    told, replaced = told_milliwatt(table, rows), former(table, rows, now)
    low, high = told.copy(), told.copy()
    np.minimum.at(low, replaced.owner, replaced.power)
    np.maximum.at(high, replaced.owner, replaced.power)
    return Powers(low / KW, high / KW, told / KW)


def powers(table: DeviceTable, rows: Ints, now: int, reaction_ms: int) -> Powers:
    """As read, if that was after the battery had its time to react, and else as asked."""
    low, high, told = asked_powers(table, rows, now)
    read_ms, read_kw = table.read_ms[rows], table.battery_kw[rows]
    fresh = ~np.isnan(read_kw) & (now - read_ms <= _FRESH_MS)
    answered = fresh & (read_ms > table.turned_ms[rows] + reaction_ms)
    read = answered | (fresh & (table.doubted_ms[rows] > now))
    likely = np.where(read | (fresh & (read_ms > table.turned_ms[rows])), read_kw, told)
    low, high = (np.where(read, read_kw, bound) for bound in (low, high))
    return Powers(np.minimum(low, likely), np.maximum(high, likely), likely)


def stored_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """NaN while nothing has told the state of charge."""
    return _after(table, rows, *_uncounted_kwh(table, rows, now))


def net_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """Drawn less fed in this session."""
    drawn, fed = _uncounted_kwh(table, rows, now)
    return table.net_kwh[rows] + drawn - fed


def target_kwh(table: Columns, rows: Ints) -> Floats:
    """The least to hold at departure, or for a stationary battery at the end of each plan."""
    capacity, percent = table.capacity_kwh[rows], table.target_soc_percent[rows]
    by_energy = np.minimum(table.first_kwh[rows] + table.energy_kwh[rows], capacity)
    unstated = np.where(is_stationary(table, rows), 0.0, by_energy)
    return np.where(percent >= 0, percent / 100 * capacity, unstated)


def lacking_kwh(table: Columns, rows: Ints, now: int) -> Floats:
    """What a car has yet to store. A stationary battery is never short."""
    lacking = target_kwh(table, rows) - stored_kwh(table, rows, now)
    return np.where(is_stationary(table, rows), 0.0, lacking)


def reserve_kwh(table: Columns, rows: Ints) -> Floats:
    """What a car holds once its reserve is stored; zero without one."""
    level = np.minimum(table.first_kwh[rows] + table.reserve_kwh[rows], target_kwh(table, rows))
    return np.where(table.reserve_kwh[rows] > 0, level, 0.0)


def floor_kwh(table: Columns, rows: Ints) -> Floats:
    """No discharge goes below this."""
    least = table.min_soc_percent[rows] / 100 * table.capacity_kwh[rows]
    return np.maximum(least, reserve_kwh(table, rows))


def count(table: DeviceTable, rows: Ints, now: int) -> None:
    """Book what has been asked for until now, as must be done before a setpoint is replaced."""
    drawn, fed = _uncounted_kwh(table, rows, now)
    table.stored_kwh[rows] = _after(table, rows, drawn, fed)
    table.net_kwh[rows] += drawn - fed
    table.asked_total_kwh -= float(fed.sum())
    table.charge_ms[rows] = now


def count_from(table: DeviceTable, rows: Ints | int, now: int) -> None:
    table.charge_ms[rows] = now


def correct(table: DeviceTable, row: int, stored_kwh: float, net_kwh: float = 0.0) -> None:
    """A battery that has just been counted holds this, and has drawn so much more than asked."""
    table.stored_kwh[row] = min(max(stored_kwh, 0.0), table.capacity_kwh.item(row))
    table.net_kwh[row] += net_kwh
    if np.isnan(table.first_kwh[row]):
        table.first_kwh[row] = table.stored_kwh[row]


def _uncounted_kwh(table: Columns, rows: Ints, now: int) -> tuple[Floats, Floats]:
    since, until = table.charge_ms[rows], np.minimum(table.valid_ms[rows], now)
    drawn, fed = (
        table.pieces.load(held[rows]).clip(since, until).energy_kwh(len(rows))
        for held in (table.held, table.feed_held)
    )
    return drawn, fed


def _after(table: Columns, rows: Ints, drawn_kwh: Floats, fed_kwh: Floats) -> Floats:
    efficiency = table.efficiency[rows]
    stored = table.stored_kwh[rows] + drawn_kwh * efficiency - fed_kwh / efficiency
    return stored.clip(0, table.capacity_kwh[rows])
