"""How fast `gridflock.solve` is: against general solvers, across sizes, and from a cold start.

Usage: python -m benchmarks.speed [solvers] [scaling] [pass] [start]    (all by default)
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import gridflock
from benchmarks import fleets

FLEETS = (fleets.overnight, fleets.uniform)
SOLVER_TIME_LIMIT_S = 60.0


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def against_solvers():
    header("10,000 x 96", "Fleet", "Gridflock", "Solver", "Its time", "Ratio", "Its objective")
    for make in FLEETS:
        _against_solvers(make)


def _against_solvers(make):
    from benchmarks import per_device

    columns = make(10_000)
    demand, price = fleets.demand_kw(10_000, 96), fleets.price_per_kwh(96)

    def plan(**options):
        return gridflock.solve(gridflock.Fleet(**columns), demand, **options)

    def compare(work, options, objective, solver, theirs):
        ours = np.median([seconds(lambda: plan(**options).device_kw()) for _ in range(41)])
        fleet_kw, taken = theirs
        over, difference = ("over ", "stopped unfinished")
        if fleet_kw is not None:
            relative = objective(fleet_kw) / objective(plan(**options).aggregate_kw) - 1
            over, difference = "", f"{relative:+.0e}"
        timing = f"{over}{taken:.1f} s", f"{over}{taken / ours:,.0f}"
        row(work, make.__name__, f"{ours * 1e3:.0f} ms", solver, *timing, difference)

    for solver in ("OSQP", "CLARABEL"):
        theirs = per_device.flattest(columns, demand, solver, SOLVER_TIME_LIMIT_S)
        compare("Flattest", {}, lambda kw: np.square(demand + kw).sum(), solver, theirs)
    # Halfway between the lowest possible peak and the peak that prices alone would cause.
    limit = np.mean([(demand + plan(price=each).aggregate_kw).max() for each in (None, price)])
    theirs = per_device.cheapest(columns, demand, price, limit, SOLVER_TIME_LIMIT_S)
    compare("Prices and limit", {"price": price, "limit_kw": limit}, price.dot, "HiGHS", theirs)


def _measure(make, devices, slots, setpoints):
    """In a process of its own: least seconds to solve and to build the Fleet, and peak GB."""
    columns, demand = make(devices), fleets.demand_kw(devices, slots)
    solving, building = [], []
    for _ in range(5 if setpoints else 7):
        began = time.perf_counter()
        fleet = gridflock.Fleet(**columns)
        built = time.perf_counter()
        plan = gridflock.solve(fleet, demand, 24 / slots)
        if setpoints:
            plan.setpoints_kw(0)
        solving.append(time.perf_counter() - built)
        building.append(built - began)
        assert plan.gap < 1e-9
        del fleet, plan
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return min(solving), min(building), peak_gb


def scaling():
    header("Work", "Fleet", "Smaller", "Larger", "Ratio", "Ratio with `Fleet()`", "Peak memory")
    pairs = {
        "Aggregate, 1,000,000 to 10,000,000 devices": ((10**6, 96, False), (10**7, 96, False)),
        "First setpoints, 100,000 to 1,000,000": ((10**5, 96, True), (10**6, 96, True)),
        "Aggregate of 1,000,000, 96 to 288 slots": ((10**6, 96, False), (10**6, 288, False)),
    }
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for work, sizes in pairs.items():
            for make in FLEETS:
                # The sizes take turns, so that a slow spell of the machine meets both.
                runs = [pool.submit(_measure, make, *size).result() for size in sizes * 3]
                small, large = np.min(runs[::2], axis=0), np.min(runs[1::2], axis=0)
                times = (f"{each[0] * 1e3:,.0f} ms" for each in (small, large))
                ratios = f"{large[0] / small[0]:.1f}", f"{sum(large[:2]) / sum(small[:2]):.1f}"
                row(work, make.__name__, *times, *ratios, f"{large[2]:.2f} GB")


def one_pass():
    header("Aggregate of 10,000,000 from raw arrays", "Times one pass over them")
    for make in FLEETS:
        columns, demand = make(10**7), fleets.demand_kw(10**7, 96)

        def read(columns=columns):
            return [column.sum() for column in columns.values()]

        def plan(columns=columns, demand=demand):
            return gridflock.solve(gridflock.Fleet(**columns), demand)

        least = np.min([(seconds(read), seconds(plan)) for _ in range(5)], axis=0)
        row(make.__name__, f"{least[1] / least[0]:.1f}")


def start():
    small = "import gridflock as g; g.solve(g.Fleet(0, [1, 2], 5, 7), [3, 1, 2], 1).device_kw()"
    large = small.replace("[1, 2]", "[1, 2] * 500")

    def python(code, **variables):
        subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | variables)

    header("New process", "Time")
    turns = [seconds(partial(python, code)) for code in (small, "import cvxpy") * 15]
    row("`import gridflock` and a small solve", f"{np.median(turns[::2]):.2f} s")
    row("`import cvxpy`", f"{np.median(turns[1::2]):.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        cold = seconds(partial(python, large, NUMBA_CACHE_DIR=empty))
        row("Compiling the kernels, once per install", f"{cold:.0f} s")


if __name__ == "__main__":
    parts = {"scaling": scaling, "pass": one_pass, "start": start, "solvers": against_solvers}
    for name in sys.argv[1:] or parts:
        parts[name]()
