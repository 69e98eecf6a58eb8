"""Data that the first release stored opens whole, for ever."""

import contextlib
import json
import re
import sqlite3
from pathlib import Path

import psycopg
import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller
from gridflockd.service.clock import ManualClock
from support.daemon import DaemonThread, Devices, stamp

NOON = 1_780_315_200.0
STORED_AT = NOON + 900


def load_dump(url):
    dump = Path(__file__).with_name("first_format.sql").read_text()
    if url.startswith("sqlite"):
        with contextlib.closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(dump)
        return
    dump = re.sub(r"X'([0-9A-F]+)'", r"'\\x\1'", dump)
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(dump.replace("BLOB", "BYTEA").replace("DOUBLE", "DOUBLE PRECISION"))


def test_a_database_of_the_first_release_opens_whole(database_url, monkeypatch):
    load_dump(database_url)
    learnt = []
    monkeypatch.setattr(Controller, "learn", lambda _, finished: learnt.extend(finished))
    planning = Settings(sites={"garage": {"limit_kw": 22}})
    with (
        DaemonThread(ManualClock(STORED_AT), database=database_url, planning=planning) as daemon,
        Devices(daemon.mqtt_port) as devices,
    ):
        daemon.settle()
        assert daemon.wait_state("ok")["devices"] == 4
        expected = {
            "metered": {"session_id": "m1", "site": "garage", "min_power_kw": 4.14, "priority": 2},
            "unmetered": {"session_id": "u1", "delivered_kwh": 1.75, "power_kw": 7},
            "bus": {"gateway": "depot", "energy_kwh": 90, "rated_kw": 50},
            "journalled": {"energy_kwh": 10, "departure": "2026-06-01T17:00:00Z"},
        }
        for name, facts in expected.items():
            assert facts.items() <= daemon.device(name).items()
        assert len(daemon.device("bus")["windows"]) == 2
        assert [(session.device, session.delivered_kwh) for session in learnt] == [("left", 1.0)]

        slot = json.loads(daemon.get("/api/v1/plan")[1])["slots"][0]
        assert (slot["price"], slot["demand_kw"], slot["carbon"]) == (0.25, 30, 120)
        assert daemon.metric('gridflock_site_limit_kw{site="garage"}') == 15

        devices.send("devices/metered/meter", {"at": stamp(STORED_AT + 60), "total_kwh": 1002.1})
        devices.register("left", 8, 50, 4, NOON, session_id="l1", sent_at=stamp(NOON))
        daemon.settle()
        assert daemon.device("metered")["delivered_kwh"] == pytest.approx(2.1)
        assert daemon.device("left") is None
