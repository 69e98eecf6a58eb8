"""What devices can ask of the controller, as numbers. Times are Unix seconds."""

from typing import NamedTuple

_SHOWN_CHARACTERS = 40

MAX_PRIORITY = 1_000_000


class Rejected(ValueError):
    """A message was refused and changed nothing. The text starts with the field at fault."""


class Registration(NamedTuple):
    """Windows are (start, end). A start of None is now, or the session's arrival if it has one."""

    windows: tuple[tuple[float | None, float], ...]
    energy_kwh: float
    power_kw: float
    min_power_kw: float = 0.0
    site: str | None = None
    priority: int = 0
    session_id: str | None = None
    sent_at: float | None = None
    efficiency: float | None = None


class Reading(NamedTuple):
    """A meter's cumulative register at a moment."""

    at: float
    total_kwh: float
    power_kw: float | None = None


def shown(text: str) -> str:
    """A sender's own words, made short and printable enough for a reason or a log."""
    short = text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."
    return short if short.isprintable() else ascii(short)
