"""`solve` with batteries or export prices.

Each battery's own best answer, swept if the objective ties them, is the optimum unless it breaks a
limit. One programme serves where it does, and where there is a peak price or export pays more than
import costs. It also serves where there are too few members for the sweeps to converge.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gridflock._batteries import Batteries
from gridflock._inputs import vector
from gridflock._kernel import Floats
from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem
from gridflock._storage.balance import Objective, balance
from gridflock._storage.plan import BatteryPlan, BatteryProblem

_FEW = 40
_MANY = 300
"""Devices and batteries."""
_PROVEN = 1e-5


def solve_with_batteries(
    cars: Problem,
    batteries: Batteries,
    export_price: ArrayLike | None,
    export_limit_kw: ArrayLike | None,
    peak_price: float | None,
    peak_so_far_kw: float | None,
) -> Plan:
    if export_price is not None and cars.price is None:
        raise ValueError("export_price needs a price")
    problem = BatteryProblem(
        cars,
        batteries,
        cars.price if export_price is None else vector("export_price", export_price, cars.slots),
        vector(
            "export_limit_kw",
            np.inf if export_limit_kw is None else export_limit_kw,
            cars.slots,
            0,
            True,
        ),
    )
    price, export = cars.price, problem.export_price
    concave = price is not None and export is not None and (export > price).any()
    size = len(cars.fleet) + len(batteries)
    if not (peak_price or concave) and (_is_linear(problem) or (size > _FEW and len(batteries))):
        plan = _apart(problem)
        if plan is not None and (plan.gap <= _PROVEN or size > _MANY):
            return plan
    return _together(problem, peak_price, peak_so_far_kw or 0.0)


def _is_linear(problem: BatteryProblem) -> bool:
    price, export = problem.cars.price, problem.export_price
    return price is not None and export is not None and np.array_equal(price, export)


def _objective(problem: BatteryProblem) -> Objective:
    cars = problem.cars
    return Objective(np.diff(problem.edges), cars.demand_kw, cars.price, problem.export_price)


def _apart(problem: BatteryProblem) -> Plan | None:
    """The optimum with no limits, or None if it breaks one."""
    cars, objective = problem.cars, _objective(problem)
    plans: list[Plan] = []

    def flattest(demand_kw: Floats) -> Floats:
        plans[:] = [solve_exact(Problem(cars.fleet, demand_kw, cars.slot_hours))]
        return plans[0].aggregate_kw

    found = balance(problem.units, objective, flattest if len(cars.fleet) else None)
    battery_kw = np.divide(found.drawn_kwh, cars.slot_hours, out=found.drawn_kwh)
    other = cars.demand_kw + battery_kw.sum(axis=0)
    devices = plans[0] if plans else solve_exact(replace(cars, demand_kw=other, limit_kw=None))
    load = other + devices.aggregate_kw
    if (load > problem.limit_kw).any() or (-load > problem.export_limit_kw).any():
        return None
    cheapest = cars.greedy_kwh(found.levels.argsort())
    excess = found.excess + float(
        found.levels @ (devices.aggregate_kw * cars.slot_hours - cheapest)
    )
    return BatteryPlan(
        problem, devices, battery_kw, found.levels, max(excess, 0.0) / objective.size(load)
    )


def _together(problem: BatteryProblem, peak_price: float | None, peak_so_far_kw: float) -> Plan:
    from gridflock._sites.slots import optimise_slots

    cars, objective = problem.cars, _objective(problem)
    cars_kw, battery_kw, excess = optimise_slots(problem, peak_price, peak_so_far_kw)
    other = cars.demand_kw + battery_kw.sum(axis=0)
    devices = solve_exact(replace(cars, demand_kw=other))
    levels, load = devices.levels, other + cars_kw
    only_a_limit = cars.price is None or _is_linear(problem)
    if peak_price or not only_a_limit or np.isfinite(problem.export_limit_kw).any():
        # The devices' own solver does not know these terms, so it follows the programme's profile.
        limit = None if cars.limit_kw is None else cars.limit_kw - load
        devices = solve_exact(Problem(cars.fleet, -cars_kw, cars.slot_hours, None, limit))
        levels = np.where(np.isinf(levels), levels, objective.levels(load))
    return BatteryPlan(problem, devices, battery_kw, levels, excess / objective.size(load))
