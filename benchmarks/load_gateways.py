"""A re-plan of a very large fleet that registers through gateways, beside a tenth of that fleet.

python -m benchmarks.load_gateways [--devices 1000000]
"""

import argparse
import contextlib
import random
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.load_fleet import DEADLINE_S, Wire, demand, memory_mb, registration
from tests.support.daemon import DaemonProcess
from tests.support.servers import Mosquitto, wait_until

DEVICES_PER_GATEWAY = 1000
REPLANS = 3
_ALL = 'gridflock_solve_seconds_{}{{scope="all"}}'


class Gateways:
    def __init__(self, port: int) -> None:
        self._chance = random.Random(0)
        self.registered = self.accepted = 0
        self.wire = Wire(port, ["gateways/+/ack"], self._hear)

    def grow_to(self, devices: int) -> None:
        for first in range(self.registered, devices, DEVICES_PER_GATEWAY):
            numbers = range(first, min(first + DEVICES_PER_GATEWAY, devices))
            items = [{"id": f"car{n}", **registration(self._chance, time.time())} for n in numbers]
            self.wire.send(f"gateways/g{first}/register", items)
        self.registered = devices
        wait_until(lambda: self.accepted == devices, "every ack", DEADLINE_S)

    def _hear(self, topic: str, payload: bytes) -> None:
        self.accepted += payload.count(b'"accepted"')


def replan_seconds(gateways: Gateways, daemon: DaemonProcess) -> float:
    """The median time from the snapshot to the adopted plan, each after a new demand forecast."""
    seconds = []
    for round_ in range(1 + REPLANS):  # The first may be a plan that began during the intake.
        plans, total_s = (daemon.metric(_ALL.format(part)) for part in ("count", "sum"))
        swing = 1 + 0.02 * round_
        gateways.wire.send("signals/demand", demand(time.time(), gateways.registered, swing))
        deadline = time.monotonic() + DEADLINE_S
        while (done := daemon.metric(_ALL.format("count")) - plans) == 0:
            assert time.monotonic() < deadline, daemon.log
            time.sleep(0.5)
        seconds.append((daemon.metric(_ALL.format("sum")) - total_s) / done)
    assert not daemon.metric("gridflock_solve_failures_total"), daemon.log
    return statistics.median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--devices", type=int, default=1_000_000)
    devices = parser.parse_args().devices
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto() as broker,
        DaemonProcess(Path(folder), broker=broker.url, solve_timeout_seconds=600) as daemon,
    ):
        daemon.wait_ready()
        gateways = Gateways(broker.port)
        with contextlib.closing(gateways.wire):
            gateways.grow_to(devices // 10)
            small_s = replan_seconds(gateways, daemon)
            gateways.grow_to(devices)
            large_s = replan_seconds(gateways, daemon)
        peak_mb = memory_mb(daemon.process.pid)
    print("| Load, on sqlite | Target | Measured |\n|---|---|---|")
    print(
        f"| {devices:,} devices through gateways"
        f" | a re-plan takes at most 12 times that of {devices // 10:,}; under 4 GB"
        f" | {large_s:.1f} s against {small_s:.2f} s: {large_s / small_s:.1f} times;"
        f" {peak_mb:,.0f} MB |"
    )


if __name__ == "__main__":
    main()
