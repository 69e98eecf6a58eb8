"""A large fleet's plans are reviewed and mostly kept, and are as good as plans for everyone."""

from itertools import pairwise

import numpy as np
import pytest

import gridflock
from gridflockd.control.base.curves import HOUR_MS, KW, Pieces
from gridflockd.control.planning.review import blocks
from gridflockd.control.planning.review.tally import tally_of
from tests.control.rig import Rig, pieces

CARS, EACH, SLOTS = 120, 10, 28
MINUTE_KWH = 11 / 60
"""Any plan may leave out a step that is shorter than a minute."""
SURROUNDINGS = {
    "free": {},
    "depots": {"sites": {f"s{k}": {"limit_kw": 36} for k in range(CARS // EACH)}},
    "nested": {
        "sites": {f"s{k}": {"limit_kw": 45, "parent": f"t{k // 2}"} for k in range(CARS // EACH)}
        | {f"t{k}": {"limit_kw": 70} for k in range(CARS // EACH // 2)}
    },
    "limit": {"limit_kw": 3.6 * CARS},
}


class Night:
    """Cars that stay for four to six hours. Every quarter hour one leaves and two register."""

    def __init__(self, name, seed=0, *, priced=True, large=True, **settings):
        self.random = random = np.random.default_rng(seed)
        self.rig = rig = Rig(
            replan_all_devices=15 if large else 2000,
            valid_minutes=1440,
            forecast=False,
            **SURROUNDINGS[name] | settings,
        )
        rig.audit = lambda: None
        self.price = 0.2 + 0.08 * np.cos(np.arange(SLOTS) / 3) + random.normal(0, 0.02, SLOTS)
        rig.signal("signals/price" if priced else "signals/demand", self.price.tolist(), each=0.25)
        self.wishes = {}
        for car in range(CARS):
            self.register(f"car{car}", car)
        rig.settle()

    def register(self, device, place):
        rig, random = self.rig, self.random
        site = {"site": f"s{place // EACH}"} if rig.settings.sites else {}
        wish = random.uniform(4.5, 6.5), rig.drawn[device] + random.uniform(3, 14)
        self.wishes[device] = wish
        assert rig.register(device, *wish, 11, min_power_kw=4.14, **site)["status"] == "accepted"

    def next_slot(self, slot):
        """Returns the devices that are told something at the boundary."""
        rig = self.rig
        rig.drift(rig.start + slot * 900)
        rig.send(f"devices/car{slot * 9}/unregister", {})
        del self.wishes[f"car{slot * 9}"]
        self.register(f"new{slot}", slot * 9)
        self.register(f"car{slot * 9 + 1}", slot * 9 + 1)
        return rig.settle()

    def live(self):
        for slot in range(1, 9):
            self.next_slot(slot)
            self.rig.audit_configured_limits()
        for slot in range(9, SLOTS + 1):
            self.rig.drift(self.rig.start + slot * 900)
            self.rig.settle()
        return self

    def load_kw(self):
        edges = self.rig.start + 900 * np.arange(SLOTS + 1)
        draws = [draw[1:] for draw in self.rig.draws if draw[0] in self.wishes]
        start, end, power_kw = np.array(draws).T[:, :, None]
        overlap = np.minimum(end, edges[1:]) - np.maximum(start, edges[:-1])
        return (overlap.clip(0) * power_kw).sum(axis=0) / 900

    def missed_kwh(self):
        return [max(kwh - self.rig.drawn[device], 0) for device, (_, kwh) in self.wishes.items()]

    def optimum(self, slot):
        """The best that is left to do, by a plan for everyone from nothing."""
        rig, devices = self.rig, list(self.wishes)
        departure, energy = np.array(list(self.wishes.values())).T
        energy = (energy - [rig.drawn[device] for device in devices]).clip(0)
        sites = {k: gridflock.Site(s.limit_kw, s.parent) for k, s in rig.settings.sites.items()}
        homes = [list(sites).index(rig.site_of[device]) for device in devices] if sites else None
        edges, price = np.arange(SLOTS - slot + 1) / 4, self.price[slot:]
        return gridflock.schedule(
            gridflock.Fleet(0, departure - slot / 4, energy, 11),
            gridflock.Horizon(edges, limit_kw=rig.settings.limit_kw, price=price),
            sites=sites or None,
            devices=gridflock.Devices(homes),
        )

    def planned_kw(self, slot):
        spans = [(k / 4, (k + 1) / 4) for k in range(slot, SLOTS)]
        return np.array([4 * sum(self.rig.planned_kwh(d, *s) for d in self.wishes) for s in spans])


@pytest.mark.parametrize("name", SURROUNDINGS)
def test_gap_load_and_levels_stay_true(name):
    night = Night(name, seed=1)
    for slot in range(1, 7):
        night.next_slot(slot)
        rig, best, load_kw = night.rig, night.optimum(slot), night.planned_kw(slot)
        gap, shown = (
            rig.status()["gap"],
            rig.controller.views.plan(rig.now)["slots"][: SLOTS - slot],
        )
        assert load_kw.sum() == pytest.approx(best.aggregate_kw.sum(), rel=2e-3)
        # Steps under a minute are left out of schedules, and no gap counts that.
        assert load_kw @ night.price[slot:] / 4 / best.cost - 1 <= gap + 3e-4
        assert gap <= 1.5e-3
        assert [each["fleet_kw"] for each in shown] == pytest.approx(load_kw, abs=3)
        used = best.aggregate_kw > 0
        levels = np.array([each["level"] for each in shown])
        assert levels[used] == pytest.approx(best.levels[used], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("free", {}),
        ("depots", {}),
        ("depots", {"reaction_seconds": 15, "departure_margin_minutes": "auto"}),
        ("limit", {"reaction_seconds": 15}),
    ],
)
def test_a_night_costs_what_it_would_with_plans_for_everyone(name, settings):
    kept, anew = (Night(name, 2, large=large, **settings).live() for large in (True, False))
    assert max(kept.missed_kwh()) <= max(*anew.missed_kwh(), MINUTE_KWH)
    assert kept.load_kw() @ kept.price <= anew.load_kw() @ anew.price * 1.002


def test_the_flattest_load_is_planned_for_everyone():
    kept, anew = (Night("depots", 3, priced=False, large=large).live() for large in (True, False))
    assert max(kept.missed_kwh()) <= max(*anew.missed_kwh(), MINUTE_KWH)
    assert np.square(kept.load_kw()).sum() <= np.square(anew.load_kw()).sum() * 1.002


def test_a_depot_where_nothing_has_changed_is_not_planned(monkeypatch):
    night, real, sites = Night("depots", reaction_seconds=15), gridflock.schedule, set()
    before = {device: pieces(held) for device, held in night.rig.retained.items()}

    def watched(*arguments, **options):
        sites.update(options["sites"])
        return real(*arguments, **options)

    monkeypatch.setattr(gridflock, "schedule", watched)
    night.next_slot(1)
    assert sites == {"s0", "s1"}
    for car in range(2 * EACH, CARS):
        ahead = [piece for piece in before[f"car{car}"] if piece[1] > night.rig.now]
        assert pieces(night.rig.retained[f"car{car}"])[-len(ahead) :] == ahead


def test_room_that_a_signal_or_a_departure_frees_is_used():
    night = Night("depots")
    rig = night.rig
    rig.signal("sites/s3/limit", [10], each=7)
    rig.run(0.3)
    assert rig.status()["shortfall_kwh"] > 5
    for car in range(30, 36):
        rig.send(f"devices/car{car}/unregister", {})
        del night.wishes[f"car{car}"]
    rig.signal("sites/s3/limit", [36], each=7)
    rig.run(0.5)
    assert rig.status()["shortfall_kwh"] < MINUTE_KWH
    assert night.planned_kw(2) @ night.price[2:] / 4 <= night.optimum(2).cost * 1.0013


def test_tally_agrees_with_plain_sums():
    random = np.random.default_rng(0)
    edges = 10**12 + np.cumsum(random.integers(1, HOUR_MS, 40))
    start = edges[0] - HOUR_MS + random.integers(0, 22 * HOUR_MS, 500)
    end, power = start + random.integers(1, 3 * HOUR_MS, 500), random.integers(1, 22 * KW, 500)
    plans, price = Pieces(np.sort(random.integers(0, 99, 500)), start, end, power), edges[1:] % 7.0
    sums, inside = tally_of(plans, 100, edges, price), plans.clip(int(edges[0]), int(edges[-1]))
    by_slot = [plans.clip(int(a), int(b)).energy_kwh(100) for a, b in pairwise(edges)]
    assert sums.energy_kwh == pytest.approx(inside.energy_kwh(100))
    assert sums.cost == pytest.approx(price @ by_slot)
    assert sums.fleet_kw == pytest.approx(plans.mean_kw(edges))
    assert sums.last_ms[99] == edges[0]
    assert sums.last_ms[inside.owner[0]] == inside.end[inside.owner == inside.owner[0]].max()


@pytest.mark.parametrize("name", ["free", "nested"])
def test_a_plan_in_blocks_is_the_plan_in_one(name, monkeypatch):
    whole, real, sizes = Night(name, tie_break="earliest"), gridflock.schedule, []

    def watched(fleet, *arguments, **options):
        sizes.append(len(options["devices"].site))
        return real(fleet, *arguments, **options)

    monkeypatch.setattr(blocks, "DEVICES_PER_BLOCK", CARS // 4)
    monkeypatch.setattr(gridflock, "schedule", watched)
    parted = Night(name, tie_break="earliest")
    assert max(sizes) < CARS
    for device in whole.wishes:
        assert parted.rig.planned_kwh(device) == pytest.approx(whole.wishes[device][1], abs=0.2)
    load_kw, shown = parted.planned_kw(0), parted.rig.controller.views.plan(parted.rig.now)["slots"]
    assert load_kw @ whole.price == pytest.approx(whole.planned_kw(0) @ whole.price, rel=1e-3)
    assert [each["fleet_kw"] for each in shown[:SLOTS]] == pytest.approx(load_kw, abs=3)
    parted.rig.audit_configured_limits()


@pytest.mark.parametrize("name", ["free", "nested"])
@pytest.mark.parametrize("hours", [1.75, 1.9])
def test_up_and_down_in_blocks_are_those_of_the_whole_fleet(name, hours, monkeypatch):
    rig = Night(name).rig
    rig.run(hours)
    whole = rig.daemon.flexibility(rig.now, rig.now, rig.now + 900)
    monkeypatch.setattr(blocks, "DEVICES_PER_BLOCK", CARS // 4)
    status = rig.status()
    assert whole["up_kw"] + whole["down_kw"] > 1
    for field in ("up_kw", "down_kw"):
        assert status[field] == pytest.approx(whole[field], abs=1e-3)


def test_a_first_reading_plans_only_a_car_that_would_miss_its_new_margin():
    rig = Rig(replan_all_devices=1, departure_margin_minutes="auto", valid_minutes=1440)
    rig.prices(3, 2, 1, 3, 3, 3)
    rig.register("early", 6, 11, 11)
    rig.register("late", 3, 11, 11)
    rig.settle()
    rig.meter("early", 0)
    assert not rig.controller.needs_plan
    rig.meter("late", 0)
    assert rig.settle() == ["late"]
    assert rig.schedule("late")[-1][1] == pytest.approx(2.6, abs=0.01)


def test_a_new_device_does_not_wait_for_a_review():
    night = Night("depots")
    rig = night.rig
    rig.drift(rig.start + 900)
    night.register("new", 0)
    review, beside = rig.controller.snapshot(rig.now), rig.controller.snapshot(rig.now)
    rig.controller.adopt(beside.solve(), rig.now)
    rig.publish()
    assert review.full
    assert rig.planned_kwh("new") == pytest.approx(night.wishes["new"][1], abs=MINUTE_KWH)
    rig.controller.adopt(review.solve(), rig.now)
    rig.settle()
    rig.audit_configured_limits()
