"""Sixty days on a fast clock, through Mosquitto: do memory and the database level off?

    python -m benchmarks.load_month [--days 60] [--sessions-per-day 480]

Every session has a new device id, which is the worst case for anything kept by id. History is kept
for 7 days, so that it fills well within the run. The forecast remembers 28 days, which is why the
run is twice that. The clock steps an hour at a time.
"""

import argparse
import asyncio
import contextlib
import os
import random
import tempfile
from pathlib import Path

from benchmarks.load_fleet import START, Wire, demand, memory_mb, registration
from gridflockd.config import Config
from gridflockd.control.base.settings import Settings
from gridflockd.service.clock import ManualClock
from gridflockd.service.daemon import Daemon
from gridflockd.service.host.tuning import tune_process
from tests.support.daemon import stamp
from tests.support.servers import Mosquitto

HISTORY_DAYS = 7


async def live_an_hour(daemon: Daemon, wire: Wire, hour: int, arrivals: int) -> None:
    now, chance = daemon.now(), random.Random(hour)
    messages: list[tuple[str, object]] = [("signals/demand", demand(now, 9 * arrivals))]
    for number in range(arrivals):
        messages += [
            (f"devices/car{hour}-{number}/register", registration(chance, now)),
            (f"devices/car{hour}-{number}/meter", {"at": stamp(now), "total_kwh": 0}),
            (f"devices/car{hour - 1}-{number}/meter", {"at": stamp(now), "total_kwh": 2}),
        ]
    committed = daemon.registry.get_sample_value("gridflock_messages_total") + len(messages)
    wire.write(wire.encode(messages))
    while daemon.registry.get_sample_value("gridflock_messages_total") < committed:  # noqa: ASYNC110
        await asyncio.sleep(0.002)
    await daemon.settled()


async def live(folder: Path, broker: Mosquitto, days: int, per_day: int) -> dict[int, str]:
    clock = ManualClock(START)
    file = folder / "month.db"
    config = Config(
        broker=broker.url,
        database=f"sqlite:///{file}",
        http="127.0.0.1:0",
        history_days=HISTORY_DAYS,
        planning=Settings(valid_minutes=240, silence_minutes=24 * 60),
    )
    sizes = {}
    async with Daemon(config, clock) as daemon:
        with contextlib.closing(Wire(broker.port, ["status"], lambda *_: None)) as wire:
            for hour in range(24 * days):
                clock.set(START + hour * 3600)
                await live_an_hour(daemon, wire, hour, per_day // 24)
                day, rest = divmod(hour + 1, 24)
                if rest == 0 and (day % 10 == 0 or day in (1, days)):
                    disk_mb = sum(f.stat().st_size for f in folder.iterdir()) / 1e6  # noqa: ASYNC240
                    sizes[day] = f"{memory_mb(os.getpid(), 'VmRSS'):.1f} | {disk_mb:.2f}"
        assert not daemon.registry.get_sample_value("gridflock_solve_failures_total")
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--sessions-per-day", type=int, default=480)
    options = parser.parse_args()
    tune_process()
    with tempfile.TemporaryDirectory() as folder, Mosquitto() as broker:
        sizes = asyncio.run(live(Path(folder), broker, options.days, options.sessions_per_day))
    print("| Day | Memory, MB | Database with its log, MB |\n|---|---|---|")
    for day, row in sizes.items():
        print(f"| {day} | {row} |")


if __name__ == "__main__":
    main()
