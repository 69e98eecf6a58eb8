"""What a ramp limit and a peak charge add to a solve, on the paper's overnight fleet."""

import time

import numpy as np

import gridflock
from benchmarks import fleets
from benchmarks.paper.common import print_table

SIZES = ((100, 96), (10_000, 96), (1_000_000, 96), (10_000, 288))
RAMP_KW_PER_DEVICE_HOUR = 1.0
PEAK_PRICE = 0.3


def seconds(devices, slots, ramp, peak):
    fleet = gridflock.Fleet(**fleets.overnight(devices))
    demand_kw, hours = fleets.demand_kw(devices, slots), 24 / slots
    price = np.repeat(fleets.price_per_kwh(24), slots // 24)
    ramp_kw = RAMP_KW_PER_DEVICE_HOUR * devices * hours if ramp else None
    start = time.perf_counter()
    gridflock.solve(
        fleet, demand_kw, hours, price, ramp_kw=ramp_kw, peak_price=PEAK_PRICE if peak else None
    )
    return time.perf_counter() - start


def main():
    for devices in (10, 5000):
        seconds(devices, 24, True, True)  # imports and compilation
    terms = ((False, False), (True, False), (False, True), (True, True))
    rows = [
        [f"{devices:,} x {slots}", *(f"{seconds(devices, slots, *used):.3f}" for used in terms)]
        for devices, slots in SIZES
    ]
    print_table(["Devices x slots", "Neither, s", "Ramp, s", "Peak charge, s", "Both, s"], rows)


if __name__ == "__main__":
    main()
