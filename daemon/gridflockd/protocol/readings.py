"""Meter readings as small devices send them: whatever can be read is read."""

import math

from gridflockd.control.base.inputs import Reading, Rejected
from gridflockd.control.base.times import LATEST_S, parse_time

_UNKNOWN = frozenset({"", "unavailable", "unknown", "none", "null", "nan", "n/a"})
_RANGES = {
    "total_kwh": (0.0, 1e12),
    "power_kw": (-1e12, 1e12),
    "soc_percent": (0.0, 100.0),
}
_CLOCK_SET_S = 1e9
"""An earlier time is a count since the device started, and says nothing."""


def read_meter(document: object) -> Reading:
    """A bare number is the register. A field that cannot be read is left out, and the reading is
    refused only if that leaves nothing of it."""
    fields = document if isinstance(document, dict) else {"total_kwh": document}
    if not isinstance(document, dict) and _number(document) is None:
        raise Rejected("payload: must be a JSON object, or the register as a number")
    if fields.keys().isdisjoint(_RANGES):
        raise Rejected("total_kwh: is required, unless there is power_kw or soc_percent")
    total, power, soc = (_amount(fields.get(name), *bounds) for name, bounds in _RANGES.items())
    if total is None and power is None and soc is None:
        for name, (least, most) in _RANGES.items():
            if str(fields.get(name)).strip().lower() not in _UNKNOWN:
                raise Rejected(f"{name}: must be a number from {least:g} to {most:g}")
    at, local = _moment(fields.get("at"))
    return Reading(at, total, power, soc, local)


def _number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _amount(value: object, least: float, most: float) -> float | None:
    number = value if type(value) is float else _number(value)
    return number if number is not None and least <= number <= most else None


def _moment(value: object) -> tuple[float | None, bool]:
    """Unix seconds, and whether they are a wall clock's, read as if it showed UTC."""
    local = False
    if isinstance(value, str) and ":" in value:
        local = value[-1] not in "Zz" and "+" not in value and "-" not in value[10:]
        try:
            seconds = parse_time(value + "Z" if local else value)
        except ValueError:
            return None, False
    else:
        seconds = _number(value) or 0.0
        seconds /= 1000 if seconds >= LATEST_S else 1
    return (seconds, local) if _CLOCK_SET_S <= seconds < LATEST_S else (None, False)
