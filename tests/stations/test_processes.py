"""Real processes, sockets and databases, on the wall clock."""

import asyncio
import json
import subprocess
import sys
import threading
import time

import httpx
import psycopg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config as AlembicConfig
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.sync.server import serve

from gridflockd.store import migrate, schema
from gridflockd.store.database import Database
from gridflockd.store.directory import Directory
from gridflockd.store.stations import StationStore
from stations.charger import Charger, iso
from stations.test_relay import BackEnd
from stations.wire import Wires
from support.daemon import DaemonProcess, DaemonThread, clean_environment
from support.servers import Mosquitto, Postgres, free_port, listening, wait_until

HURRIED = {"default_stay_hours": 1, "default_energy_kwh": 50}


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def wires():
    with Wires() as wires:
        yield wires


def station(daemon, name):
    return json.loads(daemon.get(f"/api/v1/stations/{name}")[1])


def ended_kwh(daemon, name):
    return [each["energy_kwh"] for each in station(daemon, name)["transactions"] if each["end"]]


async def charge_with_the_ocpp_package(url):
    profiles = asyncio.Queue()

    class Point(ChargePoint):
        @on("SetChargingProfile")
        def take(self, connector_id, cs_charging_profiles):
            profiles.put_nowait((connector_id, cs_charging_profiles["charging_schedule"]))
            return call_result.SetChargingProfile("Accepted")

    async with connect(url, subprotocols=["ocpp1.6"], proxy=None) as socket:
        point = Point("package", socket)
        serving = asyncio.create_task(point.start())
        await point.call(call.BootNotification("One", "Test"), suppress=False)
        await point.call(call.StartTransaction(1, "card", 0, iso(time.time())), suppress=False)
        taken = [await profiles.get(), await profiles.get()]
        serving.cancel()
    return [(connector, each["charging_schedule_period"][0]["limit"]) for connector, each in taken]


def test_a_flag_and_a_table_are_enough_and_kill_9_loses_nothing(tmp_path, wires):
    address = f"127.0.0.1:{free_port()}"
    url = f"ws://{address}/ocpp"
    (tmp_path / "a.toml").write_text("[stations.a]\nmax_a = 16\n[stations.package]\n")
    flags = ("--ocpp", address, "--config", "a.toml")
    with DaemonProcess(tmp_path, *flags, **HURRIED) as daemon:
        daemon.wait_ready()
        assert asyncio.run(charge_with_the_ocpp_package(f"{url}/package")) == [(0, 32), (1, 32)]
        charger = wires.add(url, "a", "1.6")
        car = charger.plug()
        wires.until(lambda: car.id, "the transaction's id")
        daemon.kill()
        wires.until(lambda: not charger.online)
        daemon.start().wait_ready()
        wires.connect(charger, url)
        wires.until(lambda: len(charger.profiles) == 2 and not charger._queue, "the profile")
        assert daemon.device("a:1")["session_id"] == str(car.id)
        charger.unplug()
        wires.until(lambda: not charger._queue, "the stop's answer")
        daemon.kill()
        daemon.start().wait_ready()
        wait_until(lambda: not daemon.device("a:1"), "the session to end")
        assert ended_kwh(daemon, "a") == pytest.approx([car.taken_kwh], abs=0.002)
        daemon.wait_state("degraded", "package:1")
        assert daemon.terminate() == 0 and "Traceback" not in daemon.log


def test_a_station_moves_between_gateways_and_outlives_one(tmp_path, postgres, wires):
    stations = {name: {"site": "g", "max_a": 16} for name in "ab"}
    with Mosquitto() as broker:
        database = postgres.new_database()
        shared = {"broker": broker.url, "database": database}
        planning = HURRIED | {"stations": stations, "sites": {"g": {"limit_kw": 11.04}}}
        tables = {k: json.dumps(v) for k, v in planning.items()}
        ports, gateways = [free_port(), free_port()], []
        for port in ports:
            line = [sys.executable, "-m", "gridflockd", "ocpp", "--ocpp", f"127.0.0.1:{port}"]
            gateway = subprocess.Popen(
                line, env=clean_environment(**shared, **tables), cwd=tmp_path
            )
            gateways.append(wires.enter_context(gateway))
            wires.callback(gateway.kill)
        first, second = (f"ws://127.0.0.1:{port}/ocpp" for port in ports)
        with DaemonThread(planning=planning | {"reaction_seconds": 0}, **shared) as daemon:
            for port in ports:
                wait_until(lambda port=port: listening(port), "a gateway")
                probe = f"http://127.0.0.1:{port}/readyz"
                wait_until(lambda probe=probe: httpx.get(probe, trust_env=False).is_success)
            a, b = wires.add(first, "a", "2.0.1"), wires.add(second, "b", "1.6")
            car = a.plug()
            wires.until(lambda: a.amperes(car) == 16, "the whole fuse")

            wires.connect(a, second)
            other = b.plug()
            wires.until(lambda: b.amperes(other) or (a.amperes(car) == 16 and len(b.profiles) > 1))
            assert a.amperes(car) + b.amperes(other) <= 16

            gateways[1].kill()
            wires.until(lambda: not a.online and not b.online)
            a.unplug()
            for charger in (a, b):
                wires.connect(charger, first)
            wires.until(lambda: b.amperes(other) == 16 and not daemon.device("a:1"), "the handover")
            assert ended_kwh(daemon, "a") == pytest.approx([car.taken_kwh], abs=0.002)
            wires.until(lambda: daemon.status()["state"] == "ok", "the state ok")
            gateways[0].terminate()
            assert gateways[0].wait(60) == 0 and station(daemon, "b")["state"] == "offline"
        with psycopg.connect(database) as connection:
            assert connection.execute("SELECT device FROM history").fetchall() == [("a:1",)]


def test_transactions_reach_a_back_end_that_starts_late(tmp_path, wires):
    back_end, port, logins = BackEnd(), free_port(), []

    def bill(socket):
        logins.append((socket.request.path, socket.request.headers["Authorization"]))
        for _, name, action, payload in map(json.loads, socket):
            back_end.calls.append((action, payload))
            socket.send(json.dumps([3, name, back_end._answer(action, payload)]))

    (tmp_path / "key").write_text("secret")
    planning = {"stations": {"a": {"upstream_password_file": tmp_path / "key"}}}
    settings = {"ocpp": "127.0.0.1:0", "ocpp_upstream": f"ws://127.0.0.1:{port}/steve/"}
    with DaemonThread(
        database=f"sqlite:///{tmp_path}/a.db", planning=planning, **settings
    ) as daemon:
        charger = wires.add(daemon.daemon.addresses["ocpp"], "a", "1.6")
        charger.plug()
        charger.registers_kwh[1] += 2
        charger.unplug()
        wires.until(lambda: not charger._queue and station(daemon, "a")["state"] == "troubled")
        with serve(bill, "127.0.0.1", port, subprotocols=["ocpp1.6"]) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            wires.until(lambda: "StopTransaction" in dict(back_end.calls), "the stop upstream")
            wires.until(lambda: station(daemon, "a")["state"] == "ok")
    assert back_end.billed() == [2] and logins == [("/steve/a", "Basic YTpzZWNyZXQ=")]


def test_a_station_made_of_ocpp_rpc_in_strict_mode_finds_no_fault(tmp_path, strict, version):
    script = Charger("a", version)
    script.now, script.online, script._open = time.time(), True, "held back"
    script.call("BootNotification", script.boot()), script.call("Heartbeat", {})
    script.status(1, "Available"), script.plug()
    calls = [(action, payload) for action, payload, _ in script._queue]
    settings = {"database": f"sqlite:///{tmp_path}/a.db", "planning": {"stations": {"a": {}}}}
    with DaemonThread(ocpp="127.0.0.1:0", **settings) as daemon:
        endpoint = daemon.daemon.addresses["ocpp"]
        seen = strict(endpoint=endpoint, identity="a", version=version, calls=calls)
    assert seen["faults"] == [] and len(seen["answers"]) == 4
    assert seen["heard"].count("SetChargingProfile") >= 2


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_a_database_of_the_first_schema_opens_whole(tmp_path, postgres, engine):
    database = Database(
        postgres.new_database() if engine == "postgres" else f"sqlite:///{tmp_path}/a"
    )
    rows = {
        schema.journal: (1, 5.0, b"\0\xff"),
        schema.records: ("device", "Łódź", "{}"),
        schema.history: (1, "car", "s", None, 1.0, 2.0, 2.0, 3.0, 3.0, 3.0, 0.0, 11.0),
    }
    with database.transaction() as connection:
        config = AlembicConfig(attributes={"connection": connection})
        config.set_main_option("script_location", str(migrate._MIGRATIONS))
        command.upgrade(config, "0001")
        for table, row in rows.items():
            connection.execute(sa.insert(table).values(row))
    assert migrate.pending_migrations(database) >= 1
    migrate.migrate(database)
    with database.transaction() as connection:
        assert {table: tuple(connection.execute(sa.select(table)).one()) for table in rows} == rows
        assert connection.execute(sa.select(schema.stations)).all() == []
    database.close()


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_only_the_last_process_to_claim_a_station_can_save_it(tmp_path, postgres, engine):
    database = Database(
        postgres.new_database() if engine == "postgres" else f"sqlite:///{tmp_path}/a"
    )
    migrate.migrate(database)
    first, second, name = StationStore(database, "1"), StationStore(database, "2"), "Łódź"

    def save(store, state):
        row = {"id": name, "busy": True, "online": True, "troubled": False, "health": b"{}"}
        times = {"started_at": 1.0, "ended_at": 2.0, "energy_kwh": 3.0, "slept": False}
        ended = {"station": name, "id": state.decode(), "connector": 1, "tag": "ü"} | times
        return store.save([row | {"state": state}], [ended], ["ü"], [])

    assert first.save([], [], [], [name]).claims == {name: (None, True)}
    assert save(first, b"kept") == (set(), {"ü": [(1, 2, 3, False)]}, {})
    assert second.adopt([name]) == {}
    assert second.save([], [], [], [name]).claims == {name: (b"kept", False)}
    assert save(first, b"stale").lost == {name}
    assert [each["id"] for each in Directory(database).transactions(name, 9)] == ["kept"]
    second.resign()
    assert Directory(database).conditions() == {name: (False, False)}
    assert first.adopt([name]) == {name: (b"kept", True)}
    database.close()
