"""What devices can ask of the controller, as numbers. Times are Unix seconds."""

from itertools import zip_longest
from typing import NamedTuple

_SHOWN_CHARACTERS = 40

MAX_PRIORITY = 1_000_000


class Rejected(ValueError):
    """A message was refused and changed nothing. The text starts with the field at fault."""


class Registration(NamedTuple):
    """Windows are (start, end). A start of None is now, or the session's arrival if it has one."""

    windows: tuple[tuple[float | None, float], ...]
    energy_kwh: float | None
    """None if the target is a state of charge."""
    power_kw: float
    min_power_kw: float = 0.0
    site: str | None = None
    priority: int = 0
    session_id: str | None = None
    sent_at: float | None = None
    efficiency: float | None = None
    driver: str | None = None
    departure_guessed: bool = False
    reserve_kwh: float = 0.0
    precondition_minutes: float = 0.0
    capacity_kwh: float | None = None
    soc_percent: float | None = None
    target_soc_percent: float | None = None
    phases: tuple[str, ...] = ()
    confirms: bool = False
    energy_guessed: bool = False
    discharge_kw: float = 0.0
    """With this it is a battery, which is stationary if its window ends at `times.LATEST_S`."""
    min_soc_percent: float | None = None
    wear_per_kwh: float = 0.0


class Reading(NamedTuple):
    """What a meter shows. Without `at` it was taken on receipt."""

    at: float | None
    total_kwh: float | None
    power_kw: float | None = None
    soc_percent: float | None = None
    local: bool = False
    """`at` came without a time zone, and has been read as UTC."""


class Measurement(NamedTuple):
    """What a site's meter shows now. Currents are those of L1, L2 and L3, or none."""

    power_kw: float | None
    current_a: tuple[float | None, ...] = ()

    def over(self, other: "Measurement | None") -> "Measurement":
        """With its gaps filled from another."""
        if other is None:
            return self
        pairs = zip_longest((self.power_kw, *self.current_a), (other.power_kw, *other.current_a))
        power_kw, *current_a = (theirs if mine is None else mine for mine, theirs in pairs)
        return Measurement(power_kw, tuple(current_a))


class Confirmation(NamedTuple):
    """A gateway's word that a charger has accepted a setpoint, or why it does not follow them."""

    sequence: int | None = None
    fault: str | None = None
    reserve_kw: float | None = None


class Wish(NamedTuple):
    """A driver's or an operator's change to a session. None leaves a thing as it is."""

    departure: float | None = None
    energy_kwh: float | None = None
    charge_now: bool | None = None
    session_id: str | None = None


def shown(text: str) -> str:
    """A sender's own words, made short and printable enough for a reason or a log."""
    short = text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."
    return short if short.isprintable() else ascii(short)
