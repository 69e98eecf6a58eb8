"""Lossy batteries in 96 slots: `solve` with schedules against per-device models, and its growth.

Run as `python -m benchmarks.models.batteries [BATTERIES]`. Only the solvers' own time is counted
against it, without the time that cvxpy takes to build their models.
"""

import sys

import cvxpy as cp
import numpy as np

import gridflock
from benchmarks import fleets
from benchmarks.models.lines import timed

SLOTS, HOURS = 96, 0.25


def batteries(size):
    """Half are cars that stay the night, and half are home batteries."""
    random, car = np.random.default_rng(0), np.arange(size) % 2 == 0
    arrival = random.normal(6, 1, size).clip(0, 24) * car
    departure = np.where(car, (arrival + random.normal(12, 1.5, size)).clip(0, 24), np.inf)
    capacity = np.where(car, random.uniform(40, 80, size), random.uniform(5, 15, size))
    stored, power = capacity * random.uniform(0.2, 0.6, size), np.where(car, 11.0, 5.0)
    target, efficiency = np.where(car, 0.8 * capacity, stored), random.uniform(0.9, 0.97, size)
    bounds = stored, capacity / 10, capacity, target
    return gridflock.Batteries(arrival, departure, *bounds, power, power, efficiency)


def ours(given, price):
    demand = fleets.demand_kw(len(given), SLOTS)
    plan = gridflock.solve(gridflock.Fleet([], [], [], []), demand, HOURS, price, batteries=given)
    load = demand + plan.battery_kw().sum(axis=0)
    return (load @ load if price is None else price @ load), plan.gap


def per_device(given, price):
    """The optimum, and the solver's time."""
    edges, size = np.arange(SLOTS + 1) * HOURS, len(given)
    start, end = given.arrival_h[:, None], given.departure_h[:, None]
    there = (np.minimum(end, edges[1:]) - np.maximum(start, edges[:-1])).clip(0) / HOURS
    charge, discharge, stored = (cp.Variable((size, SLOTS), nonneg=True) for _ in range(3))
    efficiency, load = given.efficiency[:, None], cp.Variable(SLOTS)
    change = HOURS * (cp.multiply(efficiency, charge) - cp.multiply(1 / efficiency, discharge))
    rules = [
        charge <= given.charge_kw[:, None] * there,
        discharge <= given.discharge_kw[:, None] * there,
        stored == cp.hstack([given.stored_kwh[:, None], stored[:, :-1]]) + change,
        stored >= given.min_kwh[:, None],
        stored <= given.max_kwh[:, None],
        stored[:, -1] >= given.target_kwh,
        load * size == fleets.demand_kw(size, SLOTS) + cp.sum(charge - discharge, axis=0),
    ]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(load) if price is None else price @ load), rules
    )
    solver = "CLARABEL" if price is None else "HIGHS"
    data, chain, inverse = problem.get_problem_data(solver, canon_backend="SCIPY", solver_opts={})
    found, seconds = timed(lambda: chain.solve_via_data(problem, data), 1)
    problem.unpack_results(found, chain, inverse)
    return problem.value * (size**2 if price is None else size), seconds


def main(size=1000):
    prices = {"flattest": None, "prices": fleets.price_per_kwh(SLOTS)}
    print(f"| {size:,} batteries | Ours | Solver | Ratio | Our objective against its | Gap |")
    print("|---|---|---|---|---|---|")
    given = batteries(size)
    for name, price in prices.items():
        (value, gap), seconds = timed(lambda price=price: ours(given, price))
        best, theirs = per_device(given, price)
        print(
            f"| {name}, {'Clarabel' if price is None else 'HiGHS'} | {seconds * 1e3:.1f} ms "
            f"| {theirs:.2f} s | {theirs / seconds:,.0f} | {value / best - 1:+.0e} | {gap:.0e} |",
            flush=True,
        )
    print(f"\n| Growth | {10 * size:,} | {100 * size:,} | Ratio | Gap |\n|---|---|---|---|---|")
    fewer, more = batteries(10 * size), batteries(100 * size)
    for name, price in (prices | {"some negative prices": prices["prices"] - 0.11}).items():
        _, small = timed(lambda price=price: ours(fewer, price), 2)
        (_, gap), large = timed(lambda price=price: ours(more, price), 2)
        print(f"| {name} | {small:.2f} s | {large:.2f} s | {large / small:.1f} | {gap:.0e} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
