"""The paper's timing study: M1 to M5, and the exact method, by horizon and fleet size."""

import time

import numpy as np

import gridflock
from benchmarks.paper.common import figure, gb_demand_kw, print_table, random_fleet, save

METHODS = {
    "M1": "individual",
    "M2": "subsets",
    "M3": "combinatorial",
    "M4": "greedy1",
    "M5": "greedy2",
    "exact": "exact",
}
SLOTS = (8, 16, 24)
DEVICES = (10, 100, 1000, 10_000)
DEMAND_KW_PER_DEVICE = 3.5


def seconds(method, devices, slots):
    """The best of up to five solves, device schedules included; NaN if the method refuses."""
    demand_kw = gb_demand_kw(DEMAND_KW_PER_DEVICE * devices)[:slots]
    times = []
    while len(times) < 5 and sum(times) < 0.5:
        fleet = random_fleet(np.random.default_rng(0), devices, slots)
        start = time.perf_counter()
        try:
            plan = gridflock.solve(fleet, demand_kw, 1.0, method=method)
        except ValueError as error:
            if "cannot finish" not in str(error):
                raise
            return np.nan
        plan.device_kw()
        times.append(time.perf_counter() - start)
        if plan.gap > 1e-6:
            raise RuntimeError(f"{method} left a gap of {plan.gap:.1e}")
    return min(times)


def plot(times):
    sheet, axes = figure(1, len(SLOTS), sharey=True)
    for panel, slots in zip(axes, SLOTS, strict=True):
        for column, name in enumerate(METHODS):
            values = [times[slots, devices][column] for devices in DEVICES]
            panel.loglog(DEVICES, values, "o-", label=name)
        panel.set(title=f"{slots} slots", xlabel="devices")
    axes[0].set_ylabel("seconds")
    sheet.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(sheet, "timing")


def main():
    for method in METHODS.values():
        seconds(method, 10, 8)  # imports and compilation
    times = {
        (slots, devices): [seconds(method, devices, slots) for method in METHODS.values()]
        for slots in SLOTS
        for devices in DEVICES
    }
    rows = [
        [slots, f"{devices:,}", *("refused" if np.isnan(s) else f"{1000 * s:,.1f}" for s in row)]
        for (slots, devices), row in times.items()
    ]
    print_table(["Slots", "Devices", *(f"{name}, ms" for name in METHODS)], rows)
    plot(times)


if __name__ == "__main__":
    main()
