"""A Simulation with a broker, a database and cars around it, all in memory.

The rig knows only what crosses the wire, and audits the limits after every single message.
"""

import json
import math
from collections import defaultdict
from datetime import UTC, datetime

from gridflockd.control.base.outputs import Record
from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller
from gridflockd.protocol.messages import Message
from gridflockd.protocol.router import Router
from gridflockd.protocol.setpoints import setpoint_messages
from gridflockd.simulation import Simulation

HOUR = 3600.0
START = datetime(2026, 5, 4, 10, tzinfo=UTC).timestamp()


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def pieces(setpoint):
    return [(seconds(p["start"]), seconds(p["end"]), p["power_kw"]) for p in setpoint["schedule"]]


def allowance(setpoint):
    """What a capable device draws if it never hears from the daemon again."""
    expiry = seconds(setpoint["valid_until"])
    valid = [(start, min(end, expiry), kw) for start, end, kw in pieces(setpoint) if start < expiry]
    return [*valid, (expiry, math.inf, setpoint["fallback_kw"])]


def power_at(stretches, moment):
    return sum(kw for start, end, kw in stretches if start <= moment < end)


class StoringSimulation(Simulation):
    """Also notes what a daemon would store, so that the rig can restart it."""

    def __init__(self, settings):
        self._controller = Controller(settings)
        self._router = Router(self._controller)


class Rig:
    """Behaviour is tested through `daemon`. Tests of races and crashes reach `controller`.

    So that plans can be checked by hand, it plans to the stated departure for cars that react at
    once, unless it is given `departure_margin_minutes` or `reaction_seconds`.
    """

    def __init__(self, start=START, **settings):
        self._start(Settings(**{"departure_margin_minutes": 0, "reaction_seconds": 0} | settings))
        self.start = self.now = start
        self.database = {}
        self.finished = []
        self.retained = {}
        self.holding = {}
        self.published = []
        self.deaf = set()
        self.site_of = {}
        self.car_kw = {}
        self.drawn = defaultdict(float)
        self.draws = []
        self.audit = self.audit_configured_limits

    def _start(self, settings):
        self.settings, self.daemon = settings, StoringSimulation(settings)
        self.controller, self.router = self.daemon._controller, self.daemon._router

    def at(self, hours):
        return iso(self.start + hours * HOUR)

    # Talking to the controller

    def send(self, topic, body, retained=False):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        topic = topic[1:] if topic.startswith("/") else f"gridflock/{topic}"
        replies = self.daemon.send(topic, payload, self.now, retained=retained)
        self.commit()
        return json.loads(replies[0][1]) if replies else None

    def register(self, device, hours, energy_kwh, power_kw, **fields):
        body = {"departure": self.at(hours), "energy_kwh": energy_kwh, "power_kw": power_kw}
        ack = self.send(f"devices/{device}/register", body | fields)
        if ack["status"] == "accepted":
            self.site_of[device] = fields.get("site")
        return ack

    def meter(self, device, total_kwh, late_s=0.0, **fields):
        body = {"at": iso(self.now - late_s), "total_kwh": total_kwh}
        return self.send(f"devices/{device}/meter", body | fields)

    def signal(self, topic, values, first=0.0, each=1.0):
        spans = [(first + each * index, first + each * (index + 1)) for index in range(len(values))]
        body = [
            {"start": self.at(start), "end": self.at(end), "value": value}
            for (start, end), value in zip(spans, values, strict=True)
        ]
        self.send(topic, body)

    def prices(self, *values):
        self.signal("signals/price", values)

    def commit(self):
        for kind, key, value in self.controller.take_changes():
            if value is None:
                self.database.pop((kind, key), None)
            else:
                self.database[kind, key] = json.dumps(value, allow_nan=False)
        self.finished += self.controller.take_finished()

    def restart(self, **settings):
        self._start(Settings(**self.settings.model_dump() | settings))
        for (kind, key), value in self.database.items():
            self.controller.restore([Record(kind, key, json.loads(value))])
        self.controller.learn(self.finished)
        self.controller.republish_all(self.now)

    def plan(self):
        while job := self.controller.snapshot(self.now):
            self.controller.adopt(job.solve(), self.now)

    def publish(self, limit=500):
        while batch := self.controller.next_setpoints(self.now, limit):
            self.commit()
            for message in setpoint_messages(batch):
                self.deliver(message)
        self.commit()

    def settle(self):
        """Plan and publish until nothing is left; returns the devices that were told something."""
        before = len(self.published)
        for topic, payload in self.daemon.advance(self.now):
            self.deliver(Message(topic.removeprefix("gridflock/"), payload))
        self.commit()
        return [device for device, _ in self.published[before:]]

    def deliver(self, message):
        kind, device, _ = message.topic.split("/")
        if kind == "gateways":
            for item in json.loads(message.payload):
                self._tell(item["id"], item)
        elif message.payload:
            self.retained[device] = json.loads(message.payload)
            self._tell(device, self.retained[device])
        else:
            self.retained.pop(device, None)

    def _tell(self, device, setpoint):
        self.published.append((device, setpoint))
        if device not in self.deaf:
            self.holding[device] = setpoint
        self.audit()

    # The passing of time

    def run(self, hours, every_s=None, each=None):
        """Live until so many hours after the start, calling `each` at every `every_s`."""
        end = self.start + hours * HOUR
        call = self.now + every_s if every_s else math.inf
        self.settle()
        while self.now < end:
            self.drift(min(self.daemon.next_due(self.now), end, call))
            if self.now >= call:
                call += every_s
                each()
            self.settle()

    def drift(self, until):
        """Let the cars follow what they hold, with no word from the controller."""
        for device, setpoint in self.holding.items():
            for start, end, kw in allowance(setpoint):
                start, end = max(start, self.now), min(end, until)
                kw = self.car_kw.get(device, lambda offered: offered)(kw)
                if start < end and kw > 0:
                    self.drawn[device] += kw * (end - start) / HOUR
                    self.draws.append((device, start, end, kw))
        self.now = until

    # Looking at the result

    def view(self, device):
        return self.controller.views.device(device, self.now)

    def status(self):
        return self.daemon.status(self.now)

    def schedule(self, device):
        """The published schedule as (start hour, end hour, kW)."""
        return [
            (
                round((start - self.start) / HOUR, 4),
                round((end - self.start) / HOUR, 4),
                round(kw, 4),
            )
            for start, end, kw in pieces(self.retained[device])
        ]

    def planned_kwh(self, device, first=0.0, last=math.inf):
        first, last = self.start + first * HOUR, self.start + last * HOUR
        stretches = pieces(self.retained[device])
        return sum(kw * max(min(b, last) - max(a, first), 0) / HOUR for a, b, kw in stretches)

    def cost(self, *hourly_prices):
        return sum(
            price * self.planned_kwh(device, hour, hour + 1)
            for device in self.retained
            for hour, price in enumerate(hourly_prices)
        )

    def starts(self, device):
        draws = [(start, end) for who, start, end, _ in self.draws if who == device]
        ends = {end for _, end in draws}
        return sum(start not in ends for start, _ in draws)

    def under(self, site):
        """The devices that hold a setpoint at or below a site; None is the whole fleet."""

        def is_below(own):
            return own == site or (own is not None and is_below(self.settings.sites[own].parent))

        return [device for device in self.holding if is_below(self.site_of.get(device))]

    def audit_configured_limits(self):
        limits = {name: site.limit_kw for name, site in self.settings.sites.items()}
        for site, limit_kw in (limits | {None: self.settings.limit_kw}).items():
            if limit_kw is not None:
                assert self.peak_kw(site) <= limit_kw + 1e-9, f"{site} is over its limit"

    def peak_kw(self, site=None):
        """The most that a site would carry if the daemon died now, with either kind of device."""
        held = [self.holding[device] for device in self.under(site)]
        stretches = [stretch for setpoint in held for stretch in allowance(setpoint)]
        moments = {self.now, *(start for start, _, _ in stretches if start > self.now)}
        simple = [self.holding[device] for device in self.under(site) if device not in self.deaf]
        simple_kw = sum(setpoint["power_kw"] for setpoint in simple)
        return max(simple_kw, *(power_at(stretches, moment) for moment in moments))
