"""Beside a back end that authorises and bills."""

import json

import pytest

from stations.charger import Charger, iso
from stations.rig import HOUR, garage


class BackEnd:
    """Serves the station `a`. It refuses the tag `stolen`, and numbers transactions from 900."""

    def __init__(self):
        self.up, self.dialled, self.linked = True, None, False
        self.calls, self.answers, self.outbox = [], [], []
        self.refuses = ()
        self._commands = {}

    def speak(self, central, now):
        if self.linked != (self.up and bool(self.dialled)):
            self.linked, self.outbox = self.up and bool(self.dialled), []
            if self.linked:
                central.upstream_connected("a", now)
            elif self.dialled:
                central.upstream_lost("a", "cannot be reached", now)
            return True
        spoken, self.outbox = self.outbox, []
        for frame in spoken:
            central.upstream_receive("a", json.dumps(frame), now)
        return bool(spoken)

    def hear(self, name, to, body, frames):
        if to == "dial":
            self.dialled, self.linked = body, False
        elif self.linked:
            frame = json.loads(body)
            frames.append((self.dialled, self._commands.get(frame[1]), frame))
            if frame[0] != 2:
                self.answers.append(frame[2])
            elif frame[2] in self.refuses:
                self.outbox.append([4, frame[1], "InternalError", "", {}])
            else:
                self.calls.append(tuple(frame[2:]))
                self.outbox.append([3, frame[1], self._answer(*frame[2:])])

    def command(self, rig, action, payload):
        self._commands[name := str(len(self._commands))] = action
        self.outbox.append([2, name, action, payload])
        rig.settle()
        return self.answers[-1]

    def cap(self, rig, limit, purpose="TxDefaultProfile", connector=0, kind="Absolute", **more):
        steps = limit if isinstance(limit, list) else [(0, limit)]
        periods = [{"startPeriod": start, "limit": amperes} for start, amperes in steps]
        schedule = {"startSchedule": iso(rig.now), "chargingRateUnit": "A"}
        schedule |= {"chargingSchedulePeriod": periods}
        head = {"stackLevel": 1, "chargingProfilePurpose": purpose, "chargingProfileKind": kind}
        number = {"TxDefaultProfile": 7, "TxProfile": 8}.get(purpose, 9)
        if self.dialled == "1.6":
            profile = head | more | {"chargingProfileId": number, "chargingSchedule": schedule}
            payload = {"connectorId": connector, "csChargingProfiles": profile}
        else:
            profile = head | more | {"id": number, "chargingSchedule": [schedule]}
            payload = {"evseId": connector, "chargingProfile": profile}
        return self.command(rig, "SetChargingProfile", payload)["status"]

    def billed(self):
        """The energy of each transaction, in kWh."""
        opened, bills = {}, []
        starts = (payload for action, payload in self.calls if action == "StartTransaction")
        opened |= {900 + number: each["meterStart"] for number, each in enumerate(starts)}
        for action, payload in self.calls:
            if action == "StopTransaction":
                bills.append(payload["meterStop"] - opened.pop(payload["transactionId"]))
            elif action == "TransactionEvent":
                name = payload["transactionInfo"]["transactionId"]
                register = payload["meterValue"][0]["sampledValue"][0]["value"]
                if payload["eventType"] == "Started":
                    opened[name] = register
                elif payload["eventType"] == "Ended":
                    bills.append(register - opened.pop(name))
        assert not opened
        return [wh / 1000 for wh in bills]

    def _answer(self, action, payload):
        status = {"status": "Blocked" if "stolen" in json.dumps(payload) else "Accepted"}
        if action == "BootNotification":
            return {"status": "Accepted", "currentTime": iso(0), "interval": 1}
        if action == "StartTransaction":
            count = sum(name == action for name, _ in self.calls)
            return {"transactionId": 899 + count, "idTagInfo": status}
        if action == "DataTransfer":
            return {"status": "Accepted", "data": "from upstream"}
        if "idToken" in payload:
            return {"idTokenInfo": status}
        return {"idTagInfo": status} if action == "Authorize" else {}


@pytest.fixture
def relayed(make, version):
    back_end = BackEnd()
    rig = make(version, garage("a", limit_a=32), upstream=back_end)
    return rig, rig.add("a"), back_end


def charge(rig, charger, **car):
    car = charger.plug(**car)
    rig.wish(f"a:{car.connector}", hours=48, energy_kwh=500, charge_now=True)
    return car


def test_upstream_authorises_and_bills(relayed):
    rig, charger, back_end = relayed
    charger.call("DataTransfer", {"vendorId": "x"})
    charger.plug(tag="stolen")
    rig.run(600)
    assert charger.answers[1][1]["data"] == "from upstream"
    assert "Blocked" in json.dumps(charger.answers[2]) and rig.device("a:1")["energy_kwh"] == 0
    charger.unplug()
    charge(rig, charger, kwh=3)
    rig.run(HOUR)
    charger.unplug()
    rig.run(10)
    assert back_end.billed() == pytest.approx([0, 3], abs=0.002)
    assert (back_end.calls[0][0], back_end.calls[-1][0]) in {
        ("BootNotification", last)
        for last in ("StatusNotification", "StopTransaction", "TransactionEvent")
    }


@pytest.mark.parametrize("failure", ["down", "refusing"])
def test_its_outage_loses_no_transaction_even_across_a_crash(relayed, failure):
    rig, charger, back_end = relayed
    charge(rig, charger, kwh=2)
    rig.run(300)
    back_end.up = failure != "down"
    back_end.refuses = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")
    for kwh in (3, 4, None):
        rig.run(HOUR)
        charger.unplug()
        if kwh:
            charge(rig, charger, kwh=kwh)
    rig.run(10)
    assert "upstream" in rig.health("a")["problems"][0] and rig.reasons() == ""
    back_end.up, back_end.refuses, back_end.dialled = True, (), None
    rig.crash()
    rig.run(120)
    assert back_end.billed() == pytest.approx([2, 3, 4], abs=0.002)
    assert back_end.dialled is None and not rig.stored["a"]["busy"]


def test_a_silent_upstream_keeps_no_driver_waiting(relayed):
    rig, charger, back_end = relayed
    back_end.hear = lambda *_: None
    charger.plug()
    rig.run(11)
    assert rig.device("a:1") and "Accepted" in json.dumps(charger.answers[-1])


def test_its_profiles_are_caps_and_never_raise_a_limit(relayed):
    rig, charger, back_end = relayed
    assert back_end.cap(rig, 10, "TxProfile", 1) == "Rejected"
    car = charge(rig, charger)
    assert back_end.cap(rig, 10) == "Accepted"
    rig.run(30)
    assert charger.amperes(car) == 10 and rig.device("a:1")["rated_kw"] == 6.9
    back_end.cap(rig, [(0, 12), (600, 0), (1200, 63)], "TxProfile", 1)
    for amperes in (12, 0, 16):
        rig.run(540)
        assert charger.amperes(car) == amperes
        rig.run(60)
    rig.wish("a:1", energy_kwh=0)
    assert charger.amperes(car) == 0 and {each.id for each in charger.profiles} == {1, 2}

    charger.unplug()
    car = charge(rig, charger)
    assert charger.amperes(car) == 10
    assert back_end.command(rig, "ClearChargingProfile", {}) == {"status": "Accepted"}
    rig.run(30)
    assert charger.amperes(car) == 16


def test_a_daily_cap_on_the_station_is_shared_by_its_connectors(relayed, version):
    rig, charger, back_end = relayed
    purpose = "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile"
    back_end.cap(rig, [(0, 14), (HOUR, 40)], purpose, kind="Recurring", recurrencyKind="Daily")
    rig.run(24 * HOUR)
    cars = [charge(rig, charger, connector=number) for number in (1, 2)]
    rig.run(HOUR - 60)
    assert [charger.amperes(car) for car in cars] == [7, 7] and rig.peak_a() <= 14
    rig.run(180)
    assert [charger.amperes(car) for car in cars] == [16, 16]


def test_its_commands_reach_the_station_under_the_stations_own_id(make):
    class Obliging(Charger):
        def RemoteStopTransaction(self, payload):
            return {"status": "Accepted" if payload["transactionId"] == car.id else "Rejected"}

        def RemoteStartTransaction(self, payload):
            return {"status": "Accepted"}

    back_end = BackEnd()
    rig = make("1.6", garage("a"), upstream=back_end)
    charger = rig.add("a", Obliging)
    car = charge(rig, charger)
    accepted = {"status": "Accepted"}
    assert back_end.command(rig, "RemoteStopTransaction", {"transactionId": 900}) == accepted
    assert back_end.command(rig, "Reset", {"type": "Soft"}) == "NotImplemented"
    back_end.command(rig, "RemoteStartTransaction", {"idTag": "x", "chargingProfile": {}})
    assert charger.asked("RemoteStartTransaction") == [{"idTag": "x"}]

    rarer = {"key": "MeterValueSampleInterval", "value": "900"}
    assert back_end.command(rig, "ChangeConfiguration", rarer) == accepted
    assert rarer not in charger.asked("ChangeConfiguration")
    rig.run(HOUR)
    assert [action for action, _ in back_end.calls].count("MeterValues") == 4
