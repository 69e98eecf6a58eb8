"""Sites of 20 mixed-phase cars: time against limits in kW alone, and quality against an LP.

Run as `python -m benchmarks.models.lines [SITES]`.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridflock
from benchmarks import fleets

CARS = 20
LIMIT_A = 63.0
EDGES = np.arange(97) / 4


def timed(function, repeats=3):
    """The last result, and the least time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


class Evening:
    """Every car is plugged in. Half load one line with 16 or 32 A, half all three with 16 A."""

    def __init__(self, sites, priced, minimum):
        random, size = np.random.default_rng(0), sites * CARS
        self.sites, self.phases = sites, random.choice([1, 2, 4, 7, 7, 7], size)
        lines = np.where(self.phases == 7, 3, 1)
        self.rated = 0.23 * np.where(lines == 3, 48, random.choice([16, 32], size))
        self.minimum = 0.23 * 6 * lines * minimum
        self.departure, self.energy = random.uniform(9, 15, size), random.uniform(5, 30, size)
        price = np.roll(fleets.price_per_kwh(24).repeat(4), -24) if priced else None
        self.horizon = gridflock.Horizon(
            EDGES, np.roll(fleets.demand_kw(size, 96), -24), price=price
        )

    def plan(self, by_line, previous=None):
        site = gridflock.Site(limit_a=LIMIT_A) if by_line else gridflock.Site(0.69 * LIMIT_A)
        home = np.arange(len(self.rated)) // CARS
        return gridflock.schedule(
            gridflock.Fleet(0, self.departure, self.energy, self.rated),
            self.horizon,
            sites=dict.fromkeys(map(str, range(self.sites)), site),
            devices=gridflock.Devices(home, self.minimum, phases=self.phases if by_line else None),
            running=gridflock.Running(previous),
        )

    def times(self, by_line):
        """Of a first plan, and of a re-plan after 1% of the cars get another stay and energy."""
        first, cold = timed(lambda: self.plan(by_line), 2)
        kept, random = (self.departure, self.energy), np.random.default_rng(1)
        changed = random.random(len(self.rated)) < 0.01
        self.departure, self.energy = (np.where(changed, random.permutation(c), c) for c in kept)
        _, again = timed(lambda: self.plan(by_line, first.segments))
        self.departure, self.energy = kept
        return np.array([cold, again])


def speed(sites):
    times = "Re-plan, kW | Lines | Ratio | First plan, kW | Lines | Ratio"
    print(f"| {sites:,} sites of {CARS} cars | {times} |")
    print("|---|---|---|---|---|---|---|")
    for minimum in (False, True):
        for priced in (True, False):
            Evening(2, priced, minimum).times(True)
            evening = Evening(sites, priced, minimum)
            plain, lines = evening.times(False), evening.times(True)
            name = ("hourly prices" if priced else "flattest") + ", 6 A minimum" * minimum
            cells = (
                f"{plain[k]:.2f} s | {lines[k]:.2f} s | {lines[k] / plain[k]:.1f}" for k in (1, 0)
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def quality(count):
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from sites import reference

    print(f"\n| {count} garages against an LP | Energy: mean, worst | Cost a kWh: mean, worst |")
    print("|---|---|---|")
    shares = {False: [], True: []}
    for seed in range(count):
        case = reference.garage(seed, CARS, minimum=True)
        most, least = reference.Model(case).optimum()
        for minimum, found in shares.items():
            result = replace(case, minimum=case.minimum * minimum).schedule()
            drawn = result.segments.energy_kwh().sum()
            found.append((drawn / most, result.cost / drawn / (least / most) - 1))
    for minimum, found in shares.items():
        energy, cost = np.transpose(found)
        print(
            f"| {'6 A' if minimum else 'no'} minimum | {energy.mean():.2%}, {energy.min():.2%} "
            f"| {cost.mean():+z.2%}, {cost.max():+z.2%} |"
        )


if __name__ == "__main__":
    speed(int(sys.argv[1]) if sys.argv[1:] else 1000)
    quality(60)
