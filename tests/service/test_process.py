"""`gridflock run` as an operator meets it: a process, its signals and its exit codes."""

import json
import resource
import signal
import socket
import tempfile

import pytest

from benchmarks.soak.rounds import kill_rounds
from support.daemon import START_DEADLINE_S, DaemonProcess, Devices
from support.servers import DEADLINE_S, free_port, listening, wait_until


def test_it_runs_without_configuration_and_obeys_systemd(tmp_path):
    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as s,
    ):
        s.bind(f"{short}/notify")
        s.settimeout(DEADLINE_S)

        def notices_until(last):
            return list(iter(lambda: s.recv(100).decode(), last))

        systemd = {"NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "400000"}
        with DaemonProcess(tmp_path, environment=systemd, brokre="typo") as daemon:
            starting = notices_until("READY=1")
            assert {"WATCHDOG=1", "EXTEND_TIMEOUT_USEC=60000000"} == set(starting)
            assert daemon.get("/readyz")[0] == 200
            assert notices_until("WATCHDOG=1") == []
            with Devices(daemon.mqtt_port) as devices:
                devices.register("car")
                devices.wait_power("car", 11)

            with DaemonProcess(tmp_path) as second:
                assert second.process.wait(DEADLINE_S) == 1
                assert "another Gridflock daemon is already using" in second.log

            s.setblocking(False)
            with pytest.raises(BlockingIOError):
                notices_until(None)
            s.settimeout(DEADLINE_S)
            assert daemon.terminate() == 0
            notices_until("STOPPING=1")
    lines = [json.loads(line) for line in daemon.log.splitlines()]
    assert (
        lines[0]["message"] == "GRIDFLOCK_BROKRE is not a setting; did you mean GRIDFLOCK_BROKER?"
    )
    assert {line["level"] for line in lines[1:]} == {"info"}
    assert lines[-1]["message"] == "stopped"
    assert (tmp_path / "gridflock.db").exists()


@pytest.mark.parametrize(
    ("setting", "code", "advice"),
    [
        ({"http": "127.0.0.1:{taken}"}, 1, "the port is in use. Choose another address"),
        ({"embedded_broker": "127.0.0.1:{taken}"}, 1, "use it with --broker mqtt://127.0.0.1:"),
        ({"broker": "mqtt://me:hunter2@127.0.0.1:{free}"}, 1, "Start it or correct --broker"),
        (
            {"database": "postgresql://me:hunter2@127.0.0.1:{free}/db"},
            1,
            "Check that Postgres runs",
        ),
        ({"database": "sqlite:///missing/g.db"}, 1, "a folder that exists"),
        ({"slot_minutes": "7"}, 2, "GRIDFLOCK_SLOT_MINUTES: must divide the day"),
    ],
)
def test_a_start_that_cannot_work_says_what_to_do(tmp_path, setting, code, advice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"taken": taken.getsockname()[1], "free": free_port()}
        with DaemonProcess(
            tmp_path, **{k: v.format(**ports) for k, v in setting.items()}
        ) as daemon:
            assert daemon.process.wait(DEADLINE_S) == code
    (message,) = daemon.log.splitlines()
    assert advice in message
    assert "hunter2" not in message


def test_sigterm_drains_a_stream(tmp_path, broker, devices, database_url):
    names = [f"car{number}" for number in range(200)]
    with DaemonProcess(tmp_path, broker=broker.url, database=database_url) as daemon:
        wait_until(lambda: listening(daemon.http_port), "the port", START_DEADLINE_S)
        for name in names:
            devices.register(name)
            if name == "car100":
                daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait(DEADLINE_S) == 0
        devices.wait_state("offline")
        assert devices.statuses()[-1]["reasons"] == ["the daemon was stopped"]
        daemon.start().wait_ready()
        wait_until(lambda: all(devices.acks(name) for name in names), "every ack")
        assert daemon.wait_state("ok")["devices"] == len(names)
        daemon.kill()
        wait_until(lambda: "lost" in str(devices.statuses()[-1]["reasons"]), "the last will")
        assert devices.statuses()[-1]["state"] == "offline"


def test_kill_9_under_a_stream_loses_nothing(tmp_path, broker, database_url):
    outcome = kill_rounds(tmp_path, broker, database_url, rounds=3, seed=1)
    assert outcome.done["Devices that never retry"] > 1 and outcome.done["OCPP transactions"]
    assert outcome.faults == dict.fromkeys(outcome.faults, 0)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="prlimit exists on Linux only")
def test_a_full_disk_holds_acks_until_there_is_room(tmp_path, broker, devices):
    unlimited = resource.RLIM_INFINITY
    with DaemonProcess(tmp_path, broker=broker.url) as daemon:
        daemon.wait_ready()
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, unlimited))
        devices.register("car")
        assert daemon.wait_state("degraded", "the database cannot be written")["devices"] == 0
        assert not devices.acks("car")
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert devices.wait_ack("car")["status"] == "accepted"
        daemon.wait_state("ok")


def test_a_standby_takes_over_from_a_paused_leader(tmp_path, broker, devices, postgres):
    url = postgres.new_database()
    settings = {"broker": broker.url, "database": url, "lease_seconds": 3, "valid_minutes": 0.05}

    def lease():
        return postgres.execute("SELECT epoch, holder FROM lease", url.rpartition("/")[2])[0]

    with DaemonProcess(tmp_path, **settings) as first:
        first.wait_ready()
        with DaemonProcess(tmp_path, **settings) as second:
            second.wait_state("standby")
            assert (second.get("/healthz")[0], second.get("/readyz")[0]) == (200, 503)
            devices.register("before")
            devices.wait_power("before", 11)
            published = first.metric("gridflock_messages_total")

            first.process.send_signal(signal.SIGSTOP)
            devices.register("during")
            devices.wait_power("during", 11)
            assert second.wait_state("ok")["devices"] == 2
            devices.send("devices/before/unregister", {})
            wait_until(lambda: devices.setpoints("before")[-1] is None, "the cleared setpoint")
            taken = lease()

            # The sleeper holds an unread registration and owes "before" a renewal.
            first.process.send_signal(signal.SIGCONT)
            first.wait_state("standby")
            devices.register("after")
            devices.wait_power("after", 11)
            assert first.metric("gridflock_messages_total") == published
            assert (len(devices.acks("during")), devices.setpoints("before")[-1]) == (1, None)
            assert lease() == taken
            devices.wait_state("ok")
            assert "was lost" not in second.log

            assert second.terminate() == 0
            assert first.wait_state("ok")["devices"] == 2
