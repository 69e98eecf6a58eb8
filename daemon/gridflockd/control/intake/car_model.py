"""Learns how a car that draws less than it is asked for really behaves.

A car far below its setpoint is taken to be at its own limit, which becomes its cap. One that is a
little below, or stays below a capped setpoint too, draws a share of whatever it is asked for. One
that draws nothing keeps only a trickle on offer, so that others get its room and it can wake.
"""

from gridflockd.control.base.curves import KW
from gridflockd.control.fleet.energy import METER_TOLERANCE
from gridflockd.control.fleet.table import DeviceTable

_SLOW = 0.8
_STALLED = 0.1
_OBEDIENT = 0.9
_LEAST_UPTAKE = 0.25
_TRICKLE_MILLIWATT = 1_400_000
_TRIAL_H = 5 / 60
_METER_STEP_KWH = 0.1
_NOISE = 0.03
_PROBE_MS = 1_800_000


def judge_power(table: DeviceTable, row: int, power_kw: float, now: int) -> bool:
    """Cap a car that reports the same low power twice under one setpoint. True if it did."""
    told_kw, before = table.told_milliwatt.item(row) / KW, table.measured_kw.item(row)
    if not _STALLED * told_kw < power_kw < _SLOW * told_kw or abs(power_kw - before) > before / 20:
        return False
    if table.asked_h[row] or now > table.steady_ms[row] or not _may_cap(table, row):
        return False
    _cap(table, row, max(power_kw, before), now)
    return True


def judge_energy(
    table: DeviceTable, row: int, asked: float, drawn: float, hours: float, now: int
) -> bool:
    """Weigh the energy drawn against the energy asked for. True if the car's model changed."""
    if hours <= 0:
        return False
    if cap_milliwatt := table.cap_milliwatt.item(
        row
    ):  # What was asked before the cap says nothing about it.
        asked = min(asked, cap_milliwatt / KW * hours)
    asked += table.trial_asked_kwh.item(row)
    drawn += table.trial_drawn_kwh.item(row)
    hours += table.trial_h.item(row)
    table.trial_asked_kwh[row], table.trial_drawn_kwh[row], table.trial_h[row] = asked, drawn, hours
    if hours < _TRIAL_H or asked <= 0:
        return False
    before = table.cap_milliwatt.item(row), table.uptake.item(row)
    margin = _METER_STEP_KWH + METER_TOLERANCE * table.energy_kwh.item(row)
    if table.probing[row]:
        _end_probe(table, row, asked / hours, drawn / hours, now)
    elif cap_milliwatt and drawn >= _OBEDIENT * asked and _deserves_probe(table, row, now):
        _start_probe(table, row)
    elif abs(drawn - asked * before[1]) > margin + _NOISE * asked:
        _remodel(table, row, drawn / asked, drawn / hours, now)
    elif asked > 10 * margin:
        _set(table, row, *before)
    return before != (table.cap_milliwatt[row], table.uptake[row])


def forget(table: DeviceTable, row: int) -> None:
    """What was learnt under other ratings no longer applies."""
    table.cap_milliwatt[row], table.uptake[row], table.probing[row] = 0, 1.0, False


def is_stalled(table: DeviceTable, row: int) -> bool:
    return bool(
        0 < table.cap_milliwatt[row] <= _trickle_milliwatt(table, row)
        and table.measured_kw[row] < 0.1
    )


def _remodel(table: DeviceTable, row: int, share: float, power_kw: float, now: int) -> None:
    if share < _STALLED:
        _set(table, row, _trickle_milliwatt(table, row), 1.0)
        table.capped_ms[row] = now - _PROBE_MS
    elif share < _SLOW and _may_cap(table, row):
        _cap(table, row, power_kw, now)
    else:
        _set(table, row, 0, min(max(round(share, 3), _LEAST_UPTAKE), 1.0))


def _may_cap(table: DeviceTable, row: int) -> bool:
    return bool(not table.cap_milliwatt[row] and table.uptake[row] >= _SLOW)


def _deserves_probe(table: DeviceTable, row: int, now: int) -> bool:
    """A capped car is never asked for more, so only lifting the cap shows if it has recovered."""
    held_back = table.shortfall_kwh[row] > 0 or table.cap_milliwatt[row] <= _trickle_milliwatt(
        table, row
    )
    return bool(held_back and now - table.capped_ms[row] >= _PROBE_MS)


def _start_probe(table: DeviceTable, row: int) -> None:
    """Offer full power but expect no more than before, or the plan would put the charging off."""
    if table.cap_milliwatt[row] <= _trickle_milliwatt(table, row):
        _set(table, row, 0, 1.0)
    else:
        share = (
            table.uptake.item(row) * table.cap_milliwatt.item(row) / table.rated_milliwatt.item(row)
        )
        _set(table, row, 0, share)
        table.probing[row] = True


def _end_probe(table: DeviceTable, row: int, asked_kw: float, drawn_kw: float, now: int) -> None:
    former_kw = table.uptake.item(row) * table.rated_milliwatt.item(row) / KW
    if drawn_kw >= _OBEDIENT * asked_kw > former_kw:
        _set(table, row, 0, 1.0)
    else:
        _cap(table, row, max(drawn_kw, former_kw), now)


def _trickle_milliwatt(table: DeviceTable, row: int) -> int:
    return int(min(max(_TRICKLE_MILLIWATT, table.min_milliwatt[row]), table.rated_milliwatt[row]))


def _cap(table: DeviceTable, row: int, power_kw: float, now: int) -> None:
    cap = max(round(power_kw * 100) * KW // 100, table.min_milliwatt.item(row), KW // 100)
    cap = min(cap, table.rated_milliwatt.item(row))
    _set(table, row, cap, min(max(round(power_kw * KW / cap, 2), _LEAST_UPTAKE), 1.0))
    table.capped_ms[row] = now


def _set(table: DeviceTable, row: int, cap_milliwatt: int, uptake: float) -> None:
    """Adopt a model and start a new trial of it."""
    table.cap_milliwatt[row], table.uptake[row], table.probing[row] = cap_milliwatt, uptake, False
    table.trial_asked_kwh[row] = table.trial_drawn_kwh[row] = table.trial_h[row] = 0
