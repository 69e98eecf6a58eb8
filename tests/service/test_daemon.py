"""The whole daemon in this process, against real servers."""

import time

import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.service.clock import ManualClock
from gridflockd.service.recorder import Recorder
from gridflockd.store.state import Store
from support.daemon import DaemonThread, Devices, stamp
from support.servers import wait_until

NOON = 1_780_315_200.0  # 2026-06-01T12:00Z


async def never(_):
    """In place of a checkpoint, this leaves the database as a crash would."""


def test_a_session_from_registration_to_its_cleared_setpoint(broker, devices, database_url):
    with DaemonThread(broker=broker.url, database=database_url) as daemon:
        devices.register("car", session_id="s1")
        assert devices.wait_ack("car")["status"] == "accepted"
        assert devices.wait_power("car", 11)["session_id"] == "s1"
        devices.register("bad", power_kw=11_000)
        assert "power_kw" in devices.wait_ack("bad")["reason"]
        assert daemon.wait_state("ok")["devices"] == 1
        assert daemon.metric("gridflock_rejections_total") == 1
        assert daemon.metric("gridflock_messages_total") == 2
        devices.send("devices/car/unregister", {})
        wait_until(lambda: devices.setpoints("car")[-1] is None, "the cleared setpoint")
        devices.wait_state("ok")
    devices.wait_state("offline")


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_what_is_sent_while_the_daemon_is_down_is_not_lost(broker, devices, sqlite_url, version):
    settings = {"broker": broker.url, "database": sqlite_url, "mqtt_version": version}
    with DaemonThread(**settings):
        pass
    devices.register("car")
    with DaemonThread(**settings):
        assert devices.wait_ack("car")["status"] == "accepted"
        devices.wait_power("car", 11)


@pytest.mark.parametrize("source", ["records", "journal"])
def test_a_restart_loses_nothing_and_counts_nothing_twice(database_url, monkeypatch, source):
    def meter(total_kwh):
        clock.set(clock.now() + 1800)
        devices.send("devices/car/meter", {"at": stamp(clock.now()), "total_kwh": total_kwh})
        daemon.settle()

    if source == "journal":
        monkeypatch.setattr(Recorder, "_checkpoint", never)
    clock = ManualClock(NOON)
    with DaemonThread(clock, database=database_url) as daemon, Devices(daemon.mqtt_port) as devices:
        devices.register("car", hours=8, energy_kwh=20, power_kw=22, now=NOON)
        devices.send("devices/car/meter", {"at": stamp(NOON), "total_kwh": 1000})
        daemon.settle()
        meter(1008)
        before = daemon.device("car")
    monkeypatch.undo()
    with DaemonThread(clock, database=database_url) as daemon, Devices(daemon.mqtt_port) as devices:
        daemon.settle()
        after = daemon.device("car")
        assert (after["delivered_kwh"], after["departure"]) == (8, before["departure"])
        # A running car keeps its power until the slot ends, which only a checkpoint can tell.
        power_kw = (before if source == "records" else after)["power_kw"]
        assert devices.wait_power("car", power_kw)["session_id"] == before["session_id"]
        for total_kwh in (1008, 0, 1009):
            meter(total_kwh)
        assert daemon.device("car")["delivered_kwh"] == pytest.approx(9)


def test_a_made_up_session_id_is_the_same_after_the_journal_is_replayed(sqlite_url, monkeypatch):
    def slow_append(*arguments):
        append(*arguments)
        clock.set(NOON + 5)

    clock, append = ManualClock(NOON), Store.append
    monkeypatch.setattr(Store, "append", slow_append)
    monkeypatch.setattr(Recorder, "_checkpoint", never)
    with DaemonThread(clock, database=sqlite_url) as daemon, Devices(daemon.mqtt_port) as devices:
        devices.register("car", now=NOON)
        acked = devices.wait_ack("car")["session_id"]
    with DaemonThread(clock, database=sqlite_url) as daemon:
        assert daemon.device("car")["session_id"] == acked


def test_an_increase_waits_until_the_broker_has_confirmed_the_reduction(sqlite_url, monkeypatch):
    clock = ManualClock(NOON)
    planning = Settings(limit_kw=11, reaction_seconds=0)
    with (
        DaemonThread(clock, database=sqlite_url, planning=planning) as daemon,
        Devices(daemon.mqtt_port) as devices,
    ):
        devices.register("patient", hours=3, energy_kwh=22, now=NOON)
        daemon.settle()
        send_queue, wire = daemon.daemon._term.send_queue, []
        send, confirmed = send_queue._link.send, send_queue._link.on_confirmed
        topics = {}

        def spy_send(topic, payload, retain):
            topics[packet_id := send(topic, payload, retain)] = topic
            wire.append(f"sent {topic}")
            return packet_id

        def spy_confirmed(packet_id, accepted):
            wire.append(f"confirmed {topics[packet_id]}")
            confirmed(packet_id, accepted)

        monkeypatch.setattr(send_queue._link, "send", spy_send)
        monkeypatch.setattr(send_queue._link, "on_confirmed", spy_confirmed)
        devices.register("urgent", hours=1, energy_kwh=11, now=NOON)
        daemon.settle()
        devices.wait_power("urgent", 11)
        devices.wait_power("patient", 0)
    reduction = wire.index("confirmed gridflock/devices/patient/setpoint")
    assert "sent gridflock/devices/urgent/setpoint" in wire[reduction:]


def test_a_burst_is_committed_in_batches_and_planned_once(broker, devices, sqlite_url):
    with DaemonThread(broker=broker.url, database=sqlite_url):
        pass
    for number in range(300):
        devices.register(f"car{number}")
    with DaemonThread(broker=broker.url, database=sqlite_url, debounce_seconds=1) as daemon:
        for number in range(300):
            devices.wait_power(f"car{number}", 11)
        assert 1 <= daemon.metric("gridflock_commit_seconds_count") < 100
        assert 1 <= daemon.metric('gridflock_solve_seconds_count{scope="all"}') < 10


def test_history_is_kept_for_the_configured_time(database_url):
    def kept():
        with daemon.daemon._database.transaction() as connection:
            return connection.exec_driver_sql("SELECT device FROM history").scalars().all()

    clock = ManualClock(NOON)
    with (
        DaemonThread(clock, database=database_url, history_days=2) as daemon,
        Devices(daemon.mqtt_port) as devices,
    ):
        for day in range(5):
            devices.register(f"day{day}", now=clock.now())
            daemon.settle()
            clock.set(clock.now() + 7200)
            daemon.settle()
            clock.set(clock.now() + 86_400 - 7200)
        daemon.settle()
        wait_until(lambda: sorted(kept()) == ["day3", "day4"], "old history to go")


def test_a_feed_outside_the_prefix_and_home_assistant(broker, sqlite_url):
    planning = Settings(feeds={"price": {"topic": "evcc/grid", "unit": "per_kwh"}})
    settings = {"homeassistant_prefix": "ha", "prefix": "depot/one", "planning": planning}
    with (
        DaemonThread(broker=broker.url, database=sqlite_url, **settings) as daemon,
        Devices(broker.port, ["ha/#", "depot/one/status"]) as listener,
    ):
        wait_until(lambda: any(topic.startswith("ha/") for topic, _ in listener.heard), "discovery")
        start, end = stamp(time.time() - 3600), stamp(time.time() + 3 * 86_400)
        feed = f'[{{"start": "{start}", "end": "{end}", "value": 0.25}}]'
        listener.client.publish("evcc/grid", feed, 1)
        wait_until(lambda: '"price":0.25' in daemon.get("/api/v1/plan")[1], "the price")


def test_a_huge_or_broken_message_is_rejected_and_stops_nothing(broker, devices, database_url):
    with DaemonThread(broker=broker.url, database=database_url):
        for name, payload in {"huge": b" " * 2**22 + b"{}", "binary": b"\x00\xff"}.items():
            devices.send(f"devices/{name}/register", payload)
            assert devices.wait_ack(name)["status"] == "rejected"
        devices.register("x" * 60_000)
        devices.register("nul", session_id="a\x00b")
        devices.send("devices/nul/unregister", {})
        devices.register("car")
        devices.wait_power("car", 11)
