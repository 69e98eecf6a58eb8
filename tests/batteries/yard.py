"""A site with batteries, cars and a main meter, in closed loop through `Simulation`.

Devices hold their last `power_kw`, and follow a new one after their own delay.
"""

import json
from collections import deque
from dataclasses import dataclass, field

from gridflockd.control.base.times import format_time
from gridflockd.control.controller import Controller
from gridflockd.protocol.router import Router
from gridflockd.simulation import Simulation

START = 1_777_852_800.0
"""A midnight in UTC."""
HOUR = 3600


@dataclass
class Device:
    name: str
    capacity_kwh: float
    stored_kwh: float
    efficiency: float = 1.0
    delay_s: float = 0.0
    leaves_s: float = float("inf")
    reports: bool = True
    stopped: bool = False
    empty_kwh: float = 0.0
    """It gives nothing below this, whatever it has registered."""
    power_kw: float = 0.0
    told_kw: float = 0.0
    setpoints: list = field(default_factory=list)
    coming: deque = field(default_factory=deque)

    def follow(self, now, seconds):
        while self.coming and self.coming[0][0] <= now:
            self.told_kw = self.coming.popleft()[1]
        hours, gone = seconds / HOUR, self.stopped or now >= self.leaves_s
        least = -max(self.stored_kwh - self.empty_kwh, 0) * self.efficiency / hours
        most = (self.capacity_kwh - self.stored_kwh) / self.efficiency / hours
        self.power_kw = 0.0 if gone else min(max(self.told_kw, least), most)

    def run(self, seconds):
        stored_kw = min(self.power_kw * self.efficiency, self.power_kw / self.efficiency)
        self.stored_kwh += stored_kw * seconds / HOUR


class Yard:
    def __init__(self, settings, *, site=None, step_s=5, reading_s=10, main_meter=False):
        self.daemon = Simulation({"forecast": False, "horizon_hours": 6} | settings)
        self.site, self.step_s, self.reading_s = site, step_s, reading_s
        self.main_meter = main_meter
        self.now, self.other_kw = START, 0.0
        self.devices = {}
        self.error = lambda: 1.0
        """The factor by which a device's next reading of power is off."""
        self.grid = []
        """The moment and the power of each step."""

    def send(self, topic, payload):
        acks = self.daemon.send(f"gridflock/{topic}", json.dumps(payload).encode(), self.now)
        return [json.loads(body) for _, body in acks]

    def signal(self, name, values, hours=1.0):
        step = hours * HOUR
        spans = [
            {"start": format_time(START + k * step), "end": format_time(START + (k + 1) * step)}
            | {"value": value}
            for k, value in enumerate(values)
        ]
        self.send(f"signals/{name}", spans)

    def register(self, name, **fields):
        site = {"site": self.site} if self.site else {}
        [ack] = self.send(f"devices/{name}/register", site | fields)
        assert ack["status"] == "accepted", ack

    def battery(self, name, capacity_kwh, soc_percent, kw, *, stay_h=None, delay_s=0, **fields):
        device = Device(name, capacity_kwh, capacity_kwh * soc_percent / 100, delay_s=delay_s)
        device.efficiency, self.devices[name] = fields.get("efficiency", 1.0), device
        if stay_h is not None:
            device.leaves_s = self.now + stay_h * HOUR
            fields["departure"] = format_time(device.leaves_s)
        fields |= {"capacity_kwh": capacity_kwh, "soc_percent": soc_percent}
        self.register(name, power_kw=kw, discharge_kw=kw, **fields)
        return device

    def car(self, name, energy_kwh, kw, stay_h, *, delay_s=0, **fields):
        leaves_s = self.now + stay_h * HOUR
        car = self.devices[name] = Device(name, energy_kwh, 0, delay_s=delay_s, leaves_s=leaves_s)
        departure = format_time(leaves_s)
        self.register(name, energy_kwh=energy_kwh, power_kw=kw, departure=departure, **fields)
        return car

    def run(self, seconds):
        """Returns the powers at the connection in this time."""
        first, end = len(self.grid), self.now + seconds
        while self.now < end:
            if (self.now - START) % self.reading_s == 0:
                self.read()
            self.advance()
            for device in self.devices.values():
                device.follow(self.now, self.step_s)
                device.run(self.step_s)
            self.grid.append((self.now, self._grid_kw()))
            self.now += self.step_s
        return [power for _, power in self.grid[first:]]

    def longest_beyond_s(self, low_kw, high_kw):
        longest = spell = 0
        for _, power in self.grid:
            spell = 0 if low_kw - 0.01 <= power <= high_kw + 0.01 else spell + self.step_s
            longest = max(longest, spell)
        return longest

    def restart(self):
        """With a controller that stores its state, and takes over what the last one has stored."""
        old = self.daemon._controller
        new = self.daemon._controller = Controller(old.settings)
        new.restore(old.take_changes())
        new.republish_all(self.now)
        self.daemon._router = Router(new)

    def view(self, name):
        return self.daemon._controller.views.device(name, self.now)

    def _grid_kw(self):
        return self.other_kw + sum(device.power_kw for device in self.devices.values())

    def read(self):
        for device in self.devices.values():
            if device.delay_s:
                device.follow(self.now, self.step_s)
            if device.reports and self.now < device.leaves_s:
                reading = {"power_kw": device.power_kw * self.error()}
                reading["soc_percent"] = min(100 * device.stored_kwh / device.capacity_kwh, 100)
                self.send(f"devices/{device.name}/meter", reading)
        if self.main_meter:
            self.send(f"sites/{self.site}/meter", {"power_kw": self._grid_kw()})

    def advance(self):
        for topic, payload in self.daemon.advance(self.now):
            if payload:
                device, setpoint = self.devices[topic.split("/")[2]], json.loads(payload)
                device.setpoints.append(setpoint)
                device.coming.append((self.now + device.delay_s, setpoint["power_kw"]))
        failure = self.daemon._controller._replanner.latest.failure
        assert failure is None, failure
