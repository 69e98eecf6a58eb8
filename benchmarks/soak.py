"""Kill the daemon at random moments under a stream of messages, and count what is lost.

    python -m benchmarks.soak [--rounds 50] [--database sqlite|postgres]

Each device sends its messages once and never retries. Exits with 1 if anything is lost.
"""

import argparse
import contextlib
import random
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tests.support.daemon import START_DEADLINE_S, DaemonProcess, Devices, stamp
from tests.support.servers import Mosquitto, Postgres, wait_until

PAUSE_BETWEEN_DEVICES_S = 0.02
METERED_KWH = 0.01


class Outcome(NamedTuple):
    sent: int
    unacked: int
    lost: int
    miscounted: int


def stream(devices: Devices, names: list[str], stop: threading.Event) -> None:
    """New devices, each with a registration and two meter readings.

    They arrive later, so that no setpoint adds to the energy that their meters show.
    """
    while not stop.wait(PAUSE_BETWEEN_DEVICES_S):
        names.append(name := f"car{len(names)}")
        now = time.time()
        devices.register(name, hours=8, energy_kwh=20, arrival=stamp(now + 3600))
        for at, total_kwh in ((now - 10, 100), (now, 100 + METERED_KWH)):
            devices.send(f"devices/{name}/meter", {"at": stamp(at), "total_kwh": total_kwh})


def kill_rounds(folder: Path, broker: Mosquitto, database: str, rounds: int, seed: int) -> Outcome:
    chance = random.Random(seed)
    names: list[str] = []
    stop = threading.Event()
    settings = {"lease_seconds": 1, "silence_minutes": 600}
    with (
        DaemonProcess(folder, broker=broker.url, database=database, **settings) as daemon,
        Devices(broker.port, ["gridflock/devices/+/ack"]) as devices,
        ThreadPoolExecutor(1) as pool,
    ):
        daemon.wait_ready()
        streaming = pool.submit(stream, devices, names, stop)
        try:
            for round_ in range(1, rounds + 1):
                # Soon after its first ack, the daemon is in the thick of the backlog.
                heard = len(devices.heard)
                wait_until(lambda n=heard: len(devices.heard) > n, "an ack", START_DEADLINE_S)
                time.sleep(chance.choice((0.01, 0.1, 1.5)) * chance.random())
                daemon.kill()
                if round_ % 10 == 0:
                    print(f"{database.partition(':')[0]}: {round_} kills", file=sys.stderr)
                daemon.start()
                time.sleep(0.2)  # The last acks of the dead daemon are no sign of the new one.
        finally:
            stop.set()
        streaming.result()
        devices.register("last")
        with contextlib.suppress(TimeoutError):
            devices.wait_ack("last")
        # Only what is in the database survives one more kill.
        daemon.kill()
        daemon.start().wait_ready()
        found = [daemon.device(name) for name in names]
    return Outcome(
        sent=len(names),
        unacked=sum({ack["status"] for ack in devices.acks(n)} != {"accepted"} for n in names),
        lost=found.count(None),
        miscounted=sum(
            abs(device["delivered_kwh"] - METERED_KWH) > 1e-6
            or any(ack["session_id"] != device["session_id"] for ack in devices.acks(device["id"]))
            for device in found
            if device
        ),
    )


def soak(kind: str, rounds: int, seed: int) -> Outcome:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = f"sqlite:///{folder}/soak.db"
        if kind == "postgres":
            database = stack.enter_context(Postgres(durable=True)).new_database()
        return kill_rounds(folder, stack.enter_context(Mosquitto()), database, rounds, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--database", choices=["sqlite", "postgres"], help="default: both")
    options = parser.parse_args()
    kinds = [options.database] if options.database else ["sqlite", "postgres"]
    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(lambda kind: soak(kind, options.rounds, options.seed), kinds))
    print("| Database | Kills | Devices | Never acked | Lost | Wrong energy or session id |")
    print("|---|---|---|---|---|---|")
    for kind, outcome in zip(kinds, outcomes, strict=True):
        print(f"| {kind} | {options.rounds} | " + " | ".join(f"{n:,}" for n in outcome) + " |")
    sys.exit(any(any(outcome[1:]) for outcome in outcomes))


if __name__ == "__main__":
    main()
