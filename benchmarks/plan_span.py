"""Time and memory of planning a whole log, against its span.

python -m benchmarks.plan_span        (GRIDFLOCK_DATA names the folder of data files)
"""

import os
import time
import tracemalloc
from dataclasses import replace

import numpy as np

from gridflockd.control.base.settings import Settings
from gridflockd.offline.case import Case
from gridflockd.offline.hindsight import plan_whole
from gridflockd.offline.score import score
from tests.support import realdata

DAY_S = 86_400


def repeated(log, times):
    """The log's arrivals played again and again, so that a longer span is no busier."""
    period_s = np.ceil(np.ptp(log.arrival_s) / DAY_S) * DAY_S
    shift_s = np.repeat(np.arange(times), len(log)) * period_s
    copies = log.take(np.tile(np.arange(len(log)), times))
    return replace(
        copies, arrival_s=copies.arrival_s + shift_s, departure_s=copies.departure_s + shift_s
    )


def measure(log):
    started = time.process_time()
    case = Case(Settings(), log, {})
    score(case, plan_whole(case).charging)
    seconds = time.process_time() - started
    tracemalloc.start()
    case = Case(Settings(), log, {})
    score(case, plan_whole(case).charging)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return (case.end_s - case.start_s) / DAY_S, seconds, megabytes


def main():
    folder = os.environ["GRIDFLOCK_DATA"]
    logs = {"Trondheim": realdata.trondheim(folder), "Dundee": realdata.dundee(folder)}
    measure(logs["Dundee"].take(np.arange(200)))  # compiles the kernels
    print("| Log | Days | Sessions | CPU s | Time ratio | Peak MB allocated | Memory ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, log in logs.items():
        results = {times: measure(repeated(log, times)) for times in (1, 2, 4, 8)}
        for times, (days, seconds, megabytes) in results.items():
            print(
                f"| {name} x{times} | {days:,.0f} | {times * len(log):,} | {seconds:.1f} | "
                f"{seconds / results[1][1]:.1f} | {megabytes:.0f} | "
                f"{megabytes / results[1][2]:.1f} |"
            )


if __name__ == "__main__":
    main()
