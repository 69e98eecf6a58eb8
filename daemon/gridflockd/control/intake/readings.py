"""One reading, from the meter's figures to the energy drawn and the car's model.

Register, power and state of charge are read together: `registers` weighs the register against what
power and setpoints suggest, and `car_model` judges the car by whichever of them can be believed.
"""

from typing import NamedTuple

from gridflockd.control.base.curves import HOUR_MS, KW, Ints
from gridflockd.control.base.inputs import Reading
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.states import Car, Register
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake import car_model, registers
from gridflockd.control.intake.car_model import Finding, Sample
from gridflockd.control.intake.clocks import TIMELY_MS

_SAME_POWER = 0.03
_SAME_OFFER = 0.1
_SETTLED_MS = 30_000
"""After so long under one offer, a car's power is its answer to that offer."""
_LONG_H = 4 / 60
"""Over so long, the seconds that a car takes to react do not matter."""
_IMPOSSIBLE = 2.0
"""Times the rating."""
_DRIFT_KWH, _LAST_DRIFT_KWH = 0.05, 0.01


class Asked(NamedTuple):
    """What setpoints asked for between two readings, and whether that is known exactly."""

    kwh: float
    hours: float
    exact: bool


class News(NamedTuple):
    credit_kwh: float
    replan: bool
    resend: bool = False
    """The car acts as if it had missed its setpoint."""


def take_first(table: DeviceTable, row: int, reading: Reading, at: int, now: int) -> None:
    """The register's baseline. What was asked for before it counts as drawn."""
    power_kw = _power_kw(table, row, reading)
    table.measured_kw[row] = -1 if power_kw is None else power_kw
    energy.credit(table, row, _settle(table, row, at, now, first=True).kwh)
    registers.start(table, row, reading, at)
    _is_settled(table, row, now)
    _follow_charge(table, row, reading)


def take(
    table: DeviceTable, row: int, reading: Reading, span: tuple[int, int], now: int, *, fair: bool
) -> News:
    """`span` is from the reading before to this one. Only if it is `fair` is the car judged."""
    last, at = span
    hours, asked = (at - last) / HOUR_MS, _settle(table, row, at, now)
    power_kw = _power_kw(table, row, reading)
    expected_kwh = asked.kwh * table.uptake.item(row) * (table.car_state.item(row) < Car.FULL)
    measured_kwh = _measured_kwh(table, row, power_kw, asked, now)
    estimate_kwh = measured_kwh
    if estimate_kwh is None:
        estimate_kwh = _rough_kwh(table, row, power_kw, expected_kwh, asked, hours)
    elif table.measured_kw.item(row) == 0:  # It may have woken only just now.
        estimate_kwh = 0.0
    interval = registers.Interval(at, hours, asked.kwh, estimate_kwh, power_kw is not None)
    trust, model = table.register_state.item(row), car_model.model_of(table, row)
    credit_kwh, counted_kwh = registers.advance(table, row, reading, interval)
    energy.credit(table, row, credit_kwh, credit_kwh - expected_kwh)
    _show_power(table, row, power_kw, counted_kwh, hours)
    finding = None
    if trust != table.register_state.item(row) == Register.RACING:
        car_model.forget(table, row)
    elif power_kw is not None and measured_kwh is None and 0 < asked.hours < _LONG_H:
        car_model.restart_trial(table, row)
    elif fair and asked.exact:
        sample = Sample(asked.hours, asked.kwh, counted_kwh, measured_kwh)
        finding = car_model.observe(table, row, sample, now)
    replan = _follow_charge(table, row, reading) or model != car_model.model_of(table, row)
    if credit_kwh or expected_kwh:
        replan = replan or _is_off_plan(table, row, credit_kwh)
    return News(credit_kwh, replan, finding is Finding.NOTHING or finding is Finding.LITTLE)


def take_signed(table: DeviceTable, row: int, reading: Reading) -> float | None:
    """A battery's power, unless it cannot be true. Its register would not tell the direction."""
    if reading.soc_percent is not None:
        table.read_soc_percent[row] = reading.soc_percent
    if (power_kw := reading.power_kw) is None:
        return None
    rating_kw = max(table.rated_milliwatt.item(row), table.discharge_milliwatt.item(row)) / KW
    table.power_distrusted[row] |= abs(power_kw) > _IMPOSSIBLE * rating_kw + 1
    distrusted = table.power_distrusted.item(row)
    table.measured_kw[row] = -1 if distrusted else max(power_kw, 0.0)
    return None if distrusted else power_kw


def forget_power(table: DeviceTable, rows: Ints) -> None:
    table.measured_kw[rows] = -1


def forget_charge(table: DeviceTable, row: int) -> None:
    """A registration's own state of charge is newer than any reading's."""
    table.soc_gap_kwh[row] = 0


def _power_kw(table: DeviceTable, row: int, reading: Reading) -> float | None:
    power_kw = reading.power_kw
    if power_kw is None:
        return None
    if abs(power_kw) > _IMPOSSIBLE * table.rated_milliwatt.item(row) / KW + 1:
        table.power_distrusted[row] = True
    return None if table.power_distrusted.item(row) else max(power_kw, 0.0)


def _is_settled(table: DeviceTable, row: int, now: int) -> bool:
    """Whether earlier readings have seen about the same offer for long enough."""
    told, seen = table.told_milliwatt.item(row), table.seen_offer_milliwatt.item(row)
    table.seen_offer_milliwatt[row] = told
    if abs(told - seen) > _SAME_OFFER * told:
        table.seen_offer_ms[row] = now
    return bool(now - table.seen_offer_ms.item(row) >= _SETTLED_MS)


def _measured_kwh(
    table: DeviceTable, row: int, power_kw: float | None, asked: Asked, now: int
) -> float | None:
    """The energy by the power, if that stands for the whole interval."""
    told_kw = table.told_milliwatt.item(row) / KW
    if not _is_settled(table, row, now) or power_kw is None or not told_kw or not asked.hours:
        return None
    if abs(asked.kwh / asked.hours - told_kw) > _SAME_OFFER * told_kw:
        return None
    return float(asked.kwh * power_kw / told_kw)


def _rough_kwh(
    table: DeviceTable,
    row: int,
    power_kw: float | None,
    expected_kwh: float,
    asked: Asked,
    hours: float,
) -> float:
    """Across a change of the offer: what was expected, unless the power at both ends denies it."""
    if power_kw is None:
        return expected_kwh
    before_kw = max(float(table.measured_kw.item(row)), 0.0)
    if asked.kwh:
        return expected_kwh if power_kw or before_kw else 0.0
    return min(power_kw, before_kw) * hours if table.lacks_register.item(row) else 0.0


def _show_power(
    table: DeviceTable, row: int, power_kw: float | None, counted_kwh: float | None, hours: float
) -> None:
    if power_kw is not None:
        table.measured_kw[row] = power_kw
    elif counted_kwh is None or table.leap_kwh.item(row):
        table.measured_kw[row] = -1
    elif hours > 0:
        table.measured_kw[row] = counted_kwh / hours


def _follow_charge(table: DeviceTable, row: int, reading: Reading) -> bool:
    """Where the target is a state of charge, each new one says what is really missing. A leap that
    the energy drawn cannot explain is believed only in part. True if the target has moved."""
    soc, target = reading.soc_percent, table.target_soc_percent.item(row)
    if soc is None or target < 0 or soc == table.read_soc_percent.item(row):
        return False
    table.read_soc_percent[row] = soc
    if soc == table.soc_percent.item(row):
        return False
    capacity_kwh = table.capacity_kwh.item(row)
    stored_kwh = table.metered_kwh.item(row) * table.efficiency.item(row)
    gap_kwh = (target - soc) / 100 * capacity_kwh - (table.energy_kwh.item(row) - stored_kwh)
    gap_kwh = max(gap_kwh, -stored_kwh / 2 - capacity_kwh / 10, -table.energy_kwh.item(row))
    if abs(gap_kwh - table.soc_gap_kwh.item(row)) < capacity_kwh / 100 and soc < target - 1:
        return False
    table.soc_gap_kwh[row] = gap_kwh
    return True


def _is_off_plan(table: DeviceTable, row: int, credit_kwh: float) -> bool:
    """The last of a run is followed more closely, since nothing starts a car again for a crumb."""
    target_kwh = table.energy_kwh.item(row) + table.soc_gap_kwh.item(row)
    target_kwh /= table.efficiency.item(row)
    left_kwh = target_kwh - table.metered_kwh.item(row)
    running = bool(table.told_milliwatt.item(row))
    if left_kwh <= 0:
        return running and left_kwh + credit_kwh > 0
    tolerance_kwh = max(_DRIFT_KWH, energy.METER_TOLERANCE * target_kwh)
    if running:
        tolerance_kwh = min(tolerance_kwh, max(_LAST_DRIFT_KWH, left_kwh / 5))
    return bool(abs(table.drift_kwh.item(row)) > tolerance_kwh)


def _settle(table: DeviceTable, row: int, at: int, now: int, *, first: bool = False) -> Asked:
    """Take what was asked for up to a reading off the row."""
    asked, hours = energy.count_one(table, row, now)
    if not hours:
        return Asked(0.0, 0.0, True)
    later, exact = 0.0, True
    if asked > 0 and now - at > TIMELY_MS:
        later, exact = _share_after(table, row, Asked(asked, hours, exact), (at, now), first=first)
    energy.keep_asked(table, row, later)
    return Asked((1 - later) * asked, (1 - later) * hours, exact)


def _share_after(
    table: DeviceTable, row: int, asked: Asked, delay: tuple[int, int], *, first: bool
) -> tuple[float, bool]:
    """How much of what was asked for came after a late reading, and whether that is known.

    Replaced setpoints are not kept, so it is known only if the power has stayed the same. What
    precedes a first reading is booked for good, so only what is certain counts as drawn.
    """
    at, now = delay
    told_kw, switched = table.told_milliwatt.item(row) / KW, table.switched_ms.item(row)
    steady = abs(asked.kwh / asked.hours - told_kw) <= _SAME_POWER * told_kw
    exact = switched <= at and now <= table.steady_ms.item(row) and (steady or not told_kw)
    if first and not exact:
        most_kwh = (now - at) / HOUR_MS * table.rated_milliwatt.item(row) / KW
        return min(most_kwh / asked.kwh, 1.0), False
    later_h = max((now if told_kw else switched) - at, 0) / HOUR_MS
    return min(later_h / asked.hours, 1.0), exact
