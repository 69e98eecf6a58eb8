"""A transaction's energy and power, from meters that mislabel, restart and go quiet."""

from dataclasses import dataclass
from typing import NamedTuple

from gridflockd.ocpp.wire.samples import Sample

# A register that gains more than this, beyond what the time allows, counts something else.
_LARGEST_LEAP_KWH = 300.0
_LIVE_S = 90.0
_STEADY_LAG_S = 5.0
_COARSEST_KWH = 0.1
_STILL_S = 300.0
_THOUSANDFOLD = (300, 3000)


class Draw(NamedTuple):
    """The mean power since a moment. `least_kw` allows for the register's resolution."""

    since: float
    power_kw: float
    least_kw: float


@dataclass(slots=True)
class Meter:
    """Registers are as the station labels them; `scale` is 1000 once that has proved wrong.

    `at` is the latest sample's time by the station's clock, and `heard_at` when it came.
    """

    started_at: float
    start_kwh: float | None
    energy_kwh: float = 0.0
    power_kw: float | None = None
    soc_percent: float | None = None
    first_soc_percent: float | None = None
    at: float | None = None
    heard_at: float | None = None
    is_live: bool = False
    first: tuple[float, float] | None = None
    last_kwh: float = 0.0
    gained_kwh: float = 0.0
    stray_kwh: float | None = None
    resolution_kwh: float = _COARSEST_KWH
    scale: float = 1.0
    by_power_kwh: float = 0.0
    mark: tuple[float, float] | None = None

    @property
    def is_counted(self) -> bool:
        """Whether anything has been measured that tells the energy."""
        return self.first is not None or self.energy_kwh > 0

    def read(self, sample: Sample, now: float, rated_kw: float, volts: float) -> Draw | None:
        """Take in a sample, unless it is older than the last. Returns what the car draws now."""
        if self.start_kwh is None and sample.at <= self.started_at:
            self.start_kwh = sample.register_kwh
        if self.at is not None and self.heard_at is not None:
            if sample.at < self.at:
                return None
            steady = abs(now - self.heard_at - (sample.at - self.at)) < _STEADY_LAG_S
            self.is_live = now - sample.at < _LIVE_S or (steady and sample.at > self.at)
        else:
            self.is_live = now - sample.at < _LIVE_S
        power_kw = sample.power_kw
        if power_kw is None and sample.currents_a:
            power_kw = sum(sample.currents_a.values()) * volts / 1000
        hours = 0.0 if self.at is None else (sample.at - self.at) / 3600
        self.by_power_kwh += hours * ((self.power_kw or 0.0) + (power_kw or 0.0)) / 2
        self.at, self.heard_at, self.power_kw = sample.at, now, power_kw
        if sample.soc_percent is not None:
            self.soc_percent = sample.soc_percent
            if self.first_soc_percent is None:
                self.first_soc_percent = sample.soc_percent
        if sample.register_kwh is not None:
            self._count(sample.register_kwh, sample.at, rated_kw)
        elif self.first is None:
            self.energy_kwh = self.by_power_kwh
        return self._draw(now, rated_kw) if self.is_live else None

    def stop(self, register_kwh: float, at: float, rated_kw: float) -> None:
        """The closing register belongs with the opening one, whatever the samples counted."""
        start_kwh = self.start_kwh
        if start_kwh is not None and self._fits(register_kwh - start_kwh, at, rated_kw):
            self.energy_kwh = register_kwh - start_kwh or self.energy_kwh
        elif self.first is not None:
            self._count(register_kwh, at, rated_kw)

    def _fits(self, gain_kwh: float, at: float, rated_kw: float) -> bool:
        return 0 <= gain_kwh <= _LARGEST_LEAP_KWH + rated_kw * abs(at - self.started_at) / 3600

    def _count(self, register_kwh: float, at: float, rated_kw: float) -> None:
        """A drop or a leap counts for nothing, and is a new count only if the next one follows."""
        if self.first is None:
            self.first, self.last_kwh, self.by_power_kwh = (at, register_kwh), register_kwh, 0.0
        for origin_kwh in (self.last_kwh, self.stray_kwh):
            if origin_kwh is not None and self._fits(register_kwh - origin_kwh, at, rated_kw):
                gain_kwh = register_kwh - origin_kwh
                self.gained_kwh += gain_kwh
                self.resolution_kwh = min(self.resolution_kwh, gain_kwh or _COARSEST_KWH)
                self.last_kwh, self.stray_kwh = register_kwh, None
                break
        else:
            self.stray_kwh = register_kwh
        if self.gained_kwh > 0 and self.by_power_kwh > 0:
            ratio = self.by_power_kwh / self.gained_kwh
            self.scale = 1000.0 if _THOUSANDFOLD[0] < ratio < _THOUSANDFOLD[1] else 1.0
        self.energy_kwh = self._before(*self.first, rated_kw) + self.gained_kwh * self.scale

    def _before(self, at: float, first_kwh: float, rated_kw: float) -> float:
        """What was drawn before the first sample, whose register may count this session only."""
        first_kwh *= self.scale
        if self.start_kwh is None:
            return 0.0
        if self._fits(first_kwh - self.start_kwh, at, rated_kw):
            return first_kwh - self.start_kwh
        possible_kwh = rated_kw * (at - self.started_at) / 3600 + _COARSEST_KWH
        return first_kwh if first_kwh <= possible_kwh else 0.0

    def _draw(self, now: float, rated_kw: float) -> Draw | None:
        """A meter that gives no power is judged once its register has moved a few steps."""
        if self.power_kw is not None:
            return Draw(now, self.power_kw, self.power_kw)
        then, then_kwh = self.mark = self.mark or (now, self.energy_kwh)
        gain_kwh, hours = self.energy_kwh - then_kwh, (now - then) / 3600
        if hours <= 0 or (gain_kwh < 3 * self.resolution_kwh and now - then < _STILL_S):
            return None
        self.mark = (now, self.energy_kwh)
        least_kw = max(gain_kwh - self.resolution_kwh, 0.0) / hours
        return (
            Draw(then, min(gain_kwh / hours, rated_kw), least_kw)
            if least_kw < 2 * rated_kw
            else None
        )
