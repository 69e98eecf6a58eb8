"""The kills, and the account of what survived them."""

import contextlib
import json
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.soak import depot, garage
from benchmarks.soak.newcomers import Newcomers
from benchmarks.soak.process import Restarted
from gridflockd.store.database import Database
from tests.support.daemon import START_DEADLINE_S, Devices
from tests.support.servers import Mosquitto, free_port, wait_until

TICK_S = 0.05
COLD_STARTS = 0.1
SETTINGS = {
    "sites": json.dumps(depot.SITES | garage.SITES),
    "stations": json.dumps(garage.STATIONS),
    "lease_seconds": 1,
    "reaction_seconds": 1,
    "silence_minutes": 600,
    "slot_minutes": 5,
    "horizon_hours": 2,
    "departure_margin_minutes": 0,
}


class Outcome(NamedTuple):
    done: dict[str, float]
    faults: dict[str, float]
    """All zero, if all is well."""


@contextlib.contextmanager
def _living(*parts: Newcomers | depot.Depot | garage.Garage) -> Iterator[None]:
    """Each in a thread of its own, so that none stands still while another waits for a socket."""
    stop = threading.Event()

    def live(part: Newcomers | depot.Depot | garage.Garage) -> None:
        while not stop.wait(TICK_S):
            part.step(time.time())

    with ThreadPoolExecutor(len(parts)) as pool:
        lives = [pool.submit(live, part) for part in parts]
        try:
            yield
        finally:
            stop.set()
            for life in lives:
                life.result()


def _kill_and_restart(daemon: Restarted, sign: Callable[[], int], chance: random.Random) -> None:
    """Soon after `sign` has changed, the daemon is in the thick of what it stands for."""
    time.sleep(0.2)  # The last words of the dead daemon are no sign of the new one.
    before = sign()
    wait_until(lambda: daemon._runs() and sign() != before, "a sign of life", START_DEADLINE_S)
    time.sleep(chance.choice((0.01, 0.1, 1, 4)) * chance.random())
    daemon.kill()
    daemon.start() if chance.random() < COLD_STARTS else daemon.fork()


def kill_rounds(folder: Path, broker: Mosquitto, database: str, rounds: int, seed: int) -> Outcome:
    chance, address = random.Random(seed), f"127.0.0.1:{free_port()}"
    with (
        Restarted(folder, broker=broker.url, database=database, ocpp=address, **SETTINGS) as daemon,
        Devices(broker.port, Devices.TOPICS[:2]) as devices,
    ):
        daemon.wait_ready()
        newcomers = Newcomers(devices)
        cars = depot.Depot(devices, random.Random(seed), time.time())
        stations = garage.Garage(f"ws://{address}/ocpp", random.Random(seed), time.time())
        signs = (
            lambda: len(devices.heard),
            lambda: stations.answers,
            lambda: daemon.get("/readyz")[0] == 200 and time.monotonic_ns(),
            time.monotonic_ns,
        )
        with contextlib.ExitStack() as stack:
            stack.callback(stations.hang_up)
            stack.enter_context(_living(stations))
            with _living(newcomers, cars):
                wait_until(lambda: cars.setpoints and stations.done()["OCPP transactions"])
                for round_ in range(1, rounds + 1):
                    _kill_and_restart(daemon, chance.choices(signs, (3, 2, 4, 1))[0], chance)
                    if round_ % 25 == 0:
                        seen = cars.faults() | {"kills": round_}
                        print(time.strftime("%T"), folder.name, seen, file=sys.stderr)
            stations.close()
            newcomers.finish()
            wait_until(stations.has_said_all, "the last transactions")
        # Only what is in the database survives one more kill.
        daemon.kill()
        daemon.start().wait_ready()
        with contextlib.closing(Database(database)) as stored:
            faults = newcomers.faults(daemon) | stations.faults(stored) | cars.faults()
    done = {"Kills": rounds} | newcomers.done() | stations.done() | cars.done()
    return Outcome(done, faults | {"Tracebacks in the log": daemon.log.count("Traceback")})
