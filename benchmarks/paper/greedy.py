"""How often each greedy selection finds the optimum without repair, beside the exact method."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from zoneinfo import ZoneInfo

import numpy as np

import gridflock
from benchmarks.paper.common import data_dir, figure, gb_demand_kw, print_table, random_fleet, save
from tests.support import realdata

METHODS = {"greedy1": "Greedy I", "greedy2": "Greedy II", "exact": "Exact"}
PAPER = {"greedy1": 95.6, "greedy2": 93.6}
RANDOM_MEANS_KW = (10, 35, 100, 1000)
TRONDHEIM_MEANS_KW = (50, 500)
NIGHTS = 90


def random_cases(draws, mean_kw):
    random, demand_kw = np.random.default_rng(0), gb_demand_kw(mean_kw)
    return [(random_fleet(random, 10, 24), demand_kw) for _ in range(draws)]


def trondheim_cases(mean_kw):
    """The last nights of the log, from noon to noon."""
    log = realdata.trondheim(data_dir())
    last = datetime(2020, 1, 30, 12, tzinfo=ZoneInfo("Europe/Oslo"))
    cases = []
    for night in range(NIGHTS):
        noon = (last - timedelta(days=night)).timestamp()
        cars = log.take((log.arrival_s >= noon) & (log.arrival_s < noon + 86400))
        stay_h = (cars.arrival_s - noon) / 3600, (cars.departure_s - noon) / 3600
        fleet = gridflock.Fleet(*stay_h, cars.energy_kwh, cars.power_kw)
        cases.append((fleet, gb_demand_kw(mean_kw, noon)))
    return cases


def outcomes(case):
    """For each method: whether it was optimal at once, its added cuts, and its final gap."""
    plans = [gridflock.solve(*case, slot_hours=1.0, method=method) for method in METHODS]
    return [(not plan.cuts_added and plan.gap < 1e-6, plan.cuts_added, plan.gap) for plan in plans]


def plot(results):
    sheet, (panel,) = figure(1, 1)
    place = np.arange(len(results))
    for column, (method, name) in enumerate(METHODS.items()):
        rates = [100 * found[:, column, 0].mean() for found in results.values()]
        bars = panel.bar(place + 0.27 * (column - 1), rates, 0.25, label=name)
        panel.bar_label(bars, fmt="%.1f", fontsize=8, label_type="center", color="white")
        if method in PAPER:
            ends = -0.45, len(RANDOM_MEANS_KW) - 0.55
            panel.hlines(PAPER[method], *ends, f"C{column}", "--", label=f"{name} in the paper")
    panel.set_xticks(place, [f"{fleet}\n{mean_kw:,} kW" for fleet, mean_kw in results])
    panel.set(ylabel="optimal without repair, %", xlabel="fleet and mean demand")
    sheet.legend(loc="outside upper center", ncols=5, frameon=False)
    save(sheet, "greedy")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="random fleets per size of demand")
    draws = parser.parse_args().draws
    studies = {("Random", kw): random_cases(draws, kw) for kw in RANDOM_MEANS_KW}
    studies |= {("Trondheim", kw): trondheim_cases(kw) for kw in TRONDHEIM_MEANS_KW}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        results = {
            study: np.array(list(pool.map(outcomes, cases, chunksize=10)))
            for study, cases in studies.items()
        }
    rows = []
    for (fleet, mean_kw), found in results.items():
        optimal, cuts, gap = found.T
        rates = (f"{rate:.1%}" for rate in optimal.mean(axis=1))
        rows.append(
            [fleet, f"{mean_kw:,}", len(found), *rates, int(cuts.max()), f"{gap.max():.0e}"]
        )
    last = ["Most cuts added", "Worst gap after them"]
    print_table(["Fleet", "Mean demand, kW", "Cases", *METHODS.values(), *last], rows)
    plot(results)


if __name__ == "__main__":
    main()
