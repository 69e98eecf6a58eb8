"""Gateways that say when a charger has accepted a setpoint, or that it does not."""

import pytest
from pytest import approx

from control.late import LateRig
from control.rig import HOUR, pieces


class Depot(LateRig):
    def __init__(self, limit_kw=11):
        super().__init__(limit_kw=limit_kw, tie_break="earliest")

    def plug_in(self, car, hours, energy_kwh, **fields):
        item = {"id": car, "departure": self.at(hours), "energy_kwh": energy_kwh, "power_kw": 11}
        [ack] = self.send("gateways/g/register", [item | {"confirms": True} | fields])
        assert ack["status"] == "accepted"

    def say(self, car, **fields):
        return self.send("gateways/g/confirm", [{"id": car} | fields])

    def live(self, duration_s, *confirming):
        """The chargers that are named accept each setpoint within a second."""
        for _ in range(duration_s):
            self.settle()
            for car in confirming:
                if car in self.holding:
                    self.say(car, sequence=self.holding[car]["sequence"])
            self.run((self.now + 1 - self.start) / HOUR + 1e-9)

    def power(self, car):
        return self.holding[car]["power_kw"] if car in self.holding else 0


@pytest.fixture
def depot():
    """An urgent car wants the room of a patient one, which has just been told to stop."""
    rig = Depot()
    rig.plug_in("patient", 6, 22)
    rig.live(61, "patient")
    rig.accepted = rig.holding["patient"]["sequence"]
    rig.plug_in("urgent", 1.1, 11, priority=1, min_power_kw=11)
    rig.settle()
    assert rig.power("patient") == 0
    return rig


@pytest.mark.parametrize("restart", [False, True])
def test_an_increase_waits_for_the_confirmation_and_then_for_the_car(depot, restart):
    depot.live(20, "urgent")
    if restart:
        depot.restart()
    depot.say("patient", sequence=depot.accepted)
    depot.live(5, "urgent")
    assert "urgent" not in depot.holding or pieces(depot.holding["urgent"]) == []
    confirmed = depot.now
    depot.live(20, "patient", "urgent")
    assert 15 <= round(depot.steps("urgent")[0][0] - confirmed, 3) <= 17
    assert (depot.power("urgent"), depot.status()["state"]) == (11, "ok")


def test_a_setpoint_that_is_never_confirmed_is_a_fault_and_is_sent_again(depot):
    sent = len(depot.told["patient"])
    depot.live(65, "urgent")
    assert "device patient: has not confirmed its setpoint in 30 s" in depot.status()["reasons"]
    assert len(depot.told["patient"]) >= sent + 2
    assert depot.power("urgent") == 0
    depot.live(20, "patient", "urgent")
    assert (depot.power("urgent"), depot.status()["state"]) == (11, "ok")


@pytest.mark.parametrize(("fields", "left_kw"), [({"reserve_kw": 11}, 3), ({}, 7)])
def test_a_fault_reserves_the_draw_until_a_confirmation(fields, left_kw):
    rig = Depot(limit_kw=14)
    rig.plug_in("deaf", 6, 50, power_kw=7, priority=1)
    rig.plug_in("other", 2, 30)
    rig.live(3, "deaf", "other")
    if fields:
        rig.plug_in("deaf", 6, 50)
    assert rig.say("deaf", fault="refuses\0its profile", **fields) is None
    for _ in range(2):
        rig.live(80, "other")
        assert rig.power("other") == approx(left_kw)
        assert "device deaf: refuses its profile" in rig.status()["reasons"]
        rig.restart()
    rig.live(80, "deaf", "other")
    assert rig.power("other") + rig.power("deaf") == approx(14)
    assert rig.status()["state"] == "ok"


def test_a_fault_ends_with_its_session(depot):
    depot.say("patient", fault="is offline", reserve_kw=11)
    depot.live(2, "urgent")
    depot.send("gateways/g/unregister", [{"id": "patient"}])
    depot.live(20, "urgent")
    assert (depot.power("urgent"), depot.status()["state"]) == (11, "ok")


def test_a_charger_that_fails_before_its_first_setpoint_gets_one_to_confirm():
    rig = Depot()
    rig.plug_in("car", 1, 11)
    rig.say("car", fault="is offline", reserve_kw=11)
    rig.settle()
    assert rig.holding["car"]["power_kw"] == 0
    rig.live(20, "car")
    assert rig.power("car") == 11


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({}, "sequence: is required"),
        ({"sequence": 2**62}, "sequence: is not that of a setpoint"),
        ({"sequence": 1, "reserve_kw": 3}, "reserve_kw: goes with a fault"),
        ({"fault": "x", "reserve_kw": 11_000}, "reserve_kw: 11000 is above the ceiling"),
    ],
)
def test_a_bad_confirmation_is_refused(depot, fields, reason):
    assert depot.say("patient", **fields)[0]["reason"].startswith(reason)


def test_only_its_own_gateway_confirms_for_a_device(depot):
    [ack] = depot.send("gateways/other/confirm", [{"id": "patient", "fault": "x"}])
    assert ack["reason"].startswith("id: belongs to another")
    assert depot.register("alone", 1, 1, 1, confirms=True)["reason"].startswith("confirms:")


def test_a_new_car_that_can_begin_does_not_wait_for_a_later_handover():
    rig = Depot(limit_kw=22)
    for car in "ab":
        rig.plug_in(car, 6, 22, power_kw=5)
    rig.live(61, "a", "b")
    rig.plug_in("c", 6, 22, power_kw=22)
    rig.settle()
    assert rig.power("c") == approx(12)


@pytest.mark.parametrize("fault_last", [False, True])
def test_the_items_of_one_message_count_in_their_order(depot, fault_last):
    items = [
        {"id": "patient", "fault": "is offline", "reserve_kw": 11},
        {"id": "patient", "sequence": depot.holding["patient"]["sequence"]},
    ]
    depot.send("gateways/g/confirm", items[::-1] if fault_last else items)
    depot.live(20, "urgent")
    assert depot.power("urgent") == (0 if fault_last else 11)
