"""Single values of a payload. Each reader takes anything, and gives None for what is unusable."""

from typing import Any

from gridflockd.control.base.times import format_time, parse_time
from gridflockd.ocpp.wire.frames import Payload

MAX_TEXT = 128

_LARGEST_NUMBER = 1e15
_CLOCK_AHEAD_S = 300.0
_OLDEST_S = 366 * 86_400.0


def text(value: object, most: int = MAX_TEXT) -> str | None:
    """Trimmed, cut to length and printable, so that it can be stored and logged."""
    if not isinstance(value, str | int):
        return None
    short = str(value).strip()[:most]
    return (short if short.isprintable() else "".join(filter(str.isprintable, short))) or None


def number(value: Any) -> float | None:
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if abs(found) < _LARGEST_NUMBER and not isinstance(value, bool) else None


def positive(value: object) -> float | None:
    found = number(value)
    return found if found is not None and found > 0 else None


def whole(value: object) -> int | None:
    found = number(value)
    return int(found) if found is not None and found.is_integer() else None


def table(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def tables(value: object) -> list[Payload]:
    """A list of objects. A lone object counts as a list of one."""
    listed = value if isinstance(value, list) else [value]
    return [each for each in listed if isinstance(each, dict)]


def moment(value: object) -> float | None:
    try:
        return parse_time(value)
    except ValueError:
        return None


def past_moment(value: object, now: float) -> float | None:
    """A station's timestamp, unless it has no offset or comes from a clock that was never set."""
    found = moment(value)
    if found is None or not now - _OLDEST_S < found < now + _CLOCK_AHEAD_S:
        return None
    return min(found, now)


def stamp(seconds: float) -> str:
    """Whole seconds in UTC, which every station reads."""
    return format_time(int(seconds))
