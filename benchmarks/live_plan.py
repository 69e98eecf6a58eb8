"""A re-plan by `gridflock.schedule`, as a multiple of `solve` for the same cars with no limits.

Run as `python -m benchmarks.live_plan [CARS] [FLEET ...]`. The cars are plugged in, have a minimum
power, and 1% of them have changed since the previous schedule, made one slot earlier.
"""

import sys
import time

import numpy as np

import gridflock

SLOT_H = 0.25
EDGES = np.arange(97) * SLOT_H
FLEETS = ("depots", "limit", "alone", "free")


def cars(count, seed):
    random = np.random.default_rng(seed)
    return random.uniform(10, 14, count), random.uniform(5, 40, count)


def prices(repeat):
    """Per slot from 18:00, in runs of `repeat` equal ones."""
    hours = 18 + np.arange(0, 100, repeat) * SLOT_H
    noise = np.random.default_rng(3).normal(0, 0.015, len(hours))
    return (0.2 + 0.08 * np.cos((hours - 18) * np.pi / 8) + noise).repeat(repeat)


def surroundings(name, count):
    """The sites, each car's site, and the fleet's limit."""
    if name == "depots":
        return (
            {str(k): gridflock.Site(150) for k in range(count // 50)},
            np.arange(count) // 50,
            None,
        )
    if name == "alone":
        return {str(k): gridflock.Site(9) for k in range(count)}, np.arange(count), None
    return None, None, 2.6 * count if name == "limit" else None


def timed(function, repeats):
    """The last result, and the least wall and processor time."""
    times = []
    for _ in range(repeats):
        result, start = None, (time.perf_counter(), time.process_time())
        result = function()
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return result, np.min(times, axis=0)


def replanner(name, count, price, tie_break):
    """A function that re-plans, the previous schedule, and which cars have not changed."""
    sites, site, limit = surroundings(name, count)
    options = {
        "sites": sites,
        "devices": gridflock.Devices(site, min_power_kw=4.14),
        "policy": gridflock.Policy(tie_break),
    }
    departure, energy = cars(count, 0)
    horizon = gridflock.Horizon(EDGES, limit_kw=limit, price=price[:96])
    first = gridflock.schedule(gridflock.Fleet(0, departure, energy, 11), horizon, **options)
    same = np.random.default_rng(1).random(count) >= 0.01
    left = np.maximum(energy - first.segments.energy_kwh(0, SLOT_H), 0)
    departure, energy = np.where(same, (departure - SLOT_H, left), cars(count, 2))
    previous = first.segments.take(np.where(same, np.arange(count), -1), SLOT_H)
    running = gridflock.Running(previous, first.segments.at(SLOT_H - 1e-9) * same)
    horizon = gridflock.Horizon(EDGES, limit_kw=limit, price=price[1:97])

    def replan():
        fleet = gridflock.Fleet(0, departure, energy, 11)
        result = gridflock.schedule(fleet, horizon, running=running, **options)
        return result, result.gap, result.thresholds, result.shortfall_kwh

    return replan, previous, same


def yardstick(count, price):
    departure, energy = cars(count, 0)

    def solve():
        fleet = gridflock.Fleet(0, departure, energy, 11)
        return gridflock.solve(fleet, np.zeros(96), SLOT_H, price[:96]).setpoints_kw(0)

    return timed(solve, 4)[1]


def main(count="50000", *names):
    count = int(count)
    print("| Fleet | Prices | Tie-break | Wall time | Processor time | Gap | New setpoints |")
    print("|---|---|---|---|---|---|---|")
    for label, repeat, tie_break in (
        ("quarter-hour", 1, "earliest"),
        ("hourly", 4, "earliest"),
        ("hourly", 4, "flattest"),
    ):
        price = prices(repeat)
        unit = yardstick(count, price)
        for name in names or FLEETS:
            replan, previous, same = replanner(name, count, price, tie_break)
            (result, gap, *_), taken = timed(replan, 2)
            switched = (np.abs(result.segments.at(0) - previous.at(0)) > 1e-6)[same].mean()
            wall, processor = taken / unit
            print(
                f"| {name} | {label} | {tie_break} | {wall:.1f} | {processor:.1f} | {gap:.0e} "
                f"| {switched:.2%} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
