"""What the constraints, a flexibility and a target cost beside a plan, for depots under prices.

python -m benchmarks.flexibility [DEVICES]
"""

import sys
import time
from collections.abc import Callable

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


def measure(devices: int) -> dict[str, float]:
    daemon = fleet(devices)

    def follow() -> None:
        daemon.send("gridflock/signals/target", series(np.full(16, 1.0 * devices)), NOW)
        daemon.advance(NOW)

    steps: dict[str, Callable[[], object]] = {
        "the first plan, with its setpoints": lambda: daemon.advance(NOW),
        "status": lambda: daemon.status(NOW),
        "constraints and band": lambda: daemon.constraints(NOW),
        "flexibility, with both costs": lambda: daemon.flexibility(NOW, NOW + 4000, NOW + 11_000),
        "following a new target": follow,
    }
    seconds = {}
    for name, step in steps.items():
        began = time.process_time()
        step()
        seconds[name] = time.process_time() - began
    return seconds


def main() -> None:
    devices = int(sys.argv[1]) if sys.argv[1:] else 50_000
    measure(200)  # Loads the kernels.
    seconds = measure(devices)
    plan_s = next(iter(seconds.values()))
    print(f"{devices:,} cars, processor time")
    for name, took_s in seconds.items():
        print(f"{name:36} {took_s:8.3f} s {took_s / plan_s:8.3f} plans")


if __name__ == "__main__":
    main()
