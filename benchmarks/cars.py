"""Gridflock beside equal sharing, with realistic cars in a Trondheim garage and no history.

python -m benchmarks.cars [--garage Bl2] [--start 2019-11-04] [--days 21] [--seed 0] [RUN ...]

A run is `prices`, `flat`, or `prices` with another pattern of departures. GRIDFLOCK_DATA names the
folder of data files.
"""

import argparse
import os

from tests.support import garage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=["prices", "flat"], metavar="RUN")
    parser.add_argument("--garage", default="Bl2")
    parser.add_argument("--start", default="2019-11-04")
    parser.add_argument("--days", type=int, default=21)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--anonymous", action="store_true", help="register without `driver`")
    options = parser.parse_args()
    if unknown := set(options.runs) - {"prices", "flat", *garage.PATTERNS}:
        parser.error(f"{unknown.pop()} is none of prices, flat, {', '.join(garage.PATTERNS)}")
    log = garage.sessions(os.environ["GRIDFLOCK_DATA"], options.garage, options.start, options.days)
    print(f"{options.garage}, {options.days} days from {options.start}: {len(log)} sessions\n")
    print(
        "| Run | Energy missed: Gridflock / sharing / blind sharing | Cars short | Cost per kWh | "
        "Squared load | Changes a session | Sessions with a spell under a minute | "
        "Longest overload, s: after a lost message / otherwise |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for run in options.runs:
        found = garage.contest(log, run, options.seed, anonymous=options.anonymous)
        cost = "" if found.cost_ratio is None else f"{found.cost_ratio - 1:+.1%}"
        print(
            f"| {run} | {found.missed:.2%} / {found.missed_by_sharing:.2%} / "
            f"{found.missed_by_blind_sharing:.2%} | "
            f"{found.short} / {found.short_by_sharing} | {cost} | {found.load_ratio - 1:+.1%} | "
            f"{found.changes:.1f} | {found.blips:.1%} | "
            f"{found.excused_overload_s:.0f} / {found.overload_s:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
