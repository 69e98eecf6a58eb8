"""The energy that a reading adds, through the faults of a register.

A register that counts has the last word. While it stands still, strays or is distrusted, an
estimate bridges the gap, and the register's next credible step replaces that estimate.
"""

from typing import NamedTuple

from gridflockd.control.base.curves import HOUR_MS, KW
from gridflockd.control.base.inputs import Reading
from gridflockd.control.fleet.states import Register
from gridflockd.control.fleet.table import DeviceTable

_OVERDRAW = 1.25
"""How much more than its rating or its offer a device may really draw."""
_NOISE_KWH = 0.05
_COARSEST_KWH = 1.0
_SLOWEST_H = 1.25
"""A register may move in whole kWh, or only hourly."""


class Interval(NamedTuple):
    """What is known, without the register, of the time between two readings."""

    end_ms: int
    hours: float
    asked_kwh: float
    estimate_kwh: float
    has_power: bool
    """The estimate comes from a measured power, and not only from the setpoints."""


class Gain(NamedTuple):
    credit_kwh: float
    """To be added to the energy drawn. It is negative where an estimate was too high."""
    counted_kwh: float | None
    """The register's own step; None if it has said nothing."""


def start(table: DeviceTable, row: int, reading: Reading, at: int) -> None:
    table.lacks_register[row] = True
    if (total := _total_kwh(table, row, reading)) is not None:
        _follow(table, row, total, at)


def advance(table: DeviceTable, row: int, reading: Reading, interval: Interval) -> Gain:
    owed = table.owed_kwh.item(row) + max(interval.asked_kwh, interval.estimate_kwh)
    table.owed_kwh[row] = owed
    total = _total_kwh(table, row, reading)
    if total is None or table.register_state.item(row) == Register.RACING:
        return _bridge(table, row, interval)
    if table.lacks_register.item(row):
        _follow(table, row, total, interval.end_ms)
        return Gain(interval.estimate_kwh, None)
    step, bridged = total - table.register_kwh.item(row), table.bridged_kwh.item(row)
    if step == 0 or (interval.has_power and 0 < step < (bridged + interval.estimate_kwh) / 10):
        return _stand_still(table, row, interval, owed)
    possible = _possible_kwh(table, row, interval.hours)
    first = table.metered_kwh.item(row) <= bridged + _NOISE_KWH
    if 0 < step <= possible + _OVERDRAW * owed + first * max(_COARSEST_KWH, table.step_kwh[row]):
        leap = step if step > possible else 0.0
        table.step_kwh[row] = max(table.step_kwh.item(row), leap)
        _follow(table, row, total, interval.end_ms, leap)
        return Gain(step - bridged, step)
    return _stray(table, row, total, interval)


def _total_kwh(table: DeviceTable, row: int, reading: Reading) -> float | None:
    """Until a device sends a register, its state of charge serves as a coarse one."""
    by_charge = table.counts_charge.item(row)
    if reading.total_kwh is not None:
        if by_charge:
            table.counts_charge[row], table.lacks_register[row] = False, True
        return reading.total_kwh
    capacity_kwh = table.capacity_kwh.item(row) / table.efficiency.item(row)
    if reading.soc_percent is None or not capacity_kwh:
        return None
    if not by_charge and not table.lacks_register.item(row):
        return None
    table.counts_charge[row] = True
    table.step_kwh[row] = max(table.step_kwh.item(row), capacity_kwh / 100)
    return float(reading.soc_percent / 100 * capacity_kwh)


def _stand_still(table: DeviceTable, row: int, interval: Interval, owed: float) -> Gain:
    """The car has drawn nothing, unless the power says so or the register is not yet due."""
    bridged, step = table.bridged_kwh.item(row), table.step_kwh.item(row)
    if not owed:
        table.moved_ms[row] = interval.end_ms
    if interval.has_power:
        if bridged > max(_SLOWEST_H * table.rated_milliwatt.item(row) / KW, 2 * step):
            table.register_state[row] = Register.STUCK
        return _bridge(table, row, interval)
    late = interval.end_ms - table.moved_ms.item(row) > _SLOWEST_H * HOUR_MS
    if step and not (owed > 2 * step if step <= _COARSEST_KWH else late):
        return _bridge(table, row, interval)
    table.bridged_kwh[row] = 0
    return Gain(-bridged, 0.0)


def _stray(table: DeviceTable, row: int, total: float, interval: Interval) -> Gain:
    """A value out of line is a glitch, a new count or a wrong unit. The next one tells which."""
    register, stray = table.register_kwh.item(row), table.stray_kwh.item(row)
    bridged, leap = table.bridged_kwh.item(row), table.leap_kwh.item(row)
    if stray < 0 and 0 < register - total < leap:
        _follow(table, row, total, interval.end_ms)
        return Gain(total - register - bridged, None)
    if 0 <= stray < total:
        hours = max((interval.end_ms - table.moved_ms.item(row)) / HOUR_MS, interval.hours)
        if (step := total - stray) <= _possible_kwh(table, row, hours):
            _follow(table, row, total, interval.end_ms)
            return Gain(step - bridged * (hours > interval.hours), None)
        if stray > register:
            table.register_state[row] = Register.RACING
            return Gain(_bridge(table, row, interval).credit_kwh - leap, None)
    jitter = 0 < register - total <= min(_COARSEST_KWH, register / 2)
    if not jitter and total != stray:
        table.stray_kwh[row], table.moved_ms[row] = total, interval.end_ms
    return _bridge(table, row, interval)


def _possible_kwh(table: DeviceTable, row: int, hours: float) -> float:
    return float(_OVERDRAW * table.rated_milliwatt.item(row) / KW * hours + _NOISE_KWH)


def _follow(table: DeviceTable, row: int, total: float, at: int, leap: float = 0.0) -> None:
    table.register_kwh[row], table.moved_ms[row] = total, at
    table.bridged_kwh[row] = table.owed_kwh[row] = 0
    table.lacks_register[row] = False
    table.stray_kwh[row], table.leap_kwh[row] = -1, leap
    table.register_state[row] = Register.COUNTING


def _bridge(table: DeviceTable, row: int, interval: Interval) -> Gain:
    if interval.estimate_kwh:
        table.bridged_kwh[row] += interval.estimate_kwh
    return Gain(interval.estimate_kwh, None)
