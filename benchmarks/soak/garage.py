"""OCPP stations of both versions, two to each line, which dial again whenever they are cut off."""

import contextlib
import random
from dataclasses import dataclass, field

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from gridflockd.store.database import Database
from gridflockd.store.directory import Directory
from tests.stations.charger import Car, Charger

LIMIT_A, MAX_A = 22, 16
SITES = {"garage": {"limit_a": LIMIT_A, "default_stay_hours": 0.1, "default_energy_kwh": 0.2}}
STATIONS = {
    f"s{n}": {"site": "garage", "max_a": MAX_A, "phases": [f"L{n % 3 + 1}"]} for n in range(6)
}
REDIAL_S = 0.2
REGISTER_KWH = 0.002
"""Registers count whole watt-hours, at the start and at the stop."""


@dataclass
class Bay:
    charger: Charger
    socket: ClientConnection | None = None
    dials_at: float = 0.0
    changes_at: float = 0.0
    cars: list[Car] = field(default_factory=list)


class Garage:
    def __init__(self, url: str, chance: random.Random, now: float) -> None:
        self._url, self._chance, self._open = url, chance, True
        self._bays = [
            Bay(Charger(name, ("1.6", "2.0.1")[n % 2])) for n, name in enumerate(STATIONS)
        ]
        self._over_a = 0.0
        for bay in self._bays:
            bay.charger.now, bay.charger.interval_s = now, 5

    @property
    def answers(self) -> int:
        return sum(len(bay.charger.answers) for bay in self._bays)

    def step(self, now: float) -> None:
        for bay in self._bays:
            bay.charger.run_until(now)
        self._check()
        for bay in self._bays:
            # Without its default profile, a station would start a car at full power.
            if bay.charger.profiles and now >= bay.changes_at:
                self._change_car(bay, now)
            if not bay.socket and now >= bay.dials_at:
                self._dial(bay, now)
            self._talk(bay)

    def close(self) -> None:
        """Every car leaves, and none comes."""
        self._open = False
        for bay in self._bays:
            bay.changes_at = 0

    def has_said_all(self) -> bool:
        return not any(bay.charger.cars or bay.charger._queue for bay in self._bays)

    def hang_up(self) -> None:
        for bay in self._bays:
            self._hang_up(bay)

    def done(self) -> dict[str, float]:
        cars = [car for bay in self._bays for car in bay.cars]
        return {
            "OCPP transactions": len(cars),
            "kWh into their cars": sum(car.taken_kwh for car in cars),
        }

    def faults(self, database: Database) -> dict[str, float]:
        wrong = 0
        for bay in self._bays:
            stored = Directory(database).transactions(bay.charger.name, 2 * len(bay.cars) + 1)
            kwh = {each["id"]: each["energy_kwh"] for each in stored if each["ended_at"]}
            cars = bay.cars
            right = sum(abs(kwh.get(str(c.id), -1) - c.taken_kwh) <= REGISTER_KWH for c in cars)
            wrong += max(len(stored), len(cars)) - right
        return {
            "Transactions lost, doubled or with a wrong energy": wrong,
            "Most amperes over a line's limit": round(self._over_a, 6),
        }

    def _change_car(self, bay: Bay, now: float) -> None:
        if bay.charger.cars:
            bay.charger.unplug()
            bay.changes_at = now + self._chance.uniform(1, 5)
        elif self._open:
            bay.cars.append(bay.charger.plug(phases=1, tag=f"card{self._chance.randrange(20)}"))
            bay.changes_at = now + self._chance.uniform(10, 120)

    def _dial(self, bay: Bay, now: float) -> None:
        charger, bay.dials_at = bay.charger, now + REDIAL_S
        with contextlib.suppress(OSError, WebSocketException):
            version = [f"ocpp{charger.version}"]
            url = f"{self._url}/{charger.name}"
            bay.socket = connect(url, subprotocols=version, proxy=None, close_timeout=0.1)
            charger.connected(boot=not charger.answers)

    def _talk(self, bay: Bay) -> None:
        try:
            while bay.socket:
                while bay.charger.outbox:
                    bay.socket.send(bay.charger.outbox.pop(0))
                bay.charger.receive(bay.socket.recv(0))
                self._check()
        except TimeoutError:
            pass
        except WebSocketException:
            self._hang_up(bay)

    def _hang_up(self, bay: Bay) -> None:
        if bay.socket:
            bay.socket.close()
        bay.socket = None
        bay.charger.disconnected()

    def _check(self) -> None:
        for line in range(3):
            chargers = [bay.charger for bay in self._bays[line::3]]
            amperes = sum(each.amperes(car) for each in chargers for car in each.cars.values())
            self._over_a = max(self._over_a, amperes - LIMIT_A)
