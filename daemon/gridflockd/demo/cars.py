"""A car as the demo simulates it. It knows nothing of the planner but its setpoints."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridflockd.control.base.times import format_time, parse_time


class Draw(NamedTuple):
    """Constant power over [start_s, end_s)."""

    start_s: float
    end_s: float
    power_kw: float

    @property
    def energy_kwh(self) -> float:
        return self.power_kw * (self.end_s - self.start_s) / 3600


@dataclass(frozen=True)
class Stay:
    id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    power_kw: float
    min_power_kw: float = 0.0
    site: str | None = None

    def uncontrolled(self) -> Draw:
        """Full power from the moment of plugging in."""
        full_s = self.arrival_s + 3600 * self.energy_kwh / self.power_kw
        return Draw(self.arrival_s, min(full_s, self.departure_s), self.power_kw)


@dataclass
class Car:
    """Follows `schedule` until `valid_until`, then `fallback_kw`, and stops when it is full."""

    stay: Stay
    drawn: list[Draw] = field(default_factory=list)
    total_kwh: float = 0.0
    _orders: list[Draw] = field(default_factory=list)

    def registration(self) -> dict[str, Any]:
        stay = self.stay
        return {
            "arrival": format_time(stay.arrival_s),
            "departure": format_time(stay.departure_s),
            "energy_kwh": stay.energy_kwh,
            "power_kw": stay.power_kw,
            "min_power_kw": stay.min_power_kw,
            **({"site": stay.site} if stay.site else {}),
        }

    def reading(self, now: float) -> dict[str, Any]:
        """The meter's register, and the power drawn just before `now`."""
        running = self.drawn and self.drawn[-1].end_s >= now
        power_kw = self.drawn[-1].power_kw if running else 0.0
        return {"at": format_time(now), "total_kwh": self.total_kwh, "power_kw": power_kw}

    def obey(self, setpoint: dict[str, Any] | None) -> None:
        """None is a cleared setpoint."""
        self.follow([] if setpoint is None else list(self._read(setpoint)))

    def follow(self, orders: list[Draw]) -> None:
        self._orders = orders

    def _read(self, setpoint: dict[str, Any]) -> Iterator[Draw]:
        expiry_s = parse_time(setpoint["valid_until"])
        for step in setpoint["schedule"]:
            end_s = min(parse_time(step["end"]), expiry_s)
            yield Draw(parse_time(step["start"]), end_s, step["power_kw"])
        yield Draw(expiry_s, self.stay.departure_s, setpoint["fallback_kw"])

    def charge(self, start_s: float, end_s: float) -> None:
        """Let time pass under the present setpoint."""
        for order in self._orders:
            power_kw = min(order.power_kw, self.stay.power_kw)
            if power_kw <= 0:
                continue
            since_s = max(order.start_s, start_s, self.stay.arrival_s)
            full_s = since_s + 3600 * (self.stay.energy_kwh - self.total_kwh) / power_kw
            until_s = min(order.end_s, end_s, full_s, self.stay.departure_s)
            if until_s > since_s:
                self.drawn.append(Draw(since_s, until_s, power_kw))
                self.total_kwh += self.drawn[-1].energy_kwh
