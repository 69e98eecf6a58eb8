"""A ramp limit and a peak charge under sites equal the per-device programme."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from gridflock import Devices, Fleet, Horizon, Policy, Running, Site, schedule
from schedule.cases import Programme, assert_executable, random_case

CIRCUIT = {"circuit": Site(11)}


@pytest.mark.parametrize("policy", [Policy(peak_price=0.01), Policy(ramp_kw=1000)])
def test_a_term_that_changes_nothing_costs_nothing_under_a_site(policy):
    horizon = Horizon(np.arange(5), price=[0.10, 0.12, 0.40, 0.40])
    fleet = Fleet(0, [4, 4], 11, 11)
    result = schedule(fleet, horizon, sites=CIRCUIT, devices=Devices("circuit"), policy=policy)
    assert result.cost == approx(2.42)


def test_a_ramp_that_can_be_kept_under_a_site_is_kept():
    """The circuit is full for three hours, so the dear fourth cannot go under 11 - 3 kW."""
    result = schedule(
        Fleet(0, [2, 3, 4], [22, 11, 11], 11),
        Horizon(np.arange(5), price=[0.1, 0.1, 0.1, 0.3]),
        sites=CIRCUIT,
        devices=Devices(["circuit", "circuit", None]),
        policy=Policy(ramp_kw=3),
    )
    assert result.aggregate_kw == approx([12.5, 12.5, 11, 8], abs=1e-5)
    assert result.cost == approx(0.1 * 36 + 0.3 * 8)
    assert result.notes == ()


@pytest.mark.parametrize("seed", range(40))
def test_ramp_excess_and_cost_equal_the_linear_programme(seed):
    case, rng = random_case(seed, devices=20, priced=True), np.random.default_rng(seed)
    slots = 4 + 2 * len(case.price)
    edges, price = np.linspace(0, case.edges[-1], slots + 1), rng.choice(9, slots) / 20 - 0.05
    case = replace(case, edges=edges, price=price, expected=0.0)
    case.export_price = np.minimum(price, 0.05 if seed % 2 else 1)
    ramp = rng.uniform(1, 6) if seed % 3 else None
    peak_price = rng.uniform(0, 0.3) if seed % 3 != 1 else None
    running = Running(previous_kw=rng.uniform(0, 9), peak_so_far_kw=rng.uniform(0, 9))
    tie_break = "earliest" if seed % 4 == 3 else "flattest"
    result = case.schedule(running, ramp_kw=ramp, peak_price=peak_price, tie_break=tie_break)
    assert_executable(case, result.segments)
    p, hours, other = Programme(case), edges[1], case.other_kw()
    if not p.size:
        return

    def excess(load):
        return cp.sum(
            cp.pos(cp.abs(cp.diff(cp.hstack([running.previous_kw, load]))) - (ramp or 1e3))
        )

    def bill(load):
        energy = case.export_price @ load + (price - case.export_price) @ cp.pos(load)
        return hours * energy + (peak_price or 0) * cp.pos(cp.max(load) - running.peak_so_far_kw)

    energy, most = cp.Variable(p.size, nonneg=True), p.most_energy()
    load, ours = other + p.by_slot @ energy / hours, cp.Constant(other + result.aggregate_kw)
    bounds = [energy <= p.most, p.rows @ energy <= p.bounds, cp.sum(energy) >= most - 1e-9]
    least = cp.Problem(cp.Minimize(excess(load)), bounds).solve(cp.HIGHS)
    best = cp.Problem(cp.Minimize(bill(load)), [*bounds, excess(load) <= least + 1e-8])
    assert result.segments.energy_kwh().sum() == approx(most, abs=1e-6)
    assert excess(ours).value == approx(least, abs=1e-4)
    assert bill(ours).value == approx(best.solve(cp.HIGHS), rel=1e-5, abs=1e-5)
    assert result.gap < 1e-5
