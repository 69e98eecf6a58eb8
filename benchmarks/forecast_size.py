"""What the forecast costs as the fleet grows: four weeks of history, then one plan.

python -m benchmarks.forecast_size
"""

import pickle
import time

import numpy as np

from gridflockd.control.planning.forecast import Cohorts, Forecast, look_ahead

DAY_S = 86_400
FIRST_DAY = 20_000


def day_of_sessions(rng, day, count):
    arrival_s = day * DAY_S + rng.normal(17, 4, count) % 24 * 3600
    stay_h, power_kw = rng.gamma(4, 3, count), rng.choice([3.7, 7.4, 11, 22], count)
    energy_kwh = np.minimum(rng.gamma(2, 8, count), stay_h * power_kw)
    return arrival_s, arrival_s + stay_h * 3600, energy_kwh, power_kw


def timed(work, *arguments, **keywords):
    started = time.process_time()
    result = work(*arguments, **keywords)
    return result, time.process_time() - started


def measure(count):
    rng, forecast = np.random.default_rng(0), Forecast()
    days = range(FIRST_DAY, FIRST_DAY + 28)
    learn_s = sum(timed(forecast.learn, *day_of_sessions(rng, day, count))[1] for day in days)
    now_s = (days.stop + 0.75) * DAY_S
    coming, mean_s = timed(forecast.coming, now_s, now_s + DAY_S)
    present = Cohorts(*day_of_sessions(rng, days.stop, count))
    _, plan_s = timed(
        look_ahead, coming, present, start_s=now_s, demand_kw=np.zeros(96), slot_hours=0.25
    )
    return (
        f"| {count:,} | {len(pickle.dumps(forecast)) / 1e6:.1f} | {learn_s:.2f} | "
        f"{mean_s * 1000:.0f} | {plan_s * 1000:.0f} |"
    )


def main():
    measure(1_000)  # compiles the kernels
    print("| Sessions a day | MB held | Learn 28 days, s | Each quarter hour, ms | Each plan, ms |")
    print("|--:|--:|--:|--:|--:|")
    for count in (1_000, 10_000, 100_000, 1_000_000):
        print(measure(count))


if __name__ == "__main__":
    main()
