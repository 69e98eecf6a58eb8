"""What the controller hands to its adapters to store, publish or log. Times are Unix seconds."""

from typing import Any, NamedTuple


class Record(NamedTuple):
    """A piece of state to store under (kind, key). A value of None deletes it."""

    kind: str
    key: str
    value: dict[str, Any] | None


class Finished(NamedTuple):
    """A session that has ended. Energies are stored energy, except `drawn_kwh`."""

    device: str
    session_id: str
    site: str | None
    arrival: float
    departure: float
    ended_at: float
    energy_kwh: float
    delivered_kwh: float
    drawn_kwh: float
    shortfall_kwh: float
    power_kw: float


class Rejection(NamedTuple):
    """A refused message."""

    topic: str
    reason: str


class Setpoint(NamedTuple):
    """What one device is told. The schedule holds (start, end, kW); `ended` marks the last."""

    device: str
    gateway: str | None
    session_id: str
    power_kw: float
    schedule: tuple[tuple[float, float, float], ...]
    valid_until: float
    expiry_kw: float
    shortfall_kwh: float
    plan_id: int
    ended: bool
    sequence: int | None = None
    """What to confirm, for a device whose gateway confirms."""
    amperes_per_kw: float | None = None
    """On each of the device's lines, where it has named them."""
