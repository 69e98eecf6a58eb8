"""The demo's made-up night: a neighbourhood with four garages, its demand and its prices."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from gridflockd.control.base.settings import SiteSettings
from gridflockd.demo.cars import Stay
from gridflockd.demo.outcome import Curve

FIRST_HOUR = 16
HOURS = 17
STEP_S = 900

# Hour by hour from midnight.
_PRICE_PER_KWH = (
    *(0.17, 0.14, 0.12, 0.11, 0.13, 0.16, 0.22, 0.29, 0.31, 0.27, 0.23, 0.20),
    *(0.18, 0.18, 0.20, 0.24, 0.30, 0.37, 0.41, 0.38, 0.32, 0.27, 0.23, 0.19),
)
_DEMAND_KW_PER_HOME = (
    *(0.66, 0.55, 0.49, 0.47, 0.48, 0.56, 0.78, 1.06, 1.10, 0.96, 0.88, 0.86),
    *(0.90, 0.86, 0.84, 0.92, 1.14, 1.44, 1.60, 1.54, 1.38, 1.22, 1.02, 0.82),
)
_LIMIT_KW_PER_HOME = 2.4
_SHARE_OUT_AGAIN = 0.15
# name: (share of the cars, kW of limit per car)
_GARAGES = {"harbour": (0.35, 2.2), "hillside": (0.3, 1.8), "mill": (0.2, 2.6), "school": (0.15, 3)}


@dataclass(frozen=True)
class Night:
    start_s: float
    stays: list[Stay]
    demand: Curve
    price: Curve
    limit_kw: float
    sites: dict[str, SiteSettings]

    @property
    def steps_s(self) -> list[float]:
        return [self.start_s + step * STEP_S for step in range(HOURS * 3600 // STEP_S + 1)]


def make_night(cars: int, today: datetime) -> Night:
    """The same night every time, starting on the afternoon of `today`."""
    start_s = today.replace(hour=FIRST_HOUR, minute=0, second=0, microsecond=0).timestamp()
    # Two days of signals, so that the horizon never runs past them.
    hours = FIRST_HOUR + np.arange(0, 48, STEP_S / 3600)
    demand_kw = cars * np.interp(hours, np.arange(24) + 0.375, _DEMAND_KW_PER_HOME, period=24)
    price = np.array(_PRICE_PER_KWH)[hours.astype(int) % 24]
    sites = {
        name: SiteSettings(limit_kw=max(11, round(cars * share * limit_kw)))
        for name, (share, limit_kw) in _GARAGES.items()
    }
    return Night(
        start_s,
        _stays(cars, start_s),
        Curve(start_s, STEP_S, demand_kw.round(1)),
        Curve(start_s, STEP_S, price),
        round(cars * _LIMIT_KW_PER_HOME),
        sites,
    )


def _stays(cars: int, start_s: float) -> list[Stay]:
    random = np.random.default_rng(1)

    def on_a_step(hour: float) -> float:
        return start_s + STEP_S * round((hour - FIRST_HOUR) * 3600 / STEP_S)

    last_of_garage = cars * np.cumsum([share for share, _ in _GARAGES.values()])
    stays = []
    for number in range(cars):
        arrival_h = float(np.clip(random.normal(18.3, 1.4), FIRST_HOUR, 23))
        departure_h = float(np.clip(random.normal(31.2, 0.9), 29, FIRST_HOUR + HOURS))
        if random.random() < _SHARE_OUT_AGAIN:
            departure_h = arrival_h + random.uniform(2, 5)
        power_kw = float(random.choice([3.7, 7.4, 11.0], p=[0.2, 0.5, 0.3]))
        most_kwh = 0.5 * power_kw * (departure_h - arrival_h)
        stay = Stay(
            id=f"car-{number + 1:03d}",
            arrival_s=on_a_step(arrival_h),
            departure_s=on_a_step(departure_h),
            energy_kwh=round(min(3 + random.gamma(2.5, 4.4), most_kwh), 1),
            power_kw=power_kw,
            min_power_kw=1.4,
            site=list(_GARAGES)[int(np.searchsorted(last_of_garage, number + 0.5))],
        )
        stays.append(stay)
    return stays
