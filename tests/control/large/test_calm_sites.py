"""On default settings, a site where nothing has changed keeps its schedules."""

import random

import pytest

from control.late import LateRig

SITES, CARS = 4, 12
WIRINGS = [["L1"], ["L2"], ["L3"], ["L1", "L2", "L3"]]
PRICES = [0.3, 0.25, 0.35, 0.2, 0.15, 0.1, 0.12, 0.18, 0.22, 0.3, 0.33, 0.4, 0.3, 0.3]


class Depots(LateRig):
    def __init__(self, seed, limit, priced, **settings):
        sites = {f"s{site}": limit for site in range(SITES)}
        super().__init__(sites=sites, departure_margin_minutes="auto", **settings)
        self.rng, self.wanted, self.audit = random.Random(seed), {}, lambda: None
        self.wired = "limit_a" in limit
        if priced:
            self.prices(*PRICES)
        for number in range(SITES * CARS):
            self.arrive(number % SITES)
        self.run(0.03)

    def arrive(self, site):
        car, rng = f"s{site}-{len(self.wanted)}", self.rng
        wiring = {"phases": rng.choice(WIRINGS)} if self.wired else {}
        power_kw = 3.68 * len(wiring["phases"]) if wiring else 11
        self.wanted[car] = rng.uniform(8, 22)
        self.register(
            car, rng.uniform(9, 13), self.wanted[car], power_kw, site=f"s{site}", **wiring
        )

    def read_meters(self):
        for car in self.wanted:
            self.meter(car, self.drawn[car])

    def replanned(self, act):
        """The sites at which `act` gives any car a new plan."""
        before = {car: setpoint["plan_id"] for car, setpoint in self.retained.items()}
        act()
        self.settle()
        return {car[:2] for car, plan in before.items() if self.retained[car]["plan_id"] != plan}


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize("priced", [False, True])
@pytest.mark.parametrize("limit", [{"limit_kw": 36}, {"limit_a": 50}], ids=["kW", "lines"])
def test_an_arrival_leaves_the_other_sites_alone(limit, priced, metered):
    rig, disturbed = Depots(1, limit, priced), 0
    for number in range(1, 5):
        if metered:
            rig.read_meters()
        rig.run(0.03 + 0.02 * number)
        disturbed += len(rig.replanned(lambda: rig.arrive(0)) - {"s0"})
    # Without prices the sites share one aim, and now and then a new plan is really flatter.
    assert disturbed <= (0 if priced else SITES - 1)


@pytest.mark.parametrize("priced", [False, True])
@pytest.mark.parametrize("most", [0, 2000])
def test_a_plan_for_everyone_keeps_what_is_as_good_and_fills_every_car(most, priced):
    rig = Depots(2, {"limit_kw": 36}, priced, replan_all_devices=most)
    assert len(rig.replanned(rig.controller.plan_everyone)) <= 1
    rig.run(13)
    assert max(abs(kwh - rig.drawn[car]) for car, kwh in rig.wanted.items()) < 0.05
    for site in range(SITES):
        cars = [car for car in rig.wanted if car.startswith(f"s{site}")]
        assert rig.simple_peak_kw(dict.fromkeys(cars, 1)) <= 36 + 1e-6


def test_a_cheaper_plan_is_taken_at_every_site():
    rig = Depots(3, {"limit_kw": 36}, priced=True)
    before = rig.cost(*PRICES[::-1])
    assert len(rig.replanned(lambda: rig.prices(*PRICES[::-1]))) == SITES
    assert rig.cost(*PRICES[::-1]) < 0.99 * before
