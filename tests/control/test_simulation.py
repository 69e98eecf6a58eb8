"""The public face of the daemon without I/O."""

import json
import pickle

import pytest

from control.rig import HOUR, START, Rig, iso
from gridflockd.simulation import Simulation

CAR = json.dumps({"departure": iso(START + 2 * HOUR), "energy_kwh": 11, "power_kw": 11}).encode()


def test_a_registration_is_acked_and_then_served():
    daemon = Simulation({"limit_kw": 22})
    [(topic, ack)] = daemon.send("gridflock/devices/car/register", CAR, START)
    assert (topic, json.loads(ack)["status"]) == ("gridflock/devices/car/ack", "accepted")
    assert daemon.next_due(START) == START
    [(topic, setpoint)] = daemon.advance(START)
    assert topic == "gridflock/devices/car/setpoint"
    assert json.loads(setpoint)["power_kw"] > 0
    assert daemon.next_due(START) > START
    assert daemon.advance(START) == []
    assert daemon.status(START)["devices"] == 1
    assert daemon.advance(START + 3 * HOUR)[-1] == (topic, b"")


def test_a_request_to_sync_is_due_at_once():
    daemon = Simulation()
    items = json.dumps([json.loads(CAR) | {"id": "car"}]).encode()
    daemon.send("gridflock/gateways/depot/register", items, START)
    first = daemon.advance(START)
    daemon.send("gridflock/gateways/depot/sync", b"", START)
    assert daemon.next_due(START) == START
    assert daemon.advance(START) == first


def test_a_feed_has_its_own_topic_and_other_topics_are_ignored():
    daemon = Simulation({"feeds": {"price": {"topic": "home/tariff", "unit": "per_kwh"}}})
    assert daemon.send("elsewhere/devices/car/register", CAR, START) == []
    daemon.send("home/tariff", json.dumps([[START, START + HOUR, 0.2]]).encode(), START)
    status = daemon.status(START)
    assert (status["devices"], status["objective"]) == (0, "price")


def test_a_bad_setting_is_named():
    with pytest.raises(ValueError, match="limit_kv"):
        Simulation({"limit_kv": 22})


def test_queries_change_nothing():
    rig = Rig(limit_kw=20, sites={"garage": {"limit_kw": 11}})
    rig.register("car", 4, 20, 11, site="garage")
    rig.run(1)
    rig.signal("sites/garage/limit", [5], first=1)
    controller, later = rig.controller, rig.now + HOUR

    def state():
        parts = controller._parts
        return pickle.dumps((parts.table, vars(parts.pending), controller._time.now))

    before = state()
    assert controller.needs_plan and controller.plan_is_urgent
    rig.daemon.status(later), rig.daemon.next_due(later)
    views = controller.views
    views.plan(later), views.sites(later), views.devices(later), views.device("car", later)
    assert state() == before
