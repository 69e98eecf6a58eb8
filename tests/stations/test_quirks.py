"""What real chargers have been reported to do. tests/stations/test_sockets.py has the rest."""

import json
from datetime import UTC, datetime

import pytest

from stations.charger import ENERGY, POWER, Charger
from stations.rig import HOUR, garage


def charges_as_planned(make, version, kind, **station):
    """2 kWh in the cheap second quarter of an hour, counted right, beside nothing degraded."""
    rig = make(version, garage("a", **station) | {"departure_margin_minutes": 0})
    charger = rig.add("a", kind)
    rig.prices(0.3, 0.1, *[0.3] * 40, step_s=900)
    car = charger.plug()
    rig.wish("a:1", hours=1, energy_kwh=2)
    rig.run(890)
    assert car.taken_kwh == 0
    rig.run(1100)
    assert car.taken_kwh == pytest.approx(2, abs=0.1)
    assert rig.device("a:1")["delivered_kwh"] == pytest.approx(car.taken_kwh, abs=0.15)
    assert rig.reasons() == "" and rig.health("a")["problems"] == []
    charger.unplug()
    rig.run(10)
    assert rig.energies() == pytest.approx([car.taken_kwh], abs=0.15) and not rig.device("a:1")
    return rig, charger


class LongTexts(Charger):
    def reword(self, action, payload):
        text = json.dumps(payload).replace('"One"', json.dumps("x" * 300))
        return json.loads(text.replace('"card"', json.dumps("c" * 200))) | {"extra": None}


class LoneMeterValue(Charger):
    def meter_values(self, car):
        return super().meter_values(car)[0]


class UntidyNumbers(Charger):
    def samples(self, car):
        padded = [each | {"value": f"  00{each['value']} "} for each in super().samples(car)]
        return [
            *padded,
            self.sample(ENERGY, ""),
            self.sample(POWER, "NaN"),
            self.sample("SoC", None),
        ]


class UnparsableReplies(Charger):
    def reply(self, name, action, payload):
        if not action.startswith("Get"):
            return super().reply(name, action, payload)
        self.outbox.append(f'[3,"{name}",{{"configurationKey":[{{"key":"a" "value"]}}]')


class NeverBoots(Charger):
    boots = False


class RebootsIfProbed(Charger):
    def reply(self, name, action, payload):
        assert json.dumps(payload).count(".Import") + json.dumps(payload).count("Voltage") <= 3
        super().reply(name, action, payload)


class NoUnitKey(Charger):
    units = None


class LowerCaseKeys(Charger):
    units = "Power"

    def GetConfiguration(self, payload):
        entries = super().GetConfiguration(payload)["configurationKey"]
        return {"configurationKey": [{k: str(v).lower() for k, v in e.items()} for e in entries]}


class OnlyLevelZero(Charger):
    def accepts(self, held):
        return held.level == 0 and super().accepts(held)


class OnlyRelative(Charger):
    def accepts(self, held):
        return held.start is None and super().accepts(held)


class NoStationMaximum(Charger):
    def accepts(self, held):
        assert held.purpose in ("TxProfile", "TxDefaultProfile")
        return super().accepts(held)


class DeafAfterZero(Charger):
    deaf = False

    def install(self, held):
        pauses = held.schedule["chargingSchedulePeriod"][0]["limit"] == 0
        if pauses:
            held.schedule["chargingSchedulePeriod"][1:] = []
        if pauses or not self.deaf:
            super().install(held)
        self.deaf = pauses


class NonsenseComposite(Charger):
    def GetCompositeSchedule(self, payload):
        raise AssertionError("its limit of -1 would be worth nothing")


class SlowClock(Charger):
    clock_s = -20.0


class LocalTime(Charger):
    def stamp(self):
        return datetime.fromtimestamp(self.now + 2 * HOUR, UTC).isoformat()[:19]


class Epoch(Charger):
    def stamp(self):
        return "1970-01-01T00:00:00.000Z"


class SessionRegister(Charger):
    def samples(self, car):
        return [self.sample(ENERGY, round(car.taken_kwh * 1000)), *super().samples(car)[1:]]


class KwhLabelledWh(Charger):
    def samples(self, car):
        register = self.sample(ENERGY, self.registers_kwh[car.connector], unit="Wh")
        return [register, *super().samples(car)[1:]]


class OnlyPhases(Charger):
    def samples(self, car):
        return [
            each | {"value": float(each["value"]) / 3, "phase": phase}
            for each in super().samples(car)
            for phase in ("L1-N", "L2-N", "L3-N")
        ]


class PhasesAndTotal(OnlyPhases):
    def samples(self, car):
        return super().samples(car) + Charger.samples(self, car)


class Multiplier(Charger):
    def samples(self, car):
        return [
            each
            | {
                "value": float(each["value"]) / 10,
                "unitOfMeasure": {"unit": unit, "multiplier": -2},
            }
            for each, unit in zip(super().samples(car), ("kWh", "kW"), strict=True)
        ]


class OnlyRegister(Charger):
    def samples(self, car):
        return [{"value": super().samples(car)[0]["value"]}]


class NoRestart(Charger):
    def reply(self, name, action, payload):
        assert "Stop" not in action
        super().reply(name, action, payload)


class ReportsItself(Charger):
    def report(self, car):
        self.status(0, "Available")
        super().report(car)


class QuietWhilePaused(Charger):
    def report(self, car):
        car.read_at = self.now
        if self.amperes(car):
            super().report(car)


@pytest.mark.parametrize(
    "kind",
    [
        *(LongTexts, LoneMeterValue, UntidyNumbers, UnparsableReplies, NeverBoots, RebootsIfProbed),
        *(NoUnitKey, LowerCaseKeys, OnlyLevelZero, OnlyRelative, NoStationMaximum, DeafAfterZero),
        *(NonsenseComposite, SlowClock, LocalTime, Epoch, SessionRegister, KwhLabelledWh),
        *(OnlyPhases, PhasesAndTotal, Multiplier, OnlyRegister, NoRestart, ReportsItself),
    ],
    ids=lambda kind: kind.__name__,
)
def test_it_charges_as_planned(make, version, kind):
    rig, _ = charges_as_planned(make, version, kind)
    assert [each["id"] for each in rig.health("a")["connectors"]] == ["a:1"]


def test_watts_can_be_forced_on_a_station_that_claims_amperes(make, version):
    class OnlyWatts(Charger):
        def accepts(self, held):
            return held.schedule["chargingRateUnit"] == "W"

    charges_as_planned(make, version, OnlyWatts, unit="W")


def test_nothing_is_asked_before_the_boot_and_a_missing_one_is_triggered(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a", NeverBoots)
    rig.run(4)
    assert charger.calls == []
    rig.run(2)
    assert charger.calls[0] == ("TriggerMessage", {"requestedMessage": "BootNotification"})
    assert [each.purpose for each in charger.profiles] == ["TxDefaultProfile"]


def test_a_reduction_is_in_force_at_once_on_a_slow_clock(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a", type("Behind", (Charger,), {"clock_s": -55.0}))
    assert charger.amperes(charger.plug()) == 0


def test_the_version_is_chosen_for_each_connection(make):
    rig = make("1.6", garage("a"))
    charger = rig.add("a")
    for version in ("2.0.1", "1.6"):
        rig.disconnect(charger)
        charger.version = version
        rig.connect(charger, boot=True)
        car = charger.plug()
        rig.wish("a:1", charge_now=True)
        rig.run(30)
        assert charger.amperes(car) == 16 and rig.health("a")["version"] == version
        charger.unplug()
        rig.run(10)


@pytest.mark.parametrize("meter", [Charger, OnlyRegister])
def test_a_station_that_accepts_and_does_not_obey_has_its_draw_reserved(make, version, meter):
    class Ignoring(meter):
        def limit_a(self, car, at=None):
            return self.max_a

    rig = make(version, garage("odd", "plain", limit_a=20))
    odd, plain = rig.add("odd", Ignoring), rig.add("plain")
    odd.plug(max_a=12)
    rig.wish("odd:1", hours=10, energy_kwh=0)
    rig.run(420)
    assert "odd:1" in rig.reasons() and "ignores" in rig.reasons()
    car = plain.plug()
    rig.wish("plain:1", hours=1, energy_kwh=11)
    rig.run(HOUR / 2)
    assert 7.5 < plain.amperes(car) <= 8 and rig.peak_a() <= 20
    odd.cars[1].kwh = 0
    rig.run(600)
    assert plain.amperes(car) == 16 and rig.reasons() == ""


def test_a_station_that_sends_no_readings_is_asked_and_taken_to_follow_its_setpoint(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a", type("Mute", (Charger,), {"interval_s": 1e9}))
    charger.TriggerMessage = lambda payload: {"status": "Accepted"}
    car = charger.plug()
    rig.wish("a:1", hours=3, energy_kwh=11, charge_now=True)
    rig.run(HOUR / 2)
    assert len(charger.asked("TriggerMessage")) > 10
    view = rig.device("a:1")
    assert view["state"] == "charging"
    assert view["delivered_kwh"] == pytest.approx(car.taken_kwh, abs=0.05) and car.taken_kwh > 5


def test_rare_readings_still_correct_what_was_assumed(make):
    rig = make("1.6", garage("a"))
    charger = rig.add("a", type("Rare", (Charger,), {"interval_s": 900}))
    car = charger.plug(max_a=10)
    rig.wish("a:1", hours=3, energy_kwh=14, charge_now=True)
    rig.run(3 * HOUR - 60)
    assert 13.9 < car.taken_kwh < 15 and rig.reasons() == ""


def test_a_station_that_is_quiet_while_paused_is_not_given_up(make, version):
    charges_as_planned(make, version, QuietWhilePaused)


def test_available_ends_a_transaction_whose_stop_never_comes(make, version):
    class NoStop(Charger):
        def stop(self, car):
            pass

    _, charger = charges_as_planned(make, version, NoStop)
    assert "StopTransaction" not in [action for action, _ in charger.answers]


def test_a_stop_with_a_made_up_id_is_matched_by_meter_and_time(make):
    class MinusOne(Charger):
        def reword(self, action, payload):
            return payload | {"transactionId": -1} if "transactionId" in payload else payload

        def status(self, connector, status):
            pass

    rig = make("1.6", {"stations": {"a": {"max_a": 16}}})
    charger = rig.add("a", MinusOne)
    charger.registers_kwh = {1: 700.0, 2: 100.0, 3: 9000.0}
    cars = [charger.plug(connector=number) for number in (1, 2, 3)]
    rig.run(HOUR)
    charger.unplug(1)
    assert [bool(rig.device(f"a:{number}")) for number in (1, 2, 3)] == [False, True, True]
    assert rig.energies() == pytest.approx([cars[0].taken_kwh], abs=0.001)
    charger.call(
        "StopTransaction", {"transactionId": -1, "meterStop": 5, "timestamp": charger.stamp()}
    )
    assert rig.device("a:2") and charger.answers[-1] == ("StopTransaction", {})


def test_a_car_that_sleeps_is_reported_and_next_time_gets_a_short_charge_first(make):
    class Zoe(Charger):
        def amperes(self, car):
            asleep = car.taken_kwh == 0 and self.now > car.started + 120
            return 0.0 if asleep else super().amperes(car)

    rig = make("1.6", garage("a") | {"departure_margin_minutes": 0})
    charger = rig.add("a", Zoe)
    for wakes in (False, True):
        rig.prices(0.3, 0.1, 0.3, 0.3)
        car = charger.plug(tag="zoe")
        rig.wish("a:1", hours=3, energy_kwh=6)
        charger.status(1, "SuspendedEV")
        rig.run(HOUR - 60)
        assert car.taken_kwh == pytest.approx(0.2 * wakes, abs=0.1)
        rig.run(HOUR + 120)
        assert car.taken_kwh == pytest.approx(6 * wakes, abs=0.15)
        assert ("asleep" in " ".join(rig.health("a")["problems"])) != wakes
        charger.unplug()
        rig.run(HOUR - 60)
