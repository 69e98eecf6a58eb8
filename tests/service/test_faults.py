"""Faults around a daemon that stays up."""

import contextlib
import os
import signal
import sqlite3
import threading
import time

import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.control.planning import job, proposal
from gridflockd.control.timekeeper import Timekeeper
from gridflockd.mqtt import receive_queue
from gridflockd.mqtt.link import Link
from gridflockd.service import daemon as daemon_module
from gridflockd.service import leadership, plan_loop, recorder
from gridflockd.service.clock import WallClock
from gridflockd.store.state import Store
from support.daemon import DaemonProcess, DaemonThread, Devices
from support.servers import DEADLINE_S, wait_until

QUICK_RENEWALS = Settings(valid_minutes=0.05)


@contextlib.contextmanager
def locked(url, _):
    with contextlib.closing(sqlite3.connect(url.removeprefix("sqlite:///"), DEADLINE_S)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


@contextlib.contextmanager
def stopped(_, postgres):
    postgres.kill()
    yield
    postgres.start()


@contextlib.contextmanager
def frozen(url, postgres):
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'gridflock'"
    backends = [postgres.process.pid] + [pid for (pid,) in postgres.execute(query)]
    for pid in backends:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in backends:
            os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def read_only(url, postgres):
    name = url.rpartition("/")[2]
    postgres.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    postgres.execute(
        f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'"
    )
    yield
    postgres.execute(f"ALTER DATABASE {name} RESET default_transaction_read_only")


@pytest.mark.parametrize("fault", [locked, stopped, frozen, read_only])
def test_a_database_fault_holds_acks_but_not_setpoints(
    fault, broker, devices, sqlite_url, request, monkeypatch
):
    monkeypatch.setattr(receive_queue, "MOST_MESSAGES", 5)
    monkeypatch.setattr(recorder, "SLOW_S", 0.5)
    postgres = None if fault is locked else request.getfixturevalue("postgres")
    url = postgres.new_database() if postgres else sqlite_url
    late = [f"late{number}" for number in range(30)]
    settings = {"broker": broker.url, "database": url, "lease_seconds": 2}
    with DaemonThread(**settings, planning=QUICK_RENEWALS) as daemon:
        devices.register("early")
        devices.wait_power("early", 11)
        with fault(url, postgres):
            for name in late:
                devices.register(name)
            assert daemon.wait_state("degraded", "database")["devices"] == 1
            assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
            devices.wait_state("degraded")
            renewals = len(devices.setpoints("early"))
            wait_until(lambda: len(devices.setpoints("early")) >= renewals + 3, "renewals")
            assert not any(devices.acks(name) or devices.setpoints(name) for name in late)
        for name in late:
            assert devices.wait_ack(name)["status"] == "accepted"
            devices.wait_power(name, 11)
        assert daemon.wait_state("ok")["devices"] == 31
    with DaemonThread(**settings) as daemon:
        assert daemon.wait_state("ok")["devices"] == 31


def test_a_slow_commit_is_no_step_of_the_clock(broker, devices, sqlite_url, monkeypatch):
    def slow_append(*arguments):
        time.sleep(1.8)
        append(*arguments)

    append, steps = Store.append, []
    monkeypatch.setattr(Store, "append", slow_append)
    monkeypatch.setattr(Timekeeper, "_step_back", lambda *arguments: steps.append(arguments))
    with DaemonThread(broker=broker.url, database=sqlite_url):
        devices.register("car")
        devices.wait_power("car", 11)
    assert steps == []


def test_a_leader_that_slept_through_its_lease_publishes_nothing(
    broker, devices, postgres, monkeypatch
):
    """The broker connection is left open here, so that only the lease can stop it."""
    url = postgres.new_database()
    with DaemonThread(broker=broker.url, database=url, planning=QUICK_RENEWALS) as daemon:
        devices.register("car")
        devices.wait_power("car", 11)

        async def sleep_through_a_takeover():
            take = "UPDATE lease SET epoch = epoch + 1, expires_at = expires_at + 3600"
            postgres.execute(take, url.rpartition("/")[2])
            monkeypatch.setattr(leadership, "_uptime", lambda now=leadership._uptime: now() + 60)
            monkeypatch.setattr(Link, "send", lambda _, topic, *__: sent.append(topic))
            daemon.daemon._term.send_queue.put("gridflock/devices/car/setpoint", b"{}", True)
            daemon.daemon._term.send_queue.flush()

        sent = []
        daemon.run(sleep_through_a_takeover())
        daemon.wait_state("standby")
    assert sent == []


def test_a_broker_that_restarts_empty_gets_everything_again(broker, database_url):
    with DaemonThread(broker=broker.url, database=database_url) as daemon:
        with Devices(broker.port) as devices:
            for number in range(50):
                devices.register(f"car{number}")
            devices.wait_ack("car0")
            broker.kill()
        acked = [f"car{number}" for number in range(50) if devices.acks(f"car{number}")]
        daemon.wait_state("degraded", "broker")
        broker.start()
        daemon.wait_ready()
        with Devices(broker.port) as devices:
            devices.register("new")
            for name in [*acked, "new"]:
                devices.wait_power(name, 11)
            devices.wait_state("ok")


@pytest.mark.parametrize("fault", ["error", "overrun"])
def test_a_failed_solve_falls_back_and_says_so(fault, broker, devices, database_url, monkeypatch):
    release = threading.Event()

    def propose(snapshot, leftover, method):
        if method != "fallback":
            if fault == "error":
                raise MemoryError
            release.wait(DEADLINE_S)
        return proposal.propose(snapshot, leftover, method)

    limit_s = 1 if fault == "overrun" else 60
    with DaemonThread(
        broker=broker.url, database=database_url, solve_timeout_seconds=limit_s
    ) as daemon:
        monkeypatch.setattr(job, "propose", propose)
        devices.register("car")
        daemon.wait_state("degraded", "MemoryError" if fault == "error" else "more than 1 s")
        devices.wait_power("car", 11)
        assert daemon.metric("gridflock_solve_failures_total") >= 1
        monkeypatch.undo()
        release.set()
        devices.register("second")
        devices.wait_power("second", 11)
        daemon.wait_state("ok")


class SteppedClock(WallClock):
    step_s = 0.0

    def now(self):
        return super().now() + self.step_s


def test_a_clock_step_either_way_keeps_the_fleet_served(broker, devices, database_url):
    clock = SteppedClock()
    with DaemonThread(clock, broker=broker.url, database=database_url) as daemon:
        devices.register("leaves", hours=1)
        devices.register("stays", hours=10, energy_kwh=500)
        devices.wait_power("leaves", 11)
        valid_until = devices.wait_power("stays", 11)["valid_until"]

        clock.step_s = 2 * 3600
        wait_until(lambda: devices.setpoints("leaves")[-1] is None, "the session to end")
        wait_until(lambda: devices.setpoints("stays")[-1]["valid_until"] > valid_until, "renewal")
        delivered_kwh = daemon.device("stays")["delivered_kwh"]

        clock.step_s = 3600
        devices.register("new", now=clock.now())
        devices.wait_power("new", 11)
        devices.wait_power("stays", 11)
        assert delivered_kwh <= daemon.device("stays")["delivered_kwh"] < 23
        assert daemon.get("/readyz")[0] == 200


def test_a_stopgap_gives_way_to_a_real_plan(broker, devices, sqlite_url, monkeypatch):
    seen = {}

    def compile_slowly():
        devices.register("car", hours=4, energy_kwh=20)
        devices.wait_power("car", 11)
        seen["ready"] = running.daemon.ready()

    monkeypatch.setattr(daemon_module, "warm_up", compile_slowly)
    monkeypatch.setattr(plan_loop, "LOADING_S", 0.1)
    running = DaemonThread(broker=broker.url, database=sqlite_url)
    with running:
        assert running.wait_state("ok")["method"] == "exact"
    assert seen == {"ready": False}


def test_cars_are_served_under_a_limit_with_an_empty_kernel_cache(broker, devices, tmp_path):
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    (tmp_path / "site.toml").write_text("limit_kw = 11\nreaction_seconds = 0")
    flags = ("--config", "site.toml", "--broker", broker.url)
    with DaemonProcess(tmp_path, *flags, environment=empty) as daemon:
        devices.wait_state("ok")
        devices.register("first")
        devices.wait_power("first", 11)
        devices.register("second")
        devices.wait_power("first", 5.5)
        assert devices.wait_ack("second") and wait_until(lambda: devices.setpoints("second"))
        assert daemon.wait_state("degraded", "compiling the solver")["method"] == "stopgap"
        assert daemon.get("/readyz")[0] == 503
        assert daemon.terminate() == 0
