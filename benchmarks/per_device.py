"""The problem with a variable per device and slot, as general solvers take it."""

import time
import warnings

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


def flattest(columns, demand_kw, solver, time_limit_s):
    """Minimise the squared total load."""
    fleet_kw, constraints = _model(columns, len(demand_kw))
    # The energy is fixed, so removing the mean load changes no optimum; it helps both solvers.
    devices = len(columns["power_kw"])
    mean_kw = demand_kw.mean() + columns["energy_kwh"].sum() / 24
    spread = cp.sum_squares((demand_kw + fleet_kw - mean_kw) / np.sqrt(devices))
    return _run(spread, constraints, fleet_kw, solver, time_limit_s)


def cheapest(columns, demand_kw, price, limit_kw, time_limit_s):
    """Minimise the cost under a limit on total load, with HiGHS."""
    fleet_kw, constraints = _model(columns, len(demand_kw))
    constraints.append(fleet_kw <= limit_kw - demand_kw)
    return _run(price @ fleet_kw, constraints, fleet_kw, "HIGHS", time_limit_s)


def _run(objective, constraints, fleet_kw, solver, time_limit_s):
    """The fleet's load (None if time ran out), and the seconds taken, cvxpy's included."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=solver, time_limit=time_limit_s)
    return fleet_kw.value if problem.status == cp.OPTIMAL else None, time.perf_counter() - began
