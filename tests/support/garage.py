"""A garage of 22 kW with realistic cars, in which Gridflock and equal sharing are compared."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.settings import Settings
from gridflockd.control.signals.intervals import Intervals
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging
from gridflockd.offline.score import score
from gridflockd.replay import policies
from gridflockd.replay.cars import realistic
from gridflockd.replay.closed_loop import METER_S, drive

from . import realdata

HOUR = 3600
SITES = {
    "garage": {"limit_kw": 22},
    "a": {"limit_kw": 11, "parent": "garage"},
    "b": {"limit_kw": 17.25, "parent": "garage"},
}
RATINGS_KW = (3.68, 7.36, 11.0)
# Hours by which each of n cars leaves before its stated time, given a number for each one's driver.
PATTERNS = {
    "on-time": lambda random, n, _: np.zeros(n),
    "late": lambda random, n, _: -random.uniform(0, 2, n),
    "far-earlier": lambda random, n, _: random.exponential(3, n) * (random.random(n) < 0.75),
    "habits": lambda random, n, driver: (driver % 3 == 0) * random.uniform(2, 4, n),
    "daytime": lambda random, n, _: random.uniform(0, 1.5, n) * (random.random(n) < 0.5),
}


class Contest(NamedTuple):
    missed: float
    missed_by_sharing: float
    missed_by_blind_sharing: float
    short: int
    short_by_sharing: int
    cost_ratio: float | None
    load_ratio: float
    changes: float
    blips: float
    excused_overload_s: float
    overload_s: float


def sessions(data_dir, name, start, days):
    end = (date.fromisoformat(start) + timedelta(days)).isoformat()
    log = realdata.trondheim(data_dir, start, end)
    stay_s = log.departure_s - log.arrival_s
    return log.take((np.array(log.site) == name) & (stay_s > HOUR / 2) & (log.energy_kwh > 0.5))


def day_and_night(log):
    """0.30 from 06:00 to 22:00 and 0.10 otherwise, from a day before to four days after the log."""
    start_s = np.arange(log.arrival_s[0] // HOUR - 24, log.departure_s.max() // HOUR + 96) * HOUR
    hours = np.array([datetime.fromtimestamp(s, realdata.OSLO).hour for s in start_s])
    return Intervals(start_s, start_s + HOUR, np.where((hours >= 6) & (hours < 22), 0.3, 0.1))


def case_of(log, run, seed, *, anonymous=False):
    """Each driver has one car and one circuit. No session needs more than its car can take."""
    random = np.random.default_rng([seed, 1])
    drivers = np.unique(log.driver, return_inverse=True)[1]
    rated_kw = random.choice(RATINGS_KW, drivers.max() + 1)[drivers]
    circuits = random.choice(["a", "b"], drivers.max() + 1)[drivers].tolist()
    if run == "daytime":
        log = replace(log, departure_s=np.minimum(log.departure_s, log.arrival_s + 5 * HOUR))
    stay_s = log.departure_s - log.arrival_s
    energy_kwh = np.minimum(log.energy_kwh, 0.7 * rated_kw * stay_s / HOUR)
    log = replace(log, site=circuits, power_kw=rated_kw, energy_kwh=energy_kwh)
    if run in PATTERNS:
        early_s = np.maximum(PATTERNS[run](random, len(log), drivers) * HOUR, -stay_s / 4)
        log = replace(log, stated_departure_s=log.departure_s + early_s.round())
    log, traits = realistic(replace(log, driver=[]) if anonymous else log, seed)
    signals = {} if run == "flat" else {"price": day_and_night(log)}
    return Case(Settings(timezone="Europe/Oslo", sites=SITES), log, signals), traits


def contest(log, run, seed, *, anonymous=False):
    case, traits = case_of(log, run, seed, anonymous=anonymous)
    driven = drive(case, traits, known_prices=True, seed=seed)
    assert not driven.faults, driven.faults
    ours = score(case, driven.charging)
    theirs = score(case, policies.equal_sharing(case, traits))
    blind = score(case, policies.blind_sharing(case, traits))
    per_kwh = [result.cost and result.cost / result.delivered_kwh for result in (ours, theirs)]
    changes_s = [changes(car) for car in driven.cars]
    lost_s = np.array(driven.lost_s)
    overloads = {True: [0.0], False: [0.0]}
    for start_s, end_s in overloaded(case, driven.charging):
        excused = bool(((lost_s <= start_s) & (lost_s > start_s - 30 * METER_S)).any())
        overloads[excused].append(end_s - start_s)
    return Contest(
        ours.shortfall_kwh / ours.requested_kwh,
        theirs.shortfall_kwh / theirs.requested_kwh,
        blind.shortfall_kwh / blind.requested_kwh,
        ours.sessions_short,
        theirs.sessions_short,
        per_kwh[0] and per_kwh[0] / per_kwh[1],
        ours.squared_load / theirs.squared_load,
        float(np.mean([len(each) for each in changes_s])),
        float(np.mean([(np.diff(each) < 59.99).any() for each in changes_s])),
        max(overloads[True]),
        max(overloads[False]),
    )


def changes(car):
    """When a car's offer moved by more than a watt."""
    moments_s, powers_kw = np.array(car.offers).reshape(-1, 2).T
    return moments_s[abs(np.diff(powers_kw, prepend=0)) > 0.001]


def overloaded(case, charging):
    """Each stretch of time in which the cars really drew more than a limit."""
    circuits = case.circuits
    for circuit, room_kw in enumerate(circuits.room_kw):
        inside = np.array([circuit in dict(path) for path in circuits.paths])
        own = Charging(*(column[inside[charging.session]] for column in charging))
        times_s, load_kw = own.load(np.array([case.start_s, case.end_s]))
        steps = np.diff(np.concatenate([[0], load_kw > room_kw + 1e-4, [0]]))
        yield from zip(times_s[steps > 0], times_s[steps < 0], strict=True)
