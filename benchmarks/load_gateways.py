"""A re-plan of a very large fleet that registers through gateways, beside a tenth of that fleet.

    python -m benchmarks.load_gateways [--devices 1000000]

The daemon runs in this process on a stepped clock, because a large fleet rests between re-plans. A
re-plan is timed from its snapshot to its adoption. Memory is the peak of the whole process, where
every setpoint is also committed and published.
"""

import argparse
import contextlib
import os
import random
import statistics
import sys
import tempfile

from benchmarks.load_fleet import DEADLINE_S, START, Wire, demand, memory_mb, registration
from gridflockd.control.base.settings import Settings
from gridflockd.service.clock import ManualClock
from gridflockd.service.host.tuning import tune_process
from tests.support.daemon import DaemonThread
from tests.support.servers import Mosquitto, wait_until

DEVICES_PER_GATEWAY = 1000
REPLANS = 3
_ALL = 'gridflock_solve_seconds_{}{{scope="all"}}'


class Gateways:
    def __init__(self, port: int) -> None:
        self._chance = random.Random(0)
        self.registered = self.accepted = 0
        self.wire = Wire(port, ["gateways/+/ack"], self._hear)

    def grow_to(self, devices: int, now: float) -> None:
        accepted = self.accepted + devices - self.registered
        for first in range(self.registered, devices, DEVICES_PER_GATEWAY):
            numbers = range(first, min(first + DEVICES_PER_GATEWAY, devices))
            items = [{"id": f"car{n}", **registration(self._chance, now)} for n in numbers]
            self.wire.send(f"gateways/g{first}/register", items)
        self.registered = devices
        wait_until(lambda: self.accepted == accepted, "every ack", DEADLINE_S)

    def send_demand(self, forecast: list[dict]) -> None:
        """The ack of the empty session that follows it shows that the forecast has arrived."""
        accepted = self.accepted
        self.wire.send("signals/demand", forecast)
        self.wire.send("gateways/g0/unregister", [{"id": "nobody"}])
        wait_until(lambda: self.accepted > accepted, "the forecast to arrive", DEADLINE_S)

    def _hear(self, topic: str, payload: bytes) -> None:
        self.accepted += payload.count(b'"accepted"')


def replan_seconds(gateways: Gateways, daemon: DaemonThread, clock: ManualClock) -> float:
    """The median time of a re-plan, each at the next slot and with a new demand forecast."""
    seconds = []
    for round_ in range(1 + REPLANS):  # The first plans the new devices from nothing.
        plans, total_s = (daemon.metric(_ALL.format(part)) for part in ("count", "sum"))
        clock.set(clock.now() + 900)
        gateways.send_demand(demand(START, gateways.registered, swing=1 + 0.01 * round_))
        daemon.settle()
        assert daemon.metric(_ALL.format("count")) == plans + 1
        seconds.append(daemon.metric(_ALL.format("sum")) - total_s)
        print(f"{gateways.registered:,} planned in {seconds[-1]:.2f} s", file=sys.stderr)
    assert not daemon.metric("gridflock_solve_failures_total")
    return statistics.median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--devices", type=int, default=1_000_000)
    devices = parser.parse_args().devices
    tune_process()
    clock = ManualClock(START)
    settings = {"solve_timeout_seconds": 600, "planning": Settings(valid_minutes=24 * 60)}
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto() as broker,
        DaemonThread(
            clock, broker=broker.url, database=f"sqlite:///{folder}/g.db", **settings
        ) as daemon,
    ):
        gateways = Gateways(broker.port)
        with contextlib.closing(gateways.wire):
            gateways.grow_to(devices // 10, clock.now())
            small_s = replan_seconds(gateways, daemon, clock)
            gateways.grow_to(devices, clock.now())
            large_s = replan_seconds(gateways, daemon, clock)
    peak_mb = memory_mb(os.getpid())
    print("| Load, on sqlite | Measured |\n|---|---|")
    print(
        f"| A re-plan of {devices:,} devices through gateways, against {devices // 10:,}"
        f" | {large_s:.1f} s against {small_s:.2f} s: {large_s / small_s:.1f} times;"
        f" {peak_mb:,.0f} MB |"
    )


if __name__ == "__main__":
    main()
