"""Learns how a car that draws less than it is asked for really behaves.

A car far below its setpoint is taken to be at its own limit, which becomes its cap. One that is a
little below, or stays below a capped setpoint too, draws a share of whatever it is asked for. One
that draws nothing keeps only a trickle on offer, so that others get its room and it can wake.
"""

from gridflockd.control.curves import KW
from gridflockd.control.energy import METER_TOLERANCE
from gridflockd.control.table import Table

_SLOW = 0.8
_STALLED = 0.1
_OBEDIENT = 0.9
_LEAST_UPTAKE = 0.25
_TRICKLE_MW = 1_400_000
_TRIAL_H = 5 / 60
_METER_STEP_KWH = 0.1
_NOISE = 0.03
_PROBE_MS = 1_800_000


def judge_power(table: Table, row: int, power_kw: float, now: int) -> bool:
    """Cap a car that reports the same low power twice under one setpoint. True if it did."""
    told_kw, before = table.told_mw.item(row) / KW, table.measured_kw.item(row)
    if not _STALLED * told_kw < power_kw < _SLOW * told_kw or abs(power_kw - before) > before / 20:
        return False
    if table.asked_h[row] or now > table.steady_ms[row] or not _may_cap(table, row):
        return False
    _cap(table, row, max(power_kw, before), now)
    return True


def judge_energy(
    table: Table, row: int, asked: float, drawn: float, hours: float, now: int
) -> bool:
    """Weigh the energy drawn against the energy asked for. True if the car's model changed."""
    if hours <= 0:
        return False
    if cap_mw := table.cap_mw.item(row):  # What was asked before the cap says nothing about it.
        asked = min(asked, cap_mw / KW * hours)
    asked += table.trial_asked_kwh.item(row)
    drawn += table.trial_drawn_kwh.item(row)
    hours += table.trial_h.item(row)
    table.trial_asked_kwh[row], table.trial_drawn_kwh[row], table.trial_h[row] = asked, drawn, hours
    if hours < _TRIAL_H or asked <= 0:
        return False
    before = table.cap_mw.item(row), table.uptake.item(row)
    margin = _METER_STEP_KWH + METER_TOLERANCE * table.energy_kwh.item(row)
    if table.probing[row]:
        _end_probe(table, row, asked / hours, drawn / hours, now)
    elif cap_mw and drawn >= _OBEDIENT * asked and _deserves_probe(table, row, now):
        _start_probe(table, row)
    elif abs(drawn - asked * before[1]) > margin + _NOISE * asked:
        _remodel(table, row, drawn / asked, drawn / hours, now)
    elif asked > 10 * margin:
        _set(table, row, *before)
    return before != (table.cap_mw[row], table.uptake[row])


def is_stalled(table: Table, row: int) -> bool:
    return bool(0 < table.cap_mw[row] <= _trickle_mw(table, row) and table.measured_kw[row] < 0.1)


def _remodel(table: Table, row: int, share: float, power_kw: float, now: int) -> None:
    if share < _STALLED:
        _set(table, row, _trickle_mw(table, row), 1.0)
        table.capped_ms[row] = now - _PROBE_MS
    elif share < _SLOW and _may_cap(table, row):
        _cap(table, row, power_kw, now)
    else:
        _set(table, row, 0, min(max(round(share, 3), _LEAST_UPTAKE), 1.0))


def _may_cap(table: Table, row: int) -> bool:
    return bool(not table.cap_mw[row] and table.uptake[row] >= _SLOW)


def _deserves_probe(table: Table, row: int, now: int) -> bool:
    """A capped car is never asked for more, so only lifting the cap shows if it has recovered."""
    held_back = table.shortfall_kwh[row] > 0 or table.cap_mw[row] <= _trickle_mw(table, row)
    return bool(held_back and now - table.capped_ms[row] >= _PROBE_MS)


def _start_probe(table: Table, row: int) -> None:
    """Offer full power but expect no more than before, or the plan would put the charging off."""
    if table.cap_mw[row] <= _trickle_mw(table, row):
        _set(table, row, 0, 1.0)
    else:
        share = table.uptake.item(row) * table.cap_mw.item(row) / table.rated_mw.item(row)
        _set(table, row, 0, share)
        table.probing[row] = True


def _end_probe(table: Table, row: int, asked_kw: float, drawn_kw: float, now: int) -> None:
    former_kw = table.uptake.item(row) * table.rated_mw.item(row) / KW
    if drawn_kw >= _OBEDIENT * asked_kw > former_kw:
        _set(table, row, 0, 1.0)
    else:
        _cap(table, row, max(drawn_kw, former_kw), now)


def _trickle_mw(table: Table, row: int) -> int:
    return int(min(max(_TRICKLE_MW, table.min_mw[row]), table.rated_mw[row]))


def _cap(table: Table, row: int, power_kw: float, now: int) -> None:
    cap = max(round(power_kw * 100) * KW // 100, table.min_mw.item(row), KW // 100)
    cap = min(cap, table.rated_mw.item(row))
    _set(table, row, cap, min(max(round(power_kw * KW / cap, 2), _LEAST_UPTAKE), 1.0))
    table.capped_ms[row] = now


def _set(table: Table, row: int, cap_mw: int, uptake: float) -> None:
    """Adopt a model and start a new trial of it."""
    table.cap_mw[row], table.uptake[row], table.probing[row] = cap_mw, uptake, False
    table.trial_asked_kwh[row] = table.trial_drawn_kwh[row] = table.trial_h[row] = 0
