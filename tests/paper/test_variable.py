import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import gridflock
from paper.reference import Devices, random_devices

EXAMPLE = Path(__file__).parents[2] / "examples" / "unit_commitment.py"


def track(fleet_kw, random):
    return cp.Problem(cp.Minimize(cp.sum_squares(fleet_kw - random.uniform(0, 30, fleet_kw.size))))


def earn(fleet_kw, random):
    """Few distinct prices, so the optimum is far from unique."""
    income = random.integers(0, 3, fleet_kw.size) @ fleet_kw
    return cp.Problem(cp.Maximize(income - cp.max(fleet_kw)))


def smooth(fleet_kw, random):
    return cp.Problem(cp.Minimize(cp.tv(fleet_kw) + cp.norm(fleet_kw - 10 * random.random())))


def per_device_value(devices, build, **options):
    fleet_kw, constraints = devices.model()
    problem = build(fleet_kw)
    everything = cp.sum(fleet_kw) * devices.hours >= devices.deliverable_kwh.sum() * (1 - 1e-12)
    model = cp.Problem(problem.objective, [*problem.constraints, *constraints, everything])
    return model.solve(**options)


@pytest.mark.parametrize(
    ("build", "solver"),
    [(track, "CLARABEL"), (track, "OSQP"), (earn, "HIGHS"), (earn, None), (smooth, None)],
)
@pytest.mark.parametrize("seed", range(6))
def test_a_users_model_has_the_per_device_optimum(build, solver, seed):
    devices = random_devices(np.random.default_rng(seed), 24, 1.0, 12)
    variable = gridflock.FleetVariable(devices.fleet, 24, 1.0)
    problem = build(variable.power_kw, np.random.default_rng(seed))
    plan = variable.solve(problem, **({"solver": solver} if solver else {}))
    best = per_device_value(
        devices, lambda kw: build(kw, np.random.default_rng(seed)), solver="CLARABEL"
    )
    accuracy = 1e-3 if solver == "OSQP" else 1e-6
    assert problem.objective.value == pytest.approx(best, rel=accuracy)
    np.testing.assert_allclose(plan.aggregate_kw, variable.power_kw.value, atol=30 * accuracy)
    devices.assert_delivers(plan)
    assert plan.gap < accuracy


@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL"])
def test_a_model_that_prefers_nothing_still_ends(solver):
    devices = random_devices(np.random.default_rng(0), 96, 0.25, 40)
    variable = gridflock.FleetVariable(devices.fleet, 96)
    plan = variable.solve(cp.Problem(cp.Minimize(cp.sum(variable.power_kw))), solver=solver)
    np.testing.assert_allclose(plan.aggregate_kw, variable.power_kw.value, atol=1e-4)


def test_two_fleets_in_a_loop_of_ones_own():
    random = np.random.default_rng(0)
    both = [random_devices(random, 12, 1.0, 8) for _ in range(2)]
    first, second = (gridflock.FleetVariable(devices.fleet, 12, 1.0) for devices in both)
    with pytest.raises(ValueError, match="solve a model"):
        first.add_cuts()
    target = random.uniform(0, 60, 12)
    aim = cp.Minimize(cp.sum_squares(first.power_kw + second.power_kw - target))
    cp.Problem(aim, first.constraints + second.constraints).solve(solver="CLARABEL")
    with pytest.raises(ValueError, match="cannot deliver"):
        first.plan()
    while first.add_cuts() + second.add_cuts():
        cp.Problem(aim, first.constraints + second.constraints).solve(solver="CLARABEL")
    both[0].assert_delivers(first.plan())
    merged = Devices(
        None, np.vstack([d.most_kw for d in both]), np.hstack([d.energy_kwh for d in both]), 1.0
    )
    best = per_device_value(
        merged, lambda kw: cp.Problem(cp.Minimize(cp.sum_squares(kw - target))), solver="CLARABEL"
    )
    total = first.plan().aggregate_kw + second.plan().aggregate_kw
    assert np.square(total - target).sum() == pytest.approx(best, rel=1e-6)


def test_levels_are_the_models_marginal_cost():
    variable = gridflock.FleetVariable(gridflock.Fleet(0, 1.5, 4, 6), 3, 0.5)
    price = np.array([0.3, 0.1, 0.2])
    plan = variable.solve(cp.Problem(cp.Minimize(price @ variable.power_kw * 0.5)))
    np.testing.assert_allclose(plan.levels, price, atol=1e-7)
    np.testing.assert_allclose(plan.thresholds, 0.2, atol=1e-7)


def test_an_impossible_model_says_so():
    variable = gridflock.FleetVariable(gridflock.Fleet(0, 2, 10, 11), 2, 1.0)
    with pytest.raises(ValueError, match="infeasible"):
        variable.solve(cp.Problem(cp.Minimize(0), [variable.power_kw <= 4]))


def test_an_empty_fleet():
    variable = gridflock.FleetVariable(gridflock.Fleet([], [], [], []), 4)
    plan = variable.solve(cp.Problem(cp.Minimize(cp.sum_squares(variable.power_kw - 3))))
    assert not plan.aggregate_kw.any()


def test_the_unit_commitment_example_runs(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert "off" in printed
    assert "cars charge at midnight" in printed


def test_the_unit_commitment_example_has_the_per_device_optimum():
    example = runpy.run_path(str(EXAMPLE))
    fleet = example["overnight_fleet"](25)
    variable = gridflock.FleetVariable(fleet, 24, 1.0)
    problem = example["commitment"](variable.power_kw)[0]
    plan = variable.solve(problem, solver="HIGHS", mip_rel_gap=0)

    _, start, end = fleet._windows(1.0)
    present = np.minimum(end[:, None], np.arange(1, 25)) - np.maximum(start[:, None], np.arange(24))
    devices = Devices(fleet, present.clip(0) * fleet.power_kw[:, None], fleet.energy_kwh, 1.0)
    devices.assert_delivers(plan)
    best = per_device_value(
        devices, lambda kw: example["commitment"](kw)[0], solver="HIGHS", mip_rel_gap=0
    )
    assert problem.objective.value == pytest.approx(best, rel=1e-6)
