"""The problem with a variable per device and slot, as general solvers take it."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def _model(columns, slots):
    """Power variables for the slots that each device is present in, and the fleet's sum."""
    hours = 24 / slots
    edges = np.arange(slots + 1) * hours
    present = np.minimum(columns["departure_h"][:, None], edges[1:]) - np.maximum(
        columns["arrival_h"][:, None], edges[:-1]
    )
    device, slot = np.nonzero(present > 0)
    entry = np.arange(len(slot))
    ones = np.ones(len(slot))
    ceiling = columns["power_kw"][device] * present[device, slot] / hours
    power = cp.Variable(len(slot), bounds=[0, ceiling])
    by_device = sparse.csr_array((ones, (device, entry)), shape=(len(present), len(slot)))
    by_slot = sparse.csr_array((ones, (slot, entry)), shape=(slots, len(slot)))
    return by_slot @ power, [by_device @ power == columns["energy_kwh"] / hours]


def flattest(columns, demand_kw, solver):
    """The least sum of squared total load, and the seconds spent inside the solver."""
    fleet_kw, constraints = _model(columns, len(demand_kw))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(demand_kw + fleet_kw)), constraints)
    problem.solve(solver=solver)
    return problem.value, problem.solver_stats.solve_time


def cheapest(columns, demand_kw, price, limit_kw):
    """The lowest cost under a limit on total load, and the seconds spent inside HiGHS."""
    fleet_kw, constraints = _model(columns, len(demand_kw))
    cost = price @ fleet_kw * 24 / len(demand_kw)
    problem = cp.Problem(cp.Minimize(cost), [*constraints, fleet_kw <= limit_kw - demand_kw])
    problem.solve(solver="HIGHS")
    return problem.value, problem.solver_stats.solve_time
