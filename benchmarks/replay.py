"""How near the live controller comes to the optimum in hindsight, on two public logs.

python -m benchmarks.replay        (GRIDFLOCK_DATA names the folder of data files)
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor

from gridflockd.control.base.settings import Settings
from gridflockd.offline.case import Case
from gridflockd.offline.hindsight import plan_whole
from gridflockd.offline.score import score
from gridflockd.replay.live import run_controller
from gridflockd.replay.policies import uncontrolled
from tests.support import realdata

DAY_S = 86_400
LOGS = {
    "Dundee": (realdata.dundee, "2018-03-05", "Europe/London"),
    "Trondheim": (realdata.trondheim, "2019-11-01", "Europe/Oslo"),
}


def load(name, forecast, days):
    read, first_day, zone = LOGS[name]
    folder = os.environ["GRIDFLOCK_DATA"]
    log = read(folder, start=first_day)
    log = log.take(log.arrival_s < log.arrival_s[0] + days * DAY_S)
    return Case(Settings(timezone=zone, forecast=forecast), log, {}, read(folder, end=first_day))


def measure(name, forecast, days):
    case = load(name, forecast, days)
    plain, best = score(case, uncontrolled(case)), score(case, plan_whole(case).charging)
    started = time.process_time()
    live = run_controller(case)
    seconds = time.process_time() - started
    ours = score(case, live.charging)
    gain = (plain.squared_load - ours.squared_load) / (plain.squared_load - best.squared_load)
    peaks = " / ".join(f"{result.peak_kw:.0f}" for result in (plain, ours, best))
    return (
        f"| {name} | {len(case.sessions):,} | {'on' if forecast else 'off'} | {gain:.1%} | "
        f"{ours.shortfall_kwh - plain.shortfall_kwh:z.3f} | {peaks} | "
        f"{live.steps:,} | {seconds:.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=93, help="stop each log after so many days")
    parser.add_argument("--log", choices=LOGS, action="append")
    options = parser.parse_args()
    runs = [(name, on, options.days) for name in options.log or LOGS for on in (True, False)]
    print(
        "| Log | Sessions | Forecast | Share of hindsight's gain | Deliverable kWh missed "
        "| Peak kW: uncontrolled / Gridflock / hindsight | Steps | CPU s |"
    )
    print("|---|--:|---|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor(2) as pool:
        for row in pool.map(measure, *zip(*runs, strict=True)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
