"""Meter values of either version, in kWh, kW and amperes."""

from typing import NamedTuple

from gridflockd.ocpp.wire.frames import Payload
from gridflockd.ocpp.wire.values import number, past_moment, table, tables, whole

ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
CURRENT, STATE_OF_CHARGE = "Current.Import", "SoC"

_MEASURANDS = {name.lower(): name for name in (ENERGY, POWER, CURRENT, STATE_OF_CHARGE)}
_LINES = ("L1", "L2", "L3")
_TOTAL = ""


class Sample(NamedTuple):
    """What was measured at one moment. `currents_a` is by the station's own name for each line."""

    at: float
    register_kwh: float | None
    power_kw: float | None
    currents_a: dict[str, float]
    soc_percent: float | None


def read_samples(meter_values: object, now: float) -> list[Sample]:
    """Oldest first. Entries of one moment are one sample, as some stations split them."""
    by_moment: dict[float, dict[str, dict[str, float]]] = {}
    for entry in tables(meter_values):
        found = by_moment.setdefault(past_moment(entry.get("timestamp"), now) or now, {})
        for sampled in tables(entry.get("sampledValue")):
            _note(sampled, found)
    return [
        Sample(
            at,
            _total(found.get(ENERGY)),
            _total(found.get(POWER)),
            found.get(CURRENT, {}),
            _total(found.get(STATE_OF_CHARGE)),
        )
        for at, found in sorted(by_moment.items())
        if found
    ]


def _note(sampled: Payload, found: dict[str, dict[str, float]]) -> None:
    measurand = _MEASURANDS.get(str(sampled.get("measurand") or ENERGY).strip().lower())
    value = number(sampled.get("value"))
    phase = str(sampled.get("phase") or _TOTAL).upper().removesuffix("-N")
    if measurand is None or value is None or value < 0 or phase not in (_TOTAL, *_LINES):
        return
    measure = table(sampled.get("unitOfMeasure"))
    value *= 10.0 ** min(max(whole(measure.get("multiplier")) or 0, -9), 9)
    unit = str(measure.get("unit") or sampled.get("unit")).strip().lower()
    if measurand in (ENERGY, POWER) and not unit.startswith("k"):
        value /= 1000
    if measurand == STATE_OF_CHARGE and value > 100:
        return
    by_phase = found.setdefault(measurand, {})
    if phase not in by_phase or sampled.get("location") in (None, "Outlet"):
        by_phase[phase] = value


def _total(by_phase: dict[str, float] | None) -> float | None:
    return by_phase.get(_TOTAL, sum(by_phase.values())) if by_phase else None
