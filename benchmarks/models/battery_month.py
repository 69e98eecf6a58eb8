"""How much of a battery's saving in hindsight the live controller keeps.

A Trondheim garage with a 50 kWh battery, on the three Austrian days of prices in turn.

python -m benchmarks.models.battery_month        (GRIDFLOCK_DATA names the folder of data files)
"""

import argparse
import os

import numpy as np

from gridflockd.control.base.settings import Settings
from gridflockd.control.signals.intervals import Intervals
from gridflockd.offline.bills import bill, bill_rows, saving
from gridflockd.offline.case import Case
from gridflockd.offline.hindsight import plan_whole
from gridflockd.replay.live import run_controller
from tests.support import realdata

DAY_S, QUARTER_S = 86_400, 900
PRICE_DAYS = ("2025-10-26", "2026-03-29", "2026-05-01")
BATTERY = {"capacity_kwh": 50, "power_kw": 25, "min_soc_percent": 10, "efficiency": 0.95}


def garage(folder, days, name="Bl2", limit_kw=22, first_day="2019-11-04", **exports):
    log, earlier = (realdata.trondheim(folder, **{key: first_day}) for key in ("start", "end"))
    log, earlier = (each.take(np.array(each.site) == name) for each in (log, earlier))
    first_s = log.arrival_s[0] // DAY_S * DAY_S - 3600
    log = log.take(log.departure_s < first_s + days * DAY_S)
    # The days on which the clocks change are cut or padded to 96 quarter hours.
    cycle = [np.resize(realdata.austrian_prices(folder, day).value, 96) for day in PRICE_DAYS]
    price = np.resize(np.concatenate(cycle), 96 * (days + 3))
    start_s = first_s + QUARTER_S * np.arange(len(price))
    settings = Settings(
        timezone="Europe/Oslo", limit_kw=limit_kw, batteries={"store": BATTERY}, **exports
    )
    return Case(settings, log, {"price": Intervals(start_s, start_s + QUARTER_S, price)}, earlier)


def measure(case):
    bills = {}
    for prefix, run in (("", run_controller), ("hindsight_", plan_whole)):
        for name, each in (("without", case.without_batteries()), ("with", case)):
            result = run(each)
            assert not getattr(result, "faults", None), result.faults
            bills[prefix + name] = bill(case, result.charging, result.storing)
    return bills


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--garage", dest="name", default="Bl2")
    parser.add_argument("--limit-kw", type=float, default=22)
    parser.add_argument("--export-limit-kw", type=float)
    parser.add_argument("--export-price-per-kwh", type=float)
    bills = measure(garage(os.environ["GRIDFLOCK_DATA"], **vars(parser.parse_args())))
    for row in bill_rows(bills):
        print(f"| {' | '.join(row)} |")
    ours, best = saving(bills), saving(bills, "hindsight_")
    print(f"The battery saves {ours:.2f}, which is {ours / best:.1%} of what it saves in hindsight")
    without, with_it = (bills[name].shortfall_kwh for name in ("without", "with"))
    print(f"The cars lack {with_it:.3f} kWh, and {without:.3f} without the battery")
    print(f"Beyond the battery's bounds: {bills['with'].beyond_bounds_kwh:.4f} kWh")


if __name__ == "__main__":
    main()
