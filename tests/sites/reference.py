"""Random sites with lines, tariffs and batteries, and the same per device in cvxpy.

Nothing here uses the library's own tables: currents follow from the names of the phases.
"""

from dataclasses import dataclass, field, replace
from itertools import permutations

import cvxpy as cp
import numpy as np

import gridflock
from gridflock import Batteries, Devices, Fleet, Horizon, Policy, Site, Steps

ONE, TWO, THREE = ["L1", "L2", "L3"], ["L1L2", "L2L3", "L1L3"], ["L1L2L3"]
BETWEEN = ["L1-L2", "L2-L3", "L1-L3"]
NO_BATTERIES = Batteries([], [], [], [], [], [], [], [])


def amperes_per_kw(phases, rated_kw, voltage=230.0):
    """On each line: the most, and the least."""
    if phases is None:
        small = 1000 * rated_kw <= 45 * voltage
        if small or voltage < 200:
            return np.full(3, 1000 / voltage / (1 if small else 3**0.5)), np.zeros(3)
        phases = "L1L2L3"
    on = np.array([line in phases for line in ONE])
    each = on * 1000 / voltage / (3**0.5 if "-" in phases else on.sum())
    return each, each


def at(series, hours, edges):
    if isinstance(series, Steps):
        return series.at(hours)
    slot = np.searchsorted(edges, hours, side="right") - 1
    return np.broadcast_to(np.asarray(series, float), len(edges) - 1)[slot]


def on_lines(given, hours, edges):
    each = given if isinstance(given, list) else [given] * 3
    return np.array([at(series, hours, edges) for series in each])


@dataclass
class Case:
    arrival: np.ndarray
    departure: np.ndarray
    energy: np.ndarray
    rated: np.ndarray
    horizon: Horizon
    sites: dict
    site: list
    phases: list
    minimum: np.ndarray | float = 0.0
    priority: np.ndarray | float = 0
    batteries: Batteries = NO_BATTERIES
    battery_site: list = field(default_factory=list)
    battery_phases: list = field(default_factory=list)

    def schedule(self, running=None, target_kw=None, **policy):
        return gridflock.schedule(
            Fleet(self.arrival, self.departure, self.energy, self.rated),
            self.horizon,
            sites=self.sites,
            devices=Devices(self.site, self.minimum, self.priority, 1.0, self.phases),
            policy=Policy(**policy),
            running=running,
            target_kw=target_kw,
            batteries=self.batteries,
        )

    @property
    def edges(self):
        return np.asarray(self.horizon.edges_h, float)

    def path(self, site):
        return [None] if site is None else [site, *self.path(self.sites[site].parent)]

    def times(self, *more):
        found = [self.edges, self.arrival, self.departure, *more]
        found += [self.batteries.arrival_h, self.batteries.departure_h]
        for holder in (self.horizon, *self.sites.values()):
            for value in vars(holder).values():
                each = value if isinstance(value, list) else [value]
                found += [series.start_h for series in each if isinstance(series, Steps)]
        return np.unique(np.concatenate(found).clip(0, self.edges[-1]))

    def demand(self, site, hours):
        """In kW, and in amperes on each line, in and below the site."""
        kw, amperes = 0 * hours, np.zeros((3, len(hours)))
        for name, holder in {None: self.horizon, **self.sites}.items():
            if site in self.path(name):
                own, given = (
                    at(holder.demand_kw, hours, self.edges),
                    getattr(holder, "demand_a", None),
                )
                kw = kw + own
                amperes += own / 0.69 if given is None else on_lines(given, hours, self.edges)
        return kw, amperes

    def limits(self, hours):
        """For each limit: what a kW drawn and a kW fed by each member take, and the room."""
        rated = np.append(
            self.rated, np.maximum(self.batteries.charge_kw, self.batteries.discharge_kw)
        )
        wired = [
            amperes_per_kw(*each)
            for each in zip(self.phases + self.battery_phases, rated, strict=True)
        ]
        most, least = np.array(wired).reshape(-1, 2, 3).transpose(1, 2, 0)
        for name, holder in {None: self.horizon, **self.sites}.items():
            below = 1.0 * np.array([name in self.path(s) for s in self.site + self.battery_site])
            kw, amperes = self.demand(name, hours)
            yield below, -below, at(holder.limit_kw, hours, self.edges) - kw
            if holder.export_limit_kw is not None:
                yield -below, below, at(holder.export_limit_kw, hours, self.edges) + kw
            if getattr(holder, "limit_a", None) is not None:
                for k, limit in enumerate(on_lines(holder.limit_a, hours, self.edges)):
                    yield below * most[k], -below * least[k], limit - amperes[k]
                    yield 0 * below, below * most[k], limit + amperes[k]
            if getattr(holder, "imbalance_a", None) is not None:
                for a, b in permutations(range(3), 2):
                    drawn, fed = (most[a] - least[b]).clip(0), (most[b] - least[a]).clip(0)
                    yield below * drawn, below * fed, holder.imbalance_a - amperes[a] + amperes[b]

    def bill(self, site):
        for name in self.path(site)[:-1]:
            own = self.sites[name]
            if own.flat or not own.price is own.export_price is own.peak_price is None:
                return name
        return None

    def prices(self, bill):
        own = self.horizon if bill is None else self.sites[bill]
        price = export = own.price
        if price is None and bill is not None:
            price, export = self.prices(self.bill(own.parent))
        return price, export if own.export_price is None else own.export_price


def assert_executable(case, result):
    """Sample every stretch between two events by brute force."""
    both = result.segments, result.battery_segments
    times = case.times(*(s.start_h for s in both), *(s.end_h for s in both))
    hours, middles = np.diff(times), (times[:-1] + times[1:]) / 2
    hours, middles = hours[hours > 3e-9], middles[hours > 3e-9]
    cars, stores = (np.array([s.at(hour) for hour in middles]).T for s in both)
    there = (case.arrival[:, None] < middles) & (middles < case.departure[:, None])
    assert (cars <= case.rated[:, None] * there + 1e-9).all()
    assert ((cars == 0) | (cars >= np.reshape(case.minimum, (-1, 1)) - 1e-9)).all()
    assert (cars @ hours <= case.energy + 1e-6).all()
    assert_batteries_follow(
        case.batteries, stores * hours, middles - hours / 2, middles + hours / 2
    )
    power = np.vstack((cars, stores))
    for drawn, fed, room in case.limits(middles):
        assert (drawn @ power.clip(0) + fed @ (-power).clip(0) <= room.clip(0) + 1e-5).all()


def assert_batteries_follow(b, drawn_kwh, starts, ends):
    there = (
        np.minimum(b.departure_h[:, None], ends) - np.maximum(b.arrival_h[:, None], starts)
    ).clip(0)
    assert (drawn_kwh <= b.charge_kw[:, None] * there + 1e-8).all()
    assert (-drawn_kwh <= b.discharge_kw[:, None] * there + 1e-8).all()
    efficiency = b.efficiency[:, None]
    stored = b.stored_kwh[:, None] + np.where(
        drawn_kwh > 0, drawn_kwh * efficiency, drawn_kwh / efficiency
    ).cumsum(1)
    assert (stored >= np.minimum(b.min_kwh, b.stored_kwh)[:, None] - 1e-6).all()
    assert (stored <= np.maximum(b.max_kwh, b.stored_kwh)[:, None] + 1e-6).all()


class Model:
    """The energy of each member between each two of `times`. With no minimum powers."""

    def __init__(self, case, times=None, binaries=False):
        self.case, b = case, case.batteries
        self.times = times = case.times() if times is None else times
        self.binaries, hours, cars = binaries, np.diff(times), len(case.rated)
        start, end = np.append(case.arrival, b.arrival_h), np.append(case.departure, b.departure_h)
        there = (np.minimum(end[:, None], times[1:]) - np.maximum(start[:, None], times[:-1])).clip(
            0
        )
        most = np.append(case.rated, b.charge_kw)[:, None] * there
        most_fed = np.append(np.zeros(cars), b.discharge_kw)[:, None] * there
        self.drawn, self.fed = (cp.Variable(there.shape, nonneg=True) for _ in range(2))
        charging = cp.Variable(there.shape, boolean=True) if binaries and len(b) else None
        self.rules = [self.drawn <= most, self.fed <= most_fed]
        if charging is not None:
            self.rules += [self.drawn <= cp.multiply(most, charging)]
            self.rules += [self.fed <= cp.multiply(most_fed, 1 - charging)]
        self.energy = cp.sum(self.drawn, axis=1)
        self.rules += [self.energy[:cars] <= case.energy] if cars else []
        for drawn, fed, room in case.limits(times[:-1] + hours / 2):
            if (finite := np.flatnonzero(room < np.inf)).size:
                load = drawn @ self.drawn + fed @ self.fed
                self.rules.append(load[finite] <= (room.clip(0) * hours)[finite])
        self.use = 0
        for k in range(len(b)):
            change = self.drawn[cars + k] * b.efficiency[k] - self.fed[cars + k] / b.efficiency[k]
            stored = b.stored_kwh[k] + cp.cumsum(change)
            self.rules += [
                stored >= b.min_kwh[k],
                stored <= b.max_kwh[k],
                stored[-1] >= b.target_kwh[k],
            ]
            self.use += b.wear_per_kwh[k] * cp.sum(self.fed[cars + k])

    def best(self, objective, *rules, solver="HIGHS"):
        problem = cp.Problem(cp.Minimize(objective), self.rules + list(rules))
        options = {"mip_rel_gap": 1e-8} if solver == "HIGHS" else {}
        return problem.solve(solver=solver, **options)

    def most_energy(self, cars=None):
        chosen = np.arange(len(self.case.rated)) if cars is None else np.flatnonzero(cars)
        return -self.best(-cp.sum(self.energy[chosen])) if len(chosen) else 0.0

    def optimum(self):
        """The most energy, and the least that it costs or, with no price, the least squares."""
        most = self.most_energy()
        rules = [cp.sum(self.energy[: len(self.case.rated)]) >= most * (1 - 1e-9)] if most else []
        priced = self.case.horizon.price is not None
        return most, self.least_cost(*rules) if priced else self.least_squares(*rules)

    def load(self, chosen, edges):
        window = np.searchsorted(edges, (self.times[:-1] + self.times[1:]) / 2) - 1
        return (1.0 * np.array(chosen)) @ (self.drawn - self.fed) @ np.eye(len(edges) - 1)[window]

    def other(self, holders, edges):
        times = self.case.times(edges)
        middles = (times[:-1] + times[1:]) / 2
        kw = sum(at(holder.demand_kw, middles, self.case.edges) for holder in holders)
        return np.bincount(np.searchsorted(edges, middles) - 1, kw * np.diff(times), len(edges) - 1)

    def least_cost(self, *rules):
        """What the members add to all bills."""
        case, cost, rules = self.case, self.use, list(rules)
        holders, homes = {None: case.horizon, **case.sites}, case.site + case.battery_site
        for bill in {case.bill(name) for name in holders}:
            other = self.other([h for n, h in holders.items() if case.bill(n) == bill], case.edges)
            price, export = (np.broadcast_to(p, len(other)) for p in case.prices(bill))
            bought, sold = (cp.Variable(len(other), nonneg=True) for _ in range(2))
            rules.append(
                bought - sold
                == other + self.load([case.bill(h) == bill for h in homes], case.edges)
            )
            if (export > price).any():
                buying = cp.Variable(len(other), boolean=True)
                rules += [bought <= 500 * buying, sold <= 500 * (1 - buying)]
            cost += price @ (bought - other.clip(0)) - export @ (sold - (-other).clip(0))
        for name, site in case.sites.items():
            if site.peak_price:
                edges = np.arange(0, case.edges[-1] + site.peak_window_h - 1e-9, site.peak_window_h)
                other = self.other([h for n, h in holders.items() if name in case.path(n)], edges)
                load = other + self.load([name in case.path(home) for home in homes], edges)
                before = max(other.max() / site.peak_window_h, site.peak_so_far_kw)
                peak = cp.Variable()
                rules += [load <= peak * site.peak_window_h, peak >= site.peak_so_far_kw]
                cost += site.peak_price * (peak - before)
        return self.best(cost, *rules)

    def other_kw(self):
        case = self.case
        return self.other([case.horizon, *case.sites.values()], case.edges) / np.diff(case.edges)

    def least_squares(self, *rules):
        """The mean-weighted sum of the squared total load."""
        hours = np.diff(self.case.edges)
        load = self.other_kw() + self.load(np.ones(self.drawn.shape[0]), self.case.edges) / hours
        return self.best(hours @ cp.square(load), *rules, solver="CLARABEL")


def garage(seed, cars=12, priced=True, minimum=False):
    """An evening and a night at a supply with two circuits, tight enough that lines matter."""
    rng = np.random.default_rng(seed)
    edges, size = np.arange(29) / 2, int(rng.integers(2, cars + 1))
    phases = rng.choice(
        np.array([*ONE * 3, *THREE * 6, *TWO, *BETWEEN, None], object), size
    ).tolist()
    lines = np.array([1 if p is None else 3**0.5 if "-" in p else len(p) // 2 for p in phases])
    rated = rng.choice([16, 16, 32], size) * 0.23 * lines
    arrival = rng.uniform(-3, 6, size).clip(0)
    departure = (arrival + rng.uniform(2, 13, size)).clip(max=14)
    house = [Steps(np.sort(rng.uniform(0, 14, 3)), rng.uniform(0, 9, 3)) for _ in range(3)]
    sites = {
        "main": Site(
            limit_kw=rng.choice([np.inf, np.inf, 25]),
            limit_a=float(rng.choice([20, 25, 32, 40, 63])),
            demand_a=house if rng.random() < 0.6 else None,
            demand_kw=rng.uniform(0, 3, 28),
            imbalance_a=20.0 if rng.random() < 0.25 else None,
        ),
        "east": Site(parent="main", limit_a=[16, Steps([0, 5.3], [25, 16]), 20]),
        "west": Site(parent="main", limit_kw=11),
    }
    homes = ["main", "main", "east", "west"] if seed % 2 else ["main"]
    price = rng.uniform(0.05, 0.4, 14).round(2).repeat(2) if priced else None
    energy = rng.uniform(0.1, 0.7, size) * np.minimum(rated * (departure - arrival), 60)
    site = rng.choice(homes, size).tolist()
    floor = 6 * 0.23 * lines * minimum
    return Case(
        arrival, departure, energy, rated, Horizon(edges, price=price), sites, site, phases, floor
    )


def random_batteries(rng, size, span_h, **more):
    """Half stay throughout. Every target can be met without charging much."""
    stays, capacity = rng.random(size) < 0.5, rng.uniform(5, 30, size)
    arrival = np.where(stays, 0, rng.uniform(0, span_h / 2, size))
    departure = np.where(stays, np.inf, arrival + rng.uniform(span_h / 4, span_h / 2, size))
    stored = capacity * rng.uniform(0.2, 0.9, size)
    target = np.minimum(stored + rng.uniform(-3, span_h / 8, size), capacity).clip(0)
    ratings = rng.uniform(2, 8, (2, size))
    losses = rng.choice([0.85, 0.95, 1.0], size), rng.choice([0, 0.02], size)
    return Batteries(
        arrival, departure, stored, capacity / 10, capacity, target, *ratings, *losses, **more
    )


def with_batteries(case, seed, most=3):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, most + 1))
    site = rng.choice(np.array([None, *case.sites], object), size).tolist()
    phases = rng.choice(np.array([*ONE, *THREE * 3, None], object), size).tolist()
    batteries = random_batteries(rng, size, case.edges[-1], site=site, phases=phases)
    return replace(case, batteries=batteries, battery_site=site, battery_phases=phases)


def with_site(case, name, **fields):
    return replace(case, sites=case.sites | {name: replace(case.sites[name], **fields)})
