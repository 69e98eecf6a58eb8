"""`gridflock.schedule` with and without sites: time, memory, calm, and real garages against an LP.

Run as `python -m benchmarks.sites [DEVICES]`. The real data needs GRIDFLOCK_DATA.
"""

import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridflock
from benchmarks import fleets

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from schedule import cases

EDGES = np.arange(97) / 4
DEVICES_PER_SITE = 100
SITE_KW = 300.0


def timed(function, repeats=1):
    """The last result, and the least processor time in seconds."""
    times = []
    for _ in range(repeats):
        result, start = None, time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


class Night:
    """The overnight fleet, seen from noon or from 18:00 with every car plugged in."""

    def __init__(self, devices, priced, plugged_in):
        self.columns, now = fleets.overnight(devices), 24 * plugged_in
        if plugged_in:
            self.columns["departure_h"] -= self.columns["arrival_h"]
            self.columns["arrival_h"] *= 0
        price = np.roll(fleets.price_per_kwh(24).repeat(4), -now) if priced else None
        self.horizon = gridflock.Horizon(
            EDGES, np.roll(fleets.demand_kw(devices, 96), -now), price=price
        )

    def plan(self, in_sites, minimum=0.0, previous=None):
        size = len(self.columns["energy_kwh"])
        count = max(size // DEVICES_PER_SITE, 1)
        return gridflock.schedule(
            gridflock.Fleet(**self.columns),
            self.horizon,
            sites={str(k): gridflock.Site(SITE_KW) for k in range(count * in_sites)},
            devices=gridflock.Devices(np.arange(size) % count if in_sites else None, minimum),
            running=gridflock.Running(previous),
        )

    def replan(self, in_sites, minimum=0.0, repeats=1):
        """Give 1% a new stay and energy. The time, and the share of others with a new setpoint."""
        first = self.plan(in_sites, minimum).segments
        random, columns = np.random.default_rng(1), self.columns
        changed = random.random(len(first)) < 0.01
        other = random.permutation(len(first))
        self.columns = {name: np.where(changed, c[other], c) for name, c in columns.items()}
        again, seconds = timed(lambda: self.plan(in_sites, minimum, first), repeats)
        self.columns = columns
        return seconds, (np.abs(again.segments.at(0) - first.at(0)) > 1e-6)[~changed].mean()


def objective(priced):
    return "hourly prices" if priced else "flattest"


def sites_against_none(devices):
    print(
        f"\n| {devices:,} devices | No sites | {devices // DEVICES_PER_SITE:,} sites | Ratio "
        "| Site slots at the limit | Gap |"
    )
    print("|---|---|---|---|---|---|")
    for priced in (False, True):
        night = Night(devices, priced, plugged_in=False)
        _, free = timed(lambda night=night: night.plan(False), 3)
        result, limited = timed(lambda night=night: night.plan(True), 2)
        full = (result.site_kw > SITE_KW - 1e-6).sum() / (result.site_kw > 0).sum()
        print(
            f"| {objective(priced)} | {free:.2f} s | {limited:.2f} s | {limited / free:.1f} "
            f"| {full:.0%} | {result.gap:.0e} |"
        )


def replans(devices):
    print(f"\n| Re-plan after 1% of {devices:,} change | Time | Others with a new setpoint |")
    print("|---|---|---|")
    for in_sites, minimum in ((False, 0.0), (True, 0.0), (True, 1.38)):
        for priced in (False, True):
            seconds, share = Night(devices, priced, True).replan(in_sites, minimum, repeats=2)
            kind = ("sites" if in_sites else "no sites") + (", 1.38 kW minimum" if minimum else "")
            print(f"| {objective(priced)}, {kind} | {seconds:.2f} s | {share:.2%} |")


def one_limit(devices):
    print("\n| One binding limit over all, hourly prices | Re-plan | Gap |\n|---|---|---|")
    for size in (devices // 100, devices // 10, devices):
        night = Night(size, True, True)
        night.horizon = replace(night.horizon, limit_kw=8.3 * size)
        seconds, _ = night.replan(False)
        print(f"| {size:,} devices | {seconds:.2f} s | {night.plan(False).gap:.0e} |")


def growth(devices):
    print(
        "\n| Re-plan, hourly prices, no sites | Time | Peak memory of the process |\n|---|---|---|"
    )
    for size, repeats in ((20, 300), (devices, 3), (10 * devices, 2)):
        seconds, _ = Night(size, True, True).replan(False, repeats=repeats)
        memory_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| {size:,} devices | {seconds * 1e3:,.1f} ms | {memory_gb:.1f} GB |")


def garages(data_dir):
    print(
        "\n| Garage limit | Share of the need that the LP meets | Energy against the LP "
        "| Cost per kWh against the LP | Starts: median, mean |"
    )
    print("|---|---|---|---|---|")
    month = data_dir, "2019-11-01", "2019-12-01"
    named = {f"{kw} kW a car": cases.trondheim_case(*month, kw) for kw in (1.0, 2.5)}
    for kw in (7.4, 8.0, 11.0):
        case = named["1.0 kW a car"]
        limit = {site: cases.constant(kw if site else np.inf) for site in case.limit}
        named[f"{kw} kW"] = replace(case, limit=limit)
    for name, case in named.items():
        programme, result = cases.Programme(case), case.schedule()
        cases.assert_executable(case, result.segments)
        most, drawn = programme.most_energy(), result.segments.energy_kwh().sum()
        dearer = result.cost / drawn / (programme.least_cost(most) / most) - 1
        starts = cases.starts(result.segments)
        print(
            f"| {name} | {most / case.energy.sum():.1%} | {drawn / most:.2%} | {dearer:+z.2%} "
            f"| {np.median(starts):.0f}, {starts.mean():.1f} |"
        )


def span(data_dir):
    print("\n| One call, garages as sites | Sessions | Slots | Time |\n|---|---|---|---|")
    for name, start in (("Last 3 months", "2019-11-01"), ("All 13 months", None)):
        case = cases.trondheim_case(data_dir, start, None, 1.0)
        _, seconds = timed(case.schedule, 2)
        print(f"| {name} | {len(case.energy):,} | {len(case.price):,} | {seconds:.2f} s |")


def main(devices=100_000):
    _, seconds = timed(lambda: Night(1000, True, True).replan(True, 1.38))
    print(f"First calls, loading or compiling the kernels: {seconds:.1f} s")
    growth(devices)
    sites_against_none(devices)
    replans(devices)
    one_limit(devices)
    if folder := os.environ.get("GRIDFLOCK_DATA"):
        garages(Path(folder))
        span(Path(folder))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
