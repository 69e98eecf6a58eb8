"""Random fleets in a Simulation, and a per-device LP that knows only what crossed the wire."""

import json
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog

from control.rig import HOUR, START, iso, pieces, seconds
from gridflockd.simulation import Simulation

HOURS = 8
SITES = {"feeder": None, "east": "feeder", "west": "feeder", "yard": None}
PHASES = [["L1"], ["L2"], ["L1", "L2"], ["L1", "L2", "L3"]]
LIMIT_A = 20


@dataclass
class Car:
    site: str | None
    windows: list
    energy_kwh: float
    power_kw: float
    efficiency: float


class Case:
    """Times are hours from START. Limits step every hour, and so do prices."""

    def __init__(self, seed, *, priced=True, limited=True, lines=False, billed=False, **settings):
        random = self.random = np.random.default_rng(seed)
        self.price = random.choice(np.arange(1, 30), HOURS, replace=False) / 100
        self.priced = priced
        most = {"feeder": 22, "east": 14, "west": 11, "yard": 9, None: 30} if limited else {}
        self.limits = {
            site: random.uniform(0.4, 1, HOURS).round(2) * kw for site, kw in most.items()
        }
        self.cars = {f"car-{number}": self._car() for number in range(random.integers(3, 10))}
        sites = {name: {"parent": parent} for name, parent in SITES.items()}
        self.phases = {name: PHASES[random.integers(4)] for name in self.cars} if lines else {}
        if lines:
            sites["feeder"]["limit_a"] = LIMIT_A
        self.daemon, self.now, self.held = Simulation({"sites": sites} | settings), 0.0, {}
        self._drawn, self._since = {}, START
        if priced:
            self.signal("signals/price", np.resize(self.price, 72))
        if billed:  # At the fleet's prices, so that the LP's costs stay true.
            self.signal("sites/west/price", np.resize(self.price, 72))
        for site, limit_kw in self.limits.items():
            self.signal("signals/limit" if site is None else f"sites/{site}/limit", limit_kw)
        for name in self.cars:
            self.register(name)
        self.advance(0)

    def _car(self):
        random = self.random
        times = np.sort(random.choice(HOURS * 12, 4, replace=False) + 1) / 12
        times[0] *= random.random() < 0.4
        windows = times.reshape(2, 2) if random.random() < 0.3 else times[[0, 3]][None]
        power_kw = random.choice([3.7, 7.4, 11])
        energy_kwh = round(np.diff(windows).sum() * power_kw * random.uniform(0.1, 0.6), 2)
        site = [*SITES, None][random.integers(5)]
        return Car(site, windows.tolist(), energy_kwh, power_kw, random.choice([1, 0.9]))

    def send(self, topic, body):
        acks = self.daemon.send(f"gridflock/{topic}", json.dumps(body).encode(), at(self.now))
        assert all(json.loads(ack)["status"] == "accepted" for _, ack in acks), acks

    def signal(self, topic, values, each=1.0):
        spans = pairwise(iso(at(each * step)) for step in range(len(values) + 1))
        steps = zip(spans, values, strict=True)
        self.send(topic, [{"start": a, "end": b, "value": v} for (a, b), v in steps if v == v])

    def register(self, name):
        car = self.cars[name]
        windows = [{"start": iso(at(a)), "end": iso(at(b))} for a, b in car.windows]
        phases = {"phases": self.phases[name]} if self.phases else {}
        self.send(f"devices/{name}/register", vars(car) | {"windows": windows} | phases)

    def advance(self, hours):
        """Live until then."""
        now = at(self.now)
        while True:
            self._drawn, self._since = {name: self._by(name, now) for name in self.held}, now
            told = self.daemon.advance(now)
            # A large fleet keeps changes that lie far ahead for its next renewal.
            self.daemon._controller.republish_all(now)
            for topic, payload in told + self.daemon.advance(now):
                self.held[topic.split("/")[2]] = pieces(json.loads(payload)) if payload else []
            if now >= at(hours):
                self.now = hours
                return
            now = min(self.daemon.next_due(now), at(hours))

    def planned_kwh(self, start, end, names=None):
        start, end = at(max(start, self.now)), at(max(end, self.now))
        return sum(self._by(name, end) - self._by(name, start) for name in names or self.held)

    def _by(self, name, moment):
        """What a car has drawn by then. It takes nothing of an offer beyond its need."""
        car, since = self.cars[name], self._since
        kws = sum(kw * max(min(b, moment) - max(a, since), 0) for a, b, kw in self.held[name])
        return min(self._drawn.get(name, 0) + kws / HOUR, car.energy_kwh / car.efficiency)


def at(hours):
    return START + round(float(hours) * HOUR, 3)


def hours_of(span):
    return (seconds(span["start"]) - START) / HOUR, (seconds(span["end"]) - START) / HOUR


class Lp:
    """One variable for each car and interval, in kWh drawn, and a last one for a constant power.

    Each car gets what it has been promised, within its stated windows and every limit.
    """

    def __init__(self, case, cuts=()):
        self.case, cars = case, list(case.cars.values())
        stays = [time for car in cars for window in car.windows for time in window]
        edges = np.concatenate([np.arange(HOURS + 1), stays, cuts, [case.now]])
        self.edges = np.unique(edges.clip(case.now, HOURS).round(9))
        self.hours, self.middle = np.diff(self.edges), (self.edges[1:] + self.edges[:-1]) / 2
        self.cars, self.each = len(cars), np.eye(len(self.hours))
        present = [sum(self.inside(*window) for window in car.windows) for car in cars]
        most = np.array([[car.power_kw] for car in cars]) * present * self.hours
        self.bounds = [(0, kwh) for kwh in most.ravel()] + [(0, 1e6)]
        self.rows, self.most = [], []
        for site, limit_kw in case.limits.items():
            below = [site in (None, car.site, SITES.get(car.site)) for car in cars]
            self.rows += [self.row(interval, below) for interval in self.each]
            self.most += list(limit_kw[self.middle.astype(int)] * self.hours)
        for line in PHASES[3] if case.phases else ():
            fed = ["feeder" in (car.site, SITES.get(car.site)) for car in cars]
            share = np.array([(line in own) / len(own) for own in case.phases.values()]) * fed
            self.rows += [self.row(interval, share) for interval in self.each]
            self.most += list(LIMIT_A * 0.23 * self.hours)
        for one, name in zip(np.eye(len(cars)), case.cars, strict=True):
            self.equal(self.row(self.hours > 0, one), case.planned_kwh(0, HOURS, [name]), 2e-5)

    def inside(self, start, end):
        return 1.0 * ((start < self.middle) & (self.middle < end))

    def row(self, intervals, cars=None, constant=0.0):
        return np.append(
            np.outer(np.ones(self.cars) if cars is None else cars, intervals), constant
        )

    def equal(self, row, value, rounding):
        self.rows += [row, -row]
        self.most += [value + rounding, rounding - value]

    def least(self, row):
        result = linprog(row, self.rows, self.most, bounds=self.bounds)
        assert result.success, result.message
        return result.fun

    def range_kwh(self, *spans):
        row = self.row(sum(self.inside(*span) for span in spans))
        return self.least(row), -self.least(-row)

    def turn(self, edges, sign):
        """The most that every slot can be moved from the plan, and what that adds to the cost."""
        case, price = self.case, self.case.price[self.middle.astype(int)]
        for start, end in pairwise(edges):
            row = self.row(self.inside(start, end), constant=-sign * (end - start))
            self.equal(row, case.planned_kwh(start, end), 1e-6)
        power_kw = -self.least(self.row(0 * self.hours, constant=-1))
        self.bounds[-1] = (max(power_kw - 1e-6, 0), 1e6)
        planned = sum(
            each * case.planned_kwh(hour, hour + 1) for hour, each in enumerate(case.price)
        )
        return power_kw, self.least(self.row(price)) - planned
