"""Cars and a battery on MQTT, under nested limits. All follow their schedules to the letter."""

import itertools
import random
from dataclasses import dataclass
from datetime import datetime

from tests.support.daemon import Devices, stamp

LIMIT_KW, CIRCUIT_KW, EXPORT_KW = 22, 15, 4
SITES = {
    "depot": {"limit_kw": LIMIT_KW, "export_limit_kw": EXPORT_KW},
    "circuit": {"limit_kw": CIRCUIT_KW, "parent": "depot"},
}
BAYS = ("depot", "depot", "circuit", "circuit", "circuit")
CAPACITY_KWH, FLOOR_KWH = 4, 0.4
READING_S = 2
ROUNDING = 0.005
"""Of powers in kW, and of the battery's energy in kWh."""


@dataclass
class Device:
    name: str
    site: str
    leaves: float = float("inf")
    kwh: float = 0.0
    setpoint: dict | None = None

    def kw(self, now: float) -> float:
        if not self.setpoint:
            return 0.0
        if now >= _seconds(self.setpoint["valid_until"]):
            return self.setpoint["fallback_kw"]
        steps = self.setpoint["schedule"]
        return sum(s["power_kw"] for s in steps if _seconds(s["start"]) <= now < _seconds(s["end"]))


def _seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


class Depot:
    """The limits are checked after every single setpoint, since the daemon may die after any.

    Only the export limit may be passed: when a car leaves, until the daemon next speaks.
    """

    def __init__(self, devices: Devices, chance: random.Random, now: float) -> None:
        self._devices, self._chance, self._now, self._read_at = devices, chance, now, now
        self._numbers, self._heard = itertools.count(), 0
        self._battery = Device("battery", "depot", kwh=CAPACITY_KWH / 2)
        self._cars = [self._plug(site) for site in BAYS]
        self.setpoints = 0
        self._charged_kwh = self._discharged_kwh = self._leaning_s = 0.0
        self._over_kw = self._beyond_kwh = self._exporting_s = self._longest_export_s = 0.0
        minutes = [stamp(60 * (now // 60 + n)) for n in range(6 * 60)]
        prices = [
            {"start": start, "end": end, "value": round(chance.uniform(0, 0.5), 3)}
            for start, end in itertools.pairwise(minutes)
        ]
        for signal in ("price", "export_price"):
            devices.send(f"signals/{signal}", prices)
        ratings = {"power_kw": 11, "discharge_kw": 11, "capacity_kwh": CAPACITY_KWH}
        terms = {"min_soc_percent": 100 * FLOOR_KWH / CAPACITY_KWH, "efficiency": 1}
        self._send("battery", "register", ratings | terms | {"site": "depot"})

    def step(self, now: float) -> None:
        self._draw(now)
        self._listen()
        self._check()
        for bay, car in enumerate(self._cars):
            if now >= car.leaves:
                self._send(car.name, "unregister", {})
                self._cars[bay] = self._plug(car.site)
        if now >= self._read_at + READING_S:
            self._read_at = now
            for car in self._cars:
                self._report(car, total_kwh=car.kwh)
            self._report(self._battery, soc_percent=100 * self._battery.kwh / CAPACITY_KWH)

    def done(self) -> dict[str, float]:
        return {
            "Setpoints in the depot": self.setpoints,
            "kWh into its cars": self._charged_kwh,
            "kWh out of its battery": self._discharged_kwh,
            "Seconds in which its cars drew more than the connection gives": round(self._leaning_s),
            "Longest spell over its export limit, in seconds": round(self._longest_export_s, 1),
        }

    def faults(self) -> dict[str, float]:
        return {
            "Most kW over an import limit": self._over_kw * (self._over_kw > ROUNDING),
            "Most kWh beyond the battery's bounds": self._beyond_kwh
            * (self._beyond_kwh > ROUNDING),
        }

    def _plug(self, site: str) -> Device:
        stay_s = self._chance.uniform(120, 600)
        leaves = self._now + stay_s * self._chance.uniform(0.5, 1)
        car = Device(f"car{next(self._numbers)}", site, leaves)
        need = {"energy_kwh": stay_s / 3600 * self._chance.uniform(2, 10), "site": site}
        ratings = {"power_kw": 11, "min_power_kw": self._chance.choice((0, 1.38, 4.14))}
        self._send(car.name, "register", need | ratings | {"departure": stamp(self._now + stay_s)})
        return car

    def _draw(self, now: float) -> None:
        hours, battery_kw = (now - self._now) / 3600, self._battery.kw(self._now)
        for device in (*self._cars, self._battery):
            device.kwh += device.kw(self._now) * hours
        cars_kw = sum(car.kw(self._now) for car in self._cars)
        self._charged_kwh += cars_kw * hours
        self._discharged_kwh += max(-battery_kw, 0) * hours
        self._leaning_s += (now - self._now) * (cars_kw > LIMIT_KW + ROUNDING)
        exporting = -battery_kw - cars_kw > EXPORT_KW + ROUNDING
        self._exporting_s = (self._exporting_s + now - self._now) * exporting
        self._longest_export_s = max(self._longest_export_s, self._exporting_s)
        stored_kwh, self._now = self._battery.kwh, now
        self._beyond_kwh = max(self._beyond_kwh, FLOOR_KWH - stored_kwh, stored_kwh - CAPACITY_KWH)

    def _listen(self) -> None:
        present = (*self._cars, self._battery)
        topics = {f"gridflock/devices/{device.name}/setpoint": device for device in present}
        for topic, payload in self._devices.heard[self._heard :]:
            self._heard += 1
            if device := topics.get(topic):
                device.setpoint = payload
                self.setpoints += 1
                self._check()

    def _check(self) -> None:
        total_kw = sum(device.kw(self._now) for device in (*self._cars, self._battery))
        circuit_kw = sum(car.kw(self._now) for car in self._cars if car.site == "circuit")
        self._over_kw = max(self._over_kw, total_kw - LIMIT_KW, circuit_kw - CIRCUIT_KW)

    def _report(self, device: Device, **values: float) -> None:
        reading = {"at": stamp(self._now), "power_kw": device.kw(self._now)}
        self._send(device.name, "meter", reading | values)

    def _send(self, name: str, topic: str, payload: dict) -> None:
        self._devices.send(f"devices/{name}/{topic}", payload, wait=False)
