"""Random scheduling problems, and the same problems per device on their exact event times."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import gridflock
from gridflock import Devices, Fleet, Horizon, Policy, Site, Steps
from support import realdata

PRICE_DAYS = "2025-10-26", "2026-03-29", "2026-05-01"


@dataclass
class Case:
    """Plain arrays. Limits and demands are Steps, and the site None is the whole fleet."""

    device: np.ndarray
    start: np.ndarray
    end: np.ndarray
    energy: np.ndarray
    rated: np.ndarray
    edges: np.ndarray
    site: list
    limit: dict
    demand: dict
    parent: dict
    price: np.ndarray | None = None
    export_price: np.ndarray | None = None
    expected: np.ndarray | float = 0.0
    minimum: np.ndarray | float = 0.0
    priority: np.ndarray | float = 0
    efficiency: np.ndarray | float = 1.0
    policy: Policy = field(default_factory=Policy)

    def schedule(self, running=None, target_kw=None, **policy):
        return gridflock.schedule(
            Fleet.from_windows(self.device, self.start, self.end, self.energy, self.rated),
            Horizon(
                self.edges,
                self.demand[None],
                self.limit[None],
                self.price,
                self.export_price,
                self.expected,
            ),
            sites={s: Site(self.limit[s], up, self.demand[s]) for s, up in self.parent.items()},
            devices=Devices(self.site, self.minimum, self.priority, self.efficiency),
            policy=replace(self.policy, **policy),
            running=running,
            target_kw=target_kw,
        )

    def path(self, site):
        return [None] if site is None else [site, *self.path(self.parent[site])]

    def room(self, site, hours):
        below = [other for other in self.demand if site in self.path(other)]
        return np.maximum(
            self.limit[site].at(hours) - sum(self.demand[s].at(hours) for s in below), 0
        )

    def times(self):
        steps = [s.start_h for s in (*self.limit.values(), *self.demand.values())]
        times = np.concatenate([self.edges, self.start, self.end, *steps])
        return np.unique(np.clip(times, 0, self.edges[-1]))

    def other_kw(self):
        times = self.times()
        energy = sum(d.at(times[:-1]) for d in self.demand.values()) * np.diff(times)
        slot = np.searchsorted(self.edges, times[:-1], side="right") - 1
        return np.bincount(slot, energy) / np.diff(self.edges)


def constant(value):
    return Steps([0.0], [value])


def random_case(seed, devices=12, priced=None):
    rng = np.random.default_rng(seed)
    size, slots = int(rng.integers(1, devices + 1)), int(rng.integers(1, 11))
    edges = np.append(0, np.cumsum(rng.choice([0.25, 0.5, 1.0], slots)))
    span = edges[-1]

    def times(count):
        return np.round(rng.uniform(-0.2 * span, 1.2 * span, count) * (4 if seed % 3 else 997)) / (
            4 if seed % 3 else 997
        )

    def steps(low, high):
        starts = np.unique(times(rng.integers(1, 4)))
        return Steps(starts, np.round(rng.uniform(low, high, len(starts))))

    device = np.repeat(np.arange(size), rng.choice([1, 1, 1, 2, 3], size))
    bounds = np.concatenate([np.sort(times(2 * n)) for n in np.bincount(device)])
    names = [f"site {k}" for k in range(rng.integers(0, 6))]
    parent = {name: [None, *names[:k]][rng.integers(k + 1)] for k, name in enumerate(names)}
    parent = {name: parent[name] for name in rng.permutation(names).tolist()}
    everywhere = [None, *names]
    case = Case(
        device=device,
        start=bounds[::2],
        end=bounds[1::2],
        energy=np.round(rng.uniform(0, 3 * span, size) * (rng.random(size) > 0.1), 1),
        rated=rng.choice([3.7, 7.4, 11.0], size),
        edges=edges,
        site=[everywhere[k] for k in rng.integers(len(everywhere), size=size)],
        limit={s: steps(2, 30) if rng.random() < 0.7 else constant(np.inf) for s in everywhere},
        demand={s: steps(-8, 8) if rng.random() < 0.4 else constant(0.0) for s in everywhere},
        parent=parent,
        expected=rng.uniform(0, 10, slots) * (rng.random() < 0.3),
    )
    if rng.random() < 0.6 if priced is None else priced:
        case.price = rng.choice([-0.1, 0.0, 0.1, 0.1, 0.25, 0.4], slots)
        if rng.random() < 0.4:
            case.export_price = np.minimum(case.price, rng.choice([-0.1, 0.05, 0.1], slots))
    return case


class Programme:
    """One variable for the energy of each device in each interval between two events."""

    def __init__(self, case):
        self.case, times = case, case.times()
        hours = np.diff(times)
        first, stop = (np.searchsorted(times, t.clip(0, times[-1])) for t in (case.start, case.end))
        interval = np.concatenate([np.arange(a, b) for a, b in zip(first, stop, strict=True)])
        device = np.repeat(case.device, stop - first)
        self.size, columns = len(device), np.arange(len(device))
        self.most = case.rated[device] * hours[interval]

        def summing(rows, count, chosen=slice(None)):
            entries = np.ones(self.size)[chosen], (rows[chosen], columns[chosen])
            return sparse.csr_array(entries, shape=(count, self.size))

        self.by_device = summing(device, len(case.energy))
        slot = np.searchsorted(case.edges, times[interval], side="right") - 1
        self.by_slot = summing(slot, len(case.edges) - 1)
        rows, bounds = [self.by_device], [case.energy / case.efficiency]
        for site in case.limit:
            below = np.array([site in case.path(home) for home in case.site])[device]
            room = case.room(site, times[:-1]) * hours
            used = np.intersect1d(interval[below], np.flatnonzero(room < np.inf))
            rows.append(summing(interval, len(hours), below)[used])
            bounds.append(room[used])
        self.rows, self.bounds = sparse.vstack(rows).tocsr(), np.concatenate(bounds)

    def most_energy(self, devices=slice(None)):
        """The most that these devices can draw together."""
        if not self.size:
            return 0.0
        gain = self.by_device[devices].sum(axis=0)
        box = np.column_stack([0 * self.most, self.most])
        return -linprog(-gain, self.rows, self.bounds, bounds=box).fun

    def least_cost(self, energy):
        """With one more variable for each slot: the energy that would have been exported."""
        case, slots = self.case, self.by_slot.shape[0]
        if not self.size:
            return 0.0
        export = case.price if case.export_price is None else case.export_price
        saving = np.maximum(case.price - export, 0)
        surplus = np.maximum(-case.other_kw() - case.expected, 0) * np.diff(case.edges)
        total = sparse.csr_array(-np.ones((1, self.size)))
        rows = sparse.block_array(
            [[self.rows, None], [total, None], [-self.by_slot, sparse.eye_array(slots)]]
        )
        bounds = np.concatenate([self.bounds, [-energy * (1 - 1e-10)], np.zeros(slots)])
        most = np.append(self.most, surplus)
        cost = np.append(case.price @ self.by_slot, -saving)
        return linprog(cost, rows, bounds, bounds=np.column_stack([0 * most, most])).fun


def assert_executable(case, segments):
    """Sample every stretch between two events by brute force, with no help from the library."""
    times = np.unique(np.concatenate([case.times(), segments.start_h, segments.end_h]))
    times = ((times[:-1] + times[1:]) / 2)[times[1:] - times[:-1] > 1e-13]
    power, present = np.zeros((2, len(case.energy), len(times)))
    for row, start, end, kw in zip(
        segments.device, segments.start_h, segments.end_h, segments.power_kw, strict=True
    ):
        power[row, slice(*np.searchsorted(times, [start, end]))] += kw
    for row, start, end in zip(case.device, case.start, case.end, strict=True):
        present[row, slice(*np.searchsorted(times, [start, end]))] = 1
    assert (power <= case.rated[:, None] * present).all()
    assert ((power == 0) | (power >= np.broadcast_to(case.minimum, len(power))[:, None])).all()
    assert (segments.energy_kwh() * case.efficiency <= case.energy + 1e-6).all()
    for site in case.limit:
        below = [site in case.path(home) for home in case.site]
        assert (power[below].sum(axis=0) <= case.room(site, times) + 1e-7).all(), site


def starts(segments):
    """How often each device switches on."""
    goes_on = np.append(False, segments.start_h[1:] == segments.end_h[:-1])
    goes_on[segments.offsets[:-1][np.diff(segments.offsets) > 0]] = False
    return np.bincount(segments.device[~goes_on[: len(segments.device)]], minlength=len(segments))


def trondheim_case(data_dir, start, end, kw_per_car):
    """Real sessions in their garages, under hourly Austrian prices and a 1.38 kW minimum.

    A garage's limit is `kw_per_car` for each car of its busiest moment, and at least 3.7 kW.
    """
    log = realdata.trondheim(data_dir, start, end)
    origin_s = log.arrival_s[0] // 86_400 * 86_400
    arrival, departure = (log.arrival_s - origin_s) / 3600, (log.departure_s - origin_s) / 3600
    hours = int(np.ceil(departure.max()))
    days = [realdata.austrian_prices(data_dir, day).value for day in PRICE_DAYS]
    hourly = np.concatenate([np.resize(day, 96).reshape(24, 4).mean(axis=1) for day in days])
    site, limit = np.array(log.site), {None: constant(np.inf)}
    for name in sorted(set(log.site)):
        comes, goes = arrival[site == name], departure[site == name]
        busiest = ((comes[:, None] >= comes) & (comes[:, None] < goes)).sum(axis=1).max()
        limit[name] = constant(max(3.7, kw_per_car * busiest))
    return Case(
        device=np.arange(len(log)),
        start=arrival,
        end=departure,
        energy=log.energy_kwh,
        rated=log.power_kw,
        edges=np.arange(4 * hours + 1) / 4,
        site=list(log.site),
        limit=limit,
        demand=dict.fromkeys(limit, constant(0.0)),
        parent={name: None for name in limit if name},
        price=np.resize(hourly, hours).repeat(4),
        minimum=1.38,
    )


def rows(segments):
    """Device, start, end and power of every segment, rounded."""
    columns = segments.device, segments.start_h, segments.end_h, segments.power_kw
    return [tuple(row) for row in np.column_stack(columns).round(6).tolist()]
