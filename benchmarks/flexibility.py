"""What the constraints, a flexibility and a target cost beside a plan, for depots under prices.

python -m benchmarks.flexibility [DEVICES]

Each query runs in a thread, as in the daemon. Meanwhile new cars are registered one after another,
and the longest wait for a first setpoint is noted.
"""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import count

import numpy as np
import orjson

from gridflockd.simulation import Simulation
from tests.support.daemon import stamp

NOW = 1_800_000_000
CARS_PER_DEPOT = 50
PER_MESSAGE = 1000


def series(values: np.ndarray) -> bytes:
    starts = NOW + 900 * np.arange(len(values))
    steps = zip(starts.tolist(), values.tolist(), strict=True)
    return orjson.dumps(
        [{"start": stamp(at), "end": stamp(at + 900), "value": v} for at, v in steps]
    )


def fleet(devices: int) -> Simulation:
    random = np.random.default_rng(0)
    depots = {f"depot-{n}": {"limit_kw": 150} for n in range(-(-devices // CARS_PER_DEPOT))}
    daemon = Simulation({"sites": depots})
    daemon.send("gridflock/signals/price", series(random.uniform(0.1, 0.4, 192)), NOW)
    cars = [
        {
            "id": f"car-{n}",
            "site": f"depot-{n // CARS_PER_DEPOT}",
            "departure": stamp(NOW + random.uniform(10, 14) * 3600),
            "energy_kwh": random.uniform(5, 40),
            "power_kw": 11,
        }
        for n in range(devices)
    ]
    for first in range(0, devices, PER_MESSAGE):
        items = orjson.dumps(cars[first : first + PER_MESSAGE])
        daemon.send("gridflock/gateways/hub/register", items, NOW)
    return daemon


def measure(devices: int) -> Iterator[tuple[str, float, float | None]]:
    """Each step's processor time, and the longest that a newcomer has waited beside it."""
    daemon, numbers = fleet(devices), count()
    market = daemon._controller.market

    def newcomer() -> float:
        car = {"site": "depot-0", "departure": stamp(NOW + 43_200), "energy_kwh": 1, "power_kw": 11}
        began, topic = time.perf_counter(), f"gridflock/devices/new-{next(numbers)}"
        daemon.send(f"{topic}/register", orjson.dumps(car), NOW)
        assert f"{topic}/setpoint" in dict(daemon.advance(NOW))
        return time.perf_counter() - began

    def timed(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    yield "the first plan, with its setpoints", timed(lambda: daemon.advance(NOW)), None
    yield "a newcomer", (alone_s := timed(newcomer)), max(newcomer() for _ in range(3))
    for name, ask in (
        ("up_kw and down_kw", lambda: market.ask_turning(NOW)),
        ("constraints and band", lambda: market.constraints(NOW)),
        ("flexibility, with both costs", lambda: market.flexibility(NOW, NOW + 4000, NOW + 11_000)),
    ):
        with ThreadPoolExecutor(1) as thread:
            began, answer, waits = time.process_time(), thread.submit(ask()), [newcomer()]
            while wait([answer], timeout=0.25).not_done:
                waits.append(newcomer())
            answer.result()
        yield name, max(time.process_time() - began - alone_s * len(waits), 0), max(waits)
    daemon.send("gridflock/signals/target", series(np.full(16, 1.0 * devices)), NOW)
    yield "following a new target", timed(lambda: daemon.advance(NOW)), None


def main() -> None:
    devices, plan_s = int(sys.argv[1]) if sys.argv[1:] else 50_000, None
    list(measure(200))  # Loads the kernels.
    print(f"{devices:,} cars: processor time, and the longest wait of a newcomer")
    for name, took_s, wait_s in measure(devices):
        plan_s = plan_s or took_s
        waited = "" if wait_s is None else f"{wait_s:8.3f} s"
        print(f"{name:36} {took_s:8.3f} s {took_s / plan_s:8.3f} plans {waited}", flush=True)


if __name__ == "__main__":
    main()
