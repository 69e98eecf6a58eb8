"""Limits in amperes on each line. Currents are worked out here, from the setpoints alone."""

import math
import random
import re
from itertools import permutations
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry as Registry
from pytest import approx

from control.late import LateRig, peak, prospect
from control.rig import HOUR
from gridflockd.web.metrics import render

LINES = ("L1", "L2", "L3")


class Wired(LateRig):
    """Audits every line after every message. A car that names no phases has `really`."""

    def __init__(self, sites, **settings):
        super().__init__(sites=sites, **settings)
        self.amperes_per_kw = {}
        self.audit = self.audit_lines

    def plug_in(self, car, hours, energy_kwh, power_kw, phases, really=None, **fields):
        fields = {"site": "house", "phases": phases} | fields
        assert self.register(car, hours, energy_kwh, power_kw, **fields)["status"] == "accepted"
        site, lines = self.settings.sites[fields["site"]], phases or really
        volts = (site.voltage_v or 230) * len(lines)
        if "-" in lines[0]:
            lines, volts = lines[0].split("-"), site.line_voltage_v or volts * math.sqrt(3)
        self.amperes_per_kw[car] = {line: 1000 / volts * (line in lines) for line in LINES}

    def peak_a(self, site, line, other=None):
        """On one line, or on it above another whichever cars stop."""
        stretches = []
        for car in self.under(site):
            per_kw = self.amperes_per_kw[car]
            weight = max(per_kw[line] - per_kw.get(other, 0), 0)
            if weight:
                stretches += [(start, end, kw * weight) for start, end, kw in prospect(self, car)]
        return peak(stretches, self.now)

    def audit_lines(self):
        for name, site in self.settings.sites.items():
            if site.limit_a is not None:
                room_a = site.limit_a - site.demand_kw * 1000 / 690
                assert max(self.peak_a(name, line) for line in LINES) <= room_a + 1e-6
            if site.imbalance_a is not None:
                leads = (self.peak_a(name, *pair) for pair in permutations(LINES, 2))
                assert max(leads) <= site.imbalance_a + 1e-6


def house(**site):
    return Wired({"house": {"limit_a": 16} | site})


@pytest.mark.parametrize("phases", [["L1"], None])
def test_one_phase(phases):
    rig = house()
    for car in "ab":
        rig.plug_in(car, 8, 14, 3.68, phases, really=["L1"], min_power_kw=1.38)
    rig.run(8)
    assert rig.drawn == approx({"a": 14, "b": 14}, abs=0.011)
    assert rig.simple_peak_kw() <= 3.68 + 1e-9
    assert rig.status()["state"] == "ok"


def test_cars_on_different_lines_charge_together_and_are_told_amperes():
    rig = house()
    for line in LINES[:2]:
        rig.plug_in(line, 1, 10, 7.36, [line])
    rig.settle()
    for held in rig.retained.values():
        assert (held["power_kw"], held["current_a"], held["fallback_a"]) == (3.68, 16, 16)
        assert [step["current_a"] for step in held["schedule"]] == [16]


def test_the_metrics_show_each_line_s_headroom():
    rig = house(demand_kw=1.38)
    rig.plug_in("car", 1, 10, 2.3, ["L2"])
    rig.settle()
    backend = SimpleNamespace(
        controller=rig.controller, status=rig.status, now=lambda: rig.now, registry=Registry()
    )
    pattern = r'gridflock_site_line_headroom_a{line="(L\d)",site="house"} (.+)'
    assert dict(re.findall(pattern, render(backend).decode())) == {
        "L1": "14.0",
        "L2": "4.0",
        "L3": "14.0",
    }


@pytest.mark.parametrize(
    ("site", "phases", "rated_kw", "kw"),
    [
        ({}, ["L1", "L2", "L3"], 22, 11.04),
        ({}, ["L3", "L1"], 22, 7.36),
        ({}, None, 7.4, 3.68),
        ({}, None, 22, 11.04),
        ({"demand_kw": 6.9}, ["L2"], 7.4, 1.38),
        ({"limit_kw": 5}, ["L1", "L2", "L3"], 11, 5),
        ({"limit_a": 32, "imbalance_a": 20}, ["L1"], 7.4, 4.6),
        ({"limit_a": 32, "imbalance_a": 20}, ["L1", "L2", "L3"], 22, 22),
        ({"voltage_v": 133, "line_voltage_v": 230}, ["L1-L3"], 7.4, 3.68),
        ({"voltage_v": 120}, ["L1-L2"], 7.4, 3.3255),
        ({"voltage_v": 120, "line_voltage_v": 240}, ["L1-L2"], 7.4, 3.84),
    ],
)
def test_a_lone_car_gets_what_its_wiring_allows(site, phases, rated_kw, kw):
    rig = house(**site)
    rig.plug_in("car", 1, 50, rated_kw, phases, really=list(LINES))
    rig.settle()
    assert rig.retained["car"]["power_kw"] == approx(kw, abs=1e-3)
    assert ("current_a" in rig.retained["car"]) == (phases is not None)
    assert rig.status()["state"] == "ok"


def test_other_demand_turns_down_only_as_far_as_each_line_needs_before_any_plan():
    rig = house()
    rig.plug_in("full", 1, 10, 3.68, ["L1"], min_power_kw=1.38)
    rig.plug_in("slow", 1, 10, 1.5, ["L2"])
    rig.run(0.1)
    rig.signal("sites/house/demand", [4.14])
    rig.publish()
    assert [rig.retained[car]["power_kw"] for car in ("full", "slow")] == approx([2.3, 1.5])


@pytest.mark.parametrize("phases", [["L4"], ["L1", "L1"], ["L1-L1"], ["L1-L2", "L3"], [], "L1"])
def test_phases_that_name_no_wiring_are_refused(phases):
    assert house().register("car", 1, 1, 1, phases=phases)["reason"].startswith("phases")


@pytest.mark.parametrize("seed", range(6))
def test_no_line_is_ever_exceeded(seed):
    rng = random.Random(seed)
    sites = {
        "house": {"limit_a": 32, "imbalance_a": rng.choice([None, 20]), "demand_kw": 2},
        "garage": {"limit_a": 16, "parent": "house"},
        "yard": {"limit_kw": 15, "parent": "house"},
    }
    rig = Wired(sites, horizon_hours=3, slot_minutes=30, replan_all_devices=rng.choice([0, 2000]))
    rig.prices(*(rng.choice([0.1, 0.2, 0.3]) for _ in range(6)))
    kinds = [
        *((7.36, 1.38, [line], None) for line in LINES),
        (3.68, 3.68, ["L1"], None),
        (7.36, 2.76, ["L1", "L2"], None),
        (11, 4.14, list(LINES), None),
        (9, 0, ["L2-L3"], None),
        (7.36, 0, None, [rng.choice(LINES)]),
        (22, 0, None, list(LINES)),
    ]
    for car in range(7):
        most, least, phases, really = rng.choice(kinds)
        hours = (rig.now - rig.start) / HOUR
        fields = {"site": rng.choice(sorted(sites)), "min_power_kw": least}
        stay, energy_kwh = hours + rng.uniform(1, 3), rng.uniform(2, 9)
        rig.plug_in(f"car{car}", stay, energy_kwh, most, phases, really, **fields)
        rig.run(hours + rng.choice([0.001, 0.1, 0.4]))
        assert rig.status()["reasons"] == []
        if rng.random() < 0.3:
            rig.restart()
        if rig.retained and rng.random() < 0.2:
            rig.send(f"devices/{rng.choice(sorted(rig.retained))}/unregister", {})
    rig.run(hours + 1)
    for line in LINES:
        weights = {car: per_kw[line] for car, per_kw in rig.amperes_per_kw.items()}
        assert rig.simple_peak_kw(weights) <= 32 - 2000 / 690 + 1e-6
    assert (rig.status()["reasons"], rig.status()["unsent"]) == ([], 0)
    assert sum(rig.drawn.values()) > 10
