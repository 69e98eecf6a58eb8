"""What a large fleet's status and setpoints promise, checked from the wire by an independent LP."""

import cvxpy as cp
import numpy as np
import pytest

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import KW, Curve, Pieces
from gridflockd.control.base.envelopes import lingering, summed
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.planning.steps.loads import load_of
from tests.control.rig import Rig, pieces, power_at

CARS, EACH, SLOTS = 48, 8, 28
SITES = range(CARS // EACH)
SURROUNDINGS = {
    "depots": {"sites": {f"s{k}": {"limit_kw": 22} for k in SITES}},
    "nested": {
        "sites": {f"s{k}": {"limit_kw": 30, "parent": f"t{k // 2}"} for k in SITES}
        | {f"t{k // 2}": {"limit_kw": 42} for k in SITES}
    },
    "limit": {"limit_kw": 2.6 * CARS},
    "tight": {"sites": {f"s{k}": {"limit_kw": 13} for k in SITES}},
}


class Fleet:
    """Some cars leave early, some are on/off, and between two plans any of them may change."""

    def __init__(self, name, seed, reaction_s, *, priced=True):
        self.random = np.random.default_rng(seed)
        settings = {"replan_all_devices": 4, "valid_minutes": 1440, "forecast": False}
        self.rig = rig = Rig(reaction_seconds=reaction_s, **settings | SURROUNDINGS[name])
        rig.audit, self.priced, self.wishes = lambda: None, priced, {}
        wave = np.cos(np.arange(SLOTS) / 3) + self.random.normal(0, 0.25, SLOTS)
        self.signal = 0.1 + 0.12 * wave if priced else 60 + 40 * wave
        rig.signal(f"signals/{'price' if priced else 'demand'}", self.signal.tolist(), each=0.25)
        for car in range(CARS):
            self.register(car)
        rig.run(0.02)

    def register(self, car):
        rig, random, device = self.rig, self.random, f"car{car}"
        site = {"site": f"s{car % CARS // EACH}"} if rig.settings.sites else {}
        stay = random.uniform(3.5, 4) if car % 7 == 0 else random.uniform(5, 6.9)
        self.wishes[device] = (
            stay,
            rig.drawn[device] + random.uniform(3, 10 if car % 5 == 0 else 14),
        )
        powers = (3.7, 3.7) if car % 5 == 0 else (11, 4.14)
        rig.register(device, *self.wishes[device], powers[0], min_power_kw=powers[1], **site)

    def live(self):
        """Stops shortly after each change, which is at a slot boundary or between two."""
        rig = self.rig
        for turn in range(1, 7):
            rig.run(turn / 8 - 1e-3)
            rig.drift(rig.start + turn * 450)
            if turn % 3 == 0:
                rig.send(f"devices/car{turn * 7}/unregister", {})
                del self.wishes[f"car{turn * 7}"]
            else:
                self.register(turn * 5 + CARS * (turn % 3 == 1))
            rig.run(turn / 8 + 0.02)
            yield

    def ahead(self, device):
        now = self.rig.now
        return [(max(a, now), b, kw) for a, b, kw in pieces(self.rig.retained[device]) if b > now]

    def waits(self, device):
        """The room that it keeps after each fall."""
        own, late = self.ahead(device), self.rig.settings.reaction_seconds
        return [(b, b + late, max(kw - power_at(own, b), 0)) for _, b, kw in own]

    def true_gap(self):
        """In the objective for the same energies, and in the energy that could be delivered."""
        rig, devices = self.rig, list(self.wishes)
        leaves = rig.start + 3600 * np.array([self.wishes[each][0] for each in devices])
        grid = rig.start + 900 * np.arange(SLOTS + 1)
        edges = np.unique(np.append(grid, leaves).clip(rig.now))
        hours, slot = np.diff(edges) / 3600, grid.searchsorted(edges[:-1], "right") - 1
        drawn, waits = (
            np.array([by_cell(own(each), edges) for each in devices])
            for own in (self.ahead, self.waits)
        )
        rated = np.array([[3.7 if int(each[3:]) % 5 == 0 else 11] for each in devices])
        kwh = cp.Variable(drawn.shape, nonneg=True)
        rules = [kwh <= rated * hours * (edges[1:] <= leaves[:, None])]
        limits = {name: site.limit_kw for name, site in rig.settings.sites.items()}
        for site, limit_kw in (limits or {None: rig.settings.limit_kw}).items():
            below = np.isin(devices, rig.under(site))
            rules.append(below @ kwh <= limit_kw * hours - below @ waits)
        load, own = cp.sum(kwh, axis=0), drawn.sum(axis=0)
        if self.priced:
            aim, size = load @ self.signal[slot], own @ abs(self.signal[slot])
            value = own @ self.signal[slot]
        else:
            aim = load @ self.signal[slot] + cp.square(load) @ (0.5 / hours)
            size = value = own @ (self.signal[slot] + own / hours / 2)
        same = cp.sum(kwh, axis=1) == drawn.sum(axis=1)
        best = cp.Problem(cp.Minimize(aim), [*rules, same]).solve(cp.CLARABEL)
        wanted = [self.wishes[each][1] - rig.drawn[each] for each in devices]
        enough = cp.sum(kwh, axis=1) <= np.maximum(wanted, 0)
        most = cp.Problem(cp.Maximize(cp.sum(kwh)), [*rules, enough]).solve(cp.CLARABEL)
        return max((value - best) / size, 1 - own.sum() / most)


def by_cell(stretches, edges):
    start, end, power_kw = np.array([(0, 0, 0), *stretches]).T[:, :, None]
    return (np.diff(edges.clip(start, end)) * power_kw).sum(axis=0) / 3600


@pytest.mark.parametrize(
    ("name", "reaction_s", "priced"),
    [
        ("depots", 0, True),
        ("nested", 15, True),
        ("limit", 15, True),
        ("tight", 0, True),
        ("depots", 15, False),
    ],
)
def test_the_gap_bounds_the_schedules_in_force_and_is_not_much_more(name, reaction_s, priced):
    fleet = Fleet(name, 1, reaction_s, priced=priced)
    for _ in fleet.live():
        gap, true = fleet.rig.controller.status(fleet.rig.now)["gap"], fleet.true_gap()
        # The gap was a share of a little more, a minute ago.
        assert 0.99 * true - 1e-5 <= gap <= 1.2 * true + (1e-3 if priced else 0.015)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", SURROUNDINGS)
def test_a_schedule_holds_a_cars_energy_or_tells_what_it_lacks(name, seed):
    fleet = Fleet(name, seed, 15)
    rig = fleet.rig
    for _ in fleet.live():
        for device, (_, wanted_kwh) in fleet.wishes.items():
            own, short_kwh = fleet.ahead(device), rig.retained[device]["shortfall_kwh"]
            given_kwh = rig.drawn[device] + sum(kw * (b - a) / 3600 for a, b, kw in own)
            assert -0.011 * max(short_kwh, 1) < given_kwh + short_kwh - wanted_kwh < 4.14 / 60
            assert name == "tight" or short_kwh < 0.02
            steps = np.unique([moment for a, b, _ in own for moment in (a, b) if moment > rig.now])
            assert np.diff(steps).min(initial=60) >= 60 - 1e-3
        rig.audit_configured_limits()


def test_cars_move_into_the_room_that_one_has_left_and_the_others_stay():
    rig = Rig(replan_all_devices=0, valid_minutes=1440, limit_kw=10)
    rig.prices(9, 1, 2, 3, 4)
    for car in "abcd":
        rig.register(car, 5, 10, 10)
        rig.settle()
    rig.send("devices/a/unregister", {})
    rig.drift(rig.start + 900)
    assert sorted(rig.settle()) == ["a", "d"]
    assert rig.schedule("d") == [(1, 2, 10)]
    assert rig.status()["gap"] == pytest.approx(0, abs=1e-9)


def test_under_limits_on_lines_a_small_change_moves_no_other_car():
    sites, random = {f"s{k}": {"limit_a": 32} for k in range(3)}, np.random.default_rng(0)
    rig = Rig(replan_all_devices=2, valid_minutes=1440, sites=sites)
    rig.signal("signals/price", (3 + np.cos(np.arange(32) / 4)).tolist(), each=0.25)
    cars = {
        f"car{k}": {"site": f"s{k % 3}", "phases": ["L2" if k < 3 else "L1"]} for k in range(12)
    }
    for car, fields in cars.items():
        rig.register(car, 8, random.uniform(8, 12), 7.36, **fields)
    rig.settle()
    rig.drift(rig.start + 900)
    rig.register("car0", 7.9, 10, 7.36, **cars["car0"])
    assert rig.settle() == ["car0"]
    assert rig.status()["gap"] < 1e-3


def test_the_plan_that_is_shown_loses_a_car_that_has_left():
    rig = Rig(replan_all_devices=0)
    rig.prices(3, 1, 2)
    for car in range(60):
        rig.register(f"car{car}", 3, 5, 11)
    rig.settle()
    rig.send("devices/car0/unregister", {})
    rig.run(0.02)
    slots = rig.controller.views.plan(rig.now)["slots"]
    assert sum(slot["fleet_kw"] for slot in slots) / 4 == pytest.approx(59 * 5)
    assert slots[4]["level"] == 1


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_load_is_the_plain_one(seed):
    random, unit = np.random.default_rng(seed), 10 ** (seed % 7)
    tree = SiteTree(Settings(limit_kw=9, sites={"a": {"limit_a": 9}, "b": {"limit_kw": 3}}))
    nodes, wiring = random.integers(0, 3, 6), random.choice([1, 2, 7], 6)
    connections = Connections.of(tree, nodes, wiring, np.full(6, 11 * KW))
    start, length = 10**12 + random.integers(0, 60, 30) * unit, random.integers(1, 9, 30) * unit
    plans = summed(
        Pieces(random.integers(0, 6, 30), start, start + length, random.integers(1, 5, 30))
    )
    reaction_ms = int(random.choice([0, 1, 3, 10])) * unit
    quick = load_of(plans, connections, reaction_ms)
    plain = Curve.of(connections.spread(lingering(plans, reaction_ms)))
    assert (quick.keys.tolist(), quick.values.tolist()) == (
        plain.keys.tolist(),
        plain.values.tolist(),
    )
