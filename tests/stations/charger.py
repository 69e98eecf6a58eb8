"""A test charger with no I/O. It works out its own limit from the profiles that it holds.

It follows the OCPP specification and shares no code with Gridflock. A quirk is a subclass.
"""

import itertools
import json
import math
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime

VOLTS = 230
ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
KEPT_OFFLINE = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def seconds_of(text):
    return datetime.fromisoformat(text).timestamp()


@dataclass
class Car:
    kwh: float = 1000.0
    max_a: float = 32.0
    phases: int = 3
    soc: float | None = None
    tag: str = "card"
    connector: int = 1
    id: object = None
    started: float = 0.0
    taken_kwh: float = 0.0
    read_at: float = 0.0
    seq: object = field(default_factory=itertools.count)


@dataclass
class Held:
    id: int
    connector: int
    purpose: str
    level: int
    start: float | None
    schedule: dict

    def edges(self, car):
        start = car.started if self.start is None else self.start
        offsets = [period["startPeriod"] for period in self.schedule["chargingSchedulePeriod"]]
        return [start + offset for offset in [*offsets, self.schedule.get("duration", math.inf)]]

    def amperes(self, car, at):
        *starts, end = self.edges(car)
        begun = [p for s, p in zip(starts, self.schedule["chargingSchedulePeriod"]) if s <= at]  # noqa: B905
        if not begun or at >= end:
            return None
        in_watts = self.schedule["chargingRateUnit"] == "W"
        return begun[-1]["limit"] / (VOLTS * begun[-1].get("numberPhases", 3) if in_watts else 1)


class Charger:
    units = "Current,Power"
    periods = 24
    top_level = 3
    interval_s = 60
    clock_s = 0.0
    boots = True
    least_a = 6

    def __init__(self, name, version, max_a=16):
        self.name, self.version, self.max_a = name, version, max_a
        self.now = 0.0
        self.online = False
        self.cars, self.profiles = {}, []
        self.registers_kwh = {}
        self.draws = []
        """(start, end, amperes, phases)."""
        self.calls, self.answers, self.outbox = [], [], []
        self._queue, self._open = deque(), None
        self._ids = itertools.count()

    # The link

    def connected(self, boot):
        self.online, self._open = True, None
        if boot and self.boots:
            self._queue.appendleft(("BootNotification", self.boot(), None))
        self._send_next()

    def disconnected(self):
        self.online, self._open, self.outbox = False, None, []
        self._queue = deque(each for each in self._queue if each[0] in KEPT_OFFLINE)

    def call(self, action, payload, car=None):
        if self.online or action in KEPT_OFFLINE:
            self._queue.append((action, payload, car))
            self._send_next()

    def receive(self, text):
        kind, name, *rest = json.loads(text)
        if kind == 2:
            self.calls.append(tuple(rest))
            self.reply(name, *rest)
        elif name == self._open:
            action, _, car = self._queue.popleft()
            self.answers.append((action, rest[0]))
            if action == "StartTransaction" and kind == 3 and car:
                car.id = rest[0]["transactionId"]
            self._open = None
            self._send_next()

    def reply(self, name, action, payload):
        handler = getattr(self, action, None)
        answer = [3, name, handler(payload)] if handler else [4, name, "NotImplemented", "", {}]
        self.outbox.append(json.dumps(answer))

    def _send_next(self):
        if self.online and self._queue and self._open is None:
            action, payload, car = self._queue[0]
            if car and action in ("MeterValues", "StopTransaction"):
                payload = {"transactionId": car.id} | payload
            self._open = str(next(self._ids))
            self.outbox.append(json.dumps([2, self._open, action, self.reword(action, payload)]))

    def reword(self, action, payload):
        return payload

    # What it says

    def stamp(self):
        return iso(self.now + self.clock_s)

    def boot(self):
        if self.version == "1.6":
            return {"chargePointVendor": "Test", "chargePointModel": "One"}
        return {"reason": "PowerUp", "chargingStation": {"vendorName": "Test", "model": "One"}}

    def status(self, connector, status):
        if self.version == "1.6":
            fields = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        else:
            fields = {"evseId": connector, "connectorId": 1, "connectorStatus": status}
        self.call("StatusNotification", fields | {"timestamp": self.stamp()})

    def plug(self, car=None, **facts):
        car = car or Car(**facts)
        self.cars[car.connector], car.started, car.read_at = car, self.now + self.clock_s, self.now
        register_kwh = self.registers_kwh.setdefault(car.connector, 5000.0)
        if self.version == "1.6":
            start = {"connectorId": car.connector, "idTag": car.tag, "timestamp": self.stamp()}
            self.call("StartTransaction", start | {"meterStart": round(register_kwh * 1000)}, car)
        else:
            car.id = f"{self.name}-{next(self._ids)}"
            token = {"idToken": {"idToken": car.tag, "type": "ISO14443"}}
            self.event(car, "Started", "Authorized", evse={"id": car.connector}, **token)
        return car

    def unplug(self, connector=1):
        car = self.cars[connector]
        self.stop(car)
        del self.cars[connector]
        self.profiles = [each for each in self.profiles if each.connector != connector]
        self.status(connector, "Available")

    def stop(self, car):
        if self.version == "1.6":
            register_wh = round(self.registers_kwh[car.connector] * 1000)
            self.call("StopTransaction", {"meterStop": register_wh, "timestamp": self.stamp()}, car)
        else:
            self.event(car, "Ended", "EVDeparted")

    def report(self, car):
        car.read_at = self.now
        if self.version == "1.6":
            values = {"connectorId": car.connector, "meterValue": self.meter_values(car)}
            self.call("MeterValues", values, car)
        else:
            self.event(car, "Updated", "MeterValuePeriodic")

    def event(self, car, kind, reason, **more):
        head = {"eventType": kind, "triggerReason": reason, "timestamp": self.stamp()}
        body = {"seqNo": next(car.seq), "transactionInfo": {"transactionId": car.id}}
        self.call("TransactionEvent", head | body | {"meterValue": self.meter_values(car)} | more)

    def needs(self, departure, kwh, connector=1):
        amounts = {"evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 400}
        needs = {
            "requestedEnergyTransfer": "AC_three_phase",
            "departureTime": iso(departure),
            "acChargingParameters": {"energyAmount": math.ceil(kwh * 1000), **amounts},
        }
        self.call("NotifyEVChargingNeeds", {"evseId": connector, "chargingNeeds": needs})

    def meter_values(self, car):
        return [{"timestamp": self.stamp(), "sampledValue": self.samples(car)}]

    def samples(self, car):
        register_wh = round(self.registers_kwh[car.connector] * 1000)
        samples = [self.sample(ENERGY, register_wh), self.sample(POWER, self.kw(car) * 1000)]
        return samples + ([] if car.soc is None else [self.sample("SoC", car.soc)])

    def sample(self, measurand, value, **more):
        return {
            "measurand": measurand,
            "value": str(value) if self.version == "1.6" else value,
        } | more

    # What it is asked

    def settings(self):
        return {
            ("ChargingScheduleAllowedChargingRateUnit", "RateUnit"): self.units,
            ("ChargingScheduleMaxPeriods", "PeriodsPerSchedule"): self.periods,
            ("ChargeProfileMaxStackLevel", "ProfileStackLevel"): self.top_level,
            ("MeterValuesSampledData", "TxUpdatedMeasurands"): ENERGY,
            ("MeterValueSampleInterval", "TxUpdatedInterval"): 900,
        }

    def GetConfiguration(self, payload):
        known = [(key, value) for (key, _), value in self.settings().items() if value is not None]
        entries = [{"key": key, "readonly": True, "value": str(value)} for key, value in known]
        return {"configurationKey": entries}

    def GetVariables(self, payload):
        known = {name: value for (_, name), value in self.settings().items()}
        results = []
        for asked in payload["getVariableData"]:
            value = known[asked["variable"]["name"]]
            text = str(value).replace("Current", "A").replace("Power", "W")
            found = {"attributeStatus": "Accepted", "attributeValue": text}
            results.append(
                asked | ({"attributeStatus": "UnknownVariable"} if value is None else found)
            )
        return {"getVariableResult": results}

    def ChangeConfiguration(self, payload):
        return {"status": "Accepted"}

    def SetVariables(self, payload):
        names = [
            {k: each[k] for k in ("component", "variable")} for each in payload["setVariableData"]
        ]
        return {"setVariableResult": [each | {"attributeStatus": "Accepted"} for each in names]}

    def TriggerMessage(self, payload):
        return {"status": "Rejected"}

    def SetChargingProfile(self, payload):
        body = payload.get("csChargingProfiles") or payload["chargingProfile"]
        schedule = (
            body["chargingSchedule"] if self.version == "1.6" else body["chargingSchedule"][0]
        )
        relative = body["chargingProfileKind"] == "Relative"
        held = Held(
            body.get("chargingProfileId", body.get("id")),
            payload.get("connectorId", payload.get("evseId")),
            body["chargingProfilePurpose"],
            body["stackLevel"],
            None if relative else seconds_of(schedule["startSchedule"]),
            schedule,
        )
        car = self.cars.get(held.connector)
        if held.purpose == "TxProfile" and not (car and car.id == body.get("transactionId")):
            return {"status": "Rejected"}
        if not self.accepts(held):
            return {"status": "Rejected"}
        self.install(held)
        return {"status": "Accepted"}

    def accepts(self, held):
        starts = [period["startPeriod"] for period in held.schedule["chargingSchedulePeriod"]]
        unit = {"A": "Current", "W": "Power"}[held.schedule["chargingRateUnit"]]
        in_order = starts[0] == 0 and starts == sorted(set(starts))
        fits = len(starts) <= self.periods and held.level <= self.top_level
        return in_order and fits and unit in (self.units or "Current")

    def install(self, held):
        self.profiles = [*(each for each in self.profiles if each.id != held.id), held]

    def asked(self, action):
        return [payload for name, payload in self.calls if name == action]

    # What it does

    def limit_a(self, car, at=None):
        at = (self.now if at is None else at) + self.clock_s
        mine = [each for each in self.profiles if each.connector in (0, car.connector)]
        mine.sort(key=lambda each: (each.purpose != "TxProfile", -each.level))
        limits = (each.amperes(car, at) for each in mine)
        return min(next((limit for limit in limits if limit is not None), math.inf), self.max_a)

    def amperes(self, car):
        limit = self.limit_a(car)
        is_full = car.taken_kwh >= car.kwh - 1e-7
        return 0.0 if is_full or limit < self.least_a - 1e-9 else min(limit, car.max_a)

    def kw(self, car):
        return self.amperes(car) * VOLTS * car.phases / 1000

    def next_reading(self):
        return min((car.read_at + self.interval_s for car in self.cars.values()), default=math.inf)

    def run_until(self, end):
        """No further than the next reading."""
        start = self.now
        for car in self.cars.values():
            self.now = start
            edges = [edge - self.clock_s for each in self.profiles for edge in each.edges(car)]
            for until in sorted({end, *(edge for edge in edges if start < edge < end)}):
                self._charge(car, until)
        self.now = end
        for car in list(self.cars.values()):
            if end >= car.read_at + self.interval_s:
                self.report(car)

    def _charge(self, car, until):
        if kw := self.kw(car):
            kwh = min(kw * (until - self.now) / 3600, car.kwh - car.taken_kwh)
            end = min(self.now + 3600 * kwh / kw, until)
            self.draws.append((self.now, end, self.amperes(car), car.phases))
            car.taken_kwh += kwh
            self.registers_kwh[car.connector] += kwh
        self.now = until
