"""How the HTTP API and the dashboard slow down from 1,000 to 100,000 devices.

python -m benchmarks.dashboard [--picture]

With `--picture` it takes the manual's picture of the dashboard instead.
"""

import argparse
import asyncio
import statistics
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridflockd.demo.cars import Stay
from gridflockd.demo.night import make_night
from gridflockd.demo.show import _config
from gridflockd.demo.street import connect
from gridflockd.service.clock import ManualClock
from gridflockd.service.daemon import Daemon
from tests.support.browser import chromium
from tests.support.daemon import DaemonThread, Devices, stamp
from tests.support.servers import Mosquitto

PICTURE = Path(__file__).parents[1] / "docs/img/dashboard.png"
SIZES = (1_000, 100_000)
DEVICES_PER_SITE = 100
PER_MESSAGE = 1000
REPEATS = 9
NOW = 1_800_000_000
PATHS = (
    "/api/v1/status",
    "/api/v1/plan",
    "/api/v1/sites",
    "/api/v1/devices",
    "/api/v1/devices?search=car-77",
    "/api/v1/devices/car-77",
    "/metrics",
)


def register(port, size):
    random = np.random.default_rng(1)
    cars = [
        {
            "id": f"car-{number}",
            "departure": stamp(NOW + 900 * int(random.integers(8, 60))),
            "energy_kwh": float(random.integers(4, 20)),
            "power_kw": 7.4,
            "site": f"site-{number // DEVICES_PER_SITE}",
        }
        for number in range(size)
    ]
    with Devices(port) as gateway:
        for first in range(0, size, PER_MESSAGE):
            gateway.send(f"gateways/hub-{first}/register", cars[first : first + PER_MESSAGE])


def median_ms(action):
    def once():
        began = time.perf_counter()
        action()
        return 1000 * (time.perf_counter() - began)

    return statistics.median(once() for _ in range(REPEATS))


def measure(size, page):
    sites = {f"site-{number}": {"limit_kw": 400} for number in range(size // DEVICES_PER_SITE)}
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto() as broker,
        DaemonThread(
            ManualClock(NOW),
            broker=broker.url,
            database=f"sqlite:///{folder}/state.db",
            planning={"sites": sites},
        ) as daemon,
    ):
        register(broker.port, size)
        daemon.settle()
        assert daemon.status()["devices"] == size and daemon.device("car-77")["schedule"]

        def open_dashboard():
            page.goto(daemon.url)
            page.wait_for_function("() => document.querySelector('#device-rows tr')")

        times = {f"`{path}`": median_ms(lambda path=path: daemon.get(path)) for path in PATHS}
        times["Opening the dashboard in Chromium"] = median_ms(open_dashboard)
        page.goto("about:blank")
        return times


def photograph(url):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 1370}, device_scale_factor=1.5)
        page.goto(url)
        page.wait_for_function("() => document.querySelector('#device-rows tr')")
        page.wait_for_timeout(15_000)  # The band and the flexibility come after the rest.
        page.screenshot(path=PICTURE)


async def picture():
    """The demo's fleet just after midnight, with a van that cannot be filled in time."""
    night = make_night(300, datetime.now(UTC).astimezone())
    midnight = night.start_s + 8 * 3600
    van = Stay("van-07", midnight - 1800, midnight + 9000, 40.0, 11.0, 1.4, "school")
    clock = ManualClock(night.start_s)
    with tempfile.TemporaryDirectory() as folder:
        config = _config(replace(night, stays=[]), Path(folder))
        async with (
            Daemon(config, clock=clock) as daemon,
            connect(daemon, clock, [*night.stays, van]) as street,
        ):
            await street.announce("price", night.price)
            await street.announce("demand", night.demand)
            for now in night.steps_s[: night.steps_s.index(midnight) + 2]:
                await street.advance(now)
            await asyncio.to_thread(photograph, daemon.http_url)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", action="store_true")
    if parser.parse_args().picture:
        asyncio.run(picture())
        return
    with chromium() as browser:
        few, many = (measure(size, browser.new_page()) for size in SIZES)
    print(f"| Median of {REPEATS} | {SIZES[0]:,} devices | {SIZES[1]:,} devices | Ratio |")
    print("|---|---|---|---|")
    for name in few:
        print(
            f"| {name} | {few[name]:.0f} ms | {many[name]:.0f} ms | {many[name] / few[name]:.1f} |"
        )


if __name__ == "__main__":
    main()
